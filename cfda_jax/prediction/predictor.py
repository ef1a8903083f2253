"""What the classifier and the regressor share: a score that adds up the effects of time in states, and of jumps."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Float
from sklearn.base import is_classifier
from sklearn.utils.validation import check_is_fitted

from cfda_jax.basis.base import BasisChoice
from cfda_jax.cohort.sources import as_records
from cfda_jax.cohort.trajectories import Cohorts
from cfda_jax.components.scoring import has_unknown_time
from cfda_jax.covariates.units import keys_in_unit
from cfda_jax.data.aliases import States, Times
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
from cfda_jax.follow_up.overview import Overview
from cfda_jax.kernels.components.scores import Projection
from cfda_jax.kernels.linear.design import N_FOLDS
from cfda_jax.prediction.jumps import jump_index
from cfda_jax.prediction.outcomes import Outcomes
from cfda_jax.prediction.penalties import AUTO, JUMPS_OFF, Penalty, check_jumps, check_penalty
from cfda_jax.prediction.training import Training, expected_projections


class EffectCurves(NamedTuple):
    """What time in each state adds to each of a predictor's scores."""

    effects: Float[np.ndarray, "score time state"]
    probabilities: Float[np.ndarray, "time state"]
    """The share of the cohort in each state."""
    score_names: list[Any]


class Solution(NamedTuple):
    """What a predictor has learnt."""

    coefficients: Float[np.ndarray, "design score"]
    """Those of the covariates' centred and scaled columns, then those of V, and then those of the jumps."""
    penalty: Penalty
    selection: pd.Series | None
    """The held-out loss of each strength lambda, if there was any cross-validation."""


class ScoredOutcomes(NamedTuple):
    """The individuals on whom a predictor is judged."""

    outcomes: np.ndarray
    scores: Float[np.ndarray, "path score"]
    weights: Float[np.ndarray, " path"]


def _exclusive_states(overview: Overview) -> tuple[States, ...]:
    """List the sets of states within which an individual is in at most one at a time."""
    if overview.channels:
        return overview.channels
    return () if overview.overlaps else (overview.states,)


class Predictor(Model, ABC):
    """A model whose scores are linear in V, covariates and log counts of jumps. A subclass says what the loss is."""

    _has_default_basis = True
    _saved: ClassVar[tuple[str, ...]] = (
        "states_",
        "basis_",
        "n_paths_",
        "observed_",
        "penalty_",
        "selection_",
        "coefficients_",
        "_covariate_coefficients",
        "_terms",
        "_chains",
        "_occupancy",
        "_total_weight",
        "_exclusive_states",
        "_time_scale",
        "unit_",
        "jump_penalty_",
        "_jumps",
        "_jump_coefficients",
    )
    _renamed: ClassVar[dict[str, str]] = {
        "_slopes": "_covariate_coefficients",
        "_weight": "_total_weight",
        "_exclusive": "_exclusive_states",
        "_scale": "_time_scale",
    }
    _added_later: ClassVar[dict[str, object]] = {
        "unit_": None,
        "jump_penalty_": JUMPS_OFF,
        "_jumps": None,
        "_jump_coefficients": None,
    }
    _earlier_defaults: ClassVar[dict[str, object]] = {"jumps": False}
    _known_units: np.ndarray | None = None
    """The hashes of the fit's units. They are not saved, since a saved model names nobody."""

    def __init__(
        self,
        basis: BasisChoice = None,
        penalty: float | str = "auto",
        formula: str | None = None,
        compute: Compute | None = None,
        missing: str = "raise",
        jumps: bool = True,
    ) -> None:
        self.basis = basis
        self.penalty = penalty
        self.formula = formula
        self.compute = compute
        self.missing = missing
        self.jumps = jumps

    @abstractmethod
    def _learn(self, training: Training) -> Solution:
        """Choose the penalty, and find the coefficients."""

    @abstractmethod
    def predict(self, X: Cohorts) -> np.ndarray:
        """Predict each individual's outcome."""

    def _training_outcomes(self, X: Cohorts, y: Any, sample_weight: Any) -> Outcomes:
        """Pair the individuals with their outcomes, weighted as they are to be in the fit."""
        return Outcomes(X, y, self.formula, self.missing, sample_weight)

    def fit(self, X: Cohorts, y: Any, sample_weight: Any = None) -> Self:
        """Learn the effects, and by default their penalty.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.
        y : array-like, Series or str
            The outcomes in the cohort's order, or by id, or the name of the covariate that holds them.
        sample_weight : array-like, Series or None
            Factors on the cohort's weights, in its order or by id.

        Returns
        -------
        self
            The fitted model.
        """
        check_penalty(self.penalty)
        check_jumps(self.jumps)
        chooses_penalty = self.penalty == AUTO
        outcomes = self._training_outcomes(X, y, sample_weight)
        unit = outcomes.join_units(are_classes=is_classifier(self), needs_folds=chooses_penalty)
        training = Training(Runner(self.compute), outcomes, self.basis, self.formula, self.jumps)
        if chooses_penalty and training.n_independent < N_FOLDS:
            raise DataError(
                f"A penalty cannot be chosen in {N_FOLDS} folds from {training.n_independent} independent individuals "
                "or units.",
                "Give the penalty as a number.",
            )

        solution = self._learn(training)
        ends = [training.n_columns, training.n_base]
        covariate_coefficients, path_coefficients, jump_coefficients = np.split(solution.coefficients, ends)
        occupancy = training.occupancy()

        overview = training.overview
        self.states_ = overview.states
        self.basis_ = training.basis
        self.n_paths_ = overview.n_paths
        self.observed_ = overview.observed / overview.weight
        self.penalty_ = solution.penalty.strength
        self.jump_penalty_ = solution.penalty.on_jumps
        self.selection_ = solution.selection if chooses_penalty else None
        self.coefficients_ = path_coefficients.T.reshape(-1, len(overview.states), training.basis.size)
        self.unit_ = unit
        self._known_units = overview.units
        self._covariate_coefficients = covariate_coefficients
        self._jumps = training.jumps
        self._jump_coefficients = None if training.jumps is None else jump_coefficients[: len(training.jumps)]
        self._terms = training.terms
        self._chains = training.chains
        self._occupancy = occupancy
        self._total_weight = overview.weight
        self._exclusive_states = _exclusive_states(overview)
        self._time_scale = overview.scale
        return self

    def _conform(self, records: Records) -> Records:
        """Put new paths on the fit's states and censoring, and raise if the model cannot take them."""
        if self._chains is not None:
            records = self._chains.censored(records)
        elif has_unknown_time(records):
            end = show(self.basis_.window[1])
            raise DataError(
                "This model has not kept how its paths move, so it cannot take paths with unknown time.",
                f"Fit it again on paths.censor({end}).",
                f"Fit it again with --censor {end}.",
            )
        require_window(records, self.basis_.window)
        records = records.in_states(self.states_)
        self._warn_of_unvisited_states(records)
        return records

    def _warn_of_unvisited_states(self, records: Records) -> None:
        was_visited = self._occupancy.counts.any(axis=0)
        for code in np.flatnonzero(~was_visited):
            is_visit = (records.codes == code) & (records.next_times > records.times)
            if is_visit.any():
                warn(
                    f"Nobody spent time in state {listing([self.states_[code]])} in the fit, so its worth is unknown "
                    f"({records.name(records.owners_of(is_visit))})."
                )

    def _scores(self, X: Cohorts) -> Float[np.ndarray, "path score"]:
        """Compute each individual's scores, which are what the path adds plus what the covariates add."""
        check_is_fitted(self)
        runner = Runner(self.compute)
        features = cached_features(self.basis_, len(self.states_), runner.dtype)
        projection = Projection(features, np.zeros(features.size), self.coefficients_.reshape(-1, features.size))
        by_batch = []
        for batch in batches_of(as_records(X)):
            records = self._conform(batch)
            from_paths = expected_projections(runner, records, projection, self._chains)
            if self.jump_penalty_ != JUMPS_OFF:
                from_paths += np.log1p(self._jump_counts(records)) @ self._jump_coefficients
            from_covariates = self._terms.of_paths(records) @ self._covariate_coefficients
            by_batch.append(from_paths + from_covariates)
        if not by_batch:
            raise empty_stream()
        return np.concatenate(by_batch)

    def _jump_counts(self, records: Records) -> Float[np.ndarray, "path jump"]:
        """Count the model's jumps in paths that have been conformed."""
        assert self._jumps is not None
        return self._jumps.count(Runner(self.compute), records, self._chains)[:, : len(self._jumps)]

    def _scored_outcomes(self, X: Cohorts, y: Any, sample_weight: Any) -> ScoredOutcomes:
        """Score those who have an outcome, and warn if they are new paths of units that the fit has seen."""
        by_batch = []
        shares_units = False
        for records, outcomes in Outcomes(X, y, self.formula, self.missing, sample_weight):
            by_batch.append(ScoredOutcomes(np.asarray(outcomes), self._scores(records), records.weights))
            shares_units |= self._has_known_unit(records)
        outcomes, scores, weights = map(np.concatenate, zip(*by_batch, strict=True))

        is_the_fits_cohort = len(outcomes) == self.n_paths_
        if shares_units and not is_the_fits_cohort:
            warn(
                f"Some of these paths have the same {show(self.unit_)} as paths of the fit, so the score may not hold "
                "for a new one. To judge that, keep the paths of each together, as scikit-learn's GroupKFold does."
            )
        return ScoredOutcomes(outcomes, scores, weights)

    def _has_known_unit(self, records: Records) -> bool:
        """Tell whether any of these paths belongs to a unit of the fit."""
        if self._known_units is None:
            return False
        keys = keys_in_unit(records, self.unit_)
        return keys is not None and bool(np.isin(keys, self._known_units).any())

    def _checked_times(self, times: Times) -> Float[np.ndarray, " time"]:
        """Give the times as an array, and raise unless the model is fitted and they lie in its window."""
        check_is_fitted(self)
        grid = as_times(times)
        require_inside(grid, self.basis_.window)
        return grid

    def _state_probabilities(self, grid: Float[np.ndarray, " time"]) -> Float[np.ndarray, "time state"]:
        return self._occupancy.at(grid, closing=False) / self._total_weight

    def _effects(self, grid: Float[np.ndarray, " time"]) -> Float[np.ndarray, "score time state"]:
        """Evaluate beta at these times.

        Where states exclude one another and leave no gap, only the differences between their effects count. These
        effects are centred, by subtracting the sum of p_x(t) beta_x(t).
        """
        effects = self.basis_(grid) @ self.coefficients_.mT
        probabilities = self._state_probabilities(grid)
        is_before_end = self._occupancy.times < self.basis_.window[1]
        probabilities_throughout = self._occupancy.levels()[is_before_end] / self._total_weight
        for states in self._exclusive_states:
            codes = [self.states_.index(state) for state in states]
            leaves_no_gap = np.allclose(probabilities_throughout[:, codes].sum(axis=1), 1)
            if leaves_no_gap:
                effects[..., codes] -= (effects[..., codes] * probabilities[:, codes]).sum(axis=-1, keepdims=True)
        return effects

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
        grid = self._checked_times(times)
        return EffectCurves(self._effects(grid), self._state_probabilities(grid), self._score_names)

    @property
    def time_scale_(self) -> TimeScale:
        """The unit of the fit's times, and whether they are dates or logarithms."""
        check_is_fitted(self)
        return self._time_scale

    @property
    def covariate_effects_(self) -> pd.DataFrame:
        """What one unit of each column of the formula adds to each score."""
        check_is_fitted(self)
        slopes = (self._terms.to_user_units @ self._covariate_coefficients)[1:]
        return pd.DataFrame(slopes, pd.Index(self._terms.names[1:], name="term"), self._score_names)

    @property
    def jump_effects_(self) -> pd.DataFrame:
        """What one unit of log(1 + count) of each jump adds to each score. A jump that has no row adds nothing."""
        check_is_fitted(self)
        return pd.DataFrame(self._jump_coefficients, jump_index(self._jumps), self._score_names, float, copy=True)

    @property
    def _score_names(self) -> list[Any]:
        return ["effect"]

    @property
    def loss_strata_(self) -> tuple[str, ...]:
        """The strata within which unknown time was predicted, if being observed was found to depend on covariates."""
        return self._chains.strata if self._chains else ()

    def _headline(self) -> str:
        headline = f"{self.n_paths_:,} paths, {len(self.states_)} states, penalty {self.penalty_:.3g}"
        if self.jump_penalty_ == JUMPS_OFF:
            return headline
        return f"{headline}, and {self.jump_penalty_:.3g} on the jumps"
