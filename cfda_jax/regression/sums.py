"""The passes that regress each individual's V or, under censoring, its pseudo-value on the covariates."""

from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from cfda_jax.basis.base import BoundBasis
from cfda_jax.basis.step import BoundStep
from cfda_jax.covariates.cases import CompleteCases
from cfda_jax.covariates.groups import error_weights
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.engine.chunks import Footprint
from cfda_jax.engine.feeds import Feed, cohort_feed
from cfda_jax.engine.passes import total
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import Rereading
from cfda_jax.estimator.projection import cached_features
from cfda_jax.follow_up.overview import MAX_GROUPS
from cfda_jax.follow_up.processes import total_of
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.follow_up.subcohorts import FollowUp
from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.grid import STEPS
from cfda_jax.kernels.censoring.jackknife import Grouping, PseudoValues
from cfda_jax.kernels.components.censored import step_integrals
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.folds import add_trees
from cfda_jax.kernels.linear.cells import CELL_SUMS, CellInputs, cell_effects
from cfda_jax.kernels.linear.regression import REGRESSION_SUMS, Integrals, RegressionInputs, RegressionSums
from cfda_jax.regression.cells import Timing, split_at
from cfda_jax.regression.differences import Cells
from cfda_jax.regression.unseen import ends_of_longest, unseen_stretches

# The tests multiply the scores of at most so many groups, to which larger cohorts are assigned at random.
TESTED_GROUPS = 2000
# The groups' sums may take an eighth of the memory, at 8 bytes a number.
BUDGET_PER_NUMBER = 64

FLOAT64 = np.dtype(np.float64)
BatchValues = Callable[[Records], tuple[Float[np.ndarray, "path column"], Grouping]]
"""Gives what the kernel takes beside a batch's paths. It must see each batch of one pass once, in order."""


class GroupedSums(NamedTuple):
    """The sums of a pass. Their table of groups is padded with spare ones, so that many cohorts share a program."""

    sums: RegressionSums
    n_groups: int
    """How many groups are not spare."""

    @property
    def n_spare(self) -> int:
        return len(self.sums.by_group) - self.n_groups


def _pseudo_values(probabilities: Array, flows: Array, clock: Clock, features: Features, weight: float) -> PseudoValues:
    """Prepare the function that gives the pseudo-values of V, for the paths of a stratum with this weight."""
    return PseudoValues.of(probabilities, flows, clock, step_integrals(clock.steps, features), weight)


def _path_footprint(n_columns: int, n_features: int) -> int:
    """Count the numbers that the kernel holds for each path: c (c, y)', and two copies of (c, y)."""
    return (n_columns + 2) * (n_columns + n_features)


class RegressionPass:
    """Takes the sums of a regression on these terms, in any basis of about `n_basis` functions.

    If the cohort has unknown time, the Aalen-Johansen chains that the pseudo-values need are estimated once, here.
    """

    def __init__(
        self, runner: Runner, cases: CompleteCases | Records, follow_up: FollowUp, terms: Terms, n_basis: int
    ) -> None:
        overview = follow_up.overview
        self._runner = runner
        self._batches = [cases] if isinstance(cases, Records) else cases
        self._whole = cases if isinstance(cases, Records) else None
        self._follow_up = follow_up
        self._terms = terms
        self._overview = overview
        self._n_columns = len(terms.names)
        self._n_states = len(overview.states)
        self._chains: ProductLimit | None = None
        if overview.hidden and overview.censoring:
            self._chains = follow_up.chains(overview.grid(STEPS, n_basis), strict=True)[0]
            self._unbridged = follow_up.unbridged(self._chains)

    @cached_property
    def _whole_columns(self) -> Float[np.ndarray, "path column"]:
        assert self._whole is not None
        return self._terms.of_paths(self._whole)

    def _columns_of(self, records: Records) -> Float[np.ndarray, "path column"]:
        """Evaluate the formula on a batch. For a cohort that is in memory, that is done once for all passes."""
        return self._whole_columns if records is self._whole else self._terms.of_paths(records)

    def max_groups(self, basis: BoundBasis) -> int:
        """Count the groups whose sums the memory allows. That is never fewer than the tests take."""
        numbers_per_group = self._n_columns * (self._n_columns + self._n_states * basis.size)
        affordable = self._runner.memory // (BUDGET_PER_NUMBER * numbers_per_group)
        return int(np.clip(affordable, TESTED_GROUPS, MAX_GROUPS))

    def sums(self, basis: BoundBasis, whitening: Float[np.ndarray, "basis basis"], max_groups: int) -> GroupedSums:
        """Take the sums in one pass. V is computed in the runner's precision, and pseudo-values always in float64."""
        assignment = self._overview.group_assignment(max_groups)
        assign_groups = assignment.start_pass(self._overview.first)
        template = np.zeros((0, next_power_of_two(assignment.n_groups), self._n_columns, self._n_states))

        def batch_values(records: Records) -> tuple[Float[np.ndarray, "path column"], Grouping]:
            columns = self._columns_of(records)
            return columns, Grouping(assign_groups(records).astype(np.int32), error_weights(records))

        if self._chains is None:
            sums = self._sum_integrals(basis, whitening, template, batch_values)
        else:
            by_stratum = self._sum_pseudo_values(self._chains, basis, whitening, template, batch_values)
            sums = reduce(add_trees, by_stratum)
        return GroupedSums(sums, assignment.n_groups)

    def _sum_integrals(
        self, basis: BoundBasis, whitening: np.ndarray, template: np.ndarray, batch_values: BatchValues
    ) -> RegressionSums:
        """Take the sums of a cohort without unknown time."""
        features = cached_features(basis, self._n_states, self._runner.dtype)
        inputs = RegressionInputs(Integrals(features), whitening, template)
        per_path = _path_footprint(self._n_columns, self._n_states * basis.size)
        footprint = Footprint(per_record=2 * basis.size, per_path=per_path)
        states = self._overview.states
        feeds = (cohort_feed(records.in_states(states), footprint, batch_values(records)) for records in self._batches)
        return total(self._runner, feeds, REGRESSION_SUMS, inputs)

    def _sum_pseudo_values(
        self,
        chains: ProductLimit,
        basis: BoundBasis,
        whitening: np.ndarray,
        template: np.ndarray,
        batch_values: BatchValues,
    ) -> Iterator[RegressionSums]:
        """Yield the sums of each stratum, whose pseudo-values come from its chain."""
        runner = self._runner
        processes = self._overview.processes
        features = cached_features(basis, self._n_states, FLOAT64)
        footprint = Footprint(per_record=16 + features.size, per_path=_path_footprint(self._n_columns, features.size))

        strata = zip(self._follow_up.subcohorts, chains.stratum_estimates, self._unbridged, strict=True)
        for subcohort, stratum_chains, (flows, clock) in strata:
            probabilities = stratum_chains.occupation(runner).probabilities
            n_spare_steps = len(flows) - len(probabilities)
            padded = np.pad(probabilities, ((0, n_spare_steps), (0, 0)))
            responses = runner.call(_pseudo_values, padded, flows, clock, features, subcohort.weight)
            inputs = RegressionInputs(responses, whitening, template)
            yield total_of(runner, subcohort.data, processes, REGRESSION_SUMS, inputs, footprint, batch_values)

    def _sum_cells(self, edges: Float[np.ndarray, " cell+1"]) -> RegressionSums:
        """Take the sums of the cells' shares, for a cohort without unknown time."""
        overview = self._overview
        assignment = overview.group_assignment(TESTED_GROUPS)
        assign_groups = assignment.start_pass(overview.first)
        n_groups = [next_power_of_two(assignment.n_groups)]
        # Frequencies count in errors by their roots, so the groups' sums do not add up to the cohort's.
        if overview.has_frequencies:
            n_groups.append(1)
        footprint = Footprint(per_record=8 + 4 * self._n_columns, per_path=self._n_columns**2)

        def feed_of(records: Records) -> Feed:
            groups = assign_groups(records).astype(np.int32)
            groupings = [Grouping(groups, error_weights(records))]
            if overview.has_frequencies:
                groupings.append(Grouping(np.zeros_like(groups), records.weights))
            return cohort_feed(records.in_states(overview.states), footprint, (self._columns_of(records), groupings))

        inputs = CellInputs(edges, self._n_states, self._n_columns, tuple(n_groups))
        return total(self._runner, map(feed_of, self._batches), CELL_SUMS, inputs)

    def cells(self, timing: Timing, n_units: int | None) -> Cells:
        """Regress the share of each cell of time that is spent in each state."""
        overview = self._overview
        grid = None if self._chains is None else self._chains.grid
        edges = timing.edges(overview, self._n_columns, grid)
        unseen = np.empty((0, 4))
        if self._chains is not None:
            unseen = unseen_stretches(Rereading(self._batches_with_weight), self._terms, overview, edges)
            edges = split_at(edges, ends_of_longest(unseen), grid)

        if self._chains is None:
            sums = self._sum_cells(edges)
        else:
            # In a basis of steps V is the time in each cell, which the widths turn into shares.
            steps = BoundStep(knots=edges[1:-1], order=1, window=overview.window)
            sums = self.sums(steps, np.diag(1 / np.diff(edges)), TESTED_GROUPS).sums
        squared_weights = overview.squared_weights if overview.units is None else None
        estimate = self._runner.solve(
            cell_effects, sums, self._terms.to_user_units, squared_weights, np.diff(edges), side=0
        )
        return Cells(
            edges=edges,
            spans=timing.spans(overview),
            effects=estimate.effects,
            errors=estimate.errors,
            correlations=estimate.correlations,
            unseen=unseen,
            n_units=n_units,
            totals=estimate.totals,
            total_errors=estimate.total_errors,
            column_means=np.asarray(sums.column_products[0] / sums.column_products[0, 0]),
        )

    def _batches_with_weight(self) -> Iterator[Records]:
        """Yield the paths that have a positive weight."""
        for records in self._batches:
            if records.n_counted == len(records):
                yield records
            elif records.n_counted:
                yield records.take(np.flatnonzero(records.weights))
