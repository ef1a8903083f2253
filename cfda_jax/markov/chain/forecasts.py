"""What a fitted chain forecasts: where individuals will be, for how long, and when they will arrive."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_as_read
from cfda_jax.data.aliases import Label, RandomState, Times
from cfda_jax.data.export import as_times
from cfda_jax.data.labels import label_index
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, check_positive, show
from cfda_jax.estimator.frames import by_time
from cfda_jax.markov.chain.jumps import name_the_states
from cfda_jax.markov.chain.occupancy import (
    Estimate,
    Forecast,
    forecast_with_errors,
    logit_bounds,
    mean_time_forecast,
    seen_prevalence,
    transition_forecast,
)
from cfda_jax.markov.chain.passages import first_passages, warn_of_traps
from cfda_jax.markov.chain.rates import EmbeddedChain
from cfda_jax.markov.chain.results import ChainResults
from cfda_jax.simulate.chains import markov
from cfda_jax.simulate.periods import through_periods

# Paths start far from 0 if they start further from it than this share of their window.
FAR_FROM_ZERO = 0.05


def _checked_horizons(times: Times) -> Float[np.ndarray, " time"]:
    """Give the lengths of time to look ahead as an array, or raise if one is negative."""
    horizons = as_times(times)
    if (horizons < 0).any():
        raise DataError(f"Time {show(horizons.min())} is before the start.", "Give times since the start, from 0.")
    return horizons


class ChainForecasts(ChainResults):
    """The part of `MarkovChain` that looks ahead."""

    compute: Compute | None

    def _start_distribution(self, start: Label) -> Float[np.ndarray, " state"]:
        """Give all probability to this first state, or for None give `initial_`."""
        check_is_fitted(self)
        if start is None:
            return self.initial_.to_numpy()
        if start not in self.states_:
            raise DataError(f"There is no state {show(start)}.", name_the_states(self.states_))
        return np.eye(len(self.states_))[self.states_.index(start)]

    def _period_starts(self, since: float | None, horizons: np.ndarray) -> Float[np.ndarray, " period"]:
        """Give the periods' starts as lengths since a forecast's start, or raise if that start is not clear."""
        rates = self._log_linear
        if since is not None:
            if not isinstance(since, Real) or not np.isfinite(since):
                raise DataError(f"since is {show(since)}.", "Give a finite time on the scale of the paths.")
            return rates.period_starts_since(float(since))

        start, end = self._window or (rates.origin, max(rates.change_times, default=rates.origin))
        starts_far_from_zero = abs(start) > FAR_FROM_ZERO * (end - start)
        # Without periods the start does not matter, unless a time on the clock has been taken for a length.
        seem_like_ages = ((horizons > end - start) & (horizons >= start) & (horizons <= end)).any()
        if starts_far_from_zero and (rates.change_times or seem_like_ages):
            raise DataError(
                f"The paths start at time {show(start)} or later, so it is not clear from when to look ahead, or "
                "whether the times are lengths.",
                f"Say from when with since=, such as since={start:.4g}, and give the times as lengths from then.",
                f"Say from when with --since, such as --since {start:.4g}, and give the times as lengths from then.",
            )
        return rates.period_starts

    def _transition_forecast(self, horizons: np.ndarray, since: float | None) -> Forecast:
        return transition_forecast(Runner(self.compute), self._period_starts(since, horizons), horizons)

    def _with_errors(self, forecast: Forecast, covariates: Any, start: Label) -> Estimate:
        """Make a forecast for one individual, with its standard errors."""
        initial = self._start_distribution(start)
        # A first state that is given has no error.
        initial_errors = self.standard_errors().initial.to_numpy() if start is None else np.zeros_like(initial)
        self._check_covariates(covariates)
        rates = self._log_linear
        return forecast_with_errors(forecast, rates, rates.columns_for(covariates), Estimate(initial, initial_errors))

    def state_probabilities(
        self, times: Times, covariates: Any = None, start: Label = None, since: float | None = None
    ) -> pd.DataFrame:
        """Compute the probability of each state that the chain implies.

        Parameters
        ----------
        times : array-like
            How far to look ahead from the start, which is `since`.
        covariates : dict, Series, one-row DataFrame or None
            One value for each covariate. What is left out is as in `profile_`.
        start : label or None
            The first state. By default it follows `initial_`.
        since : float or None
            The time on the cohort's own clock, such as an age, from which to look ahead. It matters with
            `change_times`, and must then be given unless the paths of the fit start near 0.

        Returns
        -------
        DataFrame
            A row per time and a column per state.
        """
        initial = self._start_distribution(start)
        horizons = _checked_horizons(times)
        forecast = self._transition_forecast(horizons, since)
        probabilities = initial @ forecast(self._jump_rates(covariates))
        return by_time(probabilities.clip(0, 1), horizons, self.states_)

    def confidence_band(
        self, times: Times, covariates: Any = None, start: Label = None, level: float = 0.95, since: float | None = None
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Bound the state probabilities at each time, by the delta method on the logit scale.

        Parameters
        ----------
        times : array-like
            How far to look ahead from the start, which is `since`.
        covariates : dict, Series, one-row DataFrame or None
            One value for each covariate. What is left out is as in `profile_`.
        start : label or None
            The first state. By default it follows `initial_`.
        level : float
            The level of confidence.
        since : float or None
            The time on the cohort's own clock, such as an age, from which to look ahead. It matters with
            `change_times`, and must then be given unless the paths of the fit start near 0.

        Returns
        -------
        (DataFrame, DataFrame)
            The lower and the upper bounds, with a row per time and a column per state.
        """
        horizons = _checked_horizons(times)
        probabilities = self._with_errors(self._transition_forecast(horizons, since), covariates, start)
        lower, upper = logit_bounds(probabilities, level)
        return by_time(lower, horizons, self.states_), by_time(upper, horizons, self.states_)

    def expected_time(
        self, end: float, covariates: Any = None, start: Label = None, level: float = 0.95, since: float | None = None
    ) -> pd.DataFrame:
        """Compute the mean time in each state from the start until `end`.

        Parameters
        ----------
        end : float
            The horizon.
        covariates : dict, Series, one-row DataFrame or None
            One value for each covariate. What is left out is as in `profile_`.
        start : label or None
            The first state. By default it follows `initial_`.
        level : float
            The level of confidence.
        since : float or None
            The time on the cohort's own clock, such as an age, from which to look ahead. It matters with
            `change_times`, and must then be given unless the paths of the fit start near 0.

        Returns
        -------
        DataFrame
            By state, the `time`, its `standard_error`, and its `lower` and `upper` bounds.
        """
        check_positive("end", end)
        forecast = mean_time_forecast(Runner(self.compute), self._period_starts(since, np.array([end])), end)
        times, errors = self._with_errors(forecast, covariates, start)
        lower_shares, upper_shares = logit_bounds(Estimate(times / end, errors / end), level)
        table = {"time": times, "standard_error": errors, "lower": lower_shares * end, "upper": upper_shares * end}
        return pd.DataFrame(table, label_index(self.states_))

    def first_passage(
        self,
        state: Label | list[Label],
        within: float | None = None,
        covariates: Any = None,
        since: float | None = None,
    ) -> pd.Series:
        """Compute how long it takes to reach a state for the first time, or the chance of doing so in time.

        Parameters
        ----------
        state : label or list of labels
            The state, or several of which any will do.
        within : float or None
            The time since the start that is allowed for it.
        covariates : dict, Series, one-row DataFrame or None
            One value for each covariate. What is left out is as in `profile_`.
        since : float or None
            The time on the cohort's own clock, such as an age, from which to look ahead. It matters with
            `change_times`, and must then be given unless the paths of the fit start near 0.

        Returns
        -------
        Series
            By starting state, the mean time, which is infinite if the state may never be reached. A warning then
            names the states to blame, and the chance of arriving. With `within`, the probability.
        """
        runner = Runner(self.compute)
        labels = state if isinstance(state, list) else [state]
        if not labels or None in labels:
            raise DataError(f"state is {show(state)}.", name_the_states(self.states_))
        is_target = np.any([self._start_distribution(label) > 0 for label in labels], axis=0)
        # Once the targets are absorbing, whoever has reached one is still there.
        jump_rates = self._jump_rates(covariates) * ~is_target[:, None]

        if within is None:
            passages = first_passages(runner, jump_rates, self._period_starts(since, np.zeros(1)), is_target)
            warn_of_traps(passages, labels, self.states_, self.initial_.to_numpy())
            return self._by_state(passages.mean_times, "time")

        check_positive("within", within)
        (matrix,) = self._transition_forecast(np.array([float(within)]), since)(jump_rates)
        return self._by_state((matrix @ is_target).clip(0, 1), "probability")

    def expected_prevalence(self, paths: Cohort, times: Times) -> np.ndarray:
        """Give the share of a cohort that the chain expects to be seen in each state, as a check of its fit.

        It is averaged over the first states and the first covariates of those who are observed at the first time.

        Parameters
        ----------
        paths : Trajectories or events table
            The cohort, with known covariates, as `complete_cases` gives it.
        times : array-like
            The times, of which the first is the cohort's start.

        Returns
        -------
        ndarray of shape (time, state)
            The shares. With misclassification they are those of the states as they are seen.
        """
        rates = self._log_linear
        records = records_as_read(paths).in_states(self.states_)
        grid = as_times(times)
        forecast = transition_forecast(Runner(self.compute), rates.period_starts, grid - grid[0])
        shared_jump_rates = None if self.formula else self._jump_rates(None)
        return seen_prevalence(forecast, rates, self.initial_.to_numpy(), records, grid[0], shared_jump_rates)

    def sample(
        self, n: int, end: ArrayLike | None = None, random_state: RandomState = None, covariates: Any = None
    ) -> Trajectories:
        """Simulate paths of true states from time 0 or, with `change_times`, from the earliest start of the fit.

        Parameters
        ----------
        n : int
            The number of paths.
        end : float, array-like or None
            When the paths stop. By default they go on until they are absorbed.
        random_state : int, Generator or None
            The seed of the random draws.
        covariates : dict, Series, one-row DataFrame or None
            One value for each covariate. What is left out is as in `profile_`.

        Returns
        -------
        Trajectories
            The simulated cohort.
        """
        jump_rates = self._jump_rates(covariates)
        rates = self._log_linear
        if len(jump_rates) > 1:
            starts = rates.origin + rates.period_starts
            return through_periods(n, jump_rates, starts, end, self.initial_.to_numpy(), self.states_, random_state)
        is_baseline = covariates is None and rates.typical is None
        chain = self._baseline if is_baseline else EmbeddedChain.from_jump_rates(jump_rates[0])
        return markov(
            n, chain.transition_matrix, chain.exit_rates, end, self.initial_, self.states_, random_state=random_state
        )
