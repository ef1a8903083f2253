"""What a fitted chain says: its hazard ratios, and where individuals will be."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import expit, logit
from sklearn.utils.validation import check_is_fitted

from cfda_jax.arrays import ratio
from cfda_jax.cohort.trajectories import Cohort, records_as_read
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.aliases import Label, States, Times
from cfda_jax.data.export import as_times
from cfda_jax.data.labels import label_index
from cfda_jax.data.reach import reaches
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, check_positive, listing, show, warn
from cfda_jax.estimator.bands import pointwise_quantile
from cfda_jax.estimator.frames import by_jump, by_time
from cfda_jax.estimator.model import Model
from cfda_jax.kernels.markov.forecasts import chances_of_arrival, mean_times, times_to_absorption, transition_matrices
from cfda_jax.markov.chain.rates import LogLinearRates, effect_table, rate_errors
from cfda_jax.wording import fine_percent, joined

STEP = 1e-5
# Paths start far from 0 if they start further from it than this share of their window.
FAR = 0.05
# The expected prevalence is a mean over this many individuals, who stand for all.
N_PROFILES = 200
Forecast = Callable[[np.ndarray], Float[np.ndarray, "*batch from to"]]
"""Of a matrix of rates for each period."""


def matrices_at(runner: Runner, starts: np.ndarray, times: np.ndarray) -> Forecast:
    """With spare times, so that similar calls share a program."""
    filled = np.pad(times, (0, next_power_of_two(len(times)) - len(times)))
    return lambda rates: runner.run(transition_matrices, rates, starts, filled)[: len(times)]


def times_until(runner: Runner, starts: np.ndarray, end: float) -> Forecast:
    return lambda rates: runner.run(mean_times, rates, starts, float(end))


class Passages(NamedTuple):
    """To some targets, by first state."""

    means: Float[np.ndarray, " state"]
    """Infinite unless arriving is certain."""
    traps: Bool[np.ndarray, " state"]
    """The states in which those stay who never arrive."""
    chances: Float[np.ndarray, " state"]


def passages(runner: Runner, flows: np.ndarray, starts: np.ndarray, targets: np.ndarray) -> Passages:
    flows = flows * ~targets[:, None]
    leads_to = reaches(flows[-1] > 0)
    is_dead_end = ~leads_to[:, targets].any(axis=1)
    is_sure = ~(leads_to & is_dead_end).any(axis=1)
    times = runner.solve(times_to_absorption, flows, starts, ~targets, is_sure, side=0)
    for own in flows[:-1][np.diff(starts) > 0][::-1]:
        is_sure = ~(reaches(own > 0) & ~is_sure).any(axis=1)
    chances = np.ones(len(targets))
    if not is_sure.all():
        chances = runner.solve(chances_of_arrival, flows, starts, targets, ~targets & ~is_dead_end, side=0).clip(0, 1)
    is_closed = (leads_to <= leads_to.T).all(axis=1)
    return Passages(np.where(is_sure, times, np.inf), np.asarray(is_dead_end & is_closed), chances)


def with_errors(
    forecast: Forecast, rates: LogLinearRates, columns: np.ndarray, initial: np.ndarray, initial_errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    by_start = forecast(rates.jump_rates(columns))
    gradients = rates.gradients(rates.in_periods(columns)).swapaxes(0, 1)
    steps = STEP * np.eye(len(gradients) * len(rates.coefficients)).reshape(-1, *gradients.shape[:2])
    changes = (forecast(rates.jump_rates(columns, step)) - forecast(rates.jump_rates(columns, -step)) for step in steps)
    slopes = np.stack([initial @ change for change in changes], axis=-1) / (2 * STEP)
    variances = rates.uncertainty.finite_errors(slopes @ gradients.reshape(len(steps), -1)) ** 2
    # The initial law varies as a multinomial's of the size that its errors imply.
    share = ratio(np.square(initial_errors).sum(), (initial * (1 - initial)).sum())
    return initial @ by_start, np.sqrt(variances + share * (initial @ by_start**2 - (initial @ by_start) ** 2).clip(0))


def logit_bounds(shares: np.ndarray, errors: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    shares = shares.clip(0, 1)
    half = pointwise_quantile(level) * ratio(errors, shares * (1 - shares))
    return np.minimum(expit(logit(shares) - half), shares), np.maximum(expit(logit(shares) + half), shares)


class ChainErrors(NamedTuple):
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


class ChainResults(Model, ABC):
    compute: Compute | None
    states_: States
    initial_: pd.Series
    _window: tuple[float, float] | None
    """That of the fit, unless an earlier release saved it."""

    @property
    @abstractmethod
    def _model(self) -> LogLinearRates: ...

    @abstractmethod
    def _flows(self, covariates: Any) -> np.ndarray:
        """The rate of each jump in each period."""

    @abstractmethod
    def standard_errors(self) -> ChainErrors: ...

    @property
    def generator_errors_(self) -> pd.DataFrame:
        flows, _, exits = rate_errors(self._model)
        return by_jump(flows + np.diag(exits), self.states_)

    @property
    def effects_(self) -> pd.DataFrame:
        return effect_table(self._model)

    @property
    def formula_terms_(self) -> Terms:
        """The formula as it was fitted: its variables, their levels, and the columns of each term."""
        return self._model.terms

    @property
    def periods_(self) -> list[RatePeriod]:
        """The `name` of each period of constant rates, and a `time` in it. Without `change_times` there is one."""
        rates = self._model
        return [RatePeriod(name, time) for name, time in zip(rates.period_names, rates.period_times, strict=True)]

    @property
    def change_effects_(self) -> dict[float, pd.DataFrame]:
        """For each change time, the logarithm of the ratio of each rate after it to that before, with its error."""
        rates = self._model
        steps = np.diff(rates.in_periods(rates.columns_for(None)), axis=0)
        jumps = pd.MultiIndex.from_tuples(rates.jumps.labels, names=["from", "to"])
        effects = {}
        for time, step in zip(rates.change_times, steps, strict=True):
            errors = rates.uncertainty.errors(rates.gradients(step))
            effects[time] = pd.DataFrame({"estimate": rates.coefficients @ step, "standard_error": errors}, jumps)
        return effects

    @property
    def misreadings_(self) -> list[Misreading]:
        """The `true` state, the `seen` state and the `probability` of each misreading that the model allows."""
        misclassification = self._model.misclassification
        if misclassification is None:
            return []
        true_codes, seen_codes, _ = misclassification.misreadings
        return [
            Misreading(self.states_[true], self.states_[seen], misclassification.matrix[true, seen])
            for true, seen in zip(true_codes, seen_codes, strict=True)
        ]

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
        return self._model.describe(covariates)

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
        rates = self._model
        records = records_as_read(paths).in_states(self.states_)
        grid = as_times(times)
        n_states = len(self.states_)

        first_codes = records.codes[records.offsets[:-1]]
        entrants = np.flatnonzero((records.starts <= grid[0]) & (first_codes >= 0))
        columns = rates.terms.of_paths(records)[entrants]
        weights = records.weights[entrants]
        first_codes = first_codes[entrants]

        true_given_seen = np.eye(n_states)
        if rates.misclassification and rates.first_states:
            joint = rates.misclassification.matrix.T * self.initial_.to_numpy()
            true_given_seen = joint / joint.sum(axis=1, keepdims=True).clip(np.finfo(float).tiny)

        matrices = matrices_at(Runner(self.compute), rates.period_starts, grid - grid[0])
        if self.formula:
            # The individuals are evenly spaced in weight, after sorting by first state and by hazard.
            log_hazards = columns @ rates.coefficients.sum(axis=0)[: columns.shape[1]]
            order = np.lexsort([log_hazards, first_codes])
            midpoints = np.arange(0.5, N_PROFILES) / N_PROFILES * weights.sum()
            rows = order[np.cumsum(weights[order]).searchsorted(midpoints)]
            forecasts = [true_given_seen[first_codes[row]] @ matrices(rates.jump_rates(columns[row])) for row in rows]
            prevalence = np.mean(forecasts, axis=0)
        else:
            first_shares = np.bincount(first_codes, weights, n_states) / weights.sum()
            prevalence = first_shares @ true_given_seen @ matrices(self._flows(None))

        if rates.misclassification:
            may_be_misread = slice(0 if rates.first_states else 1, None)
            prevalence[may_be_misread] = prevalence[may_be_misread] @ rates.misclassification.matrix
        return prevalence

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
        flows = self._flows(covariates)[self._model.period_at(time)]
        return by_jump(flows - np.diag(flows.sum(axis=1)), self.states_)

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
        self._flows(covariates)
        flows, _, exits = rate_errors(self._model, self._model.period_at(time), self._model.columns_for(covariates))
        return by_jump(flows + np.diag(exits), self.states_)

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
            raise DataError(f"state is {show(state)}.", f"The states are {listing(self.states_, 12)}.")
        targets = np.any([self._start(label) > 0 for label in labels], axis=0)
        flows = self._flows(covariates)
        if within is not None:
            check_positive("within", within)
        starts = self._period_starts(since, np.array([within or 0]))
        if within is None:
            found = passages(runner, flows, starts, targets)
            if found.traps.any():
                self._warn_of_traps(labels, found)
            return pd.Series(found.means, label_index(self.states_), name="time")
        (matrix,) = matrices_at(runner, starts, np.array([float(within)]))(flows * ~targets[:, None])
        return pd.Series((matrix @ targets).clip(0, 1), label_index(self.states_), name="probability")

    def _warn_of_traps(self, targets: list[Label], found: Passages) -> None:
        traps = [self.states_[code] for code in np.flatnonzero(found.traps)]
        unsure = np.flatnonzero(np.isinf(found.means))
        # The usual first states come first.
        hopeful = sorted(unsure[found.chances[unsure] > 0], key=lambda code: -self.initial_.iloc[code])
        chances = [f"{fine_percent(found.chances[code])} from {show(self.states_[code])}" for code in hopeful[:5]]
        origins = listing([self.states_[code] for code in unsure])
        warn(
            f"The mean time until {listing(targets)} is infinite from {origins}, "
            f"because in the fitted chain nobody gets there from {listing(traps)}. The chance of ever arriving is "
            f"{joined(chances) if chances else '0 from these states'}. Give within= (--within) for the chance of "
            f"arriving in time, or add {listing(traps)} to the states to be reached."
        )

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

    def _period_starts(self, since: float | None, ahead: np.ndarray) -> np.ndarray:
        """From where a forecast starts. It looks so far `ahead`."""
        rates = self._model
        if since is not None:
            if not isinstance(since, Real) or not np.isfinite(since):
                raise DataError(f"since is {show(since)}.", "Give a finite time on the scale of the paths.")
            return rates.period_starts_since(float(since))
        start, end = self._window or (rates.origin, max(rates.change_times, default=rates.origin))
        # Without periods the start does not matter, unless a time on the clock has been taken for a length.
        seem_like_ages = ((ahead > end - start) & (ahead >= start) & (ahead <= end)).any()
        if abs(start) > FAR * (end - start) and (rates.change_times or seem_like_ages):
            raise DataError(
                f"The paths start at time {show(start)} or later, so it is not clear from when to look ahead, or "
                "whether the times are lengths.",
                f"Say from when with since=, such as since={start:.4g}, and give the times as lengths from then.",
                f"Say from when with --since, such as --since {start:.4g}, and give the times as lengths from then.",
            )
        return rates.period_starts

    def _start(self, start: Label) -> np.ndarray:
        check_is_fitted(self)
        if start is not None and start not in self.states_:
            raise DataError(f"There is no state {show(start)}.", f"The states are {listing(self.states_, 12)}.")
        return self.initial_.to_numpy() if start is None else np.eye(len(self.states_))[self.states_.index(start)]

    def _with_errors(self, forecast: Forecast, covariates: Any, start: Label) -> tuple[np.ndarray, np.ndarray]:
        initial, errors = self._start(start), self.standard_errors().initial.to_numpy() * (start is None)
        self._flows(covariates)
        return with_errors(forecast, self._model, self._model.columns_for(covariates), initial, errors)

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
        initial, grid = self._start(start), _since_start(times)
        matrices = matrices_at(Runner(self.compute), self._period_starts(since, grid), grid)(self._flows(covariates))
        return by_time((initial @ matrices).clip(0, 1), grid, self.states_)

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
        grid = _since_start(times)
        lower, upper = logit_bounds(
            *self._with_errors(
                matrices_at(Runner(self.compute), self._period_starts(since, grid), grid), covariates, start
            ),
            level,
        )
        return by_time(lower, grid, self.states_), by_time(upper, grid, self.states_)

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
        times, errors = self._with_errors(
            times_until(Runner(self.compute), self._period_starts(since, np.array([end])), end), covariates, start
        )
        lower, upper = logit_bounds(times / end, errors / end, level)
        return pd.DataFrame(
            {"time": times, "standard_error": errors, "lower": lower * end, "upper": upper * end},
            label_index(self.states_),
        )


def _since_start(times: Times) -> np.ndarray:
    if ((grid := as_times(times)) < 0).any():
        raise DataError(f"Time {show(grid.min())} is before the start.", "Give times since the start, from 0.")
    return grid
