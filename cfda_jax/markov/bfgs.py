"""Maximises a smooth log-likelihood by BFGS, and confirms the maximum with the Hessian.

SciPy's optimisers do not serve here. The likelihoods have saddles, from which a fit must move on, and flat directions,
in which a rate runs off to 0 or to infinity while the other parameters converge.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Float

from cfda_jax.kernels.markov.rate_sums import DIFFERENCE_STEP
from cfda_jax.markov.uncertainty import LEAST_INFORMATION, Uncertainty, flatness_threshold

MAX_STEPS = 480
# The Hessian is taken anew after so many steps.
STEPS_PER_ROUND = 40

# A fit has converged once Newton's step promises less than this in log-likelihood, with weights that average 1.
TOLERANCE = 1e-9
# A gain below this share of the log-likelihood is lost in rounding.
ROUNDING = 1e-13
# BFGS only guesses the gain, so it goes on until its guess is so many times below the tolerance.
BFGS_MARGIN = 100
# The gain is judged as if each direction had at least this information.
LEAST_CURVATURE = LEAST_INFORMATION / 100
# A last step of Newton's is taken unchecked if it promises less than this, and yet moves a parameter by over that.
UNCHECKED_GAIN = 1e-6
PARAMETER_PRECISION = 1e-6

# The parameters are logarithms, and no step moves one by more than this.
LONGEST_STEP = 2.0
# The line search divides a step by this, up to so many times.
BACKTRACKING_DIVISOR = 3
MAX_BACKTRACKS = 16
# It accepts a step that gains this share of what the gradient promises, less that share of the log-likelihood.
ARMIJO_SHARE = 1e-4
ARMIJO_ROUNDING = 1e-14

# Before an information is inverted, its eigenvalues are raised to this, and to that share of the largest.
LEAST_EIGENVALUE = 1e-9
LEAST_EIGENVALUE_SHARE = 1e-13

Point: TypeAlias = Float[np.ndarray, " parameter"]
Matrix: TypeAlias = Float[np.ndarray, "parameter parameter"]


class Evaluation(Protocol):
    """The log-likelihood and its gradient at a point."""

    @property
    def log_likelihood(self) -> float: ...

    @property
    def gradient(self) -> Point: ...


Objective: TypeAlias = Callable[[Point], Evaluation]


class Progress(NamedTuple):
    """Where some steps of BFGS have led."""

    point: Point
    evaluation: Evaluation
    trace: list[float]
    """The log-likelihood after each step."""


class Maximum(NamedTuple):
    """Where a maximisation has ended."""

    point: Point
    log_likelihood: float
    information: Matrix
    converged: bool
    """Whether the information confirms a maximum."""
    trace: Float[np.ndarray, " step"]
    """The log-likelihood at the start, and after each step of BFGS."""


class _AcceptedStep(NamedTuple):
    """A step that the line search has accepted, and the evaluation at its end."""

    step: Point
    evaluation: Evaluation


def information_by_differences(value_and_gradient: Objective, point: Point) -> Matrix:
    """Compute minus the Hessian, by central differences of the exact gradient."""
    differences = []
    for step in DIFFERENCE_STEP * np.eye(len(point)):
        below = value_and_gradient(point - step)
        above = value_and_gradient(point + step)
        differences.append(below.gradient - above.gradient)
    return np.array(differences) / (2 * DIFFERENCE_STEP)


def _positive_inverse(information: Matrix) -> Matrix:
    """Invert an information with its eigenvalues made positive, so that Newton's step leads uphill."""
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    least = max(LEAST_EIGENVALUE, LEAST_EIGENVALUE_SHARE * eigenvalues[-1])
    return (eigenvectors / np.abs(eigenvalues).clip(least)) @ eigenvectors.T


def _line_search(
    value_and_gradient: Objective, point: Point, current: Evaluation, direction: Point
) -> _AcceptedStep | None:
    """Shorten a step in this direction until it meets Armijo's condition. Give None if it never does."""
    step = direction / max(1, np.abs(direction).max() / LONGEST_STEP)
    for _ in range(MAX_BACKTRACKS):
        trial = value_and_gradient(point + step)
        required_gain = (ARMIJO_SHARE * step) @ current.gradient
        rounding = ARMIJO_ROUNDING * abs(current.log_likelihood)
        if trial.log_likelihood >= current.log_likelihood + required_gain - rounding:
            return _AcceptedStep(step, trial)
        step = step / BACKTRACKING_DIVISOR
    return None


def _updated_inverse(inverse: Matrix, step: Point, gradient_decrease: Point) -> Matrix:
    """Apply the BFGS update to the inverse information, unless the step has met no positive curvature."""
    curvature = step @ gradient_decrease
    if curvature > 0:
        projection = np.eye(len(step)) - np.outer(step, gradient_decrease) / curvature
        return projection @ inverse @ projection.T + np.outer(step, step) / curvature
    return inverse


def bfgs_steps(
    value_and_gradient: Objective,
    point: Point,
    current: Evaluation,
    inverse_information: Matrix,
    max_steps: int,
    tolerance: float,
) -> Progress:
    """Take steps of BFGS from a point, its `current` evaluation, and a guess of the inverse information there."""
    trace = []
    for _ in range(max_steps):
        direction = inverse_information @ current.gradient
        if direction @ current.gradient < tolerance / BFGS_MARGIN:
            break
        accepted = _line_search(value_and_gradient, point, current, direction)
        if accepted is None:
            break
        gradient_decrease = current.gradient - accepted.evaluation.gradient
        inverse_information = _updated_inverse(inverse_information, accepted.step, gradient_decrease)
        point = point + accepted.step
        current = accepted.evaluation
        trace.append(float(current.log_likelihood))
    return Progress(point, current, trace)


def _polished(point: Point, gradient: Point, information: Matrix, gain: float) -> Point:
    """Take a last step of Newton's. With few events the likelihood is too flat to show a line search these digits."""
    newton_step = Uncertainty.from_information(information).covariance @ gradient
    if gain < UNCHECKED_GAIN and np.abs(newton_step).max() > PARAMETER_PRECISION:
        return point + newton_step
    return point


def maximise(
    value_and_gradient: Objective,
    information_at: Callable[[Point], Matrix],
    point: Point,
    information: Matrix,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
) -> Maximum:
    """Maximise a log-likelihood, from a point and a cheap guess of the information there.

    Rounds of BFGS alternate with the true information, which confirms the maximum or else starts the next round.
    """
    current = value_and_gradient(point)
    trace = [float(current.log_likelihood)]
    tolerance = max(tolerance, ROUNDING * abs(current.log_likelihood))

    for n_earlier_steps in range(0, max_steps, STEPS_PER_ROUND):
        n_steps = min(STEPS_PER_ROUND, max_steps - n_earlier_steps)
        progress = bfgs_steps(value_and_gradient, point, current, _positive_inverse(information), n_steps, tolerance)
        point = progress.point
        current = progress.evaluation
        trace += progress.trace

        information = information_at(point)
        information = (information + information.T) / 2
        eigenvalues, eigenvectors = np.linalg.eigh(information)
        # This is Newton's decrement, the gradient times the inverse information times the gradient.
        gain = ((current.gradient @ eigenvectors) ** 2 / eigenvalues.clip(LEAST_CURVATURE)).sum()
        is_saddle = eigenvalues[0] < -flatness_threshold(eigenvalues)

        if is_saddle:
            # The gradient may be 0 there, but the likelihood rises along the direction of most negative information.
            escape = eigenvectors[:, 0] * np.copysign(1, eigenvectors[:, 0] @ current.gradient)
            accepted = _line_search(value_and_gradient, point, current, escape)
            if accepted is not None:
                point = point + accepted.step
                current = accepted.evaluation
        elif gain < tolerance:
            point = _polished(point, current.gradient, information, gain)
            return Maximum(point, current.log_likelihood, information, converged=True, trace=np.array(trace))

    return Maximum(point, current.log_likelihood, information, converged=False, trace=np.array(trace))
