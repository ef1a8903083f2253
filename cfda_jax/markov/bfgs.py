"""Maximises a smooth likelihood by BFGS, and confirms the maximum with the Hessian."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from cfda_jax.kernels.markov.rate_sums import DIFFERENCE_STEP as STEP

MAX_STEPS = 480
# The Hessian is taken anew after so many steps.
STEPS_PER_ROUND = 40
LONGEST_STEP = 2.0
# In log-likelihood, with weights that average 1.
TOLERANCE = 1e-9
UNSEEN_GAIN = 1e-6
# Of the parameters, which are logarithms.
PRECISION = 1e-6
# A gain below this share of the log-likelihood is lost in rounding.
ROUNDING = 1e-13
# The information below which a direction is not determined: its error would be 100 on a log scale.
FLAT = 1e-4


class Evaluation(Protocol):
    @property
    def log_likelihood(self) -> float: ...

    @property
    def gradient(self) -> np.ndarray: ...


class Progress(NamedTuple):
    point: np.ndarray
    slope: Evaluation
    trace: list[float]
    """The log-likelihood after each step."""


class Maximum(NamedTuple):
    point: np.ndarray
    log_likelihood: float
    information: np.ndarray
    converged: bool
    trace: np.ndarray


class Uncertainty(NamedTuple):
    covariance: Float[np.ndarray, "parameter parameter"]
    """In the directions that the data determine."""
    flat: Float[np.ndarray, "parameter direction"]

    @classmethod
    def of(cls, information: np.ndarray) -> "Uncertainty":
        sizes, directions = np.linalg.eigh(information)
        known = sizes > _least(sizes)
        return cls(directions[:, known] / sizes[known] @ directions[:, known].T, directions[:, ~known])

    def of_linear(self, matrix: Float[np.ndarray, "result parameter"]) -> "Uncertainty":
        """That of this matrix times the parameters."""
        return Uncertainty(matrix @ self.covariance @ matrix.T, matrix @ self.flat)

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
    slope_at: Callable[[np.ndarray], Evaluation], point: np.ndarray, here: Evaluation, direction: np.ndarray
) -> tuple[np.ndarray, Evaluation] | None:
    step = direction / max(1, np.abs(direction).max() / LONGEST_STEP)
    for _ in range(16):
        there = slope_at(point + step)
        if there.log_likelihood >= here.log_likelihood + 1e-4 * step @ here.gradient - 1e-14 * abs(here.log_likelihood):
            return step, there
        step = step / 3
    return None


def differenced(slope_at: Callable[[np.ndarray], Evaluation], point: np.ndarray) -> np.ndarray:
    """The information, by central differences of the exact gradient."""
    steps = STEP * np.eye(len(point))
    return np.array([slope_at(point - step).gradient - slope_at(point + step).gradient for step in steps]) / (2 * STEP)


def climb(
    slope_at: Callable[[np.ndarray], Evaluation],
    point: np.ndarray,
    here: Evaluation,
    inverse: np.ndarray,
    n_steps: int,
    tolerance: float = TOLERANCE,
) -> Progress:
    """BFGS, from this guess of the inverse information."""
    trace = []
    for _ in range(n_steps):
        direction = inverse @ here.gradient
        if direction @ here.gradient < tolerance / 100 or not (found := _uphill(slope_at, point, here, direction)):
            break
        step, there = found
        change = here.gradient - there.gradient
        point = point + step
        here = there
        trace.append(float(here.log_likelihood))
        if step @ change > 0:
            turn = np.eye(len(point)) - np.outer(step, change) / (step @ change)
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / (step @ change)
    return Progress(point, here, trace)


def maximum_of(
    slope_at: Callable[[np.ndarray], Evaluation],
    information_at: Callable[[np.ndarray], np.ndarray],
    point: np.ndarray,
    information: np.ndarray,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Maximum:
    """`information` is a cheap guess of that at the start."""
    here = slope_at(point)
    trace = [float(here.log_likelihood)]
    tolerance = max(tolerance, ROUNDING * abs(here.log_likelihood))
    for done in range(0, max_steps, STEPS_PER_ROUND):
        n_steps = min(STEPS_PER_ROUND, max_steps - done)
        point, here, heights = climb(slope_at, point, here, _inverse(information), n_steps, tolerance)
        trace += heights
        information = information_at(point)
        information = (information + information.T) / 2
        sizes, directions = np.linalg.eigh(information)
        gain = ((here.gradient @ directions) ** 2 / sizes.clip(FLAT / 100)).sum()
        at_saddle = sizes[0] < -_least(sizes)
        if gain < tolerance and not at_saddle:
            # With few events the likelihood is too flat to show the last digits, which a step of Newton's gives.
            last_step = Uncertainty.of(information).covariance @ here.gradient
            if gain < UNSEEN_GAIN and np.abs(last_step).max() > PRECISION:
                point = point + last_step
            return Maximum(point, here.log_likelihood, information, True, np.array(trace))
        upturned = directions[:, 0] * np.copysign(1, directions[:, 0] @ here.gradient)
        if at_saddle and (found := _uphill(slope_at, point, here, upturned)):
            point = point + found[0]
            here = found[1]
    return Maximum(point, here.log_likelihood, information, False, np.array(trace))
