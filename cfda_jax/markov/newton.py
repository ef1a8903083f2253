"""Maximises a smooth likelihood by BFGS, and confirms the maximum with the Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cfda_jax.kernels.rates import Slope

MAX_ROUNDS, STEPS_PER_ROUND = 12, 40
LONGEST_STEP = 2.0
# In log-likelihood, with weights that average 1.
TOLERANCE = 1e-9
# The information below which a direction is not determined: its error would be 100 on a log scale.
FLAT = 1e-4


class Maximum(NamedTuple):
    point: np.ndarray
    log_likelihood: float
    information: np.ndarray
    converged: bool


class Uncertainty(NamedTuple):
    covariance: Float[np.ndarray, "parameter parameter"]
    """In the directions that the data determine."""
    flat: Float[np.ndarray, "parameter direction"]

    @classmethod
    def of(cls, information: np.ndarray) -> "Uncertainty":
        sizes, directions = np.linalg.eigh(information)
        known = sizes > _least(sizes)
        return cls(directions[:, known] / sizes[known] @ directions[:, known].T, directions[:, ~known])

    def errors(self, gradients: Float[np.ndarray, "*batch parameter"]) -> np.ndarray:
        """By the delta method. What moves along a flat direction has no finite error."""
        loose = np.linalg.norm(gradients @ self.flat, axis=-1) > 1e-3 * np.linalg.norm(gradients, axis=-1)
        return np.where(loose, np.inf, self.finite_errors(gradients))

    def finite_errors(self, gradients: Float[np.ndarray, "*batch parameter"]) -> np.ndarray:
        return np.sqrt(((gradients @ self.covariance) * gradients).sum(axis=-1).clip(0))


def _least(sizes: np.ndarray) -> float:
    return max(FLAT, 1e-9 * sizes.max(initial=0))


def _inverse(information: np.ndarray) -> np.ndarray:
    """Made positive, so that it leads uphill."""
    sizes, directions = np.linalg.eigh(information)
    return directions / np.abs(sizes).clip(max(1e-9, 1e-13 * sizes[-1])) @ directions.T


def _uphill(
    slope_at: Callable[[np.ndarray], Slope], point: np.ndarray, here: Slope, direction: np.ndarray
) -> tuple[np.ndarray, Slope] | None:
    step = direction / max(1, np.abs(direction).max() / LONGEST_STEP)
    for _ in range(16):
        there = slope_at(point + step)
        if there.log_likelihood >= here.log_likelihood + 1e-4 * step @ here.gradient - 1e-14 * abs(here.log_likelihood):
            return step, there
        step = step / 3
    return None


def maximum_of(
    slope_at: Callable[[np.ndarray], Slope],
    information_at: Callable[[np.ndarray], np.ndarray],
    point: np.ndarray,
    rough: np.ndarray,
) -> Maximum:
    """`rough` is a cheap guess of the information at the start."""
    here, inverse = slope_at(point), _inverse(rough)
    for _ in range(MAX_ROUNDS):
        for _ in range(STEPS_PER_ROUND):
            direction = inverse @ here.gradient
            if direction @ here.gradient < TOLERANCE / 100 or not (found := _uphill(slope_at, point, here, direction)):
                break
            step, change = found[0], here.gradient - found[1].gradient
            point, here = point + step, found[1]
            if step @ change > 0:
                turn = np.eye(len(point)) - np.outer(step, change) / (step @ change)
                inverse = turn @ inverse @ turn.T + np.outer(step, step) / (step @ change)
        information = information_at(point)
        information = (information + information.T) / 2
        (sizes, directions), inverse = np.linalg.eigh(information), _inverse(information)
        gain = ((here.gradient @ directions) ** 2 / sizes.clip(FLAT / 100)).sum()
        at_saddle = sizes[0] < -_least(sizes)
        if gain < TOLERANCE * max(1, 1e-4 * abs(here.log_likelihood)) and not at_saddle:
            return Maximum(point, here.log_likelihood, information, True)
        if at_saddle and (
            found := _uphill(slope_at, point, here, directions[:, 0] * np.copysign(1, directions[:, 0] @ here.gradient))
        ):
            point, here = point + found[0], found[1]
    return Maximum(point, here.log_likelihood, information, False)
