"""Words times and durations for a sentence, in the user's unit or in one that suits them."""

import numpy as np
import pandas as pd

from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.time_units import MONTHS_IN, SECONDS
from cfda_jax.errors import show

# The units in which a duration may be worded, from short to long, with their lengths in seconds.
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
_UNITS_WITH_PLURAL = ("day", "month", "year")
# A duration of this share of a unit rounds to 1, and so is worded in that unit.
_NEARLY_ONE = 0.995


def unit_name(scale: TimeScale) -> str | None:
    """Give the name of the times' unit for a sentence, in which mean months are just months."""
    return None if scale.unit is None else scale.unit.removeprefix("mean ")


def seconds_in(scale: TimeScale) -> float | None:
    """Give the length of the times' unit in seconds, or None if the unit is not known."""
    return SECONDS.get(unit_name(scale) or "")


def day_length(scale: TimeScale) -> float:
    """Give the length of a day, or of a working day, in the times' unit. It is NaN if that unit is not known."""
    if scale.working is not None:
        return scale.working.length / scale.working_seconds
    return UNITS["day"] / (seconds_in(scale) or np.nan)


def unit_sentence(scale: TimeScale) -> str:
    """Say what the times' unit is, in a sentence that follows one about plain numbers."""
    if scale.logged:
        return f" Times are log(1 + {unit_name(scale) or 'time'})."
    if scale.working is not None:
        return f" Times are in {scale.unit}. {scale.working.sentence()}"
    if scale.unit:
        return f" Times are in {unit_name(scale)}."
    return " Times are plain numbers, whose unit is not known."


def duration_text(duration: float, scale: TimeScale, digits: int = 2) -> str:
    """Word a duration in the unit that suits it, as in "3.1 days", or as a number if the times' unit is not known."""
    if np.isnan(duration):
        return ""
    if scale.working is not None:
        return _working_text(duration, scale, digits)
    seconds_per_unit = seconds_in(scale)
    if seconds_per_unit is None:
        return _number(_significant(duration, digits))
    if duration == 0:
        return "0 s" if seconds_per_unit < UNITS["day"] else f"0 {unit_name(scale)}"

    # Days say more than months or a year or two, unless the times themselves are that coarse.
    units = list(UNITS)
    if seconds_per_unit < UNITS["month"]:
        units.remove("month")
    if seconds_per_unit < UNITS["year"] and duration * seconds_per_unit < 2 * UNITS["year"]:
        units.remove("year")
    return _in_longest_unit(duration, scale, digits, units)


def in_readable_unit(duration: float, scale: TimeScale) -> tuple[float, str]:
    """Give the longest unit up to a day of which a duration has at least one, after the factor that converts to it."""
    lengths = {unit: SECONDS[unit] for unit in ("seconds", "minutes", "hours", "days")}
    seconds_per_unit = seconds_in(scale)
    if scale.working is not None:
        lengths = {f"working {unit}": length for unit, length in (lengths | {"days": scale.working.length}).items()}
        seconds_per_unit = scale.working_seconds
    assert seconds_per_unit is not None
    reached = [unit for unit, length in lengths.items() if duration * seconds_per_unit >= _NEARLY_ONE * length]
    if not reached and not duration > 0:
        return 1.0, str(unit_name(scale))
    unit = reached[-1] if reached else next(iter(lengths))
    return seconds_per_unit / lengths[unit], unit


def _working_text(duration: float, scale: TimeScale, digits: int) -> str:
    """Word a duration in working time, as in "3.1 working days"."""
    factor, unit = in_readable_unit(duration, scale)
    count = duration * factor
    count = np.round(count) if count >= 10**digits else _significant(count, digits)
    return f"{count:,g} {unit.removesuffix('s') if count == 1 else unit}"


def length_text(length: float, scale: TimeScale, digits: int = 2) -> str:
    """Word a length on the time axis so that it always has a unit, if only "units of time"."""
    if (seconds_in(scale) or scale.working) and not scale.logged:
        return duration_text(length, scale, digits)
    number = _number(_significant(length, digits))
    units = "unit" if number == "1" else "units"
    if scale.logged:
        return f"{number} {units} of log time"
    if scale.unit:
        return f"{number} {unit_name(scale)}"
    return f"{number} {units} of time"


def time_text(time: float, scale: TimeScale) -> str:
    """Word a time as a number or a date. A logged time is turned back, and gets the unit that suits it."""
    if scale.calendar:
        text = f"{_date_of(time, scale):%Y-%m-%d %H:%M}".removesuffix(" 00:00")
        has_time_of_day = SECONDS[str(scale.unit)] < UNITS["day"]
        return text if has_time_of_day else text[: len("YYYY-MM-DD")]
    if scale.logged and scale.working is not None:
        return _working_text(float(np.expm1(time)), scale, digits=2)
    if scale.logged:
        return _in_longest_unit(float(np.expm1(time)), scale, digits=2, units=list(UNITS))
    return _number(time)


def span_text(start: float, end: float, scale: TimeScale) -> str:
    """Word a start and an end with the unit said once, as in "0 to 18 months"."""
    return f"{time_text(start, scale)} to {_time_with_unit(end, scale)}"


def time_in_note(time: float, scale: TimeScale) -> str:
    """Word a time that the user gave, so that they recognise it in a cohort's notes."""
    if scale.logged:
        return f"{time_text(time, scale)} ({time:.4g} on the log scale)"
    if scale.calendar or scale.unit is not None:
        return _time_with_unit(time, scale)
    return show(time)


def instant_text(time: float, scale: TimeScale) -> str:
    """Word a time to follow "at" in a finding, in a unit that suits it."""
    if _is_unwieldy(time, scale):
        return duration_text(time, scale, digits=3)
    text = _time_with_unit(time, scale)
    return f"time {text}" if scale.unit is None and not scale.logged else text


def period_text(start: float, end: float, origin: float | None, scale: TimeScale, digits: int | None = None) -> str:
    """Word a period as "from ... to ...". Given the window's `origin`, it is rounded so that it claims no more time."""
    is_plain = not (scale.logged or scale.calendar)
    if start < end and is_plain and (digits or origin is not None):
        start, end = _rounded_period(start, end, origin, digits or 2)
    start_text = instant_text(start, scale)
    end_text = instant_text(end, scale)

    has_unwieldy_time = _is_unwieldy(start, scale) or _is_unwieldy(end, scale)
    if not is_plain or (has_unwieldy_time and start_text != end_text):
        # Each time has its own unit, except that 0 needs none.
        if start == 0 and not scale.calendar:
            start_text = "0"
        return f"from {start_text} to {end_text}"
    opening = "from time" if scale.unit is None else "from"
    return f"{opening} {span_text(start, end, scale)}"


def in_suitable_unit(length: float, scale: TimeScale, least: float = 0.25) -> tuple[float, TimeScale]:
    """Choose the unit for the numbers that go with a length: the data's, unless it has under `least` or thousands.

    Give the factor that converts to it, and its scale.
    """
    seconds_per_unit = seconds_in(scale)
    if seconds_per_unit is None or scale.unit in MONTHS_IN or least <= length < 1000:
        return 1.0, scale
    units = ("seconds", "minutes", "hours", "days")
    reached = [unit for unit in units if length * seconds_per_unit >= 2 * SECONDS[unit]]
    unit = reached[-1] if reached else "seconds"
    return seconds_per_unit / SECONDS[unit], scale._replace(unit=unit)


def period_in_one_unit(start: float, end: float, origin: float | None, scale: TimeScale) -> str:
    """Word a period as `period_text` does, but with both ends in the unit that suits the later one."""
    if scale.calendar:
        return period_text(start, end, origin, scale)
    times = np.array([start, end, start if origin is None else origin])
    if scale.logged:
        times, scale = np.expm1(times), scale._replace(logged=False)
    factor, scale = in_suitable_unit(times[1], scale, least=1)
    start, end, shown_origin = (factor * times).tolist()
    if start < end and origin is not None:
        start, end = _rounded_period(start, end, shown_origin, digits=2)
    return f"{'from time' if scale.unit is None else 'from'} {span_text(start, end, scale)}"


def _rounded_period(start: float, end: float, origin: float | None, digits: int) -> tuple[float, float]:
    """Round a period to so many digits of half its length. With an `origin`, round inwards, and more finely near it."""
    bounds = np.array([start, end])
    magnitudes = np.full(2, end - start, float)
    if origin is not None:
        distances = bounds - origin
        magnitudes = np.where(distances > 0, np.minimum(distances, magnitudes), magnitudes)
    steps = 10.0 ** (np.floor(np.log10(magnitudes / 2)) + 1 - digits)
    n_steps = bounds / steps
    if origin is None:
        n_steps = n_steps.round()
    else:
        # A bound that is a whole number of steps must not move by a step for a rounding error.
        slack = 1e-6
        n_steps = np.array([np.ceil(n_steps[0] - slack), np.floor(n_steps[1] + slack)])
    # Adding 0 turns -0 into 0.
    rounded_start, rounded_end = (n_steps * steps + 0.0).tolist()
    return rounded_start, rounded_end


def _is_unwieldy(time: float, scale: TimeScale) -> bool:
    """Tell whether a time would read better in another unit, as millions of seconds would."""
    if scale.working is not None and not scale.logged:
        return 0 < time < 0.1 or time >= 1000
    if scale.logged or scale.calendar or scale.unit in MONTHS_IN or seconds_in(scale) is None:
        return False
    return 0 < time < 0.1 or time >= 1000


def _time_with_unit(time: float, scale: TimeScale) -> str:
    """Word a time, and add the unit to a plain number where it is known."""
    text = time_text(time, scale)
    if scale.logged or scale.calendar or scale.unit is None:
        return text
    return f"{text} {unit_name(scale)}"


def _date_of(time: float, scale: TimeScale) -> pd.Timestamp:
    """Convert a time since 1970 to its date. A whole number of calendar months is a month's start."""
    if scale.unit in MONTHS_IN:
        months = time * MONTHS_IN[scale.unit]
        if months % 1 == 0:
            return pd.Timestamp(np.datetime64(int(months), "M"))
    return pd.Timestamp(np.datetime64(round(time * SECONDS[str(scale.unit)]), "s"))


def _in_longest_unit(duration: float, scale: TimeScale, digits: int, units: list[str]) -> str:
    """Word a duration in the longest of these units of which it has at least one."""
    seconds_per_unit = seconds_in(scale)
    if seconds_per_unit is None or not 0 < duration < np.inf:
        return _number(_significant(duration, digits))
    seconds = duration * seconds_per_unit
    reached = [unit for unit in units if seconds >= _NEARLY_ONE * UNITS[unit]]
    unit = reached[-1] if reached else "ns"
    count = seconds / UNITS[unit]
    count = round(count) if count >= 10**digits else _significant(count, digits)
    if unit in _UNITS_WITH_PLURAL and count != 1:
        unit += "s"
    return f"{count:,g} {unit}"


def _significant(number: float, digits: int) -> float:
    """Round to so many significant digits."""
    return float(f"{number:.{digits}g}")


def _number(number: float) -> str:
    """Word a number with four significant digits, or with all that it has before the point."""
    if abs(number) < 1000:
        return f"{_significant(number, 4):,.10g}"
    # A number of four digits may be a year, which takes no comma.
    return f"{number:,.0f}" if abs(number) >= 10_000 else f"{number:.0f}"
