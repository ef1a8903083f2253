"""Reads the durations that stand beside the starts, or the ends, of spells."""

from collections import Counter

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import refuse_cells, words
from cfda_jax.data.time_units import DATES, MONTHS_IN, SECONDS, full_unit
from cfda_jax.errors import DataError, Reading, ambiguous, listing, show

# The words of a header that name each unit, from the shortest unit to the longest.
_UNIT_WORDS = {
    "milliseconds": {"ms", "msec", "msecs", "millis", "millisecond", "milliseconds"},
    "seconds": {"s", "sec", "secs", "second", "seconds"},
    "minutes": {"min", "mins", "minute", "minutes"},
    "hours": {"h", "hr", "hrs", "hour", "hours"},
    "days": {"d", "day", "days"},
    "weeks": {"wk", "wks", "week", "weeks"},
    "months": {"month", "months"},
    "years": {"yr", "yrs", "year", "years"},
}


def unit_in_header(name: Label) -> str | None:
    """Give the one unit that a column's name holds, as "Duration (s)" or "los_days" do."""
    name_words = set(words(str(name).replace("'s", "")).split())
    units = [unit for unit, unit_words in _UNIT_WORDS.items() if unit_words & name_words]
    return units[0] if len(units) == 1 else None


def as_durations(amounts: pd.Series, unit: str) -> pd.Series:
    """Convert numbers in a unit to durations. Short units keep nanoseconds, and long ones reach beyond 292 years."""
    tick, ticks_per_second = ("ns", 1e9) if SECONDS[unit] <= 1 else ("us", 1e6)
    ticks = np.round(amounts.to_numpy(float, na_value=np.nan) * (SECONDS[unit] * ticks_per_second))
    refuse_cells(amounts, np.abs(ticks) >= 2.0**62, f"has too many {unit} for a duration", "Correct it.")
    return pd.Series(ticks.astype(f"m8[{tick}]"), amounts.index, name=amounts.name)


def _moved_by(times: pd.Series, amounts: pd.Series, unit: str) -> pd.Series:
    """Add numbers in a unit to dates or clocks. Whole months and years go by the calendar."""
    moved = times + as_durations(amounts, unit).dt.round("us")
    if unit in MONTHS_IN and times.dtype.kind == DATES:
        for amount in amounts[amounts % 1 == 0].unique():
            is_moved = (amounts == amount).to_numpy()
            moved[is_moved] = (times[is_moved] + pd.DateOffset(months=int(amount) * MONTHS_IN[unit])).array
    return moved


def count_fits(amounts: np.ndarray, seconds_to_next: np.ndarray) -> Counter[tuple[str, str]]:
    """Count for each unit the spells that would "meet" the next, "fit" before it or "overlap" it."""
    is_telling = (amounts > 0) & (seconds_to_next > 0)
    seconds_per_amount = seconds_to_next[is_telling] / amounts[is_telling]
    counts = Counter[tuple[str, str]]()
    for unit in _UNIT_WORDS:
        ratios = seconds_per_amount / SECONDS[unit]
        # Months differ in length by up to a tenth.
        counts[unit, "meet"] = int((abs(ratios - 1) < 0.1).sum())
        counts[unit, "fit"] = int((ratios > 0.9).sum())
        counts[unit, "overlap"] = int((ratios <= 0.9).sum())
    return counts


def unit_by_rows(name: Label, counts: Counter[tuple[str, str]], natural_unit: str | None) -> str:
    """Give the unit in which most spells meet the next, or the times' own if no longer one fits. Otherwise raise."""
    fitting = [unit for unit in _UNIT_WORDS if counts[unit, "fit"] > counts[unit, "overlap"]]
    for unit in fitting:
        if 2 * counts[unit, "meet"] > counts[unit, "fit"] + counts[unit, "overlap"]:
            return unit
    if fitting and fitting[-1] == natural_unit:
        return fitting[-1]
    usual = ["days", "weeks", "months", "years"] if natural_unit == "days" else ["seconds", "minutes", "hours", "days"]
    units = fitting[-3:] if len(fitting) > 1 else usual
    readings = [Reading(f"they are {unit}", {"unit": unit}) for unit in units]
    raise ambiguous(f"Neither the name of column {show(name)} nor its rows tell the unit of its durations.", *readings)


def lengths_added(times: pd.Series, lengths: pd.Series, unit: str | None) -> pd.Series:
    """Add durations to times. Bare numbers are in the unit of their header, or else in `unit`."""
    header_unit = unit_in_header(lengths.name)
    if times.dtype.kind in "mM" and lengths.dtype.kind in "iuf":
        return _moved_by(times, lengths, header_unit or str(full_unit(unit)).removeprefix("mean "))
    times_unit = unit_in_header(times.name)
    if times.dtype.kind in "iuf" and times_unit is not None:
        if lengths.dtype.kind == "m":
            lengths = lengths.dt.total_seconds() / SECONDS[times_unit]
        elif header_unit not in (None, times_unit):
            lengths = lengths * SECONDS[str(header_unit)] / SECONDS[times_unit]
    if (times.dtype.kind in "mM") != (lengths.dtype.kind == "m"):
        names = listing([times.name, lengths.name])
        raise DataError(f"Columns {names} mix numbers, dates and durations.", "Write them alike.")
    sums = times + lengths
    if sums.dtype.kind == "f":
        # A sum that misses the time of the next row by rounding alone would leave a gap.
        for neighbours in (times.shift(-1), times.shift(1)):
            sums = sums.mask((sums - neighbours).abs() <= 1e-12 * sums.abs(), neighbours)
    return sums
