"""Sentences on what a model has chosen for itself, which the terminal and the report share."""

from collections.abc import Iterator

from cfda_jax.aliases import Label
from cfda_jax.wording import joined


def unit_text(unit: Label) -> str:
    """Name a unit of errors and folds, which may be made of several parts of the id."""
    return joined(map(str, unit)) if isinstance(unit, tuple) else str(unit)


def of_unit(unit: Label) -> Iterator[str]:
    if unit is not None:
        yield f"Paths with the same {unit_text(unit)} are not taken as independent, but count as one unit."


def of_losses(losses: str) -> Iterator[str]:
    if losses == "state":
        yield (
            "Those in some states are lost from view more readily, so the state probabilities weight each individual "
            "by the inverse chance of not having been lost."
        )
