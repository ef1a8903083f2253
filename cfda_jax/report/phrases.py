"""How a report words states, counts and the names of columns."""

from collections.abc import Iterable

from cfda_jax.data.aliases import Label
from cfda_jax.errors import show
from cfda_jax.wording import count_text, joined


def state_text(label: Label) -> str:
    """Name a state in a sentence. A number is called a state, since it could be taken for a time."""
    if isinstance(label, str | tuple):
        return show(label)
    return f"state {show(label)}"


def unit_text(unit: Label) -> str:
    """Name the unit of a design, such as the subject, which may be made of several parts of the id."""
    return joined(map(str, unit)) if isinstance(unit, tuple) else str(unit)


def inflected(noun: str, count: float) -> str:
    """Give a regular noun in the form that follows a count."""
    return noun if count == 1 else f"{noun}s"


def counted(count: float, noun: str) -> str:
    """Word a count, or a sum of weights, with its noun."""
    return f"{count_text(count)} {inflected(noun, count)}"


def any_of(states: Iterable[Label]) -> str:
    """Name some states as alternatives."""
    return " or ".join(map(state_text, states))


def spaced(name: str) -> str:
    """Turn the name of a column, such as mean_time, into words."""
    return name.replace("_", " ")
