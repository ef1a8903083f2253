"""Builds a cohort from a table with a row for each change of state."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import column, missing_state_note
from cfda_jax.data.labels import code_states
from cfda_jax.data.layouts.epochs import are_epochs, with_last_epoch
from cfda_jax.data.layouts.until import Export, clock_until, export_time, is_export, latest_tick
from cfda_jax.data.log_signs import as_log, classify_by_signs, log_signs
from cfda_jax.data.records import Records
from cfda_jax.data.roster import Roster
from cfda_jax.data.time_units import TableClock, read_clock
from cfda_jax.errors import DataError, warn


class _Events(NamedTuple):
    """The rows of the table, sorted by individual and time. Rows at one time keep their order."""

    owners: np.ndarray
    ticks: np.ndarray
    codes: np.ndarray
    has_next: np.ndarray
    """For all rows but the last, whether the next is of the same individual."""


def from_events(
    table: pd.DataFrame,
    people: Roster,
    time: Label,
    state: Label,
    states: Iterable[Label] | None,
    unit: str | None,
    origin: str | None,
    until: Any = None,
    is_batch: bool = False,
    has_end: np.ndarray | None = None,
) -> Records:
    """Make a record of each row. If `until` is the time of an export, the paths are given as they stood then.

    `has_end` masks the individuals whose follow-up is known to end at their last row.
    """
    time_columns = [people.require(table, time, "time")]
    export = None
    if is_export(until):
        clock, export = clock_until(time_columns, export_time(until, time_columns), unit, origin)
    else:
        clock = read_clock(time_columns, unit, origin)
    codes, labels = code_states(column(table, state, "state"), states)
    is_missing = codes < 0
    if is_missing.all():
        people.require(table, state, "state")  # this raises

    events = _sorted_events(people.owners, clock.ticks[0], codes)
    offsets = np.flatnonzero(np.concatenate([[True], ~events.has_next, [True]]))
    start_ticks = events.ticks[offsets[:-1]]
    times = clock.times(events.ticks, start_ticks[events.owners] if clock.from_start else None)
    records = clock.annotate(people.records(times, events.codes, offsets, labels), people.owners)
    if people.changing is not None:
        records = replace(records, changing=people.changes(clock.times(clock.ticks[0], start_ticks[people.owners])))

    is_tied_with_next = events.has_next & (events.ticks[1:] == events.ticks[:-1])
    if is_missing.any():
        records = replace(records, missing_cells=True).noted(missing_state_note(table, is_missing))
        # A state that was seen where unknown time begins needs no warning.
        is_tied_with_next &= events.codes[1:] >= 0

    if export is not None:
        if not is_batch:
            export.refuse_all_later(start_ticks)
        is_known = events.ticks <= export.tick
        _warn_of_ties(records, is_tied_with_next & is_known[1:])
        return as_at_export(records, is_known, export, clock, start_ticks, has_end)
    _warn_of_ties(records, is_tied_with_next)
    if until is False:
        return records
    if clock.dates is None:
        return replace(records, may_be_log=True)
    latest_ticks = np.full(len(records), latest_tick(time_columns, clock, until, origin))
    return replace(records, may_be_log=True, observed_until=clock.times(latest_ticks, start_ticks))


def _sorted_events(owners: np.ndarray, ticks: np.ndarray, codes: np.ndarray) -> _Events:
    """Sort the rows, unless they are in order already, as those of most tables are."""
    has_next = owners[1:] == owners[:-1]
    if (owners[1:] < owners[:-1]).any() or (has_next & (ticks[1:] < ticks[:-1])).any():
        order = np.lexsort((ticks, owners))
        owners, ticks, codes = owners[order], ticks[order], codes[order]
        has_next = owners[1:] == owners[:-1]
    return _Events(owners, ticks, codes, has_next)


def _warn_of_ties(records: Records, is_tied: np.ndarray) -> None:
    if is_tied.any():
        warn(
            f"{is_tied.sum():,} records have the same time as the one before "
            f"({records.name(records.owners_of(is_tied))}). Their order is taken from the rows, and the earlier state "
            "lasts no time."
        )


def as_at_export(
    records: Records,
    is_known: np.ndarray,
    export: Export,
    clock: TableClock,
    start_ticks: np.ndarray,
    has_end: np.ndarray | None,
) -> Records:
    """Keep the records that were known at the export, and keep each path that was still followed until then.

    `has_end` masks the paths whose follow-up ends at their last record.
    """
    n_later_records = int((~is_known).sum())
    had_begun = is_known[records.firsts]
    n_later_paths = int((~had_begun).sum())
    export_times = clock.times(np.full(len(records), export.tick), start_ticks)
    if has_end is not None:
        export_times = np.where(has_end, np.minimum(records.ends, export_times), export_times)
    if n_later_paths:
        is_known = is_known[records.spread(had_begun)]
        records = records.take(np.flatnonzero(had_begun))
        export_times = export_times[had_begun]
    records = records.keep(is_known)
    records = records.extended(records.ends < export_times, export_times, records.last_codes)
    if has_end is not None:
        return records.noted(f"Each path lasts until the end of its follow-up, and at most until {export.text}.")
    return export.annotate(records, n_later_records, n_later_paths)


def decide_ends(
    records: Records, time: Label, until: Any, inclusive: bool | None, is_log: bool = False, is_batch: bool = False
) -> Records:
    """Decide what follows the last row of each path from `from_events`: one more epoch, the rest of a log, or nothing.

    For a batch of a stream, the question of a log is left to the stream as a whole.
    """
    if is_export(until):
        if inclusive:
            raise DataError("inclusive and until both say how long the last state lasts.", "Give one of them.")
        return records
    if inclusive or (inclusive is None and are_epochs(time, records)):
        return replace(with_last_epoch(records), observed_until=None, may_be_log=False)
    if records.observed_until is None:
        return records
    if is_log:
        return as_log(records)
    if is_batch:
        return records
    return classify_by_signs(records, log_signs(records))
