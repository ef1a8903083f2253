"""Fits the penalised multinomial model by L-BFGS, with the losses and gradients of passes on the device."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning

from cfda_jax.engine.rows import HostRows
from cfda_jax.engine.runner import serial_blas
from cfda_jax.errors import warn
from cfda_jax.kernels.linear.design import N_FOLDS
from cfda_jax.kernels.linear.multinomial import LOG_LOSSES
from cfda_jax.prediction.penalties import JUMPS_OFF, Penalty, penalty_unit
from cfda_jax.prediction.training import Diagonalisation

# A covariate's log odds have a prior with this standard deviation, which keeps them finite under perfect separation.
PRIOR_DEVIATION = 30.0
# No penalty is below this share of the paths' variance, for the same reason.
LEAST_PENALTY = 1e-9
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
"""The coefficients along the `RidgeAxes`, the free ones first, and then those of the jumps.

They are those of one fit, or of a fit without each fold.
"""


class Minimum(NamedTuple):
    """Where L-BFGS has stopped."""

    coordinates: Coordinates
    held_out_loss: float
    converged: bool


class _Preconditioner(NamedTuple):
    """A linear map from the variables of L-BFGS, in which the Hessian is about the identity, to the coordinates.

    The axes are uncorrelated, and only need a scale. The jumps are taken less their regression on the axes, and are
    then whitened.
    """

    scales: Float[np.ndarray, "axis 1"]
    regression: Float[np.ndarray, "axis jump"]
    whitening: Float[np.ndarray, "jump direction"]
    """It has no columns if the jumps are off, so that their coordinates stay 0."""

    def to_coordinates(self, variables: Float[np.ndarray, "variable model"]) -> Float[np.ndarray, "coordinate model"]:
        along_axes, along_jumps = np.split(variables, [len(self.scales)])
        jump_effects = self.whitening @ along_jumps
        return np.vstack([self.scales * along_axes - self.regression @ jump_effects, jump_effects])

    def to_variables(self, coordinates: Float[np.ndarray, "coordinate model"]) -> Float[np.ndarray, "variable model"]:
        along_axes, jump_effects = np.split(coordinates, [len(self.scales)])
        # The whitening's columns are orthogonal.
        along_jumps = (self.whitening / np.square(self.whitening).sum(axis=0)).T @ jump_effects
        return np.vstack([(along_axes + self.regression @ jump_effects) / self.scales, along_jumps])

    def pull_back(self, gradient: Float[np.ndarray, "coordinate model"]) -> Float[np.ndarray, "variable model"]:
        """Turn a gradient in the coordinates into one in the variables."""
        along_axes, along_jumps = np.split(gradient, [len(self.scales)])
        return np.vstack([self.scales * along_axes, self.whitening.T @ (along_jumps - self.regression.T @ along_axes)])


class MultinomialSolver:
    """Minimises the mean of minus the log-likelihood plus (lambda J + mu |gamma|^2) / 2, over these rows of the design.

    It works along the axes of the `diagonalisation`, where the penalty J is a sum of squares. `weight` is the rows'
    total weight, and `n_individuals` the number of those that have any.
    """

    def __init__(
        self, rows: HostRows, diagonalisation: Diagonalisation, n_scores: int, weight: float, n_individuals: float
    ) -> None:
        self._rows = rows
        self._diagonalisation = diagonalisation
        self._axes = diagonalisation.axes
        self._n_scores = n_scores
        self._weight = weight
        self.n_individuals = n_individuals
        self._n_jumps = diagonalisation.with_jumps.shape[1]
        self._to_design = block_diag(np.hstack([self._axes.free, self._axes.penalised]), np.eye(self._n_jumps))
        self._with_jumps = self._to_design.T @ diagonalisation.with_jumps
        rows.hold()

    def fit(self, penalty: Penalty, start: Coordinates | None = None) -> Float[np.ndarray, "design score"]:
        """Find the coefficients of the design's columns from all individuals, and warn unless that converges."""
        minimum = self._minimise(penalty, self._origin(n_fits=1) if start is None else start, FIT_TOLERANCE)
        if not minimum.converged:
            warn(f"The classifier has not converged in {MAX_STEPS:,} steps. Give a larger penalty.", ConvergenceWarning)
        return self._to_design @ minimum.coordinates[:, 0]

    def fit_folds(self, penalty: Penalty, start: Coordinates | None = None) -> Minimum:
        """Make a fit without each fold, and measure their loss on those who were held out."""
        return self._minimise(penalty, self._origin(N_FOLDS) if start is None else start, SEARCH_TOLERANCE)

    def _origin(self, n_fits: int) -> Coordinates:
        return np.zeros((self._to_design.shape[1], n_fits, self._n_scores))

    def _coordinate_penalties(self, penalty: Penalty) -> Float[np.ndarray, " coordinate"]:
        """Give the factor on each coordinate's square: the wide prior's for covariates, lambda for V, and mu for z."""
        for_covariates = np.full(self._axes.free.shape[1], 1 / (PRIOR_DEVIATION**2 * self.n_individuals))
        for_time = np.full(len(self._axes.variances), max(penalty.strength, LEAST_PENALTY * penalty_unit(self._axes)))
        for_jumps = np.full(self._n_jumps, 0 if penalty.on_jumps == JUMPS_OFF else penalty.on_jumps)
        return np.concatenate([for_covariates, for_time, for_jumps])

    def _preconditioner(self, penalty: Penalty) -> _Preconditioner:
        """Find the variables in which the Hessian is about the identity.

        Where the classes are hard to tell apart, the Hessian of the loss is about the mean of d d' times p (1 - p).
        That is 1 / 4 for two classes, and about 1 over their number for many.
        """
        class_variance = 1 / max(4, self._n_scores)
        variances = np.append(np.ones(self._axes.free.shape[1]), self._axes.variances)
        n_axes = len(variances)
        curvatures = (class_variance * variances + self._coordinate_penalties(penalty)[:n_axes])[:, None]
        with_axes, among_jumps = np.split(class_variance * self._with_jumps, [n_axes])
        regression = with_axes / curvatures
        if penalty.on_jumps == JUMPS_OFF:
            return _Preconditioner(curvatures**-0.5, regression, whitening=np.zeros((self._n_jumps, 0)))
        unexplained, rotation = np.linalg.eigh(among_jumps - with_axes.T @ regression)
        whitening = rotation / np.sqrt(unexplained.clip(0) + penalty.on_jumps)
        return _Preconditioner(curvatures**-0.5, regression, whitening)

    def _minimise(self, penalty: Penalty, start: Coordinates, tolerance: float) -> Minimum:
        """Run L-BFGS on the sum of the objectives of all the fits that `start` has."""
        n_coordinates, n_fits, n_scores = start.shape
        training_weight = self._weight if n_fits == 1 else self._weight * (1 - 1 / N_FOLDS)
        penalties = self._coordinate_penalties(penalty)[:, None]
        # Each pass gives the held-out loss too, so that of the last evaluation is kept.
        held_out_loss = np.nan

        def value_and_gradient(variables: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal held_out_loss
            coordinates = preconditioner.to_coordinates(variables.reshape(-1, n_fits * n_scores))
            losses = self._rows.total(LOG_LOSSES, (self._to_design @ coordinates).reshape(start.shape))
            held_out_loss = losses.held_out.sum() / self._weight
            objective = losses.fitted.sum() / training_weight + (penalties * coordinates**2).sum() / 2
            loss_gradient = self._to_design.T @ losses.gradients.reshape(n_coordinates, -1) / training_weight
            return objective, preconditioner.pull_back(loss_gradient + penalties * coordinates).ravel()

        options = {"gtol": tolerance, "ftol": LOSS_TOLERANCE, "maxiter": MAX_STEPS, "maxcor": MEMORY}
        with serial_blas():
            preconditioner = self._preconditioner(penalty)
            first_variables = preconditioner.to_variables(start.reshape(n_coordinates, -1)).ravel()
            optimum = minimize(value_and_gradient, first_variables, jac=True, method="L-BFGS-B", options=options)
        converged = np.abs(optimum.jac).max() < CONVERGED_WITHIN * tolerance
        coordinates = preconditioner.to_coordinates(optimum.x.reshape(-1, n_fits * n_scores))
        return Minimum(coordinates.reshape(start.shape), held_out_loss, converged)
