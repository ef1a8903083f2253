"""Cardot and Peltier's multivariate functional PCA of the state indicators."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from cfda_jax.arrays import ratio
from cfda_jax.basis.base import BasisChoice
from cfda_jax.cohort.trajectories import Cohort, records_of
from cfda_jax.components.decomposition import Decomposition, has_unknown_time
from cfda_jax.components.expected import predicted_distances
from cfda_jax.components.sample import Sample
from cfda_jax.data.aliases import RandomState, Scores, States, Times
from cfda_jax.data.labels import label_index
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, check_choice, listing, show
from cfda_jax.estimator.component_model import component_names
from cfda_jax.estimator.projection import each_path
from cfda_jax.kernels.components.scores import Fit, MeanCurves, Reweighting, mfpca_influence, outlyingness
from cfda_jax.kernels.components.spectrum import Metric

SCHEMES = ("equal", "variance", "probability")


def _custom_weights(given: Any, states: States) -> np.ndarray:
    remedy = f"Give a positive number for each of the states {listing(states, 12)}."
    if isinstance(given, Mapping | pd.Series):
        if set(given.keys()) != set(states):
            raise DataError(f"state_weights names {listing(list(given.keys()), 12)}.", remedy)
        given = [given[state] for state in states]
    try:
        weights = np.asarray(given, float)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if weights.shape != (len(states),) or not (np.isfinite(weights) & (weights > 0)).all():
        raise DataError(f"state_weights is {show(given)}.", remedy)
    return weights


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
    _needs_jumps = True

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

    @property
    def _scheme(self) -> str | None:
        return self.state_weights if isinstance(self.state_weights, str) else None

    def _learn_metric(self, runner: Runner, sample: Sample) -> Metric:
        occupied, variances = sample.integrals(runner)
        if self._scheme is None:
            weights = _custom_weights(self.state_weights, self.states_)
        else:
            check_choice("state_weights", self._scheme, SCHEMES)
            sizes = {"variance": variances, "probability": occupied}.get(self._scheme, np.full_like(occupied, np.inf))
            constant = sizes <= 1e-13 * self.basis_.length
            weights = np.ones_like(sizes) if self._scheme == "equal" else ratio(1, sizes * ~constant)
        self.state_weights_ = pd.Series(ratio(weights, weights.sum()), label_index(self.states_), name="weight")
        self.total_variance_ = float(self._state_scales() @ variances)
        self._integrals = np.stack([occupied, variances])
        return self._metric()

    def _state_scales(self) -> np.ndarray:
        return self.state_weights_.to_numpy()

    def _metric(self) -> Metric:
        return Metric(state_weights=self._state_scales())

    def _total_variance(self, in_basis: float) -> float:
        return self.total_variance_

    @property
    def importance_(self) -> pd.DataFrame:
        check_is_fitted(self)
        norms = ((self.coefficients_ @ np.asarray(self.basis_.gram())) * self.coefficients_).sum(axis=-1)
        return pd.DataFrame(norms * self._state_scales(), component_names(len(norms)), label_index(self.states_))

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
        grid = self._times(times)
        return self._by_time(self._probabilities(grid), grid)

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
        return self._function(times, component)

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
        grid = self._times(np.linspace(*self.basis_.window, 101) if times is None else times)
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
        records, grid = self._conform(records_of(paths)), self._times(times)
        return self._by_individual_and_time(self.inverse_transform(self._scores(records), grid), records.ids, grid)

    def _mean_curves(self) -> MeanCurves:
        """With spare steps after the window's end, so that similar models share a program."""
        times = self._occupancy.times
        spare = 0, next_power_of_two(len(times) - 1) + 1 - len(times)
        levels = np.pad(self._occupancy.levels() / self._weight, (spare, (0, 0)))
        times = np.append(times, times[-1] + self.basis_.length * np.arange(1, spare[1] + 1))
        areas = np.pad(np.cumsum(levels[:-1] * np.diff(times)[:, None], axis=0), ((1, 0), (0, 0)))
        occupied, variances = self._integrals
        return MeanCurves(times, levels, areas, occupied, variances, self._state_scales())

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
        if has_unknown_time(records):
            distances = predicted_distances(runner, records, self._followed_chains(), self._mean_curves())
            if residual:
                means, variances = self._predict(records, order=2).swapaxes(0, 1)
                distances = distances - (means**2 + variances).sum(axis=1)
            return distances.clip(0)
        inputs = self._mean_curves(), self._projection(runner) if residual else None
        return each_path(runner, records, self._features(runner), outlyingness, inputs)

    def influence(self, paths: Cohort) -> np.ndarray:
        """Measure each individual's effect on each eigenvalue, as `OptimalEncoding.influence` does, state weights
        included.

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
        by_variance = {"variance": True, "probability": False}.get(self._scheme or "")
        if self._is_censored(records):
            return self._censored_influence(records, self._metric(), by_variance)
        runner = Runner(self.compute)
        fit = Fit(self._projection(runner), self.eigenvalues_, self._weight)
        reweighting = None
        if by_variance is not None:
            reweighting = Reweighting(self._mean_curves(), by_variance, self.importance_.to_numpy())
        return each_path(runner, records, fit.onto.features, mfpca_influence, (fit, reweighting), self.n_components_)
