"""Fitted components as functions of time: their values, their bands, and what they mean for an outcome."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.linalg import block_diag
from sklearn.utils.validation import check_is_fitted

from cfda_jax.basis.base import BoundBasis
from cfda_jax.data.aliases import States, Times
from cfda_jax.data.export import as_times
from cfda_jax.data.labels import label_index
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.window import require_inside
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, listing, warn
from cfda_jax.estimator.bands import half_widths, pointwise_quantile
from cfda_jax.estimator.component_model import ComponentModel, component_names
from cfda_jax.estimator.frames import by_time
from cfda_jax.estimator.projection import features_of
from cfda_jax.follow_up.occupancy import Occupancy
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.components.scores import Projection

# Eigenvalues are told apart if they differ by so many errors of their difference.
DISTINCT = 2.5


class ComponentCurves(NamedTuple):
    """A component's functions and the state probabilities, both of shape (time, state)."""

    values: np.ndarray
    probabilities: np.ndarray


class ComponentFunctions(ComponentModel):
    coefficients_: np.ndarray
    G_: np.ndarray
    states_: States
    basis_: BoundBasis
    n_paths_: int
    eigenvalue_errors_: np.ndarray | None
    _covariances: np.ndarray | None
    _blocks: np.ndarray
    _mean: np.ndarray
    _weight: float
    _occupancy: Occupancy
    _chains: ProductLimit | None
    observed_: float
    bootstrap_eigenvalues_: np.ndarray | None
    _next_eigenvalue: float
    _scale: TimeScale

    def _state_scales(self) -> np.ndarray:
        """By state, an eigenvector over its coefficients."""
        return np.ones(len(self.states_))

    @property
    def F_(self) -> np.ndarray:
        """The block-diagonal right-hand matrix of the eigenproblem."""
        return block_diag(*self._blocks)

    @property
    def loss_strata_(self) -> tuple[str, ...]:
        return self._chains.strata if self._chains else ()

    @property
    def time_scale_(self) -> TimeScale:
        """The unit of the fit's times, and whether they are dates or logarithms."""
        check_is_fitted(self)
        return self._scale

    @property
    def _vectors(self) -> np.ndarray:
        return (self.coefficients_ * self._state_scales()[:, None]).reshape(self.n_components_, -1)

    def _features(self, runner: Runner) -> Features:
        return features_of(self.basis_, len(self.states_), runner.dtype)

    def _projection(self, runner: Runner) -> Projection:
        return Projection(self._features(runner), self._mean, self._vectors)

    def _times(self, times: Times) -> np.ndarray:
        check_is_fitted(self)
        grid = as_times(times)
        require_inside(grid, self.basis_.window)
        return grid

    def _by_time(self, values: np.ndarray, times: np.ndarray) -> pd.DataFrame:
        return by_time(values, times, self.states_)

    def _probabilities(self, times: np.ndarray, closing: bool = True) -> np.ndarray:
        return np.minimum(self._occupancy.at(times, closing) / self._weight, 1)

    def _function(self, times: Times, component: int) -> pd.DataFrame:
        self._check_component(component)
        grid = self._times(times)
        return self._where_defined(self._by_time(self.basis_(grid) @ self.coefficients_[component].T, grid))

    def component_curves(self, times: Times, component: int = 0) -> ComponentCurves:
        """Evaluate a component's functions, beside the share of the cohort on which each value rests.

        Parameters
        ----------
        times : array-like
            The times.
        component : int
            The component, counted from 0.

        Returns
        -------
        ComponentCurves
            The `values` of the encoding or the eigenfunction and the state `probabilities`, of shape (time, state).
        """
        values = self._function(times, component)
        return ComponentCurves(values.to_numpy(), self._probabilities(values.index.to_numpy()))

    def component_table(self, times: Times, level: float = 0.95, simultaneous: bool = False) -> pd.DataFrame:
        """Tabulate the functions of all components, with their bands if the model has a bootstrap.

        Parameters
        ----------
        times : array-like
            The times.
        level : float
            The level of confidence.
        simultaneous : bool
            Whether a band is to hold a state's whole curve over these times, and not only each point.

        Returns
        -------
        DataFrame
            A row per component, time and state, with the `value` and with any `lower` and `upper` bound.
        """
        grid = self._times(times)
        components = range(self.n_components_)
        columns = {"value": np.ravel([self._function(grid, component) for component in components])}
        if self.coefficient_covariances_ is not None:
            bands = np.array([self._band(grid, component, level, simultaneous) for component in components])
            columns["lower"] = bands[:, 0].ravel()
            columns["upper"] = bands[:, 1].ravel()
        keys = [component_names(self.n_components_), pd.Index(grid, name="time"), label_index(self.states_)]
        return pd.DataFrame(columns, pd.MultiIndex.from_product(keys))

    def _expand(self, scores: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The sum of scores times functions, of shape (individual, time, state)."""
        return np.tensordot(scores, self.coefficients_[: scores.shape[1]] @ self.basis_(times).T, 1).swapaxes(1, 2)

    def _by_individual_and_time(self, values: np.ndarray, ids: pd.Index, times: np.ndarray) -> pd.DataFrame:
        keys = ids.repeat(len(times)).to_frame(index=False)
        keys.insert(keys.shape[1], "time", np.tile(times, len(ids)), allow_duplicates=True)
        return pd.DataFrame(values.reshape(len(keys), -1), pd.MultiIndex.from_frame(keys), label_index(self.states_))

    @property
    def coefficient_covariances_(self) -> np.ndarray | None:
        check_is_fitted(self)
        return self._covariances

    def _require_bootstrap(self) -> np.ndarray:
        if self.coefficient_covariances_ is None:
            raise DataError("The model was fitted without a bootstrap.", "Fit it with, say, n_bootstrap=200.")
        return self.coefficient_covariances_

    def is_close_to_next(self, errors: np.ndarray) -> np.ndarray:
        """Tell of each component whether its eigenvalue is too close to the next for the two to be told apart.

        Parameters
        ----------
        errors : ndarray of shape (component,)
            The standard errors of the eigenvalues, such as `eigenvalue_errors_`.

        Returns
        -------
        ndarray of shape (component,)
            A boolean for each. The last is compared with the first eigenvalue that the model has not kept.
        """
        check_is_fitted(self)
        values = np.append(self.eigenvalues_, self._next_eigenvalue)
        errors = np.pad(errors, (0, 1), "edge")
        return (-np.diff(values) < DISTINCT * np.hypot(errors[:-1], errors[1:])) & (values[1:] > 0)

    def _warn_of_close_eigenvalues(self, components: range) -> None:
        close = self.is_close_to_next(np.asarray(self.eigenvalue_errors_))
        if pairs := [
            f"PC{own + 1} and PC{own + 2}"
            for own in np.flatnonzero(close)
            if own in components or own + 1 in components
        ]:
            warn(
                f"The eigenvalues of {', and of '.join(pairs)} are too close for their components to be told apart. "
                "Read such components together: each alone, and its band, could turn with another sample."
            )

    def _band(
        self, times: Times, component: int, level: float, simultaneous: bool
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        covariances, estimate = self._require_bootstrap(), self._function(times, component)
        half = half_widths(
            self.basis_(estimate.index.to_numpy()),
            covariances[component],
            level,
            simultaneous,
            estimate.notna().to_numpy(),
        )
        return estimate - half, estimate + half

    def confidence_band(
        self, times: Times, component: int = 0, level: float = 0.95, simultaneous: bool = False
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Bound a component's functions, from the bootstrap. It warns if the next eigenvalue is too close.

        Parameters
        ----------
        times : array-like
            The times.
        component : int
            The component, counted from 0.
        level : float
            The level of confidence.
        simultaneous : bool
            Whether the band is to hold a state's whole curve over these times, and not only each point.

        Returns
        -------
        (DataFrame, DataFrame)
            The lower and the upper bounds, with a row per time and a column per state.
        """
        band = self._band(times, component, level, simultaneous)
        self._warn_of_close_eigenvalues(range(component, component + 1))
        return band

    def _where_defined(self, values: pd.DataFrame) -> pd.DataFrame:
        return values

    def effect(self, coefficients: ArrayLike, times: Times) -> pd.DataFrame:
        """Turn a regression of an outcome on the scores into what time in each state is worth.

        An individual's prediction is a constant plus the integral of this curve along their path.

        Parameters
        ----------
        coefficients : array-like or Series
            The coefficients of the first few scores, or of all. A Series may name them PC1, PC2 and so on.
        times : array-like
            The times.

        Returns
        -------
        DataFrame
            A row per time and a column per state.
        """
        grid = self._times(times)
        if (
            isinstance(coefficients, pd.Series)
            and coefficients.index.isin(names := component_names(self.n_components_)).any()
        ):
            if len(unknown := coefficients.index.difference([*names, "const", "Intercept"])):
                raise DataError(f"{listing(unknown)} is no component.", "Give the coefficients of the scores alone.")
            coefficients = coefficients.reindex(names, fill_value=0)
        weights = self._as_scores(np.asarray(coefficients, float))
        if len(weights) != 1 or not np.isfinite(weights).all():
            raise DataError(
                f"The coefficients have shape {weights.shape}, or are not finite.",
                "Give one number for each component.",
            )
        return self._where_defined(self._by_time(self._expand(weights, grid)[0] * self._state_scales(), grid))

    def eigenvalue_intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Bound the eigenvalues, from the bootstrap.

        Parameters
        ----------
        level : float
            The level of confidence.

        Returns
        -------
        DataFrame
            A row per component, with the columns lower and upper.
        """
        self._require_bootstrap()
        half_width = pointwise_quantile(level) * np.asarray(self.eigenvalue_errors_)
        bounds = {"lower": (self.eigenvalues_ - half_width).clip(0), "upper": self.eigenvalues_ + half_width}
        return pd.DataFrame(bounds, component_names(self.n_components_))

    def _headline(self) -> str:
        return f"{self.n_paths_:,} paths, {len(self.states_)} states; {super()._headline()}"
