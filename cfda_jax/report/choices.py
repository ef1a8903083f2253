"""Sentences on what a model has chosen for itself, which the terminal and the report share.

Each function yields nothing where there is nothing to say.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.covariates.days import DAY, DAY_BEGUN
from cfda_jax.data.aliases import Label
from cfda_jax.errors import identifying, show
from cfda_jax.report.phrases import unit_text
from cfda_jax.report.privacy import personal_covariates
from cfda_jax.wording import joined

# The command `describe` uses this file, and should not wait for the Markov models to load.
if TYPE_CHECKING:
    from cfda_jax.markov.chain.model import MarkovChain
    from cfda_jax.markov.mixture.model import MarkovMixture


def design_unit(unit: Label) -> Iterator[str]:
    """Say which paths were not taken as independent."""
    if unit in (DAY, DAY_BEGUN):
        yield "Paths of the same day share its pace, so they are not taken as independent, but count as one unit."
    elif unit is not None:
        yield f"Paths with the same {unit_text(unit)} are not taken as independent, but count as one unit."


def losses(kind: str) -> Iterator[str]:
    """Say that an Aalen-Johansen estimate allows for losses that depend on the state."""
    if kind == "state":
        yield (
            "Those in some states are lost from view more readily, so the state probabilities weight each individual "
            "by the inverse chance of not having been lost."
        )


def loss_strata(strata: tuple[str, ...], paths: Trajectories) -> Iterator[str]:
    """Name the strata within which a model has allowed for unknown time."""
    if not strata:
        return
    names = "; ".join(strata)
    if any(covariate in names for covariate in personal_covariates(paths)):
        names = identifying(names)
    yield f"Being observed depends on covariates, so the estimates were made within strata: {names}."


def observation(model: "MarkovChain | MarkovMixture") -> Iterator[str]:
    """Say whether the records were taken as exact times or as visits."""
    if model.observation_ == "exact":
        yield "The records are taken as the exact times of the jumps."
        return
    # A chain with misclassification takes visits, whatever their times.
    has_misclassification = getattr(model, "misclassification", None) is not None
    is_inferred = model.observation == "auto" and not has_misclassification
    subject = "The jumps lie on a coarse grid of times, so the records" if is_inferred else "The records"
    text = f"{subject} are taken as visits, between which the state may have changed at any time, even more than once."
    exact_states = dict.fromkeys([*model.exact_states, *model.observation_scheme_.exact_states])
    if exact_states:
        text += f" Only the jumps to {joined(map(show, exact_states))} are taken as exactly timed."
    yield text


def sojourn_law(model: "MarkovMixture") -> Iterator[str]:
    """Say which law a mixture's sojourns were taken to follow, and why."""
    if model.observation_ == "visits":
        yield "Visits do not show how long a stay lasted, so the sojourns are taken as exponential."
    elif model.sojourn == "auto" and model.sojourn_ != "exponential":
        yield f"The exponential law plainly misses the sojourns, so the {model.sojourn_} law is taken, by BIC."
    else:
        yield f"The sojourns are taken to follow the {model.sojourn_} law."


def standard_errors(model: "MarkovChain | MarkovMixture") -> Iterator[str]:
    """Say which kind of standard errors a model has. A mixture shows errors only for its membership's covariates."""
    if hasattr(model, "membership") and model.membership is None:
        return
    if model.errors_ == "robust":
        yield "The standard errors are robust, so intervals hold even if some individuals move faster than others."
        return
    reason = "There are too few individuals for robust errors. " if model.errors == "robust" else ""
    yield f"{reason}The standard errors are the model's, and are too small if some move faster than others."
