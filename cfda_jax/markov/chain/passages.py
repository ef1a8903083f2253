"""How long a chain takes to reach some states for the first time, and whether it reaches them at all."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cfda_jax.data.aliases import Label, States
from cfda_jax.data.reach import reaches
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import listing, show, warn
from cfda_jax.kernels.markov.forecasts import chances_of_arrival, times_to_absorption
from cfda_jax.wording import fine_percent, joined

# A warning gives the chance of arriving from so many states at most.
MAX_NAMED_CHANCES = 5


class Passages(NamedTuple):
    """The first passages to some targets, from each state."""

    mean_times: Float[np.ndarray, " state"]
    """They are infinite unless arriving is certain."""
    chances: Float[np.ndarray, " state"]
    """The probability of ever arriving."""
    is_trap: Bool[np.ndarray, " state"]
    """Whether the state is one of those in which all stay who never arrive."""


def _never_reach(leads_to: Bool[np.ndarray, "from to"], is_avoided: Bool[np.ndarray, " state"]) -> np.ndarray:
    """Tell from which states none of the avoided ones can be reached."""
    return ~(leads_to & is_avoided).any(axis=1)


def first_passages(
    runner: Runner,
    jump_rates: Float[np.ndarray, "period from to"],
    period_starts: Float[np.ndarray, " period"],
    is_target: Bool[np.ndarray, " state"],
) -> Passages:
    """Compute the first passages to targets that these rates make absorbing."""
    # In the last period, arriving is certain from the states that lead to no dead end.
    leads_to = reaches(jump_rates[-1] > 0)
    is_dead_end = _never_reach(leads_to, is_target)
    is_sure = _never_reach(leads_to, is_dead_end)
    mean_times = runner.solve(times_to_absorption, jump_rates, period_starts, ~is_target, is_sure, side=0)

    # Each earlier period that has a length may lead to a state from which it is not certain.
    earlier_periods = jump_rates[:-1][np.diff(period_starts) > 0]
    for period_rates in earlier_periods[::-1]:
        is_sure = _never_reach(reaches(period_rates > 0), ~is_sure)

    chances = np.ones(len(is_target))
    if not is_sure.all():
        on_the_way = ~is_target & ~is_dead_end
        chances = runner.solve(chances_of_arrival, jump_rates, period_starts, is_target, on_the_way, side=0).clip(0, 1)

    # A state is recurrent if each state to which it leads leads back.
    is_recurrent = (leads_to <= leads_to.T).all(axis=1)
    return Passages(np.where(is_sure, mean_times, np.inf), chances, is_trap=np.asarray(is_dead_end & is_recurrent))


def warn_of_traps(
    passages: Passages, targets: list[Label], states: States, initial: Float[np.ndarray, " state"]
) -> None:
    """Say why some mean times are infinite, if they are."""
    if not passages.is_trap.any():
        return
    traps = [states[code] for code in np.flatnonzero(passages.is_trap)]
    unsure_codes = np.flatnonzero(np.isinf(passages.mean_times))
    origins = [states[code] for code in unsure_codes]

    # The usual first states come first.
    possible_codes = sorted(unsure_codes[passages.chances[unsure_codes] > 0], key=lambda code: -initial[code])
    chances = [
        f"{fine_percent(passages.chances[code])} from {show(states[code])}"
        for code in possible_codes[:MAX_NAMED_CHANCES]
    ]
    warn(
        f"The mean time until {listing(targets)} is infinite from {listing(origins)}, "
        f"because in the fitted chain nobody gets there from {listing(traps)}. The chance of ever arriving is "
        f"{joined(chances) if chances else '0 from these states'}. Give within= (--within) for the chance of "
        f"arriving in time, or add {listing(traps)} to the states to be reached."
    )
