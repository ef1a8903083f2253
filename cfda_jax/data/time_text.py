"""Times in the user's own unit, in a sentence."""

import numpy as np
import pandas as pd

from cfda_jax.data.records import TimeScale
from cfda_jax.data.time_units import MONTHS_IN, SECONDS
from cfda_jax.errors import show

UNITS = {
    "ns": 1e-9,
    "µs": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
    "day": 86400.0,
    "month": 2629800.0,
    "year": 31557600.0,
}


def seconds_in(scale: TimeScale) -> float | None:
    return SECONDS.get((scale.unit or "").removeprefix("mean "))


def _number(value: float) -> str:
    return (
        f"{float(f'{value:.4g}'):,.10g}"
        if abs(value) < 1000
        else f"{value:,.0f}"
        if abs(value) >= 1e4
        else f"{value:.0f}"
    )


def unit_name(scale: TimeScale) -> str | None:
    return scale.unit and scale.unit.removeprefix("mean ")


def unit_sentence(scale: TimeScale) -> str:
    """To follow a sentence about plain numbers."""
    if scale.logged:
        return f" Times are log(1 + {unit_name(scale) or 'time'})."
    return f" Times are in {unit_name(scale)}." if scale.unit else " Times are plain numbers, whose unit is not known."


def _in_units(duration: float, scale: TimeScale, digits: int, names: list[str]) -> str:
    seconds = seconds_in(scale)
    if seconds is None or not 0 < duration < np.inf:
        return _number(float(f"{duration:.{digits}g}"))
    name = next((name for name in reversed(names) if duration * seconds >= 0.995 * UNITS[name]), "ns")
    count = duration * seconds / UNITS[name]
    count = round(count) if count >= 10**digits else float(f"{count:.{digits}g}")
    return f"{count:,g} {name}" + "s" * (len(name) > 2 and name != "min" and count != 1)


def duration_text(duration: float, scale: TimeScale, digits: int = 2) -> str:
    """In the unit that suits it, if the times' unit is known. Days say more than months or a year or two."""
    seconds = seconds_in(scale)
    if np.isnan(duration):
        return ""
    if seconds is not None and duration == 0:
        return "0 s" if seconds < UNITS["day"] else f"0 {unit_name(scale)}"
    counted = seconds or 0
    is_short = duration * counted < 2 * UNITS["year"]
    vague = [name for name in ("month", "year") if counted < UNITS[name] and (is_short or name == "month")]
    return _in_units(duration, scale, digits, [name for name in UNITS if name not in vague])


def date_of(time: float, scale: TimeScale) -> pd.Timestamp:
    """For calendar time. Months are counted by the calendar, so that a whole number of them is a month's start."""
    if scale.unit in MONTHS_IN and (months := time * MONTHS_IN[scale.unit]) % 1 == 0:
        return pd.Timestamp(np.datetime64(int(months), "M"))
    return pd.Timestamp(np.datetime64(round(time * SECONDS[str(scale.unit)]), "s"))


def time_text(time: float, scale: TimeScale) -> str:
    if scale.calendar:
        is_fine = SECONDS[str(scale.unit)] < UNITS["day"]
        return f"{date_of(time, scale):%Y-%m-%d %H:%M}".removesuffix(" 00:00")[: None if is_fine else 10]
    return _in_units(float(np.expm1(time)), scale, 2, list(UNITS)) if scale.logged else _number(time)


def moment_text(time: float, scale: TimeScale) -> str:
    """With its unit, where that is known."""
    text = time_text(time, scale)
    return text if scale.logged or scale.calendar or scale.unit is None else f"{text} {unit_name(scale)}"


def span_text(start: float, end: float, scale: TimeScale) -> str:
    return f"{time_text(start, scale)} to {moment_text(end, scale)}"


def time_in_note(time: float, scale: TimeScale) -> str:
    if scale.logged:
        return f"{time_text(time, scale)} ({time:.4g} on the log scale)"
    return moment_text(time, scale) if scale.calendar or scale.unit is not None else show(time)
