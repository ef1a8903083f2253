"""A log as the visits that its cases made before they were done, and the log as it stood at an earlier time."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cfda_jax.data.aliases import Label
from cfda_jax.data.labels import state_mask
from cfda_jax.data.ragged import offsets_of, run_ends
from cfda_jax.data.records import Records
from cfda_jax.describe.cases import seen_until
from cfda_jax.describe.entries import entries_of
from cfda_jax.errors import DataError

# Times that differ by less than this share of their size differ only by rounding.
ROUNDING = 1e-11


class Visits(NamedTuple):
    """The visits of a log, and its cases. A visit lasts until its case enters another state, or until the export."""

    owners: Int[np.ndarray, " visit"]
    codes: Int[np.ndarray, " visit"]
    stays: Float[np.ndarray, " visit"]
    rests: Float[np.ndarray, " visit"]
    """The time from the visit's beginning until its case was done, or until the export."""
    is_current: Bool[np.ndarray, " visit"]
    """Whether it is the visit in which an open case waits."""
    durations: Float[np.ndarray, " path"]
    """The time from each case's start until it was done, or until the export."""
    is_done: Bool[np.ndarray, " path"]


def visits_of(records: Records, done: Collection[Label]) -> Visits:
    """List the visits that come before their case's first entry into a `done` state."""
    _refuse_other_clocks(records)
    entries = entries_of(records)
    n_entries = len(entries.codes)
    first_finishes = entries.first_of(state_mask(records.states, done)[entries.codes], len(records))
    is_done = first_finishes < n_entries
    ends = seen_until(records).copy()
    ends[is_done] = entries.times[first_finishes[is_done]]

    is_visit = np.arange(n_entries) < first_finishes[entries.owners]
    owners = entries.owners[is_visit]
    times = entries.times[is_visit]
    is_last = run_ends(owners)
    rests = ends[owners] - times
    stays = np.where(is_last, rests, np.roll(times, -1) - times)
    is_current = is_last & ~is_done[owners]
    _refuse_unknown_export(records, stays[is_current])
    return Visits(owners, entries.codes[is_visit], stays, rests, is_current, ends - records.starts, is_done)


def is_past(ages: Any, deadline: float) -> Any:
    """Tell of open cases whether they have missed the deadline, as one has that is still open when it comes."""
    return ages >= deadline * (1 - ROUNDING)


def has_export(records: Records) -> bool:
    """Tell whether all cases, even those that are done, are known to be observed until one moment."""
    return records.observed_until_export or records.observed_until is not None


def times_since_arrival(records: Records) -> Float[np.ndarray, " path"]:
    """Give the time from each case's start to the export. Without an export, all count as having just arrived."""
    return seen_until(records) - records.starts if has_export(records) else np.zeros(len(records))


def _refuse_other_clocks(records: Records) -> None:
    """Raise if the paths no longer end at the export, or if their times do not add up."""
    is_censored = records.censoring is not None and not records.is_censored_unasked
    if is_censored or records.lengthened is not None or records.scale.logged:
        raise DataError(
            "A backlog needs each case until the export, but these paths were censored, cut or put on a log scale.",
            "Give the paths as they were read. For an earlier export, read them with until=.",
            "Leave out --censor, --cut and --log-time. For an earlier export, give --until.",
        )


def _refuse_unknown_export(records: Records, current_stays: Float[np.ndarray, " case"]) -> None:
    """Raise if the open cases end at their last events, and nothing says for how long they have waited since."""
    if not has_export(records) and len(current_stays) and not current_stays.any():
        raise DataError(
            "The open cases end at their last rows, so it is not known how long they have waited since.",
            'If all times are on one clock, read them with until= and the time of the export, or with until="last". '
            "Otherwise give each open case a last row that repeats its state at the export.",
            "If all times are on one clock, give --until with the time of the export, or --until last. Otherwise give "
            "each open case a last row that repeats its state at the export.",
        )


def rewound(records: Records, length: float) -> tuple[Records, Bool[np.ndarray, " path"]]:
    """Give the log as an export would have shown it so much earlier, and the mask of the cases that had begun."""
    exports = seen_until(records) - length
    latest_times = exports + ROUNDING * (np.abs(exports) + length)
    entries = entries_of(records)
    is_known = entries.times <= latest_times[entries.owners]
    n_known = np.bincount(entries.owners[is_known], minlength=len(records))
    had_begun = n_known > 0
    earlier = Records(
        times=entries.times[is_known],
        codes=entries.codes[is_known],
        offsets=offsets_of(n_known[had_begun]),
        ids=records.ids[had_begun],
        states=records.states,
        weights=records.weights[had_begun],
        design=records.design,
        scale=records.scale,
        observed_until=exports[had_begun],
    )
    return earlier, had_begun
