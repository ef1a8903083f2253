"""How a report words states, counts and the names of columns."""

from cfda_jax.data.aliases import Label
from cfda_jax.errors import show
from cfda_jax.wording import joined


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


def spaced(name: str) -> str:
    """Turn the name of a column, such as mean_time, into words."""
    return name.replace("_", " ")
