"""All that the encoding and the MFPCA need to know of a cohort, and how the summaries of two batches merge."""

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
from cfda_jax.estimator.projection import cached_features, sums_feed
from cfda_jax.follow_up.occupancy import MAX_JUMP_STATES, Occupancy, counting_of
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.components.products import ProductSums
from cfda_jax.kernels.components.sums import SUMS, CentredSums, Sums, merge_sums
from cfda_jax.kernels.folds import side_by_side
from cfda_jax.kernels.occupancy import FLOWS


class Summary(NamedTuple):
    """The counts and the sums of a cohort, or of some of its batches."""

    states: States
    basis: BoundBasis
    n_paths: int
    n_counted: int
    """The number of individuals with a positive weight."""
    has_frequencies: bool
    sums: Sums
    occupancy: Occupancy
    """The weight in each state over time."""
    resamples: Sums | None = None
    """The sums of the bootstrap's resamples along the leading axis, if they were taken in the same pass."""

    @property
    def weight(self) -> float:
        return float(self.sums.centred.weight)

    def features(self, runner: Runner) -> Features:
        """Give the basis in each state, in the runner's precision."""
        return cached_features(self.basis, len(self.states), runner.dtype)


def summarise(runner: Runner, records: Records, basis: BoundBasis, bar: tqdm) -> Summary:
    """Summarise a batch of whole paths in one pass."""
    check_size(len(records.states), basis.size)
    features = cached_features(basis, len(records.states), runner.dtype)
    times, counting = counting_of(records, basis.window)
    totals = batch_total(runner, sums_feed(records, features), side_by_side(SUMS, FLOWS), (features, counting), bar)
    sums, flows = jax.device_get(totals)
    return Summary(
        states=records.states,
        basis=basis,
        n_paths=len(records),
        n_counted=records.n_counted,
        has_frequencies=has_frequencies(records),
        sums=sums,
        occupancy=Occupancy.of(flows, times, basis.window),
    )


def _widen_sums(sums: Sums, old_states: States, new_states: States) -> Sums:
    """Put sums on more states, with zeros for the added ones. They may have a leading axis of resamples."""
    weight, centre, deviations, squares = sums.centred
    batch_shape = np.shape(weight)
    n_basis = centre.shape[-1] // len(old_states)
    old_shape = len(old_states), n_basis
    new_size = len(new_states) * n_basis

    def widen_vector(vector: np.ndarray) -> np.ndarray:
        by_state = vector.reshape(*batch_shape, *old_shape)
        return widened(by_state, [-2], old_states, new_states).reshape(*batch_shape, new_size)

    squares_by_state = squares.reshape(*batch_shape, *old_shape, *old_shape)
    squares = widened(squares_by_state, [-4, -2], old_states, new_states).reshape(*batch_shape, new_size, new_size)
    terms = widened(sums.products.terms, [-3], old_states, new_states)
    stays = widened(sums.products.stays, [-1], old_states, new_states)
    return Sums(CentredSums(weight, widen_vector(centre), widen_vector(deviations), squares), ProductSums(terms, stays))


def _widen_occupancy(occupancy: Occupancy, old_states: States, new_states: States) -> Occupancy:
    """Put an occupancy on more states. The jumps between each two are dropped if the states are now too many."""
    jumps = None
    if occupancy.jumps is not None and len(new_states) <= MAX_JUMP_STATES:
        # The first source and the first target stand for no state.
        jumps = widened(np.asarray(occupancy.jumps), [1, 2], (None, *old_states), (None, *new_states))
    return occupancy._replace(
        flows=widened(occupancy.flows, [1], old_states, new_states),
        counts=widened(occupancy.counts, [1], old_states, new_states),
        jumps=jumps,
    )


def merge_summaries(runner: Runner, first: Summary, second: Summary) -> Summary:
    """Give the summary of two cohorts together. They must share their window, but their states may differ."""
    window = first.basis.window
    if np.abs(np.subtract(window, second.basis.window)).max() > tolerance(window):
        raise DataError(
            f"Parts of the data run over different windows: {show(window)} and {show(second.basis.window)}.",
            "Cut them all to one window with paths.cut(end, start).",
        )
    states = union_of_states(first.states, second.states)
    check_size(len(states), first.basis.size)

    def merge_on_all_states(first_sums: Sums, second_sums: Sums) -> Sums:
        first_sums = _widen_sums(first_sums, first.states, states)
        second_sums = _widen_sums(second_sums, second.states, states)
        return runner.run(merge_sums, first_sums, second_sums)

    sums = merge_on_all_states(first.sums, second.sums)
    first_occupancy = _widen_occupancy(first.occupancy, first.states, states)
    occupancy = first_occupancy.merged(_widen_occupancy(second.occupancy, second.states, states))
    resamples = None
    if first.resamples is not None and second.resamples is not None:
        resamples = merge_on_all_states(first.resamples, second.resamples)
    return Summary(
        states=states,
        basis=first.basis,
        n_paths=first.n_paths + second.n_paths,
        n_counted=first.n_counted + second.n_counted,
        has_frequencies=first.has_frequencies or second.has_frequencies,
        sums=sums,
        occupancy=occupancy,
        resamples=resamples,
    )
