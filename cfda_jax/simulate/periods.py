"""A chain whose rates change at given times."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from cfda_jax.aliases import Label, RandomState
from cfda_jax.arrays import ratio
from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.data.edit import merge_repeats
from cfda_jax.errors import DataError, check_count
from cfda_jax.simulate.chains import checked_ends
from cfda_jax.simulate.walk import simulated, walk_from


def through_periods(
    n: int,
    flows: Float[np.ndarray, "period from to"],
    starts: Float[np.ndarray, " period"],
    end: ArrayLike | None,
    initial: np.ndarray,
    states: Sequence[Label],
    random_state: RandomState,
) -> Trajectories:
    """From the first period's start. Sojourns have no memory, so each period goes on from where the last one ended."""
    check_count("n", n)
    rates = flows.sum(axis=-1)
    matrices = ratio(flows, rates[..., None])
    ends = checked_ends(end, n, matrices[-1:], np.ones(len(states)))
    if (ends < starts[0]).any():
        raise DataError(f"end is before {starts[0]:g}, where the paths of the fit start.", "Give a later one.")
    rng = np.random.default_rng(random_state)
    now = rng.choice(len(states), n, p=initial)
    who = np.arange(n)
    parts = []
    for period, (start, stop) in enumerate(zip(starts, [*starts[1:], np.inf], strict=True)):

        def sojourns(clusters: np.ndarray, state: np.ndarray) -> np.ndarray:
            return rng.standard_exponential(len(state)) / rates[clusters, state]

        stops = np.minimum(ends[who], stop)
        times, codes, lengths = walk_from(rng, np.full(len(who), period), now, matrices, sojourns, stops, start)
        parts.append((who.repeat(lengths), times, codes))
        now = codes[np.cumsum(lengths) - 1]
        goes_on = (ends[who] > stop) & (np.isfinite(ends[who]) | rates[period:].any(axis=0)[now])
        if end is None:
            # Whoever has been absorbed for good ends then.
            is_kept = (times != stop) | goes_on.repeat(lengths)
            parts[-1] = tuple(field[is_kept] for field in parts[-1])
        who, now = who[goes_on], now[goes_on]
        if not len(who):
            break
    owners, times, codes = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(owners, kind="stable")
    paths = simulated(times[order], codes[order], np.bincount(owners), states, "paths")
    return Trajectories(merge_repeats(paths._records))
