"""Who belongs to which cluster: prior log odds that are linear in covariates."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import log_softmax

from cfda_jax.covariates.terms import Terms
from cfda_jax.errors import listing, warn
from cfda_jax.markov.mixture.information import MixtureUncertainty, odds_places


class Membership(NamedTuple):
    """The fitted multinomial logit of the clusters."""

    terms: Terms
    log_odds: Float[np.ndarray, "cluster term"]
    """The coefficients of the scaled design matrix, which are 0 in the first cluster."""
    errors: Float[np.ndarray, "cluster term"]
    """The standard errors of the effects, in the user's units."""

    def log_priors(self, design: Float[np.ndarray, "path term"]) -> Float[np.ndarray, "path cluster"]:
        """Compute each path's log probability of each cluster, given its covariates alone."""
        return log_softmax(design @ self.log_odds.T, axis=1)

    @property
    def effects(self) -> pd.DataFrame:
        """The log odds against the first cluster and their errors, in the user's units."""
        index = pd.MultiIndex.from_product([range(1, len(self.log_odds)), self.terms.names], names=["cluster", "term"])
        estimates = self.log_odds[1:] @ self.terms.to_user_units.T
        return pd.DataFrame({"estimate": estimates.ravel(), "standard_error": self.errors[1:].ravel()}, index)


def _effect_errors(terms: Terms, uncertainty: MixtureUncertainty) -> Float[np.ndarray, "cluster term"]:
    """Compute the errors of the effects by the delta method. They are infinite in a cluster whose share is fixed."""
    is_free = uncertainty.is_free
    n_clusters, n_coordinates = is_free.shape
    n_terms = len(terms.names)
    places = odds_places(n_coordinates, n_slopes=n_terms - 1)
    gradients = np.zeros((n_clusters, n_terms, n_clusters, n_coordinates))
    for cluster in range(n_clusters):
        within_cluster = gradients[cluster, :, cluster]
        within_cluster[:, places] = terms.to_user_units
    return np.where(is_free[:, :1], uncertainty.of_free.errors(gradients[..., is_free]), np.inf)


def fitted_membership(
    terms: Terms,
    shares: Float[np.ndarray, " cluster"],
    slopes: Float[np.ndarray, "cluster covariate"],
    uncertainty: MixtureUncertainty | None,
) -> Membership:
    """Build the logit from the shares at the mean covariates and the slopes. Off a maximum, its errors are infinite."""
    log_odds = np.column_stack([np.log(shares), slopes])
    errors = np.full(log_odds.shape, np.inf) if uncertainty is None else _effect_errors(terms, uncertainty)
    return checked_membership(Membership(terms, log_odds - log_odds[0], errors))


def checked_membership(membership: Membership) -> Membership:
    """Give the logit back, with a warning if some of its effects have no finite error."""
    undetermined = membership.effects.query("standard_error == inf").index
    if len(undetermined):
        warn(
            f"The data do not determine the membership effects {listing(undetermined)}, which have no finite error. "
            "Use fewer clusters or terms."
        )
    return membership
