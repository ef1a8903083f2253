"""The influence of each path on each eigenvalue: its weight times the eigenvalue's derivative in that weight.

All of it follows from dlambda = a' (dG - lambda dF) a. For whole paths this has a closed form. With unknown time it is
taken by autodiff in two steps: of the eigenvalue in the cohort's tables, and of the tables in each path's weight.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cfda_jax.arrays import ratio
from cfda_jax.data.packed import Paths
from cfda_jax.kernels.components.censored import CensoredEstimate, estimate_from_tables
from cfda_jax.kernels.components.distances import MeanCurves, state_distances
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.components.products import product_sums
from cfda_jax.kernels.components.scores import Projection, scores
from cfda_jax.kernels.components.spectrum import Metric, explained_variance
from cfda_jax.kernels.components.strata import merge_strata, mixed_occupation
from cfda_jax.kernels.components.tables import Clocks, Tables, add_tables, no_tables
from cfda_jax.pytrees import Leaf


class FittedComponents(NamedTuple):
    """What the influence of whole paths needs of a fitted model."""

    projection: Projection
    eigenvalues: Float[Leaf, " component"]
    weight: float
    """The total weight W of the cohort that was fitted."""
    ridge: float = 0.0


def encoding_influence(paths: Paths, fit: FittedComponents) -> Float[Array, "path component"]:
    """Compute (z_i^2 - lambda a' F_i a) w_i / W, where F_i is the right-hand matrix of path i alone."""
    features = fit.projection.features
    n_components = len(fit.eigenvalues)
    coefficients = fit.projection.vectors.reshape(n_components, features.n_states, -1)

    def squared_norms(blocks: Float[Array, "state basis basis"]) -> Float[Array, " component"]:
        return jnp.einsum("cxi,xij,cxj->c", coefficients, blocks, coefficients)

    def summed_norms(weights: Float[Array, " path"]) -> Float[Array, " component"]:
        terms = product_sums(paths._replace(weights=weights), features).terms
        return squared_norms(features.products(terms))

    # The sum of w_i a' F_i a is linear in the weights. So its gradient holds each a' F_i a, and no F_i is ever formed.
    _, pull_back = jax.vjp(summed_norms, paths.weights)
    path_norms = jax.lax.map(lambda cotangent: pull_back(cotangent)[0], jnp.eye(n_components)).T
    path_norms += fit.ridge * squared_norms(features.gram[None])

    effects = scores(paths, fit.projection) ** 2 - fit.eigenvalues * path_norms
    return effects * paths.weights[:, None] / fit.weight


class EstimatedWeights(NamedTuple):
    """State weights that are 1 over an integral s_x of the data, through which a path moves the eigenvalues too."""

    curves: MeanCurves
    by_variance: bool
    """Whether s_x is the integral of p_x (1 - p_x), and not that of p_x."""
    importance: Float[Leaf, "component state"]


def mfpca_influence(
    paths: Paths, inputs: tuple[FittedComponents, EstimatedWeights | None]
) -> Float[Array, "path component"]:
    """Compute (z_i^2 - lambda) w_i / W, which is the influence if the state weights are fixed.

    If they are estimated, each s_x is the mean of a term s_ix for each path, and the bracket loses

        lambda sum_x (s_ix / s_x - 1) (importance_x - state weight_x).
    """
    fit, estimated = inputs
    effects = scores(paths, fit.projection) ** 2 - fit.eigenvalues
    if estimated is not None:
        curves = estimated.curves
        time_spent, squared_distances = state_distances(paths, curves)
        relative_terms = jnp.where(
            estimated.by_variance, ratio(squared_distances, curves.variances), ratio(time_spent, curves.occupied)
        )
        sensitivities = estimated.importance - curves.state_weights
        effects -= fit.eigenvalues * ((relative_terms - 1) @ sensitivities.T)
    return effects * paths.weights[:, None] / fit.weight


class Component(NamedTuple):
    """One eigenvector, and how the right-hand matrix of its eigenproblem was chosen."""

    vector: Float[Leaf, " feature"]
    metric: Metric
    by_variance: Bool[Leaf, ""] | None = None
    """Whether the state weights are 1 over the integral of p (1 - p), or over that of p. None if they are fixed."""


def _rayleigh_quotient(tables: Tables, component: Component, clocks: Clocks, features: Features) -> Float[Array, ""]:
    """Compute a' G a / a' F a of a censored cohort. The tables and the clocks have a leading axis of strata."""

    def estimate_stratum(stratum: tuple[Tables, Clocks]) -> CensoredEstimate:
        stratum_tables, stratum_clocks = stratum
        return estimate_from_tables(stratum_tables, stratum_clocks, features)

    sums, probabilities = jax.lax.map(estimate_stratum, (tables, clocks))
    metric = component.metric
    if component.by_variance is not None and metric.state_weights is not None:
        # The state weights are estimated anew, so that they have their part in the gradient.
        shared_clock = jax.tree.map(lambda field: field[0], clocks.chain)
        occupation = mixed_occupation(probabilities, sums.centred.weight, shared_clock)
        integrals = jnp.where(component.by_variance, occupation.variances, occupation.occupied)
        state_weights = ratio(1, integrals * (metric.state_weights > 0))
        metric = metric._replace(state_weights=state_weights / state_weights.sum())
    return explained_variance(component.vector[None], merge_strata(sums), features, metric)


def eigenvalue_and_gradient(
    tables: Tables, component: Component, clocks: Clocks, features: Features
) -> tuple[Float[Array, ""], Tables]:
    """Compute an eigenvalue and its gradient in the tables, which at an eigenvector are those of the quotient."""
    return jax.value_and_grad(_rayleigh_quotient)(tables, component, clocks, features)


def censored_influence(paths: Paths, inputs: tuple[Tables, Clocks]) -> Float[Array, " path"]:
    """Compute w_i <gradient, d tables / d w_i>, given the eigenvalue's gradient in the tables of the paths' stratum.

    The tables are linear in the weights, so their derivative needs only this tile.
    """
    gradient, clocks = inputs

    def tile_tables(weights: Float[Array, " path"]) -> Tables:
        return add_tables(no_tables(clocks), paths._replace(weights=weights), clocks)

    _, pull_back = jax.vjp(tile_tables, paths.weights)
    (derivatives,) = pull_back(gradient)
    return paths.weights * derivatives
