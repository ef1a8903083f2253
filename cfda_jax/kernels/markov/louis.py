"""The information that a mixture loses by not knowing the clusters, and the scores for its sandwich.

Let s_ic be the score of path i if it is known to be in cluster c, and τ_ic its posterior. By Louis's identity, the
observed information is the expected information with known clusters, less the missing information

    Σ_i w_i Cov(s_ic | path i) = Σ_i w_i (Σ_c τ_ic s_ic s_ic' - m_i m_i'),    m_i = Σ_c τ_ic s_ic.

The mean m_i is the path's score in the mixture. All scores are in the coordinates of em/coordinates.py.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.kernels.markov.em.coordinates import to_point
from cfda_jax.kernels.markov.em.expectation import Slopes
from cfda_jax.kernels.markov.laws import PIECEWISE
from cfda_jax.kernels.markov.mixture import (
    MixtureParameters,
    Statistics,
    joint_log_densities,
    law_coefficients,
    log_shares,
    scale_laws,
    unsummed_terms,
)
from cfda_jax.kernels.markov.pieces import log_factor_scores
from cfda_jax.pytrees import Leaf


class Coordinates(NamedTuple):
    """A list of parameters, each given by its cluster and by its place in that cluster's row of coordinates."""

    clusters: Int[Leaf, " parameter"]
    places: Int[Leaf, " parameter"]


class ScoreGroups(NamedTuple):
    """The independent groups in which a sandwich sums the scores."""

    groups: Int[Leaf, "*path"]
    factors: Float[Leaf, "*path"]
    """What multiplies each path's weighted score in its group."""


class InformationSums(NamedTuple):
    """The sums over paths from which a mixture's errors follow."""

    missing: Float[Leaf, "parameter parameter"]
    group_scores: Float[Leaf, "group parameter"]


class _TileInformation(NamedTuple):
    missing: Float[Array, "parameter parameter"]
    weighted_scores: Float[Array, "parameter path"]


def _coefficient_gradients(parameters: MixtureParameters, sojourn: str) -> Float[Array, "sum cluster state 2"]:
    """Differentiate `law_coefficients` in the log rate and the log shape."""
    if sojourn == PIECEWISE:
        return jnp.zeros((2, *parameters.rates.shape, 2))
    return jax.jacfwd(lambda log_factors: law_coefficients(scale_laws(parameters, log_factors), sojourn))(jnp.zeros(2))


def _feature_loadings(
    parameters: MixtureParameters, columns: Int[Array, " feature"], sojourn: str
) -> Float[Array, "cluster coordinate feature"]:
    """Give the matrix that takes a path's features to the part of its scores that is linear in them.

    The score of log P_xy is N_xy - P_xy Σ_z N_xz. That of a log rate or a log shape is the gradient of the law's
    coefficients times the state's sums, of which the first is its exits. The row of the share is 0.
    """
    n_clusters, n_states = parameters.rates.shape
    is_jump = columns < n_states**2
    feature_sums = jnp.where(is_jump, 0, columns // n_states - n_states + 1)
    feature_states = jnp.where(is_jump, columns // n_states, columns % n_states)
    is_in_state = feature_states == jnp.arange(n_states)[:, None]

    observed_jumps = columns == jnp.arange(n_states**2)[:, None]
    expected_jumps = parameters.transition_matrices[..., None] * (is_in_state & is_jump)[:, None]
    jump_loadings = observed_jumps - expected_jumps.reshape(n_clusters, n_states**2, -1)

    # The axes become (cluster, log rate or log shape, feature).
    gradients = _coefficient_gradients(parameters, sojourn)[feature_sums, :, feature_states].transpose(1, 2, 0)
    law_loadings = (gradients[:, :, None] * is_in_state).reshape(n_clusters, 2 * n_states, -1)
    return jnp.concatenate([0 * jump_loadings[:, :1], jump_loadings, law_loadings], axis=1)


def _unsummed_scores(
    parameters: MixtureParameters, tile: Statistics, sojourn: str
) -> Float[Array, "cluster law_coordinate path"] | None:
    """Differentiate the terms for which no feature stands, in the log rates and then the log shapes or factors."""
    n_clusters, n_states = parameters.rates.shape
    n_paths = len(tile.weights)
    if tile.stays is not None:
        factor_scores = log_factor_scores(parameters.rates, parameters.shapes, tile.stays)
        rate_scores = factor_scores.sum(axis=2)
        return jnp.concatenate([rate_scores, factor_scores.reshape(n_clusters, -1, n_paths)], axis=1)
    unsummed = tile.unsummed
    if unsummed is None:
        return None

    def log_survival_by_state(log_factors: Float[Array, "2"]) -> Float[Array, "cluster state path"]:
        log_survival = unsummed_terms(scale_laws(parameters, log_factors), unsummed, sojourn).log_survival
        return jnp.einsum("csp,spx->cxp", log_survival, jax.nn.one_hot(unsummed.states, n_states))

    scores = jax.jacfwd(log_survival_by_state)(jnp.zeros(2))
    return jnp.moveaxis(scores, -1, 1).reshape(n_clusters, -1, n_paths)


def _chain_scores(
    parameters: MixtureParameters, tile: Statistics, wanted: Coordinates, n_coordinates: int, sojourn: str
) -> Float[Array, "parameter path"]:
    """Differentiate each path's log-likelihood in a cluster, in the wanted jumps, rates and shapes of that cluster."""
    loadings = _feature_loadings(parameters, tile.columns, sojourn)
    scores = loadings.at[wanted.clusters, wanted.places].get(mode="fill", fill_value=0) @ tile.features
    unsummed_scores = _unsummed_scores(parameters, tile, sojourn)
    if unsummed_scores is None:
        return scores
    law_places = wanted.places - (n_coordinates - unsummed_scores.shape[1])
    return scores + unsummed_scores[wanted.clusters, law_places] * (law_places >= 0)[:, None]


def _tile_information(
    tile: Statistics, parameters: MixtureParameters, slopes: Slopes, wanted: Coordinates, sojourn: str
) -> _TileInformation:
    """Compute a tile's missing information, and the w_i m_i of its paths.

    The score of a cluster's prior log odds is z_i if the path is in that cluster, less π_ic z_i wherever it is. The
    second term is no matter for a covariance, so it is only taken off at the end.
    """
    clusters, places = wanted
    n_coordinates = to_point(parameters).shape[1]
    covariates = tile.features[:0] if tile.covariates is None else tile.covariates
    linear_terms = slopes @ covariates
    prior = jax.nn.softmax(log_shares(parameters) + linear_terms, axis=0)
    posterior = jax.nn.softmax(joint_log_densities(parameters, tile, sojourn) + linear_terms, axis=0)

    is_odds = ((places == 0) | (places >= n_coordinates))[:, None]
    design = jnp.pad(covariates, ((1, 0), (0, 0)), constant_values=1)
    odds_scores = design[jnp.maximum(places - n_coordinates + 1, 0)]
    scores = jnp.where(is_odds, odds_scores, _chain_scores(parameters, tile, wanted, n_coordinates, sojourn))

    # A parameter has a score in its own cluster alone, so the sums over clusters have one term each.
    mean_scores = scores * posterior[clusters]
    weighted_means = mean_scores * tile.weights
    second_moments = weighted_means @ scores.T * (clusters[:, None] == clusters)
    return _TileInformation(
        missing=second_moments - weighted_means @ mean_scores.T,
        weighted_scores=(mean_scores - scores * prior[clusters] * is_odds) * tile.weights,
    )


def missing_information(
    tiles: Statistics,
    n_tiles: int,
    grouping: ScoreGroups | None,
    parameters: MixtureParameters,
    slopes: Slopes,
    wanted: Coordinates,
    sojourn: str,
    n_groups: int,
) -> InformationSums:
    """Sum the missing information over the first `n_tiles` of a stack of tiles, and with a grouping the scores too."""

    def add_tile(index: Int[Array, ""], total: InformationSums) -> InformationSums:
        tile = jax.tree.map(lambda field: field[index], tiles)
        information = _tile_information(tile, parameters, slopes, wanted, sojourn)
        group_scores = total.group_scores
        if grouping is not None:
            scores = information.weighted_scores * grouping.factors[index]
            group_scores = group_scores.at[grouping.groups[index]].add(scores.T)
        return InformationSums(total.missing + information.missing, group_scores)

    n_parameters = len(wanted.places)
    zeros = InformationSums(jnp.zeros((n_parameters, n_parameters)), jnp.zeros((n_groups, n_parameters)))
    return jax.lax.fori_loop(0, n_tiles, add_tile, zeros)
