"""A mixture of chains that are seen at visits.

Within a cluster k, an individual's pairs of visits are independent. So its log-likelihood there, Lₖ, is the sum of the
chain's log exp(QΔt)[x, y] over its pairs. With πₖ the prior probability of the cluster, a softmax in the covariates,

    log-likelihood  L  = log Σ πₖ exp(Lₖ)
    posterior       τₖ = πₖ exp(Lₖ - L)

The score is τₖ times the gradient of Lₖ for a cluster's log rates, and τₖ - πₖ times the covariates for its log odds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.kernels.folds import Fold
from cfda_jax.kernels.markov.pair_tables import Pairs, TabulatedFold, on_tables
from cfda_jax.kernels.markov.rates import Intervals, RateModel, contributions
from cfda_jax.pytrees import Leaf

# A pair's log-likelihood is kept above this, so that an impossible pair adds 0, and not NaN, if its count is 0.
LEAST_LOG_LIKELIHOOD = -700.0


class Panel(NamedTuple):
    """The visits of some individuals, with a row for each."""

    visits: Pairs | Float[Leaf, "path kind"]
    """Their pairs. If the cohort has few kinds of pair, as with common waves, it is how often they make each kind."""
    columns: Float[Leaf, "path column"]
    """The design matrix of the membership covariates."""
    weights: Float[Leaf, " path"]
    owners: Int[Leaf, " path"]
    """The number of each path."""


class Clusters(NamedTuple):
    """A mixture at one value of its parameters: the log rates, and then the log odds of all clusters but the first."""

    chain: RateModel
    """It says which jumps there are and which states are exact. Its coefficients are not read."""
    log_rates: Float[Leaf, "cluster jump"]
    log_odds: Float[Leaf, "cluster column"]
    kinds: Pairs | None
    """The kinds of pair, if the panels hold their counts."""

    @property
    def n_clusters(self) -> int:
        return len(self.log_rates)

    @property
    def n_parameters(self) -> int:
        return self.log_rates.size + self.log_odds[1:].size


def _pair_terms(pairs: Pairs, model: Clusters) -> Float[Array, "cluster 1+jump pair"]:
    """Compute each pair's log-likelihood in each cluster, and stack its gradient in the log rates below it."""
    # Each pair in each cluster is one interval, in a row of its own.
    before, after, lengths = (jnp.tile(field, model.n_clusters)[:, None] for field in pairs)
    intervals = Intervals(
        before=before,
        after=after,
        continues=jnp.zeros(before.shape, bool),
        lengths=lengths,
        # These three are not read, and need only their shapes.
        owners=before,
        weights=lengths,
        columns=lengths[..., None],
    )
    log_rates = model.log_rates.T.repeat(len(pairs.lengths), axis=1)
    terms = contributions(intervals, log_rates, model.chain)
    stacked = jnp.vstack([jnp.maximum(terms.log_likelihoods, LEAST_LOG_LIKELIHOOD), terms.log_rate_gradients])
    return stacked.reshape(len(stacked), model.n_clusters, -1).swapaxes(0, 1)


def _path_terms(tile: Panel, model: Clusters) -> Float[Array, "cluster 1+jump path"]:
    """Add the pairs' terms up for each path, which gives Lₖ with its gradient below it."""
    if model.kinds is not None:
        # Counts of kinds need a few exponentials for a whole tile, and not one for each pair.
        return _pair_terms(model.kinds, model) @ jnp.transpose(tile.visits)  # type: ignore[arg-type]

    def add_pair(totals: Array, next_pairs: Pairs) -> tuple[Array, None]:
        return totals + _pair_terms(next_pairs, model), None

    n_clusters, n_jumps = model.log_rates.shape
    no_terms = jnp.zeros((n_clusters, 1 + n_jumps, len(tile.weights)))
    totals, _ = jax.lax.scan(add_pair, no_terms, jax.tree.map(jnp.transpose, tile.visits))
    return totals


class _PathLikelihoods(NamedTuple):
    """What a mixture says of each path."""

    joint_log_densities: Float[Array, "cluster path"]
    """log πₖ + Lₖ."""
    log_likelihoods: Float[Array, " path"]
    posteriors: Float[Array, "cluster path"]
    odds_scores: Float[Array, "parameter path"]


def _mixed(cluster_log_likelihoods: Float[Array, "cluster path"], tile: Panel, model: Clusters) -> _PathLikelihoods:
    """Compute the formulas at the top of this module from Lₖ, all but the scores of the log rates."""
    log_priors = jax.nn.log_softmax(model.log_odds @ tile.columns.T, axis=0)
    log_joint = cluster_log_likelihoods + log_priors
    log_likelihoods = jax.nn.logsumexp(log_joint, axis=0)
    posteriors = jnp.exp(log_joint - log_likelihoods)
    odds_scores = (posteriors - jnp.exp(log_priors))[1:, None] * tile.columns.T
    return _PathLikelihoods(log_joint, log_likelihoods, posteriors, odds_scores.reshape(-1, len(log_likelihoods)))


def _path_likelihoods(tile: Panel, model: Clusters) -> tuple[_PathLikelihoods, Float[Array, "parameter path"]]:
    """Compute what the mixture says of each path, and the scores of the log rates."""
    terms = _path_terms(tile, model)
    paths = _mixed(terms[:, 0], tile, model)
    rate_scores = paths.posteriors[:, None] * terms[:, 1:]
    return paths, rate_scores.reshape(model.log_rates.size, -1)


def joint_log_densities(tile: Panel, model: Clusters) -> Float[Array, "path cluster"]:
    """Compute log πₖ + Lₖ for each path and cluster."""
    paths, _ = _path_likelihoods(tile, model)
    return paths.joint_log_densities.T


class MixtureValueAndGradient(NamedTuple):
    """A mixture's log-likelihood and its gradient, with two more weighted sums that the same pass gives."""

    log_likelihood: Float[Leaf, ""]
    gradient: Float[Leaf, " parameter"]
    sizes: Float[Leaf, " cluster"]
    """The sum of each cluster's posteriors."""
    log_classification: Float[Leaf, ""]
    """The sum of the logarithms of each individual's largest posterior."""


def _no_value_and_gradient(model: Clusters) -> MixtureValueAndGradient:
    return MixtureValueAndGradient(
        log_likelihood=jnp.zeros(()),
        gradient=jnp.zeros(model.n_parameters),
        sizes=jnp.zeros(model.n_clusters),
        log_classification=jnp.zeros(()),
    )


def _add_paths(
    total: MixtureValueAndGradient, paths: _PathLikelihoods, weights: Leaf, rate_gradient: Float[Array, " parameter"]
) -> MixtureValueAndGradient:
    log_largest_posteriors = paths.joint_log_densities.max(axis=0) - paths.log_likelihoods
    return MixtureValueAndGradient(
        log_likelihood=total.log_likelihood + paths.log_likelihoods @ weights,
        gradient=total.gradient + jnp.append(rate_gradient, paths.odds_scores @ weights),
        sizes=total.sizes + paths.posteriors @ weights,
        log_classification=total.log_classification + log_largest_posteriors @ weights,
    )


def _add_value_and_gradient(total: MixtureValueAndGradient, tile: Panel, model: Clusters) -> MixtureValueAndGradient:
    paths, rate_scores = _path_likelihoods(tile, model)
    return _add_paths(total, paths, tile.weights, rate_scores @ tile.weights)


MIXTURE_VALUE_AND_GRADIENT = Fold(_no_value_and_gradient, _add_value_and_gradient)
"""Gives `MixtureValueAndGradient`, for `Clusters`."""


def _generators(model: Clusters) -> tuple[Float[Leaf, "cluster jump"], RateModel]:
    return model.log_rates, model.chain


def _listed_pairs(tile: Panel) -> Pairs:
    assert isinstance(tile.visits, Pairs)
    return tile.visits


def _add_log_probs(
    total: MixtureValueAndGradient, tile: Panel, model: Clusters, log_probs: Float[Array, "cluster path pair"]
) -> tuple[MixtureValueAndGradient, Float[Array, "cluster path 1"]]:
    paths = _mixed(jnp.maximum(log_probs, LEAST_LOG_LIKELIHOOD).sum(axis=2), tile, model)
    total = _add_paths(total, paths, tile.weights, rate_gradient=jnp.zeros(model.log_rates.size))
    return total, (paths.posteriors * tile.weights)[..., None]


TABULATED_MIXTURE_VALUE_AND_GRADIENT = on_tables(
    TabulatedFold(MIXTURE_VALUE_AND_GRADIENT, _generators, _listed_pairs, _add_log_probs)
)
"""Gives the same, if the panels list their pairs."""


class MixtureScoreInputs(NamedTuple):
    """The inputs of `MIXTURE_GROUP_SCORES`."""

    model: Clusters
    groups: Float[Leaf, " group"]
    """Only its length is read, which is the number of groups."""


def _no_group_scores(inputs: MixtureScoreInputs) -> Float[Array, "group parameter"]:
    return jnp.zeros((len(inputs.groups), inputs.model.n_parameters))


def _add_group_scores(totals: Array, tile: Panel, inputs: MixtureScoreInputs) -> Float[Array, "group parameter"]:
    paths, rate_scores = _path_likelihoods(tile, inputs.model)
    weighted_scores = jnp.vstack([rate_scores, paths.odds_scores]) * tile.weights
    return totals.at[tile.owners].add(weighted_scores.T)


MIXTURE_GROUP_SCORES = Fold(_no_group_scores, _add_group_scores)
"""Gives the weighted scores within each group, for the sandwich. The panels' `owners` must be their groups."""
