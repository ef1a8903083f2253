"""The infinitesimal jackknife: the derivative of an Aalen-Johansen estimate in each individual's weight.

It is a sum over the individual's events of values that depend on the step and the state alone.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

from cfda_jax.occupation.events import Events
from cfda_jax.occupation.product_limit import StepChain
from cfda_jax.occupation.survey import Grid


class Influence:
    """Of the expected sum of rewards. With `anchors`, of its part that arises between two of them."""

    def __init__(self, chain: StepChain, expected: np.ndarray, anchors: np.ndarray | None = None) -> None:
        count, self.n_states, _ = expected.shape
        self._leverage, leverage = chain.leverage, chain.leverage[..., None]
        surprise = expected - chain.matrices @ expected
        # What staying adds at each step, and what being at risk adds from then on.
        staying, ends = leverage * surprise, np.array([count - 1]) if anchors is None else anchors
        running = np.cumsum(staying, axis=0)
        later = running[ends[np.searchsorted(ends, np.arange(count))]] - running
        self.whole_stretch = (later + staying)[np.append(0, ends[:-1] + 1)]
        table = np.stack([later, -later - staying, -later - leverage * expected, expected])
        table[0, 0] += surprise[0] / chain.flows[0, -1].sum()
        self._table = table.reshape(-1, expected.shape[2])

    def summed(self, events: Events, rows: np.ndarray, n_rows: int, weights: np.ndarray) -> np.ndarray:
        """Each event, times its weight, is added to its row."""
        size, firsts = self._leverage.size, events.steps * self.n_states
        leaves, enters = events.sources < self.n_states, events.targets < self.n_states
        sources, targets, jumps = firsts + events.sources, firsts + events.targets, np.flatnonzero(leaves & enters)
        places = [np.where(enters, targets, size + sources), 2 * size + sources[jumps], 3 * size + targets[jumps]]
        leaving = weights * events.leaving
        amounts = [
            np.where(enters, weights * events.entering, leaving),
            leaving[jumps],
            leaving[jumps] * self._leverage.ravel()[sources[jumps]],
        ]
        entries = np.concatenate([rows, rows[jumps], rows[jumps]]), np.concatenate(places)
        return sparse.coo_array((np.concatenate(amounts), entries), (n_rows, len(self._table))) @ self._table


class GroupSums(NamedTuple):
    by_stretch: Float[np.ndarray, "anchor group state"]
    entries: Float[np.ndarray, "anchor group state"]
    """The weight that comes under observation in each state, less the weight that leaves it."""
    times: Float[np.ndarray, "group state"]


class Jackknife:
    """The variances of one chain's laws at its anchors, and of its expected times."""

    def __init__(self, chain: StepChain, grid: Grid, anchors: np.ndarray, n_groups: int) -> None:
        onward, self._between = chain.to_anchors(anchors)
        self._laws, self._shape = Influence(chain, onward, anchors), (len(anchors), n_groups, onward.shape[1])
        self._times = Influence(chain, chain.expected(np.diff(grid.edges)[:, None, None] * np.eye(onward.shape[1])))
        self._log_weights = chain.log_weights
        self._stretches = np.searchsorted(anchors, np.arange(len(onward)))

    def sums(self, events: Events, groups: np.ndarray, weights: np.ndarray) -> GroupSums:
        events = events.carrying(self._log_weights)
        (n_anchors, n_groups, n_states), groups, weights = self._shape, groups[events.owners], weights[events.owners]
        rows, n_rows, slots = self._stretches[events.steps] * n_groups + groups, n_anchors * n_groups, n_states + 1
        places = np.concatenate([rows * slots + events.targets, rows * slots + events.sources])
        entries = np.bincount(
            places, np.concatenate([weights * events.entering, -weights * events.leaving]), n_rows * slots
        )
        return GroupSums(
            self._laws.summed(events, rows, n_rows, weights).reshape(self._shape),
            entries.reshape(n_anchors, n_groups, slots)[..., :-1],
            self._times.summed(events, groups, n_groups, weights),
        )

    def variances(self, sums: GroupSums) -> tuple[Float[np.ndarray, "anchor state"], Float[np.ndarray, " state"]]:
        (influence, at_risk), variances = np.zeros((2, *self._shape[1:])), []
        for matrix, staying, own, entries in zip(self._between, self._laws.whole_stretch, *sums[:2], strict=True):
            influence = influence @ matrix + at_risk @ staying + own
            at_risk += entries
            variances.append(np.einsum("gx,gx->x", influence, influence))
        return np.array(variances), np.square(sums.times).sum(axis=0)
