"""The individuals that a predictor learns from, in folds, and the passes over them."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from cfda_jax.basis.base import BasisChoice, bind_basis, check_size
from cfda_jax.basis.bspline import BSpline
from cfda_jax.components.scoring import has_unknown_time
from cfda_jax.covariates.cases import CompleteCases
from cfda_jax.covariates.groups import INTERNAL_SEED, BatchGroups
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import ceil_divide, next_power_of_two
from cfda_jax.data.window import common_window, require_window
from cfda_jax.engine.chunks import Footprint
from cfda_jax.engine.feeds import cohort_feed
from cfda_jax.engine.passes import batch_total, total
from cfda_jax.engine.resident import to_device
from cfda_jax.engine.rows import HostRows
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import whole_cohort
from cfda_jax.engine.totals import merge_over_batches
from cfda_jax.errors import DataError
from cfda_jax.estimator.projection import cached_features, project
from cfda_jax.follow_up.expected import predicted_scores
from cfda_jax.follow_up.occupancy import Occupancy, counting_of
from cfda_jax.follow_up.overview import Overview
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.follow_up.subcohorts import FollowUp
from cfda_jax.kernels.censoring.grid import STEPS
from cfda_jax.kernels.components.scores import Projection
from cfda_jax.kernels.linear.design import CROSS_PRODUCTS, N_FOLDS, DesignLayout, DesignRows, PathValues
from cfda_jax.kernels.linear.ridge import RidgeAxes, penalty_whitening, ridge_axes
from cfda_jax.kernels.occupancy import FLOWS
from cfda_jax.prediction.jumps import CountedJumps
from cfda_jax.prediction.outcomes import Outcomes
from cfda_jax.prediction.penalties import candidate_jump_penalties

# V is computed for so many numbers at a time.
NUMBERS_AT_ONCE = 1 << 22
# A cohort on the device gets its V in one go if that takes at most this share of the memory.
WHOLE_MEMORY_SHARE = 0.5
BYTES_PER_NUMBER = 8
# A tile of rows holds about so many numbers for each record that a tile of paths holds, and has at least so many rows.
NUMBERS_PER_RECORD = 8
LEAST_TILE_ROWS = 64

OutcomeEncoder = Callable[[pd.Series], np.ndarray]
"""Converts a batch's outcomes to the numbers that the kernels take."""


def expected_projections(
    runner: Runner, records: Records, projection: Projection, chains: ProductLimit | None
) -> Float[np.ndarray, "path vector"]:
    """Multiply each path's V by the projection's vectors. Unknown time counts as the chains expect it to."""
    if chains is None or not has_unknown_time(records):
        return project(runner, records, projection)
    in_float64 = projection._replace(features=projection.features.in_float64())
    return predicted_scores(runner, records, chains, in_float64, order=1)[:, 0]


def fold_assigner(overview: Overview, n_folds: int, seed: Sequence[int] = ()) -> BatchGroups:
    """Give a function that assigns the batches of one pass to folds.

    The folds are random and as equal as can be, and a unit stays together.
    """
    assignment = overview.group_assignment()
    assign_groups = assignment.start_pass(overview.first)
    rng = np.random.default_rng([*INTERNAL_SEED, 4 + len(seed), *seed])
    group_folds = rng.permutation(assignment.n_groups) % n_folds
    return lambda records: group_folds[assign_groups(records)].astype(np.int32)


def _require_common_window(records: Records) -> None:
    common_window(records)


class Diagonalisation(NamedTuple):
    """The coordinates in which the penalty is a sum of squares."""

    whitening: Float[np.ndarray, "basis direction"]
    """It does that for one state's coefficients, and depends on the basis alone."""
    axes: RidgeAxes
    """They also make the design's columns uncorrelated, over all folds together."""
    with_jumps: Float[np.ndarray, "design jump"]
    """The mean products of the design's columns with those of the jumps, which the axes leave out."""
    jump_penalties: Float[np.ndarray, " penalty"]
    """The strengths to try for the jumps."""

    def without_jumps(self) -> "Diagonalisation":
        """Give the same for the design (c, V)."""
        return self._replace(with_jumps=np.empty((len(self.axes.free), 0)), jump_penalties=np.empty(0))


class Training:
    """A cohort that is ready for a predictor to learn from: its terms, its basis, and its chains if it is censored.

    The kernels take it as the cross products of its design, or as the rows of its design.
    """

    def __init__(
        self, runner: Runner, outcomes: Outcomes, basis: BasisChoice, formula: str | None, with_jumps: bool
    ) -> None:
        self.runner = runner
        self.outcomes = outcomes
        paths = outcomes.paths
        self.terms = Terms.intercept() if formula is None else Terms.of(CompleteCases(paths, formula, "raise"))

        follow_up = FollowUp(runner, paths, "if evident", _require_common_window, self.terms.variables)
        overview = follow_up.overview
        self.overview = overview
        self.basis = bind_basis(BSpline() if basis is None else basis, overview.window, whole_cohort(paths))
        check_size(len(overview.states), self.basis.size)
        if overview.hidden and not overview.censoring:
            for batch in outcomes:
                require_window(batch.records, overview.window)

        self.features = cached_features(self.basis, len(overview.states), runner.dtype)
        self.chains = None
        if overview.censoring:
            self.chains = follow_up.chains(overview.grid(STEPS, self.basis.size), strict=overview.hidden)[0]
        self.jumps = None
        if with_jumps and self.n_independent >= N_FOLDS:
            self.jumps = CountedJumps.commonest(runner, paths, overview)

    @property
    def n_columns(self) -> int:
        """The number of the covariates' columns, with the intercept."""
        return len(self.terms.names)

    @property
    def n_base(self) -> int:
        """The number of the design's columns before those of the jumps."""
        return self.n_columns + self.features.size

    @property
    def n_jump_slots(self) -> int:
        """The number of the jumps' columns, with the spare ones."""
        return 0 if self.jumps is None else self.jumps.n_slots

    @property
    def n_independent(self) -> int:
        """The number of individuals with a positive weight, or that of units."""
        return self.overview.n_counted if self.overview.units is None else len(self.overview.units)

    def without_jumps(self) -> "Training":
        """Give the same cohort, with the design (c, V)."""
        training = copy(self)
        training.jumps = None
        return training

    def _batches(self, encode: OutcomeEncoder, n_folds: int = N_FOLDS) -> Iterator[tuple[Records, PathValues]]:
        """Yield each batch on the cohort's states, with its columns, its outcomes and its folds."""
        assign_folds = fold_assigner(self.overview, n_folds)
        for records, outcomes in self.outcomes:
            values = PathValues(self.terms.of_paths(records), encode(outcomes), assign_folds(records))
            yield records.in_states(self.overview.states), values

    def _append_jumps(self, columns: Float[np.ndarray, "path _"], records: Records) -> Float[np.ndarray, "path _"]:
        """Put each path's log(1 + count) of the jumps after some other columns."""
        if self.jumps is None:
            return columns
        return np.hstack([columns, np.log1p(self.jumps.count(self.runner, records, self.chains))])

    def _fits_whole(self, records: Records, n_numbers: int) -> bool:
        """Tell whether a batch lies on the device, and there is room for so many numbers for each of its paths."""
        n_bytes = BYTES_PER_NUMBER * len(records) * n_numbers
        return bool(records.on_device) and n_bytes <= WHOLE_MEMORY_SHARE * self.runner.memory

    def rows(self, encode: OutcomeEncoder, thinning: int = 1) -> HostRows:
        """Give the rows of the design, for everyone or for a random one in `thinning`."""
        n_features = self.features.size
        identity = Projection(self.features, np.zeros(n_features), np.eye(n_features))
        tile_rows = max(LEAST_TILE_ROWS, next_power_of_two(NUMBERS_PER_RECORD * self.runner.tile_records / n_features))
        return HostRows(self.runner, partial(self._compute_rows, encode, thinning, identity), tile_rows)

    def _compute_rows(self, encode: OutcomeEncoder, thinning: int, identity: Projection) -> Iterator[DesignRows]:
        """Make one pass, and yield the rows in blocks of a bounded size."""

        def design_rows(records: Records, values: PathValues) -> DesignRows:
            V = expected_projections(self.runner, records, identity, self.chains)
            return DesignRows(self._append_jumps(V, records), values, records.weights)

        n_features = self.features.size + self.n_jump_slots
        # To thin the cohort, it is split into `thinning` times as many folds, of which the first are kept.
        for records, values in self._batches(encode, N_FOLDS * thinning):
            if thinning == 1 and self._fits_whole(records, n_features):
                yield design_rows(records, values)
                continue
            kept = np.flatnonzero(values.folds < N_FOLDS)
            if not len(kept):
                continue
            for block in np.array_split(kept, ceil_divide(len(kept) * n_features, NUMBERS_AT_ONCE)):
                block_values = PathValues(values.columns[block], values.outcomes[block], values.folds[block])
                block_records = records.take(block)
                if records.on_device:
                    # It is then packed once, for V and for the jumps.
                    block_records = to_device(self.runner, block_records)
                yield design_rows(block_records, block_values)

    def cross_products(self, encode: OutcomeEncoder) -> Float[np.ndarray, "fold augmented augmented"]:
        """Sum the products of the design's columns and the outcome, for each fold."""
        n_columns = self.n_columns + self.n_jump_slots
        layout = DesignLayout(self.features, column_template=np.zeros(n_columns))
        if self.overview.hidden:
            # The expected V takes a pass of another kernel, so it cannot be computed within the sum's tiles.
            return self.rows(encode).total(CROSS_PRODUCTS, layout)
        n_design = n_columns + self.features.size
        footprint = Footprint(per_record=2 * self.basis.size, per_path=3 * n_design, total=N_FOLDS * n_design**2)
        feeds = (cohort_feed(records, footprint, values) for records, values in self._blocks_with_jumps(encode))
        products = total(self.runner, feeds, CROSS_PRODUCTS, layout)

        # The jumps came with the covariates, and belong after V.
        covariates, jumps, V, outcome = np.split(np.arange(n_design + 1), [self.n_columns, n_columns, n_design])
        order = np.concatenate([covariates, V, jumps, outcome])
        return products[:, order[:, None], order]

    def _blocks_with_jumps(self, encode: OutcomeEncoder) -> Iterator[tuple[Records, PathValues]]:
        """Yield the paths with the jumps' columns after the covariates', in blocks that bound the size of these."""
        for records, values in self._batches(encode):
            if self.jumps is None or self._fits_whole(records, self.n_jump_slots):
                yield records, values._replace(columns=self._append_jumps(values.columns, records))
                continue
            for rows in records.slices(NUMBERS_AT_ONCE // self.n_jump_slots):
                block = records.take(rows)
                columns = self._append_jumps(values.columns[rows], block)
                yield block, PathValues(columns, values.outcomes[rows], values.folds[rows])

    def diagonalise(self, products: Float[np.ndarray, "fold augmented augmented"]) -> Diagonalisation:
        """Find the axes along which the fit is made. Raise if the covariates are collinear, or all paths are alike."""
        all_folds = products.sum(axis=0)
        self.terms.refuse_collinear(all_folds[: self.n_columns, : self.n_columns])
        whitening = self.runner.solve(penalty_whitening, self.features, side=0)
        base = all_folds[: self.n_base, : self.n_base]
        axes = self.runner.solve(ridge_axes, base, whitening, side=self.n_base, n_columns=self.n_columns)
        moments = all_folds[:-1, :-1] / all_folds[0, 0]
        jump_penalties = candidate_jump_penalties(moments, self.n_base)
        if not axes.variances.any() and not len(jump_penalties):
            raise DataError("All paths are alike, so they predict nothing.", "Check the selection.")
        return Diagonalisation(whitening, axes, moments[:, self.n_base :], jump_penalties)

    def occupancy(self) -> Occupancy:
        """Compute the weight in each state over time."""
        if self.chains is not None:
            return self.chains.occupancy(self.runner, self.overview.weight)
        batches = (batch.records for batch in self.outcomes)
        return merge_over_batches(self._batch_occupancy, batches, Occupancy.merged)

    def _batch_occupancy(self, records: Records) -> Occupancy:
        records = records.in_states(self.overview.states)
        times, counting = counting_of(records, self.basis.window)
        feed = cohort_feed(records, Footprint(per_record=8, per_path=1))
        flows = jax.device_get(batch_total(self.runner, feed, FLOWS, counting))
        return Occupancy.of(flows, times, self.basis.window)._replace(jumps=None)
