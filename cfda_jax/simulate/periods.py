"""Simulates a Markov chain whose rates change from one period to the next."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from cfda_jax.arrays import ratio
from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.data.aliases import Label, RandomState
from cfda_jax.data.recoding import merge_repeats
from cfda_jax.errors import DataError, check_count
from cfda_jax.simulate.checks import checked_ends
from cfda_jax.simulate.walk import Steps, sorted_by_path, walk_from


def through_periods(
    n: int,
    jump_rates: Float[np.ndarray, "period from to"],
    starts: Float[np.ndarray, " period"],
    end: ArrayLike | None,
    initial: Float[np.ndarray, " state"],
    states: Sequence[Label],
    random_state: RandomState,
) -> Trajectories:
    """Simulate paths from the first period's start, to their `end` or else until they are absorbed.

    Sojourns have no memory, so each period is a walk that goes on from where the last one ended. For the walks, the
    periods take the place of clusters.
    """
    check_count("n", n)
    exit_rates = jump_rates.sum(axis=-1)
    matrices = ratio(jump_rates, exit_rates[..., None])
    # Only the last period has no end, and it may begin in any state.
    ends = checked_ends(end, n, matrices[-1:], initial=np.ones(len(states)))
    if (ends < starts[0]).any():
        raise DataError(f"end is before {starts[0]:g}, where the paths of the fit start.", "Give a later one.")
    rng = np.random.default_rng(random_state)

    def draw_sojourns(periods: np.ndarray, codes: np.ndarray) -> np.ndarray:
        return rng.standard_exponential(len(codes)) / exit_rates[periods, codes]

    # These two hold the paths that are still under way, and their states.
    owners = np.arange(n)
    codes = rng.choice(len(states), n, p=initial)
    steps = []
    stops = [*starts[1:], np.inf]
    for period, (start, stop) in enumerate(zip(starts, stops, strict=True)):
        periods = np.full(len(owners), period)
        walks = walk_from(rng, periods, codes, matrices, draw_sojourns, np.minimum(ends[owners], stop), start)
        codes = walks.codes[np.cumsum(walks.lengths) - 1]
        can_ever_leave = exit_rates[period:].any(axis=0)[codes]
        goes_on = (ends[owners] > stop) & (np.isfinite(ends[owners]) | can_ever_leave)

        records = Steps(owners.repeat(walks.lengths), walks.times, walks.codes)
        if end is None:
            # Whoever has been absorbed for good ends then, and not when the period does.
            is_kept = (walks.times != stop) | goes_on.repeat(walks.lengths)
            records = Steps(*(field[is_kept] for field in records))
        steps.append(records)

        owners, codes = owners[goes_on], codes[goes_on]
        if not len(owners):
            break
    return Trajectories(merge_repeats(sorted_by_path(steps).to_records(states, "paths")))
