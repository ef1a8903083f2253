"""Times in the user's own unit, in a sentence."""

import numpy as np
import pandas as pd

from cfda_jax.data.metadata import TimeScale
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


def _is_unwieldy(time: float, scale: TimeScale) -> bool:
    """Such as millions of seconds."""
    is_plain = not (scale.logged or scale.calendar or scale.unit in MONTHS_IN)
    return is_plain and seconds_in(scale) is not None and (0 < time < 0.1 or time >= 1000)


def instant_text(time: float, scale: TimeScale) -> str:
    """To follow "at" in a finding, in a unit that suits it."""
    if _is_unwieldy(time, scale):
        return duration_text(time, scale, 3)
    return "time " * (scale.unit is None and not scale.logged) + moment_text(time, scale)


def length_text(length: float, scale: TimeScale, digits: int = 2) -> str:
    """A duration that names its unit, or says that it has none."""
    if seconds_in(scale) is not None and not scale.logged:
        return duration_text(length, scale, digits)
    number = _number(float(f"{length:.{digits}g}"))
    unit = f"unit{'s' * (number != '1')} of {'log ' * scale.logged}time"
    return f"{number} {unit if scale.logged else unit_name(scale) or unit}"


def _rounded(start: float, end: float, origin: float | None, digits: int) -> tuple[float, float]:
    """To so many digits of the length. With an `origin`, inwards, and more finely close to it."""
    steps = np.array([start, end]) - (-np.inf if origin is None else origin)
    steps = 10.0 ** (np.floor(np.log10(np.where(steps > 0, steps, np.inf).clip(max=end - start) / 2)) + 1 - digits)
    counts = np.array([start, end]) / steps
    counts = counts.round() if origin is None else np.array([np.ceil(counts[0] - 1e-6), np.floor(counts[1] + 1e-6)])
    return tuple((counts * steps + 0.0).tolist())


def period_text(start: float, end: float, origin: float | None, scale: TimeScale, digits: int | None = None) -> str:
    """From the one time to the other. Given the window's `origin`, it is rounded so that it claims no further time."""
    if start < end and not (scale.logged or scale.calendar) and (digits or origin is not None):
        start, end = _rounded(start, end, origin, digits or 2)
    first, last = instant_text(start, scale), instant_text(end, scale)
    if scale.logged or scale.calendar or ((_is_unwieldy(start, scale) or _is_unwieldy(end, scale)) and first != last):
        return f"from {first if start or scale.calendar else 0} to {last}"
    return f"from {'time ' * (scale.unit is None)}{span_text(start, end, scale)}"
