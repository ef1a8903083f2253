"""When the members of each level of a term, such as each arm of a trial, are seen in a censored cohort.

A path has finished once it is in a state that nobody leaves. Until then it is moving.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cfda_jax.data.aliases import Label
from cfda_jax.data.records import Records, Spells
from cfda_jax.regression.intervals import Intervals, union

# Once nobody of a level is seen who may still move, the level stays known if at most this share of it is unfinished.
UNFINISHED_SHARE = 0.05


class Presence(NamedTuple):
    """When the members of one level are seen."""

    products: Float[np.ndarray, "column column"]
    """The sums of the products of their columns, of which the first is 1."""
    moving: Intervals
    """When one of them is seen who may still move."""
    finished: Intervals
    """When one of them is seen who has finished."""
    lost_weights: Float[np.ndarray, " cell"]
    """The weight of those who are lost in each cell of time, before they have finished."""
    finishing_weights: Float[np.ndarray, " cell"]
    """The weight of those who finish in each cell of time."""

    def merged(self, later: "Presence") -> "Presence":
        return Presence(
            products=self.products + later.products,
            moving=union(self.moving, later.moving),
            finished=union(self.finished, later.finished),
            lost_weights=self.lost_weights + later.lost_weights,
            finishing_weights=self.finishing_weights + later.finishing_weights,
        )

    def _unfinished_share(self) -> float:
        """Estimate by Kaplan-Meier the share of the level that has not finished at the window's end."""
        leaving = self.lost_weights + self.finishing_weights
        at_risk = leaving[::-1].cumsum()[::-1]
        hazards = self.finishing_weights[at_risk > 0] / at_risk[at_risk > 0]
        return float(np.prod(1 - hazards))

    def seen(self) -> Intervals:
        """Give the times at which the level counts as seen.

        Those who have finished say nothing of the others. They count only if hardly any others are left, and then only
        after the last of these was seen.
        """
        if self._unfinished_share() > UNFINISHED_SHARE:
            return self.moving
        last_seen_moving = self.moving.max(initial=-np.inf)
        return union(self.moving, self.finished.clip(min=last_seen_moving))


def states_that_are_left(channel: Records) -> list[Label]:
    """List the states from which somebody moves on. Of states that overlap, those are all but the absorbing ones."""
    assert channel.censoring is not None
    if channel.has_overlaps or not (channel.is_exclusive or channel.gaps_are_unknown):
        return [state for state in channel.states if state not in channel.censoring.absorbing]
    spells = channel.spells()
    moves_on = (spells.owners[1:] == spells.owners[:-1]) & (spells.codes[1:] != spells.codes[:-1])
    return [channel.states[code] for code in pd.unique(spells.codes[:-1][moves_on])]


def _known_spells(channel: Records) -> Spells:
    """Give the stretches in which each path's state is known. Their codes have no meaning."""
    if channel.gaps_are_unknown and not channel.is_exclusive:
        return channel.spells()
    n_paths = len(channel)
    return Spells(owners=np.arange(n_paths), starts=channel.starts, ends=channel.ends, codes=np.zeros(n_paths, int))


def _finishing_times(channel: Records, transient: set[Label]) -> Float[np.ndarray, " path"]:
    """Find when each path first enters a state that nobody leaves. That is infinity if it never does."""
    # The last entry is for the records without a state, whose code is -1.
    is_final = np.array([state not in transient for state in channel.states] + [False])
    final_times = np.where(is_final[channel.codes], channel.times, np.inf)
    return np.minimum.reduceat(final_times, channel.offsets[:-1])


def _split_by_level(rows: np.ndarray, levels: Int[np.ndarray, " row"], n_levels: int) -> list[np.ndarray]:
    sizes = np.bincount(levels, minlength=n_levels)
    return np.split(rows[np.argsort(levels, kind="stable")], sizes.cumsum()[:-1])


def _unions_by_level(spells: Spells, path_levels: Int[np.ndarray, " path"], n_levels: int) -> list[Intervals]:
    """Join the spells of each level's members, without those that have no length."""
    lasting = spells.take(spells.ends > spells.starts)
    intervals = np.column_stack([lasting.starts, lasting.ends])
    by_level = _split_by_level(intervals, path_levels[lasting.owners], n_levels)
    return [union(level_intervals) for level_intervals in by_level]


def presences_by_level(
    channel: Records,
    columns: Float[np.ndarray, "path column"],
    levels: Int[np.ndarray, " path"],
    transient: set[Label],
    edges: Float[np.ndarray, " cell+1"],
) -> list[Presence]:
    """Describe each level in one channel of a batch. The `transient` states are those that somebody leaves."""
    n_levels = levels.max() + 1
    finishing_times = _finishing_times(channel, transient)
    known = _known_spells(channel)
    moving = known._replace(ends=np.minimum(known.ends, finishing_times[known.owners]))
    finished = known._replace(starts=np.maximum(known.starts, finishing_times[known.owners]))

    # A path leaves the risk set when it finishes, or else when it ends.
    has_finished = np.isfinite(finishing_times)
    leaving_cells = edges[1:-1].searchsorted(np.where(has_finished, finishing_times, channel.ends))
    was_seen = np.bincount(known.owners, known.ends - known.starts, len(channel)) > 0
    leaving_weights = np.zeros((2, n_levels, len(edges) - 1))
    np.add.at(leaving_weights, (has_finished.astype(int), levels, leaving_cells), channel.weights * was_seen)
    lost_weights, finishing_weights = leaving_weights

    level_columns = _split_by_level(columns, levels, n_levels)
    moving_times = _unions_by_level(moving, levels, n_levels)
    finished_times = _unions_by_level(finished, levels, n_levels)
    return [
        Presence(
            products=level_columns[level].T @ level_columns[level],
            moving=moving_times[level],
            finished=finished_times[level],
            lost_weights=lost_weights[level],
            finishing_weights=finishing_weights[level],
        )
        for level in range(n_levels)
    ]
