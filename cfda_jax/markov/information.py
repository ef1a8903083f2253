"""A mixture's errors, by Louis's identity: the information with known clusters, less what not knowing costs."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.special import softmax

from cfda_jax.arrays import outer
from cfda_jax.engine.feeds import Chunk
from cfda_jax.engine.passes import added_in_all
from cfda_jax.engine.runner import serial_blas
from cfda_jax.estimator.groups import Dealer
from cfda_jax.kernels.mixture import Expectations, MixtureParameters, Statistics, joint_and_sojourn_scores, safe_log
from cfda_jax.kernels.sojourns import split_columns
from cfda_jax.markov.anderson import gradient_and_counts, parameters_at, split_point
from cfda_jax.markov.likelihood import Likelihood
from cfda_jax.markov.newton import Uncertainty
from cfda_jax.markov.solvers import Position, expect_at

_scores_of_tiles = jax.jit(jax.vmap(joint_and_sojourn_scores, (None, 0, None)), static_argnums=2)


class Information(NamedTuple):
    missing: Float[np.ndarray, "parameter parameter"]
    groups: Float[np.ndarray, "group parameter"]
    """The scores of independent groups, for the sandwich."""


def _complete(
    found: Expectations, parameters: MixtureParameters, size: int
) -> Float[np.ndarray, "cluster coordinate cluster coordinate"]:
    weights, matrices, rates, _ = map(np.asarray, parameters)
    (n_clusters, n_states), (jumps, times) = rates.shape, split_columns(found.totals, rates.shape[1])
    table, (clusters, states) = np.zeros((n_clusters, size, n_clusters, size)), np.mgrid[:n_clusters, :n_states]

    def put(places: np.ndarray, blocks: Any) -> None:
        table[clusters[..., None, None], places[..., None], clusters[..., None, None], places[..., None, :]] = blocks

    put(
        1 + states[..., None] * n_states + np.arange(n_states),
        jumps.sum(axis=-1)[..., None, None] * (matrices[..., None] * np.eye(n_states) - outer(matrices, matrices)),
    )
    laws = 1 + n_states**2 + states[..., None] + [0, n_states]
    put(laws, (rates * times)[..., None, None] * np.diag([1, 0]) if found.hessian is None else -found.hessian)
    odds = np.append(0, np.arange(1 + n_states * (n_states + 2), size))
    prior = (
        found.sizes.sum() * (np.diag(weights) - np.outer(weights, weights))
        if found.odds_information is None
        else found.odds_information
    )
    table[np.ix_(*[np.arange(n_clusters), odds] * 2)] = prior.reshape((n_clusters, len(odds)) * 2)
    return table


def _path_scores(
    block: Statistics, parameters: MixtureParameters, slopes: np.ndarray, sojourn: str
) -> tuple[np.ndarray, ...]:
    """Prior, posterior, the coordinates that the paths bear on, and their scores (cluster, coordinate, path)."""

    def flat(tiles: Any) -> np.ndarray:
        return np.moveaxis(np.asarray(tiles), 0, -2).reshape(*tiles.shape[1:-1], -1)

    joint, by_sum, apart = _scores_of_tiles(parameters, block, sojourn)
    matrices, columns, features = (
        np.asarray(parameters.transition_matrices),
        np.asarray(block.columns[0]),
        flat(block.features),
    )
    (n_clusters, n_states, _), covariates = (
        matrices.shape,
        features[:0] if block.covariates is None else flat(block.covariates),
    )
    # Each score is linear in the features: a jump counts for itself, against its rivals, and as an exit.
    kinds, states = np.where(
        columns < n_states**2,
        (0 * columns, columns // n_states),
        (columns // n_states - n_states + 1, columns % n_states),
    )
    exits, of_state = kinds == 0, states == np.arange(n_states)[:, None]
    by_jump = (columns == np.arange(n_states**2)[:, None]) - (
        matrices[..., None] * (of_state * exits)[:, None]
    ).reshape(n_clusters, n_states**2, -1)
    by_law = np.asarray(by_sum[0])[kinds, :, states].transpose(1, 2, 0)[:, :, None] * of_state
    loadings = np.concatenate([by_jump, by_law.reshape(n_clusters, 2 * n_states, -1)], axis=1)
    bearing = loadings.any(axis=(0, 2)) | (np.arange(loadings.shape[1]) >= n_states**2) & (apart is not None)
    scores = loadings[:, bearing] @ features
    if apart is not None:
        scores[:, -2 * n_states :] += flat(np.moveaxis(apart, -1, 2)).reshape(n_clusters, 2 * n_states, -1)
    odds = np.broadcast_to(
        np.vstack([np.ones(features.shape[1]), covariates]), (n_clusters, 1 + len(covariates), features.shape[1])
    )
    places = np.concatenate([[0], 1 + loadings.shape[1] + np.arange(len(covariates)), 1 + np.flatnonzero(bearing)])
    leaning = slopes @ covariates
    prior = softmax(np.asarray(safe_log(parameters.weights, -1e30))[:, None] + leaning, axis=0)
    return prior, softmax(flat(joint) + leaning, axis=0), places, np.concatenate([odds, scores], axis=1)


def mixture_uncertainty(
    data: Likelihood, position: Position, deal: Dealer | None
) -> tuple[np.ndarray, Uncertainty] | None:
    """The free coordinates and their uncertainty, or None off a maximum. With `deal` it is the sandwich's."""
    (point, space), parameters = position, parameters_at(*position, data.sojourn)
    found, slopes, size = (
        data.total(expect_at, position),
        np.asarray(split_point(point, space)[1]),
        point.shape[1],
    )
    # What rests on no events is at the edge of its range. The largest of each set of probabilities fixes their sum.
    free, (clusters, states) = (
        np.array(gradient_and_counts(parameters, found)[1]) > 1e-3,
        np.indices(parameters.rates.shape),
    )
    free[clusters, 1 + states * states.shape[1] + np.argmax(parameters.transition_matrices, axis=-1)] = False
    free[0, 0] = free[0, size - slopes.shape[1] :] = False
    numbers, count = np.cumsum(free).reshape(free.shape) - 1, int(free.sum())

    def of_block(groups: np.ndarray | None, block: Statistics, chunk: Chunk) -> Information:
        prior, posterior, places, scores = _path_scores(block, parameters, slopes, data.sojourn)
        weights, kept, missing = np.ravel(block.weights), free[:, places], np.zeros((count, count))
        for cluster, (own, shares) in enumerate(zip(scores, posterior, strict=True)):
            own, rows = own[kept[cluster]], numbers[cluster, places][kept[cluster]]
            missing[np.ix_(rows, rows)] = (own * (shares * weights)) @ own.T
        means, rows = (scores * posterior[:, None])[kept], numbers[:, places][kept]
        spread = means * np.sqrt(weights)
        missing[np.ix_(rows, rows)] -= spread @ spread.T
        by_group = np.zeros((deal.size if deal else 0, count))
        if groups is not None:
            means -= (scores * prior[:, None] * (np.arange(len(places)) <= slopes.shape[1])[:, None])[kept]
            owners = groups[chunk.slots.ravel()], np.arange(len(weights))
            by_group[:, rows] = sparse.coo_array((weights, owners), (len(by_group), len(weights))) @ means.T
        return Information(missing, by_group)

    with serial_blas():
        tasks = (
            task
            for records in data.batches()
            for task in data.tasks(partial(of_block, deal(records) if deal else None), records)
        )
        missing, groups = added_in_all(data.runner.map(tasks))
    information = _complete(found, parameters, size)[free][:, free] - missing
    sizes = np.linalg.eigvalsh(information)
    if len(sizes) and sizes[0] < -1e-6 * sizes[-1]:
        return None
    inverse, flat = Uncertainty.of(information)
    return free, Uncertainty(inverse @ groups.T @ groups @ inverse if deal else inverse / data.unit, flat)


def parameter_errors(position: Position, sojourn: str, free: np.ndarray, uncertainty: Uncertainty) -> MixtureParameters:
    """By the delta method."""
    point, space = position
    directions = np.zeros((free.sum(), *point.shape))
    directions[:, free] = np.eye(len(directions))
    moved = jax.jit(
        jax.vmap(
            lambda direction: jax.jvp(partial(parameters_at, space=space, sojourn=sojourn), (point,), (direction,))[1],
            out_axes=-1,
        )
    )(directions)
    return jax.tree.map(lambda leaf: uncertainty.errors(np.asarray(leaf)), moved)
