"""The individuals that a predictor learns from, in folds, and the passes over them."""

from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from cfda_jax.basis.base import BasisChoice, bind_basis, check_size
from cfda_jax.basis.bspline import BSpline
from cfda_jax.components.expected import predicted_scores
from cfda_jax.components.scoring import has_unknown_time
from cfda_jax.covariates.cases import CompleteCases
from cfda_jax.covariates.groups import INTERNAL_SEED, BatchGroups
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.data.window import common_window, require_window
from cfda_jax.engine.chunks import Footprint
from cfda_jax.engine.feeds import cohort_feed
from cfda_jax.engine.passes import batch_total, total
from cfda_jax.engine.rows import HostRows
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import whole_cohort
from cfda_jax.engine.totals import merge_over_batches
from cfda_jax.estimator.projection import cached_features, project
from cfda_jax.follow_up.occupancy import Occupancy, counting_of
from cfda_jax.follow_up.overview import Overview
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.follow_up.subcohorts import FollowUp
from cfda_jax.kernels.censoring.grid import STEPS
from cfda_jax.kernels.components.scores import Projection
from cfda_jax.kernels.linear.design import CROSS_PRODUCTS, N_FOLDS, DesignLayout, DesignRows, PathValues
from cfda_jax.kernels.occupancy import FLOWS
from cfda_jax.prediction.outcomes import Outcomes

# V is worked out for so many numbers at a time.
NUMBERS_AT_ONCE = 1 << 22
Coder = Callable[[pd.Series], np.ndarray]
"""From a batch's outcomes to the numbers that the kernels take."""


def expected_sums(runner: Runner, records: Records, onto: Projection, chains: ProductLimit | None) -> np.ndarray:
    """V times each vector. Unknown time counts as the chains expect it to."""
    if chains is None or not has_unknown_time(records):
        return project(runner, records, onto)
    exact = onto._replace(features=onto.features.in_float64())
    return predicted_scores(runner, records, chains, exact, order=1)[:, 0]


def fold_assigner(overview: Overview, n_folds: int, seed: Sequence[int] = ()) -> BatchGroups:
    """Give a function that assigns the batches of one pass to folds.

    The folds are random and as equal as can be, and a unit stays together.
    """
    assignment = overview.group_assignment()
    assign_groups = assignment.start_pass(overview.first)
    rng = np.random.default_rng([*INTERNAL_SEED, 4 + len(seed), *seed])
    group_folds = rng.permutation(assignment.n_groups) % n_folds
    return lambda records: group_folds[assign_groups(records)].astype(np.int32)


class Training:
    def __init__(self, runner: Runner, outcomes: Outcomes, basis: BasisChoice, formula: str | None) -> None:
        self.runner = runner
        self.outcomes = outcomes
        data = outcomes.paths

        def observe(records: Records) -> None:
            common_window(records)

        self.terms = Terms.intercept() if formula is None else Terms.of(CompleteCases(data, formula, "raise"))
        follow_up = FollowUp(runner, data, "if evident", observe, self.terms.variables)
        self.overview = overview = follow_up.overview
        self.basis = bind_basis(BSpline() if basis is None else basis, overview.window, whole_cohort(data))
        check_size(len(overview.states), self.basis.size)
        for records, _ in outcomes if overview.hidden and not overview.censoring else ():
            require_window(records, overview.window)
        self.features = cached_features(self.basis, len(overview.states), runner.dtype)
        self.chains = None
        if overview.censoring:
            self.chains = follow_up.chains(overview.grid(STEPS, self.basis.size), strict=overview.hidden)[0]

    @property
    def n_independent(self) -> int:
        return self.overview.n_counted if self.overview.units is None else len(self.overview.units)

    def _batches(self, code: Coder, n_folds: int = N_FOLDS) -> Iterator[tuple[Records, PathValues]]:
        assign_folds = fold_assigner(self.overview, n_folds)
        for records, outcomes in self.outcomes:
            known = PathValues(self.terms.of_paths(records), code(outcomes), assign_folds(records))
            yield records.in_states(self.overview.states), known

    def rows(self, code: Coder, thinning: int = 1) -> HostRows:
        """Of everyone, or of one in so many."""
        size = self.features.size
        onto = Projection(self.features, np.zeros(size), np.eye(size))

        def pieces() -> Iterator[DesignRows]:
            for records, known in self._batches(code, N_FOLDS * thinning):
                if records.on_device and thinning == 1 and 8 * len(records) * size <= self.runner.memory / 2:
                    yield DesignRows(expected_sums(self.runner, records, onto, self.chains), known, records.weights)
                    continue
                chosen = np.flatnonzero(known.folds < N_FOLDS)
                for rows in np.array_split(chosen, -(-len(chosen) * size // NUMBERS_AT_ONCE)) if len(chosen) else ():
                    own = records.take(rows)
                    V = expected_sums(self.runner, own, onto, self.chains)
                    yield DesignRows(V, PathValues(*(field[rows] for field in known)), own.weights)

        tile_rows = max(64, next_power_of_two(8 * self.runner.tile_records / size))
        return HostRows(self.runner, pieces, tile_rows)

    def squares(self, code: Coder) -> Float[np.ndarray, "fold side side"]:
        inputs = DesignLayout(self.features, np.zeros(len(self.terms.names)))
        if self.overview.hidden:
            return self.rows(code).total(CROSS_PRODUCTS, inputs)
        side = len(self.terms.names) + self.features.size
        footprint = Footprint(2 * self.basis.size, 3 * side, total=N_FOLDS * side**2)
        feeds = (cohort_feed(records, footprint, known) for records, known in self._batches(code))
        return total(self.runner, feeds, CROSS_PRODUCTS, inputs)

    def _occupancy_of(self, records: Records) -> Occupancy:
        records = records.in_states(self.overview.states)
        times, counting = counting_of(records, self.basis.window)
        flows = jax.device_get(batch_total(self.runner, cohort_feed(records, Footprint(8, 1)), FLOWS, counting))
        return Occupancy.of(flows, times, self.basis.window)._replace(jumps=None)

    def occupancy(self) -> Occupancy:
        """The weight in each state over time."""
        if self.chains is not None:
            return self.chains.occupancy(self.runner, self.overview.weight)

        batches = (records for records, _ in self.outcomes)
        return merge_over_batches(self._occupancy_of, batches, Occupancy.merged)
