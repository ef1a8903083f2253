"""The library's error and warning, and the helpers that word them."""

import numbers
import os
import re
import sys
import threading
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

_PACKAGE = os.path.dirname(__file__) + os.sep
WITHHELD = "[withheld]"
# Unicode keeps these two code points for a program's internal use, so they are in nobody's text.
_OPENING, _CLOSING = "\ufdd0", "\ufdd1"
_MARKED = re.compile(f"{_OPENING}[^{_CLOSING}]*{_CLOSING}?")
# It holds for the whole process, since other threads read a stream.
_IS_MARKING = threading.Event()


class Reading(NamedTuple):
    """One of the things that an input may mean, and the options that say so."""

    meaning: str
    """A clause that can follow "if"."""
    options: Mapping[str, Any]


class DataError(ValueError):
    """Input that cannot be used. The message gives the cause, the place and the remedy.

    `flags` words the remedy for the command line, where that differs from the remedy in Python. `readings` are
    the ways in which ambiguous input can be understood.
    """

    def __init__(
        self, cause: str, remedy: str = "", flags: str | None = None, readings: Sequence[Reading] = ()
    ) -> None:
        super().__init__(cause, remedy, flags, readings)
        self.cause = cause
        self.remedy = remedy
        self.flags = flags
        self.readings = tuple(readings)

    def __str__(self) -> str:
        sentences = [self.cause, self.remedy]
        for meaning, options in self.readings:
            keywords = ", ".join(f"{name}={value!r}" for name, value in options.items())
            sentences.append(f"If {meaning}, give {keywords}.")
        return " ".join(filter(None, sentences))

    def within(self, place: object) -> "DataError":
        """Give the same error, prefixed with the file or channel that it came from."""
        return DataError(f"{place}: {self.cause}", self.remedy, self.flags, self.readings)


def ambiguous(cause: str, *readings: Reading) -> DataError:
    """Word the refusal of input that may mean several things. The reader prints a call for each."""
    return DataError(cause, readings=readings)


class DataWarning(UserWarning):
    """Something in the input was dropped or assumed, or a result needs care."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the first caller outside this package."""
    level = 2
    frame = sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level += 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def marking_ids() -> Iterator[None]:
    """Have messages mark what is `identifying`, within this block. Pass them through `revealed` or `withheld`."""
    _IS_MARKING.set()
    try:
        yield
    finally:
        _IS_MARKING.clear()


def identifying(text: str) -> str:
    """Give the part of a message that may tell who an individual is, so that a report can withhold it."""
    return f"{_OPENING}{revealed(text)}{_CLOSING}" if _IS_MARKING.is_set() else text


def revealed(message: str) -> str:
    """Give a message in full, as the terminal shows it."""
    return message.replace(_OPENING, "").replace(_CLOSING, "")


def withheld(message: str) -> str:
    """Give a message without its `identifying` parts."""
    return _MARKED.sub(WITHHELD, message)


def show(value: object) -> str:
    """Word a label or a number for a message."""
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))})"
    if isinstance(value, str):
        return repr(str(value) if len(value) <= 60 else value[:57] + "...")
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return f"{float(value):.12g}"
    return str(value)


def listing(values: Collection[object], most: int = 5) -> str:
    """Give the first few values, and how many more there are.

    Ids and row numbers are held in a pandas Index, so any Index counts as `identifying`. Give other labels as a list.
    """
    shown = ", ".join(show(value) for value in islice(values, most))
    if len(values) > most:
        shown += f" and {len(values) - most:,} more"
    # Importing pandas here would slow down --help.
    is_index = hasattr(values, "nlevels")
    return identifying(shown) if is_index else shown


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a parameter that is none of the choices."""
    options = list(choices)
    if not isinstance(value, str | int | None) or value not in options:
        raise DataError(f"{name} is {show(value)}.", f"Use one of {listing(options, 20)}.")


def check_count(name: str, value: object, least: int = 1, most: float = float("inf")) -> None:
    """Refuse a parameter that is not a whole number within the bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        bounds = f"of at least {least}" if most == float("inf") else f"from {least} to {most:,}"
        raise DataError(f"{name} is {show(value)}.", f"Give a whole number {bounds}.")


def check_positive(name: str, value: object) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < float("inf"):
        raise DataError(f"{name} is {show(value)}.", "Give a finite number above 0.")


def check_share(name: str, value: object) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise DataError(f"{name} is {show(value)}.", "Give a number between 0 and 1, such as 0.95.")
