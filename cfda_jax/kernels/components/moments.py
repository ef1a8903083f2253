"""The moments and the scores of a `Padded` or a `Packed`, whether its paths are whole or have unknown time."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.basis.base import BoundBasis
from cfda_jax.data.packed import Packed, Padded, Tensors, UnknownTime, as_padded
from cfda_jax.data.records import MAX_TIMES
from cfda_jax.data.window import tolerance
from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.gaps import tabulate_expected_reward
from cfda_jax.kernels.censoring.grid import STEPS, LogWeights, Steps, most_steps, rounded_size, times_and_breaks
from cfda_jax.kernels.censoring.landmarks import choose_landmarks, landmark_count
from cfda_jax.kernels.censoring.product_integral import occupation
from cfda_jax.kernels.censoring.tallies import TALLY
from cfda_jax.kernels.common import kernel
from cfda_jax.kernels.components.censored import TABLES, Clocks, censored_sums, merged_sums, mixed
from cfda_jax.kernels.components.integrals import Features, checked, integrals, prepared
from cfda_jax.kernels.components.scores import Projection, expected_scores, scores
from cfda_jax.kernels.components.sums import SUMS, Moments, Sums, moments_of
from cfda_jax.kernels.folds import buckets_of, fold_over, map_over
from cfda_jax.kernels.occupancy import FLOWS, Counting, Ticks

T = TypeVar("T")


def _unknown_time(data: Tensors, n_states: int) -> UnknownTime | None:
    unknown = data.unknown if isinstance(data, Packed) else None
    if unknown is not None and len(unknown.coding.places) != n_states:
        raise ValueError(f"n_states is {n_states}, and this censored cohort has {len(unknown.coding.places)} states.")
    return unknown


def _clock(unknown: UnknownTime, wanted: int, n_basis: int) -> Clock:
    """On the grid that an estimator would choose."""
    has_gaps = unknown.longest_closed is not None
    window = unknown.loss_knots[jnp.array([0, -1])]
    most = most_steps(wanted, unknown.sizes, n_basis, has_gaps)
    at_jumps = unknown.grids.get(rounded_size(most))
    times, breaks = times_and_breaks(unknown.distinct_times, window, most, at_jumps)
    steps = Steps.of(times, breaks, is_even=times is not breaks and at_jumps is None)
    return Clock(steps, unknown.coding, has_gaps=has_gaps or None)


class _Stratum(NamedTuple):
    """Or the whole cohort. The other paths have weight 0."""

    data: Tensors
    clock: Clock
    losses: LogWeights
    longest_closed: Float[Array, ""] | None


def _flows(data: Tensors, clock: Clock) -> Float[Array, "step process source target"]:
    return fold_over(TALLY, data, clock).seen.completed(clock)


def _each_stratum(function: Callable[[_Stratum], T], data: Tensors, unknown: UnknownTime, clock: Clock) -> T:
    """The results have a leading axis of strata."""
    if unknown.strata is not None:
        clock = clock._replace(fallback=_flows(data, clock))

    def of_stratum(number: Int[Array, ""]) -> T:
        losses = LogWeights(unknown.loss_knots, unknown.log_weights[number])
        logs = losses.at(clock.steps.times) * unknown.by_state[number]
        longest_closed = None if unknown.longest_closed is None else unknown.longest_closed[number]
        members = data
        if unknown.strata is not None and isinstance(data, Packed):
            members = data.with_weights(data.weights * (unknown.strata == number))
        return function(_Stratum(members, clock._replace(log_weights=logs), losses, longest_closed))

    return jax.lax.map(of_stratum, jnp.arange(len(unknown.by_state)))


def cohort_moments(data: Tensors, features: Features) -> Moments:
    if (unknown := _unknown_time(data, features.n_states)) is None:
        return moments_of(fold_over(SUMS, data, features, features.size), features)
    count = landmark_count(unknown.sizes)

    def sums(stratum: _Stratum) -> Sums:
        landmarks = choose_landmarks(stratum.clock, features.breaks, stratum.losses, stratum.longest_closed, count)
        clocks = Clocks(stratum.clock, landmarks)
        return censored_sums(fold_over(TABLES, stratum.data, clocks), clocks, features)

    each = _each_stratum(sums, data, unknown, _clock(unknown, STEPS, features.n_basis))
    return moments_of(merged_sums(each), features)


def cohort_scores(data: Tensors, onto: Projection) -> Float[Array, "path component"]:
    if (unknown := _unknown_time(data, onto.features.n_states)) is None:
        return map_over(scores, data, onto)
    n_bridges = unknown.n_bridges

    def expected(stratum: _Stratum) -> Float[Array, "path component"]:
        flows = _flows(stratum.data, stratum.clock)
        return map_over(expected_scores, data, tabulate_expected_reward(flows, stratum.clock, onto, 1, n_bridges))[:, 0]

    each = _each_stratum(expected, data, unknown, _clock(unknown, STEPS, onto.features.n_basis))
    return each[0] if unknown.strata is None else each[unknown.strata, jnp.arange(each.shape[1])]


def _weighted_laws(stratum: _Stratum) -> tuple[Float[Array, "step state"], Float[Array, ""]]:
    flows = _flows(stratum.data, stratum.clock)
    return occupation(flows, stratum.clock).probabilities, stratum.data.weights.sum()


def _soft_flows(paths: Padded, ticks: Float[Array, " tick"], slack: Array) -> Float[Array, "tick state"]:
    """The weight that each state gains by each tick, since the one before. A path keeps the state that it closes in."""
    times, states, weights = paths
    places = jnp.arange(times.shape[1])
    last = (places * (states != 0).any(axis=-1)).max(axis=1, keepdims=True)
    is_padding = (places > last) & (jnp.take_along_axis(times, last, axis=1) >= times[:, -1:])
    changes = jnp.diff(states, axis=1, prepend=0) * (weights[:, None] * ~is_padding)[..., None]
    keys = jnp.searchsorted(ticks, times - slack)
    return jax.ops.segment_sum(changes.reshape(keys.size, -1), keys.ravel(), len(ticks))


def _shares(data: Tensors, n_states: int, times: Float[Array, " time"]) -> Float[Array, "time state"]:
    """Of whole paths. It is NaN at the times that some of them do not reach."""
    buckets = [as_padded(paths) for paths in buckets_of(data)]
    start = jnp.stack([jnp.where(own.weights > 0, own.times[:, 0], -jnp.inf).max() for own in buckets]).max()
    end = jnp.stack([jnp.where(own.weights > 0, own.times[:, -1], jnp.inf).min() for own in buckets]).min()
    # Shares are steps in time, so their derivative in it is 0.
    start, end = jax.lax.stop_gradient((start, end))
    slack = tolerance((start, end))
    ticks = jnp.append(jnp.sort(times), jnp.inf)
    counting = Counting(Ticks(start, end, len(ticks), slack, ticks, len(ticks)), n_states, False, True, True)
    if buckets[0].states.ndim == 3:
        flows = sum(_soft_flows(paths, ticks, slack) for paths in buckets)
    else:
        flows = fold_over(FLOWS, data, counting).weights
    levels = jnp.cumsum(flows, axis=0).astype(times.dtype)
    inside = (times >= start - slack) & (times <= end + slack)
    return jnp.where(inside[:, None], ratio(levels[jnp.searchsorted(ticks, times)], data.weights.sum()), jnp.nan)


@kernel("n_states")
def state_probabilities(data: Tensors, n_states: int, times: Float[Array, " time"]) -> Float[Array, "time state"]:
    """Compute the Aalen-Johansen estimate, differentiably in the weights. For whole paths it is the plain shares.

    Whole paths may have soft states, in which it is differentiable too.

    Parameters
    ----------
    data : Padded or Packed
        The paths. If they start or end at different times, give `paths.censor(end).pack()`.
    n_states : int
        The number of states.
    times : array of shape (time,)
        When the probabilities are wanted.

    Returns
    -------
    array of shape (time, state)
        The probabilities, which are NaN outside the window that all paths share.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> import numpy as np
    >>> table = {"id": [1, 1, 1, 2, 2, 3, 3], "time": [0, 2, 3, 0, 1, 0, 3], "state": [0, 1, 1, 0, 0, 0, 0]}
    >>> packed = cf.Trajectories.from_events(table).censor(3).pack()
    >>> cf.kernels.state_probabilities(packed, 2, np.array([1.0, 2.5])).tolist()
    [[1.0, 0.0], [0.5, 0.5]]
    """
    data = checked(data, n_states)
    times = jnp.atleast_1d(jnp.asarray(times, data.weights.dtype))
    if (unknown := _unknown_time(data, n_states)) is None:
        return _shares(data, n_states, times)
    clock = _clock(unknown, MAX_TIMES, 0)
    ticks = clock.steps.ticks
    laws = mixed(*_each_stratum(_weighted_laws, data, unknown, clock))[clock.steps.taken_by(times)]
    inside = (times >= ticks.first - ticks.slack) & (times <= ticks.last + ticks.slack)
    return jnp.where(inside[:, None], laws, jnp.nan)


@kernel("n_states")
def basis_integrals(padded: Tensors, basis: BoundBasis, n_states: int) -> Float[Array, "path state basis"]:
    """Integrate each basis function over the time that each path spends in each state.

    Parameters
    ----------
    padded : Padded or Packed
        The paths, as `paths.pad()` or `paths.pack()` gives them.
    basis : BoundBasis
        A basis on its window, such as `cf.BSpline(10).bind((0, 1))`.
    n_states : int
        The number of states.

    Returns
    -------
    array of shape (path, state, basis function)
        The integrals V. For a path with unknown time they are the expected ones, given what was seen.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> padded, basis = paths.pad(), cf.BSpline(5).bind((0, 1))
    >>> cf.kernels.basis_integrals(padded, basis, 2).shape
    (200, 2, 5)
    """
    data, features = prepared(padded, basis, n_states)
    if _unknown_time(data, n_states) is None:
        V = map_over(integrals, data, features) * features.scale
    else:
        identity = jnp.eye(features.size, dtype=features.dtype)
        V = cohort_scores(data, Projection(features, 0 * identity[0], identity))
    return V.reshape(len(V), n_states, -1)


@kernel("n_states")
def moments(padded: Tensors, basis: BoundBasis, n_states: int) -> Moments:
    """Compute the moments from which the components follow. Means divide by the total weight.

    Parameters
    ----------
    padded : Padded or Packed
        The paths, as `paths.pad()` or `paths.pack()` gives them.
    basis : BoundBasis
        A basis on its window, such as `cf.BSpline(10).bind((0, 1))`.
    n_states : int
        The number of states.

    Returns
    -------
    Moments
        The total `weight`, the `mean` and the covariance `G` of V, the diagonal blocks `F`, and their `noise`.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> padded, basis = paths.pad(), cf.BSpline(5).bind((0, 1))
    >>> cf.kernels.moments(padded, basis, 2).G.shape
    (10, 10)
    """
    return cohort_moments(*prepared(padded, basis, n_states))
