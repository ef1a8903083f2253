"""Predicts a number from a path, by ridge regression."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from sklearn.base import RegressorMixin

from cfda_jax.cohort.trajectories import Cohorts
from cfda_jax.covariates.columns import as_numbers
from cfda_jax.data.aliases import Times
from cfda_jax.engine.totals import sum_over_batches
from cfda_jax.errors import DataError, listing
from cfda_jax.estimator.frames import by_time
from cfda_jax.imports import IMPORTING
from cfda_jax.kernels.linear.ridge import held_out_errors, ridge
from cfda_jax.prediction.outcomes import OutcomeBatch
from cfda_jax.prediction.penalties import AUTO, JUMPS_OFF, LEAST_JUMP_GAIN, Penalty, candidate_penalties, selection_of
from cfda_jax.prediction.predictor import Predictor, Solution
from cfda_jax.prediction.training import Diagonalisation, Training

# Errors that differ by less than this share of the largest are equal.
ROUNDING = 1e-9


def _as_floats(outcomes: pd.Series) -> Float[np.ndarray, " path"]:
    """Give the outcomes as an array, and raise unless they are finite numbers."""
    numbers = as_numbers(outcomes)
    if numbers.dtype.kind not in "bif":
        raise DataError(
            f"The outcomes are no numbers, but such as {listing(numbers.unique().tolist(), 3)}.",
            "For classes use cf.EncodingClassifier.",
            "For classes give --kind class.",
        )
    floats = numbers.to_numpy(float)
    n_infinite = np.count_nonzero(~np.isfinite(floats))
    if n_infinite:
        raise DataError(f"{n_infinite:,} outcomes are infinite.", "Correct them, or leave them out.")
    return floats


def _weighted_sum(batch: OutcomeBatch) -> np.ndarray:
    return batch.records.weights @ _as_floats(batch.outcomes)


def _cross_validate(
    training: Training,
    products: Float[np.ndarray, "fold augmented augmented"],
    diagonalisation: Diagonalisation,
    candidates: Float[np.ndarray, " penalty"],
) -> tuple[Penalty, pd.Series]:
    """Choose both penalties, and give the held-out error of each candidate beside the jumps' penalty that won."""
    jump_penalties = np.append(JUMPS_OFF, diagonalisation.jump_penalties)
    arguments = products, diagonalisation.whitening, candidates, jump_penalties
    errors = training.runner.solve(
        held_out_errors, *arguments, side=products.shape[-1], n_columns=training.n_columns, n_base=training.n_base
    )
    least_errors = errors.min(axis=0)
    # The normal log-likelihood is -n / 2 times the logarithm of the mean squared error.
    error_to_beat = least_errors[0] * np.exp(-2 * LEAST_JUMP_GAIN / training.overview.n_counted)
    do_jumps_help = least_errors.min() < error_to_beat - ROUNDING * errors.max()
    chosen = least_errors.argmin() if do_jumps_help else 0
    selection = selection_of(candidates, errors[:, chosen])
    return Penalty(float(selection.idxmin()), float(jump_penalties[chosen])), selection


class EncodingRegressor(RegressorMixin, Predictor):
    """Predict a number from a path, by learning what time in each state adds to it at each time, and each jump.

    It takes overlapping states, channels and weights. An unfinished path counts as it is expected to go on.

    Parameters
    ----------
    basis : BSpline, Step, Fourier, Polynomial, FunctionBasis or None
        The functions of time. None stands for `BSpline(10)`.
    penalty : "auto" or float
        How much the effects' size and roughness count beside the mean loss. "auto" chooses it by cross-validation,
        in which the paths of a unit stay together.
    formula : str or None
        Covariates to add, such as "sex + age".
    compute : Compute or None
        The precision, the devices and the memory to use.
    missing : {"raise", "drop"}
        What to do with individuals who lack the outcome or a covariate.
    jumps : bool
        Whether log(1 + the count) of each common jump is a feature too. Cross-validation gives these a penalty of their
        own, even if `penalty` is a number, and switches them off unless they help.

    Attributes
    ----------
    penalty_ : float
        The penalty that was used.
    selection_ : Series or None
        The held-out loss of each penalty that was tried.
    coefficients_ : ndarray of shape (score, state, basis function)
        The effects in the basis, before they are centred.
    covariate_effects_ : DataFrame
        What one unit of each column of the formula adds.
    jump_effects_ : DataFrame
        What one unit of log(1 + count) adds, by the states that a jump leads from and to. It is 0 if they are off.
    jump_penalty_ : float
        The penalty of the jumps, which is infinite if they are off.
    states_ : tuple
        The states, in order.
    basis_ : BoundBasis
        The basis on the window of the data.
    n_paths_ : int
        The number of individuals.
    observed_ : float
        The share of the window that was observed.
    loss_strata_ : tuple of str
        The strata within which unknown time was predicted, if being observed was found to depend on covariates.
    unit_ : label, tuple or None
        What kept paths together in the folds: the unit of the design, or else the part of the id, such as the subject,
        within which the outcome or a covariate is constant. None if paths are independent.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> outcomes = 3 * cf.describe.time_spent(paths)[1]
    >>> effect = cf.EncodingRegressor(cf.BSpline(5)).fit(paths, outcomes).effect([0.5])
    >>> round((effect[1] - effect[0]).item(), 2)
    3.0
    """

    def _learn(self, training: Training) -> Solution:
        runner = training.runner
        # The outcomes are centred, since squares about 0 would cancel for outcomes such as years.
        mean = sum_over_batches(_weighted_sum, training.outcomes) / training.overview.weight
        products = training.cross_products(lambda outcomes: _as_floats(outcomes) - mean)
        diagonalisation = training.diagonalise(products)
        axes = diagonalisation.axes

        candidates = candidate_penalties(self.penalty, axes)
        penalty = Penalty(float(candidates[0]))
        selection = None
        if self.penalty == AUTO or len(diagonalisation.jump_penalties):
            penalty, selection = _cross_validate(training, products, diagonalisation, candidates)

        on_jumps = np.array([penalty.on_jumps])
        by_penalty = runner.solve(ridge, products.sum(axis=0), axes, np.array(penalty.strength), on_jumps, side=0)
        # The one penalty's row becomes the one score's column, and the intercept gets the mean back.
        coefficients = by_penalty.T.copy()
        coefficients[0] += mean
        return Solution(coefficients, penalty, selection)

    def predict(self, X: Cohorts) -> np.ndarray:
        """Predict each individual's outcome.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.

        Returns
        -------
        ndarray of shape (individual,)
            The predictions.
        """
        return self._scores(X)[:, 0]

    def score(self, X: Cohorts, y: Any, sample_weight: Any = None) -> float:
        """Measure the share of the outcomes' variance that is predicted.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.
        y : array-like, Series or str
            The outcomes, as for `fit`.
        sample_weight : array-like, Series or None
            Factors on the cohort's weights, in its order or by id.

        Returns
        -------
        float
            The weighted R squared.
        """
        with IMPORTING:
            from sklearn.metrics import r2_score

        scored = self._scored_outcomes(X, y, sample_weight)
        return float(r2_score(scored.outcomes, scored.scores[:, 0], sample_weight=scored.weights))

    def effect(self, times: Times) -> pd.DataFrame:
        """Evaluate what a unit of time in each state adds to the prediction.

        Where states exclude one another, it is measured from the mean of the states that the cohort is then in.

        Parameters
        ----------
        times : array-like
            The times.

        Returns
        -------
        DataFrame
            A row per time and a column per state.
        """
        grid = self._checked_times(times)
        return by_time(self._effects(grid)[0], grid, self.states_)
