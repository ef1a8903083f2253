"""The flat arrays behind a cohort."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cfda_jax.data.aliases import Label, Rows, States
from cfda_jax.data.changes import Changes
from cfda_jax.data.metadata import Censoring, Design, TimeScale, Zone
from cfda_jax.data.ragged import offsets_of, ranges
from cfda_jax.errors import DataError, listing, show

# A state's code is its place among the cohort's states. A table by state gets one more entry, which NO_STATE indexes.
NO_STATE = -1
CODE = np.int16
MAX_STATES = 2048
# Curves over time are exact for so many distinct times, and are otherwise held on so many even ones.
MAX_TIMES = 8193
# These are the values of `Records.lengthened`, besides 0.
PROLONGED = 1
COMPLETED = 2
# The optional arrays of `Records` that have an entry for each path, with the value that their absence stands for.
OPTIONAL_BY_PATH = {
    "began": np.datetime64("NaT", "s"),
    "unfinished": False,
    "n_closing": 0,
    "lengthened": 0,
    "starts_midway": False,
    "observed_until": -np.inf,
    "calendar_until": -np.inf,
    "states_after": None,
    "has_added_end": False,
}


class Spells(NamedTuple):
    """Stays in a state. An empty spell at the end of a path is a state that the path closes in."""

    owners: np.ndarray
    """The position in the cohort of the individual to whom each spell belongs."""
    starts: np.ndarray
    ends: np.ndarray
    codes: np.ndarray

    def take(self, rows: np.ndarray) -> "Spells":
        """Select spells by position or by mask."""
        return Spells(self.owners[rows], self.starts[rows], self.ends[rows], self.codes[rows])

    def joined(self, *later: "Spells") -> "Spells":
        """Append further spells of the same cohort."""
        return Spells(*(np.concatenate(arrays) for arrays in zip(self, *later, strict=True)))


def name_ids(ids: pd.Index) -> str:
    """Word some ids for a message, as in "ids 3, 9"."""
    noun = "id" if len(ids) == 1 else "ids"
    return f"{noun} {listing(ids)}"


@dataclass(frozen=True, eq=False)
class Records:
    """All paths of a cohort, end to end. Individual i owns the records from `offsets[i]` up to `offsets[i + 1]`.

    A record is a time and the code of a state, which holds until the next record. A path's first record is at its start
    and its last is at its end. Between two overlapping spells a record without state steps back in time.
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
    """Whether the paths have gaps besides the blank cells, such as those between spells."""
    table_window: tuple[float, float] | None = None
    """The time that a wide table covers, with the blank cells at the ends of its rows."""
    is_censored_unasked: bool = False
    """Whether `censoring` only stands for the blank cells."""
    column_times: np.ndarray | None = None
    """The times of a wide table's columns. A cell has no record where it repeats the one before."""
    records_are_as_seen: bool = True
    """False once records have been added or dropped, so that they no longer tell when the visits were."""
    scale: TimeScale = TimeScale()  # noqa: RUF009
    changing: Changes | None = None
    """The covariates that change with time."""
    began: np.ndarray | None = None
    """The date of each path's first record, on the clock as it was written."""
    zone: Zone | None = None
    """How that clock changes with summer time, if the dates say so."""
    calendar_times: np.ndarray | None = None
    """In working time, the time of each record as it was read. An edit that adds records loses it."""
    calendar_until: np.ndarray | None = None
    """In working time, the time until which each path was seen, as it was read."""
    observed_until_export: bool = False
    """Whether the paths of a log were made to last until its export."""
    observed_until: np.ndarray | None = None
    """For a dated log whose paths end at their last rows, the log's latest record on each path's clock."""
    states_after: np.ndarray | None = None
    """For such a log of spells, a tuple for each path of the states that go on after its last row."""
    has_added_end: np.ndarray | None = None
    """A mask of the paths whose last record was added, unasked, at the log's latest record."""
    may_be_log: bool = False
    """Whether nothing has said if these events end at their last rows, or go on after them."""
    row_numbers: tuple[np.ndarray, ...] = ()
    """The paths' positions in each of the last few cohorts from which they were selected."""
    unfinished: np.ndarray | None = None
    """For a cohort of spells, a mask of the paths with a spell that has no end."""
    n_closing: np.ndarray | None = None
    """How many of each path's last records only mark its end, and stand for nothing that happened."""
    lengthened: np.ndarray | None = None
    """Whether a cut has `PROLONGED` a path in its last state, or `COMPLETED` it with something else."""
    starts_midway: np.ndarray | None = None
    """A mask of the paths whose first stay began before the start of a window, which has cut it short."""
    on_device: dict[str, Any] = field(default_factory=dict, init=False, repr=False)
    """What `to_device` has left on the devices. An edit, a copy or a pickle starts without it."""
    derived: dict[str, "Records"] = field(default_factory=dict, init=False, repr=False)
    """The cohort as the models take it, where that differs. It is not copied either."""

    def __post_init__(self) -> None:
        if len(self.states) > MAX_STATES:
            raise DataError(f"{len(self.states):,} states are more than the limit of {MAX_STATES:,}.", "Merge some.")
        for array in (self.times, self.codes, self.offsets, self.weights):
            array.flags.writeable = False
        if self.calendar_times is not None and len(self.calendar_times) != len(self.times):
            object.__setattr__(self, "calendar_times", None)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"on_device": {}, "derived": {}}

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def lengths(self) -> np.ndarray:
        """The number of records of each path."""
        return np.diff(self.offsets)

    @property
    def firsts(self) -> np.ndarray:
        """The position of each path's first record."""
        return self.offsets[:-1]

    @property
    def lasts(self) -> np.ndarray:
        """The position of each path's last record."""
        return self.offsets[1:] - 1

    @property
    def starts(self) -> np.ndarray:
        """The time of each path's first record."""
        return self.times[self.firsts]

    @property
    def ends(self) -> np.ndarray:
        """The time of each path's last record."""
        return self.times[self.lasts]

    @property
    def last_codes(self) -> np.ndarray:
        """The state of each path's last record."""
        return self.codes[self.lasts]

    @property
    def owners(self) -> np.ndarray:
        """The position of the individual to whom each record belongs."""
        return self.spread(np.arange(len(self)))

    @property
    def next_times(self) -> np.ndarray:
        """The time at which each record's state ends. A path's last record ends at once."""
        next_times = np.empty_like(self.times)
        next_times[:-1] = self.times[1:]
        next_times[self.lasts] = self.ends
        return next_times

    @property
    def is_closing(self) -> np.ndarray:
        """A mask of the records that only mark a path's end. A path's first record is never one."""
        is_closing = np.zeros(len(self.times), bool)
        if self.n_closing is not None:
            counts = np.minimum(self.n_closing, self.lengths - 1)
            is_closing[ranges(self.offsets[1:] - counts, counts)] = True
        return is_closing

    @property
    def ends_on_entry(self) -> np.ndarray:
        """A mask of the paths that end in the very moment in which they enter a state."""
        last_codes = self.last_codes
        is_new = (self.lengths == 1) | (last_codes != self.codes[self.lasts - 1])
        is_entry = is_new & (last_codes >= 0)
        return is_entry if self.n_closing is None else is_entry & (self.n_closing == 0)

    @cached_property
    def is_weighted(self) -> bool:
        return bool((self.weights != 1).any())

    @cached_property
    def n_counted(self) -> int:
        """The number of individuals with a positive weight."""
        return int(np.count_nonzero(self.weights))

    @cached_property
    def distinct_times(self) -> np.ndarray | None:
        """The distinct times in order, or None if there are over `MAX_TIMES`."""
        # With continuous times the first records show that already, which spares a pass over all.
        if len(pd.unique(self.times[: 8 * MAX_TIMES])) > MAX_TIMES:
            return None
        distinct = pd.unique(self.times)
        return np.sort(distinct) if len(distinct) <= MAX_TIMES else None

    @cached_property
    def extremes(self) -> np.ndarray:
        """The matrix [[earliest start, latest start], [earliest end, latest end]]."""
        return np.array([[times.min(), times.max()] for times in (self.starts, self.ends)])

    @cached_property
    def is_exclusive(self) -> bool:
        """Whether everyone is in exactly one state at all times."""
        return bool(self.codes.min(initial=0) >= 0)

    @cached_property
    def has_overlaps(self) -> bool:
        """Whether anyone is in several states at once."""
        return not self.is_exclusive and bool((self.next_times < self.times).any())

    @property
    def gaps_are_unknown(self) -> bool:
        """Whether a gap is time in a state that was not seen, and not time in no state."""
        if self.censoring is None:
            return self.missing_cells and not self.has_other_gaps
        return self.censoring.gaps == "unobserved"

    @property
    def spans(self) -> tuple[np.ndarray, np.ndarray]:
        """Each path's start and end, with the unknown time of a censored cohort included."""
        if self.censoring is None:
            return self.starts, self.ends
        start, end = self.censoring.window
        return np.full(len(self), start), np.full(len(self), end)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Repeat each individual's value for all of their records."""
        return np.repeat(values, self.lengths)

    def owners_of(self, mask: np.ndarray) -> np.ndarray:
        """Give the positions of the individuals who own any of the masked records."""
        return np.unique(np.searchsorted(self.offsets, np.flatnonzero(mask), side="right") - 1)

    def name(self, individuals: np.ndarray) -> str:
        """Word the ids of some individuals, given by position or by mask, for a message."""
        return name_ids(self.ids[individuals])

    def refuse_changing(self, names: Sequence[Label]) -> None:
        """Raise if any of these covariates changes with time, for a model that takes one value for each individual."""
        if self.changing is None:
            return
        fixed = [] if self.covariates is None else self.covariates.columns
        not_fixed = set(map(str, names)) - set(map(str, fixed))
        changing = [name for name in self.changing.table if str(name) in not_fixed]
        if changing:
            raise DataError(
                f"Covariate {listing(changing)} changes with time, and only the rates of a MarkovChain can follow "
                "that.",
                "Give each individual one value with paths.with_covariates, such as the first in paths.changing.",
                "Use a column that has one value for each individual, such as the value at entry.",
            )

    def noted(self, *notes: str) -> "Records":
        """Add notes on how the data were understood or edited."""
        return replace(self, notes=self.notes + notes)

    def take(self, rows: Rows) -> "Records":
        """Select individuals. A slice of consecutive ones shares the cohort's arrays."""
        firsts = self.firsts[rows]
        stops = self.offsets[1:][rows]
        kept: Rows
        if isinstance(rows, slice) and rows.step in (None, 1) and len(firsts):
            kept = slice(firsts[0], stops[-1])
            offsets = np.append(firsts, stops[-1]) - firsts[0]
        else:
            lengths = stops - firsts
            kept = ranges(firsts, lengths)
            offsets = offsets_of(lengths)
        optional = {name: getattr(self, name) for name in OPTIONAL_BY_PATH}
        return replace(
            self,
            times=self.times[kept],
            calendar_times=None if self.calendar_times is None else self.calendar_times[kept],
            codes=self.codes[kept],
            offsets=offsets,
            ids=self.ids[rows],
            row_numbers=(),
            weights=self.weights[rows],
            groups=None if self.groups is None else self.groups[rows],
            covariates=None if self.covariates is None else self.covariates.iloc[rows],
            changing=None if self.changing is None else self.changing.take(np.arange(len(self))[rows]),
            **{name: array[rows] for name, array in optional.items() if array is not None},
        )

    def slices(self, size: int = 1 << 16) -> list[slice]:
        """Cut the individuals into runs, so that work on a large cohort stays in cache and within memory."""
        return [slice(first, first + size) for first in range(0, len(self), size)]

    def keep(self, mask: np.ndarray) -> "Records":
        """Keep only the masked records. Every individual must keep one."""
        n_kept_before = offsets_of(mask)
        offsets = n_kept_before[self.offsets]
        n_closing = None
        if self.n_closing is not None:
            n_closing = offsets[1:] - n_kept_before[self.offsets[1:] - self.n_closing]
        kept = replace(self, times=self.times[mask], codes=self.codes[mask], offsets=offsets, n_closing=n_closing)
        return kept if self.calendar_times is None else replace(kept, calendar_times=self.calendar_times[mask])

    def extended(self, individuals: np.ndarray, times: ArrayLike, codes: ArrayLike, before: bool = False) -> "Records":
        """Add a record after, or before, the paths of the masked individuals.

        `times` and `codes` are scalars, or have an entry for every individual of the cohort.
        """
        if not individuals.any():
            return self
        places = (self.firsts if before else self.offsets[1:])[individuals]
        new_times = np.broadcast_to(times, len(self))[individuals]
        new_codes = np.broadcast_to(codes, len(self))[individuals]
        n_closing = np.zeros(len(self), np.int64) if self.n_closing is None else self.n_closing.copy()
        if not before:
            repeats_state = new_codes == self.codes[places - 1]
            n_closing[individuals] = np.where(repeats_state, n_closing[individuals] + 1, 0)
        return replace(
            self,
            n_closing=n_closing,
            times=np.insert(self.times, places, new_times),
            codes=np.insert(self.codes, places, new_codes),
            offsets=self.offsets + offsets_of(individuals),
        )

    def spells(self) -> Spells:
        """Give a spell for each record that has a state."""
        return Spells(self.owners, self.times, self.next_times, self.codes).take(self.codes >= 0)

    def by_state(self, spells: Spells, values: np.ndarray) -> np.ndarray:
        """Sum a value of each spell into a table by individual and state."""
        n_states = len(self.states)
        cells = spells.owners * n_states + spells.codes
        return np.bincount(cells, weights=values, minlength=len(self) * n_states).reshape(-1, n_states)

    def time_in_states(self) -> np.ndarray:
        """Compute the time that each individual spends in each state."""
        times = np.empty((len(self), len(self.states)))
        for rows in self.slices():
            chunk = self.take(rows)
            spells = chunk.spells()
            times[rows] = chunk.by_state(spells, spells.ends - spells.starts)
        return times

    def visitors(self) -> np.ndarray:
        """Compute for each state the total weight of the individuals who were ever in it."""
        visitors = np.zeros(len(self.states))
        for rows in self.slices():
            chunk = self.take(rows)
            has_visited = np.zeros((len(chunk), len(self.states) + 1), bool)
            has_visited[chunk.owners, chunk.codes] = True
            visitors += np.einsum("i,ix->x", chunk.weights, has_visited[:, :-1])
        return visitors

    def recoded(self, new_codes: Sequence[int] | np.ndarray, states: Sequence[Label]) -> "Records":
        """Make state number k number `new_codes[k]` of the new `states`."""
        lookup = np.array([*new_codes, NO_STATE], CODE)
        return replace(self, codes=lookup[self.codes], states=tuple(states))

    def with_state(self, label: Label) -> tuple["Records", int]:
        """Give the cohort with this label among its states, and the label's code. None stands for no state."""
        if label is None:
            return self, NO_STATE
        if label in self.states:
            return self, self.states.index(label)
        return replace(self, states=(*self.states, label), channels=None), len(self.states)

    def in_states(self, states: Sequence[Label]) -> "Records":
        """Code the paths by a model's states. Raise if they visit a state that the model lacks."""
        if self.states == tuple(states):
            return self
        model_codes = {label: code for code, label in enumerate(states)}
        recoded = self.recoded([model_codes.get(label, NO_STATE) for label in self.states], states)
        is_lost = (recoded.codes < 0) & (self.codes >= 0)
        if is_lost.any():
            labels = [self.states[code] for code in np.unique(self.codes[is_lost])]
            raise DataError(
                f"State {listing(labels)} ({self.name(self.owners_of(is_lost))}) is not among the model's states: "
                f"{listing(states, 12)}.",
                f"Rename it with paths.recode({{{show(labels[0])}: ...}}), or list it in states= before fitting.",
                "Rename it in the file, or fit again with it listed in --states.",
            )
        return recoded
