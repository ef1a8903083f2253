"""The E step: each path's posterior probability of each cluster, and the sums over paths that these weight.

With the log-likelihood L_ic of path i in cluster c, which mixture.py gives, the posterior is

    τ_ic = π_c exp(L_ic) / Σ_d π_d exp(L_id).

With covariates z, each path has the prior π_ic ∝ π_c exp(z_i' β_c) in place of π_c. The β_c are called the slopes.
"""

from collections.abc import Callable
from functools import cache, reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.kernels.common import cast
from cfda_jax.kernels.folds import Fold, add_trees
from cfda_jax.kernels.markov.laws import LAWS, PIECEWISE
from cfda_jax.kernels.markov.mixture import (
    MixtureParameters,
    Statistics,
    UnsummedSojourns,
    joint_log_densities,
    law_coefficients,
    log_shares,
    n_columns,
    scale_laws,
    unsummed_terms,
)
from cfda_jax.kernels.markov.pieces import BinSums, bin_sums
from cfda_jax.kernels.markov.sojourns import split_columns

Sums = TypeVar("Sums")
Slopes = Float[Array, "cluster covariate"]


class LawDerivatives(NamedTuple):
    """The derivatives of the sojourns' expected log-likelihood, in the log rate and the log shape of each law."""

    gradient: Float[Array, "cluster state 2"]
    hessian: Float[Array, "cluster state 2 2"]


class OddsDerivatives(NamedTuple):
    """The derivatives of the expected log prior, in the intercept and the slopes of each cluster's log odds."""

    gradient: Float[Array, "cluster term"]
    information: Float[Array, "cluster*term cluster*term"]
    """Minus the Hessian."""


class Expectations(NamedTuple):
    """The sums over paths that the M step needs. Each path counts with its case weight w_i."""

    log_likelihood: Float[Array, ""]
    log_classification: Float[Array, ""]
    """The sum of log max_c τ_ic, which ICL needs."""
    sizes: Float[Array, " cluster"]
    """The sum of τ_ic."""
    totals: Float[Array, "cluster column"]
    """The sums of τ_ic N_xy, and of τ_ic T_x under the exponential law. `split_columns` takes them apart."""
    laws: LawDerivatives | None = None
    """Present under a law with a shape."""
    odds: OddsDerivatives | None = None
    """Present if the prior has covariates."""
    bins: BinSums | None = None
    """Present under the piecewise law."""


def _sum_by_state(
    terms: Float[Array, "*batch cluster slot path"],
    sojourns: UnsummedSojourns,
    posterior: Float[Array, "cluster path"],
    n_states: int,
) -> Float[Array, "*batch cluster state"]:
    """Sum a term of each unsummed sojourn over the sojourns in each state, weighted by the posterior."""
    is_in_state = jax.nn.one_hot(sojourns.states, n_states, dtype=posterior.dtype)
    return jnp.einsum("...csp,spx->...cx", terms * posterior[:, None], is_in_state)


def _weibull_derivatives(
    parameters: MixtureParameters, sojourns: UnsummedSojourns, posterior: Float[Array, "cluster path"]
) -> LawDerivatives:
    """Differentiate Weibull's terms v = -exp(u), where u = α log(λ t), in closed form.

    In log λ and log α the gradient of v is (α v, u v), and its Hessian has the entries α^2 v, α (v + u v) and
    u v + u^2 v. So three sums over the sojourns give everything.
    """
    shapes = parameters.shapes
    v, u = unsummed_terms(parameters, sojourns, "weibull")
    sum_v, sum_uv, sum_uuv = _sum_by_state(jnp.stack([v, v * u, v * u * u]), sojourns, posterior, shapes.shape[1])
    mixed = shapes * (sum_v + sum_uv)
    hessian = jnp.stack([shapes**2 * sum_v, mixed, mixed, sum_uv + sum_uuv], axis=-1)
    return LawDerivatives(jnp.stack([shapes * sum_v, sum_uv], axis=-1), hessian.reshape(*shapes.shape, 2, 2))


def _law_derivatives(
    parameters: MixtureParameters,
    unsummed: UnsummedSojourns | None,
    sojourn: str,
    posterior: Float[Array, "cluster path"],
    totals: Float[Array, "cluster column"],
) -> LawDerivatives:
    """Differentiate the expected log-likelihood of the sojourns twice, for Newton's step on a law with a shape."""
    parameters = parameters._replace(shapes=jnp.asarray(parameters.shapes))
    n_states = parameters.rates.shape[1]
    is_weibull = LAWS[sojourn].is_weibull
    jumps, statistic_sums = split_columns(totals[:, :-n_states], n_states)
    log_time_sums = totals[:, -n_states:]
    sums = jnp.stack([jumps.sum(axis=-1), statistic_sums, log_time_sums])

    def expected_log_likelihood(log_factors: Float[Array, "2"]) -> Float[Array, "cluster state"]:
        scaled = scale_laws(parameters, log_factors)
        summed_part = (law_coefficients(scaled, sojourn) * sums).sum(axis=0)
        if unsummed is None or is_weibull:
            return summed_part
        log_survival = unsummed_terms(scaled, unsummed, sojourn).log_survival
        return summed_part + _sum_by_state(log_survival, unsummed, posterior, n_states)

    def gradient_with_copy(log_factors: Float[Array, "2"]) -> tuple[Array, Array]:
        gradient = jax.jacfwd(expected_log_likelihood)(log_factors)
        return gradient, gradient

    hessian, gradient = jax.jacfwd(gradient_with_copy, has_aux=True)(jnp.zeros(2, totals.dtype))
    derivatives = LawDerivatives(gradient, hessian)
    if unsummed is not None and is_weibull:
        return add_trees(derivatives, _weibull_derivatives(parameters, unsummed, posterior))
    return derivatives


def _with_covariate_prior(
    log_joint: Float[Array, "cluster path"], parameters: MixtureParameters, linear_terms: Float[Array, "cluster path"]
) -> tuple[Float[Array, "cluster path"], Float[Array, "cluster path"]]:
    """Replace π_c by π_ic in the joint log densities, given z_i' β_c. Give these densities, and then the π_ic."""
    log_odds = log_shares(parameters) + linear_terms
    largest = log_odds.max(axis=0)
    odds = jnp.exp(log_odds - largest)
    total_odds = odds.sum(axis=0)
    return log_joint + linear_terms - largest - jnp.log(total_odds), odds / total_odds


def _odds_derivatives(
    covariates: Float[Array, "covariate path"],
    weights: Float[Array, " path"],
    prior: Float[Array, "cluster path"],
    posterior: Float[Array, "cluster path"],
) -> OddsDerivatives:
    """Differentiate the multinomial logit of the prior, with the weighted `posterior` as its response.

    With an intercept in z, the gradient is Σ w_i (τ_ic - π_ic) z_i, and the information between the clusters c and d is
    Σ w_i (π_ic [c = d] - π_ic π_id) z_i z_i'.
    """
    n_clusters, n_paths = prior.shape
    design = jnp.concatenate([jnp.ones_like(covariates[:1]), covariates])
    prior_design = (prior[:, None] * design).reshape(-1, n_paths)
    weighted_design = prior_design * weights
    clusters = jnp.arange(n_clusters).repeat(len(design))
    within_clusters = jnp.tile(weighted_design @ design.T, n_clusters) * (clusters[:, None] == clusters)
    return OddsDerivatives(
        gradient=(posterior - prior * weights) @ design.T,
        information=within_clusters - weighted_design @ prior_design.T,
    )


def e_step(parameters: MixtureParameters, tile: Statistics, sojourn: str, slopes: Slopes | None = None) -> Expectations:
    """Take the E step on one tile. But for the unsummed sojourns, it is two matrix products."""
    n_clusters, n_states = parameters.rates.shape
    log_joint = joint_log_densities(parameters, tile, sojourn)
    prior = None
    if tile.covariates is not None and slopes is not None:
        log_joint, prior = _with_covariate_prior(log_joint, parameters, slopes @ tile.covariates)

    # Densities are taken relative to each path's likeliest cluster, whose posterior is then 1 over their sum.
    largest = jax.lax.stop_gradient(log_joint.max(axis=0))
    relative_joint = jnp.exp(log_joint - largest)
    relative_evidence = relative_joint.sum(axis=0)
    log_largest, log_relative_evidence = jnp.stack([largest, jnp.log(relative_evidence)]) @ tile.weights
    posterior = relative_joint * (tile.weights / relative_evidence)  # w_i τ_ic

    totals = jnp.zeros((n_clusters, n_columns(n_states, sojourn)), log_joint.dtype)
    totals = totals.at[:, tile.columns].add(posterior @ tile.features.T)

    laws = odds = bins = None
    if sojourn in LAWS:
        laws = _law_derivatives(parameters, tile.unsummed, sojourn, posterior, totals)
    if tile.stays is not None:
        bins = bin_sums(parameters.shapes.starts, tile.stays, posterior)
    if tile.covariates is not None and prior is not None:
        odds = _odds_derivatives(tile.covariates, tile.weights, prior, posterior)
    return Expectations(
        log_likelihood=log_largest + log_relative_evidence,
        log_classification=-log_relative_evidence,
        sizes=posterior.sum(axis=1),
        totals=totals[:, : n_states * (n_states + 1)],
        laws=laws,
        odds=odds,
        bins=bins,
    )


def sum_over_tiles(function: Callable[[Statistics], Sums], buckets: list[Statistics]) -> Sums:
    """Add up a function of one tile over a cohort, whose buckets each have a leading axis of tiles."""

    def bucket_total(bucket: Statistics) -> Sums:
        return jax.tree.map(lambda field: field.sum(axis=0), jax.lax.map(function, bucket))

    return reduce(add_trees, map(bucket_total, buckets))


def cohort_e_step(parameters: MixtureParameters, buckets: list[Statistics], sojourn: str) -> Expectations:
    """Take the E step on a whole cohort that a public kernel holds."""
    return sum_over_tiles(lambda tile: e_step(parameters, tile, sojourn), buckets)


class EStepInputs(NamedTuple):
    """The mixture at which an estimator takes the E step."""

    parameters: MixtureParameters
    slopes: Slopes


def _zero_expectations(inputs: EStepInputs, sojourn: str) -> Expectations:
    n_clusters, n_states = inputs.parameters.rates.shape
    n_terms = 1 + inputs.slopes.shape[1]
    laws = odds = bins = None
    if sojourn in LAWS:
        laws = LawDerivatives(jnp.zeros((n_clusters, n_states, 2)), jnp.zeros((n_clusters, n_states, 2, 2)))
    if n_terms > 1:
        n_odds = n_clusters * n_terms
        odds = OddsDerivatives(jnp.zeros((n_clusters, n_terms)), jnp.zeros((n_odds, n_odds)))
    if sojourn == PIECEWISE:
        exits, times = jnp.zeros((2, *inputs.parameters.shapes.factors.shape))
        bins = BinSums(exits, times)
    return Expectations(
        log_likelihood=jnp.zeros(()),
        log_classification=jnp.zeros(()),
        sizes=jnp.zeros(n_clusters),
        totals=jnp.zeros((n_clusters, n_states * (n_states + 1))),
        laws=laws,
        odds=odds,
        bins=bins,
    )


@cache
def e_step_fold(sojourn: str) -> Fold:
    """Give the E step as a fold for the engine. It works in the precision of the tiles, and adds them up in float64."""

    def start(inputs: EStepInputs) -> Expectations:
        return _zero_expectations(inputs, sojourn)

    def step(total: Expectations, tile: Statistics, inputs: EStepInputs) -> Expectations:
        parameters, slopes = cast(inputs, tile.weights.dtype)
        return add_trees(total, cast(e_step(parameters, tile, sojourn, slopes), float))

    return Fold(start, step)
