"""The public kernels of a mixture: its likelihood, one step of EM, and EM's fixed point."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.data.packed import Padded, Tensors, as_padded
from cfda_jax.kernels.common import cast, in_time_dtype, kernel
from cfda_jax.kernels.folds import as_tiles, buckets_of, in_cohort_order, single_paths
from cfda_jax.kernels.markov.em.coordinates import ParameterSpace, unflatten
from cfda_jax.kernels.markov.em.expectation import cohort_e_step, sum_over_tiles
from cfda_jax.kernels.markov.em.fixed_point import Problem, fixed_point
from cfda_jax.kernels.markov.em.maximisation import SMOOTHING, m_step
from cfda_jax.kernels.markov.laws import LAWS, PIECEWISE, SOJOURNS
from cfda_jax.kernels.markov.mixture import (
    MixtureParameters,
    Statistics,
    joint_log_densities,
    n_columns,
    piecewise_starts,
    tile_statistics,
)
from cfda_jax.kernels.markov.pieces import Pieces
from cfda_jax.kernels.markov.sojourns import shortest_sojourn

# `em_step` tries these shares of Newton's step, in this order.
NEWTON_SHARES = (1, 0.25, 0.03, 0)


def _checked_parameters(parameters: MixtureParameters, sojourn: str) -> MixtureParameters:
    """Raise unless the shapes suit the law, and name the fields of a piecewise law's plain pair."""
    if sojourn not in SOJOURNS or (sojourn != "exponential" and parameters.shapes is None):
        raise ValueError(f"sojourn is {sojourn!r}. Give one of {SOJOURNS}, with shapes for all but the first.")
    if isinstance(parameters.shapes, tuple) != (sojourn == PIECEWISE):
        raise ValueError(
            f'sojourn is {sojourn!r}. The shapes are a pair (starts, factors) for "piecewise", and for no other law.'
        )
    return parameters._replace(shapes=Pieces(*parameters.shapes)) if sojourn == PIECEWISE else parameters


def _prepare(parameters: MixtureParameters, data: Tensors, sojourn: str) -> tuple[MixtureParameters, list[Statistics]]:
    """Give the checked parameters in the precision of the times, and each bucket's statistics as a stack of tiles."""
    parameters = _checked_parameters(parameters, sojourn)
    buckets = [as_padded(paths) for paths in buckets_of(in_time_dtype(single_paths(data)))]
    parameters = cast(parameters, buckets[0].times.dtype)

    # A sojourn of no length lasts half as long as the shortest that has one.
    shortest = jax.lax.stop_gradient(jnp.stack([shortest_sojourn(paths) for paths in buckets]).min())
    instant_length = jnp.where(jnp.isfinite(shortest), shortest / 2, 1)
    n_states = parameters.rates.shape[1]
    columns = jnp.arange(n_columns(n_states, sojourn))
    bin_starts = piecewise_starts(parameters)

    def reduce_tile(tile: Padded) -> Statistics:
        return tile_statistics(
            tile, n_states, columns, sojourn, censored=True, instant_length=instant_length, bin_starts=bin_starts
        )

    return parameters, [jax.lax.map(reduce_tile, as_tiles(paths, data)) for paths in buckets]


def _mean_weight(data: Tensors) -> Float[Array, ""]:
    """Give the unit of the smoothing. It keeps its derivative, as it sets the chance of a jump that is never made."""
    return data.weights.sum() / jnp.count_nonzero(data.weights)


def _log_likelihood(parameters: MixtureParameters, buckets: list[Statistics], sojourn: str) -> Float[Array, ""]:
    """Compute Σ_i w_i log Σ_c π_c exp(L_ic)."""

    def tile_log_likelihood(tile: Statistics) -> Float[Array, ""]:
        return tile.weights @ jax.nn.logsumexp(joint_log_densities(parameters, tile, sojourn), axis=0)

    return sum_over_tiles(tile_log_likelihood, buckets)


@kernel("sojourn")
def mixture_log_likelihood(
    parameters: MixtureParameters, padded: Tensors, sojourn: str = "exponential"
) -> Float[Array, ""]:
    """Compute the log-likelihood of paths without gaps, given their first states. Last sojourns are censored.

    It is Σ_i w_i log Σ_c π_c exp(L_ic), where w_i is the weight of path i, π_c the share of cluster c, and L_ic what
    `path_log_likelihoods` gives.

    Parameters
    ----------
    parameters : MixtureParameters
        The weights, the jump probabilities, the rates and the shapes of the clusters.
    padded : Padded or Packed
        The paths, as `paths.pad()` or `paths.pack()` gives them.
    sojourn : {"exponential", "gamma", "weibull", "lognormal", "piecewise"}
        The law of the time spent in a state.

    Returns
    -------
    scalar array
        The weighted sum over the paths.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.markov(200, [[0, 1], [1, 0]], [1, 2], 5, random_state=0)
    >>> parameters = cf.MarkovMixture(1).fit(paths).parameters_
    >>> cf.kernels.mixture_log_likelihood(parameters, paths.pad()).shape
    ()
    """
    parameters, buckets = _prepare(parameters, padded, sojourn)
    return _log_likelihood(parameters, buckets, sojourn)


@kernel("sojourn")
def path_log_likelihoods(
    parameters: MixtureParameters, data: Tensors, sojourn: str = "exponential"
) -> Float[Array, "path cluster"]:
    """Compute each path's log-likelihood in each cluster, without the clusters' weights and the case weights.

    It adds up log P_xy over the jumps, the log density of each whole sojourn, and the log survival of the last one.

    Parameters
    ----------
    parameters : MixtureParameters
        The jump probabilities, the rates and the shapes of the clusters. Its weights are not used.
    data : Padded or Packed
        The paths, as `paths.pad()` or `paths.pack()` gives them.
    sojourn : {"exponential", "gamma", "weibull", "lognormal", "piecewise"}
        The law of the time spent in a state.

    Returns
    -------
    array of shape (path, cluster)
        The log densities, given the first states. Last sojourns are censored.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.markov(200, [[0, 1], [1, 0]], [1, 2], 5, random_state=0)
    >>> cf.kernels.path_log_likelihoods(cf.MarkovMixture(1).fit(paths).parameters_, paths.pack()).shape
    (200, 1)
    """
    parameters, buckets = _prepare(parameters, data, sojourn)
    n_clusters = len(parameters.weights)
    without_shares = parameters._replace(weights=jnp.ones_like(parameters.weights))

    def tile_log_likelihoods(tile: Statistics) -> Float[Array, "path cluster"]:
        return joint_log_densities(without_shares, tile, sojourn).T

    by_bucket = [jax.lax.map(tile_log_likelihoods, bucket).reshape(-1, n_clusters) for bucket in buckets]
    return in_cohort_order(data, by_bucket)


@kernel("sojourn")
def em_step(parameters: MixtureParameters, padded: Tensors, sojourn: str = "exponential") -> MixtureParameters:
    """Take one step of EM, which never lowers the likelihood. What the paths say nothing about stays as it is.

    Parameters
    ----------
    parameters : MixtureParameters
        The weights, the jump probabilities, the rates and the shapes of the clusters.
    padded : Padded or Packed
        The paths, as `paths.pad()` or `paths.pack()` gives them.
    sojourn : {"exponential", "gamma", "weibull", "lognormal", "piecewise"}
        The law of the time spent in a state.

    Returns
    -------
    MixtureParameters
        The next parameters. Under the piecewise law the factors change, and the rates and the bins stay.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.markov(200, [[0, 1], [1, 0]], [1, 2], 5, random_state=0)
    >>> parameters = cf.MarkovMixture(1).fit(paths).parameters_
    >>> cf.kernels.em_step(parameters, paths.pad()).rates.shape
    (1, 2)
    """
    parameters, buckets = _prepare(parameters, padded, sojourn)
    smoothing = SMOOTHING * _mean_weight(padded).astype(parameters.rates.dtype)
    expectations = cohort_e_step(parameters, buckets, sojourn)
    updated = m_step(parameters, expectations, fallback=parameters, sojourn=sojourn, smoothing=smoothing)
    if sojourn not in LAWS:
        return updated

    def shortened(share: Float[Array, ""]) -> MixtureParameters:
        rates = parameters.rates + share * (updated.rates - parameters.rates)
        shapes = parameters.shapes + share * (updated.shapes - parameters.shapes)
        return updated._replace(rates=rates, shapes=shapes)

    # Newton's step may overshoot, so the longest part of it that does no harm is taken. The share 0 never does any.
    shares = jnp.array(NEWTON_SHARES, updated.rates.dtype)
    log_likelihoods = jax.vmap(lambda share: _log_likelihood(shortened(share), buckets, sojourn))(shares)
    does_no_harm = (log_likelihoods >= expectations.log_likelihood).at[-1].set(True)
    return shortened(shares[jnp.argmax(does_no_harm)])


def _space_around(start: MixtureParameters, n_paths: Array, tol: float) -> ParameterSpace:
    """Give the space of a run from this start, with limits that suit its precision. It has no derivative."""
    precision = jnp.finfo(start.rates.dtype)
    # A step's gain is about the number of paths times the square of its relative size.
    relative_step = jnp.maximum(tol, 16 * precision.eps)
    space = ParameterSpace(
        pooled=start,
        highest_rate=jnp.asarray(1 / precision.tiny**0.5),
        tolerance=jnp.asarray(n_paths * relative_step**2),
        rounding=jnp.asarray(64 * precision.eps),
    )
    return cast(jax.lax.stop_gradient(space), float)


@kernel("sojourn")
def em(
    parameters: MixtureParameters, data: Tensors, sojourn: str = "exponential", tol: float = 1e-10, max_iter: int = 1000
) -> MixtureParameters:
    """Run EM to its fixed point, differentiably in the weights and the times of the paths.

    The derivative is the fixed point's, and its memory does not grow with the steps. It is 0 in the starting
    parameters, and NaN if `max_iter` has ended the run far from a fixed point.

    Parameters
    ----------
    parameters : MixtureParameters
        Where to start. What is 0 here stays 0, and the piecewise law keeps its rates and its bins.
    data : Padded or Packed
        The paths, as `paths.pad()` or `paths.pack()` gives them.
    sojourn : {"exponential", "gamma", "weibull", "lognormal", "piecewise"}
        The law of the time spent in a state.
    tol : float
        The run ends once a step changes the parameters by less than about this share, or by rounding alone.
    max_iter : int
        The most steps that it may take.

    Returns
    -------
    MixtureParameters
        The parameters at the fixed point, with the clusters in the order of the start.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> import numpy as np
    >>> jumps = np.array([[[0.0, 1], [1, 0]]] * 2)
    >>> paths = cf.simulate.markov_mixture(2000, [0.7, 0.3], jumps, [[1, 1], [8, 8]], end=5, random_state=0)
    >>> start = cf.kernels.MixtureParameters(np.array([0.5, 0.5]), jumps, np.array([[2.0, 2], [4, 4]]))
    >>> np.round(cf.kernels.em(start, paths.pack()).rates).tolist()
    [[1.0, 1.0], [8.0, 8.0]]
    """
    start, buckets = _prepare(parameters, data, sojourn)
    dtype = start.rates.dtype
    if sojourn == "exponential":  # its shapes may be None, and every coordinate needs a value
        start = start._replace(shapes=jnp.ones_like(start.rates))
    mean_weight = _mean_weight(data).astype(dtype)
    buckets = [bucket._replace(weights=bucket.weights / mean_weight) for bucket in buckets]
    space = _space_around(start, jnp.count_nonzero(data.weights), tol)

    theta = fixed_point(sojourn, Problem(buckets, space, max_iter))
    fitted = cast(unflatten(theta, space.pooled), dtype)
    return fitted._replace(shapes=parameters.shapes) if sojourn == "exponential" else fitted
