"""What the chain expects of a path's unknown time, given the states that were seen before it and after it."""

import math
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from cfda_jax.arrays import ratio
from cfda_jax.data.edit import merge_repeats
from cfda_jax.data.export import codes_at
from cfda_jax.data.records import NO_STATE, Records, ranges
from cfda_jax.data.window import tolerance
from cfda_jax.occupation.product_limit import StepChain
from cfda_jax.occupation.survey import Grid

# Every jump gets this chance at every step, so that a new path may make one that the fit never saw.
LEAST_CHANCE = 1e-14
MAX_NUMBERS = 1 << 22


class Gaps(NamedTuple):
    """Stretches of unknown time, with the chain's steps from `firsts` up to `stops` inside. No state is -1."""

    owners: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    before: np.ndarray
    after: np.ndarray
    firsts: np.ndarray
    stops: np.ndarray


def gaps_of(process: Records, grid: Grid) -> tuple[Gaps, Records]:
    """The gaps, and the paths with each gap filled by the state before it, or else by the first state."""
    (start, end), slack = grid.window, tolerance(grid.window)
    early, ends = process.ends < end - slack, process.ends
    paths = process.extended(early, ends, NO_STATE).extended(process.starts > start + slack, start, NO_STATE, True)
    heads = np.zeros(len(paths.codes) + 1, bool)
    heads[paths.offsets] = True
    opening = (paths.codes < 0) & (heads[:-1] | np.roll(paths.codes >= 0, 1))
    rows = np.flatnonzero(opening)
    known = np.append(np.flatnonzero(paths.codes >= 0), len(paths.codes))
    owners, nexts = np.searchsorted(paths.offsets, rows, side="right") - 1, known[np.searchsorted(known, rows)]
    returns, nexts = nexts < paths.offsets[owners + 1], nexts.clip(max=len(paths.codes) - 1)
    starts, ends = paths.times[rows], np.where(returns, paths.times[nexts], end)
    before, after = (
        np.where(heads[rows], NO_STATE, paths.codes[rows - 1]),
        np.where(returns, paths.codes[nexts], NO_STATE),
    )
    seen_at_start = (paths.times[rows - 1] == starts) & (not process.open_ends)
    firsts = np.where(before < 0, 0, grid.step_at(starts - 2 * slack * ~seen_at_start) + 1)
    gaps = Gaps(owners, starts, ends, before, after, firsts, np.maximum(grid.step_at(ends) + 1, firsts))
    codes = paths.codes.copy()
    codes[rows] = before.clip(0)
    filled = replace(paths, codes=codes).keep(codes >= 0)
    filled = merge_repeats(filled.extended(filled.ends < end, end, filled.codes[filled.lasts]))
    return Gaps(*(field[ends > starts] for field in gaps)), filled


def _joined(first: list[np.ndarray], second: list[np.ndarray]) -> list[np.ndarray]:
    """The moments of a sum of rewards, by end states, over two runs of steps one after the other."""
    return [
        reduce(np.add, (math.comb(order, own) * first[own] @ second[order - own] for own in range(order + 1)))
        for order in range(len(first))
    ]


class RunProducts:
    """The chain's products over runs of 1, 2, 4, ... steps, of which any run is a few. No matrix is inverted."""

    def __init__(
        self, chain: StepChain, rewards: Float[np.ndarray, "step state reward"] | None = None, order: int = 0
    ) -> None:
        self.n_states = chain.matrices.shape[1]
        level = [chain.matrices[:, None] + LEAST_CHANCE]
        for _ in range(order):
            assert rewards is not None
            level.append(level[-1] * rewards.swapaxes(1, 2)[:, :, None])
        self._levels = [level]
        while (count := len(level[0]) // 2 * 2) > 0:
            level = _joined([own[0:count:2] for own in level], [own[1:count:2] for own in level])
            self._levels.append(level)

    def _carry(self, states: np.ndarray, places: np.ndarray, stops: np.ndarray) -> list[np.ndarray]:
        moments = [np.zeros((len(states), own.shape[1], 1, self.n_states)) for own in self._levels[0]]
        moments[0][np.arange(len(states)), 0, 0, states] = 1
        heights = range(len(self._levels))
        for rising, height in [*((True, own) for own in heights), *((False, own) for own in reversed(heights))]:
            rows = np.flatnonzero((places + (1 << height) <= stops) & ((places >> height & 1 == 1) | (not rising)))
            run = [own[places[rows] >> height] for own in self._levels[height]]
            for own, new in zip(moments, _joined([own[rows] for own in moments], run), strict=True):
                own[rows] = new
            places[rows] += 1 << height
        return [own[:, :, 0] for own in moments]

    def carry(self, states: np.ndarray, firsts: np.ndarray, stops: np.ndarray) -> list[np.ndarray]:
        """From each state through its steps: the law at the end, and the moments, each as (run, reward, state)."""
        size = max(1, MAX_NUMBERS // self._levels[0][-1][0].size)
        blocks = (slice(first, first + size) for first in range(0, len(states), size))
        parts = [self._carry(states[rows].clip(0), firsts[rows].copy(), stops[rows]) for rows in blocks]
        return [np.concatenate(own) for own in zip(*parts, strict=True)]


def _distinct(*fields: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each row's place among the distinct rows, and these rows. The fields are at least -1."""
    shape = [int(field.max()) + 2 for field in fields]
    places, keys = pd.factorize(np.ravel_multi_index([field + 1 for field in fields], shape))
    return places, [field - 1 for field in np.unravel_index(keys, shape)]


def gap_moments(chain: StepChain, gaps: Gaps, rewards: np.ndarray, order: int) -> list[Float[np.ndarray, "gap reward"]]:
    """The conditional mean, and mean square if asked, of the rewards that follow the steps in each gap."""
    places, (before, firsts, stops, after) = _distinct(gaps.before, gaps.firsts, gaps.stops, gaps.after)
    n_states, parts = rewards.shape[1], []
    allowed = np.vstack([np.eye(n_states), np.ones(n_states)])[after, :, None]
    size = max(1, MAX_NUMBERS // chain.matrices.size)
    for first in range(0, rewards.shape[2], size):
        chance, *moments = RunProducts(chain, rewards[..., first : first + size], order).carry(before, firsts, stops)
        parts.append([ratio(own @ allowed, chance @ allowed)[..., 0] for own in moments])
    return [np.hstack(own)[places] for own in zip(*parts, strict=True)]


def conditional_laws(
    chain: StepChain, grid: Grid, process: Records, times: np.ndarray
) -> Float[np.ndarray, "path time state"]:
    gaps, filled = gaps_of(process, grid)
    n_states, order = len(process.states), np.argsort(times)
    laws = np.eye(n_states)[codes_at(filled, times + tolerance(grid.window), prolong=True)]
    low = np.searchsorted(times[order], gaps.starts)
    counts = np.where(gaps.after < 0, len(times), np.searchsorted(times[order], gaps.ends)) - low
    if not counts.any():
        return laws
    gaps, columns = Gaps(*(field.repeat(counts) for field in gaps)), order[ranges(low, counts)]
    middles, runs = (grid.step_at(times)[columns] + 1).clip(gaps.firsts, gaps.stops), RunProducts(chain)
    places, (before, firsts, middles, stops, after) = _distinct(
        gaps.before, gaps.firsts, middles, gaps.stops, gaps.after
    )
    chances, bridged = runs.carry(before, firsts, middles)[0][:, 0], np.flatnonzero((after >= 0) & (stops > middles))
    for state in range(n_states) if len(bridged) else ():
        arrivals = runs.carry(np.full(len(bridged), state), middles[bridged], stops[bridged])[0][:, 0]
        chances[bridged, state] *= arrivals[np.arange(len(bridged)), after[bridged]]
    settled = (after >= 0) & (stops == middles) & (middles > firsts)
    chances[settled] = np.eye(n_states)[after[settled]]
    laws[gaps.owners, columns] = (chances / chances.sum(axis=1, keepdims=True))[places]
    return laws
