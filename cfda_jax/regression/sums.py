"""The pass that regresses each individual's V or, under censoring, its pseudo-value, and the tests that follow it."""

from collections.abc import Iterator
from functools import partial, reduce

import jax
import numpy as np
from jaxtyping import Array

from cfda_jax.basis.base import BoundBasis
from cfda_jax.basis.step import BoundStep
from cfda_jax.covariates.cases import CompleteCases
from cfda_jax.covariates.groups import INTERNAL_SEED, error_weights
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.engine.chunks import Footprint
from cfda_jax.engine.feeds import cohort_feed
from cfda_jax.engine.passes import batch_total
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import Rereading
from cfda_jax.engine.totals import sum_over_batches
from cfda_jax.estimator.projection import cached_features
from cfda_jax.follow_up.overview import MAX_GROUPS
from cfda_jax.follow_up.processes import total_of
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.follow_up.subcohorts import FollowUp, Subcohort
from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.grid import STEPS
from cfda_jax.kernels.censoring.jackknife import Grouping, PseudoValues
from cfda_jax.kernels.components.censored import step_integrals
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.folds import add_trees
from cfda_jax.kernels.linear.regression import (
    REGRESSION_SUMS,
    Integrals,
    RegressionInputs,
    RegressionSums,
    cell_effects,
    merge_groups,
    multiplier_test,
)
from cfda_jax.regression.differences import Cells, Timing, split_at
from cfda_jax.regression.unseen import breaks_of, unseen_stretches

# The tests multiply the scores of at most so many groups, to which larger cohorts are assigned at random.
FLIPPED_GROUPS = 2000


def _pseudo_values(laws: Array, flows: Array, clock: Clock, features: Features, weight: float) -> PseudoValues:
    return PseudoValues.of(laws, flows, clock, step_integrals(clock.steps, features), weight)


class RegressionPass:
    """For bases of about so many functions."""

    def __init__(self, runner: Runner, data: CompleteCases, follow_up: FollowUp, terms: Terms, n_basis: int) -> None:
        self._runner = runner
        self._data = data
        self._follow_up = follow_up
        self._terms = terms
        self._overview = overview = follow_up.overview
        self.chains: ProductLimit | None = None
        if overview.hidden and overview.censoring:
            self.chains = follow_up.chains(overview.grid(STEPS, n_basis), strict=True)[0]
            self._unbridged = follow_up.unbridged(self.chains)

    def count_groups(self, basis: BoundBasis) -> int:
        """As many as the budget allows."""
        size = len(self._terms.names)
        room = self._runner.memory // (64 * size * (len(self._overview.states) * basis.size + size))
        return int(np.clip(room, FLIPPED_GROUPS, MAX_GROUPS))

    def sums(
        self, basis: BoundBasis, whitening: np.ndarray, most_groups: int, dtype: np.dtype
    ) -> tuple[RegressionSums, int]:
        """The sums, and how many of their groups are no spare ones. Pseudo-values are always in float64."""
        runner, overview = self._runner, self._overview
        size = len(self._terms.names)
        n_states = len(overview.states)
        assignment = overview.group_assignment(most_groups)
        assign_groups = assignment.start_pass(overview.first)
        shape = np.zeros((0, next_power_of_two(assignment.n_groups), size, n_states))
        per_path = (size + 2) * (size + n_states * basis.size)

        def values(records: Records) -> tuple[np.ndarray, Grouping]:
            return self._terms.of_paths(records), Grouping(
                assign_groups(records).astype(np.int32), error_weights(records)
            )

        def of_part(part: Subcohort, chains: ProductLimit, unbridged: tuple[np.ndarray, Clock]) -> RegressionSums:
            features = cached_features(basis, n_states, np.dtype(np.float64))
            laws = chains.occupation(runner).probabilities
            laws = np.pad(laws, ((0, len(unbridged[0]) - len(laws)), (0, 0)))
            responses = runner.call(_pseudo_values, laws, *unbridged, features, part.weight)
            footprint = Footprint(16 + n_states * basis.size, per_path)
            inputs = RegressionInputs(responses, whitening, shape)
            return total_of(runner, part.data, overview.processes, REGRESSION_SUMS, inputs, footprint, values)

        def of_batch(records: Records) -> RegressionSums:
            feed = cohort_feed(records.in_states(overview.states), Footprint(2 * basis.size, per_path), values(records))
            inputs = RegressionInputs(Integrals(cached_features(basis, n_states, dtype)), whitening, shape)
            return jax.device_get(batch_total(runner, feed, REGRESSION_SUMS, inputs))

        if self.chains is None:
            return sum_over_batches(of_batch, self._data), assignment.n_groups
        return reduce(
            add_trees, map(of_part, self._follow_up.subcohorts, self.chains.stratum_estimates, self._unbridged)
        ), assignment.n_groups

    def cells(self, timing: Timing) -> Cells:
        """Narrow cells need float64."""
        overview = self._overview
        grid = self.chains.grid if self.chains else None
        edges = timing.edges(overview, len(self._terms.names), grid)
        unseen = np.empty((0, 4))
        if self.chains:
            unseen = unseen_stretches(Rereading(self._counted), self._terms, overview, edges)
            edges = split_at(edges, breaks_of(unseen), grid)
        steps = BoundStep(edges[1:-1], 1, overview.window)
        sums, _ = self.sums(steps, np.diag(1 / np.diff(edges)), FLIPPED_GROUPS, np.dtype(np.float64))
        squared_weights = overview.squared_weights if overview.units is None else None
        found = self._runner.solve(
            cell_effects, sums, self._terms.to_user_units, squared_weights, side=0, n_cells=steps.size
        )
        return Cells(edges, timing.spans(overview), found.effects, found.errors, found.correlations, unseen)

    def _counted(self) -> Iterator[Records]:
        """Yield the paths that have a positive weight."""
        for records in self._data:
            if records.n_counted == len(records):
                yield records
            elif records.n_counted:
                yield records.take(np.flatnonzero(records.weights))


def term_tests(
    runner: Runner,
    sums: RegressionSums,
    n_groups: int,
    tested: list[list[int]],
    n_resamples: int,
    normal: bool,
    seed: int,
) -> Iterator[tuple[float, float]]:
    """What each set of columns adds to the sum of squares, and the p-value. Multipliers are signs or `normal`."""
    if n_groups > FLIPPED_GROUPS:
        groups = np.random.default_rng(INTERNAL_SEED).permutation(n_groups) % FLIPPED_GROUPS
        groups = np.pad(groups, (0, len(sums.by_group) - n_groups))
        sums = runner.call(merge_groups, sums, groups, n_groups=FLIPPED_GROUPS)
    rng = np.random.default_rng(seed)
    shape = n_resamples, min(n_groups, FLIPPED_GROUPS)
    draws = (
        rng.standard_normal(shape) if normal else rng.integers(2, size=shape, dtype=np.int32).astype(np.int8) * 2 - 1
    )
    with runner.scope():
        multipliers = jax.device_put(np.pad(draws, ((0, 0), (0, len(sums.by_group) - shape[1]))))
    test = partial(runner.solve, multiplier_test, sums, side=0)
    found: dict[tuple[int, ...], tuple[float, float]] = {(): (0.0, np.nan)}
    for places in map(tuple, tested):
        if places not in found:
            explained, p_value = test(np.array(places), np.setdiff1d(np.arange(sums.n_columns), places), multipliers)
            found[places] = float(explained), float(p_value) if n_resamples else np.nan
        yield found[places]
