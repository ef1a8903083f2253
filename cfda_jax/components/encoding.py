"""The optimal encoding of Deville and Saporta, as Preda, Grimonprez and Vandewalle estimate it."""

import numbers
from typing import ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from cfda_jax.basis.base import BasisChoice
from cfda_jax.cohort.trajectories import Cohort, records_of
from cfda_jax.components.bootstrap import Bootstrap
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.components.extrapolation import FittedEncoding, warn_of_extrapolation
from cfda_jax.components.smoothing import best_smoothing
from cfda_jax.components.summed import SummedCohort
from cfda_jax.data.aliases import RandomState, Times
from cfda_jax.data.channels import channels_of
from cfda_jax.data.checks import refuse_overlaps, require_exclusive
from cfda_jax.data.export import wide_frame
from cfda_jax.data.records import Records
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, listing, show
from cfda_jax.estimator.projection import map_paths
from cfda_jax.kernels.components.influence import FittedComponents, encoding_influence
from cfda_jax.kernels.components.spectrum import Metric

# `most_likely_state` holds the indicators of this many paths at a time.
PATHS_AT_ONCE = 1 << 13


class OptimalEncoding(Decomposition):
    """Find which states, at which times, set individuals apart.

    This is multiple correspondence analysis in continuous time. Each component has a function of time for each state,
    its encoding. An individual's score adds up, over time, the encoding of the state that they are in. All paths must
    share one window, and be in one state at a time, or in one state of each channel.

    Parameters
    ----------
    basis : BSpline, Step, Fourier, Polynomial, FunctionBasis or None
        The functions of time. None stands for `BSpline(10)`.
    n_components : int, float or None
        A number of components, a share of the variance between 0 and 1, or None for all that are not null.
    n_bootstrap : int
        The number of resamples behind the bands and the intervals.
    bootstrap_fraction : float
        The size of a resample, as a share of the cohort.
    random_state : int, Generator or None
        The seed of the random draws.
    compute : Compute or None
        The precision, the devices and the memory to use.
    smoothing : float or "auto"
        So many imagined individuals are in every state at all times, which keeps rare states from getting huge
        encodings. "auto" chooses by cross-validation.

    Attributes
    ----------
    eigenvalues_ : ndarray of shape (component,)
        The variance of the scores on each component.
    eigenvalue_errors_ : ndarray of shape (component,) or None
        Their standard errors, if there was a bootstrap.
    coefficients_ : ndarray of shape (component, state, basis function)
        The functions in the basis, with 0 where the data do not determine them.
    G_, F_ : ndarray
        The two matrices of the eigenproblem, with a row for each state and basis function.
    states_ : tuple
        The states, in order.
    basis_ : BoundBasis
        The basis on the window of the data.
    n_components_, n_paths_ : int
        The numbers of components and of individuals.
    explained_variance_ratio_ : ndarray of shape (component,)
        The eigenvalues over the sum of all eigenvalues, kept or not.
    observed_ : float
        The share of the window that was observed, which is below 1 for a censored cohort.
    loss_strata_ : tuple of str
        The strata within which the estimates were made, if being observed was found to depend on covariates.
    smoothing_ : float
        The smoothing that was used.
    coefficient_covariances_ : ndarray of shape (component, state, basis function, basis function) or None
        The covariances of the coefficients, if there was a bootstrap.
    bootstrap_eigenvalues_ : ndarray of shape (resample, component) or None
        The eigenvalues of the resamples. A file of format version 1 has none.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(20_000, random_state=0)
    >>> model = cf.OptimalEncoding(cf.BSpline(10), n_components=2).fit(paths)
    >>> model.eigenvalues_.round(2)
    array([0.5 , 0.17])
    >>> model.transform(paths).shape
    (20000, 2)
    """

    _saved: ClassVar[tuple[str, ...]] = (*Decomposition._saved, "smoothing_", "_ridge")
    _added_later: ClassVar[dict[str, object]] = Decomposition._added_later | {"smoothing_": 0.0, "_ridge": 0.0}

    smoothing_: float
    _ridge: float
    """The factor on M that was added to each block of F, which is the smoothing over the number of individuals."""

    def __init__(
        self,
        basis: BasisChoice = None,
        n_components: int | float | None = None,
        n_bootstrap: int = 0,
        bootstrap_fraction: float = 1.0,
        random_state: RandomState = None,
        compute: Compute | None = None,
        smoothing: float | str = 0,
    ) -> None:
        self.basis = basis
        self.n_components = n_components
        self.n_bootstrap = n_bootstrap
        self.bootstrap_fraction = bootstrap_fraction
        self.random_state = random_state
        self.compute = compute
        self.smoothing = smoothing

    @property
    def _chooses_smoothing(self) -> bool:
        return isinstance(self.smoothing, str) and self.smoothing == "auto"

    def _start_fit(self, runner: Runner) -> Bootstrap:
        is_valid_number = isinstance(self.smoothing, numbers.Real) and 0 <= float(self.smoothing) < np.inf
        if not is_valid_number and not self._chooses_smoothing:
            raise DataError(f"smoothing is {show(self.smoothing)}.", 'Give a number of 0 or more, or "auto".')
        return super()._start_fit(runner)

    def _check_paths(self, records: Records) -> None:
        channels = channels_of(records) or [records]
        for channel in channels:
            require_exclusive(channel, "The optimal encoding")

    def _fit_metric(self, runner: Runner, cohort: SummedCohort) -> Metric:
        visited = [self.states_[code] for code in np.flatnonzero(self._is_visited)]
        if len(visited) < 2:
            raise DataError(
                f"Everyone spends all their time in one state, {listing(visited)}.",
                "An encoding needs two or more states; check the state column and the window.",
            )

        n_individuals = self._weight if cohort.summary.has_frequencies else cohort.summary.n_counted
        if self._chooses_smoothing:
            folds = cohort.fold_sums(runner)
            self.smoothing_ = best_smoothing(runner, folds, self._features(runner), n_individuals, self.n_components)
        else:
            self.smoothing_ = float(self.smoothing)
        self._ridge = self.smoothing_ / n_individuals
        return Metric(ridge=self._ridge)

    def _unsmoothed_metric(self) -> Metric:
        return Metric()

    def _total_variance(self, eigenvalue_sum: float) -> float:
        return float(eigenvalue_sum)

    def _where_defined(self, functions: pd.DataFrame) -> pd.DataFrame:
        is_occupied = self._probabilities(functions.index.to_numpy()) > 0
        return functions.where(is_occupied)

    def _check_scores(self, records: Records, scores: np.ndarray) -> None:
        if self.smoothing_:
            return
        runner = Runner(self.compute)
        fit = FittedEncoding(
            projection=self._projection(runner),
            eigenvalues=self.eigenvalues_,
            G=self.G_,
            F_blocks=self._blocks,
            states=self.states_,
            n_paths=self.n_paths_,
            weight=self._weight,
        )
        warn_of_extrapolation(runner, fit, records, scores)

    def _indicators(self, records: Records, times: np.ndarray) -> Float[np.ndarray, "path time state"]:
        """Approximate each path's indicator of each state x by p_x(t) (1 + sum_k z_k a_k^x(t))."""
        return self._probabilities(times, closing=False) * (1 + self._expand(self._scores(records), times))

    def encoding(self, times: Times, component: int = 0) -> pd.DataFrame:
        """Evaluate a component's encoding functions.

        Parameters
        ----------
        times : array-like
            The times.
        component : int
            The component, counted from 0.

        Returns
        -------
        DataFrame
            A row per time and a column per state. It is NaN where nobody was in the state.
        """
        return self._evaluate(times, component)

    def correlation_ratio(self, times: Times, component: int = 0) -> pd.Series:
        """Find how much of a score's variance the state at each time explains.

        It shows when the component is decided, and its integral is the eigenvalue. Several channels add up. It is
        exact only as far as the basis can follow the encoding, and can then exceed 1 a little.

        Parameters
        ----------
        times : array-like
            The times.
        component : int
            The component, counted from 0.

        Returns
        -------
        Series
            A number per time.
        """
        encoding = self._evaluate(times, component).fillna(0)
        probabilities = self._probabilities(encoding.index.to_numpy(), closing=False)
        by_state = self.eigenvalues_[component] * probabilities * encoding**2
        return by_state.sum(axis=1).rename("correlation_ratio")

    def reconstruct(self, paths: Cohort, times: Times) -> pd.DataFrame:
        """Rebuild the 0/1 indicators of the states from the components.

        Parameters
        ----------
        paths : Trajectories or events table
            The cohort.
        times : array-like
            The times.

        Returns
        -------
        DataFrame
            A row per id and time, and a column per state.
        """
        records = self._conform(records_of(paths))
        grid = self._check_times(times)
        return self._by_individual_and_time(self._indicators(records, grid), records.ids, grid)

    def most_likely_state(self, paths: Cohort, times: Times) -> pd.DataFrame:
        """Find the state whose reconstructed indicator is largest.

        Parameters
        ----------
        paths : Trajectories or events table
            The cohort.
        times : array-like
            The times.

        Returns
        -------
        DataFrame
            A row per individual and a column per time, as from `to_wide`.
        """
        records = self._conform(records_of(paths))
        grid = self._check_times(times)
        refuse_overlaps(records, "The most likely state")
        codes = [self._indicators(records.take(rows), grid).argmax(axis=-1) for rows in records.slices(PATHS_AT_ONCE)]
        return wide_frame(records, np.concatenate(codes), grid)

    def influence(self, paths: Cohort) -> np.ndarray:
        """Measure each individual's effect on each eigenvalue.

        It is their weight times the eigenvalue's derivative in that weight: to first order, the eigenvalue minus what a
        fit without them would give. Under censoring it depends on the whole cohort, so give all the paths of the fit.

        Parameters
        ----------
        paths : Trajectories or events table
            The cohort.

        Returns
        -------
        ndarray of shape (individual, component)
            The effects.
        """
        records = self._conform(records_of(paths))
        if self._involves_censoring(records):
            return self._censored_influence(records, Metric(ridge=self._ridge))
        runner = Runner(self.compute)
        fit = FittedComponents(self._projection(runner), self.eigenvalues_, self._weight, self._ridge)
        return map_paths(runner, records, self._features(runner), encoding_influence, fit, shape=(self.n_components_,))
