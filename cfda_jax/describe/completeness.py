"""Whether the states of a cohort that has not been censored are all known, and how to censor it if they are not."""

import numpy as np

from cfda_jax.data.censoring import censor
from cfda_jax.data.final_states import ends_in_passing, final_states
from cfda_jax.data.records import Records
from cfda_jax.data.window import tolerance

# A cohort has a common start if this share of its paths begins first. Fewer could not stand for the others there.
MIN_SHARE_AT_START = 0.2


def is_in_one_state(records: Records) -> bool:
    """Tell whether everyone is in exactly one state at each time, although it may be unknown."""
    return records.is_exclusive or (records.gaps_are_unknown and not records.has_overlaps)


def has_blanks(records: Records) -> bool:
    """Tell whether some path has a gap in which its state, or that of one of its channels, is unknown."""
    if records.is_exclusive or not records.gaps_are_unknown:
        return False
    return bool(records.channels) or not records.has_overlaps


def _time_tolerance(records: Records) -> float:
    return tolerance((float(records.starts.min()), float(records.ends.max())))


def are_arrivals(records: Records) -> bool:
    """Tell whether the paths that start later had not begun before, and were not just unseen as late entrants are."""
    starts = records.starts
    n_at_start = np.count_nonzero(starts <= starts.min() + _time_tolerance(records))
    if n_at_start == len(records) or records.table_window is not None:
        return False
    is_log_on_calendar = records.scale.calendar and records.observed_until_export
    has_common_start = n_at_start >= max(2, MIN_SHARE_AT_START * len(records))
    return bool(is_log_on_calendar or not has_common_start)


def is_seen_whole(records: Records, until: float) -> bool:
    """Tell whether everyone's state is known up to a time, once the states that nobody leaves are prolonged."""
    if has_blanks(records):
        return False
    rounding = _time_tolerance(records)
    has_late_entrants = np.ptp(records.starts) > rounding and not are_arrivals(records)
    if has_late_entrants:
        return False
    ends_early = (records.ends < until - rounding) & (records.weights > 0)
    if not ends_early.any():
        return True
    is_lost = ends_in_passing(records) | (records.codes[records.lasts] < 0)
    return not (ends_early & is_lost).any()


def censored_by_default(records: Records, end: float) -> Records:
    """Censor a cohort at `end`. The states that nobody leaves are absorbing, and only blank cells are unknown gaps."""
    if is_in_one_state(records):
        absorbing = [records.states[code] for code in np.flatnonzero(final_states(records))]
        gaps = "unobserved"
    else:
        # A state may be seen again after a gap, or beside another, and then cannot be called absorbing.
        absorbing = []
        gaps = "unobserved" if has_blanks(records) else "empty"
    return censor(records, end, start=None, absorbing=absorbing, gaps=gaps)
