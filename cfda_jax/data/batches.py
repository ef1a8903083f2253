"""Splits a cohort into random batches of a few shapes, for a loop of gradient steps."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from cfda_jax.data.aliases import RandomState
from cfda_jax.data.packed import PADDING_ROW, Padded
from cfda_jax.data.padding import pad
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.errors import check_count

# A batch is padded to so many sojourns, or twice, four times, ... as many.
LEAST_SOJOURNS = 8

Padder: TypeAlias = Callable[[Records, int], Padded]
"""A function that pads a cohort to at least so many records."""


def batches(
    records: Records, size: int, random_state: RandomState, padder: Padder = pad
) -> Iterator[tuple[np.ndarray, Padded]]:
    """Go through the cohort once in random order. Give each batch's places in the cohort, and its padded paths.

    Batches are not sorted by length, since the moments of such a batch would not be the cohort's.
    """
    check_count("size", size)
    rng = random_state if isinstance(random_state, np.random.RandomState) else np.random.default_rng(random_state)
    n_spare = -len(records) % size
    # A spare row is a copy of the cohort's last path, so that its place of -1 is right as an index too.
    order = np.pad(rng.permutation(len(records)), (0, n_spare), constant_values=PADDING_ROW)
    return ((rows, _padded_batch(records, rows, padder)) for rows in order.reshape(-1, size))


def _padded_batch(records: Records, rows: np.ndarray, padder: Padder) -> Padded:
    """Pad these paths to one of a few widths, and give the spare rows the weight 0."""
    batch = records.take(rows)
    n_sojourns = max(LEAST_SOJOURNS, next_power_of_two(batch.lengths.max() - 1))
    weights = np.where(rows == PADDING_ROW, 0.0, batch.weights)
    return padder(batch, n_sojourns + 1)._replace(weights=weights)
