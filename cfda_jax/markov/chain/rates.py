"""Log rates that are linear in covariates, and their errors."""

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
from cfda_jax.markov.bfgs import Uncertainty
from cfda_jax.markov.chain.intervals import Reading
from cfda_jax.markov.chain.jumps import Jumps
from cfda_jax.markov.chain.misreading import Misclassification
from cfda_jax.markov.chain.profile import Typical, as_profile


class Rates(NamedTuple):
    jumps: Jumps
    terms: Terms
    coefficients: Float[np.ndarray, "jump column"]
    """Of the scaled columns."""
    uncertainty: Uncertainty
    free: Bool[np.ndarray, "jump column"] | None = None
    """The other coefficients are 0. None stands for all."""
    change_times: tuple[float, ...] = ()
    origin: float = 0.0
    """The time at which forecasts start."""
    misclassification: Misclassification | None = None
    typical: Typical | None = None
    """None without covariates, and in files of earlier formats, whose forecasts are for covariates 0."""

    @property
    def is_free(self) -> Bool[np.ndarray, "jump column"]:
        return np.ones(self.coefficients.shape, bool) if self.free is None else self.free

    @property
    def period_names(self) -> list[str]:
        edges = list(map(show, self.change_times))
        if not edges:
            return ["throughout"]
        between = (f"between times {start} and {end}" for start, end in pairwise(edges))
        return [f"before time {edges[0]}", *between, f"from time {edges[-1]} on"]

    @property
    def period_times(self) -> list[float]:
        """A time in each period."""
        return [float(np.nextafter(min(self.change_times, default=0), -np.inf)), *self.change_times]

    def period_at(self, time: float) -> int:
        return int(np.searchsorted(self.change_times, as_times([time])[0], "right"))

    @property
    def period_starts(self) -> Float[np.ndarray, " period"]:
        """Since the origin."""
        return self.period_starts_since(self.origin)

    def period_starts_since(self, time: float) -> Float[np.ndarray, " period"]:
        return np.maximum(np.array([time, *self.change_times]) - time, 0)

    @property
    def contrasts(self) -> Float[np.ndarray, "term column"]:
        """What gives the effect of one unit of each of the formula's columns."""
        return np.pad(self.terms.to_user_units[1:], ((0, 0), (0, len(self.change_times))))

    @property
    def first_states(self) -> FirstStates | None:
        return self.misclassification.first_states if self.misclassification else None

    @property
    def baseline(self) -> Float[np.ndarray, " column"]:
        """The scaled columns that stand for 0 in all of the formula's."""
        return self.terms.to_user_units[0]

    @property
    def profile(self) -> dict[str, Any]:
        """The covariates for which `at` stands if it is given none."""
        return self.typical.filled({}) if self.typical else dict.fromkeys(self.terms.variables, 0)

    def reading(self, at_visits: bool) -> Reading:
        is_hidden = self.misclassification is not None
        return Reading(self.terms, at_visits, self.change_times, is_hidden, misreads_first=bool(self.first_states))

    def model(self, at_visits: bool) -> RateModel:
        misreadings = self.misclassification.misreadings if self.misclassification else None
        return self.jumps.model(self.coefficients, misreadings, at_visits, self.first_states)

    def in_periods(self, columns: Float[np.ndarray, " term"]) -> Float[np.ndarray, "period column"]:
        later = np.eye(len(self.change_times) + 1)[:, 1:]
        return np.hstack([np.tile(columns, (len(later), 1)), later])

    def flows(self, columns: Float[np.ndarray, " term"], change: Any = 0) -> Float[np.ndarray, "period from to"]:
        """The rate of each jump, with this `change` in its logarithm."""
        return self.jumps.matrix(
            np.exp((self.in_periods(columns) @ self.coefficients.T + change).clip(max=MAX_LOG_RATE))
        )

    def at(self, covariates: Any) -> Float[np.ndarray, " column"]:
        """Give the scaled columns of one individual. What is not given is as is typical of the cohort."""
        profile = as_profile(covariates)
        if self.typical:
            return self.typical.columns(self.terms, profile)
        return self.baseline if covariates is None else self.terms.of_table(profile)[0]

    def describe(self, covariates: Any) -> str:
        """Say in words which covariates `at` takes."""
        profile = as_profile(covariates)
        if self.typical:
            return self.typical.text(profile)
        return ", ".join(f"{name} {show(profile.get(name, 0))}" for name in self.terms.variables)

    def gradients(self, columns: Float[np.ndarray, "*batch column"]) -> Float[np.ndarray, "jump *batch parameter"]:
        """Of each jump's coefficients times these columns."""
        each = np.einsum("jk,...c->j...kc", np.eye(len(self.coefficients)), columns)
        return each.reshape(len(self.coefficients), *columns.shape[:-1], self.coefficients.size)


def rate_errors(
    rates: Rates, period: int = 0, profile: Float[np.ndarray, " column"] | None = None
) -> tuple[Float[np.ndarray, "from to"], Float[np.ndarray, "from to"], Float[np.ndarray, " state"]]:
    """Of the jumps' rates, of their probabilities, and of the rates of leaving, by default at the baseline."""
    jumps = rates.jumps
    uncertainty = rates.uncertainty
    columns = rates.in_periods(rates.baseline if profile is None else profile)[period]
    flows = np.exp((rates.coefficients @ columns).clip(max=MAX_LOG_RATE))
    gradients = rates.gradients(columns)
    leaving = (jumps.origins == np.arange(len(jumps.states))[:, None]) * flows
    shares = ratio(leaving, leaving.sum(axis=1, keepdims=True))
    own, of_exits = shares.sum(axis=0), shares @ gradients

    def scaled(values: np.ndarray, log_gradients: np.ndarray) -> np.ndarray:
        errors = uncertainty.errors(log_gradients)
        return np.where(np.isinf(errors), np.inf, values * np.nan_to_num(errors))

    with np.errstate(over="ignore"):
        return (
            jumps.matrix(scaled(flows, gradients)),
            jumps.matrix(scaled(own, gradients - of_exits[jumps.origins])),
            scaled(leaving.sum(axis=1), of_exits),
        )


def effects_of(rates: Rates) -> pd.DataFrame:
    (states, origins, targets, _), contrasts, names = rates.jumps, rates.contrasts, rates.terms.names[1:]
    keys = [label_index(states)[own.repeat(len(names))] for own in (origins, targets)]
    index = pd.MultiIndex.from_arrays([*keys, names * len(origins)], names=["from", "to", "term"])
    errors = rates.uncertainty.errors(rates.gradients(contrasts)) if names else np.empty(0)
    table = pd.DataFrame(
        {"estimate": (rates.coefficients @ contrasts.T).ravel(), "standard_error": errors.ravel()}, index
    )
    return table[rates.is_free[:, 1 : len(names) + 1].ravel()]
