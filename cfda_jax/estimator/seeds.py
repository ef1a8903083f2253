"""Seeds that can be sent to other processes."""

import numpy as np

from cfda_jax.data.aliases import RandomState


def seed_of(random_state: RandomState) -> int:
    """One seed from None, a seed, a Generator or a RandomState."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return int(np.random.default_rng(random_state).integers(2**63))
