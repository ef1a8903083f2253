"""Tells a state in which cases come to rest from a queue in which they are still waiting."""

import numpy as np
from jaxtyping import Float

from cfda_jax.describe.kaplan_meier import Durations, kaplan_meier

# A state is judged up to the length that so many visits reach, so that one late reopening does not decide.
MIN_VISITS_AT_RISK = 5
# A state is a queue if chance would this rarely have had all its oldest visits left.
QUEUE_LEVEL = 1e-3
# No state is final unless this share of its visits is a case's last.
MIN_LAST_SHARE = 0.1
# A stay is an instant if it is below this share of the usual silence in its state, such as a minute in ten weeks.
INSTANT_SHARE = 1e-5
# Nobody waits in a state if this share of the stays that ended there were instants.
MIN_SHARE_OF_INSTANTS = 0.95


def is_resting_place(stays: Durations, time_allowed: Float[np.ndarray, " visit"]) -> bool:
    """Tell whether the cases that are in a state at the export have ended there, although others have left it.

    `stays` are all visits to the state, and `time_allowed` runs from the start of each until the export.
    """
    if _is_stuck_in_order(stays, time_allowed):
        return False
    well_seen = np.sort(stays.lengths)[-MIN_VISITS_AT_RISK:][:1]
    most_stay = stays.weights @ stays.is_open > stays.weights.sum() / 2
    if most_stay and kaplan_meier(stays).survival_at(well_seen)[0] > 0.5:
        return True
    return _nobody_waits(stays)


def _is_stuck_in_order(stays: Durations, time_allowed: Float[np.ndarray, " visit"]) -> bool:
    """Tell whether all the oldest visits were left, and more of them than chance explains."""
    n_older_than_all_open = np.count_nonzero(time_allowed > time_allowed[stays.is_open].max())
    share_left = np.mean(~stays.is_open)
    return bool(share_left**n_older_than_all_open < QUEUE_LEVEL)


def _nobody_waits(stays: Durations) -> bool:
    """Tell whether a state is left at once or never, as is one of several steps that close a case together."""
    ended = stays.lengths[~stays.is_open]
    instant = INSTANT_SHARE * np.median(stays.lengths[stays.is_open])
    return len(ended) >= MIN_VISITS_AT_RISK and bool(np.mean(ended < instant) >= MIN_SHARE_OF_INSTANTS)
