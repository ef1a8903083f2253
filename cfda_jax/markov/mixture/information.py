"""A mixture's errors, by Louis's identity: the information with known clusters, less what not knowing costs."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from cfda_jax.arrays import outer
from cfda_jax.covariates.groups import CohortSize
from cfda_jax.engine.chunks import ChunkPlan
from cfda_jax.engine.runner import serial_blas
from cfda_jax.engine.totals import sum_over_tasks
from cfda_jax.kernels.markov.em import Point, gradient_and_counts, parameters_at, point_of, split_point
from cfda_jax.kernels.markov.laws import PIECEWISE
from cfda_jax.kernels.markov.louis import Coordinates, Information, missing_information
from cfda_jax.kernels.markov.mixture import Expectations, MixtureParameters, Statistics, as_reported
from cfda_jax.kernels.markov.pieces import hazards_of
from cfda_jax.kernels.markov.sojourns import split_columns
from cfda_jax.markov.bfgs import Uncertainty
from cfda_jax.markov.mixture.likelihood import Likelihood
from cfda_jax.markov.mixture.solvers import Position, expectations_at
from cfda_jax.markov.sandwich import Sandwich, ScoreGroups, model_uncertainty


def _complete(
    found: Expectations, parameters: MixtureParameters, size: int
) -> Float[np.ndarray, "cluster coordinate cluster coordinate"]:
    weights, matrices, rates = map(np.asarray, parameters[:3])
    (n_clusters, n_states), (jumps, times) = rates.shape, split_columns(found.totals, rates.shape[1])
    table, (clusters, states) = np.zeros((n_clusters, size, n_clusters, size)), np.mgrid[:n_clusters, :n_states]

    def put(places: np.ndarray, blocks: Any) -> None:
        table[clusters[..., None, None], places[..., None], clusters[..., None, None], places[..., None, :]] = blocks

    put(
        1 + states[..., None] * n_states + np.arange(n_states),
        jumps.sum(axis=-1)[..., None, None] * (matrices[..., None] * np.eye(n_states) - outer(matrices, matrices)),
    )
    if found.in_bins is None:
        laws = 1 + n_states**2 + states[..., None] + [0, n_states]
        put(laws, (rates * times)[..., None, None] * np.diag([1, 0]) if found.hessian is None else -found.hessian)
    else:
        expected = hazards_of(rates, parameters.shapes) * found.in_bins.times
        n_bins = expected.shape[-1]
        laws = 1 + n_states * (n_states + 1) + n_bins * states[..., None] + np.arange(n_bins)
        put(laws, expected[..., None] * np.eye(n_bins))
    odds = np.append(0, np.arange(point_of(parameters).shape[1], size))
    prior = (
        found.sizes.sum() * (np.diag(weights) - np.outer(weights, weights))
        if found.odds_information is None
        else found.odds_information
    )
    table[np.ix_(*[np.arange(n_clusters), odds] * 2)] = prior.reshape((n_clusters, len(odds)) * 2)
    return table


def _bearing(block: Statistics, n_states: int, size: int) -> Bool[np.ndarray, " coordinate"]:
    """Those on which a block's paths can bear: the odds, and the jumps and laws of the states that they visit."""
    columns = block.columns[0]
    left = np.isin(np.arange(n_states), columns[columns < n_states**2] // n_states)
    visited = (
        left | np.isin(np.arange(n_states), columns[columns >= n_states**2] % n_states) | (block.states is not None)
    )
    own = np.concatenate([[True], left.repeat(n_states), visited, visited | (block.stays is not None)])
    return np.pad(own, (0, size - len(own)), constant_values=True)


def mixture_uncertainty(
    data: Likelihood, position: Position, cohort_size: CohortSize, errors: str
) -> tuple[np.ndarray, Uncertainty] | None:
    """The free coordinates and their uncertainty, or None off a maximum. `errors` may be "plain" too."""
    (point, space), parameters = position, parameters_at(*position, data.sojourn)
    found, slopes, size = (
        expectations_at(data, position),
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
    if data.sojourn == PIECEWISE:
        # The factors alone fix the hazards.
        free[clusters, 1 + states.shape[1] ** 2 + states] = False
    numbers, count = np.cumsum(free).reshape(free.shape) - 1, int(free.sum())

    sandwich = Sandwich(cohort_size, count) if errors != "model" else None
    n_groups = sandwich.n_slots if sandwich else 0

    def of_block(grouping: ScoreGroups | None, block: Statistics, chunk: ChunkPlan) -> Information:
        wanted = Coordinates(*np.nonzero(free & _bearing(block, states.shape[1], size)))
        whole = Information(np.zeros((count, count)), np.zeros((n_groups, count)))
        if len(rows := numbers[wanted]):
            in_slots = tuple(field[chunk.slots] for field in grouping) if grouping else None
            arguments = block, chunk.n_filled, in_slots, parameters, slopes, wanted
            options = {"sojourn": data.sojourn, "n_groups": n_groups}
            whole.missing[np.ix_(rows, rows)], whole.groups[:, rows] = data.runner.run(
                missing_information, *arguments, **options
            )
        return whole

    with serial_blas():
        tasks = (
            task
            for records in data.batches()
            for task in data.tasks(partial(of_block, sandwich.assign(records) if sandwich else None), records)
        )
        missing, groups = sum_over_tasks(data.runner, tasks)
    information = _complete(found, parameters, size)[free][:, free] - missing
    sizes = np.linalg.eigvalsh(information)
    if len(sizes) and sizes[0] < -1e-6 * sizes[-1]:
        return None
    if sandwich is None:
        return free, model_uncertainty(information, cohort_size)
    return free, (sandwich.plain_uncertainty if errors == "plain" else sandwich.uncertainty)(information, groups)


def parameter_errors(position: Position, sojourn: str, free: np.ndarray, uncertainty: Uncertainty) -> MixtureParameters:
    """By the delta method."""
    point, space = position
    directions = np.zeros((free.sum(), *point.shape))
    directions[:, free] = np.eye(len(directions))

    def at(point: Point) -> MixtureParameters:
        return as_reported(parameters_at(point, space, sojourn))

    moved = jax.jit(jax.vmap(lambda direction: jax.jvp(at, (point,), (direction,))[1], out_axes=-1))(directions)
    return jax.tree.map(lambda leaf: uncertainty.errors(np.asarray(leaf)), moved)
