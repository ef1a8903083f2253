"""Scores of paths with unknown time: their conditional means and standard deviations under the chain."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from cfda_jax.basis.base import BoundBasis
from cfda_jax.data.records import Records
from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.estimator.projection import features_of, project
from cfda_jax.kernels.scores import Projection
from cfda_jax.occupation.product_limit import PATHS_AT_ONCE, ProductLimit, StepChain
from cfda_jax.occupation.survey import Grid
from cfda_jax.occupation.unknown_time import Gaps, gap_moments, gaps_of


class Prediction(NamedTuple):
    scores: Float[np.ndarray, "path component"]
    variances: Float[np.ndarray, "path component"]


def _corrections(
    chain: StepChain,
    grid: Grid,
    gaps: Gaps,
    basis: BoundBasis,
    vectors: Float[np.ndarray, "state basis component"],
    order: int,
) -> list[Float[np.ndarray, "gap component"]]:
    """What each gap is expected to add beyond the state that fills it and, at order 2, the variance of that."""
    antiderivative: Any = basis.integrator().antiderivative
    earned = (antiderivative(grid.edges) @ vectors).swapaxes(0, 1)
    mean, *square = gap_moments(chain, gaps, np.diff(earned, axis=0), order)
    filler, returns = gaps.before.clip(0), np.flatnonzero(gaps.after >= 0)
    correction = mean - (earned[-1] - earned)[gaps.firsts, filler]
    # Where observation resumes, the last step's state and the filler both end there.
    at_ends = antiderivative(gaps.ends[returns])
    for code, own in enumerate(vectors):
        rows = gaps.after[returns] == code
        correction[returns[rows]] += at_ends[rows] @ own - earned[gaps.stops[returns[rows]], code]
        rows = filler[returns] == code
        correction[returns[rows]] += earned[-1, code] - at_ends[rows] @ own
    correction[gaps.firsts == gaps.stops] = 0
    return [correction, *((own - mean**2).clip(0) for own in square)]


def predict(
    runner: Runner,
    records: Records,
    estimate: ProductLimit,
    basis: BoundBasis,
    mean: np.ndarray,
    vectors: np.ndarray,
    with_variances: bool,
) -> Prediction:
    """Gaps are independent given the states around them, and so are processes taken to be."""
    found = Prediction(
        np.tile(-vectors @ mean, (len(records), 1)), np.zeros((len(records) * with_variances, len(vectors)))
    )
    by_state = vectors.T.reshape(len(records.states), basis.size, -1)

    def work(rows: slice) -> None:
        parts = estimate.processes.split(records.take(rows))
        for chain, part, selector in zip(estimate.chains, parts, estimate.processes.selectors(), strict=True):
            own, (gaps, filled) = np.tensordot(selector, by_state, 1), gaps_of(part, estimate.grid)
            flat = own.reshape(-1, len(vectors)).T
            found.scores[rows] += project(
                runner, filled, Projection(features_of(basis, len(own), runner.dtype), np.zeros(flat.shape[1]), flat)
            )
            if len(gaps.owners):
                owned = sparse.csr_array(
                    (np.ones(len(gaps.owners)), (gaps.owners, np.arange(len(gaps.owners)))),
                    (len(part), len(gaps.owners)),
                )
                for total, each in zip(
                    found, _corrections(chain, estimate.grid, gaps, basis, own, 1 + with_variances), strict=False
                ):
                    total[rows] += owned @ each

    with serial_blas():
        list(runner.map(partial(work, rows) for rows in records.slices(PATHS_AT_ONCE)))
    return found
