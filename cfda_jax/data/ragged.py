"""Index arithmetic for ragged data: sequences of unequal length that lie end to end in one flat array."""

import numpy as np


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    """Give the place at which each sequence begins, followed by the total length."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def ranges(firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Concatenate `arange(first, first + length)` for all pairs of a first place and a length."""
    offsets = offsets_of(lengths)
    positions = np.repeat(firsts - offsets[:-1], lengths)
    positions += np.arange(offsets[-1])
    return positions


def run_starts(*keys: np.ndarray) -> np.ndarray:
    """Mask the first row, and the rows in which any key differs from the row before."""
    is_start = np.ones(len(keys[0]), bool)
    is_start[1:] = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
    return is_start


def run_ends(*keys: np.ndarray) -> np.ndarray:
    """Mask the last row, and the rows in which any key differs from the next row."""
    return np.roll(run_starts(*keys), -1)


def latest_row(mask: np.ndarray) -> np.ndarray:
    """Give for each row the latest masked row up to it, or 0 if there is none. Indexing by this fills forward."""
    return np.maximum.accumulate(np.arange(len(mask)) * mask)
