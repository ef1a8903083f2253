"""The scores z = (V - mean V) a of whole paths, and their conditional moments for paths with unknown time."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.data.packed import Paths, SingleJumps
from cfda_jax.kernels.censoring.events import known_time
from cfda_jax.kernels.censoring.gaps import ExpectedReward
from cfda_jax.kernels.components.integrals import Features, integrals, single_jump_factors
from cfda_jax.pytrees import Leaf


class Projection(NamedTuple):
    """The map from V to (V - mean) a, for each row a of `vectors`. It is also a `Reward` that paths earn over time."""

    features: Features
    mean: Float[Leaf, " feature"]
    vectors: Float[Leaf, "component feature"]

    def until(self, times: Float[Array, "*time"], states: Int[Array, "*time"]) -> Float[Array, "*time component"]:
        """Compute Phi(t)' a_x, which being in state x up to the time t adds to the scores. State -1 adds nothing."""
        features = self.features
        by_state = self.vectors.T.reshape(features.n_states, features.n_basis, -1) * features.scale
        # State -1 indexes the added block of zeros.
        loadings = jnp.pad(by_state, ((0, 1), (0, 0), (0, 0)))[states]
        return (features.antiderivative(times)[..., None] * loadings).sum(axis=-2)


def scores(paths: Paths, projection: Projection) -> Float[Array, "path component"]:
    """Compute z = (V - mean) a for each path and each vector a."""
    features = projection.features
    loadings = projection.vectors.T * features.scale
    intercept = -projection.vectors @ projection.mean
    if isinstance(paths, SingleJumps):
        # The scores are linear in Phi at the jump, so V is never formed.
        factors = single_jump_factors(paths, features)
        Phi_loadings = (factors.loadings @ loadings).astype(features.dtype)
        return factors.Phi @ Phi_loadings + (factors.offset @ loadings + intercept)
    return integrals(paths, features) @ loadings.astype(features.dtype) + intercept


def expected_scores(paths: Paths, expected_reward: ExpectedReward) -> Float[Array, "path moment component"]:
    """Compute E[z | what was seen] for paths with unknown time and, if the tables have it, Var[z | what was seen].

    The reward must be a `Projection`. The known time adds to the mean, and nothing to the variance.
    """
    projection = expected_reward.reward
    assert isinstance(projection, Projection)
    from_unknown_time = expected_reward(paths)
    from_known_time = scores(known_time(paths, expected_reward.clock.coding), projection)
    return from_unknown_time.at[:, 0].add(from_known_time)
