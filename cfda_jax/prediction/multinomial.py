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
PRIOR_DEVIATION = 30.0
# No penalty is below this share of the paths' variance, for the same reason.
LEAST_PENALTY = 1e-9
# The search for a penalty ends when so many in a row have a loss of more than this multiple of the best.
PATIENCE = 2
CLEARLY_WORSE = 1.001
# L-BFGS aims for such a gradient of the mean loss, in the final fit and in the search for a penalty.
FIT_TOLERANCE = 1e-6
SEARCH_TOLERANCE = 1e-4
# It may stop earlier because the loss no longer falls, and has then converged if it is within this factor of its aim.
LOSS_TOLERANCE = 1e-15
CONVERGED_WITHIN = 100
MAX_STEPS = 2000
# It remembers so many steps.
MEMORY = 30

Coordinates = Float[np.ndarray, "axis fit score"]
"""The coefficients along the `RidgeAxes`, the free ones first, of one fit or of a fit without each fold."""


class _Minimum(NamedTuple):
    """Where L-BFGS has stopped."""

    coordinates: Coordinates
    held_out_loss: float
    converged: bool


class PenaltySearch(NamedTuple):
    """The penalties that cross-validation has tried."""

    penalties: Float[np.ndarray, " penalty"]
    losses: Float[np.ndarray, " penalty"]
    """The mean held-out loss of each."""
    start: Coordinates
    """The mean of the folds' fits with the best penalty, from which the final fit can start."""


class MultinomialSolver:
    """Minimises the mean of minus the log-likelihood plus lambda J / 2, over these rows of the design.

    It works along the `axes`, where the penalty J is a sum of squares. `weight` is the rows' total weight, and
    `n_individuals` the number of those that have any.
    """

    def __init__(self, rows: HostRows, axes: RidgeAxes, n_scores: int, weight: float, n_individuals: float) -> None:
        self._rows = rows
        self._axes = axes
        self._n_scores = n_scores
        self._weight = weight
        self._n_individuals = n_individuals
        self._to_design = np.hstack([axes.free, axes.penalised])
        rows.hold()

    def on_sample(self, rows: HostRows, share: float) -> "MultinomialSolver":
        """Give the same solver for the rows of this share of the individuals."""
        return MultinomialSolver(rows, self._axes, self._n_scores, self._weight * share, self._n_individuals * share)

    def fit(self, penalty: float, start: Coordinates | None = None) -> Float[np.ndarray, "design score"]:
        """Find the coefficients of the design's columns from all individuals, and warn unless that converges."""
        minimum = self._minimise(penalty, self._origin(n_fits=1) if start is None else start, FIT_TOLERANCE)
        if not minimum.converged:
            warn(f"The classifier has not converged in {MAX_STEPS:,} steps. Give a larger penalty.", ConvergenceWarning)
        return self._to_design @ minimum.coordinates[:, 0]

    def cross_validate(self, candidates: Float[np.ndarray, " penalty"]) -> PenaltySearch:
        """Try the penalties in turn, each from the solution of the one before, until they clearly get worse."""
        start = self._origin(n_fits=N_FOLDS)
        minima: list[_Minimum] = []
        for penalty in candidates:
            minima.append(self._minimise(penalty, start, SEARCH_TOLERANCE))
            start = minima[-1].coordinates
            losses = np.array([minimum.held_out_loss for minimum in minima])
            if len(losses) > PATIENCE and (losses[-PATIENCE:] > CLEARLY_WORSE * losses.min()).all():
                break
        best = minima[losses.argmin()]
        return PenaltySearch(candidates[: len(losses)], losses, start=best.coordinates.mean(axis=1, keepdims=True))

    def _origin(self, n_fits: int) -> Coordinates:
        return np.zeros((self._to_design.shape[1], n_fits, self._n_scores))

    def _axis_penalties(self, penalty: float) -> Float[np.ndarray, " axis"]:
        """Give the factor on each coordinate's square: the wide prior's for the covariates, and lambda for V."""
        penalties = np.full(self._to_design.shape[1], max(penalty, LEAST_PENALTY * self._axes.variances.sum()))
        n_free = self._axes.free.shape[1]
        penalties[:n_free] = 1 / (PRIOR_DEVIATION**2 * self._n_individuals)
        return penalties

    def _preconditioner(self, penalties: Float[np.ndarray, " axis"]) -> Float[np.ndarray, " axis"]:
        """Give the scale of each coordinate that makes the Hessian about the identity.

        Where the classes are hard to tell apart, the Hessian of the loss is about the variance along each axis times
        p (1 - p). That is 1 / 4 for two classes, and about 1 over their number for many.
        """
        variances = np.append(np.ones(self._axes.free.shape[1]), self._axes.variances)
        curvatures = variances / max(4, self._n_scores) + penalties
        return curvatures**-0.5

    def _minimise(self, penalty: float, start: Coordinates, tolerance: float) -> _Minimum:
        """Run L-BFGS on the sum of the objectives of all the fits that `start` has."""
        n_fits = start.shape[1]
        training_weight = self._weight if n_fits == 1 else self._weight * (1 - 1 / N_FOLDS)
        axis_penalties = self._axis_penalties(penalty)
        scales = self._preconditioner(axis_penalties)[:, None, None]
        penalties = axis_penalties[:, None, None]
        # Each pass gives the held-out loss too, so that of the last evaluation is kept.
        held_out_loss = np.nan

        def value_and_gradient(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal held_out_loss
            coordinates = scaled.reshape(start.shape) * scales
            losses = self._rows.total(LOG_LOSSES, np.tensordot(self._to_design, coordinates, axes=1))
            held_out_loss = losses.held_out.sum() / self._weight
            objective = losses.fitted.sum() / training_weight + (penalties * coordinates**2).sum() / 2
            loss_gradient = np.tensordot(self._to_design.T, losses.gradients, axes=1) / training_weight
            gradient = loss_gradient + penalties * coordinates
            return objective, (gradient * scales).ravel()

        options = {"gtol": tolerance, "ftol": LOSS_TOLERANCE, "maxiter": MAX_STEPS, "maxcor": MEMORY}
        with serial_blas():
            optimum = minimize(
                value_and_gradient, (start / scales).ravel(), jac=True, method="L-BFGS-B", options=options
            )
        converged = np.abs(optimum.jac).max() < CONVERGED_WITHIN * tolerance
        return _Minimum(optimum.x.reshape(start.shape) * scales, held_out_loss, converged)
