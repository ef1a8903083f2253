"""All individuals take their next jump at once, until each is absorbed or censored."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.data.aliases import Label
from cfda_jax.data.ragged import offsets_of
from cfda_jax.data.records import CODE, Records
from cfda_jax.errors import DataError

MAX_RECORDS = 300_000_000
MAX_JUMPS = 1_000_000

DrawSojourns = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Draws a sojourn for each (cluster, state)."""


def simulated(
    times: np.ndarray, codes: np.ndarray, lengths: np.ndarray, states: Sequence[Label], what: str
) -> Trajectories:
    ids, notes = pd.RangeIndex(len(lengths), name="id"), (f"These are simulated {what}.",)
    offsets, weights = offsets_of(lengths), np.ones(len(lengths))
    return Trajectories(Records(times, codes.astype(CODE), offsets, ids, tuple(states), weights, None, notes))


def draw(rng: np.random.Generator, laws: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """An outcome from the given row of `laws`, for each entry of `rows`."""
    # Row r of the cumulated laws is moved to [r, r + 1], so that one search serves all rows.
    cumulated = np.cumsum(laws, axis=1)
    cumulated = np.divide(cumulated, cumulated[:, -1:], out=np.ones_like(cumulated), where=cumulated[:, -1:] > 0)
    targets = np.minimum(rows + rng.random(len(rows)), np.nextafter(rows + 1.0, 0))
    return np.searchsorted((cumulated + np.arange(len(laws))[:, None]).ravel(), targets, side="right") % laws.shape[1]


def walk(
    rng: np.random.Generator,
    clusters: np.ndarray,
    initial: np.ndarray,
    matrices: np.ndarray,
    sojourns: DrawSojourns,
    ends: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, states and the number of records of each path. A state whose row of `matrices` is 0 is absorbing."""
    return walk_from(rng, clusters, draw(rng, initial[None], np.zeros(len(clusters), int)), matrices, sojourns, ends)


def walk_from(
    rng: np.random.Generator,
    clusters: np.ndarray,
    state: np.ndarray,
    matrices: np.ndarray,
    sojourns: DrawSojourns,
    ends: np.ndarray,
    start: float = 0.0,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `walk`, from each individual's state at the start."""
    n_states, leaves = matrices.shape[-1], matrices.max(axis=-1) > 0
    who, clock = np.arange(len(clusters)), np.full(len(clusters), float(start))
    steps, count = [(who, clock, state)], 0
    while len(who):
        going = (clock < ends[who]) & (leaves[clusters[who], state] | np.isfinite(ends[who]))
        who, clock, state = who[going], clock[going], state[going]
        moving = leaves[clusters[who], state]
        stay = np.full(len(who), np.inf)
        stay[moving] = sojourns(clusters[who[moving]], state[moving])
        clock = np.minimum(np.maximum(clock + stay, np.nextafter(clock, np.inf)), ends[who])
        target = draw(rng, matrices.reshape(-1, n_states), clusters[who] * n_states + state)
        state = np.where(clock < ends[who], target, state)
        steps.append((who, clock, state))
        count += len(who)
        if count > MAX_RECORDS or len(steps) > MAX_JUMPS:
            raise DataError(
                f"The paths have made {count:,} jumps and still go on.", "Give an earlier end, or a lower n."
            )
    owners, times, codes = map(np.concatenate, zip(*steps, strict=True))
    order = np.argsort(owners, kind="stable")
    return times[order], codes[order], np.bincount(owners)
