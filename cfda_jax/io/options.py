"""Everything that a user can say about a file."""

import difflib
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

from cfda_jax.data.aliases import Label, Times
from cfda_jax.data.columns import names_of
from cfda_jax.errors import DataError, check_choice, listing

# The options that name columns.
_NAMING: tuple[str, ...] = (
    "id",
    "time",
    "state",
    "start",
    "end",
    "duration",
    "weight",
    "group",
    "columns",
    "to",
    "status",
)
_NAMING += ("covariates", "changing", "ignore")


def normalised(name: Label) -> str:
    """Column names match in any letter case and with stray spaces."""
    return " ".join(str(name).replace("\ufeff", "").split()).casefold()


@dataclass
class Options:
    """`decimal`, `dayfirst` and `unit` are filled in once the data settle them, so that a stream keeps to them."""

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
    until: Any = None
    missing_id: str = "refuse"
    lifecycle: Any = None
    ignore: Any = None
    notes: list[str] = field(default_factory=list, init=False)
    text_columns: set[Label] = field(default_factory=set, init=False)
    """The ids and covariates that are text in some part of a stream, and so in all."""
    class_column: Label = field(default=None, init=False)
    """A covariate whose values are labels, however much they look like numbers."""
    row_kinds: Counter[str] = field(default_factory=Counter, init=False)
    """What the rows of all parts of a streamed log are like."""
    export: Any = field(default=None, init=False)
    """The time that `until` stands for in a stream."""
    latest: Any = field(default=None, init=False)
    """The latest date of a stream for which `until` is not given."""
    has_blanks: bool = field(default=False, init=False)
    """Whether a state is missing in some part of a stream of events or of a wide table."""
    log_signs: Any = field(default=None, init=False)
    """What all parts of a stream of dated events show of whether it is a log."""
    settled: bool = field(default=False, init=False)

    @classmethod
    def of(cls, **given: Any) -> "Options":
        known = [option.name for option in fields(cls) if option.init]
        for name in given.keys() - set(known):
            close = difflib.get_close_matches(name, known, cutoff=0.7)
            remedy = f"Did you mean {listing(close)}?" if close else f"The options are {listing(known, len(known))}."
            raise DataError(f"There is no option {name!r}.", remedy)
        options = cls(**given)
        check_choice("decimal", options.decimal, (None, ".", ","))
        check_choice("missing_id", options.missing_id, ("refuse", "drop"))
        if options.lifecycle is True:
            raise DataError("lifecycle is True.", "Name its column, give False, or leave it out to have it found.")
        for name in ("dayfirst", "inclusive", "overnight", "value_labels"):
            check_choice(name, getattr(options, name), (None, True, False))
        return options

    @cached_property
    def named_columns(self) -> set[str]:
        """Those that the user has named."""
        given = (name for option in _NAMING for name in names_of(getattr(self, option)))
        milestones = (
            (name for own in self.milestones.values() for name in names_of(own))
            if isinstance(self.milestones, Mapping)
            else ()
        )
        return set(map(normalised, [*given, *milestones, *names_of(self.lifecycle or None)]))

    def given(self) -> dict[str, Any]:
        """Give the options that differ from their defaults."""
        values = {option.name: (getattr(self, option.name), option.default) for option in fields(self) if option.init}
        return {name: value for name, (value, default) in values.items() if repr(value) != repr(default)}

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
