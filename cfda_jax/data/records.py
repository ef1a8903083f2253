"""The flat arrays behind a cohort."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label, Rows, States
from cfda_jax.data.changes import Changes, joined
from cfda_jax.errors import DataError, listing, show

NO_STATE = -1
CODE = np.int16
MAX_STATES = 2048
# Curves over time are exact for so many distinct times, and are otherwise held on so many even ones.
MAX_TIMES = 8193
# The optional arrays of `Records` that have an entry for each path, and what their absence stands for.
_BY_PATH = {"began": np.datetime64("NaT"), "unfinished": False, "n_closing": 0, "lengthened": 0}
_BY_PATH |= {"observed_until": -np.inf, "states_after": None, "has_added_end": False}
PROLONGED, COMPLETED = 1, 2


class Spells(NamedTuple):
    """Stays in a state. An empty spell at the end of a path is a state that the path closes in."""

    owners: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    codes: np.ndarray

    def take(self, rows: np.ndarray) -> "Spells":
        return Spells(*(own[rows] for own in self))

    def joined(self, *others: "Spells") -> "Spells":
        return Spells(*map(np.concatenate, zip(self, *others, strict=True)))


class Censoring(NamedTuple):
    """All paths have this window, and what their records do not cover of it is unknown."""

    window: tuple[float, float]
    absorbing: States
    gaps: str
    depends_on: tuple[Label, ...] = ()
    """The covariates on which being observed may depend."""


class Design(NamedTuple):
    """What the weights mean, and the covariate that joins paths which are not independent."""

    weights: str
    unit: Label
    is_independent: bool = False
    """Whether the paths were declared independent, so that no model looks for a unit in their ids."""


class TimeScale(NamedTuple):
    """The unit of the times, if it is known, whether they are now log(1 + time), and whether they count from 1970."""

    unit: str | None = None
    logged: bool = False
    calendar: bool = False


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def ranges(firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """`arange(first, first + length)` for each pair, end to end."""
    offsets = offsets_of(lengths)
    positions = np.repeat(firsts - offsets[:-1], lengths)
    positions += np.arange(offsets[-1])
    return positions


def run_starts(*keys: np.ndarray) -> np.ndarray:
    """True where any key differs from the row before."""
    starts = np.ones(len(keys[0]), bool)
    starts[1:] = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
    return starts


@dataclass(frozen=True, eq=False)
class Records:
    """All paths end to end: individual i owns records `offsets[i]` to `offsets[i + 1]`.

    A record's state holds until the next record. A path's first record is at its start and its last is at its end.
    Between two overlapping spells a record without state steps back in time.
    """

    times: np.ndarray
    codes: np.ndarray
    offsets: np.ndarray
    ids: pd.Index
    states: States
    weights: np.ndarray
    groups: pd.Categorical | None = None
    notes: tuple[str, ...] = ()
    covariates: pd.DataFrame | None = None
    """A row per individual, by position."""
    design: Design | None = None
    censoring: Censoring | None = None
    channels: tuple[States, ...] | None = None
    """For a combined cohort, the sets of states within which an individual is in one at a time."""
    open_ends: bool = False
    """Whether a last state was seen up to a path's end only, and not at it, as with inclusive periods."""
    missing_cells: bool = False
    """Whether the table had blank cells. Their time is unknown, unless `censor` or `fill_gaps` says otherwise."""
    has_other_gaps: bool = False
    """Whether such a table has gaps between its spells too."""
    table_window: tuple[float, float] | None = None
    """The time that a wide table covers, with the blank cells at the ends of its rows."""
    is_censored_unasked: bool = False
    """Whether `censoring` only stands for the blank cells."""
    column_times: np.ndarray | None = None
    """Those of a wide table, whose cells have no record where they repeat the one before."""
    records_are_as_seen: bool = True
    """False once records have been added or dropped, so that they no longer tell when the visits were."""
    scale: TimeScale = TimeScale()  # noqa: RUF009
    changing: Changes | None = None
    began: np.ndarray | None = None
    """The date of each path's first record, on the clock as it was written."""
    observed_until_export: bool = False
    """Whether the paths of a log were made to last until its export."""
    observed_until: np.ndarray | None = None
    """For a dated log whose paths end at their last rows, the log's latest record on each path's clock."""
    states_after: np.ndarray | None = None
    """For such a log of spells, a tuple for each path of the states that go on after its last row."""
    has_added_end: np.ndarray | None = None
    """The paths whose last record was added, unasked, at the log's latest record."""
    may_be_log: bool = False
    """Whether nothing has said if these events end at their last rows, or go on after them."""
    row_numbers: tuple[np.ndarray, ...] = ()
    """The paths' positions in each of the last few cohorts from which they were selected."""
    unfinished: np.ndarray | None = None
    """For a cohort of spells, the paths with one that has no end."""
    n_closing: np.ndarray | None = None
    """How many of each path's last records only mark its end, and stand for nothing that happened."""
    lengthened: np.ndarray | None = None
    """Whether a cut has `PROLONGED` a path in its last state, or `COMPLETED` it with something else."""
    on_device: dict[str, Any] = field(default_factory=dict, init=False, repr=False)
    """What `to_device` has left on the devices. An edit, a copy or a pickle starts without it."""
    derived: dict[str, "Records"] = field(default_factory=dict, init=False, repr=False)
    """The cohort as the models take it, where that differs. It is not copied either."""

    def __post_init__(self) -> None:
        if len(self.states) > MAX_STATES:
            raise DataError(f"{len(self.states):,} states are more than the limit of {MAX_STATES:,}.", "Merge some.")
        for array in (self.times, self.codes, self.offsets, self.weights):
            array.flags.writeable = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"on_device": {}, "derived": {}}

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.offsets)

    @property
    def lasts(self) -> np.ndarray:
        return self.offsets[1:] - 1

    @property
    def starts(self) -> np.ndarray:
        return self.times[self.offsets[:-1]]

    @property
    def ends(self) -> np.ndarray:
        return self.times[self.lasts]

    @property
    def owners(self) -> np.ndarray:
        return self.spread(np.arange(len(self)))

    @property
    def next_times(self) -> np.ndarray:
        """When each record's state ends; a last record ends at once."""
        following = np.empty_like(self.times)
        following[:-1] = self.times[1:]
        following[self.lasts] = self.ends
        return following

    @property
    def is_closing(self) -> np.ndarray:
        """The records that only mark a path's end. A path's first record is never one."""
        closing = np.zeros(len(self.times), bool)
        if self.n_closing is not None:
            counts = np.minimum(self.n_closing, self.lengths - 1)
            closing[ranges(self.offsets[1:] - counts, counts)] = True
        return closing

    @property
    def ends_on_entry(self) -> np.ndarray:
        """The paths that end in the very moment in which they enter a state."""
        last = self.codes[self.lasts]
        is_new = (self.lengths == 1) | (last != self.codes[self.lasts - 1])
        return is_new & (last >= 0) & (True if self.n_closing is None else self.n_closing == 0)

    @cached_property
    def is_weighted(self) -> bool:
        return bool((self.weights != 1).any())

    @cached_property
    def n_counted(self) -> int:
        """The individuals with a positive weight."""
        return int(np.count_nonzero(self.weights))

    @cached_property
    def distinct_times(self) -> np.ndarray | None:
        """In order, unless there are over `MAX_TIMES`."""
        if len(pd.unique(self.times[: 8 * MAX_TIMES])) > MAX_TIMES:
            return None
        distinct = pd.unique(self.times)
        return np.sort(distinct) if len(distinct) <= MAX_TIMES else None

    @cached_property
    def extremes(self) -> np.ndarray:
        """The earliest and the latest start, and below them the earliest and the latest end."""
        return np.array([[times.min(), times.max()] for times in (self.starts, self.ends)])

    @cached_property
    def is_exclusive(self) -> bool:
        """Whether everyone is in exactly one state at all times."""
        return bool(self.codes.min(initial=0) >= 0)

    @cached_property
    def has_overlaps(self) -> bool:
        return not self.is_exclusive and bool((self.next_times < self.times).any())

    @property
    def gaps_are_unknown(self) -> bool:
        if self.censoring is None:
            return self.missing_cells and not self.has_other_gaps
        return self.censoring.gaps == "unobserved"

    @property
    def spans(self) -> tuple[np.ndarray, np.ndarray]:
        """Each path's start and end, with the unknown time of a censored cohort included."""
        if self.censoring is None:
            return self.starts, self.ends
        return np.full(len(self), self.censoring.window[0]), np.full(len(self), self.censoring.window[1])

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A value per individual, repeated for each of their records."""
        return np.repeat(values, self.lengths)

    def owners_of(self, records: np.ndarray) -> np.ndarray:
        """The individuals who own any of the masked records."""
        return np.unique(np.searchsorted(self.offsets, np.flatnonzero(records), side="right") - 1)

    def name(self, individuals: np.ndarray) -> str:
        """These individuals' ids, for a message."""
        ids = self.ids[individuals]
        return f"{'id' if len(ids) == 1 else 'ids'} {listing(ids)}"

    def refuse_changing(self, names: Sequence[Label]) -> None:
        """For a model that takes one value for each individual."""
        fixed = [] if self.covariates is None else list(map(str, self.covariates.columns))
        wanted = set(map(str, names)) - set(fixed)
        if self.changing and (found := [name for name in self.changing.table if str(name) in wanted]):
            raise DataError(
                f"Covariate {listing(found)} changes with time, and only the rates of a MarkovChain can follow that.",
                "Give each individual one value with paths.with_covariates, such as the first in paths.changing.",
                "Use a column that has one value for each individual, such as the value at entry.",
            )

    def noted(self, *notes: str) -> "Records":
        return replace(self, notes=self.notes + notes)

    def take(self, rows: np.ndarray | slice) -> "Records":
        firsts, stops = self.offsets[:-1][rows], self.offsets[1:][rows]
        kept: Rows
        if isinstance(rows, slice) and rows.step in (None, 1) and len(firsts):
            kept, offsets = slice(firsts[0], stops[-1]), np.append(firsts, stops[-1]) - firsts[0]
        else:
            kept, offsets = ranges(firsts, stops - firsts), offsets_of(stops - firsts)
        return replace(
            self,
            times=self.times[kept],
            codes=self.codes[kept],
            offsets=offsets,
            ids=self.ids[rows],
            row_numbers=(),
            weights=self.weights[rows],
            groups=None if self.groups is None else self.groups[rows],
            covariates=None if self.covariates is None else self.covariates.iloc[rows],
            changing=self.changing and self.changing.take(np.arange(len(self))[rows]),
            **{name: own[rows] for name in _BY_PATH if (own := getattr(self, name)) is not None},
        )

    def slices(self, size: int = 1 << 16) -> list[slice]:
        """Runs of individuals, so that work on a large cohort stays in cache and within memory."""
        return [slice(first, first + size) for first in range(0, len(self), size)]

    def keep(self, mask: np.ndarray) -> "Records":
        """The masked records only. Every individual must keep one."""
        places = offsets_of(mask)
        offsets = places[self.offsets]
        n_closing = None if self.n_closing is None else offsets[1:] - places[self.offsets[1:] - self.n_closing]
        return replace(self, times=self.times[mask], codes=self.codes[mask], offsets=offsets, n_closing=n_closing)

    def extended(self, individuals: np.ndarray, times: Any, codes: Any, before: bool = False) -> "Records":
        """One more record after, or before, the paths of the masked individuals."""
        if not individuals.any():
            return self
        places = (self.offsets[:-1] if before else self.offsets[1:])[individuals]
        times, codes = (np.broadcast_to(values, len(self))[individuals] for values in (times, codes))
        n_closing = np.zeros(len(self), np.int64) if self.n_closing is None else self.n_closing.copy()
        if not before:
            n_closing[individuals] = (n_closing[individuals] + 1) * (codes == self.codes[places - 1])
        return replace(
            self,
            n_closing=n_closing,
            times=np.insert(self.times, places, times),
            codes=np.insert(self.codes, places, codes),
            offsets=self.offsets + offsets_of(individuals),
        )

    def spells(self) -> Spells:
        return Spells(self.owners, self.times, self.next_times, self.codes).take(self.codes >= 0)

    def by_state(self, spells: Spells, values: np.ndarray) -> np.ndarray:
        """A value per spell, summed by individual and state."""
        n_states = len(self.states)
        return np.bincount(spells.owners * n_states + spells.codes, values, len(self) * n_states).reshape(-1, n_states)

    def time_in_states(self) -> np.ndarray:
        times = np.empty((len(self), len(self.states)))
        for rows in self.slices():
            part = self.take(rows)
            spells = part.spells()
            times[rows] = part.by_state(spells, spells.ends - spells.starts)
        return times

    def visitors(self) -> np.ndarray:
        """By state, the weight of the individuals who were ever in it."""
        visitors = np.zeros(len(self.states))
        for rows in self.slices():
            part = self.take(rows)
            seen = np.zeros((len(part), len(self.states) + 1), bool)
            seen[part.owners, part.codes] = True
            visitors += np.einsum("i,ix->x", part.weights, seen[:, :-1])
        return visitors

    def recoded(self, table: Sequence[int] | np.ndarray, states: Sequence[Label]) -> "Records":
        """State number k becomes number `table[k]` of `states`."""
        return replace(self, codes=np.array([*table, NO_STATE], CODE)[self.codes], states=tuple(states))

    def with_state(self, label: Label) -> tuple["Records", int]:
        """The cohort with this label among its states, and the label's code. None is no state."""
        if label is None:
            return self, NO_STATE
        records = self if label in self.states else replace(self, states=(*self.states, label), channels=None)
        return records, records.states.index(label)

    def in_states(self, states: Sequence[Label]) -> "Records":
        """The same paths, coded by a model's states."""
        if self.states == tuple(states):
            return self
        known = {label: code for code, label in enumerate(states)}
        recoded = self.recoded([known.get(label, NO_STATE) for label in self.states], states)
        lost = (recoded.codes < 0) & (self.codes >= 0)
        if lost.any():
            labels = [self.states[code] for code in np.unique(self.codes[lost])]
            raise DataError(
                f"State {listing(labels)} ({self.name(self.owners_of(lost))}) is not among the model's states: "
                f"{listing(states, 12)}.",
                f"Rename it with paths.recode({{{show(labels[0])}: ...}}), or list it in states= before fitting.",
                "Rename it in the file, or fit again with it listed in --states.",
            )
        return recoded


def _end_to_end(parts: Sequence[Records], name: str) -> np.ndarray | None:
    arrays = [getattr(part, name) for part in parts]
    if all(own is None for own in arrays):
        return None
    absent = _BY_PATH[name]
    return np.concatenate(
        [np.full(len(part), absent) if own is None else own for part, own in zip(parts, arrays, strict=True)]
    )


def concatenate(parts: Sequence[Records]) -> Records:
    """Cohorts with the same states, one after the other."""
    first = parts[0]
    groups = None if first.groups is None else pd.api.types.union_categoricals([part.groups for part in parts])
    by_path: dict[str, Any] = {name: _end_to_end(parts, name) for name in _BY_PATH}
    return replace(
        first,
        **by_path,
        times=np.concatenate([part.times for part in parts]),
        codes=np.concatenate([part.codes for part in parts]),
        offsets=offsets_of(np.concatenate([part.lengths for part in parts])),
        ids=first.ids.append([part.ids for part in parts[1:]]),
        weights=np.concatenate([part.weights for part in parts]),
        groups=groups,
        covariates=None if first.covariates is None else pd.concat([part.covariates for part in parts]),
        changing=first.changing and joined([part.changing for part in parts if part.changing], list(map(len, parts))),
    )
