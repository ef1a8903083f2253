"""Paths on a grid, as jumps, entries into observation and exits from it.

Paths run along the last axis here, so that a record's neighbour is a whole row.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.data.packed import Coding, Padded, Paths, as_padded
from cfda_jax.kernels.censoring.grid import Steps
from cfda_jax.pytrees import Leaf

T = TypeVar("T")


def previous(rows: Array, first: float) -> Array:
    return jnp.pad(rows[:-1], ((1, 0), (0, 0)), constant_values=first)


def following(rows: Array, last: float) -> Array:
    return jnp.pad(rows[1:], ((0, 1), (0, 0)), constant_values=last)


class Course(NamedTuple):
    """A tile's records, with one more at the end of each process. Unknown is the state after the last."""

    times: Float[Array, "record path"]
    processes: Int[Array, "record path"]
    states: Int[Array, "record path"]
    is_end: Bool[Array, "record path"]
    """The added records, whose state is unknown. Padding follows the last of them, and is like it."""


def course_of(paths: Paths, coding: Coding) -> Course:
    times, codes = (jnp.pad(field.T, ((0, 1), (0, 0)), mode="edge") for field in as_padded(paths)[:2])
    codes = codes.astype(jnp.int32)
    places = jnp.arange(len(times), dtype=jnp.int32)[:, None]
    last = (places[1:] * ((times[1:] != times[:-1]) | (codes[1:] != codes[:-1]))).max(axis=0)
    slots = coding.n_local + 1
    processes = jnp.maximum(codes, 0) // slots
    states = jnp.where((codes < 0) | (places > last), coding.n_local, codes - processes * slots)
    return Course(times, processes, states, (places == last + 1) | (following(processes, 0) > processes))


def known_time(paths: Paths, coding: Coding) -> Padded:
    """In the cohort's states, with unknown time in none."""
    paths = as_padded(paths)
    table = jnp.pad(coding.states, ((0, 0), (0, 1)), constant_values=-1).ravel()
    return paths._replace(states=table[paths.states])


class Events(NamedTuple):
    """In order of time within each process. Whoever exits at a step is not at risk in it."""

    steps: Int[Array, "slot path"]
    processes: Int[Array, "slot path"]
    sources: Int[Array, "slot path"]
    targets: Int[Array, "slot path"]
    """An empty slot goes from unknown to unknown."""
    leaving: Float[Array, "slot path"]
    entering: Float[Array, "slot path"]
    """The factors on the path's weight in the source and in the target, if losses are made up for."""

    @property
    def is_real(self) -> Bool[Array, "slot path"]:
        return self.sources != self.targets

    def in_slots(self, most: int) -> "Events":
        """No path may have more real events."""
        if len(self.steps) <= most:
            return self
        ranks = jnp.cumsum(self.is_real, axis=0)
        wanted = jnp.arange(1, most + 1)
        # Where a path has no event left, its last slot is taken again, and emptied.
        slots = jax.vmap(jnp.searchsorted, (1, None), 1)(ranks, wanted)
        found = Events(*(jnp.take_along_axis(field, slots, axis=0, mode="clip") for field in self))
        return found._replace(targets=jnp.where(wanted[:, None] <= ranks[-1], found.targets, found.sources))

    def places(self, coding: Coding) -> Int[Array, "slot path"]:
        """In a table of the shape (step, process, source, target)."""
        slots = coding.n_local + 1
        return ((self.steps * len(coding.states) + self.processes) * slots + self.sources) * slots + self.targets


class Clock(NamedTuple):
    """The times at which paths are looked at: all steps, or some of them."""

    steps: Steps
    coding: Coding
    log_weights: Float[Leaf, "time process state"] | None = None
    chosen: Int[Leaf, " time"] | None = None
    """The steps, and then the last one again."""
    cells: Int[Leaf, " step"] | None = None
    """For each step, the first of the chosen ones that is not before it."""
    fallback: Float[Leaf, "step process source target"] | None = None
    """For a stratum, the whole cohort's flows, which stand in where none of its own members is observed."""
    has_frequencies: Bool[Leaf, ""] = np.False_
    """Whether a path counts as so many individuals as its weight."""
    has_gaps: Bool[Leaf, ""] | None = None
    """True if gaps are to be bridged, and otherwise None, which spares the programs those tables."""
    longest_closed: Float[Leaf, ""] | None = None
    """A gap that lasts no longer is closed: the states on its sides meet in its middle."""


def _states_at_ticks(course: Course, cells: Array, times: Array, clock: Clock) -> Int[Array, "record path"]:
    """The state that counts at a record's tick, if it is the last record there."""
    unknown = clock.coding.n_local
    ticks = clock.steps.ticks
    before = previous(course.states, unknown)
    tick = times[cells]
    # A state that was seen at the instant when a gap starts is known there.
    at_once = (course.times == previous(course.times, jnp.inf)) & (tick - course.times <= ticks.slack)
    states = jnp.where((course.states == unknown) & at_once & ~clock.coding.open_ends, before, course.states)

    only_closes = following(course.is_end, False) & (course.states == before)
    is_open = clock.coding.open_ends & (course.times < ticks.last - ticks.slack)
    # As in a life table, those who are lost between two ticks are at risk in half the cases.
    middle = (tick + times[jnp.maximum(cells - 1, 0)]) / 2
    is_early = (course.times < middle - ticks.slack) & (cells > previous(cells, 0))
    states = jnp.where(only_closes & (is_open | is_early), unknown, states)
    return jnp.where(course.is_end, previous(states, unknown), states)


def _carrying(events: Events, log_weights: Float[Array, "time process state"]) -> Events:
    """A weight's growth within a stay is the same for all in the state, and cancels. The rest changes at jumps."""
    logs = jnp.pad(log_weights, ((0, 0), (0, 0), (0, 1)))
    changes = (
        logs[events.steps, events.processes, events.sources] - logs[events.steps, events.processes, events.targets]
    )
    after = jnp.exp(jnp.cumsum(changes, axis=0))
    return events._replace(leaving=previous(after, 1), entering=after)


def _stored(function: Callable[[Paths, Clock], T], paths: Paths, clock: Clock) -> T:
    """A branch that is always taken makes XLA store the result, where it would work it out anew for each use."""
    find = partial(jax.jit(function), paths, clock)
    return jax.lax.cond(clock.steps.ticks.count > 0, find, lambda: jax.tree.map(jnp.zeros_like, find()))


def _close_short_gaps(course: Course, unknown: int, longest: Float[Array, ""]) -> Course:
    after = following(course.states, unknown)
    is_gap = (course.states == unknown) & ~course.is_end & (previous(course.states, unknown) < unknown)
    durations = following(course.times, 0) - course.times
    is_closed = is_gap & (after < unknown) & (durations <= longest)
    times = jnp.where(is_closed, course.times + durations / 2, course.times)
    return course._replace(times=times, states=jnp.where(is_closed, after, course.states))


def _on_clock(paths: Paths, clock: Clock) -> tuple[Course, Int[Array, "record path"]]:
    course = course_of(paths, clock.coding)
    if clock.longest_closed is not None:
        course = _close_short_gaps(course, clock.coding.n_local, clock.longest_closed)
    cells = clock.steps.ticks.at_or_after(course.times)
    return course, cells if clock.cells is None else jnp.asarray(clock.cells)[cells]


def _events(paths: Paths, clock: Clock) -> Events:
    course, cells = _stored(_on_clock, paths, clock)
    unknown = clock.coding.n_local
    last = clock.steps.ticks.count - 1
    times = jnp.asarray(clock.steps.times)
    if clock.chosen is not None and clock.cells is not None:
        last = clock.cells[last]
        times = times[clock.chosen]

    now = _states_at_ticks(course, cells, times, clock)
    closes = course.is_end | (jnp.diff(cells, axis=0, append=cells[-1:]) != 0)
    # The greatest of these marks so far holds the state after the tick before.
    places = jnp.arange(len(cells), dtype=jnp.int32)[:, None]
    marks = jnp.where(closes, (places + 1) * (unknown + 1) + course.states, 0)
    before = jax.lax.cummax(previous(marks, unknown), axis=0) % (unknown + 1)

    # One who is seen at a tick and lost just after has two events. The first takes the slot of the record before.
    lost = closes & (now < unknown) & (course.states == unknown)
    is_real = jnp.where(lost, cells < last, (closes | following(lost, False)) & (before != now))
    sources = jnp.where(is_real, jnp.where(lost, now, before), unknown)
    targets = jnp.where(is_real & ~lost, now, unknown)
    ones = jnp.ones_like(course.times)
    return Events(cells + (lost & is_real), course.processes, sources, targets, ones, ones)


def find_events(paths: Paths, clock: Clock) -> Events:
    """What happens between two ticks counts as one change, so a sojourn of no length is skipped."""
    events = _stored(_events, paths, clock)
    return events if clock.log_weights is None else _carrying(events, clock.log_weights)
