"""Sorts paths into buckets of similar length, and packs them into rectangles."""

from typing import NamedTuple

import numpy as np

from cfda_jax.data.packed import PADDING_ROW, Padded, Paths, SingleJumps
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import next_power_of_two

# Paths are padded to 8, 16, 32, ... sojourns.
LEAST_SOJOURNS = 8
# Padding so many records costs less than compiling one more shape.
AFFORDABLE_PADDING = 1 << 17
# With so many paths that make the same single jump, a bucket of their own pays.
MIN_SHARED_JUMPS = 4096
# Pairs of more states cannot be numbered in 16 bits.
MAX_PAIRED_STATES = 179


class Bucket(NamedTuple):
    """Paths that fit `width` records. If `pair` is given, all start in its first state and end in its second.

    With a width of 1 they also share their window, and are packed as `SingleJumps`.
    """

    rows: np.ndarray
    width: int
    pair: tuple[int, int] | None = None


def length_buckets(records: Records, rows: np.ndarray | None = None) -> list[Bucket]:
    found: list[Bucket] = []
    rows = np.arange(len(records)) if rows is None else rows
    lengths = records.offsets[1:].take(rows) - records.offsets.take(rows)
    while len(rows):
        sojourns = max(LEAST_SOJOURNS, next_power_of_two(lengths.max() - 1))
        shorter = lengths <= sojourns // 2 + 1
        if sojourns == LEAST_SOJOURNS or shorter.sum() * sojourns // 2 <= AFFORDABLE_PADDING:
            return [*found, Bucket(rows, sojourns + 1)]
        # Where long paths are few, those of the next lengths join them.
        half = sojourns // 4
        while half >= LEAST_SOJOURNS and (lengths > half + 1).sum() * sojourns <= AFFORDABLE_PADDING // 4:
            shorter = lengths <= half + 1
            half //= 2
        found.append(Bucket(rows[~shorter], sojourns + 1))
        rows = rows[shorter]
        lengths = lengths[shorter]
    return found


def _with_pairs(records: Records, candidates: np.ndarray, width: int, least: float) -> list[Bucket]:
    """Candidates of two or three records get a bucket for each jump that `least` of them make, and make alone."""
    if len(candidates) < least or not 0 < len(records.states) <= MAX_PAIRED_STATES:
        return length_buckets(records)
    firsts = records.offsets.take(candidates)
    slots = np.int16(len(records.states) + 1)
    seconds = records.codes[1:].take(firsts)
    keys = (records.codes.take(firsts) + 1) * slots + seconds + 1
    keys *= records.codes.take(records.offsets[1:].take(candidates) - 1) == seconds
    found = []
    rest = np.ones(len(records), bool)
    for key in np.flatnonzero(np.bincount(keys) >= least):
        before, after = divmod(int(key), int(slots))
        if before and after and before != after:
            found.append(Bucket(candidates[keys == key], width, (before - 1, after - 1)))
            rest[found[-1].rows] = False
    return found + length_buckets(records, np.flatnonzero(rest))


def buckets(records: Records) -> list[Bucket]:
    """Single jumps get a bucket only if an eighth of the cohort makes them, so that there are few."""
    least = max(MIN_SHARED_JUMPS, len(records) / 8)
    lengths = records.lengths
    if (records.extremes[:, 0] != records.extremes[:, 1]).any():
        return _with_pairs(records, np.flatnonzero((lengths == 2) | (lengths == 3)), 3, least)
    return _with_pairs(records, np.flatnonzero(lengths == 3), 1, least)


def slots_of(rows: np.ndarray, size: int) -> np.ndarray:
    return np.pad(rows, (0, size - len(rows)), constant_values=PADDING_ROW)


def pack(records: Records, bucket: Bucket, size: int) -> Paths:
    """In `size` rows. A short path repeats its last record, and a spare row repeats the last path with weight 0."""
    rows = np.pad(bucket.rows, (0, size - len(bucket.rows)), mode="edge")
    weights = records.weights.take(rows) if records.is_weighted else np.ones(size)
    weights[len(bucket.rows) :] = 0
    firsts = records.offsets.take(rows)
    if bucket.width == 1:
        return SingleJumps(records.times[1:].take(firsts), weights, records.extremes[:, 0], np.array(bucket.pair))
    places = firsts[:, None] + np.arange(bucket.width)
    np.minimum(places, records.offsets[1:].take(rows)[:, None] - 1, out=places)
    return Padded(records.times.take(places), records.codes.take(places), weights)
