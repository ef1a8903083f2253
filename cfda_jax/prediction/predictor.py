"""What the classifier and the regressor share: a score that adds up the worth of the time in each state."""

from abc import ABC, abstractmethod
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from sklearn.base import is_classifier
from sklearn.utils.validation import check_is_fitted

from cfda_jax.basis.base import BasisChoice
from cfda_jax.cohort.sources import as_records
from cfda_jax.cohort.trajectories import Cohorts
from cfda_jax.components.scoring import has_unknown_time
from cfda_jax.covariates.units import keys_in_unit
from cfda_jax.data.aliases import Label, Times
from cfda_jax.data.export import as_times
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.records import Records
from cfda_jax.data.window import require_inside, require_window
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of
from cfda_jax.engine.totals import empty_stream
from cfda_jax.errors import DataError, listing, show, warn
from cfda_jax.estimator.model import Model
from cfda_jax.estimator.projection import cached_features
from cfda_jax.imports import IMPORTING
from cfda_jax.kernels.components.scores import Projection
from cfda_jax.kernels.linear.design import N_FOLDS
from cfda_jax.kernels.linear.ridge import RidgeAxes, penalty_whitening, ridge_axes
from cfda_jax.prediction.outcomes import Outcomes
from cfda_jax.prediction.training import Training, expected_sums

# "auto" tries these multiples of the total variance of the paths, from the strongest down.
CHOICES = np.logspace(2, -7, 19)


class EffectCurves(NamedTuple):
    """What time in each state adds to each of a predictor's scores."""

    effects: Float[np.ndarray, "score time state"]
    probabilities: Float[np.ndarray, "time state"]
    """The share of the cohort in each state."""
    score_names: list[Any]


class Predictor(Model, ABC):
    _has_default_basis = True
    _saved: ClassVar[tuple[str, ...]] = (
        *("states_", "basis_", "n_paths_", "observed_", "penalty_", "selection_", "coefficients_"),
        *("_slopes", "_terms", "_chains", "_occupancy", "_weight", "_exclusive", "_scale", "unit_"),
    )
    _added_later: ClassVar[dict[str, object]] = {"unit_": None}
    _known_units: np.ndarray | None = None
    """The hashes of the fit's units. They are not saved, since a saved model names nobody."""

    def __init__(
        self,
        basis: BasisChoice = None,
        penalty: float | str = "auto",
        formula: str | None = None,
        compute: Compute | None = None,
        missing: str = "raise",
    ) -> None:
        self.basis = basis
        self.penalty = penalty
        self.formula = formula
        self.compute = compute
        self.missing = missing

    @abstractmethod
    def _learn(self, training: Training) -> Float[np.ndarray, "design score"]:
        """Choose the penalty, and give the coefficients."""

    def _outcomes(self, X: Cohorts, y: Any, sample_weight: Any = None) -> Outcomes:
        with IMPORTING:
            from cfda_jax.covariates.formula import parse_formula

        variables = [] if self.formula is None else parse_formula(self.formula).variables
        return Outcomes(X, y, variables, self.missing, sample_weight)

    def _join_units(self, outcomes: Outcomes, needs_folds: bool) -> Label:
        with IMPORTING:
            from cfda_jax.covariates.formula import parse_formula

        factors = () if self.formula is None else parse_formula(self.formula).factors
        return outcomes.join_units(is_classifier(self), factors, needs_folds)

    def _to_learn_from(self, X: Cohorts, y: Any, sample_weight: Any) -> Outcomes:
        return self._outcomes(X, y, sample_weight)

    def fit(self, X: Cohorts, y: Any, sample_weight: Any = None) -> Self:
        """Learn the effects, and by default their penalty.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.
        y : array-like, Series or str
            The outcomes in the cohort's order, or by id, or the name of the covariate that holds them.
        sample_weight : array-like, Series or None
            Factors on the cohort's own weights, in its order or by id.

        Returns
        -------
        self
            The fitted model.
        """
        is_number = isinstance(self.penalty, Real) and not isinstance(self.penalty, bool)
        if not (0 <= self.penalty < np.inf if is_number else isinstance(self.penalty, str) and self.penalty == "auto"):  # type: ignore[operator]
            raise DataError(f"penalty is {show(self.penalty)}.", 'Give "auto", or a finite number of 0 or more.')
        outcomes = self._to_learn_from(X, y, sample_weight)
        unit = self._join_units(outcomes, needs_folds=not is_number)
        training = Training(Runner(self.compute), outcomes, self.basis, self.formula)
        if not is_number and training.n_independent < N_FOLDS:
            raise DataError(
                f"A penalty cannot be chosen in {N_FOLDS} folds from {training.n_independent} independent individuals "
                "or units.",
                "Give the penalty as a number.",
            )
        slopes, coefficients = np.split(self._learn(training), [len(training.terms.names)])

        overview = training.overview
        self.coefficients_ = coefficients.T.reshape(-1, len(overview.states), training.basis.size)
        self.states_ = overview.states
        self.basis_ = training.basis
        self.n_paths_ = overview.n_paths
        self.observed_ = overview.observed / overview.weight
        self.unit_ = unit
        self._known_units = overview.units
        self._slopes = slopes
        self._terms = training.terms
        self._chains = training.chains
        self._occupancy = training.occupancy()
        self._weight = overview.weight
        self._exclusive = overview.channels or (() if overview.overlaps else (overview.states,))
        self._scale = overview.scale
        return self

    def _axes(self, training: Training, squares: np.ndarray) -> tuple[np.ndarray, RidgeAxes]:
        """The penalty's frame, and the axes of all folds together."""
        solve = training.runner.solve
        n_columns = len(training.terms.names)
        everyone = squares.sum(axis=0)
        training.terms.refuse_collinear(everyone[:n_columns, :n_columns])
        frame = solve(penalty_whitening, training.features, side=0)
        axes = solve(ridge_axes, everyone, frame, side=len(everyone), n_columns=n_columns)
        if not axes.variances.any():
            raise DataError("All paths are alike, so they predict nothing.", "Check the selection.")
        return frame, axes

    def _choose(self, penalties: np.ndarray, losses: np.ndarray | None) -> None:
        self.selection_ = (
            None if losses is None else pd.Series(losses, pd.Index(penalties, name="penalty"), name="loss")
        )
        self.penalty_ = float(penalties[0 if losses is None else np.argmin(losses)])

    def _conform(self, records: Records) -> Records:
        records = self._chains.censored(records) if self._chains else records
        if self._chains is None and has_unknown_time(records):
            end = show(self.basis_.window[1])
            raise DataError(
                "This model has not kept how its paths move, so it cannot take paths with unknown time.",
                f"Fit it again on paths.censor({end}).",
                f"Fit it again with --censor {end}.",
            )
        require_window(records, self.basis_.window)
        records = records.in_states(self.states_)
        for code in np.flatnonzero(~self._occupancy.counts.any(axis=0)):
            if (there := (records.codes == code) & (records.next_times > records.times)).any():
                warn(
                    f"Nobody spent time in state {listing([self.states_[code]])} in the fit, so its worth is unknown "
                    f"({records.name(records.owners_of(there))})."
                )
        return records

    def _scores(self, X: Cohorts) -> Float[np.ndarray, "path score"]:
        check_is_fitted(self)
        runner = Runner(self.compute)
        features = cached_features(self.basis_, len(self.states_), runner.dtype)
        onto = Projection(features, np.zeros(features.size), self.coefficients_.reshape(-1, features.size))
        parts = [
            expected_sums(runner, records, onto, self._chains) + self._terms.of_paths(records) @ self._slopes
            for records in map(self._conform, batches_of(as_records(X)))
        ]
        if not parts:
            raise empty_stream()
        return np.concatenate(parts)

    def _scored(self, X: Cohorts, y: Any, sample_weight: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The outcomes, the scores and the weights."""
        pairs = self._outcomes(X, y, sample_weight)
        parts = [
            (np.asarray(values), self._scores(records), records.weights, self._has_known_unit(records))
            for records, values in pairs
        ]
        outcomes, scores, weights, has_known_unit = map(np.concatenate, zip(*parts, strict=True))
        is_the_fits_cohort = len(outcomes) == self.n_paths_
        if has_known_unit.any() and not is_the_fits_cohort:
            warn(
                f"Some of these paths have the same {show(self.unit_)} as paths of the fit, so the score may not hold "
                "for a new one. To judge that, keep the paths of each together, as scikit-learn's GroupKFold does."
            )
        return outcomes, scores, weights

    def _has_known_unit(self, records: Records) -> Bool[np.ndarray, " path"]:
        if self._known_units is None or (keys := keys_in_unit(records, self.unit_)) is None:
            return np.zeros(len(records), bool)
        return np.isin(keys, self._known_units)

    def _effects(self, times: Times) -> tuple[np.ndarray, Float[np.ndarray, "score time state"]]:
        """Where states exclude one another and leave no gap, only their differences count, and they are centred."""
        check_is_fitted(self)
        require_inside(grid := as_times(times), self.basis_.window)
        effects = self.basis_(grid) @ self.coefficients_.mT
        shares = self._occupancy.at(grid, closing=False) / self._weight
        throughout = self._occupancy.levels()[self._occupancy.times < self.basis_.window[1]] / self._weight
        for labels in self._exclusive:
            codes = [self.states_.index(label) for label in labels]
            if np.allclose(throughout[:, codes].sum(axis=1), 1):
                effects[..., codes] -= (effects[..., codes] * shares[:, codes]).sum(axis=-1, keepdims=True)
        return grid, effects

    def effect_curves(self, times: Times) -> EffectCurves:
        """Evaluate `effect` in one form for all predictors, beside the share of the cohort on which each value rests.

        Parameters
        ----------
        times : array-like
            The times.

        Returns
        -------
        EffectCurves
            The `effects` of shape (score, time, state), the state `probabilities` of shape (time, state), and the
            `score_names`, which for a classifier are classes.
        """
        grid, effects = self._effects(times)
        probabilities = self._occupancy.at(grid, closing=False) / self._weight
        return EffectCurves(effects, probabilities, self._score_names)

    @property
    def time_scale_(self) -> TimeScale:
        """The unit of the fit's times, and whether they are dates or logarithms."""
        check_is_fitted(self)
        return self._scale

    @property
    def covariate_effects_(self) -> pd.DataFrame:
        check_is_fitted(self)
        slopes = (self._terms.to_user_units @ self._slopes)[1:]
        return pd.DataFrame(slopes, pd.Index(self._terms.names[1:], name="term"), self._score_names)

    @property
    def _score_names(self) -> list[Any]:
        return ["effect"]

    @property
    def loss_strata_(self) -> tuple[str, ...]:
        return self._chains.strata if self._chains else ()

    def _headline(self) -> str:
        return f"{self.n_paths_:,} paths, {len(self.states_)} states, penalty {self.penalty_:.3g}"
