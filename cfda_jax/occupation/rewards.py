"""V as rewards that a chain earns at each step."""

import numpy as np
from jaxtyping import Float

from cfda_jax.basis.base import BoundBasis
from cfda_jax.occupation.product_limit import chain_grid
from cfda_jax.occupation.survey import Grid, Survey

STEPS = 2049


def step_integrals(grid: Grid, basis: BoundBasis) -> Float[np.ndarray, "step basis"]:
    return np.diff(basis.integrator().antiderivative(grid.edges), axis=0)  # type: ignore[arg-type]


def feature_rewards(gains: Float[np.ndarray, "step basis"], n_states: int) -> Float[np.ndarray, "step state feature"]:
    """What a step in each state adds to V."""
    return (np.eye(n_states)[:, :, None] * gains[:, None, None]).reshape(len(gains), n_states, -1)


def grid_for(survey: Survey, basis: BoundBasis, most: int = STEPS) -> Grid:
    return chain_grid(survey, most, max(survey.processes.sizes) ** 2 * basis.size)
