"""The public kernels of a mixture: its likelihood, one step of EM, and EM's fixed point."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.data.packed import Padded, Tensors, as_padded
from cfda_jax.kernels.common import cast, in_time_dtype, kernel
from cfda_jax.kernels.derivatives import solve_linear, with_rule
from cfda_jax.kernels.folds import add_trees, as_tiles, buckets_of, in_cohort_order, single_paths
from cfda_jax.kernels.markov.em import (
    AndersonState,
    ParameterSpace,
    advance,
    flat,
    from_flat,
    gradient_and_counts,
    initial_state,
    maximise,
    parameters_at,
    point_of,
)
from cfda_jax.kernels.markov.laws import LAWS, PIECEWISE, SOJOURNS
from cfda_jax.kernels.markov.mixture import (
    SMOOTHING,
    Expectations,
    MixtureParameters,
    Statistics,
    bin_starts_of,
    expect,
    joint_log_densities,
    n_columns,
    statistics_of,
)
from cfda_jax.kernels.markov.pieces import Pieces
from cfda_jax.kernels.markov.sojourns import shortest_sojourn

T = TypeVar("T")

# Once the likelihood cannot tell the steps apart, a run ends if so many of them fail to halve the step's size.
PATIENCE = 8
# A point that EM would still move by this share is no fixed point, and has no derivative.
UNSETTLED = 1e-3
# The likelihood cannot tell whether a parameter that rests on fewer events has settled.
FEW_EVENTS = 1e-2
# So a run ends with at most so many plain steps, until these parameters have settled too.
MAX_PLAIN_STEPS = 100
# GMRES keeps so many vectors.
KRYLOV = 100


def _checked(parameters: MixtureParameters, sojourn: str) -> MixtureParameters:
    if sojourn not in SOJOURNS or (sojourn != "exponential" and parameters.shapes is None):
        raise ValueError(f"sojourn is {sojourn!r}. Give one of {SOJOURNS}, with shapes for all but the first.")
    if isinstance(parameters.shapes, tuple) != (sojourn == PIECEWISE):
        raise ValueError(
            f'sojourn is {sojourn!r}. The shapes are a pair (starts, factors) for "piecewise", and for no other law.'
        )
    return parameters._replace(shapes=Pieces(*parameters.shapes)) if sojourn == PIECEWISE else parameters


def _whole(parameters: MixtureParameters, data: Tensors, sojourn: str) -> tuple[MixtureParameters, list[Statistics]]:
    """The statistics of each bucket, with a leading axis of tiles."""
    parameters = _checked(parameters, sojourn)
    buckets = [as_padded(paths) for paths in buckets_of(in_time_dtype(single_paths(data)))]
    n_states = parameters.rates.shape[1]
    shortest = jax.lax.stop_gradient(jnp.stack([shortest_sojourn(paths) for paths in buckets]).min())
    instant = jnp.where(jnp.isfinite(shortest), shortest / 2, 1)
    columns = jnp.arange(n_columns(n_states, sojourn))
    parameters = cast(parameters, buckets[0].times.dtype)
    starts = bin_starts_of(parameters)

    def of_tile(tile: Padded) -> Statistics:
        return statistics_of(tile, n_states, columns, sojourn, True, instant, starts)

    return parameters, [jax.lax.map(of_tile, as_tiles(paths, data)) for paths in buckets]


def _mean_weight(data: Tensors) -> Float[Array, ""]:
    """Give the unit of the smoothing. It keeps its derivative, as it sets the chance of a jump that is never made."""
    return data.weights.sum() / jnp.count_nonzero(data.weights)


def _total(function: Callable[[Statistics], T], tiles: list[Statistics]) -> T:
    each = (jax.tree.map(lambda field: field.sum(axis=0), jax.lax.map(function, stacked)) for stacked in tiles)
    return reduce(add_trees, each)


def _expect_all(parameters: MixtureParameters, tiles: list[Statistics], sojourn: str) -> Expectations:
    return _total(lambda tile: expect(parameters, tile, sojourn), tiles)


def _log_likelihood(parameters: MixtureParameters, tiles: list[Statistics], sojourn: str) -> Float[Array, ""]:
    def of_tile(tile: Statistics) -> Array:
        return tile.weights @ jax.nn.logsumexp(joint_log_densities(parameters, tile, sojourn), axis=0)

    return _total(of_tile, tiles)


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
    parameters, tiles = _whole(parameters, padded, sojourn)
    smoothing = SMOOTHING * _mean_weight(padded).astype(parameters.rates.dtype)
    found = _expect_all(parameters, tiles, sojourn)
    new = maximise(parameters, found, parameters, sojourn, smoothing)
    if sojourn not in LAWS:
        return new

    def shortened(share: Array) -> MixtureParameters:
        rates, shapes = (old + share * (target - old) for old, target in zip(parameters[2:], new[2:], strict=True))
        return new._replace(rates=rates, shapes=shapes)

    # Newton's step may overshoot, so the longest part of it that does no harm is taken.
    shares = jnp.array([1, 0.25, 0.03, 0], new.rates.dtype)
    trials = jax.vmap(lambda share: _log_likelihood(shortened(share), tiles, sojourn))(shares)
    return shortened(shares[jnp.argmax((trials >= found.log_likelihood).at[-1].set(True))])


@kernel("sojourn")
def path_log_likelihoods(
    parameters: MixtureParameters, data: Tensors, sojourn: str = "exponential"
) -> Float[Array, "path cluster"]:
    """Compute each path's log-likelihood in each cluster, without the clusters' weights and the case weights.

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
    parameters, tiles = _whole(parameters, data, sojourn)
    unweighted = parameters._replace(weights=jnp.ones_like(parameters.weights))
    each = [jax.lax.map(lambda tile: joint_log_densities(unweighted, tile, sojourn).T, stacked) for stacked in tiles]
    return in_cohort_order(data, [own.reshape(-1, own.shape[-1]) for own in each])


class _Run(NamedTuple):
    state: AndersonState
    least_gain: Float[Array, ""]
    n_idle: Int[Array, ""]
    n_plain: Int[Array, ""]


def _iterate(sojourn: str, tiles: list[Statistics], space: ParameterSpace, max_iter: Array) -> Array:
    """From the space's pooled parameters, by the steps that an estimator takes."""

    eps = float(jnp.finfo(tiles[0].weights.dtype).eps)

    def has_peaked(run: _Run) -> Bool[Array, ""]:
        return run.state.converged | (run.n_idle >= PATIENCE) | (run.n_plain > 0)

    def step(run: _Run) -> _Run:
        is_plain = has_peaked(run)
        # A plain step is kept even if it costs the likelihood a trace, as the smoothing does.
        state = run.state._replace(
            proposal=jnp.where(is_plain, run.state.point + run.state.step, run.state.proposal),
            log_likelihood=jnp.where(is_plain, -jnp.inf, run.state.log_likelihood),
        )
        parameters = cast(parameters_at(state.proposal, space, sojourn), tiles[0].weights.dtype)
        found = cast(_expect_all(parameters, tiles, sojourn), state.point.dtype)
        state = advance(state, found, space, sojourn)
        gain = (state.counts * state.step**2).sum()
        is_idle = (gain < eps * jnp.abs(state.log_likelihood)) & (gain > run.least_gain / 2)
        least_gain = jnp.where(is_idle, run.least_gain, gain)
        return _Run(state, least_gain, jnp.where(is_idle, run.n_idle + 1, 0), run.n_plain + is_plain)

    def goes_on(run: _Run) -> Bool[Array, ""]:
        state = run.state
        least_move = jnp.maximum(jnp.sqrt(space.tolerance), 1000 * eps)
        still_moves = ((state.counts < FEW_EVENTS) & (jnp.abs(state.step) > least_move)).any()
        return (state.n_iter < max_iter) & (~has_peaked(run) | (still_moves & (run.n_plain < MAX_PLAIN_STEPS)))

    start = initial_state(point_of(space.pooled), 1)
    last = jax.lax.while_loop(goes_on, step, _Run(start, -start.log_likelihood, start.n_iter, start.n_iter)).state
    return flat(*parameters_at(last.point + last.step, space, sojourn))


def _fixed_point(sojourn: str, *problem: Any) -> Float[Array, "cluster coordinate"]:
    return with_rule(partial(_iterate, sojourn), partial(_moving_fixed_point, sojourn), *problem)


def _moving_fixed_point(sojourn: str, problem: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """At t = M(t, data), the change in t solves (I - dM/dt) dt = dM/d(data)."""
    tiles, space, _ = problem
    fixed = _fixed_point(sojourn, *problem)

    def residual(values: Array, tiles: list[Statistics]) -> tuple[Array, Array]:
        parameters = from_flat(values, space.pooled)
        found = cast(_expect_all(cast(parameters, tiles[0].weights.dtype), tiles, sojourn), values.dtype)
        # Newton's step is 0 at the same points whatever its matrix, which so needs no derivative.
        found = found._replace(hessian=jax.lax.stop_gradient(found.hessian))
        counts = gradient_and_counts(parameters, found)[1]
        return flat(*maximise(parameters, found, space.pooled, sojourn, SMOOTHING)) - values, counts

    step, along, counts = jax.linearize(lambda values: residual(values, tiles), fixed, has_aux=True)
    step, counts, values = jax.lax.stop_gradient((step, counts, fixed))
    movable = from_flat(values, space.pooled)
    if sojourn == PIECEWISE:  # its factors move in place of the rates
        movable = movable._replace(rates=0 * movable.rates)
    if sojourn == "exponential":
        movable = movable._replace(shapes=0 * movable.shapes)
    # A jump that a cluster never makes has a tiny probability, whose logarithm moves like any other.
    is_free = flat(*movable) > 0
    # In units of their standard errors, all parameters count alike.
    units = jnp.where(is_free, values / jnp.sqrt(counts + 1), 0)

    def operator(move: Array) -> Array:
        return jnp.where(is_free, -ratio(along(move * units), units), move)

    push = jax.jvp(lambda tiles: residual(fixed, tiles)[0], (tiles,), (tangents[0],))[1]
    tolerance = float(jnp.finfo(tiles[0].weights.dtype).eps) ** 0.6
    change = units * solve_linear(operator, ratio(push, units), tolerance, KRYLOV)
    is_settled = (counts * jnp.square(ratio(step, values))).sum() <= UNSETTLED**2 * counts.sum()
    return fixed, change * jnp.where(is_settled, 1, jnp.nan)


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
    start, tiles = _whole(parameters, data, sojourn)
    dtype = start.rates.dtype
    start = start if sojourn != "exponential" else start._replace(shapes=jnp.ones_like(start.rates))
    count = jnp.count_nonzero(data.weights)
    mean_weight = _mean_weight(data).astype(dtype)
    tiles = [tile._replace(weights=tile.weights / mean_weight) for tile in tiles]
    rounding = jnp.finfo(dtype).eps
    limits = 1 / jnp.finfo(dtype).tiny ** 0.5, count * jnp.maximum(tol, 16 * rounding) ** 2, 64 * rounding
    space = cast(jax.lax.stop_gradient(ParameterSpace(start, *map(jnp.asarray, limits))), float)
    found = cast(from_flat(_fixed_point(sojourn, tiles, space, max_iter), space.pooled), dtype)
    return found if sojourn != "exponential" else found._replace(shapes=parameters.shapes)
