"""A class, predicted from a path."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import softmax
from sklearn.base import ClassifierMixin

from cfda_jax.basis.base import BasisChoice
from cfda_jax.cohort.trajectories import Cohorts
from cfda_jax.data.aliases import Label, Times
from cfda_jax.data.labels import sort_labels
from cfda_jax.data.records import Records
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.totals import add_by_key, merge_if_any
from cfda_jax.errors import DataError, listing, show
from cfda_jax.estimator.frames import by_time
from cfda_jax.prediction.multinomial import Multinomial
from cfda_jax.prediction.outcomes import Outcomes
from cfda_jax.prediction.predictor import CHOICES, Predictor
from cfda_jax.prediction.training import Training

MAX_CLASSES = 100
LEAST_REPEATS = 5
# The penalty is chosen on about so many individuals at most, and then scaled to the size of the cohort.
MAX_VALIDATED = 1 << 14
# If paths come in units, that part has at least so many.
LEAST_UNITS = 200


class OneClass(DataError):
    label: Label


def _class_sizes(outcomes: Outcomes) -> dict[Label, np.ndarray]:
    """The number and the weight of each class's members. Of too many classes, only some are kept."""

    def of_batch(records: Records, labels: pd.Series) -> dict[Label, np.ndarray]:
        codes, seen = pd.factorize(labels[records.weights > 0])
        sizes = np.column_stack([np.bincount(codes), np.bincount(codes, records.weights[records.weights > 0])])
        return dict(zip(seen[: MAX_CLASSES + 1].tolist(), sizes, strict=False))

    return merge_if_any(lambda batch: of_batch(*batch), outcomes, add_by_key) or {}


def _classes_of(outcomes: Outcomes) -> np.ndarray:
    sizes = _class_sizes(outcomes)
    labels = sort_labels(sizes)
    if len(labels) < 2:
        error = OneClass(f"Everyone is in the one class {show(labels[0])}.", "Give two or more; check the selection.")
        error.label = labels[0]
        raise error
    has_fractions = any(isinstance(label, float) and not label.is_integer() for label in labels)
    n_members = sum(count for count, _ in sizes.values())
    # Codes such as 296.2 recur, and measurements hardly do.
    if len(labels) > MAX_CLASSES or (has_fractions and n_members < LEAST_REPEATS * len(labels)):
        raise DataError(
            f"The outcomes are continuous, or over {MAX_CLASSES} classes: {listing(labels, 3)}.",
            "For a number use cf.EncodingRegressor, and give codes of classes as text.",
            "For a number give --kind number.",
        )
    return pd.Series(labels).to_numpy(copy=True)


def _class_weights(choice: Any, outcomes: Outcomes) -> dict[Label, float]:
    totals = {label: float(size[1]) for label, size in _class_sizes(outcomes).items()}
    if isinstance(choice, str) and choice == "balanced":
        return {label: sum(totals.values()) / (len(totals) * own) for label, own in totals.items()}
    if not isinstance(choice, Mapping):
        raise DataError(f"class_weight is {show(choice)}.", 'Give "balanced", or a dict with a weight for each class.')
    for label, weight in choice.items():
        if isinstance(weight, bool) or not isinstance(weight, Real) or not 0 <= float(weight) < np.inf:
            raise DataError(f"class_weight[{show(label)}] is {show(weight)}.", "Give a finite number of 0 or more.")
    if sum(choice.get(label, 1) > 0 for label in totals) < min(2, len(totals)):
        raise DataError("class_weight leaves fewer than two classes with a weight.", "Give two or more a positive one.")
    # A fold may lack a class, but then no other class is left without a weight by mistake.
    if (strays := [label for label in choice if label not in totals]) and not set(totals) <= set(choice):
        raise DataError(f"class_weight has {listing(strays)}, which is no class.", f"They are {listing(totals, 12)}.")
    return dict(choice)


class EncodingClassifier(ClassifierMixin, Predictor):
    """Predict a class from a path, by learning what time in each state says at each time.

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
    ) -> None:
        super().__init__(basis, penalty, formula, compute, missing)
        self.class_weight = class_weight

    def _to_learn_from(self, X: Cohorts, y: Any, sample_weight: Any) -> Outcomes:
        outcomes = self._outcomes(X, y, sample_weight)
        if self.class_weight is not None:
            outcomes.weigh_classes(_class_weights(self.class_weight, outcomes))
        return outcomes

    def _learn(self, training: Training) -> Float[np.ndarray, "design score"]:
        self.classes_ = _classes_of(training.outcomes)
        index = pd.Index(self.classes_, dtype=object)

        def code(labels: pd.Series) -> np.ndarray:
            codes, seen = pd.factorize(labels)
            return index.get_indexer(pd.Index(seen.tolist(), dtype=object))[codes].astype(float)

        axes = self._axes(training, training.squares(code))[1]
        overview = training.overview
        n_scores = 1 if len(index) == 2 else len(index)
        thinning = max(1, min(-(-overview.n_counted // MAX_VALIDATED), training.n_independent // LEAST_UNITS))
        model = Multinomial(training.rows(code), axes, n_scores, overview.weight, overview.n_counted)
        start = None
        if self.penalty == "auto":
            sample = model if thinning == 1 else model.on(training.rows(code, thinning), 1 / thinning)
            penalties, losses, start = sample.cross_validate(CHOICES * axes.variances.sum())
            # The same belief about the effects weighs less beside more individuals.
            self._choose(penalties / thinning, losses)
        else:
            self._choose(np.array([self.penalty], float), None)
        return model.fit(self.penalty_, start)

    @property
    def _score_names(self) -> list[Any]:
        return self.classes_[-len(self.coefficients_) :].tolist()

    def _probabilities(self, scores: np.ndarray) -> np.ndarray:
        return softmax(np.pad(scores, ((0, 0), (len(self.classes_) - scores.shape[1], 0))), axis=1)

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
        places = self.predict_proba(X).argmax(axis=1)
        return self.classes_[places]

    def score(self, X: Cohorts, y: Any, sample_weight: Any = None) -> float:
        """Measure the share of individuals whose class is predicted rightly.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.
        y : array-like, Series or str
            The outcomes, as for `fit`.
        sample_weight : array-like, Series or None
            Factors on the cohort's own weights, in its order or by id.

        Returns
        -------
        float
            The weighted accuracy.
        """
        outcomes, scores, weights = self._scored(X, y, sample_weight)
        return float(np.average(self.classes_[self._probabilities(scores).argmax(axis=1)] == outcomes, weights=weights))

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
        grid, effects = self._effects(times)
        return by_time(effects[0], grid, self.states_) if len(effects) == 1 else effects
