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
# Paths that make the same single jump get a bucket if they are so many, and such a share of the cohort. The share
# keeps these buckets few.
MIN_SHARED_JUMPS = 4096
MIN_SHARE_OF_COHORT = 1 / 8
# Pairs of more states cannot be numbered in 16 bits.
MAX_PAIRED_STATES = 179


class Bucket(NamedTuple):
    """Paths that are padded to the same number of records."""

    rows: np.ndarray
    """The positions of the paths in the cohort."""
    width: int
    """The records in a row. With a width of 1 the paths share their window, and are packed as `SingleJumps`."""
    pair: tuple[int, int] | None = None
    """If it is given, every path makes one jump, from the first of these states to the second."""


def _need_narrower_bucket(lengths: np.ndarray, n_sojourns: int) -> np.ndarray | None:
    """Mark the paths that are too short for a bucket of so many sojourns, or give None if all may stay in it."""
    is_short = lengths <= n_sojourns // 2 + 1
    padding = is_short.sum() * n_sojourns // 2
    if n_sojourns == LEAST_SOJOURNS or padding <= AFFORDABLE_PADDING:
        return None
    # Where long paths are few, those of the next lengths join them.
    limit = n_sojourns // 4
    while limit >= LEAST_SOJOURNS and (lengths > limit + 1).sum() * n_sojourns <= AFFORDABLE_PADDING // 4:
        is_short = lengths <= limit + 1
        limit //= 2
    return is_short


def length_buckets(records: Records, rows: np.ndarray | None = None) -> list[Bucket]:
    """Sort all paths, or those in `rows`, by their numbers of records alone. The widest bucket comes first."""
    if rows is None:
        rows = np.arange(len(records))
    lengths = records.offsets[1:].take(rows) - records.offsets.take(rows)
    by_length: list[Bucket] = []
    while len(rows):
        n_sojourns = max(LEAST_SOJOURNS, next_power_of_two(lengths.max() - 1))
        is_short = _need_narrower_bucket(lengths, n_sojourns)
        if is_short is None:
            by_length.append(Bucket(rows, n_sojourns + 1))
            break
        by_length.append(Bucket(rows[~is_short], n_sojourns + 1))
        rows = rows[is_short]
        lengths = lengths[is_short]
    return by_length


def _single_jump_buckets(records: Records, candidates: np.ndarray, width: int) -> list[Bucket]:
    """Give a bucket to each jump that is the only one of many candidates. These paths have two or three records."""
    least = max(MIN_SHARED_JUMPS, len(records) * MIN_SHARE_OF_COHORT)
    if len(candidates) < least or not 0 < len(records.states) <= MAX_PAIRED_STATES:
        return []
    first_records = records.offsets.take(candidates)
    last_records = records.offsets[1:].take(candidates) - 1
    origins = records.codes.take(first_records)
    targets = records.codes[1:].take(first_records)

    # Each pair of codes gets a number. Codes start at -1, for a gap, so a path that jumps again can count as (-1, -1).
    n_codes = np.int16(len(records.states) + 1)
    pair_numbers = (origins + 1) * n_codes + targets + 1
    pair_numbers *= records.codes.take(last_records) == targets

    by_pair = []
    for number in np.flatnonzero(np.bincount(pair_numbers) >= least):
        origin, target = (shifted - 1 for shifted in divmod(int(number), int(n_codes)))
        if origin >= 0 and target >= 0 and origin != target:
            by_pair.append(Bucket(candidates[pair_numbers == number], width, (origin, target)))
    return by_pair


def buckets(records: Records) -> list[Bucket]:
    """Put every path in a bucket: by its single jump if very many share that, and otherwise by its length."""
    lengths = records.lengths
    have_one_window = (records.extremes[:, 0] == records.extremes[:, 1]).all()
    if have_one_window:
        by_pair = _single_jump_buckets(records, np.flatnonzero(lengths == 3), width=1)
    else:
        by_pair = _single_jump_buckets(records, np.flatnonzero((lengths == 2) | (lengths == 3)), width=3)
    if not by_pair:
        return length_buckets(records)
    is_left_over = np.ones(len(records), bool)
    for bucket in by_pair:
        is_left_over[bucket.rows] = False
    return by_pair + length_buckets(records, np.flatnonzero(is_left_over))


def slots_of(rows: np.ndarray, size: int) -> np.ndarray:
    """Give the position in the cohort for each of `size` packed rows, with `PADDING_ROW` for the spare ones."""
    return np.pad(rows, (0, size - len(rows)), constant_values=PADDING_ROW)


def pack(records: Records, bucket: Bucket, size: int) -> Paths:
    """Pack a bucket into `size` rows.

    A short path repeats its last record, and a spare row repeats the last path with weight 0.
    """
    rows = np.pad(bucket.rows, (0, size - len(bucket.rows)), mode="edge")
    weights = records.weights.take(rows) if records.is_weighted else np.ones(size)
    weights[len(bucket.rows) :] = 0
    first_records = records.offsets.take(rows)
    if bucket.width == 1:
        jump_times = records.times[1:].take(first_records)
        return SingleJumps(jump_times, weights, records.extremes[:, 0], np.array(bucket.pair))
    last_records = records.offsets[1:].take(rows) - 1
    record_numbers = first_records[:, None] + np.arange(bucket.width)
    np.minimum(record_numbers, last_records[:, None], out=record_numbers)
    return Padded(records.times.take(record_numbers), records.codes.take(record_numbers), weights)
