"""Fits the penalised multinomial model by L-BFGS, with the losses and gradients of passes on the device."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning

from cfda_jax.engine.rows import HostRows
from cfda_jax.engine.runner import serial_blas
from cfda_jax.errors import warn
from cfda_jax.kernels.linear.design import N_FOLDS
from cfda_jax.kernels.linear.multinomial import LOG_LOSSES
from cfda_jax.kernels.linear.ridge import RidgeAxes

# A covariate's log odds have a prior with this standard deviation, which keeps them finite under perfect separation.
WIDEST_ODDS = 30.0
# No penalty is below this share of the paths' variance, for the same reason.
LEAST_PENALTY = 1e-9
# The search for a penalty ends when so many in a row have done clearly worse than the best.
PATIENCE = 2
CLEARLY_WORSE = 1.001
# Of the gradient of the mean loss, in the fit and in the search.
TOLERANCE = 1e-6
ROUGH_TOLERANCE = 1e-4
MAX_STEPS = 2000
# L-BFGS remembers so many steps.
MEMORY = 30


class LogitFit(NamedTuple):
    point: Float[np.ndarray, "axis fit score"]
    held_out: float
    converged: bool


class Multinomial:
    """It minimises the mean of minus the log-likelihood, plus half the penalty."""

    def __init__(self, rows: HostRows, axes: RidgeAxes, n_scores: int, weight: float, size: float) -> None:
        self._rows = rows
        self._axes = axes
        self._n_scores = n_scores
        self._weight = weight
        self._size = size
        self._directions = np.hstack([axes.free, axes.penalised])
        rows.hold()

    def on(self, rows: HostRows, share: float) -> "Multinomial":
        """The same model, for this share of the individuals."""
        return Multinomial(rows, self._axes, self._n_scores, self._weight * share, self._size * share)

    def _solve(self, penalty: float, start: Float[np.ndarray, "axis fit score"], tolerance: float) -> LogitFit:
        variances = self._axes.variances
        n_free = self._axes.free.shape[1]
        weight = self._weight * (1 if start.shape[1] == 1 else 1 - 1 / N_FOLDS)
        penalties = np.full(len(start), max(penalty, LEAST_PENALTY * variances.sum()))
        penalties[:n_free] = 1 / (WIDEST_ODDS**2 * self._size)
        # The Hessian is about this diagonal where the classes are hard to tell apart.
        curvatures = np.append(np.ones(n_free), variances) / max(4, self._n_scores) + penalties
        scales = curvatures[:, None, None] ** -0.5
        penalties = penalties[:, None, None]
        held_out = np.nan

        def objective(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal held_out
            point = scaled.reshape(start.shape) * scales
            found = self._rows.total(LOG_LOSSES, np.tensordot(self._directions, point, 1))
            held_out = found.held_out.sum() / self._weight
            gradient = np.tensordot(self._directions.T, found.gradients, 1) / weight + penalties * point
            return found.fitted.sum() / weight + (penalties * point**2).sum() / 2, (gradient * scales).ravel()

        options = {"gtol": tolerance, "ftol": 1e-15, "maxiter": MAX_STEPS, "maxcor": MEMORY}
        with serial_blas():
            found = minimize(objective, (start / scales).ravel(), jac=True, method="L-BFGS-B", options=options)
        return LogitFit(found.x.reshape(start.shape) * scales, held_out, np.abs(found.jac).max() < 100 * tolerance)

    def cross_validate(self, penalties: np.ndarray) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, "axis 1 score"]]:
        """The penalties that were tried, their held-out losses, and a start for the fit with the best."""
        start = np.zeros((self._directions.shape[1], N_FOLDS, self._n_scores))
        solutions: list[LogitFit] = []
        for penalty in penalties:
            solutions.append(self._solve(penalty, solutions[-1].point if solutions else start, ROUGH_TOLERANCE))
            losses = np.array([own.held_out for own in solutions])
            if len(losses) > PATIENCE and (losses[-PATIENCE:] > CLEARLY_WORSE * losses.min()).all():
                break
        return penalties[: len(losses)], losses, solutions[losses.argmin()].point.mean(axis=1, keepdims=True)

    def fit(self, penalty: float, start: np.ndarray | None) -> Float[np.ndarray, "design score"]:
        start = np.zeros((self._directions.shape[1], 1, self._n_scores)) if start is None else start
        found = self._solve(penalty, start, TOLERANCE)
        if not found.converged:
            warn(f"The classifier has not converged in {MAX_STEPS:,} steps. Give a larger penalty.", ConvergenceWarning)
        return self._directions @ found.point[:, 0]
