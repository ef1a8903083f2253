"""A mixture of chains that are seen at visits. In each cluster an individual's pairs of visits are independent."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.kernels.folds import Fold
from cfda_jax.kernels.markov.rates import Intervals, RateModel, contributions
from cfda_jax.pytrees import Leaf

# A pair is never less likely than the exponential of this, so that one which nobody makes adds 0.
LEAST_LOG = -700.0


class Pairs(NamedTuple):
    """A spare one is all 0."""

    before: Int[Leaf, "*pair"]
    after: Int[Leaf, "*pair"]
    lengths: Float[Leaf, "*pair"]


class Panel(NamedTuple):
    """A row for each individual."""

    visits: Pairs | Float[Leaf, "path kind"]
    """Their pairs. Or, where all visit at the same few distances, how often they make each kind of pair."""
    columns: Float[Leaf, "path column"]
    weights: Float[Leaf, " path"]
    owners: Int[Leaf, " path"]


class Clusters(NamedTuple):
    """Its parameters are the log rates, and then the log odds of all clusters but the first."""

    chain: RateModel
    log_rates: Float[Leaf, "cluster jump"]
    log_odds: Float[Leaf, "cluster column"]
    kinds: Pairs | None

    @property
    def size(self) -> int:
        return self.log_rates.size + self.log_odds[1:].size


def _of_pairs(pairs: Pairs, model: Clusters) -> Float[Array, "cluster 1+jump pair"]:
    """The log-likelihood, and below it its gradient in the cluster's log rates."""
    count = len(model.log_rates)
    before, after, lengths = (jnp.tile(field, count)[:, None] for field in pairs)
    tile = Intervals(before, before, after, jnp.zeros(before.shape, bool), lengths, lengths, lengths[..., None])
    found = contributions(tile, model.log_rates.T.repeat(len(pairs.lengths), axis=1), model.chain)
    both = jnp.vstack([jnp.maximum(found.logs, LEAST_LOG), found.by_log_rate])
    return both.reshape(len(both), count, -1).swapaxes(0, 1)


def _of_paths(tile: Panel, model: Clusters) -> Float[Array, "cluster 1+jump path"]:
    """Counts of kinds need a few exponentials for a whole tile, and not one for each pair."""
    if model.kinds is not None:
        return _of_pairs(model.kinds, model) @ jnp.transpose(tile.visits)  # type: ignore[arg-type]
    nothing = jnp.zeros((len(model.log_rates), 1 + model.log_rates.shape[1], len(tile.weights)))
    by_pair = jax.tree.map(jnp.transpose, tile.visits)
    return jax.lax.scan(lambda total, pairs: (total + _of_pairs(pairs, model), None), nothing, by_pair)[0]


class _Each(NamedTuple):
    joint: Float[Array, "cluster path"]
    logs: Float[Array, " path"]
    posteriors: Float[Array, "cluster path"]
    scores: Float[Array, "parameter path"]


def _each(tile: Panel, model: Clusters) -> _Each:
    own = _of_paths(tile, model)
    log_priors = jax.nn.log_softmax(model.log_odds @ tile.columns.T, axis=0)
    joint = own[:, 0] + log_priors
    logs = jax.nn.logsumexp(joint, axis=0)
    posteriors = jnp.exp(joint - logs)
    by_rate = posteriors[:, None] * own[:, 1:]
    by_odds = (posteriors - jnp.exp(log_priors))[1:, None] * tile.columns.T
    return _Each(joint, logs, posteriors, jnp.vstack([part.reshape(-1, len(logs)) for part in (by_rate, by_odds)]))


def joint_log_densities(tile: Panel, model: Clusters) -> Float[Array, "path cluster"]:
    return _each(tile, model).joint.T


class MixtureSlope(NamedTuple):
    log_likelihood: Float[Leaf, ""]
    gradient: Float[Leaf, " parameter"]
    sizes: Float[Leaf, " cluster"]
    log_classification: Float[Leaf, ""]
    """The sum of the logarithms of each individual's largest posterior."""


def _no_slope(model: Clusters) -> MixtureSlope:
    return MixtureSlope(jnp.zeros(()), jnp.zeros(model.size), jnp.zeros(len(model.log_rates)), jnp.zeros(()))


def _add_slope(slope: MixtureSlope, tile: Panel, model: Clusters) -> MixtureSlope:
    found = _each(tile, model)
    each = found.logs, found.scores, found.posteriors, found.joint.max(axis=0) - found.logs
    return MixtureSlope(*(total + own @ tile.weights for total, own in zip(slope, each, strict=True)))


MIXTURE_SLOPE = Fold(_no_slope, _add_slope)


def _add_group_scores(table: Array, tile: Panel, inputs: tuple[Clusters, Array]) -> Float[Array, "group parameter"]:
    return table.at[tile.owners].add((_each(tile, inputs[0]).scores * tile.weights).T)


MIXTURE_GROUP_SCORES = Fold(lambda inputs: jnp.zeros((len(inputs[1]), inputs[0].size)), _add_group_scores)
"""The owners are groups here. The second input has an entry for each."""
