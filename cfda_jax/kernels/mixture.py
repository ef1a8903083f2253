"""The likelihood of a mixture of Markov or semi-Markov chains, and the two steps of EM.

Paths run along the last axis here, so that the few clusters do not end up in the vector lanes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import namespace, ratio
from cfda_jax.data.padded import Padded
from cfda_jax.kernels.common import cast, in_time_dtype, kernel
from cfda_jax.kernels.laws import LAWS, SOJOURNS
from cfda_jax.kernels.sojourns import Sojourns, path_features, path_sojourns, split_columns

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
    """A tile of paths. Only the columns that occur in it are held."""

    weights: Float[Array, " path"]
    features: Float[Array, "feature path"]
    columns: Int[Array, " feature"]
    sojourns: Sojourns | None
    """With the logarithms of the durations. The last ones are None if no path is censored."""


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
    places = jnp.full(n_states * (n_states + 1), -1).at[columns].set(jnp.arange(len(columns)))
    features, sojourns = path_features(padded, n_states, places, len(columns)).T, None
    if sojourn != "exponential":
        states, durations, last, rest = jax.vmap(path_sojourns, out_axes=-1)(padded.times, padded.states)
        cut: Any = (jnp.where(rest > 0, last, -1), safe_log(rest)) if censored else (None, None)
        sojourns = Sojourns(states, jnp.log(jnp.where(durations > 0, durations, shortest)), *cut)
    return Statistics(padded.weights, features, columns, sojourns)


def _sojourn_terms(parameters: MixtureParameters, sojourns: Sojourns, sojourn: str) -> list[tuple[Array, Array]]:
    """States (slot, path) and log-likelihoods (cluster, slot, path), of the whole sojourns and of the cut ones."""
    law, log_rates, shapes = LAWS[sojourn], safe_log(parameters.rates), parameters.shapes
    assert shapes is not None
    shapes = jnp.where(parameters.rates > 0, shapes, 1)

    def evaluate(states: Array, log_times: Array, whole: bool) -> tuple[Array, Array]:
        log_rate, shape, constant, rate = (
            table[:, states] for table in (log_rates, shapes, law.constant(shapes), parameters.rates)
        )
        counted = (states >= 0) & (rate > 0)
        y = jnp.where(counted, log_rate + log_times, 0)
        value = constant + law.log_density(y, shape) - log_times if whole else law.log_survival(y, shape, constant)
        return states, jnp.where(counted, value, 0)

    terms = [evaluate(sojourns.states, sojourns.durations, True)]
    if sojourns.last_state is not None:
        terms.append(evaluate(sojourns.last_state[None], sojourns.last_duration[None], False))
    return terms


def joint_log_densities(parameters: MixtureParameters, tile: Statistics, sojourn: str) -> Float[Array, "cluster path"]:
    jumps, stays = jnp.log(jnp.maximum(parameters.transition_matrices, LEAST_PROBABILITY)), 0 * parameters.rates
    if sojourn == "exponential":
        jumps, stays = jumps + safe_log(parameters.rates)[..., None], -parameters.rates
    coefficients = jnp.concatenate([jumps.reshape(len(jumps), -1), stays], axis=1)[:, tile.columns]
    joint = safe_log(parameters.weights, -1e30)[:, None] + coefficients @ tile.features
    for _, values in _sojourn_terms(parameters, tile.sojourns, sojourn) if tile.sojourns else ():
        joint += values.sum(axis=1)
    return joint


def expect(parameters: MixtureParameters, tile: Statistics, sojourn: str) -> Expectations:
    """The E step. For the exponential law it is two matrix products."""
    joint, n_states = joint_log_densities(parameters, tile, sojourn), parameters.rates.shape[1]
    top = jax.lax.stop_gradient(joint.max(axis=0))
    odds = jnp.exp(joint - top)
    evidence = odds.sum(axis=0)
    posterior, log_evidence = odds * (tile.weights / evidence), tile.weights @ jnp.log(evidence)
    totals = jnp.zeros((len(joint), n_states * (n_states + 1)), joint.dtype)
    totals = totals.at[:, tile.columns].add(posterior @ tile.features.T)
    gradient = hessian = None
    if (sojourns := tile.sojourns) is not None:
        # Each cluster and state has its own two parameters, so moving all at once gives every derivative.
        def expected(move: Float[Array, "2"]) -> Any:
            rates, shapes = parameters.rates * jnp.exp(move[0]), jnp.exp(move[1]) * jnp.asarray(parameters.shapes)
            return sum(
                jnp.einsum(
                    "csp,spx->cx", values * posterior[:, None], jax.nn.one_hot(states, n_states, dtype=joint.dtype)
                )
                for states, values in _sojourn_terms(parameters._replace(rates=rates, shapes=shapes), sojourns, sojourn)
            )

        hessian, gradient = jax.jacfwd(lambda move: (jax.jacfwd(expected)(move),) * 2, has_aux=True)(
            jnp.zeros(2, joint.dtype)
        )
    return Expectations(
        tile.weights @ top + log_evidence, -log_evidence, posterior.sum(axis=1), totals, gradient, hessian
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
    durations = jax.lax.stop_gradient(jax.vmap(path_sojourns)(padded.times, padded.states))
    counted = (durations.durations > 0) & (durations.states >= 0) & (padded.weights[:, None] > 0)
    shortest = jnp.where(counted.any(), jnp.min(jnp.where(counted, durations.durations, jnp.inf)) / 2, 1)
    tile = statistics_of(padded, n_states, jnp.arange(n_states * (n_states + 1)), sojourn, True, shortest)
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
