"""State probabilities under censoring, late entry and gaps."""

from functools import partial
from typing import ClassVar, Self

import numpy as np
import pandas as pd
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
from cfda_jax.follow_up.unknown_time import conditional_laws
from cfda_jax.kernels.censoring.product_integral import Occupation
from cfda_jax.occupation.errors import jackknife_variances

# A simultaneous band takes its quantile from at most so many of the times.
MAX_BAND_TIMES = 400
BY_STATE: dict[str, ByState] = {"auto": "if evident", "independent": "never", "state": "always"}


class AalenJohansen(Model):
    """Estimate who is where, when, from paths that were not all watched to the end.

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

        def observe(records: Records) -> None:
            if self.losses == "state" and records.has_overlaps:
                raise DataError(
                    'losses="state" needs paths in one state at a time.', "Leave it out, or choose one channel."
                )

        follow_up = FollowUp(runner, data, BY_STATE[self.losses], observe)
        overview = follow_up.overview
        grid = overview.grid(MAX_TIMES)
        if not overview.has_gaps:
            grid = grid.roomy(overview.processes.sizes)
        self._estimate, tally = follow_up.chains(grid, strict=False)
        self._variances, self._time_variances = jackknife_variances(runner, follow_up, self._estimate)

        at_risk = np.concatenate([tally.counts[:1, :, -1, :-1], tally.at_risk[1 : len(grid.times)]])
        self._at_risk = self._estimate.tensors[1].coding.in_cohort_states(at_risk)
        self._in_gaps: np.ndarray | None = tally.in_bridges[: len(grid.times)].sum(axis=1)
        self.states_ = overview.states
        self.n_paths_ = overview.n_paths
        self._scale = overview.scale
        return self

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
        """For each state, whether anyone was seen to leave it."""
        check_is_fitted(self)
        flows, clock = self._estimate.tensors
        exits = flows[..., :-1, :-1].sum(axis=(0, 3))
        return clock.coding.in_cohort_states(exits) > 0

    @property
    def losses_(self) -> str:
        is_weighted = any(part.chains[0].log_weights is not None for part in self._estimate.stratum_estimates)
        return "state" if is_weighted else "independent"

    @property
    def loss_strata_(self) -> tuple[str, ...]:
        return self._estimate.strata

    def _steps(self, times: Times) -> tuple[np.ndarray, np.ndarray]:
        check_is_fitted(self)
        require_inside(grid := as_times(times), self.window_)
        return grid, self._estimate.grid.step_at(grid)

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
        grid, steps = self._steps(times)
        return by_time(self._occupation.probabilities[steps].clip(0, 1), grid, self.states_)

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
        grid, steps = self._steps(times)
        return by_time(np.sqrt(self._variances[steps]), grid, self.states_)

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
        grid, _ = self._steps(times)
        steps = self._estimate.grid.steps().ticks.at_or_after(grid)
        return by_time(self._at_risk[steps].round().astype(int), grid, self.states_)

    def _whole_curve_quantiles(self, steps: np.ndarray, level: float) -> np.ndarray:
        steps = np.unique(steps)
        count = min(len(steps), MAX_BAND_TIMES)
        anchors = steps[np.linspace(0, len(steps) - 1, count).astype(int)]
        covariances = self._estimate.covariances(Runner(self.compute), anchors)
        return np.array([simultaneous_quantile(square_root(own), level) for own in covariances.T])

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
        grid, steps = self._steps(times)
        quantile = self._whole_curve_quantiles(steps, level) if simultaneous else pointwise_quantile(level)
        shares, variances = self._occupation.probabilities[steps].clip(0, 1), self._variances[steps]
        # Wilson's interval, for the number of independent individuals that would give this variance.
        followed = self._at_risk.sum(axis=1) + (0 if self._in_gaps is None else self._in_gaps)
        observed = followed[steps, None].clip(1)
        pull = quantile**2 * np.where(variances > 0, ratio(variances, shares * (1 - shares)), 1 / observed)
        middle, half = shares + pull / 2, np.sqrt(pull * shares * (1 - shares) + pull**2 / 4)
        lower, upper = ((middle - half) / (1 + pull)).clip(0, shares), ((middle + half) / (1 + pull)).clip(shares, 1)
        return by_time(lower, grid, self.states_), by_time(upper, grid, self.states_)

    def expected_time(self) -> pd.DataFrame:
        """Estimate the mean time in each state within the window.

        Returns
        -------
        DataFrame
            A row per state, with the columns time and standard_error.
        """
        check_is_fitted(self)
        times = self._occupation.occupied
        return pd.DataFrame({"time": times, "standard_error": np.sqrt(self._time_variances)}, label_index(self.states_))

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
        first, last = anchors = self._steps([start, end])[1]
        if end < start:
            raise DataError(
                f"The end, {show(end)}, is before the start, {show(start)}.", "Give the earlier time first."
            )
        coding = self._estimate.tensors[1].coding
        processes, own = np.divmod(coding.places, coding.n_local)
        blocks = self._estimate.transitions(Runner(self.compute), anchors)
        matrix = blocks[processes[:, None], own[:, None], own] if first < last else np.eye(len(own))
        return by_jump(np.where(processes[:, None] == processes, matrix, np.nan), self.states_)

    def forecast(self, paths: Cohort, times: Times) -> np.ndarray:
        """Find each individual's probability of each state, given what was seen of them. It is 0 or 1 where they were
        seen.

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
        grid, estimate = self._steps(times)[0], self._estimate
        records = estimate.censored(records_of(paths))
        records = censor(
            records, self.window_[1], self.window_[0], (), "unobserved" if records.gaps_are_unknown else "empty"
        )
        return estimate.by_stratum(records, partial(conditional_laws, Runner(self.compute), times=grid))

    def _headline(self) -> str:
        return f"{self.n_paths_:,} paths, {len(self.states_)} states, times {self.window_[0]:g} to {self.window_[1]:g}"
