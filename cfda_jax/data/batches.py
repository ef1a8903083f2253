"""A cohort in random batches of a few shapes, for a loop of gradient steps."""

from collections.abc import Callable, Iterator

import numpy as np

from cfda_jax.data.aliases import RandomState
from cfda_jax.data.export import pad
from cfda_jax.data.packed import Padded
from cfda_jax.data.records import Records
from cfda_jax.errors import check_count

# A batch is padded to so many sojourns, or twice, four times, ... as many.
LEAST_SOJOURNS = 8


def batches(
    records: Records, size: int, random_state: RandomState, padded: Callable[[Records, int], Padded] = pad
) -> Iterator[tuple[np.ndarray, Padded]]:
    """Batches are not sorted by length, since the moments of such a batch would not be the cohort's."""
    check_count("size", size)
    rng = random_state if isinstance(random_state, np.random.RandomState) else np.random.default_rng(random_state)
    # A filler is the cohort's last path, so that its row of -1 is right as an index too.
    order = np.pad(rng.permutation(len(records)), (0, -len(records) % size), constant_values=-1)

    def batch(rows: np.ndarray) -> tuple[np.ndarray, Padded]:
        own = records.take(rows)
        sojourns = max(LEAST_SOJOURNS, 1 << max(0, int(own.lengths.max()) - 2).bit_length())
        return rows, padded(own, sojourns + 1)._replace(weights=own.weights * (rows >= 0))

    return map(batch, order.reshape(-1, size))
