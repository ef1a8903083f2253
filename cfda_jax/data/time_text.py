"""Times in the user's own unit, in a sentence."""

import numpy as np

from cfda_jax.data.records import TimeScale
from cfda_jax.data.time_units import SECONDS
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


def duration_text(duration: float, scale: TimeScale, digits: int = 2) -> str:
    """In the unit that suits it, if the times' unit is known."""
    seconds = seconds_in(scale)
    if seconds is None or not duration > 0:
        return _number(float(f"{duration:.{digits}g}"))
    name = next((name for name in reversed(UNITS) if duration * seconds >= 0.995 * UNITS[name]), "ns")
    count = float(f"{duration * seconds / UNITS[name]:.{digits}g}")
    return f"{count:,g} {name}" + "s" * (len(name) > 2 and name != "min" and count != 1)


def time_text(time: float, scale: TimeScale) -> str:
    return duration_text(float(np.expm1(time)), scale) if scale.logged else _number(time)


def time_in_note(time: float, scale: TimeScale) -> str:
    return f"{time_text(time, scale)} ({time:.4g} on the log scale)" if scale.logged else show(time)
