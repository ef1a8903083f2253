"""The likelihood of a mixture of Markov or semi-Markov chains, and the E step.

Paths run along the last axis here, so that the few clusters do not end up in the vector lanes.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import row_sums, safe_log, segment_sum
from cfda_jax.data.packed import Padded
from cfda_jax.kernels.common import cast
from cfda_jax.kernels.folds import Fold, add_trees
from cfda_jax.kernels.markov.laws import LAWS, PIECEWISE, capped_exp
from cfda_jax.kernels.markov.pieces import (
    BinSums,
    Pieces,
    Stays,
    bin_sums,
    on_mean_scale,
    path_scores,
    stay_log_densities,
    stays_of,
)
from cfda_jax.kernels.markov.sojourns import path_counts, path_sojourns, split_columns
from cfda_jax.pytrees import Leaf

# A jump is never less likely than this, so that one which the fit never saw has a finite likelihood.
LEAST_PROBABILITY = 1e-12
# The weight, in individuals, with which the M step leans on a fallback where a cluster has no data.
SMOOTHING = 1e-8


class MixtureParameters(NamedTuple):
    """The parameters of a mixture of chains, as a pytree.

    Parameters
    ----------
    weights : array of shape (cluster,)
        The share of each cluster.
    transition_matrices : array of shape (cluster, from, to)
        The probability of each next state.
    rates : array of shape (cluster, state)
        The rate at which each state is left. A state with rate 0 is absorbing.
    shapes : array of shape (cluster, state), pair of arrays or None
        The shapes of the laws other than the exponential. For the piecewise law they are the `starts` of the bins, by
        (state, bin), and the `factors` that multiply the rate in each, by (cluster, state, bin).

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.markov(200, [[0, 1], [1, 0]], [1, 2], 5, random_state=0)
    >>> parameters = cf.MarkovMixture(1).fit(paths).parameters_
    >>> parameters.transition_matrices.shape
    (1, 2, 2)
    """

    weights: Float[Array, " cluster"]
    transition_matrices: Float[Array, "cluster state state"]
    rates: Float[Array, "cluster state"]
    shapes: Any = None


class Statistics(NamedTuple):
    """A tile of paths. Only the columns that occur in it are held.

    The columns are the jumps and the times. Other laws have the sums of their statistic and of log t in place of times.
    """

    weights: Float[Leaf, " path"]
    features: Float[Leaf, "feature path"]
    columns: Int[Leaf, " feature"]
    states: Int[Leaf, "slot path"] | None = None
    log_times: Float[Leaf, "slot path"] | None = None
    """Of the sojourns that no sum stands for: those that are cut off, and all under Weibull's law."""
    covariates: Float[Leaf, "slope path"] | None = None
    stays: Stays | None = None
    """Under the piecewise law, which has no other use for the times."""


def n_columns(n_states: int, sojourn: str) -> int:
    return n_states * (n_states + 1 + (sojourn in LAWS))


class Expectations(NamedTuple):
    """Sums over paths, weighted by the posterior probabilities."""

    log_likelihood: Float[Array, ""]
    log_classification: Float[Array, ""]
    """The sum of the log posterior probabilities of the most likely clusters."""
    sizes: Float[Array, " cluster"]
    totals: Float[Array, "cluster column"]
    gradient: Float[Array, "cluster state 2"] | None
    """Of the sojourns' expected log-likelihood, in log rate and log shape."""
    hessian: Float[Array, "cluster state 2 2"] | None
    odds_gradient: Float[Array, "cluster column"] | None = None
    """In the prior log odds' intercepts and slopes, if they have covariates."""
    odds_information: Float[Array, "cluster*column cluster*column"] | None = None
    in_bins: BinSums | None = None
    """Under the piecewise law."""


def statistics_of(
    padded: Padded,
    n_states: int,
    columns: Array,
    sojourn: str,
    censored: bool,
    shortest: Array | float,
    bin_starts: Float[Array, "state bin"] | None = None,
) -> Statistics:
    """For the laws whose density may be 0 or infinite at 0, a sojourn of no length lasts `shortest`."""
    keys, amounts = path_counts(padded, n_states)
    apart = []
    if sojourn in LAWS:
        law, (states, durations, last, rest), slots = LAWS[sojourn], path_sojourns(padded), keys.shape[1] // 2
        logs = jnp.log(durations := jnp.where(durations > 0, durations, shortest))
        whole = [jnp.where(states >= 0, states.astype("int32") + n_states * (n_states + own), -1) for own in (0, 1)]
        keys = jnp.concatenate([keys[:, :slots], *whole], axis=1)
        amounts = jnp.concatenate([amounts[:, :slots], law.statistic(durations, logs), logs], axis=1)
        apart = [(states.T, logs.T)] * (law.log_survival is None)
        apart += [(jnp.where(rest > 0, last, -1)[None], safe_log(rest)[None])] * censored
    # The last place is that of key -1.
    places = (
        segment_sum(jnp.arange(1.0, len(columns) + 1), columns, n_columns(n_states, sojourn) + 1).astype("int32") - 1
    )
    features = row_sums(amounts, places[keys], len(columns)).T
    states_apart, log_times = map(jnp.concatenate, zip(*apart, strict=True)) if apart else (None, None)
    stays = None if bin_starts is None else stays_of(padded, bin_starts, censored, shortest)
    return Statistics(padded.weights, features, columns, states_apart, log_times, stays=stays)


def as_reported(parameters: MixtureParameters) -> MixtureParameters:
    """The piecewise law's rate is free, and is chosen to be 1 over the mean sojourn."""
    if not isinstance(parameters.shapes, Pieces):
        return parameters
    return MixtureParameters(*parameters[:2], *on_mean_scale(parameters.rates, parameters.shapes))


def in_order(parameters: MixtureParameters, clusters: Int[Leaf, " cluster"]) -> MixtureParameters:
    weights, matrices, rates, shapes = parameters
    shapes = shapes._replace(factors=shapes.factors[clusters]) if isinstance(shapes, Pieces) else shapes[clusters]
    return MixtureParameters(weights[clusters], matrices[clusters], rates[clusters], shapes)


def bin_starts_of(parameters: MixtureParameters) -> Float[Array, "state bin"] | None:
    return parameters.shapes.starts if isinstance(parameters.shapes, Pieces) else None


def law_coefficients(parameters: MixtureParameters, sojourn: str) -> Float[Array, "sum cluster state"]:
    """Those of the exits, the statistic and log t. The exponential law has no third, and its statistic is the time."""
    moving = parameters.rates > 0
    if sojourn == PIECEWISE:
        return jnp.zeros((2, *moving.shape), parameters.rates.dtype)
    if sojourn not in LAWS:
        return jnp.stack([safe_log(parameters.rates), -parameters.rates])
    return moving * jnp.stack(
        LAWS[sojourn].coefficients(safe_log(parameters.rates), jnp.where(moving, jnp.asarray(parameters.shapes), 1))
    )


def _apart(
    parameters: MixtureParameters, tile: Statistics, sojourn: str
) -> tuple[Array, Float[Array, "cluster slot path"]]:
    """Shape times y, and the log-likelihood, of the sojourns that are held apart."""
    assert tile.states is not None and tile.log_times is not None
    moving, log_survival = parameters.rates > 0, LAWS[sojourn].log_survival
    shapes = jnp.where(moving, jnp.asarray(parameters.shapes), 1)
    counted, shape = (tile.states >= 0) & moving[:, tile.states], shapes[:, tile.states]
    y = jnp.where(counted, safe_log(parameters.rates)[:, tile.states] + tile.log_times, 0)
    values = -capped_exp(shape * y) if log_survival is None else log_survival(y, shape, gammaln(shapes)[:, tile.states])
    return shape * y, jnp.where(counted, values, 0)


def _law_derivatives(
    parameters: MixtureParameters, tile: Statistics, sojourn: str, posterior: Array, totals: Array
) -> tuple[Array, Array]:
    n_states, shapes = parameters.rates.shape[1], jnp.asarray(parameters.shapes)
    jumps, statistics = split_columns(totals[:, :-n_states], n_states)
    sums, weibull = (
        jnp.stack([jumps.sum(axis=-1), statistics, totals[:, -n_states:]]),
        LAWS[sojourn].log_survival is None,
    )

    def by_state(values: Float[Array, "*batch cluster slot path"]) -> Float[Array, "*batch cluster state"]:
        return jnp.einsum(
            "...csp,spx->...cx", values * posterior[:, None], jax.nn.one_hot(tile.states, n_states, dtype=totals.dtype)
        )

    # Each cluster and state has its own two parameters, so moving all at once gives every derivative.
    def expected(move: Float[Array, "2"]) -> Array:
        moved = parameters._replace(rates=parameters.rates * jnp.exp(move[0]), shapes=shapes * jnp.exp(move[1]))
        summed = (law_coefficients(moved, sojourn) * sums).sum(axis=0)
        return summed if weibull or tile.states is None else summed + by_state(_apart(moved, tile, sojourn)[1])

    hessian, gradient = jax.jacfwd(lambda move: (jax.jacfwd(expected)(move),) * 2, has_aux=True)(
        jnp.zeros(2, totals.dtype)
    )
    if not weibull:
        return gradient, hessian
    z, values = _apart(parameters, tile, sojourn)
    plain, once, twice = by_state(jnp.stack([values, values * z, values * z * z]))
    mixed = shapes * (plain + once)
    second = jnp.stack([shapes**2 * plain, mixed, mixed, once + twice], axis=-1).reshape(hessian.shape)
    return gradient + jnp.stack([shapes * plain, once], axis=-1), hessian + second


def joint_log_densities(parameters: MixtureParameters, tile: Statistics, sojourn: str) -> Float[Array, "cluster path"]:
    jumps = jnp.log(jnp.maximum(parameters.transition_matrices, LEAST_PROBABILITY))
    leaving, *stays = law_coefficients(parameters, sojourn)
    coefficients = jnp.concatenate([(jumps + leaving[..., None]).reshape(len(jumps), -1), *stays], axis=1)
    joint = safe_log(parameters.weights, -1e30)[:, None] + coefficients[:, tile.columns] @ tile.features
    if tile.stays is not None:
        return joint + stay_log_densities(parameters.rates, parameters.shapes, tile.stays)
    return joint if tile.states is None else joint + _apart(parameters, tile, sojourn)[1].sum(axis=1)


def sojourn_scores(
    parameters: MixtureParameters, tile: Statistics, sojourn: str
) -> tuple[Float[Array, "sum cluster state 2"], Float[Array, "cluster coordinate path"] | None]:
    """Derivatives in the log rates and the log shapes: of the law's coefficients, and of what no sum stands for."""
    if tile.stays is not None:
        by_bin = path_scores(parameters.rates, parameters.shapes, tile.stays)
        scores = jnp.concatenate([by_bin.sum(axis=2), by_bin.reshape(len(by_bin), -1, by_bin.shape[-1])], axis=1)
        return jnp.zeros((2, *parameters.rates.shape, 2)), scores

    def moved(move: Float[Array, "2"]) -> MixtureParameters:
        return parameters._replace(
            rates=parameters.rates * jnp.exp(move[0]), shapes=parameters.shapes * jnp.exp(move[1])
        )

    def by_state(move: Float[Array, "2"]) -> Float[Array, "cluster state path"]:
        members = jax.nn.one_hot(tile.states, parameters.rates.shape[1])
        return jnp.einsum("csp,spx->cxp", _apart(moved(move), tile, sojourn)[1], members)

    slopes = jax.jacfwd(lambda move: law_coefficients(moved(move), sojourn))(jnp.zeros(2))
    if tile.states is None:
        return slopes, None
    apart = jnp.moveaxis(jax.jacfwd(by_state)(jnp.zeros(2)), -1, 1)
    return slopes, apart.reshape(len(apart), -1, apart.shape[-1])


def expect(parameters: MixtureParameters, tile: Statistics, sojourn: str, slopes: Array | None = None) -> Expectations:
    """The E step. But for the sojourns that are held apart, it is two matrix products."""
    joint, n_states = joint_log_densities(parameters, tile, sojourn), parameters.rates.shape[1]
    if tile.covariates is not None and slopes is not None:
        log_weights = safe_log(parameters.weights, -1e30)[:, None]
        leaning = slopes @ tile.covariates
        most = (log_weights + leaning).max(axis=0)
        prior = jnp.exp(log_weights + leaning - most)
        joint, prior = joint + leaning - most - jnp.log(prior.sum(axis=0)), prior / prior.sum(axis=0)
    top = jax.lax.stop_gradient(joint.max(axis=0))
    odds = jnp.exp(joint - top)
    evidence = odds.sum(axis=0)
    posterior, log_evidence = odds * (tile.weights / evidence), tile.weights @ jnp.log(evidence)
    totals = jnp.zeros((len(joint), n_columns(n_states, sojourn)), joint.dtype)
    totals = totals.at[:, tile.columns].add(posterior @ tile.features.T)
    derivatives = _law_derivatives(parameters, tile, sojourn, posterior, totals) if sojourn in LAWS else (None, None)
    found = Expectations(
        tile.weights @ top + log_evidence,
        -log_evidence,
        posterior.sum(axis=1),
        totals[:, : n_states * (n_states + 1)],
        *derivatives,
    )
    if tile.stays is not None:
        found = found._replace(in_bins=bin_sums(parameters.shapes.starts, tile.stays, posterior))
    if tile.covariates is None or slopes is None:
        return found
    columns = jnp.concatenate([jnp.ones_like(tile.covariates[:1]), tile.covariates])
    spread, clusters = (prior[:, None] * columns).reshape(-1, len(top)), jnp.arange(len(prior)).repeat(len(columns))
    weighted = spread * tile.weights
    within = jnp.tile(weighted @ columns.T, len(prior)) * (clusters[:, None] == clusters)
    return found._replace(
        odds_gradient=(posterior - prior * tile.weights) @ columns.T, odds_information=within - weighted @ spread.T
    )


@cache
def e_step(sojourn: str) -> Fold:
    """Its inputs are the parameters and the slopes of the prior log odds. It sums in float64."""

    def start(inputs: tuple[MixtureParameters, Array]) -> Expectations:
        parameters, slopes = inputs
        n_clusters, n_states = parameters.rates.shape
        n_odds = 1 + slopes.shape[1]
        shapes = [(), (), (n_clusters,), (n_clusters, n_states * (n_states + 1))]
        of_laws = [(n_clusters, n_states, 2), (n_clusters, n_states, 2, 2)] if sojourn in LAWS else [None, None]
        of_odds = [(n_clusters, n_odds), (n_clusters * n_odds,) * 2] if n_odds > 1 else []
        zeros: list[Any] = [None if shape is None else jnp.zeros(shape) for shape in [*shapes, *of_laws, *of_odds]]
        in_bins = BinSums(*jnp.zeros((2, *parameters.shapes.factors.shape))) if sojourn == PIECEWISE else None
        return Expectations(*zeros)._replace(in_bins=in_bins)

    def step(total: Expectations, tile: Statistics, inputs: tuple[MixtureParameters, Array]) -> Expectations:
        parameters, slopes = cast(inputs, tile.weights.dtype)
        return add_trees(total, cast(expect(parameters, tile, sojourn, slopes), float))

    return Fold(start, step)
