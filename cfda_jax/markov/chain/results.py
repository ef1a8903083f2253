"""The estimates of a fitted chain and their errors, as labelled tables."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from sklearn.utils.validation import check_is_fitted

from cfda_jax.covariates.terms import Terms
from cfda_jax.data.aliases import Label, States
from cfda_jax.data.labels import label_index
from cfda_jax.errors import DataError
from cfda_jax.estimator.bands import pointwise_quantile
from cfda_jax.estimator.frames import by_jump
from cfda_jax.estimator.model import Model
from cfda_jax.markov.chain.fitting import ChainFit
from cfda_jax.markov.chain.misreading import Misclassification
from cfda_jax.markov.chain.plain import as_log_linear, model_errors
from cfda_jax.markov.chain.rates import EmbeddedChain, LogLinearRates, RateErrors, effect_table, rate_errors
from cfda_jax.markov.observation import Observation


class ChainErrors(NamedTuple):
    """The standard errors of a chain's `transition_matrix_`, `rates_` and `initial_`."""

    transition_matrix: pd.DataFrame
    rates: pd.Series
    initial: pd.Series


class RatePeriod(NamedTuple):
    """A period in which a chain's rates are constant."""

    name: str
    time: float
    """A time in the period, which is its start for all but the first."""


class Misreading(NamedTuple):
    """The chance that one true state is seen as another."""

    true: Label
    seen: Label
    probability: float


class ChainResults(Model):
    """The part of `MarkovChain` that keeps a fit, and gives its estimates and errors."""

    formula: str | Mapping[tuple[Label, Label], str] | None
    states_: States
    _observation: Observation
    _window: tuple[float, float] | None
    """The window of the fit, or None in a file of an earlier format."""

    def _store(self, fit: ChainFit) -> None:
        """Keep what a fit has learnt, and label it. `ChainFit` explains the attributes."""
        self.states_ = fit.states
        self.transition_matrix_ = by_jump(fit.baseline.transition_matrix, fit.states)
        self.rates_ = self._by_state(fit.baseline.exit_rates, "rate")
        self.initial_ = self._by_state(fit.initial, "initial")
        self.n_paths_ = fit.n_paths
        self.log_likelihood_ = fit.log_likelihood
        self.converged_ = fit.converged
        self.errors_ = fit.errors
        self._window = fit.window
        self._exits = fit.exits
        self._ended = fit.ended
        self._entrant_weight = fit.entrant_weight
        self._initial_errors = fit.initial_errors
        self._rates = fit.rates
        self._covariance = fit.covariance

    def _by_state(self, values: np.ndarray, name: str) -> pd.Series:
        """Label a value for each state."""
        return pd.Series(values, label_index(self.states_), name=name)

    @property
    def _baseline(self) -> EmbeddedChain:
        """The chain at covariates 0, in the first period."""
        return EmbeddedChain(self.transition_matrix_.to_numpy(), self.rates_.to_numpy())

    @property
    def _log_linear(self) -> LogLinearRates:
        """The chain as log rates with their covariance. A plain chain's are made anew from its closed forms."""
        check_is_fitted(self)
        if self._rates is not None:
            return self._rates
        baseline = self._baseline
        jump_counts = baseline.transition_matrix * self._ended[:, None]
        return as_log_linear(self.states_, baseline.jump_rates, jump_counts, self._covariance)

    def _check_covariates(self, covariates: Any) -> None:
        """Raise if the model is not fitted, or is given covariates and has none."""
        check_is_fitted(self)
        if covariates is not None and not self.formula:
            raise DataError("The model has no covariates.", "Fit it with formula=, or leave covariates= out.")

    def _jump_rates(self, covariates: Any) -> Float[np.ndarray, "period from to"]:
        """Give the rate of each jump in each period, for an individual with these covariates."""
        self._check_covariates(covariates)
        if self._rates is None:
            return self._baseline.jump_rates[None]
        return self._rates.jump_rates(self._rates.columns_for(covariates))

    @property
    def observation_(self) -> str:
        return self._observation.kind

    @property
    def observation_scheme_(self) -> Observation:
        """How the records were taken: as exact times or as visits, with any grid and exactly timed states inferred."""
        check_is_fitted(self)
        return self._observation

    @property
    def profile_(self) -> dict[str, Any]:
        return self._log_linear.default_profile

    def describe_profile(self, covariates: Any = None) -> str:
        """Say in words for which covariates rates and forecasts are given.

        Parameters
        ----------
        covariates : dict, Series, one-row DataFrame or None
            As for `generator`.

        Returns
        -------
        str
            Each covariate with its value.
        """
        return self._log_linear.describe(covariates)

    @property
    def formula_terms_(self) -> Terms:
        """The formula as it was fitted: its variables, their levels, and the columns of each term."""
        return self._log_linear.terms

    @property
    def periods_(self) -> list[RatePeriod]:
        """The `name` of each period of constant rates, and a `time` in it. Without `change_times` there is one."""
        rates = self._log_linear
        return [RatePeriod(name, time) for name, time in zip(rates.period_names, rates.period_times, strict=True)]

    @property
    def generator_(self) -> pd.DataFrame:
        check_is_fitted(self)
        jump_rates = self.transition_matrix_.mul(self.rates_.to_numpy(), axis=0)
        return jump_rates - np.diag(jump_rates.sum(axis=1))

    def generator(self, time: float = 0, covariates: Any = None) -> pd.DataFrame:
        """Give the rates that are in force at a time.

        Parameters
        ----------
        time : float
            A time on the scale of the paths and of `change_times`. At a change, the later rates hold.
        covariates : dict, Series, one-row DataFrame or None
            One value for each covariate. What is left out is as in `profile_`.

        Returns
        -------
        DataFrame
            The rate of each jump, with minus the rate of leaving on the diagonal.
        """
        by_period = self._jump_rates(covariates)
        jump_rates = by_period[self._log_linear.period_at(time)]
        return by_jump(jump_rates - np.diag(jump_rates.sum(axis=1)), self.states_)

    def _generator_error_table(self, errors: RateErrors) -> pd.DataFrame:
        """Put the errors of the rates of leaving on the diagonal, among those of the jumps' rates."""
        return by_jump(errors.jump_rates + np.diag(errors.exit_rates), self.states_)

    @property
    def generator_errors_(self) -> pd.DataFrame:
        return self._generator_error_table(rate_errors(self._log_linear))

    def generator_errors(self, time: float = 0, covariates: Any = None) -> pd.DataFrame:
        """Give the standard errors of `generator`.

        Parameters
        ----------
        time : float
            A time on the scale of the paths and of `change_times`.
        covariates : dict, Series, one-row DataFrame or None
            As for `generator`.

        Returns
        -------
        DataFrame
            The errors, which are infinite where the data do not determine a rate.
        """
        self._check_covariates(covariates)
        rates = self._log_linear
        columns = rates.columns_for(covariates)
        return self._generator_error_table(rate_errors(rates, rates.period_at(time), columns))

    def standard_errors(self) -> ChainErrors:
        """Give the standard errors, of the kind that `errors_` names.

        Returns
        -------
        ChainErrors
            The errors of `transition_matrix`, `rates` and `initial`.
        """
        check_is_fitted(self)
        if self._initial_errors is None:
            # A plain chain's model errors need no covariance matrix.
            matrix_errors, exit_rate_errors = model_errors(self._baseline, self._exits, self._ended)
            initial = self.initial_.to_numpy()
            initial_errors = np.sqrt(initial * (1 - initial) / self._entrant_weight)
        else:
            _, matrix_errors, exit_rate_errors = rate_errors(self._log_linear)
            initial_errors = self._initial_errors
        return ChainErrors(
            transition_matrix=by_jump(matrix_errors, self.states_),
            rates=self._by_state(exit_rate_errors, "rate"),
            initial=self._by_state(initial_errors, "initial"),
        )

    @property
    def effects_(self) -> pd.DataFrame:
        return effect_table(self._log_linear)

    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """Find by how much one unit of each column multiplies each jump's rate.

        Parameters
        ----------
        level : float
            The level of confidence.

        Returns
        -------
        DataFrame
            By from, to and term, the `hazard_ratio` and its `lower` and `upper` bounds.
        """
        effects = self.effects_
        log_ratios = effects["estimate"]
        half_widths = pointwise_quantile(level) * effects["standard_error"]
        logs = {"hazard_ratio": log_ratios, "lower": log_ratios - half_widths, "upper": log_ratios + half_widths}
        # The bound of an effect that is hardly determined may overflow to infinity.
        with np.errstate(over="ignore"):
            return np.exp(pd.DataFrame(logs))

    @property
    def change_effects_(self) -> dict[float, pd.DataFrame]:
        """The log ratio of each rate after a change time to that before it, with its error, for each change time."""
        rates = self._log_linear
        contrasts = np.diff(rates.in_periods(rates.columns_for(None)), axis=0)
        jumps = pd.MultiIndex.from_tuples(rates.jumps.labels, names=["from", "to"])
        effects = {}
        for time, contrast in zip(rates.change_times, contrasts, strict=True):
            estimates = rates.coefficients @ contrast
            errors = rates.uncertainty.errors(rates.gradients(contrast))
            effects[time] = pd.DataFrame({"estimate": estimates, "standard_error": errors}, jumps)
        return effects

    @property
    def _misclassification(self) -> Misclassification:
        misclassification = self._log_linear.misclassification
        if misclassification is None:
            raise AttributeError("This needs a model that was fitted with misclassification=.")
        return misclassification

    def _by_true_and_seen(self, matrix: Float[np.ndarray, "true seen"]) -> pd.DataFrame:
        return by_jump(matrix, self.states_).rename_axis(index="true", columns="seen")

    @property
    def misclassification_(self) -> pd.DataFrame:
        return self._by_true_and_seen(self._misclassification.matrix)

    @property
    def misclassification_errors_(self) -> pd.DataFrame:
        return self._by_true_and_seen(self._misclassification.errors)

    @property
    def misreadings_(self) -> list[Misreading]:
        """The `true` state, the `seen` state and the `probability` of each misreading that the model allows."""
        misclassification = self._log_linear.misclassification
        if misclassification is None:
            return []
        misreadings = misclassification.misreadings
        return [
            Misreading(self.states_[true], self.states_[seen], misclassification.matrix[true, seen])
            for true, seen in zip(misreadings.true_states, misreadings.seen_states, strict=True)
        ]
