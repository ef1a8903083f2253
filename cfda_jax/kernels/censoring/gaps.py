"""What the chain expects of a path's unknown time, given the states that were seen before it and after it.

A gap that lasts to the window's end needs only a table. One after which the path is seen again is a bridge.
"""

import math
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.data.packed import Paths
from cfda_jax.kernels.censoring.events import Clock, course_of, previous
from cfda_jax.kernels.censoring.product_integral import Chain, estimate_chain, product
from cfda_jax.pytrees import Leaf, as_pytree, static

# Every jump gets this chance at every step, so that a new path may make one that the fit never saw.
LEAST_CHANCE = 1e-14
# If there can be only so many kinds of bridge, all are worked out once.
FEW_BRIDGES = 1 << 15
# Powers 0, 1 and perhaps 2 of a sum of rewards, each times the chance of its end states.
Powers = list[Float[Array, "*batch reward from to"]]


class Gaps(NamedTuple):
    """Stretches of unknown time, with the chain's steps from `firsts` up to `stops` inside."""

    processes: Int[Leaf, "*gap"]
    starts: Float[Leaf, "*gap"]
    ends: Float[Leaf, "*gap"]
    before: Int[Leaf, "*gap"]
    """0 where nothing was seen before, since the first step forgets the state."""
    after: Int[Leaf, "*gap"]
    firsts: Int[Leaf, "*gap"]
    stops: Int[Leaf, "*gap"]
    is_real: Bool[Leaf, "*gap"]


def gaps_of(paths: Paths, clock: Clock, n_bridges: int) -> tuple[Gaps, Gaps]:
    """Of the shape (gap, path): the last gap of each process, which may last no time, and room for so many bridges."""
    course = course_of(paths, clock.coding)
    ticks = clock.steps.ticks
    places = jnp.arange(len(course.times), dtype=jnp.int32)[:, None]
    is_known = course.states < clock.coding.n_local
    latest = previous(jax.lax.cummax(jnp.where(is_known, places, -1), axis=0), -1)

    def ending_at(marks: Bool[Array, "record path"], count: int) -> Gaps:
        rows = (jnp.cumsum(marks, axis=0, dtype=jnp.int32) <= places[:count, :, None]).sum(axis=1)

        def at(field: Array, rows: Array = rows) -> Array:
            return jnp.take_along_axis(field, rows, axis=0, mode="clip")

        seen = at(latest)
        was_seen = (seen >= 0) & (at(course.processes, seen) == at(course.processes))
        starts = jnp.where(was_seen, at(course.times, seen + 1), ticks.first)
        ends = jnp.where(at(is_known), at(course.times), ticks.last)
        seen_at_start = (at(course.times, seen) == starts) & ~clock.coding.open_ends
        firsts = jnp.where(was_seen, clock.steps.taken_by(starts - 2 * ticks.slack * ~seen_at_start) + 1, 0)
        stops = jnp.maximum(clock.steps.taken_by(ends) + 1, firsts)
        firsts = jnp.where(ends > starts + ticks.slack, firsts, stops)
        before = jnp.where(was_seen, at(course.states, seen), 0)
        return Gaps(at(course.processes), starts, ends, before, at(course.states), firsts, stops, rows < len(places))

    returns = is_known & ~previous(is_known, False) & (course.times > ticks.first + ticks.slack)
    return ending_at(course.is_end, len(clock.coding.states)), ending_at(returns, min(n_bridges, len(places) // 2))


def lenient_chain(flows: Array, clock: Clock) -> Chain:
    chain = estimate_chain(flows, clock)
    matrices = chain.matrices + LEAST_CHANCE
    return chain._replace(matrices=matrices / matrices.sum(axis=-1, keepdims=True))


def _joined(first: Powers, second: Powers) -> Powers:
    """Over two runs of steps, one after the other."""
    return [
        reduce(jnp.add, (math.comb(order, own) * product(first[own], second[order - own]) for own in range(order + 1)))
        for order in range(len(first))
    ]


def runs_of(chain: Chain, rewards: Float[Array, "step process state reward"] | None = None, order: int = 0) -> Powers:
    """The chain's products over all runs of 1 step, then of 2, 4, ... Any run is a few of these."""
    level = [chain.matrices[:, :, None]]
    for _ in range(order):
        assert rewards is not None
        level.append(level[-1] * rewards.mT[..., None, :])
    levels = [level]
    while count := len(level[0]) // 2 * 2:
        level = _joined([own[0:count:2] for own in level], [own[1:count:2] for own in level])
        levels.append(level)
    return [jnp.concatenate(own) for own in zip(*levels, strict=True)]


def _carried(
    runs: Powers, laws: Float[Array, "gap row state"], processes: Array, firsts: Array, stops: Array
) -> Powers:
    """Laws, taken through their steps. No matrix is inverted."""
    sizes = len(runs[0]) // 2 + 1 >> np.arange((len(runs[0]) // 2).bit_length())
    heights = np.arange(len(sizes), dtype=np.int32)
    offsets = (np.cumsum(sizes) - sizes).astype(np.int32)

    def step(so_far: tuple[Powers, Array], now: tuple[Leaf, ...]) -> tuple[tuple[Powers, Array], None]:
        powers, places = so_far
        height, offset, rising = now
        taken = (places + (1 << height) <= stops) & ((places >> height & 1 == 1) | ~rising)
        longer = _joined(powers, [own[offset + (places >> height), processes] for own in runs])
        powers = [jnp.where(taken[:, None, None, None], *pair) for pair in zip(longer, powers, strict=True)]
        return (powers, jnp.where(taken, places + (1 << height), places)), None

    start = [laws[:, None], *(jnp.zeros((len(laws), own.shape[2], *laws.shape[1:]), laws.dtype) for own in runs[1:])]
    up_and_down = np.append(heights, heights[::-1])
    turns = up_and_down, offsets[up_and_down], np.arange(len(up_and_down)) < len(heights)
    return jax.lax.scan(step, (start, firsts.astype(jnp.int32)), turns)[0][0]


def _bridged(runs: Powers, *bridges: Int[Array, " gap"]) -> Float[Array, "gap after power reward"]:
    """The conditional mean, and perhaps the mean square, for each state in which the bridges may end."""
    processes, before, firsts, stops = bridges
    laws = jax.nn.one_hot(before, runs[0].shape[-1], dtype=runs[0].dtype)[:, None]
    chance, *powers = _carried(runs, laws, processes, firsts, stops)
    return ratio(jnp.concatenate(powers, axis=2), chance).transpose(0, 3, 2, 1)


def laws_in_gaps(runs: Powers, *gaps: Int[Array, " gap"]) -> Float[Array, "gap state"]:
    """The law after the steps before `middles`, given the states on both sides."""
    processes, before, after, firsts, middles, stops = gaps
    identity = jnp.eye(runs[0].shape[-1])
    chances = _carried(runs, identity[before, None], processes, firsts, middles)[0][:, 0, 0]
    onward = _carried(runs, jnp.tile(identity, (len(before), 1, 1)), processes, middles, stops)[0][:, 0]
    is_bridge = (after < len(identity)) & (stops > firsts)
    chances *= jnp.where(is_bridge[:, None], onward[jnp.arange(len(after)), :, after], 1)
    return chances / chances.sum(axis=1, keepdims=True)


class Reward(Protocol):
    """Rewards that a path earns by being in a state."""

    def until(self, times: Float[Array, "*time"], states: Int[Array, "*time"]) -> Float[Array, "*time reward"]:
        """What one earns who is in this state of the cohort up to this time. State -1 earns nothing."""


@as_pytree
@dataclass(frozen=True, eq=False)
class ExpectedReward:
    """The tables from which any gap's mean reward follows, and with two powers its variance."""

    clock: Clock
    reward: Reward
    earned: Float[Array, "edge process state reward"]
    onward: Float[Array, "edge process state power reward"]
    """From the state before each step to the window's end."""
    runs: Powers | None
    bridges: Float[Array, "process before first stop after power reward"] | None
    n_bridges: int = static()

    def _in_bridges(self, gaps: Gaps) -> Float[Array, "gap path power reward"]:
        keys = gaps.processes, gaps.before, gaps.firsts, gaps.stops
        if self.bridges is not None:
            return self.bridges[*keys, gaps.after]
        assert self.runs is not None
        found = _bridged(self.runs, *(key.ravel() for key in keys))
        return found[jnp.arange(len(found)), gaps.after.ravel()].reshape(*gaps.after.shape, *found.shape[2:])

    def _beyond_edge(self, times: Array, edges: Array, processes: Array, states: Array) -> Array:
        own = self.reward.until(times, jnp.asarray(self.clock.coding.states)[processes, states])
        return own - self.earned[edges, processes, states]

    def _summed(self, gaps: Gaps, powers: Array, rest: Array) -> Float[Array, "path power reward"]:
        means = powers[:, :, :1]
        rest -= self._beyond_edge(gaps.starts, gaps.firsts, gaps.processes, gaps.before)
        each = jnp.concatenate([means + rest[:, :, None], jnp.maximum(powers[:, :, 1:] - means**2, 0)], axis=2)
        return jnp.where((gaps.is_real & (gaps.ends > gaps.starts))[..., None, None], each, 0).sum(axis=0)

    def __call__(self, paths: Paths) -> Float[Array, "path power reward"]:
        """The mean of what each path earns in its unknown time, and perhaps the variance.

        Gaps are independent given the states around them, and so are processes taken to be.
        """
        last, bridges = gaps_of(paths, self.clock, self.n_bridges)
        powers = self.onward[last.firsts, last.processes, last.before]
        found = self._summed(last, powers, jnp.zeros_like(powers[:, :, 0]))
        if not self.n_bridges:
            return found
        final = jnp.where(bridges.stops > bridges.firsts, bridges.after, bridges.before)
        rest = self._beyond_edge(bridges.ends, bridges.stops, bridges.processes, final)
        return found + self._summed(bridges, self._in_bridges(bridges), rest)


def tabulate_expected_reward(flows: Array, clock: Clock, reward: Reward, order: int, n_bridges: int) -> ExpectedReward:
    """Order 1 gives means, and order 2 variances too. No path has more than `n_bridges` bridges."""
    chain = lenient_chain(flows, clock)
    earned = reward.until(clock.steps.edges[:, None, None], clock.coding.states[None])
    rewards = jnp.diff(earned, axis=0)

    def from_before(rewards: Array) -> Float[Array, "edge process state reward"]:
        return jnp.pad(product(chain.matrices, chain.expected(rewards)), [(0, 1)] + 3 * [(0, 0)])

    onward = [from_before(rewards)]
    if order == 2:
        onward.append(from_before(rewards * (rewards + 2 * onward[0][1:])))
    runs = runs_of(chain, rewards, order) if n_bridges else None
    bridges = None
    kinds = *clock.coding.states.shape, len(earned), len(earned)
    if runs and math.prod(kinds) <= FEW_BRIDGES:
        bridges = _bridged(runs, *jnp.indices(kinds).reshape(4, -1))
        bridges = bridges.reshape(*kinds, *bridges.shape[1:])
    return ExpectedReward(clock, reward, earned, jnp.stack(onward, axis=3), runs, bridges, n_bridges)
