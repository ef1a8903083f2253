"""`AalenJohansen`, which estimates state probabilities under censoring, late entry and gaps."""

from functools import partial
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from sklearn.utils.validation import check_is_fitted

from cfda_jax.arrays import ratio
from cfda_jax.cohort.sources import as_records
from cfda_jax.cohort.trajectories import Cohort, Cohorts, records_of
from cfda_jax.data.aliases import Times
from cfda_jax.data.censoring import censor
from cfda_jax.data.export import as_times
from cfda_jax.data.labels import label_index
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.records import MAX_TIMES, Records
from cfda_jax.data.window import Window, require_inside
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, check_choice, show
from cfda_jax.estimator.bands import pointwise_quantile, simultaneous_quantile, square_root
from cfda_jax.estimator.frames import by_jump, by_time
from cfda_jax.estimator.model import Model
from cfda_jax.follow_up.subcohorts import ByState, FollowUp
from cfda_jax.follow_up.unknown_time import conditional_probabilities
from cfda_jax.kernels.censoring.product_integral import Occupation
from cfda_jax.occupation.errors import jackknife_variances

# A simultaneous band takes its quantile from at most so many of the times.
MAX_BAND_TIMES = 400
# For each choice of `losses`, when weights make up for the losses from each state.
BY_STATE: dict[str, ByState] = {"auto": "if evident", "independent": "never", "state": "always"}


def _wilson_bounds(
    probabilities: Float[np.ndarray, "time state"],
    variances: Float[np.ndarray, "time state"],
    n_followed: Float[np.ndarray, "time 1"],
    quantiles: float | Float[np.ndarray, " state"],
) -> tuple[Float[np.ndarray, "time state"], Float[np.ndarray, "time state"]]:
    """Compute Wilson's interval, for the number n of independent individuals that would give each variance.

    With c = z^2 / n for the normal quantile z, its bounds are (p + c/2 -+ sqrt(c p (1 - p) + c^2/4)) / (1 + c). Where
    the variance is 0 it says nothing of n, which is then the number of individuals who are followed.
    """
    inverse_sizes = np.where(variances > 0, ratio(variances, probabilities * (1 - probabilities)), 1 / n_followed)
    shrinkage = quantiles**2 * inverse_sizes
    centres = probabilities + shrinkage / 2
    half_widths = np.sqrt(shrinkage * probabilities * (1 - probabilities) + shrinkage**2 / 4)
    lower = (centres - half_widths) / (1 + shrinkage)
    upper = (centres + half_widths) / (1 + shrinkage)
    return lower.clip(0, probabilities), upper.clip(probabilities, 1)


class AalenJohansen(Model):
    """Estimate who is where, when, from paths that were not all observed to the end.

    It needs no Markov property for the state probabilities, only that being observed says nothing about the future.
    Paths that have not been through `censor` are taken as unobserved outside their own span. On whole paths it gives
    the plain shares, with their errors. A change of state inside a gap counts, at the times when it is expected.

    Parameters
    ----------
    losses : {"auto", "independent", "state"}
        "independent" is the usual estimator, as in R. If those in some states are lost more readily and the paths have
        memory, it is biased. "state" weights each individual by the inverse chance of not having been lost. "auto"
        does so where the losses evidently depend on the state.
    compute : Compute or None
        The precision, the devices and the memory to use.

    Attributes
    ----------
    states_ : tuple
        The states, in order.
    window_ : (float, float)
        The times that the estimate covers.
    n_paths_ : int
        The number of individuals.
    losses_ : {"independent", "state"}
        What the losses were taken to be.
    loss_strata_ : tuple of str
        The strata within which the estimates were made, if being observed was found to depend on covariates.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> cf.AalenJohansen().fit(paths.censor(1)).probabilities([0, 1]).round(6).to_numpy().tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """

    _saved: ClassVar[tuple[str, ...]] = (
        "states_",
        "n_paths_",
        "_estimate",
        "_variances",
        "_time_variances",
        "_at_risk",
        "_scale",
        "_in_gaps",
    )
    _added_later: ClassVar[dict[str, object]] = {"_in_gaps": None}

    def __init__(self, losses: str = "auto", compute: Compute | None = None) -> None:
        self.losses = losses
        self.compute = compute

    def fit(self, X: Cohorts, y: object = None) -> Self:
        """Estimate the probabilities and their errors. A stream is read several times.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.
        y : None
            It is ignored, and is there for scikit-learn.

        Returns
        -------
        self
            The fitted model.
        """
        runner = Runner(self.compute)
        data = as_records(X)
        check_choice("losses", self.losses, tuple(BY_STATE))

        follow_up = FollowUp(runner, data, BY_STATE[self.losses], self._check_batch)
        overview = follow_up.overview
        grid = overview.grid(MAX_TIMES)
        if not overview.has_gaps:
            grid = grid.with_shared_room(overview.processes.sizes)
        estimate, tally = follow_up.chains(grid, strict=False)
        variances = jackknife_variances(runner, follow_up, estimate)

        # Step 0 only starts the chain, so those who enter then count as at risk in it.
        n_steps = len(grid.times)
        initial_entries = tally.counts[:1, :, -1, :-1]
        at_risk = np.concatenate([initial_entries, tally.at_risk[1:n_steps]])

        self.states_ = overview.states
        self.n_paths_ = overview.n_paths
        self._scale = overview.scale
        self._estimate = estimate
        self._variances = variances.of_probabilities
        self._time_variances = variances.of_times
        self._at_risk = estimate.tensors.clock.coding.in_cohort_states(at_risk)
        self._in_gaps: np.ndarray | None = tally.in_bridges[:n_steps].sum(axis=1)
        return self

    def _check_batch(self, records: Records) -> None:
        if self.losses == "state" and records.has_overlaps:
            raise DataError(
                'losses="state" needs paths in one state at a time.', "Leave it out, or choose one channel."
            )

    @property
    def _occupation(self) -> Occupation:
        return self._estimate.occupation(Runner(self.compute))

    @property
    def window_(self) -> Window:
        return self._estimate.grid.window

    @property
    def time_scale_(self) -> TimeScale:
        """The unit of the fit's times, and whether they are dates or logarithms."""
        check_is_fitted(self)
        return self._scale

    @property
    def times_(self) -> np.ndarray:
        """The times at which the estimate may change."""
        check_is_fitted(self)
        return self._estimate.grid.times

    @property
    def has_exits_(self) -> np.ndarray:
        """Whether anyone was seen to leave each state."""
        check_is_fitted(self)
        flows, clock = self._estimate.tensors
        exits = flows[..., :-1, :-1].sum(axis=(0, 3))
        return clock.coding.in_cohort_states(exits) > 0

    @property
    def losses_(self) -> str:
        is_weighted = any(stratum.chains[0].log_weights is not None for stratum in self._estimate.stratum_estimates)
        return "state" if is_weighted else "independent"

    @property
    def loss_strata_(self) -> tuple[str, ...]:
        return self._estimate.strata

    def _checked_times(self, times: Times) -> Float[np.ndarray, " time"]:
        """Give the times as an array. Raise unless the model is fitted and its window holds them."""
        check_is_fitted(self)
        checked_times = as_times(times)
        require_inside(checked_times, self.window_)
        return checked_times

    def probabilities(self, times: Times) -> pd.DataFrame:
        """Evaluate the probability of each state.

        Parameters
        ----------
        times : array-like
            The times.

        Returns
        -------
        DataFrame
            A row per time and a column per state.
        """
        times = self._checked_times(times)
        steps = self._estimate.grid.step_at(times)
        return by_time(self._occupation.probabilities[steps].clip(0, 1), times, self.states_)

    def standard_errors(self, times: Times) -> pd.DataFrame:
        """Evaluate the probabilities' standard errors, by the infinitesimal jackknife.

        Parameters
        ----------
        times : array-like
            The times.

        Returns
        -------
        DataFrame
            A row per time and a column per state.
        """
        times = self._checked_times(times)
        steps = self._estimate.grid.step_at(times)
        return by_time(np.sqrt(self._variances[steps]), times, self.states_)

    def at_risk(self, times: Times) -> pd.DataFrame:
        """Count the individuals who are under observation in each state just before each time.

        Parameters
        ----------
        times : array-like
            The times.

        Returns
        -------
        DataFrame
            A row per time and a column per state.
        """
        times = self._checked_times(times)
        next_steps = self._estimate.grid.steps().ticks.at_or_after(times)
        return by_time(self._at_risk[next_steps].round().astype(int), times, self.states_)

    def _simultaneous_quantiles(self, steps: Int[np.ndarray, " time"], level: float) -> Float[np.ndarray, " state"]:
        """Give, for each state, the multiple of the standard errors that holds its whole curve over these steps."""
        distinct_steps = np.unique(steps)
        n_anchors = min(len(distinct_steps), MAX_BAND_TIMES)
        anchors = distinct_steps[np.linspace(0, len(distinct_steps) - 1, n_anchors).astype(int)]
        by_state = self._estimate.covariances(Runner(self.compute), anchors).T
        return np.array([simultaneous_quantile(square_root(covariance), level) for covariance in by_state])

    def confidence_band(
        self, times: Times, level: float = 0.95, simultaneous: bool = False
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Bound the probabilities. The bounds are Wilson's, and so lie between 0 and 1.

        Parameters
        ----------
        times : array-like
            The times.
        level : float
            The level of confidence.
        simultaneous : bool
            Whether the band is to hold a state's whole curve over these times, and not only each point.

        Returns
        -------
        (DataFrame, DataFrame)
            The lower and the upper bounds, with a row per time and a column per state.
        """
        times = self._checked_times(times)
        steps = self._estimate.grid.step_at(times)
        quantiles = self._simultaneous_quantiles(steps, level) if simultaneous else pointwise_quantile(level)
        probabilities = self._occupation.probabilities[steps].clip(0, 1)
        n_followed = self._at_risk.sum(axis=1)
        if self._in_gaps is not None:
            n_followed = n_followed + self._in_gaps
        lower, upper = _wilson_bounds(probabilities, self._variances[steps], n_followed[steps, None].clip(1), quantiles)
        return by_time(lower, times, self.states_), by_time(upper, times, self.states_)

    def expected_time(self) -> pd.DataFrame:
        """Estimate the mean time in each state within the window.

        Returns
        -------
        DataFrame
            A row per state, with the columns time and standard_error.
        """
        check_is_fitted(self)
        columns = {"time": self._occupation.occupied, "standard_error": np.sqrt(self._time_variances)}
        return pd.DataFrame(columns, index=label_index(self.states_))

    def transition_probabilities(self, start: float, end: float) -> pd.DataFrame:
        """Estimate where those in each state at one time are at a later one. This does assume the Markov property.

        Parameters
        ----------
        start : float
            The earlier time.
        end : float
            The later time.

        Returns
        -------
        DataFrame
            From the row's state to the column's. It is NaN between states that may overlap.
        """
        times = self._checked_times([start, end])
        if end < start:
            raise DataError(
                f"The end, {show(end)}, is before the start, {show(start)}.", "Give the earlier time first."
            )
        steps = self._estimate.grid.step_at(times)
        by_process = self._estimate.transitions(Runner(self.compute), steps)

        coding = self._estimate.tensors.clock.coding
        processes, local_states = np.divmod(coding.places, coding.n_local)
        if steps[0] < steps[1]:
            matrix = by_process[processes[:, None], local_states[:, None], local_states]
        else:
            matrix = np.eye(len(local_states))
        is_same_process = processes[:, None] == processes
        return by_jump(np.where(is_same_process, matrix, np.nan), self.states_)

    def forecast(self, paths: Cohort, times: Times) -> np.ndarray:
        """Find each individual's probability of each state, given what was seen of them.

        It is 0 or 1 where they were seen.

        Parameters
        ----------
        paths : Trajectories or events table
            The cohort.
        times : array-like
            The times.

        Returns
        -------
        ndarray of shape (individual, time, state)
            The probabilities, under the estimated time-varying Markov chain.
        """
        times = self._checked_times(times)
        records = self._estimate.censored(records_of(paths))
        # Paths that had been censored already may have another window than the fit's.
        start, end = self.window_
        gaps = "unobserved" if records.gaps_are_unknown else "empty"
        records = censor(records, end, start, absorbing=(), gaps=gaps)
        forecast_stratum = partial(conditional_probabilities, Runner(self.compute), times=times)
        return self._estimate.by_stratum(records, forecast_stratum)

    def _headline(self) -> str:
        return f"{self.n_paths_:,} paths, {len(self.states_)} states, times {self.window_[0]:g} to {self.window_[1]:g}"
