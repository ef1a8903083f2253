"""The likelihood of a mixture of Markov or semi-Markov chains, and the two steps of EM.

Paths run along the last axis here, so that the few clusters do not end up in the vector lanes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import namespace, ratio, row_sums, segment_sum
from cfda_jax.data.padded import Padded
from cfda_jax.kernels.common import cast, in_time_dtype, kernel
from cfda_jax.kernels.laws import LAWS, SOJOURNS, capped_exp
from cfda_jax.kernels.sojourns import path_counts, path_sojourns, split_columns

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
    shapes : array of shape (cluster, state) or None
        The shapes of the laws other than the exponential.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> parameters = cf.MarkovMixture(1).fit(paths).parameters_
    >>> parameters.transition_matrices.shape
    (1, 2, 2)
    """

    weights: Float[Array, " cluster"]
    transition_matrices: Float[Array, "cluster state state"]
    rates: Float[Array, "cluster state"]
    shapes: Float[Array, "cluster state"] | None = None


class Statistics(NamedTuple):
    """A tile of paths. Only the columns that occur in it are held.

    The columns are the jumps and the times. Other laws have the sums of their statistic and of log t in place of times.
    """

    weights: Float[Array, " path"]
    features: Float[Array, "feature path"]
    columns: Int[Array, " feature"]
    states: Int[Array, "slot path"] | None = None
    log_times: Float[Array, "slot path"] | None = None
    """Of the sojourns that no sum stands for: those that are cut off, and all under Weibull's law."""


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


def safe_log(values: Array, at_zero: float = 0.0) -> Array:
    xp = namespace(values)
    return xp.where(values > 0, xp.log(xp.where(values > 0, values, 1)), at_zero)


def statistics_of(
    padded: Padded, n_states: int, columns: Array, sojourn: str, censored: bool, shortest: Array | float
) -> Statistics:
    """For the laws whose density may be 0 or infinite at 0, a sojourn of no length lasts `shortest`."""
    xp, (keys, amounts), apart = namespace(*padded), path_counts(padded, n_states), []
    if sojourn in LAWS:
        law, (states, durations, last, rest), slots = LAWS[sojourn], path_sojourns(padded), keys.shape[1] // 2
        logs = xp.log(durations := xp.where(durations > 0, durations, shortest))
        whole = [xp.where(states >= 0, states.astype("int32") + n_states * (n_states + own), -1) for own in (0, 1)]
        keys = xp.concatenate([keys[:, :slots], *whole], axis=1)
        amounts = xp.concatenate([amounts[:, :slots], law.statistic(durations, logs), logs], axis=1)
        apart = [(states.T, logs.T)] * (law.log_survival is None)
        apart += [(xp.where(rest > 0, last, -1)[None], safe_log(rest)[None])] * censored
    # The last place is that of key -1.
    places = (
        segment_sum(xp.arange(1.0, len(columns) + 1), columns, n_columns(n_states, sojourn) + 1).astype("int32") - 1
    )
    features = row_sums(amounts, places[keys], len(columns)).T
    return Statistics(padded.weights, features, columns, *map(xp.concatenate, zip(*apart, strict=True)))


def _law_coefficients(parameters: MixtureParameters, sojourn: str) -> Float[Array, "3 cluster state"]:
    moving = parameters.rates > 0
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
        summed = (_law_coefficients(moved, sojourn) * sums).sum(axis=0)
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
    leaving, *stays = (
        _law_coefficients(parameters, sojourn) if sojourn in LAWS else (safe_log(parameters.rates), -parameters.rates)
    )
    coefficients = jnp.concatenate([(jumps + leaving[..., None]).reshape(len(jumps), -1), *stays], axis=1)
    joint = safe_log(parameters.weights, -1e30)[:, None] + coefficients[:, tile.columns] @ tile.features
    return joint if tile.states is None else joint + _apart(parameters, tile, sojourn)[1].sum(axis=1)


def expect(parameters: MixtureParameters, tile: Statistics, sojourn: str) -> Expectations:
    """The E step. But for the sojourns that are held apart, it is two matrix products."""
    joint, n_states = joint_log_densities(parameters, tile, sojourn), parameters.rates.shape[1]
    top = jax.lax.stop_gradient(joint.max(axis=0))
    odds = jnp.exp(joint - top)
    evidence = odds.sum(axis=0)
    posterior, log_evidence = odds * (tile.weights / evidence), tile.weights @ jnp.log(evidence)
    totals = jnp.zeros((len(joint), n_columns(n_states, sojourn)), joint.dtype)
    totals = totals.at[:, tile.columns].add(posterior @ tile.features.T)
    derivatives = _law_derivatives(parameters, tile, sojourn, posterior, totals) if sojourn in LAWS else (None, None)
    return Expectations(
        tile.weights @ top + log_evidence,
        -log_evidence,
        posterior.sum(axis=1),
        totals[:, : n_states * (n_states + 1)],
        *derivatives,
    )


def _newton_step(found: Expectations, shapes: Array, bounds: tuple[float, float]) -> tuple[Array, Array]:
    """An uphill step of at most 1 in log rate and log shape. A shape that presses on its bound stays there."""
    assert found.gradient is not None and found.hessian is not None
    by_rate, by_shape = found.gradient[..., 0], found.gradient[..., 1]
    free = ~(((shapes <= bounds[0] * 1.0001) & (by_shape < 0)) | ((shapes >= bounds[1] * 0.9999) & (by_shape > 0)))
    a, b, d = -found.hessian[..., 0, 0], -found.hessian[..., 0, 1] * free, -found.hessian[..., 1, 1] * free
    least = (a + d) / 2 - jnp.sqrt((a - d) ** 2 / 4 + b**2 + SMOOTHING**2)
    ridge = 2 * jnp.maximum(-least, 0) + 1e-6 * (jnp.abs(a) + jnp.abs(d)) + SMOOTHING
    a, d, by_shape = a + ridge, d + ridge, by_shape * free
    steps = jnp.stack([d * by_rate - b * by_shape, a * by_shape - b * by_rate]) / (a * d - b**2)
    rate_step, shape_step = steps / jnp.maximum(jnp.abs(steps).max(axis=0), 1)
    return rate_step, shape_step


def maximise(
    parameters: MixtureParameters,
    found: Expectations,
    fallback: MixtureParameters,
    sojourn: str,
    smoothing: Array | float,
) -> MixtureParameters:
    """The M step: exact for the weights, the jumps and exponential rates, and one Newton step for the other laws."""
    jumps, times = split_columns(found.totals, parameters.rates.shape[1])
    weights = found.sizes + smoothing * fallback.weights
    smoothed = jumps + smoothing * fallback.transition_matrices
    shares = weights / weights.sum(), ratio(smoothed, smoothed.sum(axis=-1, keepdims=True))
    if sojourn == "exponential":
        rates = fallback.rates * (jumps.sum(axis=-1) + smoothing) / (fallback.rates * times + smoothing)
        return MixtureParameters(*shares, rates, parameters.shapes)
    assert parameters.shapes is not None
    bounds = LAWS[sojourn].shape_bounds
    rate_step, shape_step = _newton_step(found, parameters.shapes, bounds)
    shapes = jnp.clip(parameters.shapes * jnp.exp(shape_step), *bounds)
    return MixtureParameters(*shares, parameters.rates * jnp.exp(rate_step), shapes)


def _whole(parameters: MixtureParameters, padded: Padded, sojourn: str) -> tuple[MixtureParameters, Statistics]:
    if sojourn not in SOJOURNS or (sojourn in LAWS and parameters.shapes is None):
        raise ValueError(f"sojourn is {sojourn!r}. Give one of {SOJOURNS}, with shapes for all but the first.")
    padded, n_states = in_time_dtype(padded), parameters.rates.shape[1]
    durations = jax.lax.stop_gradient(path_sojourns(padded))
    counted = (durations.durations > 0) & (durations.states >= 0) & (padded.weights[:, None] > 0)
    shortest = jnp.where(counted.any(), jnp.min(jnp.where(counted, durations.durations, jnp.inf)) / 2, 1)
    tile = statistics_of(padded, n_states, jnp.arange(n_columns(n_states, sojourn)), sojourn, True, shortest)
    return cast(parameters, padded.times.dtype), tile


def _log_likelihood(parameters: MixtureParameters, tile: Statistics, sojourn: str) -> Float[Array, ""]:
    return tile.weights @ jax.nn.logsumexp(joint_log_densities(parameters, tile, sojourn), axis=0)


@kernel("sojourn")
def mixture_log_likelihood(
    parameters: MixtureParameters, padded: Padded, sojourn: str = "exponential"
) -> Float[Array, ""]:
    """Compute the log-likelihood of paths without gaps, given their first states. Last sojourns are censored.

    Parameters
    ----------
    parameters : MixtureParameters
        The weights, the jump probabilities, the rates and the shapes of the clusters.
    padded : Padded
        The paths, as `paths.pad()` gives them.
    sojourn : {"exponential", "gamma", "weibull", "lognormal"}
        The law of the time spent in a state.

    Returns
    -------
    scalar array
        The weighted sum over the paths.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> parameters = cf.MarkovMixture(1).fit(paths).parameters_
    >>> cf.kernels.mixture_log_likelihood(parameters, paths.pad()).shape
    ()
    """
    return _log_likelihood(*_whole(parameters, padded, sojourn), sojourn)


@kernel("sojourn")
def em_step(parameters: MixtureParameters, padded: Padded, sojourn: str = "exponential") -> MixtureParameters:
    """Take one step of EM, which never lowers the likelihood. What the paths say nothing about stays as it is.

    Parameters
    ----------
    parameters : MixtureParameters
        The weights, the jump probabilities, the rates and the shapes of the clusters.
    padded : Padded
        The paths, as `paths.pad()` gives them.
    sojourn : {"exponential", "gamma", "weibull", "lognormal"}
        The law of the time spent in a state.

    Returns
    -------
    MixtureParameters
        The next parameters.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> parameters = cf.MarkovMixture(1).fit(paths).parameters_
    >>> cf.kernels.em_step(parameters, paths.pad()).rates.shape
    (1, 2)
    """
    parameters, tile = _whole(parameters, padded, sojourn)
    smoothing = SMOOTHING * jax.lax.stop_gradient(tile.weights.max())
    found = expect(parameters, tile, sojourn)
    new = maximise(parameters, found, parameters, sojourn, smoothing)
    if sojourn == "exponential":
        return new

    def shortened(share: Array) -> MixtureParameters:
        rates, shapes = (old + share * (target - old) for old, target in zip(parameters[2:], new[2:], strict=True))  # type: ignore[operator]
        return new._replace(rates=rates, shapes=shapes)

    # Newton's step may overshoot, so the longest part of it that does no harm is taken.
    shares = jnp.array([1, 0.25, 0.03, 0], tile.weights.dtype)
    trials = jax.vmap(lambda share: _log_likelihood(shortened(share), tile, sojourn))(shares)
    return shortened(shares[jnp.argmax((trials >= found.log_likelihood).at[-1].set(True))])
