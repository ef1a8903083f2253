"""What not knowing the clusters takes from a mixture's information (Louis), and the scores of independent groups."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import safe_log
from cfda_jax.kernels.markov.em import point_of
from cfda_jax.kernels.markov.mixture import MixtureParameters, Statistics, joint_log_densities, sojourn_scores
from cfda_jax.pytrees import Leaf


class Information(NamedTuple):
    missing: Float[Leaf, "parameter parameter"]
    groups: Float[Leaf, "group parameter"]
    """The scores of independent groups, for the sandwich."""


class Coordinates(NamedTuple):
    """Parameters, by their places in a cluster's row: its weight, jumps, rates, shapes and slopes."""

    clusters: Int[Leaf, " parameter"]
    places: Int[Leaf, " parameter"]


def _loadings(
    parameters: MixtureParameters, columns: Int[Array, " feature"], by_sum: Array
) -> Float[Array, "cluster place feature"]:
    """Each score is linear in the features: a jump counts for itself, against its rivals, and as an exit."""
    n_clusters, n_states = parameters.rates.shape
    is_jump = columns < n_states**2
    kinds = jnp.where(is_jump, 0, columns // n_states - n_states + 1)
    states = jnp.where(is_jump, columns // n_states, columns % n_states)
    of_state = states == jnp.arange(n_states)[:, None]
    rivals = parameters.transition_matrices[..., None] * (of_state & is_jump)[:, None]
    by_jump = (columns == jnp.arange(n_states**2)[:, None]) - rivals.reshape(n_clusters, n_states**2, -1)
    by_law = by_sum[kinds, :, states].transpose(1, 2, 0)[:, :, None] * of_state
    return jnp.concatenate([0 * by_jump[:, :1], by_jump, by_law.reshape(n_clusters, 2 * n_states, -1)], axis=1)


def _of_tile(
    tile: Statistics, parameters: MixtureParameters, slopes: Array, wanted: Coordinates, sojourn: str
) -> tuple[Float[Array, "parameter parameter"], Float[Array, "parameter path"]]:
    """The covariance of the scores given the paths, and each path's score."""
    clusters, places = wanted
    joint = joint_log_densities(parameters, tile, sojourn)
    by_sum, apart = sojourn_scores(parameters, tile, sojourn)
    loadings = _loadings(parameters, tile.columns, by_sum)
    size = point_of(parameters).shape[1]
    is_odds = ((places == 0) | (places >= size))[:, None]
    scores = loadings.at[clusters, places].get(mode="fill", fill_value=0) @ tile.features
    if apart is not None:
        own = places - (size - apart.shape[1])
        scores += apart[clusters, own] * (own >= 0)[:, None]
    covariates = tile.features[:0] if tile.covariates is None else tile.covariates
    columns = jnp.pad(covariates, ((1, 0), (0, 0)), constant_values=1)
    scores = jnp.where(is_odds, columns[jnp.maximum(places - size + 1, 0)], scores)

    leaning = slopes @ covariates
    prior = jax.nn.softmax(safe_log(parameters.weights, -1e30)[:, None] + leaning, axis=0)
    means = scores * jax.nn.softmax(joint + leaning, axis=0)[clusters]
    weighted = means * tile.weights
    missing = weighted @ scores.T * (clusters[:, None] == clusters) - weighted @ means.T
    return missing, (means - scores * prior[clusters] * is_odds) * tile.weights


def missing_information(
    block: Statistics,
    n_tiles: int,
    grouping: tuple[Int[Array, "tile path"], Float[Array, "tile path"]] | None,
    parameters: MixtureParameters,
    slopes: Float[Array, "cluster slope"],
    wanted: Coordinates,
    sojourn: str,
    n_groups: int,
) -> Information:
    """Sum over the first tiles of a block. `grouping` has each path's group, and a factor for its score there."""

    def add_tile(number: Array, found: Information) -> Information:
        tile = jax.tree.map(lambda field: field[number], block)
        missing, scores = _of_tile(tile, parameters, slopes, wanted, sojourn)
        if grouping is None:
            return Information(found.missing + missing, found.groups)
        groups, factors = grouping
        return Information(found.missing + missing, found.groups.at[groups[number]].add((scores * factors[number]).T))

    count = len(wanted.places)
    return jax.lax.fori_loop(0, n_tiles, add_tile, Information(jnp.zeros((count, count)), jnp.zeros((n_groups, count))))
