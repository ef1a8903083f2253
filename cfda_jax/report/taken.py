"""Sentences on what a model has chosen for itself, which the terminal and the report share."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from cfda_jax.data.aliases import Label
from cfda_jax.errors import show
from cfda_jax.wording import joined

if TYPE_CHECKING:
    from cfda_jax.markov.chain.model import MarkovChain
    from cfda_jax.markov.mixture.model import MarkovMixture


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


def of_observation(model: "MarkovChain | MarkovMixture") -> Iterator[str]:
    if model.observation_ == "exact":
        yield "The records are taken as the exact times of the jumps."
        return
    is_inferred = model.observation == "auto" and getattr(model, "misclassification", None) is None
    subject = "The jumps lie on a coarse grid of times, so the records" if is_inferred else "The records"
    text = f"{subject} are taken as visits, between which the state may have changed at any time, even more than once."
    if dated := dict.fromkeys([*model.exact_states, *model.observation_scheme_.exact_states]):
        text += f" Only the jumps to {joined(map(show, dated))} are taken as exactly timed."
    yield text


def of_law(model: "MarkovMixture") -> Iterator[str]:
    if model.observation_ == "visits":
        yield "Visits do not show how long a stay lasted, so the sojourns are taken as exponential."
    elif model.sojourn == "auto" and model.sojourn_ != "exponential":
        yield f"The exponential law plainly misses the sojourns, so the {model.sojourn_} law is taken, by BIC."
    else:
        yield f"The sojourns are taken to follow the {model.sojourn_} law."


def of_errors(model: "MarkovChain | MarkovMixture") -> Iterator[str]:
    """A mixture's results have errors only for the covariates of its membership."""
    if hasattr(model, "membership") and model.membership is None:
        return
    if model.errors_ == "robust":
        yield "The standard errors are robust, so intervals hold even if some individuals move faster than others."
    else:
        reason = "There are too few individuals for robust errors. " * (model.errors == "robust")
        yield f"{reason}The standard errors are the model's, and are too small if some move faster than others."
