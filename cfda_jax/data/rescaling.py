"""Puts a cohort on another time scale."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.records import Records
from cfda_jax.data.window import check_window
from cfda_jax.errors import DataError, show

Warp: TypeAlias = Callable[[np.ndarray], Any]
"""An increasing function that acts on each entry of an array of times."""


def normalize_time(records: Records) -> Records:
    """Stretch each path to run from 0 to 1. A censored path is stretched with its unknown time."""
    starts, ends = records.spans
    durations = ends - starts
    lasts_no_time = durations == 0
    if lasts_no_time.any():
        raise DataError(
            f"{lasts_no_time.sum():,} paths last no time ({records.name(lasts_no_time)}), so cannot be stretched.",
            "Leave them out with paths[paths.durations > 0].",
            "Leave them out with --min-duration.",
        )
    changing = records.changing
    if changing is not None:
        owners = changing.owners
        changing = changing.mapped(lambda times: (times - starts[owners]) / durations[owners], starts, ends)
    stretched = replace(
        records,
        times=(records.times - records.spread(starts)) / records.spread(durations),
        changing=changing,
        censoring=None if records.censoring is None else records.censoring._replace(window=(0.0, 1.0)),
        scale=TimeScale(),
        observed_until=None,
        states_after=None,
        may_be_log=False,
        table_window=None,
        # The columns of a wide table now fall at other times in each path, so they no longer give the visits.
        records_are_as_seen=records.records_are_as_seen and records.column_times is None,
    )
    return stretched.noted("Each path was stretched to run from 0 to 1.")


def warp_time(records: Records, warp: Warp) -> Records:
    """Apply an increasing function to the times of the records, and to every other time that the cohort holds."""
    warped = _warp_records(records, warp)
    if records.changing is not None:
        warped = replace(warped, changing=records.changing.mapped(warp, records.starts, records.ends))
    if records.column_times is not None:
        warped = replace(warped, column_times=_apply(warp, records.column_times))
    if records.observed_until is not None:
        # A warp need only be defined within the paths. Where it gives no later time, a path ends at its last row.
        limits = _apply(warp, records.observed_until)
        warped = replace(warped, observed_until=np.where(np.isfinite(limits), limits, warped.ends))
    if records.table_window is not None:
        start, end = _apply(warp, np.array(records.table_window)).tolist()
        holds_paths = np.isfinite([start, end]).all() and start <= warped.times.min() and warped.times.max() <= end
        warped = replace(warped, table_window=(start, end) if holds_paths else None)
    if records.censoring is not None:
        with np.errstate(all="ignore"):
            window = check_window(tuple(warp(np.array(records.censoring.window))))
        warped = replace(warped, times=warped.times.clip(*window), censoring=records.censoring._replace(window=window))
    return warped.noted(f"Time was warped by {getattr(warp, '__name__', 'a function')}.")


def _apply(warp: Warp, times: np.ndarray) -> np.ndarray:
    """Warp some times without NumPy's warnings. The caller deals with results that are not finite."""
    with np.errstate(all="ignore"):
        return np.array(warp(times), float)


def _warp_records(records: Records, warp: Warp) -> Records:
    """Warp the times of the records alone. Raise unless they stay finite and in order."""
    times = _apply(warp, records.times)
    if times.shape != records.times.shape:
        raise DataError("The time warp changed the number of times.", "Give a function that acts on each element.")
    if not np.isfinite(times).all():
        is_undefined = ~np.isfinite(times)
        raise DataError(
            f"The time warp is not finite at {show(records.times[is_undefined][0])} "
            f"({records.name(records.owners_of(is_undefined))}).",
            "Give a function that is defined at all times, such as np.log1p for times from 0.",
            "--log-time needs times of 0 or more.",
        )

    # Only a first log(1 + time) of plain times can be undone for the axis of a plot.
    is_logged = warp is np.log1p and not (records.scale.logged or records.scale.calendar)
    scale = records.scale._replace(logged=True) if is_logged else TimeScale()
    warped = replace(records, times=times, scale=scale)

    is_reversed = np.sign(warped.next_times - times) * np.sign(records.next_times - records.times) < 0
    if is_reversed.any():
        raise DataError(
            f"The time warp reverses the order of records ({records.name(records.owners_of(is_reversed))}).",
            "Give an increasing function.",
        )
    return warped
