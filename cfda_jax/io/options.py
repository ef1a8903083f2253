"""Everything that a user can say about a file."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from cfda_jax.data.aliases import Label, Times
from cfda_jax.data.columns import names_of
from cfda_jax.errors import DataError, check_choice, listing

# The options that name columns.
_NAMING = (
    "id", "time", "state", "start", "end", "duration", "weight", "group", "columns", "to", "status", "covariates",
    "changing", "ignore",
)  # fmt: skip


def normalised(name: Label) -> str:
    """Give a name in the form in which it is compared, without letter case and stray spaces."""
    return " ".join(str(name).replace("\ufeff", "").split()).casefold()


@dataclass(frozen=True)
class Options:
    """The keywords of `cf.read`, which describes them."""

    layout: str = "auto"
    id: Any = None
    time: Label = None
    state: Label = None
    start: Label = None
    end: Label = None
    duration: Label = None
    weight: Label = None
    group: Label = None
    states: Any = None
    columns: Any = None
    times: Times | None = None
    bins: Any = None
    labels: Any = None
    window: Any = None
    unit: str | None = None
    origin: str | None = None
    time_format: str | None = None
    dayfirst: bool | None = None
    missing: Any = None
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    covariates: Any = None
    to: Label = None
    status: Label = None
    initial: Label = None
    milestones: Any = None
    inclusive: bool | None = None
    overnight: bool | None = None
    censored: Any = None
    value_labels: bool | None = None
    changing: Any = None
    first_value: bool = False
    until: Any = None
    missing_id: str = "refuse"
    totals: bool | None = None
    lifecycle: Any = None
    ignore: Any = None
    timezone: str | None = None
    missing_time: Any = None
    class_column: Label = None
    """A covariate whose values are labels, however much they look like numbers. Only the commands set it."""

    @classmethod
    def of(cls, **given: Any) -> "Options":
        """Check the keywords of a user's call."""
        known = cls._keywords()
        for name in given.keys() - set(known):
            similar = difflib.get_close_matches(name, known, cutoff=0.7)
            remedy = (
                f"Did you mean {listing(similar)}?" if similar else f"The options are {listing(known, len(known))}."
            )
            raise DataError(f"There is no option {name!r}.", remedy)
        options = cls(**given)
        check_choice("decimal", options.decimal, (None, ".", ","))
        check_choice("missing_id", options.missing_id, ("refuse", "drop"))
        if options.lifecycle is True:
            raise DataError("lifecycle is True.", "Name its column, give False, or leave it out to have it found.")
        for name in ("dayfirst", "inclusive", "overnight", "value_labels", "totals", "first_value"):
            check_choice(name, getattr(options, name), (None, True, False))
        return options

    @classmethod
    def _keywords(cls) -> list[str]:
        return [option.name for option in fields(cls) if option.name != "class_column"]

    @cached_property
    def named_columns(self) -> set[str]:
        """The normalised names of all columns that the user has named."""
        naming = [getattr(self, option) for option in _NAMING] + [self.lifecycle or None]
        if isinstance(self.milestones, Mapping):
            naming += self.milestones.values()
        return {normalised(name) for names in naming for name in names_of(names)}

    def given(self) -> dict[str, Any]:
        """Give the options that differ from their defaults."""
        values = {name: getattr(self, name) for name in self._keywords()}
        return {name: value for name, value in values.items() if repr(value) != repr(getattr(Options, name))}
