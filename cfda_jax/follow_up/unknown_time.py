"""Where paths were in their unknown time, as far as the chain can tell: forecasts, and soft states for padding."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Complex, Float, Int

from cfda_jax.data.export import codes_at
from cfda_jax.data.packed import Padded, Paths
from cfda_jax.data.ragged import ranges
from cfda_jax.data.records import Records
from cfda_jax.data.window import tolerance
from cfda_jax.engine.passes import map_rows, per_path
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.totals import as_separate_cohort
from cfda_jax.follow_up.processes import EVENTS_FOOTPRINT, Batch, most_bridges
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.follow_up.subcohorts import FollowUp
from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.gaps import Gaps, estimate_positive_chain, find_gaps, probabilities_in_gaps
from cfda_jax.kernels.censoring.grid import STEPS
from cfda_jax.kernels.censoring.segment_tree import SegmentTree, build_tree
from cfda_jax.pytrees import Leaf

# A tile of points in gaps has a transition matrix for each. It holds about so many numbers, in at least so many rows.
TILE_NUMBERS = 1 << 16
MIN_TILE_ROWS = 16


def _gap_table(paths: Paths, inputs: tuple[Clock, Float[Array, " bridge"]]) -> Float[Array, "path gap field"]:
    """Give the fields of a tile's `Gaps` as one table of floats. The second input's length bounds the bridges."""
    clock, bridge_slots = inputs
    final, bridges = find_gaps(paths, clock, len(bridge_slots))
    table = jnp.concatenate([jnp.stack(final, axis=-1), jnp.stack(bridges, axis=-1)])
    # A tile of short paths has room for fewer bridges than the cohort.
    n_spare = len(clock.coding.states) + len(bridge_slots) - len(table)
    return jnp.pad(table, ((0, n_spare), (0, 0), (0, 0))).swapaxes(0, 1)


def list_gaps(runner: Runner, estimate: ProductLimit, records: Records) -> tuple[Int[np.ndarray, " gap"], Gaps]:
    """Give the number of the path that owns each gap of a batch, and the gaps."""
    batch = Batch.of(runner, records, estimate.processes)
    n_bridges = most_bridges(records, estimate.processes, estimate.grid.window)
    table = np.empty((len(records), len(estimate.chains) + n_bridges, len(Gaps._fields)))
    inputs = batch.with_coding(estimate.tensors.clock), np.zeros(n_bridges)
    per_path(runner, batch.feed(EVENTS_FOOTPRINT._replace(result=table[0].size)), _gap_table, inputs, table)

    owners, slots = np.nonzero(table[..., Gaps._fields.index("is_real")])
    as_floats = Gaps(*table[owners, slots].T)
    as_integers = jax.tree.map(lambda field: field.astype(int), as_floats)
    return owners, as_integers._replace(start_times=as_floats.start_times, end_times=as_floats.end_times)


class _PointsInGaps(NamedTuple):
    """The arguments of `probabilities_in_gaps`, for some times inside gaps."""

    processes: Int[Leaf, " point"]
    states_before: Int[Leaf, " point"]
    states_after: Int[Leaf, " point"]
    first_steps: Int[Leaf, " point"]
    next_steps: Int[Leaf, " point"]
    stop_steps: Int[Leaf, " point"]


def _chain_tree(flows: Float[Array, "step process source target"], clock: Clock) -> SegmentTree:
    return build_tree(estimate_positive_chain(flows, clock).matrices)


def _probabilities_of_tile(points: _PointsInGaps, tree: SegmentTree) -> Float[Array, "point local"]:
    return probabilities_in_gaps(tree, **points._asdict())


def _probabilities_within(
    runner: Runner,
    estimate: ProductLimit,
    gaps: Gaps,
    n_times: Int[np.ndarray, " gap"],
    times: Float[np.ndarray, " point"],
) -> Float[np.ndarray, "point local"]:
    """Compute the distribution of the state at times inside gaps. The first `n_times[0]` are in gap 0, and so on."""
    repeated = jax.tree.map(lambda field: field.repeat(n_times), gaps)
    points = _PointsInGaps(
        processes=repeated.processes,
        states_before=repeated.states_before,
        states_after=repeated.states_after,
        first_steps=repeated.first_steps,
        next_steps=(estimate.grid.step_at(times) + 1).clip(repeated.first_steps, repeated.stop_steps),
        stop_steps=repeated.stop_steps,
    )

    # Many points are alike, and each distinct one is computed once.
    shape = [int(field.max()) + 1 for field in points]
    distinct_numbers, distinct_keys = pd.factorize(np.ravel_multi_index(points, shape))
    distinct_points = _PointsInGaps(*np.unravel_index(distinct_keys, shape))

    tree = runner.call(_chain_tree, *estimate.tensors)
    tile_rows = max(MIN_TILE_ROWS, TILE_NUMBERS // max(estimate.processes.sizes) ** 2)
    return map_rows(runner, _probabilities_of_tile, distinct_points, tree, tile_rows)[distinct_numbers]


def conditional_probabilities(
    runner: Runner, estimate: ProductLimit, records: Records, times: Float[np.ndarray, " time"]
) -> Float[np.ndarray, "path time state"]:
    """Compute each path's probability of each state, given what was seen of it. It is 0 or 1 where it was seen."""
    coding = estimate.tensors.clock.coding
    just_after = times + tolerance(estimate.grid.window)
    seen_codes = [codes_at(process, just_after, prolong=True) for process in estimate.processes.split(records)]
    probabilities = np.eye(coding.n_local)[np.stack(seen_codes, axis=-1)]

    # Overwrite the times that lie in gaps. A final gap includes the window's end.
    owners, gaps = list_gaps(runner, estimate, records)
    time_order = np.argsort(times)
    sorted_times = just_after[time_order]
    is_final = gaps.states_after == coding.n_local
    firsts = np.searchsorted(sorted_times, np.asarray(gaps.start_times))
    stops = np.where(is_final, len(times), np.searchsorted(sorted_times, gaps.end_times))
    n_times = stops - firsts
    if n_times.any():
        columns = time_order[ranges(firsts, n_times)]
        in_gaps = _probabilities_within(runner, estimate, gaps, n_times, times[columns])
        probabilities[owners.repeat(n_times), columns, gaps.processes.repeat(n_times)] = in_gaps
    return coding.in_cohort_states(probabilities)


def _sort_keys(owners: Int[np.ndarray, "*key"], times: Float[np.ndarray, "*key"]) -> Complex[np.ndarray, "*key"]:
    """Give keys that sort by path and then by time, since NumPy orders complex numbers by their real part first."""
    return owners + 1j * times


def _soft_record_keys(
    estimate: ProductLimit, records: Records, owners: Int[np.ndarray, " gap"], gaps: Gaps
) -> Complex[np.ndarray, " record"]:
    """List when each path's soft state may change: at its records, the window's ends, and the steps in its gaps."""
    breaks = estimate.grid.breaks
    first_breaks = breaks.searchsorted(np.asarray(gaps.start_times), side="right")
    n_breaks = (breaks.searchsorted(np.asarray(gaps.end_times)) - first_breaks).clip(0)

    at_records = _sort_keys(records.owners, records.times)
    at_window_ends = _sort_keys(np.arange(len(records))[:, None], np.array(estimate.grid.window)).ravel()
    in_gaps = _sort_keys(owners.repeat(n_breaks), breaks[ranges(first_breaks, n_breaks)])
    return np.unique(np.concatenate([at_records, at_window_ends, in_gaps]))


def _soft_records(
    runner: Runner, width: int, estimate: ProductLimit, records: Records
) -> Float[np.ndarray, "path record 1+state"]:
    """Give `width` records for each path, each of which is a time followed by the probability of each state."""
    coding = estimate.tensors.clock.coding
    owners, gaps = list_gaps(runner, estimate, records)
    keys = _soft_record_keys(estimate, records, owners, gaps)
    times = keys.imag

    seen_codes = []
    for process in estimate.processes.split(records):
        latest_records = _sort_keys(process.owners, process.times).searchsorted(keys, side="right") - 1
        seen_codes.append(process.codes[latest_records])
    probabilities = np.eye(coding.n_local)[np.stack(seen_codes, axis=-1)]

    # Overwrite the records that lie in gaps. A final gap includes the window's end.
    is_final = gaps.states_after == coding.n_local
    firsts = keys.searchsorted(_sort_keys(owners, gaps.start_times))
    stops = keys.searchsorted(_sort_keys(owners, gaps.end_times)) + is_final
    n_times = stops - firsts
    if n_times.any():
        rows = ranges(firsts, n_times)
        in_gaps = _probabilities_within(runner, estimate, gaps, n_times, times[rows])
        probabilities[rows, gaps.processes.repeat(n_times)] = in_gaps

    # Padding lies at the window's end, and is in no state.
    table = np.zeros((len(records), width, 1 + len(records.states)))
    table[..., 0] = estimate.grid.window[1]
    records_per_path = np.bincount(keys.real.astype(int))
    positions = ranges(width * np.arange(len(records)), records_per_path)
    table.reshape(-1, table.shape[-1])[positions] = np.column_stack([times, coding.in_cohort_states(probabilities)])
    return table


def soft_state_padder(runner: Runner, cohort: Records) -> Callable[[Records, int], Padded]:
    """Estimate a censored cohort's chains, and give a function that pads some of its paths with soft states.

    That function takes the paths, and the width that their records would need without the steps in their gaps.
    """
    with as_separate_cohort():
        follow_up = FollowUp(runner, cohort, "if evident")
        estimate = follow_up.chains(follow_up.overview.grid(STEPS), strict=True).estimate

    def pad_softly(records: Records, width: int) -> Padded:
        soft_width = width + len(estimate.grid.breaks) + 1
        table = estimate.by_stratum(records, partial(_soft_records, runner, soft_width))
        return Padded(times=table[..., 0], states=table[..., 1:], weights=records.weights)

    return pad_softly
