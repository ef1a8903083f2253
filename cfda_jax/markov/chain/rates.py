"""A fitted chain as log rates that are linear in covariates and periods, and the errors of what follows from them."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from cfda_jax.arrays import ratio
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.export import as_times
from cfda_jax.data.labels import label_index
from cfda_jax.errors import show
from cfda_jax.kernels.markov.rates import MAX_LOG_RATE, FirstStates, RateModel
from cfda_jax.markov.chain.intervals import IntervalRules
from cfda_jax.markov.chain.jumps import Jumps
from cfda_jax.markov.chain.misreading import Misclassification
from cfda_jax.markov.chain.profile import TypicalCovariates, as_profile
from cfda_jax.markov.uncertainty import Uncertainty


class EmbeddedChain(NamedTuple):
    """A chain as the probability P[x, y] of each next state, and the rate λ[x] at which each state is left."""

    transition_matrix: Float[np.ndarray, "*batch from to"]
    exit_rates: Float[np.ndarray, "*batch state"]

    @classmethod
    def from_jump_rates(cls, jump_rates: Float[np.ndarray, "*batch from to"]) -> "EmbeddedChain":
        """Split the rates λ[x] P[x, y]. A state that nobody leaves gets a row of zeros."""
        exit_rates = jump_rates.sum(axis=-1)
        return cls(ratio(jump_rates, exit_rates[..., None]), exit_rates)

    @property
    def jump_rates(self) -> Float[np.ndarray, "*batch from to"]:
        """The rate λ[x] P[x, y] of each jump."""
        return self.transition_matrix * self.exit_rates[..., None]


class LogLinearRates(NamedTuple):
    """The rates exp(c'b) of a chain's jumps.

    The columns c are the formula's, centred and scaled, and then an indicator of each period but the first. An axis
    named "term" has the formula's columns alone. The parameters are the coefficients b, jump by jump.
    """

    jumps: Jumps
    terms: Terms
    coefficients: Float[np.ndarray, "jump column"]
    uncertainty: Uncertainty
    free: Bool[np.ndarray, "jump column"] | None = None
    """The coefficients that were fitted, while the others are 0. None stands for all."""
    change_times: tuple[float, ...] = ()
    origin: float = 0.0
    """The time at which forecasts start."""
    misclassification: Misclassification | None = None
    typical: TypicalCovariates | None = None
    """None without covariates, and in files of earlier formats, whose forecasts are for covariates 0."""

    @property
    def is_free(self) -> Bool[np.ndarray, "jump column"]:
        return np.ones(self.coefficients.shape, bool) if self.free is None else self.free

    @property
    def first_states(self) -> FirstStates | None:
        """The distribution of the true first state, or None if first visits are taken as rightly read."""
        return self.misclassification.first_states if self.misclassification else None

    @property
    def period_names(self) -> list[str]:
        """The periods in words, such as "before time 5"."""
        edges = [show(time) for time in self.change_times]
        if not edges:
            return ["throughout"]
        inner_periods = [f"between times {start} and {end}" for start, end in pairwise(edges)]
        return [f"before time {edges[0]}", *inner_periods, f"from time {edges[-1]} on"]

    @property
    def period_times(self) -> list[float]:
        """A time in each period."""
        just_before_first_change = float(np.nextafter(min(self.change_times, default=0), -np.inf))
        return [just_before_first_change, *self.change_times]

    def period_at(self, time: float) -> int:
        """Give the number of the period that holds a time. A change time belongs to the later one."""
        return int(np.searchsorted(self.change_times, as_times([time])[0], "right"))

    def period_starts_since(self, time: float) -> Float[np.ndarray, " period"]:
        """Give the periods' starts as lengths since a time. Those that began before it start at 0."""
        return np.maximum(np.array([time, *self.change_times]) - time, 0)

    @property
    def period_starts(self) -> Float[np.ndarray, " period"]:
        """The periods' starts as lengths since the origin."""
        return self.period_starts_since(self.origin)

    @property
    def baseline(self) -> Float[np.ndarray, " term"]:
        """The scaled columns that stand for 0 in all of the formula's."""
        return self.terms.to_user_units[0]

    @property
    def contrasts(self) -> Float[np.ndarray, "effect column"]:
        """The combinations of a jump's coefficients that give the effect of one unit of each covariate's column."""
        return np.pad(self.terms.to_user_units[1:], ((0, 0), (0, len(self.change_times))))

    @property
    def default_profile(self) -> dict[str, Any]:
        """The covariates that `columns_for` takes if it is given none."""
        if self.typical:
            return self.typical.filled({})
        return dict.fromkeys(self.terms.variables, 0)

    def columns_for(self, covariates: Any) -> Float[np.ndarray, " term"]:
        """Give the scaled columns of one individual. What is not given is as is typical of the cohort."""
        profile = as_profile(covariates)
        if self.typical:
            return self.typical.columns(self.terms, profile)
        return self.baseline if covariates is None else self.terms.of_table(profile)[0]

    def describe(self, covariates: Any) -> str:
        """Say in words which covariates `columns_for` takes."""
        profile = as_profile(covariates)
        if self.typical:
            return self.typical.describe(profile)
        return ", ".join(f"{name} {show(profile.get(name, 0))}" for name in self.terms.variables)

    def in_periods(self, columns: Float[np.ndarray, " term"]) -> Float[np.ndarray, "period column"]:
        """Give all columns of an individual in each period, from those of the formula."""
        n_periods = len(self.change_times) + 1
        period_indicators = np.eye(n_periods)[:, 1:]
        return np.hstack([np.tile(columns, (n_periods, 1)), period_indicators])

    def jump_rates(
        self, columns: Float[np.ndarray, " term"], log_shift: Float[np.ndarray, "period jump"] | float = 0
    ) -> Float[np.ndarray, "period from to"]:
        """Compute exp(c'b + `log_shift`) for each jump in each period. The diagonal is 0."""
        log_rates = self.in_periods(columns) @ self.coefficients.T + log_shift
        return self.jumps.matrix(np.exp(log_rates.clip(max=MAX_LOG_RATE)))

    def gradients(self, columns: Float[np.ndarray, "*batch column"]) -> Float[np.ndarray, "jump *batch parameter"]:
        """Give the gradient of each jump's c'b in all parameters. It is c for its own coefficients, and else 0."""
        n_jumps = self.jumps.n_jumps
        by_jump_and_column = np.einsum("jk,...c->j...kc", np.eye(n_jumps), columns)
        return by_jump_and_column.reshape(n_jumps, *columns.shape[:-1], self.coefficients.size)

    def interval_rules(self, at_visits: bool, skips_unknown: bool = False) -> IntervalRules:
        """Give the rules by which this chain cuts new paths into intervals."""
        return IntervalRules(
            self.terms,
            at_visits,
            self.change_times,
            is_hidden=self.misclassification is not None,
            skips_unknown=skips_unknown,
            misreads_first=self.first_states is not None,
        )

    def kernel_model(self, at_visits: bool) -> RateModel:
        """Give this chain in the form that the kernels take."""
        if self.misclassification is None:
            return self.jumps.kernel_model(self.coefficients, at_visits)
        misreadings = self.misclassification.misreadings
        return self.jumps.kernel_model(self.coefficients, at_visits, misreadings, self.first_states)


class RateErrors(NamedTuple):
    """The standard errors of a chain's rates and probabilities. They are infinite where the data do not decide."""

    jump_rates: Float[np.ndarray, "from to"]
    transition_matrix: Float[np.ndarray, "from to"]
    exit_rates: Float[np.ndarray, " state"]


def _errors_from_logs(uncertainty: Uncertainty, estimates: np.ndarray, log_gradients: np.ndarray) -> np.ndarray:
    """Compute the errors of positive estimates by the delta method, from the gradients of their logarithms."""
    # A rate that has run off to infinity may overflow, and then gets an infinite error.
    with np.errstate(over="ignore"):
        log_errors = uncertainty.errors(log_gradients)
        return np.where(np.isinf(log_errors), np.inf, estimates * np.nan_to_num(log_errors))


def rate_errors(
    rates: LogLinearRates, period: int = 0, formula_columns: Float[np.ndarray, " term"] | None = None
) -> RateErrors:
    """Compute the errors in a period for an individual with these columns, by default those of the baseline."""
    jumps = rates.jumps
    columns = rates.in_periods(rates.baseline if formula_columns is None else formula_columns)[period]
    jump_rates = np.exp((rates.coefficients @ columns).clip(max=MAX_LOG_RATE))

    leaves_state = jumps.origins == np.arange(len(jumps.states))[:, None]
    probabilities_by_state, exit_rates = EmbeddedChain.from_jump_rates(leaves_state * jump_rates)
    probabilities = probabilities_by_state.sum(axis=0)

    # The gradient of log λ is the mean of those of its jumps' log rates, and log P is a log rate less log λ.
    log_rate_gradients = rates.gradients(columns)
    log_exit_gradients = probabilities_by_state @ log_rate_gradients
    log_probability_gradients = log_rate_gradients - log_exit_gradients[jumps.origins]

    return RateErrors(
        jump_rates=jumps.matrix(_errors_from_logs(rates.uncertainty, jump_rates, log_rate_gradients)),
        transition_matrix=jumps.matrix(_errors_from_logs(rates.uncertainty, probabilities, log_probability_gradients)),
        exit_rates=_errors_from_logs(rates.uncertainty, exit_rates, log_exit_gradients),
    )


def effect_table(rates: LogLinearRates) -> pd.DataFrame:
    """Tabulate the log hazard ratios that were fitted, with their errors, by jump and term."""
    jumps = rates.jumps
    names = rates.terms.names[1:]
    labels = label_index(jumps.states)
    origins = labels[jumps.origins.repeat(len(names))]
    targets = labels[jumps.targets.repeat(len(names))]
    index = pd.MultiIndex.from_arrays([origins, targets, names * jumps.n_jumps], names=["from", "to", "term"])

    estimates = rates.coefficients @ rates.contrasts.T
    errors = rates.uncertainty.errors(rates.gradients(rates.contrasts)) if names else np.empty(0)
    table = pd.DataFrame({"estimate": estimates.ravel(), "standard_error": errors.ravel()}, index)
    is_fitted = rates.is_free[:, 1 : 1 + len(names)]
    return table[is_fitted.ravel()]
