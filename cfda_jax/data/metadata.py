"""What is known of a cohort as a whole: its censoring, its sampling design and the scale of its times."""

from datetime import tzinfo
from typing import NamedTuple, TypeAlias

import pandas as pd

from cfda_jax.data.aliases import Label, States

Zone: TypeAlias = tzinfo | pd.Series
"""A time zone, or the offsets from UTC that a log's dates were written with, by the instant from which each holds."""


class Censoring(NamedTuple):
    """A window that all paths share. What their records do not cover of it is unknown."""

    window: tuple[float, float]
    absorbing: States
    """The states in which a path is known to stay."""
    gaps: str
    """Whether a gap inside a path is unknown time ("unobserved"), or observed time in no state ("empty")."""
    depends_on: tuple[Label, ...] = ()
    """The covariates on which being observed may depend."""


class Design(NamedTuple):
    """The sampling design: what the weights mean, and which paths are not independent."""

    weights: str
    """Either "sampling" or "frequency"."""
    unit: Label
    """The covariate that joins the paths of one subject or household, or None."""
    is_independent: bool = False
    """Whether the paths were declared independent, so that no model looks for a unit in their ids."""


class WorkingHours(NamedTuple):
    """When a clock of working time runs. A shift that passes midnight belongs to the day on which it begins."""

    opens: int
    """The seconds from midnight to the start of work."""
    length: int
    """The seconds of a working day."""
    weekmask: str
    """Seven digits from Monday on, of which 1 stands for a working day."""
    holidays: tuple[str, ...]

    def sentence(self) -> str:
        """Say when the clock runs, and how long its day is."""
        closes = (self.opens + self.length - 1) % 86400 + 1
        start, end = (f"{seconds // 3600:02}:{seconds // 60 % 60:02}" for seconds in (self.opens, closes))
        names = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
        days = ", ".join(name for name, digit in zip(names, self.weekmask, strict=True) if digit == "1")
        if self.holidays:
            days += f", except on {len(self.holidays):,} {'holiday' if len(self.holidays) == 1 else 'holidays'}"
        return f"The clock runs from {start} to {end} on {days}, so a working day has {self.length / 3600:.4g} hours."


class TimeScale(NamedTuple):
    """What the numbers on a cohort's time axis stand for."""

    unit: str | None = None
    """The unit of the times, if it is known."""
    logged: bool = False
    """Whether the times are now log(1 + time)."""
    calendar: bool = False
    """Whether the times count from 1970."""
    working: WorkingHours | None = None
    """When the clock runs, if the times are working time. The unit is then such as "working days"."""

    @property
    def working_seconds(self) -> float:
        """The length of a unit of working time, in seconds of work."""
        assert self.working is not None and self.unit is not None
        unit = self.unit.removeprefix("working ")
        return self.working.length if unit == "days" else pd.Timedelta(1, unit) / pd.Timedelta(seconds=1)
