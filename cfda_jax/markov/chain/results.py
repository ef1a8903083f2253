"""What a fitted chain says: its hazard ratios, and where individuals will be."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from cfda_jax.aliases import Label, States, Times
from cfda_jax.data.columns import label_index
from cfda_jax.data.export import as_times
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, check_positive, listing, show
from cfda_jax.estimator.bands import pointwise_quantile
from cfda_jax.estimator.frames import by_jump, by_time
from cfda_jax.estimator.model import Model
from cfda_jax.markov.chain.forecasts import Forecast, logit_bounds, matrices_at, times_until, with_errors
from cfda_jax.markov.chain.rates import Rates, effects_of, rate_errors


class ChainErrors(NamedTuple):
    transition_matrix: pd.DataFrame
    rates: pd.Series
    initial: pd.Series


class ChainResults(Model, ABC):
    compute: Compute | None
    states_: States
    initial_: pd.Series

    @property
    @abstractmethod
    def _model(self) -> Rates: ...

    @abstractmethod
    def _flows(self, covariates: Any) -> np.ndarray: ...

    @abstractmethod
    def standard_errors(self) -> ChainErrors: ...

    @property
    def generator_errors_(self) -> pd.DataFrame:
        flows, _, exits = rate_errors(self._model)
        return by_jump(flows + np.diag(exits), self.states_)

    @property
    def effects_(self) -> pd.DataFrame:
        return effects_of(self._model)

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
        logs, half = effects["estimate"], pointwise_quantile(level) * effects["standard_error"]
        with np.errstate(over="ignore"):
            return np.exp(pd.DataFrame({"hazard_ratio": logs, "lower": logs - half, "upper": logs + half}))

    def _start(self, start: Label) -> np.ndarray:
        check_is_fitted(self)
        if start is not None and start not in self.states_:
            raise DataError(f"There is no state {show(start)}.", f"The states are {listing(self.states_, 12)}.")
        return self.initial_.to_numpy() if start is None else np.eye(len(self.states_))[self.states_.index(start)]

    def _with_errors(self, forecast: Forecast, covariates: Any, start: Label) -> tuple[np.ndarray, np.ndarray]:
        initial, errors = self._start(start), self.standard_errors().initial.to_numpy() * (start is None)
        self._flows(covariates)
        return with_errors(forecast, self._model, self._model.at(covariates), initial, errors)

    def state_probabilities(self, times: Times, covariates: Any = None, start: Label = None) -> pd.DataFrame:
        """Compute the probability of each state that the chain implies.

        Parameters
        ----------
        times : array-like
            Times since the start.
        covariates : dict, Series, one-row DataFrame or None
            One value for each covariate. None stands for 0 in all the columns of the formula.
        start : label or None
            The first state. By default it follows `initial_`.

        Returns
        -------
        DataFrame
            A row per time and a column per state.
        """
        initial, grid = self._start(start), _since_start(times)
        matrices = matrices_at(Runner(self.compute), grid)(self._flows(covariates))
        return by_time((initial @ matrices).clip(0, 1), grid, self.states_)

    def confidence_band(
        self, times: Times, covariates: Any = None, start: Label = None, level: float = 0.95
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Bound the state probabilities at each time, by the delta method on the logit scale.

        Parameters
        ----------
        times : array-like
            Times since the start.
        covariates : dict, Series, one-row DataFrame or None
            One value for each covariate. None stands for 0 in all the columns of the formula.
        start : label or None
            The first state. By default it follows `initial_`.
        level : float
            The level of confidence.

        Returns
        -------
        (DataFrame, DataFrame)
            The lower and the upper bounds, with a row per time and a column per state.
        """
        grid = _since_start(times)
        lower, upper = logit_bounds(
            *self._with_errors(matrices_at(Runner(self.compute), grid), covariates, start), level
        )
        return by_time(lower, grid, self.states_), by_time(upper, grid, self.states_)

    def expected_time(
        self, end: float, covariates: Any = None, start: Label = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Compute the mean time in each state from the start until `end`.

        Parameters
        ----------
        end : float
            The horizon.
        covariates : dict, Series, one-row DataFrame or None
            One value for each covariate. None stands for 0 in all the columns of the formula.
        start : label or None
            The first state. By default it follows `initial_`.
        level : float
            The level of confidence.

        Returns
        -------
        DataFrame
            By state, the `time`, its `standard_error`, and its `lower` and `upper` bounds.
        """
        check_positive("end", end)
        times, errors = self._with_errors(times_until(Runner(self.compute), end), covariates, start)
        lower, upper = logit_bounds(times / end, errors / end, level)
        return pd.DataFrame(
            {"time": times, "standard_error": errors, "lower": lower * end, "upper": upper * end},
            label_index(self.states_),
        )


def _since_start(times: Times) -> np.ndarray:
    if ((grid := as_times(times)) < 0).any():
        raise DataError(f"Time {show(grid.min())} is before the start.", "Give times since the start, from 0.")
    return grid
