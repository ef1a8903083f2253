"""Turns paths into events on a grid: jumps, entries into observation, and exits from it.

Each process has one more state than its local ones, the last, which stands for unknown. An entry is then an event from
the unknown state, and an exit is an event to it. Paths run along the last axis here, so that the neighbours of all
paths' records are a whole row.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from cfda_jax.data.packed import Coding, Padded, Paths, as_padded
from cfda_jax.kernels.censoring.grid import Steps
from cfda_jax.pytrees import Leaf

T = TypeVar("T")


def previous(rows: Shaped[Array, "row path"], first: float) -> Shaped[Array, "row path"]:
    """Give each row's predecessor, with the value `first` in the first row."""
    return jnp.pad(rows[:-1], ((1, 0), (0, 0)), constant_values=first)


def following(rows: Shaped[Array, "row path"], last: float) -> Shaped[Array, "row path"]:
    """Give each row's successor, with the value `last` in the last row."""
    return jnp.pad(rows[1:], ((0, 1), (0, 0)), constant_values=last)


def _row_numbers(rows: Shaped[Array, "row path"]) -> Int[Array, "row 1"]:
    return jnp.arange(len(rows), dtype=jnp.int32)[:, None]


def latest_before(is_marked: Bool[Array, "row path"]) -> Int[Array, "row path"]:
    """Give, for each row, the number of the latest marked row before it, or -1 if there is none."""
    latest_so_far = jax.lax.cummax(jnp.where(is_marked, _row_numbers(is_marked), -1), axis=0)
    return previous(latest_so_far, -1)


class Clock(NamedTuple):
    """The grid on which a cohort is followed, with all else that the kernels need to count its events."""

    steps: Steps
    coding: Coding
    log_weights: Float[Leaf, "time process state"] | None = None
    """The logarithms of the weights that make up for losses, at each time of the clock, if losses are made up for."""
    chosen: Int[Leaf, " time"] | None = None
    """If paths are followed only at some steps, such as landmarks: those steps, padded with the grid's last one."""
    cells: Int[Leaf, " step"] | None = None
    """For each step, the position in `chosen` of the first chosen step that is not before it."""
    fallback: Float[Leaf, "step process source target"] | None = None
    """For a stratum, the whole cohort's flows, which stand in where none of its members is observed."""
    has_frequencies: Bool[Leaf, ""] = np.False_
    """Whether a path counts as so many individuals as its weight."""
    has_gaps: Bool[Leaf, ""] | None = None
    """True if gaps are to be bridged, and otherwise None, which spares the programs those tables."""
    longest_closed: Float[Leaf, ""] | None = None
    """A gap that lasts no longer than this is closed: the states on its sides meet in its middle."""


class ProcessRecords(NamedTuple):
    """The records of a tile by process and local state. Each process ends with a record of the unknown state."""

    times: Float[Array, "record path"]
    processes: Int[Array, "record path"]
    states: Int[Array, "record path"]
    is_end: Bool[Array, "record path"]
    """Marks the record that ends each process. The padding after a path's last one has its time and its state."""


def decode_records(paths: Paths, coding: Coding) -> ProcessRecords:
    """Split the packed codes into processes and local states, and add the record that ends the last process."""
    unknown = coding.n_local
    padded = as_padded(paths)
    times = jnp.pad(padded.times.T, ((0, 1), (0, 0)), mode="edge")
    codes = jnp.pad(padded.states.T, ((0, 1), (0, 0)), mode="edge").astype(jnp.int32)

    # Padding repeats a path's last record, which is therefore the last one that differs from its predecessor.
    rows = _row_numbers(times)
    differs = (times[1:] != times[:-1]) | (codes[1:] != codes[:-1])
    last_rows = (rows[1:] * differs).max(axis=0)

    codes_per_process = coding.n_local + 1
    processes = jnp.maximum(codes, 0) // codes_per_process
    is_unknown = (codes < 0) | (rows > last_rows)
    states = jnp.where(is_unknown, unknown, codes - processes * codes_per_process)
    is_end = (rows == last_rows + 1) | (following(processes, 0) > processes)
    return ProcessRecords(times, processes, states, is_end)


def known_time(paths: Paths, coding: Coding) -> Padded:
    """Recode paths to the cohort's states, with their unknown time in no state."""
    padded = as_padded(paths)
    cohort_state_by_code = jnp.pad(coding.states, ((0, 0), (0, 1)), constant_values=-1).ravel()
    return padded._replace(states=cohort_state_by_code[padded.states])


class Events(NamedTuple):
    """The events of a tile, in order of time within each process. Whoever exits at a step is not at risk in it.

    Each record has a slot for an event. A slot is empty if its source equals its target.
    """

    steps: Int[Array, "slot path"]
    processes: Int[Array, "slot path"]
    sources: Int[Array, "slot path"]
    targets: Int[Array, "slot path"]
    leaving: Float[Array, "slot path"]
    """The factor on the path's weight while it is in the source. It is 1 unless losses are made up for."""
    entering: Float[Array, "slot path"]
    """The factor on the path's weight once it is in the target."""

    @property
    def is_real(self) -> Bool[Array, "slot path"]:
        """Whether each slot holds an event."""
        return self.sources != self.targets

    def in_slots(self, n_slots: int) -> "Events":
        """Move the events into at most `n_slots` slots. No path may have more events than that."""
        if len(self.steps) <= n_slots:
            return self
        n_events_so_far = jnp.cumsum(self.is_real, axis=0)
        event_numbers = jnp.arange(1, n_slots + 1)
        old_slots = jax.vmap(jnp.searchsorted, in_axes=(1, None), out_axes=1)(n_events_so_far, event_numbers)
        # Where a path has no event left, its last slot is taken again, and emptied.
        moved = Events(*(jnp.take_along_axis(field, old_slots, axis=0, mode="clip") for field in self))
        is_filled = event_numbers[:, None] <= n_events_so_far[-1]
        return moved._replace(targets=jnp.where(is_filled, moved.targets, moved.sources))

    def flat_indices(self, coding: Coding) -> Int[Array, "slot path"]:
        """Give each event's index in a flattened table of the shape (step, process, source, target)."""
        n_processes = len(coding.states)
        n_codes = coding.n_local + 1
        return ((self.steps * n_processes + self.processes) * n_codes + self.sources) * n_codes + self.targets


def find_events(paths: Paths, clock: Clock) -> Events:
    """Find the events of a tile on the clock's grid.

    All that happens between two ticks counts as one change, so a sojourn of no length is skipped.
    """
    (events,) = find_events_on_clocks(paths, [clock])
    return events


def find_events_on_clocks(paths: Paths, clocks: list[Clock]) -> list[Events]:
    """Find the events of a tile on each of several clocks, which have one coding. The records are decoded once."""
    always = clocks[0].steps.ticks.count > 0
    records = _materialised(always, _records_on_clocks, paths, clocks)
    events = _materialised(always, _events_on_clocks, records, clocks)
    return list(map(_with_loss_weights, events, clocks))


def _materialised(always: Bool[Leaf, ""], function: Callable[..., T], *arguments: PyTree) -> T:
    """Call a function in a branch that is always taken, so that XLA stores its result and does not recompute it."""
    call = partial(jax.jit(function), *arguments)
    return jax.lax.cond(always, call, lambda: jax.tree.map(jnp.zeros_like, call()))


class _RecordsOnClock(NamedTuple):
    """The records of a tile as one clock takes them."""

    records: ProcessRecords
    ticks: Int[Array, "record path"]
    """For each record, the first of the clock's ticks that is not before it."""


def _records_on_clocks(paths: Paths, clocks: list[Clock]) -> list[_RecordsOnClock]:
    records = decode_records(paths, clocks[0].coding)
    return [_records_on_clock(records, clock) for clock in clocks]


def _records_on_clock(records: ProcessRecords, clock: Clock) -> _RecordsOnClock:
    if clock.longest_closed is not None:
        records = _close_short_gaps(records, clock.coding.n_local, clock.longest_closed)
    record_ticks = clock.steps.ticks.at_or_after(records.times)
    if clock.cells is not None:
        record_ticks = jnp.asarray(clock.cells)[record_ticks]
    return _RecordsOnClock(records, record_ticks)


def _events_on_clocks(records: list[_RecordsOnClock], clocks: list[Clock]) -> list[Events]:
    return list(map(_unweighted_events, records, clocks))


def _unweighted_events(on_clock: _RecordsOnClock, clock: Clock) -> Events:
    """Compare the state at each tick with the state after the tick before, and give an event where they differ."""
    records, record_ticks = on_clock
    unknown = clock.coding.n_local
    last_tick = clock.steps.ticks.count - 1
    tick_times = jnp.asarray(clock.steps.times)
    if clock.chosen is not None and clock.cells is not None:
        last_tick = clock.cells[last_tick]
        tick_times = tick_times[clock.chosen]

    is_last_at_tick = records.is_end | (jnp.diff(record_ticks, axis=0, append=record_ticks[-1:]) != 0)
    states_before = _states_after_earlier_ticks(records.states, is_last_at_tick, unknown)
    states_at_tick = _states_at_ticks(records, record_ticks, tick_times, clock)

    # Someone who is seen at a tick and lost just after it may have two events: a change at that tick, and an exit at
    # the next. The change then takes the slot of the record before.
    is_lost = is_last_at_tick & (states_at_tick < unknown) & (records.states == unknown)
    has_change = (is_last_at_tick | following(is_lost, False)) & (states_before != states_at_tick)
    is_real = jnp.where(is_lost, record_ticks < last_tick, has_change)

    sources = jnp.where(is_lost, states_at_tick, states_before)
    ones = jnp.ones_like(records.times)
    return Events(
        steps=record_ticks + (is_lost & is_real),
        processes=records.processes,
        sources=jnp.where(is_real, sources, unknown),
        targets=jnp.where(is_real & ~is_lost, states_at_tick, unknown),
        leaving=ones,
        entering=ones,
    )


def _close_short_gaps(records: ProcessRecords, unknown: int, longest: Float[Array, ""]) -> ProcessRecords:
    """Replace each gap between known states that lasts at most `longest` by a jump in its middle."""
    states_after = following(records.states, unknown)
    starts_gap = (records.states == unknown) & ~records.is_end & (previous(records.states, unknown) < unknown)
    durations = following(records.times, 0) - records.times
    is_closed = starts_gap & (states_after < unknown) & (durations <= longest)
    return records._replace(
        times=jnp.where(is_closed, records.times + durations / 2, records.times),
        states=jnp.where(is_closed, states_after, records.states),
    )


def _states_after_earlier_ticks(
    states: Int[Array, "record path"], is_last_at_tick: Bool[Array, "record path"], unknown: int
) -> Int[Array, "record path"]:
    """Give, for each record, the state of the latest earlier record that is the last one at its tick."""
    # A key holds the row in its leading digits and the state in its last, so a running maximum carries the state on.
    n_codes = unknown + 1
    keys = jnp.where(is_last_at_tick, (_row_numbers(states) + 1) * n_codes + states, 0)
    return jax.lax.cummax(previous(keys, unknown), axis=0) % n_codes


def _states_at_ticks(
    records: ProcessRecords, record_ticks: Int[Array, "record path"], tick_times: Float[Array, " tick"], clock: Clock
) -> Int[Array, "record path"]:
    """Give the state that counts at each record's tick, if that record is the last one there."""
    unknown = clock.coding.n_local
    open_ends = clock.coding.open_ends
    ticks = clock.steps.ticks
    previous_states = previous(records.states, unknown)
    rounded_times = tick_times[record_ticks]

    # A state that was seen at the very instant when a gap starts is known at that instant.
    is_simultaneous = records.times == previous(records.times, jnp.inf)
    is_visit_at_tick = is_simultaneous & (rounded_times - records.times <= ticks.slack)
    states = jnp.where((records.states == unknown) & is_visit_at_tick & ~open_ends, previous_states, records.states)

    # A last record that repeats the state only says when follow-up ended. With open ends, nothing was seen then.
    ends_follow_up = following(records.is_end, False) & (records.states == previous_states)
    is_open_end = open_ends & (records.times < ticks.last - ticks.slack)
    # As in a life table, those who are lost between two ticks are at risk in half the cases.
    midpoints = (rounded_times + tick_times[jnp.maximum(record_ticks - 1, 0)]) / 2
    is_lost_early = (records.times < midpoints - ticks.slack) & (record_ticks > previous(record_ticks, 0))
    states = jnp.where(ends_follow_up & (is_open_end | is_lost_early), unknown, states)

    # The record that ends a process has the time of the one before, and so takes its state.
    return jnp.where(records.is_end, previous(states, unknown), states)


def _with_loss_weights(events: Events, clock: Clock) -> Events:
    """Set the factors that make up for losses, if the clock has any.

    A path's weight grows within a stay at the same rate as everyone's in that state, which cancels in the estimator.
    So it is held relative to the weight of someone who has always been in the state, and changes only at events.
    """
    if clock.log_weights is None:
        return events
    with_unknown = jnp.pad(clock.log_weights, ((0, 0), (0, 0), (0, 1)))
    in_source = with_unknown[events.steps, events.processes, events.sources]
    in_target = with_unknown[events.steps, events.processes, events.targets]
    after_event = jnp.exp(jnp.cumsum(in_source - in_target, axis=0))
    return events._replace(leaving=previous(after_event, 1), entering=after_event)
