"""Fitted components as functions of time: their values, their bands, and what they mean for an outcome."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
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
from cfda_jax.estimator.projection import cached_features
from cfda_jax.follow_up.occupancy import Occupancy
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.components.scores import Projection

# Eigenvalues are told apart if they differ by this many standard errors of their difference.
DISTINCT_ERRORS = 2.5
# A regression's coefficients may include an intercept under one of statsmodels' names.
INTERCEPT_NAMES = "const", "Intercept"


class ComponentCurves(NamedTuple):
    """A component's functions and the state probabilities, both of shape (time, state)."""

    values: np.ndarray
    probabilities: np.ndarray


class ComponentFunctions(ComponentModel):
    """The fitted attributes of an encoding or an MFPCA, and the methods that need no paths."""

    coefficients_: Float[np.ndarray, "component state basis"]
    G_: Float[np.ndarray, "feature feature"]
    states_: States
    basis_: BoundBasis
    n_paths_: int
    observed_: float
    eigenvalue_errors_: Float[np.ndarray, " component"] | None
    bootstrap_eigenvalues_: Float[np.ndarray, "resample component"] | None
    _covariances: Float[np.ndarray, "component state basis basis"] | None
    """The covariances of the coefficients within each state, if there was a bootstrap."""
    _blocks: Float[np.ndarray, "state basis basis"]
    """The diagonal blocks of `F_`."""
    _mean: Float[np.ndarray, " feature"]
    """The mean of V."""
    _weight: float
    """The cohort's total weight."""
    _occupancy: Occupancy
    """The weight in each state over time."""
    _chains: ProductLimit | None
    """The Aalen-Johansen chains, if the cohort was censored."""
    _next_eigenvalue: float
    """The largest eigenvalue that was not kept, or 0 if there is none."""
    _scale: TimeScale

    @property
    def F_(self) -> np.ndarray:
        """The block-diagonal right-hand matrix of the eigenproblem."""
        return block_diag(*self._blocks)

    @property
    def coefficient_covariances_(self) -> np.ndarray | None:
        """The covariances of the coefficients within each component and state, if there was a bootstrap."""
        check_is_fitted(self)
        return self._covariances

    @property
    def loss_strata_(self) -> tuple[str, ...]:
        """The names of the strata within which a censored cohort was estimated, if it had any."""
        return self._chains.strata if self._chains else ()

    @property
    def time_scale_(self) -> TimeScale:
        """The unit of the fit's times, and whether they are dates or logarithms."""
        check_is_fitted(self)
        return self._scale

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
        functions = self._evaluate(times, component)
        return ComponentCurves(functions.to_numpy(), self._probabilities(functions.index.to_numpy()))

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
        grid = self._check_times(times)
        components = range(self.n_components_)
        columns = {"value": np.ravel([self._evaluate(grid, component) for component in components])}
        if self.coefficient_covariances_ is not None:
            bands = np.array([self._band(grid, component, level, simultaneous) for component in components])
            columns["lower"] = bands[:, 0].ravel()
            columns["upper"] = bands[:, 1].ravel()
        keys = [component_names(self.n_components_), pd.Index(grid, name="time"), label_index(self.states_)]
        return pd.DataFrame(columns, pd.MultiIndex.from_product(keys))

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
        next_eigenvalues = np.append(self.eigenvalues_[1:], self._next_eigenvalue)
        # The eigenvalue that was not kept has no error, and takes that of the last one.
        errors = np.pad(errors, (0, 1), "edge")
        gap_errors = np.hypot(errors[:-1], errors[1:])
        gaps = self.eigenvalues_ - next_eigenvalues
        return (gaps < DISTINCT_ERRORS * gap_errors) & (next_eigenvalues > 0)

    def effect(self, coefficients: ArrayLike, times: Times) -> pd.DataFrame:
        """Turn a regression of an outcome on the scores into the effect of time in each state.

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
        grid = self._check_times(times)
        if isinstance(coefficients, pd.Series):
            coefficients = self._in_component_order(coefficients)
        as_row = self._as_scores(np.asarray(coefficients, float))
        if len(as_row) != 1 or not np.isfinite(as_row).all():
            raise DataError(
                f"The coefficients have shape {as_row.shape}, or are not finite.",
                "Give one number for each component.",
            )
        effects = self._expand(as_row, grid)[0] * self._state_scales()
        return self._where_defined(by_time(effects, grid, self.states_))

    def _in_component_order(self, coefficients: pd.Series) -> pd.Series:
        """Order coefficients that are named by components, with 0 for the missing ones and without any intercept."""
        names = component_names(self.n_components_)
        if not coefficients.index.isin(names).any():
            return coefficients
        unknown = coefficients.index.difference([*names, *INTERCEPT_NAMES])
        if len(unknown):
            raise DataError(f"{listing(unknown)} is no component.", "Give the coefficients of the scores alone.")
        return coefficients.reindex(names, fill_value=0)

    def _state_scales(self) -> Float[np.ndarray, " state"]:
        """Give the factor by which each state's coefficients become its part of an eigenvector."""
        return np.ones(len(self.states_))

    def _where_defined(self, functions: pd.DataFrame) -> pd.DataFrame:
        """Put NaN in a table by time and state wherever the model's functions have no meaning."""
        return functions

    @property
    def _vectors(self) -> Float[np.ndarray, "component feature"]:
        """The eigenvectors a, on which the scores are taken."""
        return (self.coefficients_ * self._state_scales()[:, None]).reshape(self.n_components_, -1)

    @property
    def _is_visited(self) -> Bool[np.ndarray, " state"]:
        """Whether anyone in the fit spent time in each state."""
        return np.asarray(self._mean.reshape(len(self.states_), -1).any(axis=1))

    def _features(self, runner: Runner) -> Features:
        return cached_features(self.basis_, len(self.states_), runner.dtype)

    def _projection(self, runner: Runner) -> Projection:
        return Projection(self._features(runner), self._mean, self._vectors)

    def _check_times(self, times: Times) -> Float[np.ndarray, " time"]:
        """Give a user's times as an array. Raise unless the model is fitted and they are in its window."""
        check_is_fitted(self)
        grid = as_times(times)
        require_inside(grid, self.basis_.window)
        return grid

    def _probabilities(self, times: np.ndarray, closing: bool = True) -> Float[np.ndarray, "time state"]:
        """Give p_x(t). Without `closing`, the window's end has the states just before it, as the integrals see them."""
        return np.minimum(self._occupancy.at(times, closing) / self._weight, 1)

    def _evaluate(self, times: Times, component: int) -> pd.DataFrame:
        """Evaluate a component's functions, with a row for each time and a column for each state."""
        self._check_component(component)
        grid = self._check_times(times)
        functions = self.basis_(grid) @ self.coefficients_[component].T
        return self._where_defined(by_time(functions, grid, self.states_))

    def _expand(
        self, scores: Float[np.ndarray, "path component"], times: np.ndarray
    ) -> Float[np.ndarray, "path time state"]:
        """Sum each score times its component's functions, over as many first components as there are scores."""
        n_used = scores.shape[1]
        functions = self.coefficients_[:n_used] @ self.basis_(times).T
        return np.tensordot(scores, functions, 1).swapaxes(1, 2)

    def _by_individual_and_time(
        self, curves: Float[np.ndarray, "path time state"], ids: pd.Index, times: np.ndarray
    ) -> pd.DataFrame:
        """Label curves as a table with a row for each id and time, and a column for each state."""
        keys = ids.repeat(len(times)).to_frame(index=False)
        keys.insert(keys.shape[1], "time", np.tile(times, len(ids)), allow_duplicates=True)
        return pd.DataFrame(curves.reshape(len(keys), -1), pd.MultiIndex.from_frame(keys), label_index(self.states_))

    def _require_bootstrap(self) -> np.ndarray:
        """Give the covariances of the coefficients, and raise if the model has none."""
        if self.coefficient_covariances_ is None:
            raise DataError("The model was fitted without a bootstrap.", "Fit it with, say, n_bootstrap=200.")
        return self.coefficient_covariances_

    def _band(
        self, times: Times, component: int, level: float, simultaneous: bool
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Give the bounds of `confidence_band`, without its warning."""
        covariances = self._require_bootstrap()
        estimate = self._evaluate(times, component)
        basis_values = self.basis_(estimate.index.to_numpy())
        is_shown = estimate.notna().to_numpy()
        half_width = half_widths(basis_values, covariances[component], level, simultaneous, is_shown)
        return estimate - half_width, estimate + half_width

    def _warn_of_close_eigenvalues(self, components: range) -> None:
        """Warn if any of these components cannot be told apart from the one before it or after it."""
        is_close = self.is_close_to_next(np.asarray(self.eigenvalue_errors_))
        pairs = [
            f"PC{earlier + 1} and PC{earlier + 2}"
            for earlier in np.flatnonzero(is_close)
            if earlier in components or earlier + 1 in components
        ]
        if pairs:
            warn(
                f"The eigenvalues of {', and of '.join(pairs)} are too close for their components to be told apart. "
                "Read such components together: each alone, and its band, could turn with another sample."
            )

    def _headline(self) -> str:
        return f"{self.n_paths_:,} paths, {len(self.states_)} states; {super()._headline()}"
