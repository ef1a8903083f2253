"""A mixture's errors, by Louis's identity: the information with known clusters, less what not knowing them costs.

The information is in the coordinates of kernels/markov/em/coordinates.py, and the delta method takes it to the
parameters.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from cfda_jax.arrays import outer
from cfda_jax.covariates.cohort_size import CohortSize
from cfda_jax.data.records import Records
from cfda_jax.engine.chunks import ChunkPlan
from cfda_jax.engine.runner import serial_blas
from cfda_jax.engine.totals import sum_over_tasks
from cfda_jax.kernels.markov.em.coordinates import (
    ParameterSpace,
    Point,
    gradient_and_counts,
    parameters_at,
    row_offsets,
    split_point,
)
from cfda_jax.kernels.markov.em.expectation import Expectations
from cfda_jax.kernels.markov.louis import Coordinates, InformationSums, ScoreGroups, missing_information
from cfda_jax.kernels.markov.mixture import MixtureParameters, Statistics, as_reported
from cfda_jax.kernels.markov.pieces import bin_hazards
from cfda_jax.kernels.markov.sojourns import split_columns
from cfda_jax.markov.mixture.likelihood import Design, Likelihood
from cfda_jax.markov.mixture.solvers import expectations_at
from cfda_jax.markov.sandwich import Sandwich, model_uncertainty
from cfda_jax.markov.uncertainty import Uncertainty

# A parameter that rests on no more events than these is at the edge of its range, and is held fixed.
LEAST_EVENTS = 1e-3
# An information with an eigenvalue below minus this share of its largest belongs to no maximum.
NEGATIVE_CURVATURE = 1e-6

CoordinateMask = Bool[np.ndarray, "cluster coordinate"]


class MixtureUncertainty(NamedTuple):
    """The uncertainty of a mixture's free coordinates, and the point at which it was taken."""

    point: Point
    space: ParameterSpace
    is_free: CoordinateMask
    of_free: Uncertainty


def odds_places(n_coordinates: int, n_slopes: int) -> Int[np.ndarray, " term"]:
    """Give the places of the intercept and the slopes of the prior log odds, in a cluster's row of coordinates."""
    return np.append(0, np.arange(n_coordinates - n_slopes, n_coordinates))


class _Blocks(NamedTuple):
    """Diagonal blocks of the information with known clusters: one for each cluster and state."""

    places: Int[np.ndarray, "state entry"]
    """Where each block's entries are in its cluster's row of coordinates."""
    information: Float[np.ndarray, "cluster state entry entry"]


def _jump_blocks(expectations: Expectations, parameters: MixtureParameters) -> _Blocks:
    """Give the information of the multinomial jumps from each state, which is its exits times diag(P) - P P'."""
    matrices = np.asarray(parameters.transition_matrices)
    n_states = matrices.shape[-1]
    exits = split_columns(expectations.totals, n_states).jumps.sum(axis=-1)
    covariances = matrices[..., None] * np.eye(n_states) - outer(matrices, matrices)
    places = row_offsets(n_states).jumps + np.arange(n_states**2).reshape(n_states, n_states)
    return _Blocks(places, exits[..., None, None] * covariances)


def _law_blocks(expectations: Expectations, parameters: MixtureParameters) -> _Blocks:
    """Give the information of each state's law. That of a constant log hazard is the hazard times the time at risk."""
    rates = np.asarray(parameters.rates)
    n_states = rates.shape[1]
    offsets = row_offsets(n_states)
    if expectations.bins is not None:
        predicted_exits = bin_hazards(rates, parameters.shapes) * expectations.bins.times
        n_bins = predicted_exits.shape[-1]
        places = offsets.shapes + np.arange(n_states * n_bins).reshape(n_states, n_bins)
        return _Blocks(places, predicted_exits[..., None] * np.eye(n_bins))

    places = np.arange(n_states)[:, None] + [offsets.rates, offsets.shapes]
    if expectations.laws is not None:
        return _Blocks(places, -np.asarray(expectations.laws.hessian))
    predicted_exits = rates * split_columns(expectations.totals, n_states).times
    return _Blocks(places, predicted_exits[..., None, None] * np.diag([1, 0]))


def _odds_information(expectations: Expectations, parameters: MixtureParameters) -> np.ndarray:
    """Give the information of the prior log odds. Without covariates it is n (diag(π) - π π')."""
    if expectations.odds is not None:
        return np.asarray(expectations.odds.information)
    shares = np.asarray(parameters.weights)
    return expectations.sizes.sum() * (np.diag(shares) - np.outer(shares, shares))


def _complete_information(
    expectations: Expectations, parameters: MixtureParameters, n_coordinates: int, n_slopes: int
) -> Float[np.ndarray, "cluster coordinate cluster coordinate"]:
    """Assemble the expected information with known clusters. Only the prior odds join one cluster to another."""
    n_clusters = len(parameters.weights)
    information = np.zeros((n_clusters, n_coordinates, n_clusters, n_coordinates))
    clusters = np.arange(n_clusters)
    block_clusters = clusters[:, None, None, None]
    for blocks in (_jump_blocks(expectations, parameters), _law_blocks(expectations, parameters)):
        rows, columns = blocks.places[:, :, None], blocks.places[:, None, :]
        information[block_clusters, rows, block_clusters, columns] = blocks.information

    odds = odds_places(n_coordinates, n_slopes)
    odds_information = _odds_information(expectations, parameters).reshape(n_clusters, len(odds), n_clusters, len(odds))
    information[np.ix_(clusters, odds, clusters, odds)] = odds_information
    return information


def _free_coordinates(expectations: Expectations, parameters: MixtureParameters, n_slopes: int) -> CoordinateMask:
    """Choose coordinates that the data inform, and of which none follows from the others."""
    is_free = np.array(gradient_and_counts(parameters, expectations).counts) > LEAST_EVENTS
    n_states = parameters.rates.shape[1]
    offsets = row_offsets(n_states)
    # The largest of each set of probabilities fixes their sum, and the first cluster is the largest.
    clusters, states = np.indices(parameters.rates.shape)
    likeliest_targets = np.argmax(parameters.transition_matrices, axis=-1)
    is_free[clusters, offsets.jumps + states * n_states + likeliest_targets] = False
    is_free[0, odds_places(is_free.shape[1], n_slopes)] = False
    if expectations.bins is not None:  # the piecewise law's factors alone fix its hazards
        is_free[:, offsets.rates : offsets.shapes] = False
    return is_free


def _informed_coordinates(tiles: Statistics, n_states: int, n_coordinates: int) -> Bool[np.ndarray, " coordinate"]:
    """Tell which coordinates some tiles can inform: the odds, and the jumps and laws of the states that they visit."""
    columns = tiles.columns[0]
    is_jump = columns < n_states**2
    is_left = np.isin(np.arange(n_states), columns[is_jump] // n_states)
    has_sums = np.isin(np.arange(n_states), columns[~is_jump] % n_states)
    # The columns do not show in which states the unsummed sojourns and those of the piecewise law are.
    informs_rates = is_left | has_sums | (tiles.unsummed is not None)
    informs_shapes = informs_rates | (tiles.stays is not None)
    is_informed = np.concatenate([[True], is_left.repeat(n_states), informs_rates, informs_shapes])
    return np.pad(is_informed, (0, n_coordinates - len(is_informed)), constant_values=True)


class _MissingInformation:
    """The pass that sums the missing information of the free coordinates, and with a sandwich their scores."""

    def __init__(
        self,
        likelihood: Likelihood,
        parameters: MixtureParameters,
        slopes: np.ndarray,
        is_free: CoordinateMask,
        sandwich: Sandwich | None,
    ) -> None:
        self._likelihood = likelihood
        self._parameters = parameters
        self._slopes = slopes
        self._is_free = is_free
        self._sandwich = sandwich

    def total(self) -> InformationSums:
        """Sum over the whole cohort."""
        with serial_blas():
            return sum_over_tasks(self._likelihood.runner, self._tasks())

    def _tasks(self) -> Iterator[Callable[[], InformationSums]]:
        for records in self._likelihood.batches():
            grouping = self._sandwich.assign(records) if self._sandwich else None
            design = self._likelihood.design(records)
            for plan in self._likelihood.plans(records):
                yield partial(self._chunk_total, records, plan, design, grouping)

    def _chunk_total(
        self, records: Records, plan: ChunkPlan, design: Design | None, grouping: ScoreGroups | None
    ) -> InformationSums:
        """Sum over one chunk. The kernel takes only the coordinates that the chunk's paths can inform."""
        n_free = int(self._is_free.sum())
        n_groups = self._sandwich.n_slots if self._sandwich else 0
        sums = InformationSums(np.zeros((n_free, n_free)), np.zeros((n_groups, n_free)))

        tiles = self._likelihood.chunk_statistics(records, plan, design)
        is_informed = _informed_coordinates(tiles, self._parameters.rates.shape[1], self._is_free.shape[1])
        is_wanted = self._is_free & is_informed
        if not is_wanted.any():
            return sums

        chunk_sums = self._likelihood.runner.run(
            missing_information,
            tiles,
            plan.n_filled,
            ScoreGroups(grouping.groups[plan.slots], grouping.factors[plan.slots]) if grouping else None,
            self._parameters,
            self._slopes,
            Coordinates(*np.nonzero(is_wanted)),
            sojourn=self._likelihood.sojourn,
            n_groups=n_groups,
        )
        among_free = np.flatnonzero(is_wanted[self._is_free])
        sums.missing[np.ix_(among_free, among_free)] = chunk_sums.missing
        sums.group_scores[:, among_free] = chunk_sums.group_scores
        return sums


def mixture_uncertainty(
    likelihood: Likelihood, point: Point, space: ParameterSpace, cohort_size: CohortSize, errors: str
) -> MixtureUncertainty | None:
    """Find the uncertainty at a maximum, or give None if the point is not one.

    `errors` is "model", "robust", or "plain" for the sandwich without its corrections for small samples.
    """
    parameters = parameters_at(point, space, likelihood.sojourn)
    slopes = np.asarray(split_point(point, space).slopes)
    n_coordinates, n_slopes = point.shape[1], slopes.shape[1]
    expectations = expectations_at(likelihood, point, space)
    is_free = _free_coordinates(expectations, parameters, n_slopes)

    sandwich = None if errors == "model" else Sandwich(cohort_size, int(is_free.sum()))
    sums = _MissingInformation(likelihood, parameters, slopes, is_free, sandwich).total()
    complete = _complete_information(expectations, parameters, n_coordinates, n_slopes)
    information = complete[is_free][:, is_free] - sums.missing
    eigenvalues = np.linalg.eigvalsh(information)
    if len(eigenvalues) and eigenvalues[0] < -NEGATIVE_CURVATURE * eigenvalues[-1]:
        return None

    if sandwich is None:
        uncertainty = model_uncertainty(information, cohort_size)
    elif errors == "plain":
        uncertainty = sandwich.plain_uncertainty(information, sums.group_scores)
    else:
        uncertainty = sandwich.uncertainty(information, sums.group_scores)
    return MixtureUncertainty(point, space, is_free, uncertainty)


def parameter_errors(uncertainty: MixtureUncertainty, sojourn: str) -> MixtureParameters:
    """Compute the standard errors of the reported parameters, by the delta method."""
    n_free = uncertainty.is_free.sum()
    directions = np.zeros((n_free, *uncertainty.point.shape))
    directions[:, uncertainty.is_free] = np.eye(n_free)

    def reported_parameters(point: Point) -> MixtureParameters:
        return as_reported(parameters_at(point, uncertainty.space, sojourn))

    def derivative(direction: Point) -> MixtureParameters:
        _, tangent = jax.jvp(reported_parameters, (uncertainty.point,), (direction,))
        return tangent

    jacobians = jax.jit(jax.vmap(derivative, out_axes=-1))(directions)
    return jax.tree.map(lambda jacobian: uncertainty.of_free.errors(np.asarray(jacobian)), jacobians)
