"""Fits an unpenalised multinomial logit by Newton's method, with errors that follow the cohort's design."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cfda_jax.covariates.groups import has_frequencies, unit_keys
from cfda_jax.data.records import Records
from cfda_jax.engine.passes import map_rows
from cfda_jax.engine.rows import HostRows
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError
from cfda_jax.kernels.linear.design import DesignRows, PathValues
from cfda_jax.kernels.linear.odds import LOSS_DERIVATIVES, LossDerivatives, path_scores

TILE_ROWS = 256
MAX_STEPS = 200
STEP_TOLERANCE = 1e-8
# A step is halved if it raises the mean loss by more than this rounding.
LOSS_ROUNDING = 1e-13
# Under separation the odds run off along a direction whose information per individual falls below this.
FLAT_INFORMATION = 1e-10
# The sandwich's correction adds at most this share of the model's covariance, times the design effect.
MAX_ADDED_SHARE = 0.5


class LogitFit(NamedTuple):
    """A fitted logit. Its parameters are the log odds, row by row."""

    log_odds: Float[np.ndarray, "column other"]
    covariance: Float[np.ndarray, "parameter parameter"]
    flat_directions: Float[np.ndarray, "parameter flat"]
    """An orthonormal basis of the directions in which the data set no bound."""
    degrees_of_freedom: float
    """Those of Student's law for the intervals. They are infinite where the errors are the model's."""


def fit_logit(records: Records, columns: Float[np.ndarray, "path column"], codes: Int[np.ndarray, " path"]) -> LogitFit:
    """Fit the log odds of each class against class 0. All the paths must have a positive weight."""
    runner = Runner(None)
    values = PathValues(columns, outcomes=codes.astype(float), folds=np.zeros(len(records), int))
    table = DesignRows(np.zeros((len(records), 0)), values, weights=records.weights / records.weights.sum())
    rows = HostRows(runner, lambda: [table], TILE_ROWS)
    rows.hold()
    log_odds, information = _maximise(rows, np.zeros((columns.shape[1], codes.max())))
    inverse, flat_directions = _invert(information)

    units = unit_keys(records)
    if has_frequencies(records):
        return LogitFit(log_odds, inverse / records.weights.sum(), flat_directions, np.inf)
    if units is None and np.ptp(records.weights) == 0:
        return LogitFit(log_odds, inverse / len(records), flat_directions, np.inf)

    scores = map_rows(runner, path_scores, table, log_odds, 16 * TILE_ROWS)
    weights = table.weights
    if units is not None:
        scores = pd.DataFrame(scores).groupby(units).sum().to_numpy()
        weights = pd.Series(weights).groupby(units).sum().to_numpy()
    n_units = len(scores)
    if n_units < 2:
        raise DataError("All paths belong to one unit, so there are no errors.", "Check the unit of with_design.")
    covariance = _sandwich(inverse, scores, weights, records.weights)
    return LogitFit(log_odds, covariance, flat_directions, n_units - 1)


def _invert(information: Float[np.ndarray, "parameter parameter"]) -> tuple[np.ndarray, np.ndarray]:
    """Give the inverse of the information within the directions that have any, and a basis of the others."""
    curvatures, axes = np.linalg.eigh(information)
    is_flat = curvatures < FLAT_INFORMATION
    curved = axes[:, ~is_flat]
    return (curved / curvatures[~is_flat]) @ curved.T, axes[:, is_flat]


def _maximise(rows: HostRows, log_odds: Float[np.ndarray, "column other"]) -> tuple[np.ndarray, np.ndarray]:
    """Take Newton's steps from these log odds, and give the last ones with their information."""
    current: LossDerivatives = rows.total(LOSS_DERIVATIVES, log_odds)
    for _ in range(MAX_STEPS):
        inverse, _ = _invert(np.asarray(current.information))
        step = -(inverse @ current.gradient).reshape(log_odds.shape)
        candidate = rows.total(LOSS_DERIVATIVES, log_odds + step)
        while candidate.loss > current.loss + LOSS_ROUNDING:
            step = step / 2
            candidate = rows.total(LOSS_DERIVATIVES, log_odds + step)
        has_converged = np.abs(step).max() < STEP_TOLERANCE or current.loss - candidate.loss <= 0
        log_odds = log_odds + step
        current = candidate
        if has_converged:
            return log_odds, np.asarray(current.information)
    raise DataError(f"The odds of the types have not converged in {MAX_STEPS} steps.", "Use fewer terms or types.")


def _sandwich(
    inverse: Float[np.ndarray, "parameter parameter"],
    scores: Float[np.ndarray, "unit parameter"],
    unit_weights: Float[np.ndarray, " unit"],
    path_weights: Float[np.ndarray, " path"],
) -> Float[np.ndarray, "parameter parameter"]:
    """Compute H⁻¹ (Σ s s') H⁻¹ with a correction, since a sandwich of few units is too small and too noisy.

    The correction adds a share of H⁻¹, at the scale that the design gives it. That share is the number of parameters
    over the spare units, which are counted by Kish's formula.
    """
    n_units, n_parameters = scores.shape
    products = scores.T @ scores * n_units / (n_units - 1)
    scale_if_independent = np.square(path_weights).sum() / path_weights.sum() ** 2
    scale = max(scale_if_independent, np.trace(inverse @ products) / n_parameters)
    n_spare = 1 / np.square(unit_weights).sum() - n_parameters
    added_share = n_parameters / max(n_spare, n_parameters / MAX_ADDED_SHARE)
    return inverse @ products @ inverse + added_share * scale * inverse
