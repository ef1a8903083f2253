"""The directions that rest on few individuals."""

import numpy as np
from jaxtyping import Float

from cfda_jax.basis.base import BoundBasis


def rare_directions(F: np.ndarray, basis: BoundBasis, share: float) -> Float[np.ndarray, "direction feature"]:
    """Functions of one state, over whose times its probability is below this. They are orthogonal in F."""
    whiten = np.linalg.inv(np.linalg.cholesky(basis.gram()))
    shares, directions = np.linalg.eigh(whiten @ F @ whiten.T)
    states, numbers = np.nonzero(shares < share)
    found = np.zeros((len(states), *shares.shape))
    found[np.arange(len(states)), states] = (directions.mT @ whiten)[states, numbers]
    return found.reshape(len(states), shares.size)
