"""Text with a zone is read as UTC. This finds the clock as it was written, for the few cells where that matters."""

import datetime
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.layouts.until import checked_until, export_time, is_last
from cfda_jax.data.records import Records
from cfda_jax.data.roster import roster
from cfda_jax.data.text import TEXT
from cfda_jax.data.time_units import earliest_rows, hourly_rows, typed_clock, written_zone
from cfda_jax.io.parsing.dates import utc_offsets

WRITTEN = "time as written"
_TIME_OF_DAY = r"(?:[0-9]:[0-9]{2}|[0-9]{8}[t ][0-9]{2})[0-9:.,]* ?(?:[ap]m)? ?"
_ZONE = _TIME_OF_DAY + r"(?:z|utc|gmt|(?:utc|gmt)?([-+])([0-9]{2}):?([0-9]{2})?)$"


def has_written_zones(cells: pd.Series, times: pd.Series) -> bool:
    """Tell whether the `cells` that were parsed as `times` name their zones. All of them do, or none."""
    if cells.dtype.kind != "O" or times.dtype.kind != "M" or not (known := times.notna().to_numpy()).any():
        return False
    first = cells.iloc[known.argmax()]
    return isinstance(first, str) and re.search(_ZONE, first.strip().lower()) is not None


def _offsets(cells: pd.Series) -> np.ndarray:
    return utc_offsets(cells.astype(TEXT).str.strip().str.slice(-6))


def began_as_written(records: Records, table: pd.DataFrame, ids: list[Label], time: Label) -> Records:
    """Put each path's first date on the clock of its zone. The table has its `time` also as it was `WRITTEN`."""
    is_known = table[time].notna().to_numpy()
    people = roster(table, ids or None)
    instants = table[time].to_numpy("M8[us]")[is_known]
    cells = table[WRITTEN][is_known]
    rows = earliest_rows(people.owners[is_known], instants.view(np.int64), len(people.ids))
    offsets = _offsets(cells.iloc[rows])[people.ids.get_indexer(records.ids)]
    hourly = hourly_rows(instants)
    zone = written_zone(instants[hourly], _offsets(cells.iloc[hourly]))
    return replace(records, began=None if records.began is None else records.began + offsets, zone=zone)


def telling_times(until: Any, cells: pd.Series, times: pd.Series) -> list[Any]:
    """Give the time, with its zone, that may settle `until`: the latest, or the one nearest to a date."""
    if not (is_known := times.notna().to_numpy()).any():
        return []
    is_zoned = has_written_zones(cells, times)
    cells, times = cells[is_known], times[is_known]
    instants = typed_clock(times)
    if is_last(until) or instants.dtype.kind != "M":
        row = int(instants.argmax())
    else:
        row = int((instants - checked_until(until, times).tz_localize(None)).abs().argmin())
    if not is_zoned:
        return [times.iloc[row]]
    zone = datetime.timezone(_offsets(cells.iloc[[row]])[0].item())
    return [times.iloc[row].tz_localize("UTC").tz_convert(zone)]


def settled_export(until: Any, candidates: list[Any], name: Label) -> Any:
    """Give what `until` stands for, from the `telling_times` of all parts of a log."""
    if not candidates:
        return until
    export = export_time(until, [pd.Series(candidates, name=name)]).iloc[0]
    return export.tz_localize("UTC") if getattr(candidates[0], "tzinfo", None) else export
