"""Paths that start in one state, and then meet outcomes at given times."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.ragged import offsets_of, run_starts
from cfda_jax.data.records import Records
from cfda_jax.data.roster import Roster
from cfda_jax.data.time_units import read_clock
from cfda_jax.errors import DataError, show, warn

NOTHING = -1


class Dated(NamedTuple):
    owners: np.ndarray
    times: pd.Series
    codes: np.ndarray
    """The state that is entered, or `NOTHING` where the path is only known to last until then."""


def _warn_of_ties(records: Records, tied: np.ndarray, what: str) -> None:
    if tied.any():
        first = records.states[records.codes[tied][0]]
        warn(
            f"{tied.sum():,} {what}s have the same time as the next one ({records.name(records.owners_of(tied))}), so "
            f"they count as jumps into a state, such as {show(first)}, that lasts no time. To keep only the last state "
            "at each time, use paths.merge_repeats(drop_instants=True) (--drop-instants)."
        )


def from_dated(
    people: Roster,
    pieces: list[Dated],
    starts: pd.Series | None,
    initial: int,
    states: Sequence[Label],
    unit: str | None,
    origin: str | None,
    what: str,
) -> Records:
    """`starts` has a time for each row of the table. Outcomes at one time keep the order in which they are given."""
    pieces = [piece for piece in pieces if len(piece.owners)]
    if not pieces and starts is None:
        raise DataError(f"No {what} has a time.", "Name the columns that hold the times.")
    clock = read_clock([starts] * (starts is not None) + [piece.times for piece in pieces], unit, origin)
    if starts is not None:
        firsts = pd.Series(clock.ticks[0]).groupby(people.owners).min().to_numpy()
    elif clock.from_start and origin is None:
        raise DataError(
            f"The {what}s are dates, and the paths' start is not given.",
            "Name its column with start=.",
            "Name its column with --start.",
        )
    else:
        firsts = np.zeros(len(people.ids), clock.ticks[0].dtype)
    ticks = np.concatenate([firsts, *clock.ticks[starts is not None :]])
    owners = np.concatenate([np.arange(len(firsts)), *(piece.owners for piece in pieces)])
    codes = np.concatenate([np.full(len(firsts), initial), *(piece.codes for piece in pieces)])
    if (early := ticks < firsts[owners]).any():
        who = people._replace(owners=owners).name(early)
        raise DataError(f"One {what} of {who} is before the path's start.", "Correct its time.")

    order = np.lexsort((codes == NOTHING, ticks, owners))
    ticks, owners, codes = (field[order] for field in (ticks, owners, codes))
    latest = np.maximum.accumulate(np.arange(len(ticks)) * (codes != NOTHING))
    closes = np.roll(run_starts(owners), -1) & (ticks > ticks[latest])
    kept = (codes != NOTHING) | closes
    ticks, owners, codes = ticks[kept], owners[kept], codes[latest[kept]]
    records = people.records(clock.times(ticks, firsts[owners]), codes, offsets_of(np.bincount(owners)), states)
    is_later = ~run_starts(owners)
    is_instant = np.roll(is_later & (ticks == np.roll(ticks, 1)) & (codes != np.roll(codes, 1)), -1)
    _warn_of_ties(records, is_instant & is_later, what)
    return clock.label(records, None if starts is None else people.owners)
