"""The squared distance of each path from the MFPCA's mean curves: the sum of w_x times the integral of (1_x - p_x)^2.

Here 1_x is the path's indicator of state x, which is its own square. So each of these integrals is

    (the time spent in x) - 2 (the integral of p_x over that time) + (the integral of p_x^2 over the window).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.data.packed import Paths, as_padded
from cfda_jax.kernels.censoring.events import known_time
from cfda_jax.kernels.censoring.gaps import ExpectedReward
from cfda_jax.kernels.components.scores import Projection, scores
from cfda_jax.pytrees import Leaf


class MeanCurves(NamedTuple):
    """The probability p of each state, as a step function. It is also a `Reward`: a path's distance from the curves."""

    times: Float[Leaf, " step"]
    probabilities: Float[Leaf, "step state"]
    areas: Float[Leaf, "step state"]
    """The integral of p up to each time."""
    occupied: Float[Leaf, " state"]
    """The exact integral of p over the window."""
    variances: Float[Leaf, " state"]
    """The exact integral of p (1 - p) over the window."""
    state_weights: Float[Leaf, " state"]

    def areas_until(self, times: Float[Array, "*time"], states: Int[Array, "*time"]) -> Float[Array, "*time"]:
        """Integrate p_x from the window's start to t, for each time t and its state x."""
        steps = jnp.searchsorted(self.times, times, side="right").clip(1) - 1
        return self.areas[steps, states] + self.probabilities[steps, states] * (times - self.times[steps])

    def until(self, times: Float[Array, "*time"], states: Int[Array, "*time"]) -> Float[Array, "*time 1"]:
        """Integrate w_x (1 - 2 p_x) up to t, which is what being in state x until then adds to the squared distance."""
        # State -1 indexes the added weight of 0.
        weights = jnp.append(self.state_weights, 0)[states]
        elapsed = times - self.times[0]
        return (weights * (elapsed - 2 * self.areas_until(times, states)))[..., None]


class StateDistances(NamedTuple):
    """Two integrals over the window, for each path and state x."""

    time_spent: Float[Array, "path state"]
    """The integral of 1_x."""
    squared_distances: Float[Array, "path state"]
    """The integral of (1_x - p_x)^2."""


def state_distances(paths: Paths, curves: MeanCurves) -> StateDistances:
    """Compute each path's time in each state, and its squared distance from that state's mean curve."""
    padded = as_padded(paths)
    states = padded.states[:, :-1]
    n_states = len(curves.occupied)

    @jax.vmap
    def sum_by_state(by_sojourn: Float[Array, " sojourn"], states: Int[Array, " sojourn"]) -> Float[Array, " state"]:
        return jax.ops.segment_sum(by_sojourn, states, n_states)

    time_spent = sum_by_state(jnp.diff(padded.times), states)
    sojourn_areas = curves.areas_until(padded.times[:, 1:], states) - curves.areas_until(padded.times[:, :-1], states)
    # The integral of p^2 is that of p less that of p (1 - p).
    squared_distances = time_spent - 2 * sum_by_state(sojourn_areas, states) + curves.occupied - curves.variances
    return StateDistances(time_spent, squared_distances.clip(0))


def outlyingness(paths: Paths, inputs: tuple[MeanCurves, Projection | None]) -> Float[Array, " path"]:
    """Compute each path's squared distance from the mean curves, less its squared scores if there is a projection."""
    curves, projection = inputs
    distances = state_distances(paths, curves).squared_distances @ curves.state_weights
    if projection is None:
        return distances
    explained = (scores(paths, projection) ** 2).sum(axis=1)
    return (distances - explained).clip(0)


def expected_distances(paths: Paths, expected_reward: ExpectedReward) -> Float[Array, "path 1 1"]:
    """Compute E[squared distance | what was seen] for paths with unknown time. The reward must be `MeanCurves`."""
    curves = expected_reward.reward
    assert isinstance(curves, MeanCurves)
    from_known_time = outlyingness(known_time(paths, expected_reward.clock.coding), (curves, None))
    return expected_reward(paths) + from_known_time[:, None, None]
