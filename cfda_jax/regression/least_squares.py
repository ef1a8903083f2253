"""Least squares from sums, with the sandwich and the tests that the groups' parts of these sums give."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import sparse

from cfda_jax.covariates.cases import Complete
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.records import Records
from cfda_jax.engine.processes import gather
from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.estimator.groups import DEAL_SEED, error_weights
from cfda_jax.kernels.folds import add_trees
from cfda_jax.occupation.survey import MAX_GROUPS, Survey
from cfda_jax.regression.responses import Responses

NUMBERS_AT_ONCE = 1 << 22
FLIPPED_GROUPS = 2000


class CrossProducts(NamedTuple):
    """Weighted sums of the products of the columns x and the responses y."""

    xx: Float[np.ndarray, "*group column column"]
    xy: Float[np.ndarray, "*group column feature"]


class RegressionSums(NamedTuple):
    total: CrossProducts
    yy: float
    groups: CrossProducts
    """With the weights that count for errors."""


def _of_piece(records: Records, columns: np.ndarray, groups: np.ndarray, responses: Responses) -> RegressionSums:
    y, (n_paths, size), weighted = responses(records), columns.shape, columns.T * records.weights
    rows = (groups[:, None] * size + np.arange(size)).ravel()
    parts = (columns * error_weights(records)[:, None]).ravel(), rows, np.arange(0, len(rows) + 1, size)
    gathering = sparse.csc_array(parts, ((groups[-1] + 1) * size, n_paths))
    by_group = CrossProducts(*((gathering @ own).reshape(-1, size, own.shape[1]) for own in (columns, y)))
    return RegressionSums(
        CrossProducts(weighted @ columns, weighted @ y), float(np.einsum("id,id->i", y, y) @ records.weights), by_group
    )


def regression_sums(
    runner: Runner, data: Complete, survey: Survey, terms: Terms, responses: Responses, n_features: int
) -> RegressionSums:
    size = len(terms.names)
    deal = survey.dealer(int(np.clip(runner.memory // (64 * size * (n_features + size)), FLIPPED_GROUPS, MAX_GROUPS)))

    def piece(
        records: Records, rows: np.ndarray, columns: np.ndarray, groups: np.ndarray
    ) -> tuple[int, RegressionSums]:
        own = replace(records, covariates=None, groups=None, ids=pd.RangeIndex(len(records))).take(rows)
        return groups[rows[0]], _of_piece(own, columns[rows], groups[rows] - groups[rows[0]], responses)

    def tasks() -> Iterator[Callable[[], tuple[int, RegressionSums]]]:
        for batch in data:
            for records in map(batch.take, batch.slices(1 << 19)):
                records, columns, groups = records.in_states(survey.states), terms.of_paths(records), deal(records)
                # In the order of their groups, the individuals of a piece add to a few rows of the table only.
                order = np.argsort(groups.astype(np.uint16), kind="stable")
                for rows in np.array_split(order, -(-len(order) // max(1, NUMBERS_AT_ONCE // n_features))):
                    yield partial(piece, records, rows, columns, groups)

    def own() -> RegressionSums:
        total, yy = CrossProducts(np.zeros((size, size)), np.zeros((size, n_features))), 0.0
        table = CrossProducts(*(np.zeros((deal.size, *own.shape)) for own in total))
        with serial_blas():
            for first, found in runner.map(tasks()):
                total, yy = add_trees(total, found.total), yy + found.yy
                for field, part in zip(table, found.groups, strict=True):
                    field[first : first + len(part)] += part
        return RegressionSums(total, yy, table)

    return reduce(add_trees, gather(own))


def sandwich(
    sums: RegressionSums, coefficients: np.ndarray, to_user_units: np.ndarray, n_states: int
) -> Float[np.ndarray, "column state basis basis"]:
    (xx, xy), bread = sums.groups, to_user_units @ np.linalg.inv(sums.total.xx)
    covariances = []
    for row in bread:
        influences = (row @ xy - (row @ xx) @ coefficients).reshape(len(xx), n_states, -1).swapaxes(0, 1)
        covariances.append(influences.mT @ influences)
    return np.array(covariances)


def added_squares(
    sums: RegressionSums, places: list[int], multipliers: Float[np.ndarray, "resample group"]
) -> tuple[float, float]:
    """What these columns add to the sum of squares of the others, and its p-value.

    Without them the groups' scores have mean 0, whatever their variances. So multiplying each by a random sign gives
    the sum of squares that chance would.
    """
    (xx, xy), (by_x, by_y) = sums.total, sums.groups
    others = np.setdiff1d(np.arange(len(xx)), places)
    inverse = np.linalg.inv(xx)
    scoring = np.linalg.solve(np.linalg.cholesky(inverse[np.ix_(places, places)]), inverse[places])
    explained = float(np.square(scoring @ xy).sum())
    if not len(multipliers):
        return explained, np.nan
    without = np.linalg.solve(xx[np.ix_(others, others)], xy[others])
    scores = (scoring @ by_y - (scoring @ by_x)[..., others] @ without).reshape(len(by_y), -1)
    # Fitting the other columns has made the residuals smaller.
    count = np.count_nonzero(by_x[:, 0, 0])
    chance = np.square(multipliers @ scores).sum(axis=1) * count / max(1, count - len(others))
    return explained, (1 + np.count_nonzero(chance >= explained * (1 - 1e-10) - 1e-20 * sums.yy)) / (1 + len(chance))


def folded(sums: RegressionSums) -> RegressionSums:
    """With few enough groups to resample quickly."""
    if (count := len(sums.groups.xx)) <= FLIPPED_GROUPS:
        return sums
    groups = np.random.default_rng(DEAL_SEED).permutation(count) % FLIPPED_GROUPS
    gathering = sparse.csr_array((np.ones(count), (groups, np.arange(count))))
    return sums._replace(
        groups=CrossProducts(*((gathering @ own.reshape(count, -1)).reshape(-1, *own.shape[1:]) for own in sums.groups))
    )


def degrees_of_freedom(sums: RegressionSums, to_user_units: np.ndarray) -> Float[np.ndarray, " column"]:
    """Satterthwaite's, for each column's sandwich: about the number of groups that it rests on."""
    bread, xx = to_user_units @ np.linalg.inv(sums.total.xx), sums.groups.xx
    shares = np.einsum("ja,gab,jb->jg", bread, xx, bread, optimize=True) * xx[:, 0, 0]
    return shares.sum(axis=1) ** 2 / np.square(shares).sum(axis=1)
