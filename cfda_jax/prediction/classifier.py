"""Predicts a class from a path, by a penalised multinomial logit."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import softmax
from sklearn.base import ClassifierMixin

from cfda_jax.basis.base import BasisChoice
from cfda_jax.cohort.trajectories import Cohorts
from cfda_jax.data.aliases import Label, Times
from cfda_jax.data.sizes import ceil_divide
from cfda_jax.engine.compute import Compute
from cfda_jax.estimator.frames import by_time
from cfda_jax.prediction.classes import class_weights, encode_classes, find_classes
from cfda_jax.prediction.multinomial import MultinomialSolver
from cfda_jax.prediction.outcomes import Outcomes
from cfda_jax.prediction.penalties import AUTO, JUMPS_OFF, Penalty, candidate_penalties, selection_of
from cfda_jax.prediction.predictor import Predictor, Solution
from cfda_jax.prediction.search import choose_penalties
from cfda_jax.prediction.training import Diagonalisation, Training

# The penalty is chosen on about so many individuals at most, and then scaled to the size of the cohort.
MAX_VALIDATED = 1 << 14
# If paths come in units, that sample has at least so many.
LEAST_UNITS = 200


def _thinning(training: Training) -> int:
    """Choose k such that the penalty is cross-validated on one individual in k."""
    for_speed = ceil_divide(training.overview.n_counted, MAX_VALIDATED)
    with_enough_units = training.n_independent // LEAST_UNITS
    return max(1, min(for_speed, with_enough_units))


class EncodingClassifier(ClassifierMixin, Predictor):
    """Predict a class from a path, by learning what time in each state says at each time, and each jump.

    The model is a multinomial logit. It takes overlapping states, channels and weights. An unfinished path counts as
    it is expected to go on. Classes that the paths separate perfectly get finite effects too.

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
    class_weight : dict, "balanced" or None
        Factors on the weights of each class's members in the fit. "balanced" gives all classes the same total. The
        probabilities are then those of a cohort with these shares. A class with weight 0 is left out, of `classes_`
        too.
    jumps : bool
        Whether log(1 + the count) of each common jump is a feature too. Cross-validation gives these a penalty of their
        own, even if `penalty` is a number, and switches them off unless they help.

    Attributes
    ----------
    classes_ : ndarray
        The classes, sorted.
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
    >>> early = cf.describe.time_spent(paths)[0] < 0.5
    >>> cf.EncodingClassifier(cf.BSpline(5)).fit(paths, early).score(paths, early) > 0.98
    True
    """

    _saved: ClassVar[tuple[str, ...]] = (*Predictor._saved, "classes_")

    def __init__(
        self,
        basis: BasisChoice = None,
        penalty: float | str = "auto",
        formula: str | None = None,
        compute: Compute | None = None,
        missing: str = "raise",
        class_weight: Mapping[Label, float] | str | None = None,
        jumps: bool = True,
    ) -> None:
        super().__init__(basis, penalty, formula, compute, missing, jumps)
        self.class_weight = class_weight

    def _training_outcomes(self, X: Cohorts, y: Any, sample_weight: Any) -> Outcomes:
        outcomes = super()._training_outcomes(X, y, sample_weight)
        if self.class_weight is not None:
            outcomes.weigh_classes(class_weights(self.class_weight, outcomes))
        return outcomes

    def _solver(self, training: Training, diagonalisation: Diagonalisation, thinning: int = 1) -> MultinomialSolver:
        """Give the solver for everyone, or for a random one in `thinning`."""
        rows = training.rows(partial(encode_classes, classes=self.classes_), thinning)
        n_scores = 1 if len(self.classes_) == 2 else len(self.classes_)
        weight = training.overview.weight / thinning
        return MultinomialSolver(rows, diagonalisation, n_scores, weight, training.overview.n_counted / thinning)

    def _learn(self, training: Training) -> Solution:
        """Find `classes_` and keep them, choose the penalties, and find the coefficients."""
        self.classes_ = find_classes(training.outcomes)
        products = training.cross_products(partial(encode_classes, classes=self.classes_))
        diagonalisation = training.diagonalise(products)
        candidates = candidate_penalties(self.penalty, diagonalisation.axes)
        if self.penalty != AUTO and not len(diagonalisation.jump_penalties):
            penalty = Penalty(float(self.penalty))
            return Solution(self._solver(training, diagonalisation).fit(penalty), penalty, selection=None)

        thinning = _thinning(training)
        solver = self._solver(training, diagonalisation, thinning)
        # The same belief about the effects weighs less beside more individuals.
        on_sample = candidates if self.penalty == AUTO else candidates * thinning
        search = choose_penalties(solver, on_sample, diagonalisation.jump_penalties)
        strength = search.best.strength / thinning if self.penalty == AUTO else float(self.penalty)
        penalty = Penalty(strength, search.best.on_jumps / thinning)
        selection = selection_of(np.array([tried.strength for tried in search.penalties]) / thinning, search.losses)
        if thinning == 1:
            return Solution(solver.fit(penalty, search.start), penalty, selection)
        if penalty.on_jumps != JUMPS_OFF:
            return Solution(self._solver(training, diagonalisation).fit(penalty, search.start), penalty, selection)

        # Jumps that are off need not be counted again for everyone.
        solver = self._solver(training.without_jumps(), diagonalisation.without_jumps())
        coefficients = solver.fit(penalty, search.start[: training.n_base])
        return Solution(np.pad(coefficients, ((0, training.n_jump_slots), (0, 0))), penalty, selection)

    @property
    def _score_names(self) -> list[Any]:
        # Of two classes, only the second has a score.
        n_scores = len(self.coefficients_)
        return self.classes_[-n_scores:].tolist()

    def _probabilities(self, scores: Float[np.ndarray, "path score"]) -> Float[np.ndarray, "path label"]:
        """Convert scores to the classes' probabilities. Of two classes, the first has the score 0."""
        n_without_score = len(self.classes_) - scores.shape[1]
        logits = np.pad(scores, ((0, 0), (n_without_score, 0)))
        return softmax(logits, axis=1)

    def _likeliest_classes(self, scores: Float[np.ndarray, "path score"]) -> np.ndarray:
        return self.classes_[self._probabilities(scores).argmax(axis=1)]

    def decision_function(self, X: Cohorts) -> np.ndarray:
        """Compute the scores from which the probabilities follow.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.

        Returns
        -------
        ndarray of shape (individual,) or (individual, class)
            Of two classes, the log odds of the second. Of more, a score for each.
        """
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, X: Cohorts) -> np.ndarray:
        """Find each individual's probability of each class.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.

        Returns
        -------
        ndarray of shape (individual, class)
            The probabilities, in the order of `classes_`.
        """
        return self._probabilities(self._scores(X))

    def predict(self, X: Cohorts) -> np.ndarray:
        """Find each individual's most likely class.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.

        Returns
        -------
        ndarray of shape (individual,)
            The classes.
        """
        return self._likeliest_classes(self._scores(X))

    def score(self, X: Cohorts, y: Any, sample_weight: Any = None) -> float:
        """Measure the share of individuals whose class is predicted rightly.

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
            The weighted accuracy.
        """
        scored = self._scored_outcomes(X, y, sample_weight)
        is_right = self._likeliest_classes(scored.scores) == scored.outcomes
        return float(np.average(is_right, weights=scored.weights))

    def effect(self, times: Times) -> pd.DataFrame | np.ndarray:
        """Evaluate what a unit of time in each state adds to the scores.

        Where states exclude one another, it is measured from the mean of the states that the cohort is then in.

        Parameters
        ----------
        times : array-like
            The times.

        Returns
        -------
        DataFrame, or ndarray of shape (class, time, state)
            Of two classes, a row per time and a column per state, for the log odds of the second. Of more, the same
            for each class's score.
        """
        grid = self._checked_times(times)
        effects = self._effects(grid)
        return by_time(effects[0], grid, self.states_) if len(effects) == 1 else effects
