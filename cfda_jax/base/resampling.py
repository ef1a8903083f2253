"""Bootstrap resamples as counts on groups of individuals."""

from typing import Any

import numpy as np

N_GROUPS = 2000


def seed_of(random_state: Any) -> int:
    """One seed from None, a seed, a Generator or a RandomState."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return int(np.random.default_rng(random_state).integers(2**63))


class Resampling:
    """A small cohort of known `size` gets the paper's bootstrap, with a group for each individual.

    All others are dealt among `N_GROUPS` at random, so that no order of the data, in batches or not, shapes the groups.
    """

    def __init__(self, n_resamples: int, fraction: float, seed: int, size: int | None, process: int | None) -> None:
        self._seed, self._process = seed, process
        self._alone = size if size is not None and size <= N_GROUPS else 0
        rng, known = np.random.default_rng([seed, 0]), self._alone or N_GROUPS
        draws = rng.integers(known, size=(n_resamples, max(2, round(fraction * known))))
        drawn = np.stack([np.bincount(row, minlength=known) for row in draws])
        # Individuals who come later, through partial_fit, enter each resample independently.
        later = rng.poisson(fraction, (n_resamples, N_GROUPS - known))
        self.counts = np.hstack([drawn, later]).astype(float)

    def deal(self, seen: int, count: int) -> np.ndarray:
        """The groups of the next `count` individuals, after `seen` others."""
        if seen < self._alone:
            return np.arange(count, dtype=np.int16)
        bits = np.random.PCG64([self._seed, 1, self._process or 0]).advance(seen)
        return (np.random.Generator(bits).random(count) * N_GROUPS).astype(np.int16)
