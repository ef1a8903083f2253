"""The M step of a mixture, and the public kernels."""

from functools import reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.arrays import ratio
from cfda_jax.data.packed import Tensors, as_padded
from cfda_jax.kernels.common import cast, in_time_dtype, kernel
from cfda_jax.kernels.folds import add_trees, buckets_of, single_paths
from cfda_jax.kernels.laws import LAWS, SOJOURNS
from cfda_jax.kernels.mixture import (
    SMOOTHING,
    Expectations,
    MixtureParameters,
    Statistics,
    expect,
    joint_log_densities,
    n_columns,
    statistics_of,
)
from cfda_jax.kernels.sojourns import shortest_sojourn, split_columns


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


def _whole(parameters: MixtureParameters, data: Tensors, sojourn: str) -> tuple[MixtureParameters, list[Statistics]]:
    """The statistics of each bucket."""
    if sojourn not in SOJOURNS or (sojourn in LAWS and parameters.shapes is None):
        raise ValueError(f"sojourn is {sojourn!r}. Give one of {SOJOURNS}, with shapes for all but the first.")
    buckets = [as_padded(paths) for paths in buckets_of(in_time_dtype(single_paths(data)))]
    n_states = parameters.rates.shape[1]
    shortest = jax.lax.stop_gradient(jnp.stack([shortest_sojourn(paths) for paths in buckets]).min())
    instant = jnp.where(jnp.isfinite(shortest), shortest / 2, 1)
    columns = jnp.arange(n_columns(n_states, sojourn))
    tiles = [statistics_of(paths, n_states, columns, sojourn, True, instant) for paths in buckets]
    return cast(parameters, buckets[0].times.dtype), tiles


def _log_likelihood(parameters: MixtureParameters, tiles: list[Statistics], sojourn: str) -> Float[Array, ""]:
    each = (tile.weights @ jax.nn.logsumexp(joint_log_densities(parameters, tile, sojourn), axis=0) for tile in tiles)
    return reduce(jnp.add, each)


@kernel("sojourn")
def mixture_log_likelihood(
    parameters: MixtureParameters, padded: Tensors, sojourn: str = "exponential"
) -> Float[Array, ""]:
    """Compute the log-likelihood of paths without gaps, given their first states. Last sojourns are censored.

    Parameters
    ----------
    parameters : MixtureParameters
        The weights, the jump probabilities, the rates and the shapes of the clusters.
    padded : Padded or Packed
        The paths, as `paths.pad()` or `paths.pack()` gives them.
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
def em_step(parameters: MixtureParameters, padded: Tensors, sojourn: str = "exponential") -> MixtureParameters:
    """Take one step of EM, which never lowers the likelihood. What the paths say nothing about stays as it is.

    Parameters
    ----------
    parameters : MixtureParameters
        The weights, the jump probabilities, the rates and the shapes of the clusters.
    padded : Padded or Packed
        The paths, as `paths.pad()` or `paths.pack()` gives them.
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
    parameters, tiles = _whole(parameters, padded, sojourn)
    smoothing = SMOOTHING * jax.lax.stop_gradient(padded.weights.max().astype(parameters.rates.dtype))
    found = reduce(add_trees, (expect(parameters, tile, sojourn) for tile in tiles))
    new = maximise(parameters, found, parameters, sojourn, smoothing)
    if sojourn == "exponential":
        return new

    def shortened(share: Array) -> MixtureParameters:
        rates, shapes = (old + share * (target - old) for old, target in zip(parameters[2:], new[2:], strict=True))  # type: ignore[operator]
        return new._replace(rates=rates, shapes=shapes)

    # Newton's step may overshoot, so the longest part of it that does no harm is taken.
    shares = jnp.array([1, 0.25, 0.03, 0], new.rates.dtype)
    trials = jax.vmap(lambda share: _log_likelihood(shortened(share), tiles, sojourn))(shares)
    return shortened(shares[jnp.argmax((trials >= found.log_likelihood).at[-1].set(True))])
