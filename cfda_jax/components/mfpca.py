"""Cardot and Peltier's multivariate functional PCA of the state indicators."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float
from sklearn.utils.validation import check_is_fitted

from cfda_jax.arrays import ratio
from cfda_jax.basis.base import BasisChoice
from cfda_jax.cohort.trajectories import Cohort, records_of
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.components.scoring import has_unknown_time
from cfda_jax.components.summed import SummedCohort
from cfda_jax.components.total_variance import StateIntegrals
from cfda_jax.data.aliases import RandomState, Scores, States, Times
from cfda_jax.data.labels import label_index
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, check_choice, listing, show
from cfda_jax.estimator.component_model import component_names
from cfda_jax.estimator.frames import by_time
from cfda_jax.estimator.projection import map_paths
from cfda_jax.follow_up.expected import predicted_distances
from cfda_jax.kernels.components.distances import MeanCurves, outlyingness
from cfda_jax.kernels.components.influence import EstimatedWeights, FittedComponents, mfpca_influence
from cfda_jax.kernels.components.spectrum import Metric

SCHEMES = ("equal", "variance", "probability")
# An integral of p or of p (1 - p) below this share of the window is 0, but for rounding.
NULL_INTEGRAL = 1e-13
# `inverse_transform` takes this many even times by default.
N_DEFAULT_TIMES = 101


def _given_weights(given: Any, states: States) -> Float[np.ndarray, " state"]:
    """Check a user's state weights, which are a mapping or come in the order of the states."""
    remedy = f"Give a positive number for each of the states {listing(states, 12)}."
    if isinstance(given, Mapping | pd.Series):
        if set(given.keys()) != set(states):
            raise DataError(f"state_weights names {listing(list(given.keys()), 12)}.", remedy)
        given = [given[state] for state in states]
    try:
        weights = np.asarray(given, float)
    except (TypeError, ValueError):
        weights = np.empty(0)  # It is refused below.
    if weights.shape != (len(states),) or not (np.isfinite(weights) & (weights > 0)).all():
        raise DataError(f"state_weights is {show(given)}.", remedy)
    return weights


def _scheme_weights(scheme: str, integrals: StateIntegrals, window_length: float) -> Float[np.ndarray, " state"]:
    """Compute the state weights of a named scheme, up to a factor. A state whose integral is 0 gets the weight 0."""
    check_choice("state_weights", scheme, SCHEMES)
    if scheme == "equal":
        return np.ones_like(integrals.occupied)
    divisors = integrals.variances if scheme == "variance" else integrals.occupied
    is_null = divisors <= NULL_INTEGRAL * window_length
    return ratio(1, divisors * ~is_null)


class CategoricalMFPCA(Decomposition):
    """Find how individuals vary around the mean probabilities of the states.

    These are the principal components of the 0/1 curves of all states together. Paths must share one window, and may
    have gaps and overlaps.

    Parameters
    ----------
    basis : BSpline, Step, Fourier, Polynomial, FunctionBasis or None
        The functions of time. None stands for `BSpline(10)`.
    n_components : int, float or None
        A number of components, a share of the variance between 0 and 1, or None for all that are not null.
    state_weights : str, mapping or array-like
        "equal", "variance" (1 over the integral of p (1 - p)), "probability" (1 over the integral of p), or a positive
        number per state. They are scaled to sum to 1, and the bootstrap holds them fixed. A state whose integral is 0
        gets the weight 0.
    n_bootstrap : int
        The number of resamples behind the bands and the intervals.
    bootstrap_fraction : float
        The size of a resample, as a share of the cohort.
    random_state : int, Generator or None
        The seed of the random draws.
    compute : Compute or None
        The precision, the devices and the memory to use.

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
        The eigenvalues over `total_variance_`.
    total_variance_ : float
        The exact variance of the curves, whatever the basis.
    importance_ : DataFrame
        The share of each state in each component. Rows sum to 1.
    state_weights_ : Series
        The weight of each state.
    observed_ : float
        The share of the window that was observed, which is below 1 for a censored cohort.
    loss_strata_ : tuple of str
        The strata within which the estimates were made, if being observed was found to depend on covariates.
    coefficient_covariances_ : ndarray of shape (component, state, basis function, basis function) or None
        The covariances of the coefficients, if there was a bootstrap.
    bootstrap_eigenvalues_ : ndarray of shape (resample, component) or None
        The eigenvalues of the resamples. A file of format version 1 has none.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> model = cf.CategoricalMFPCA(n_components=2).fit(cf.simulate.birth_death(20_000, random_state=0))
    >>> round(model.total_variance_, 2), model.importance_.shape
    (0.17, (2, 2))
    """

    _saved: ClassVar[tuple[str, ...]] = (*Decomposition._saved, "state_weights_", "total_variance_", "_integrals")
    _needs_state_integrals = True

    state_weights_: pd.Series
    total_variance_: float
    _integrals: Float[np.ndarray, "2 state"]
    """The integrals of p and of p (1 - p) over the window."""

    def __init__(
        self,
        basis: BasisChoice = None,
        n_components: int | float | None = None,
        state_weights: Any = "equal",
        n_bootstrap: int = 0,
        bootstrap_fraction: float = 1.0,
        random_state: RandomState = None,
        compute: Compute | None = None,
    ) -> None:
        self.basis = basis
        self.n_components = n_components
        self.state_weights = state_weights
        self.n_bootstrap = n_bootstrap
        self.bootstrap_fraction = bootstrap_fraction
        self.random_state = random_state
        self.compute = compute

    def _fit_metric(self, runner: Runner, cohort: SummedCohort) -> Metric:
        integrals = cohort.state_integrals(runner)
        if isinstance(self.state_weights, str):
            weights = _scheme_weights(self.state_weights, integrals, self.basis_.length)
        else:
            weights = _given_weights(self.state_weights, self.states_)
        self.state_weights_ = pd.Series(ratio(weights, weights.sum()), label_index(self.states_), name="weight")
        self.total_variance_ = float(self._state_scales() @ integrals.variances)
        self._integrals = np.stack([integrals.occupied, integrals.variances])
        return self._unsmoothed_metric()

    def _state_scales(self) -> np.ndarray:
        return self.state_weights_.to_numpy()

    def _unsmoothed_metric(self) -> Metric:
        return Metric(state_weights=self._state_scales())

    def _total_variance(self, eigenvalue_sum: float) -> float:
        return self.total_variance_

    def _by_variance(self) -> bool | None:
        """Tell whether the state weights come from p (1 - p) and not from p. Give None if they come from neither."""
        if isinstance(self.state_weights, str) and self.state_weights in ("variance", "probability"):
            return self.state_weights == "variance"
        return None

    def _mean_curves(self) -> MeanCurves:
        """Give p as the kernels take it, with spare steps after the window, so that similar models share a program."""
        times = self._occupancy.times
        n_spare = next_power_of_two(len(times) - 1) + 1 - len(times)
        spare_times = times[-1] + self.basis_.length * np.arange(1, n_spare + 1)
        times = np.append(times, spare_times)
        probabilities = np.pad(self._occupancy.levels() / self._weight, ((0, n_spare), (0, 0)))

        step_areas = probabilities[:-1] * np.diff(times)[:, None]
        areas = np.pad(np.cumsum(step_areas, axis=0), ((1, 0), (0, 0)))
        occupied, variances = self._integrals
        return MeanCurves(times, probabilities, areas, occupied, variances, self._state_scales())

    @property
    def importance_(self) -> pd.DataFrame:
        """Each state's weight times the squared norm of its part of each eigenfunction."""
        check_is_fitted(self)
        gram = np.asarray(self.basis_.gram())
        squared_norms = ((self.coefficients_ @ gram) * self.coefficients_).sum(axis=-1)
        importance = squared_norms * self._state_scales()
        return pd.DataFrame(importance, component_names(self.n_components_), label_index(self.states_))

    def mean(self, times: Times) -> pd.DataFrame:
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
        grid = self._check_times(times)
        return by_time(self._probabilities(grid), grid, self.states_)

    def eigenfunction(self, times: Times, component: int = 0) -> pd.DataFrame:
        """Evaluate a component's eigenfunction.

        Parameters
        ----------
        times : array-like
            The times.
        component : int
            The component, counted from 0.

        Returns
        -------
        DataFrame
            A row per time and a column per state.
        """
        return self._evaluate(times, component)

    def inverse_transform(self, X: Scores, times: Times | None = None) -> np.ndarray:
        """Turn scores into the indicators that they stand for.

        Parameters
        ----------
        X : array-like of shape (individual, component)
            Scores on the first few components, or on all.
        times : array-like or None
            By default 101 even times.

        Returns
        -------
        ndarray of shape (individual, time, state)
            The indicators.
        """
        scores = self._as_scores(X)
        if times is None:
            start, end = self.basis_.window
            times = np.linspace(start, end, N_DEFAULT_TIMES)
        grid = self._check_times(times)
        return self._probabilities(grid, closing=False) + self._expand(scores, grid)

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
        indicators = self.inverse_transform(self._scores(records), grid)
        return self._by_individual_and_time(indicators, records.ids, grid)

    def outlyingness(self, paths: Cohort, residual: bool = False) -> np.ndarray:
        """Measure each individual's squared distance from the mean curves.

        A path with unknown time gets its expected distance, given what was seen.

        Parameters
        ----------
        paths : Trajectories or events table
            The cohort.
        residual : bool
            Whether to count only the part that the components leave unexplained.

        Returns
        -------
        ndarray of shape (individual,)
            The distances. Over the cohort they average `total_variance_`.
        """
        records = self._conform(records_of(paths))
        runner = Runner(self.compute)
        if not has_unknown_time(records):
            projection = self._projection(runner) if residual else None
            return map_paths(runner, records, self._features(runner), outlyingness, (self._mean_curves(), projection))

        distances = predicted_distances(runner, records, self._require_chains(), self._mean_curves())
        if residual:
            means, variances = self._score_moments(records, order=2).swapaxes(0, 1)
            expected_squared_scores = means**2 + variances
            distances = distances - expected_squared_scores.sum(axis=1)
        return distances.clip(0)

    def influence(self, paths: Cohort) -> np.ndarray:
        """Measure each individual's effect on each eigenvalue, as `OptimalEncoding.influence` does.

        It includes their effect on state weights that are estimated from the data.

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
        by_variance = self._by_variance()
        if self._involves_censoring(records):
            return self._censored_influence(records, self._unsmoothed_metric(), by_variance)

        runner = Runner(self.compute)
        fit = FittedComponents(self._projection(runner), self.eigenvalues_, self._weight)
        estimated_weights = None
        if by_variance is not None:
            estimated_weights = EstimatedWeights(self._mean_curves(), by_variance, self.importance_.to_numpy())
        inputs = fit, estimated_weights
        return map_paths(runner, records, self._features(runner), mfpca_influence, inputs, shape=(self.n_components_,))
