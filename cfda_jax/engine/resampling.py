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
    """The first `N_GROUPS` individuals found a group each, and all later ones are dealt among them at random.

    So a small cohort gets the paper's bootstrap, and no order of the data, in batches or not, shapes the groups.
    """

    def __init__(self, n_resamples: int, fraction: float, seed: int, size: int | None, process: int | None) -> None:
        self.fraction, self._seed, self._process = fraction, seed, process
        rng = np.random.default_rng([seed, 0])
        known = min(size or N_GROUPS, N_GROUPS)
        drawn = rng.multinomial(max(2, round(fraction * known)), np.full(known, 1 / known), n_resamples)
        # Individuals who come later, through partial_fit, enter each resample independently.
        later = rng.poisson(fraction, (n_resamples, N_GROUPS - known))
        self.counts = np.hstack([drawn, later]).astype(float)

    def deal(self, seen: int, count: int) -> np.ndarray:
        """The groups of the next `count` individuals, after `seen` others."""
        bits = np.random.PCG64([self._seed, 1, self._process or 0]).advance(seen)
        groups = (np.random.Generator(bits).random(count) * N_GROUPS).astype(np.int16)
        # The first individuals of different processes must not be paired by their position.
        if self._process is None:
            founders = np.arange(seen, min(N_GROUPS, seen + count))
            groups[: len(founders)] = founders
        return groups
