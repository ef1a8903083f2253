"""All that the encoding and the MFPCA need to know of a cohort. Summaries of batches and processes add up."""

from typing import NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from cfda_jax.basis.base import BoundBasis, check_size
from cfda_jax.covariates.groups import has_frequencies
from cfda_jax.data.aliases import States
from cfda_jax.data.labels import union_of_states
from cfda_jax.data.records import Records
from cfda_jax.data.window import tolerance
from cfda_jax.engine.passes import batch_total
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import widened
from cfda_jax.errors import DataError, show
from cfda_jax.estimator.projection import features_of, sums_feed
from cfda_jax.follow_up.occupancy import MAX_JUMP_STATES, Occupancy, counting_of
from cfda_jax.kernels.components.integrals import Features, Products
from cfda_jax.kernels.components.sums import SUMS, Spread, Sums, merge
from cfda_jax.kernels.folds import side_by_side
from cfda_jax.kernels.occupancy import FLOWS


def _widened_sums(sums: Sums, old: States, new: States) -> Sums:
    (weight, centre, firsts, squares), (terms, visits) = sums
    batch = np.shape(weight)
    block = len(old), centre.shape[-1] // len(old)
    size = len(new) * block[1]
    centre, firsts = (
        widened(own.reshape(*batch, *block), [-2], old, new).reshape(*batch, size) for own in (centre, firsts)
    )
    squares = widened(squares.reshape(*batch, *block, *block), [-4, -2], old, new).reshape(*batch, size, size)
    return Sums(
        Spread(weight, centre, firsts, squares),
        Products(widened(terms, [-3], old, new), widened(visits, [-1], old, new)),
    )


def _widened_occupancy(occupancy: Occupancy, old: States, new: States) -> Occupancy:
    has_jumps = occupancy.jumps is not None and len(new) <= MAX_JUMP_STATES
    return occupancy._replace(
        flows=widened(occupancy.flows, [1], old, new),
        counts=widened(occupancy.counts, [1], old, new),
        jumps=widened(np.asarray(occupancy.jumps), (1, 2), (None, *old), (None, *new)) if has_jumps else None,
    )


class Summary(NamedTuple):
    states: States
    basis: BoundBasis
    n_paths: int
    n_counted: int
    """Individuals with a positive weight."""
    has_frequencies: bool
    sums: Sums
    occupancy: Occupancy
    resamples: Sums | None = None
    """Along the leading axis, if they were summed in the same pass."""

    def features(self, runner: Runner) -> Features:
        return features_of(self.basis, len(self.states), runner.dtype)

    def merged(self, other: "Summary", runner: Runner) -> "Summary":
        window = self.basis.window
        if np.abs(np.subtract(window, other.basis.window)).max() > tolerance(window):
            raise DataError(
                f"Parts of the data run over different windows: {show(window)} and {show(other.basis.window)}.",
                "Cut them all to one window with paths.cut(end, start).",
            )
        states = union_of_states(self.states, other.states)
        check_size(len(states), self.basis.size)

        def together(own: Sums, more: Sums) -> Sums:
            both = _widened_sums(own, self.states, states), _widened_sums(more, other.states, states)
            return runner.run(merge, *both)

        occupancy, more = (_widened_occupancy(own.occupancy, own.states, states) for own in (self, other))
        return Summary(
            states,
            self.basis,
            self.n_paths + other.n_paths,
            self.n_counted + other.n_counted,
            self.has_frequencies or other.has_frequencies,
            together(self.sums, other.sums),
            occupancy.merged(more),
            self.resamples and other.resamples and together(self.resamples, other.resamples),
        )


def summarise(runner: Runner, records: Records, basis: BoundBasis, bar: tqdm) -> Summary:
    """One pass over a batch of whole paths."""
    check_size(len(records.states), basis.size)
    features = features_of(basis, len(records.states), runner.dtype)
    times, counting = counting_of(records, basis.window)
    found = batch_total(runner, sums_feed(records, features), side_by_side(SUMS, FLOWS), (features, counting), bar)
    sums, flows = jax.device_get(found)
    occupancy = Occupancy.of(flows, times, basis.window)
    return Summary(records.states, basis, len(records), records.n_counted, has_frequencies(records), sums, occupancy)
