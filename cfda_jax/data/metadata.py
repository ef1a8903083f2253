"""What is known of a cohort as a whole: its censoring, its sampling design and the scale of its times."""

from typing import NamedTuple

from cfda_jax.data.aliases import Label, States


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


class TimeScale(NamedTuple):
    """What the numbers on a cohort's time axis stand for."""

    unit: str | None = None
    """The unit of the times, if it is known."""
    logged: bool = False
    """Whether the times are now log(1 + time)."""
    calendar: bool = False
    """Whether the times count from 1970."""
