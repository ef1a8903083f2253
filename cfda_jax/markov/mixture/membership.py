"""Who belongs to which cluster: prior log odds that are linear in covariates."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import log_softmax

from cfda_jax.covariates.terms import Terms
from cfda_jax.errors import listing, warn
from cfda_jax.markov.bfgs import Uncertainty


class Membership(NamedTuple):
    terms: Terms
    log_odds: Float[np.ndarray, "cluster column"]
    """The coefficients of the scaled columns, which are 0 in the first cluster."""
    errors: Float[np.ndarray, "cluster column"]
    """Of the effects, in the user's units."""

    def log_priors(self, columns: Float[np.ndarray, "path column"]) -> Float[np.ndarray, "path cluster"]:
        return log_softmax(columns @ self.log_odds.T, axis=1)

    @property
    def effects(self) -> pd.DataFrame:
        index = pd.MultiIndex.from_product([range(1, len(self.log_odds)), self.terms.names], names=["cluster", "term"])
        estimates = self.log_odds[1:] @ self.terms.to_user_units.T
        return pd.DataFrame({"estimate": estimates.ravel(), "standard_error": self.errors[1:].ravel()}, index)


def membership_of(
    terms: Terms, weights: np.ndarray, slopes: np.ndarray, found: tuple[np.ndarray, Uncertainty] | None
) -> Membership:
    log_odds = np.column_stack([np.log(weights), slopes])
    errors = np.full(log_odds.shape, np.inf)
    if found:
        free, uncertainty = found
        gradients = np.zeros((*log_odds.shape, *free.shape))
        for cluster in range(len(free)):
            gradients[cluster, :, cluster][:, np.append(0, np.arange(-slopes.shape[1], 0))] = terms.to_user_units
        errors = np.where(free[:, :1], uncertainty.errors(gradients[..., free]), np.inf)
    return checked_membership(Membership(terms, log_odds - log_odds[0], errors))


def checked_membership(membership: Membership) -> Membership:
    if len(loose := membership.effects.query("standard_error == inf").index):
        warn(
            f"The data do not determine the membership effects {listing(loose)}, which have no finite error. Use "
            "fewer clusters or terms."
        )
    return membership
