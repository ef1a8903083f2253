"""The periods in which an effect is clear.

A smooth curve ripples around a sharp onset, and its band covers the ripple. Means over cells of time do not leak.
"""

import operator
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cfda_jax.covariates.groups import INTERNAL_SEED
from cfda_jax.data.aliases import Label
from cfda_jax.data.records import Records
from cfda_jax.data.window import Window, tolerance
from cfda_jax.engine.resident import cached_if_resident
from cfda_jax.engine.sampling import CohortSampler, seed_for_paths
from cfda_jax.engine.totals import RunningTotal
from cfda_jax.estimator.bands import chain_quantile, student_quantiles
from cfda_jax.follow_up.grid import Grid
from cfda_jax.follow_up.overview import Overview
from cfda_jax.regression.unseen import covers

# There are so many cells, or fewer if a group's sums would hold more numbers than this.
N_CELLS = 32
LEAST_CELLS = 8
MAX_GROUP_NUMBERS = 1 << 14
# The cells follow the jumps of so many paths.
SAMPLE = 4000
# An effect that rests on fewer individuals or units is not judged.
LEAST_FREEDOM = 10
# A smaller change in a probability is rounding.
ROUNDING = 1e-8


def _spans_of(records: Records) -> dict[Label, tuple[float, float]]:
    """When each state is first entered, and last left. The last place is that of no state."""
    firsts, lasts = np.full((2, len(records.states) + 1), [[np.inf], [-np.inf]])
    np.minimum.at(firsts, records.codes, records.times)
    np.maximum.at(lasts, records.codes, records.next_times)
    return dict(zip(records.states, zip(firsts.tolist(), lasts.tolist(), strict=True), strict=False))


def _edges(jumps: np.ndarray, weights: np.ndarray, window: Window, count: int) -> Float[np.ndarray, " edge"]:
    """At quantiles of the jumps, which lie closer together in the tails, and around the longest lulls."""
    order = np.argsort(jumps)
    jumps, reached = jumps[order], np.cumsum(weights[order])
    levels = (1 - np.cos(np.linspace(0, np.pi, count // 2 + 1))) / 2
    lulls = np.argsort(-np.diff(jumps), kind="stable")[: count // 16]
    lulls = lulls[np.diff(jumps)[lulls] > (window[1] - window[0]) / count]
    return jumps[np.concatenate([reached.searchsorted((levels - 1e-9) * reached[-1]), lulls, lulls + 1])]


class Timing:
    """`observe` sees each batch, and learns when things happen."""

    def __init__(self) -> None:
        self._sampler = CohortSampler(SAMPLE, seed_for_paths(*INTERNAL_SEED, 6))
        self._spans = RunningTotal[list[dict[Label, tuple[float, float]]]]([], operator.add)

    def observe(self, records: Records) -> None:
        self._sampler.observe(records)
        self._spans.add([cached_if_resident(records, "spans", None, partial(_spans_of, records))])

    def spans(self, overview: Overview) -> Float[np.ndarray, "2 state"]:
        """The times outside which nobody is in each state. Unknown time may hold a state after it was last seen."""
        nothing = np.inf, -np.inf
        each = np.array([[own.get(state, nothing) for state in overview.states] for own in self._spans.result()])
        return np.stack([each[..., 0].min(axis=0), np.where(overview.hidden, np.inf, each[..., 1].max(axis=0))])

    def edges(self, overview: Overview, n_columns: int, grid: Grid | None) -> Float[np.ndarray, " edge"]:
        """If the records are rounded to a `grid`, so are the edges."""
        count = int(np.clip(MAX_GROUP_NUMBERS // (n_columns * len(overview.states)), LEAST_CELLS, N_CELLS))
        sample = self._sampler.sample(overview.states).records
        assert sample is not None
        start, end = overview.window
        is_jump = (sample.codes != np.roll(sample.codes, 1)) & (sample.times > sample.spread(sample.starts))
        jumps = sample.times[is_jump]
        inner = _edges(jumps, sample.spread(sample.weights)[is_jump], overview.window, count) if len(jumps) else jumps
        if grid is not None:
            inner = grid.times[grid.step_at(inner)]
        least = 1000 * tolerance(overview.window)
        inner = np.unique(inner[inner < end - least])
        edges = np.array([start, *inner[np.diff(inner, prepend=start) > least], end])
        while len(edges) <= count:
            widest = np.diff(edges).argmax()
            edges = np.insert(edges, widest + 1, edges[widest : widest + 2].mean())
        return edges


def split_at(edges: np.ndarray, times: np.ndarray, grid: Grid | None) -> Float[np.ndarray, " edge"]:
    """Add edges at these times, which are rounded as the records are."""
    least = 1000 * tolerance((edges[0], edges[-1]))
    for time in times if grid is None else grid.times[grid.step_at(times)]:
        if np.abs(edges - time).min() > least:
            edges = np.insert(edges, edges.searchsorted(time), time)
    return edges


class Period(NamedTuple):
    column: int
    code: int
    start: float
    end: float
    effect: float


class Cells(NamedTuple):
    """The mean effects within cells of time."""

    edges: Float[np.ndarray, " cell+1"]
    spans: Float[np.ndarray, "2 state"]
    effects: Float[np.ndarray, "column state cell"]
    errors: Float[np.ndarray, "column state cell"]
    correlations: Float[np.ndarray, "column state cell"]
    unseen: Float[np.ndarray, "stretch 4"] = np.empty((0, 4))
    """The column, the state, the start and the end of each stretch in which a level of the contrast was not seen."""
    n_units: int | None = None
    """How many units the paths come in, if they are not independent."""

    def _signs(self, freedom: np.ndarray, scales: np.ndarray, level: float) -> Float[np.ndarray, "column state cell"]:
        """One band holds all the cells of all states and of all columns that are judged."""
        is_judged = can_judge(freedom)[:, None, None]
        rounding = ROUNDING / scales[:, None, None]
        varies = self.errors > rounding
        quantile = chain_quantile((self.correlations * np.roll(varies, 1, axis=-1))[varies & is_judged], level)
        half = self.errors * np.array([student_quantiles(quantile, own) for own in freedom])[:, None, None]
        if self.n_units is not None:
            # A few units may agree by chance, and so hide their variance. Without the effect, it would be this large.
            null_errors = np.sqrt(self.errors**2 + self.effects**2 / self.n_units)
            half = np.maximum(half, quantile * null_errors)
        return np.sign(self.effects) * (np.abs(self.effects) > np.maximum(half, rounding)) * is_judged

    def periods(self, freedom: np.ndarray, scales: np.ndarray, level: float) -> Iterator[Period]:
        """Runs of cells with a clear effect of one sign. `scales` are the columns' standard deviations."""
        signs = self._signs(freedom, scales, level)
        for column, code in np.argwhere(signs.any(axis=-1)).tolist():
            edges, cells, is_seen = self._pieces(column, code)
            claims = signs[column, code, cells] * is_seen
            integrals = self.effects[column, code, cells] * np.diff(edges)
            changes = np.flatnonzero(np.diff(claims, prepend=0, append=0))
            for first, stop in pairwise(changes):
                start, end = edges[[first, stop]].clip(*self.spans[:, code]).tolist()
                if claims[first] and start < end:
                    yield Period(column, code, start, end, float(integrals[first:stop].sum() / (end - start)))

    def _pieces(
        self, column: int, code: int
    ) -> tuple[Float[np.ndarray, " piece+1"], Int[np.ndarray, " piece"], Bool[np.ndarray, " piece"]]:
        """Cut the cells where a level goes unseen. Give the edges, each piece's cell, and whether it can be judged."""
        stretches = self.unseen[(self.unseen[:, :2] == (column, code)).all(axis=1), 2:]
        edges = np.union1d(self.edges, stretches)
        cells = self.edges.searchsorted(edges[:-1], side="right") - 1
        is_seen = ~covers(stretches, edges[:-1])
        # The mean of a cell that is mostly unseen says little about the rest of it.
        is_mostly_seen = np.bincount(cells, np.diff(edges) * is_seen) > np.diff(self.edges) / 2
        return edges, cells, is_seen & is_mostly_seen[cells]


def can_judge(freedom: Float[np.ndarray, " column"]) -> Bool[np.ndarray, " column"]:
    """The intercept is no effect."""
    return (np.round(freedom) >= LEAST_FREEDOM) & (np.arange(len(freedom)) > 0)
