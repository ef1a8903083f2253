"""Converters from a flag's text to its value.

If one raises a plain ValueError, argparse puts its name in the message, as in "invalid penalty value".
"""

import re
from argparse import ArgumentTypeError

_CLUSTER_RANGE = re.compile(r"(?P<first>[0-9]{1,3})(?:-(?P<last>[0-9]{1,3}))?")


def _split(text: str, separator: str) -> list[str]:
    return [piece.strip() for piece in text.split(separator)]


def names(text: str) -> list[str]:
    """Convert a list such as A,B."""
    return _split(text, ",")


def one_or_two_names(text: str) -> str | list[str]:
    """Convert the name of a column of times, or the names of its date and its clock, such as Date,Time."""
    return names(text) if text.count(",") == 1 else text


def numbers(text: str) -> list[float]:
    """Convert a list such as 0,1.5,3."""
    try:
        return [float(number) for number in names(text)]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is no list of numbers, such as 0,1.5,3") from None


def milestones(text: str) -> dict[str, list[str]]:
    """Convert a list such as Ill=ptime:pstat,Dead=futime:death into the columns of each state."""
    columns_by_state = {}
    for milestone in names(text):
        if milestone.count("=") != 1:
            raise ArgumentTypeError(f"{text!r} is no list such as Ill=ptime:pstat,Dead=futime:death")
        state, columns = _split(milestone, "=")
        columns_by_state[state] = _split(columns, ":")
    return columns_by_state


def assignment(text: str) -> tuple[str, str]:
    """Convert NAME=VALUE into its two sides. The value may hold further signs of equality."""
    name, _, value = text.partition("=")
    if not name.strip() or not value.strip():
        raise ArgumentTypeError(f"{text!r} needs = between its two parts")
    return name.strip(), value.strip()


def assignments(text: str) -> dict[str, str]:
    """Convert a list such as A=1,B=2."""
    return dict(map(assignment, names(text)))


def components(text: str) -> int | float:
    """Convert a number of components, or a share of the variance."""
    return int(text) if text.isdecimal() else float(text)


def smoothing(text: str) -> str | float:
    """Convert a number, or the word auto."""
    return text if text == "auto" else float(text)


def penalty(text: str) -> str | float:
    """Convert as `smoothing` does, under another name for the message."""
    return smoothing(text)


def cluster_range(text: str) -> list[int]:
    """Convert a list of numbers and ranges, such as 1-3,6, into all the numbers."""
    refusal = ArgumentTypeError(f"{text!r} is no number or range, such as 4 or 1-8")
    sizes: list[int] = []
    for piece in names(text):
        match = _CLUSTER_RANGE.fullmatch(piece)
        if match is None:
            raise refusal
        first = int(match["first"])
        last = int(match["last"] or first)
        sizes.extend(range(first, last + 1))
    if not sizes:
        raise refusal
    return sizes


def type_counts(text: str) -> list[int]:
    """Convert as `cluster_range` does, for a typology, which has at least two types."""
    counts = cluster_range(text)
    if min(counts) < 2:
        raise ArgumentTypeError(f"{text!r} allows fewer than two types; give 4, say, or 2-8")
    return counts


def until(text: str) -> str | bool:
    """Convert the word none into False, and leave any other text to the reader."""
    return False if text.strip().lower() == "none" else text


def seed(text: str) -> int:
    """Convert a whole number of 0 or more."""
    if not text.isdecimal():
        raise ArgumentTypeError(f"{text!r} is no whole number of 0 or more")
    return int(text)
