"""Walks all individuals through their chains side by side, one jump at a time, until each is absorbed or censored."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cfda_jax.data.aliases import Label
from cfda_jax.data.ragged import offsets_of
from cfda_jax.data.records import CODE, Records
from cfda_jax.errors import DataError

# A simulation is refused once all paths together, or the longest, have made so many jumps.
MAX_RECORDS = 300_000_000
MAX_JUMPS = 1_000_000

DrawSojourns = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Draws the length of a sojourn for each entry of an array of clusters and one of states."""


class Walks(NamedTuple):
    """The records of some simulated paths, one path after the other."""

    times: Float[np.ndarray, " record"]
    codes: Int[np.ndarray, " record"]
    lengths: Int[np.ndarray, " path"]
    """The number of records of each path."""

    def to_records(self, states: Sequence[Label], description: str) -> Records:
        """Give the paths as a cohort, with a note that says that they are simulated."""
        n_paths = len(self.lengths)
        return Records(
            times=self.times,
            codes=self.codes.astype(CODE),
            offsets=offsets_of(self.lengths),
            ids=pd.RangeIndex(n_paths, name="id"),
            states=tuple(states),
            weights=np.ones(n_paths),
            notes=(f"These are simulated {description}.",),
        )


class Steps(NamedTuple):
    """Some records in any order of their paths, but in the order of time within each."""

    owners: Int[np.ndarray, " record"]
    times: Float[np.ndarray, " record"]
    codes: Int[np.ndarray, " record"]


def sorted_by_path(steps: list[Steps]) -> Walks:
    """Join the records of successive rounds, and sort them by path."""
    owners, times, codes = map(np.concatenate, zip(*steps, strict=True))
    order = np.argsort(owners, kind="stable")
    return Walks(times[order], codes[order], lengths=np.bincount(owners))


class Outcomes:
    """A table of distributions to draw from. The chances of a row's outcomes are in proportion to its entries."""

    def __init__(self, probabilities: Float[np.ndarray, "row outcome"]) -> None:
        n_rows, self._n_outcomes = probabilities.shape
        cumulative = np.cumsum(probabilities, axis=1)
        totals = cumulative[:, -1:]
        cumulative = np.divide(cumulative, totals, out=np.ones_like(cumulative), where=totals > 0)
        # Row r is moved to [r, r + 1], so that one search serves all rows.
        self._shifted = (cumulative + np.arange(n_rows)[:, None]).ravel()

    def draw(self, rng: np.random.Generator, rows: Int[np.ndarray, " draw"]) -> Int[np.ndarray, " draw"]:
        """Draw an outcome from each of these rows."""
        # Rounding must not move a draw to the next row.
        targets = np.minimum(rows + rng.random(len(rows)), np.nextafter(rows + 1.0, 0))
        return self._shifted.searchsorted(targets, side="right") % self._n_outcomes


def walk_from(
    rng: np.random.Generator,
    clusters: Int[np.ndarray, " path"],
    first_codes: Int[np.ndarray, " path"],
    matrices: Float[np.ndarray, "cluster from to"],
    draw_sojourns: DrawSojourns,
    ends: Float[np.ndarray, " path"],
    start: float = 0.0,
) -> Walks:
    """Simulate each path from its first state at `start` to its end, or to its absorption if the end is infinite.

    A state whose row of `matrices` is 0 is absorbing. A path with a finite end closes with a record of its last state.
    """
    n_states = matrices.shape[-1]
    is_transient = matrices.max(axis=-1) > 0
    next_states = Outcomes(matrices.reshape(-1, n_states))
    # These three hold the latest record of each path that is still under way.
    owners = np.arange(len(clusters))
    times = np.full(len(clusters), float(start))
    codes = first_codes
    steps = [Steps(owners, times, codes)]
    n_jumps = 0
    while len(owners):
        can_end_later = is_transient[clusters[owners], codes] | np.isfinite(ends[owners])
        goes_on = (times < ends[owners]) & can_end_later
        owners, times, codes = owners[goes_on], times[goes_on], codes[goes_on]

        can_leave = is_transient[clusters[owners], codes]
        sojourns = np.full(len(owners), np.inf)
        sojourns[can_leave] = draw_sojourns(clusters[owners[can_leave]], codes[can_leave])
        # Time advances even if a sojourn is lost in rounding.
        jump_times = np.maximum(times + sojourns, np.nextafter(times, np.inf))
        targets = next_states.draw(rng, clusters[owners] * n_states + codes)

        times = np.minimum(jump_times, ends[owners])
        codes = np.where(times < ends[owners], targets, codes)
        steps.append(Steps(owners, times, codes))
        n_jumps += len(owners)
        if n_jumps > MAX_RECORDS or len(steps) > MAX_JUMPS:
            raise DataError(
                f"The paths have made {n_jumps:,} jumps and still go on.", "Give an earlier end, or a lower n."
            )
    return sorted_by_path(steps)


def walk(
    rng: np.random.Generator,
    clusters: Int[np.ndarray, " path"],
    initial: Float[np.ndarray, " state"],
    matrices: Float[np.ndarray, "cluster from to"],
    draw_sojourns: DrawSojourns,
    ends: Float[np.ndarray, " path"],
) -> Walks:
    """Simulate each path from time 0, in a first state that is drawn from `initial`."""
    first_codes = Outcomes(initial[None]).draw(rng, np.zeros(len(clusters), int))
    return walk_from(rng, clusters, first_codes, matrices, draw_sojourns, ends)
