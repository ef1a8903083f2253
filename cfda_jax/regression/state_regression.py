"""Regression of the states' indicators on covariates."""

from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from sklearn.utils.validation import check_is_fitted

from cfda_jax.basis.base import BasisChoice, bind_basis, check_size, whitening_matrix
from cfda_jax.basis.bspline import BSpline
from cfda_jax.cohort.sources import as_records
from cfda_jax.cohort.trajectories import Cohorts, Trajectories
from cfda_jax.covariates.cases import CompleteCases
from cfda_jax.covariates.terms import Terms
from cfda_jax.covariates.units import with_unit
from cfda_jax.data.aliases import RandomState, Table, Times
from cfda_jax.data.export import as_times
from cfda_jax.data.labels import label_index
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.records import Records
from cfda_jax.data.window import common_window, require_inside, require_window
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, check_count, check_share, listing, show, warn
from cfda_jax.estimator.bands import curve_errors, half_widths
from cfda_jax.estimator.frames import by_time
from cfda_jax.estimator.model import Model
from cfda_jax.follow_up.subcohorts import FollowUp
from cfda_jax.kernels.linear.regression import least_squares
from cfda_jax.regression.anova import anova_table, check_estimate
from cfda_jax.regression.cells import Timing
from cfda_jax.regression.differences import LEAST_FREEDOM, Cells, Period, can_judge
from cfda_jax.regression.sums import RegressionPass
from cfda_jax.regression.totals import totals_table


class Evidence(NamedTuple):
    """Where a regression's effects are clear, and which of its columns can be judged at all."""

    periods: list[Period]
    is_judged: Bool[np.ndarray, " column"]
    lacks_periods: bool
    """Whether the model was saved by a release that did not keep what the periods rest on."""
    lacks_totals: bool = True
    """Whether it has no `totals`, for the same reason or because it has no covariates."""


class StateRegression(Model):
    """Find out whether, when and how the states differ with covariates.

    The probability of each state at each time is linear in the formula's columns. Errors are the sandwich's, and
    honour `with_design`. Without a design, weights count as sampling weights. Where a covariate is constant within a
    part of the id, such as the subject, the paths of that part count as one unit. A censored cohort is regressed
    through pseudo-values. If being observed depends on the formula's covariates, or on those in the `depends_on` of
    `censor`, they are taken within strata of these.

    Parameters
    ----------
    formula : str
        The covariates, such as "sex * treated + bs(age, df=4)". It runs no code.
    basis : BSpline, Step, Fourier, Polynomial, FunctionBasis or None
        The functions of time. None stands for `BSpline(10)`.
    n_bootstrap : int
        The number of resamples behind the p-values.
    random_state : int, Generator or None
        The seed of the random draws.
    compute : Compute or None
        The precision, the devices and the memory to use.
    missing : {"raise", "drop"}
        What to do with individuals who lack a covariate.

    Attributes
    ----------
    terms_ : list of str
        The names of the columns, such as "sex[T.woman]".
    anova_ : DataFrame
        For each term, and for the "Total", `pseudo_r2`, `pseudo_f` and `p_value`. A term is left out of the full model.
    coefficients_ : ndarray of shape (column, state, basis function)
        The effects in the basis.
    states_ : tuple
        The states, in order.
    basis_ : BoundBasis
        The basis on the window of the data.
    n_paths_, n_dropped_ : int
        How many individuals were used, and how many lacked a covariate.
    observed_ : float
        The share of the window that was observed.
    loss_strata_ : tuple of str
        The strata within which the estimates were made, if being observed was found to depend on covariates.
    unit_ : label, tuple or None
        The covariate, or the part or parts of the id, whose paths count as one. None if paths are independent.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> paths = paths.with_covariates({"early": cf.describe.time_spent(paths)[0] < 0.5})
    >>> model = cf.StateRegression("early", cf.BSpline(5), random_state=0).fit(paths)
    >>> model.terms_, model.anova_["p_value"].tolist()
    (['Intercept', 'early'], [0.001, 0.001])
    """

    _has_default_basis = True
    _saved: ClassVar[tuple[str, ...]] = (
        "states_",
        "basis_",
        "n_paths_",
        "n_dropped_",
        "observed_",
        "coefficients_",
        "anova_",
        "_covariances",
        "_terms",
        "_degrees_of_freedom",
        "_time_scale",
        "loss_strata_",
        "_cells",
        "unit_",
    )
    _renamed: ClassVar[dict[str, str]] = {"_freedom": "_degrees_of_freedom", "_scale": "_time_scale"}
    _added_later: ClassVar[dict[str, object]] = {"loss_strata_": (), "_cells": None, "unit_": None}
    _cells: Cells | None
    """What `differences` rests on. It is None without covariates, and in the files of early releases."""

    def __init__(
        self,
        formula: str,
        basis: BasisChoice = None,
        n_bootstrap: int = 999,
        random_state: RandomState = None,
        compute: Compute | None = None,
        missing: str = "raise",
    ) -> None:
        self.formula = formula
        self.basis = basis
        self.n_bootstrap = n_bootstrap
        self.random_state = random_state
        self.compute = compute
        self.missing = missing

    def fit(self, X: Cohorts, y: object = None) -> Self:
        """Estimate the effects, and test the terms. A stream is read four times, and more often if it is censored.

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
        check_count("n_bootstrap", self.n_bootstrap, 0)
        runner = Runner(self.compute)
        cohort, unit = with_unit(as_records(X), self.formula)
        cases = CompleteCases(cohort, self.formula, self.missing)
        terms = Terms.of(cases)
        timing = Timing()

        def observe(records: Records) -> None:
            common_window(records)
            timing.observe(records)

        whole = cases.whole
        follow_up = FollowUp(runner, whole or cases, "if evident", observe, cases.parsed.variables)
        overview = follow_up.overview
        basis = bind_basis(BSpline() if self.basis is None else self.basis, overview.window, whole)
        check_size(len(overview.states), basis.size)
        if overview.hidden and not overview.censoring:
            for records in cases:
                require_window(records, overview.window)

        whitening = whitening_matrix(basis)
        passes = RegressionPass(runner, whole or cases, follow_up, terms, basis.size)
        grouped = passes.sums(basis, whitening, passes.max_groups(basis))
        terms.refuse_collinear(grouped.sums.column_products)
        estimate = runner.solve(least_squares, grouped.sums, terms.to_user_units, whitening, side=0)
        check_estimate(grouped.sums, estimate, overview)
        anova = anova_table(runner, grouped, estimate, terms, overview, self.n_bootstrap, self.random_state)
        n_units = None if unit is None else int(estimate.n_groups)
        cells = passes.cells(timing, n_units) if len(terms.names) > 1 else None
        # The degrees of freedom count paths, and a path with a frequency stands for several individuals.
        individuals_per_path = overview.weight / overview.n_counted if overview.has_frequencies else 1

        self.states_ = overview.states
        self.basis_ = basis
        self.n_paths_ = overview.n_paths
        self.n_dropped_ = cases.count_dropped()
        self.observed_ = overview.observed / overview.weight
        self.coefficients_ = np.array(estimate.coefficients)
        self.anova_ = anova
        self.loss_strata_ = follow_up.strata.names if follow_up.strata else ()
        self.unit_ = unit
        self._covariances = estimate.covariances
        self._degrees_of_freedom = estimate.degrees_of_freedom * individuals_per_path
        self._cells = cells
        self._terms = terms
        self._time_scale = overview.scale
        return self

    @property
    def terms_(self) -> list[str]:
        """The names of the columns, of which the first is the intercept."""
        check_is_fitted(self)
        return list(self._terms.names)

    @property
    def formula_terms_(self) -> Terms:
        """The formula as it was fitted: its variables, their levels, and the columns of each term."""
        check_is_fitted(self)
        return self._terms

    @property
    def time_scale_(self) -> TimeScale:
        """The unit of the fit's times, and whether they are dates or logarithms."""
        check_is_fitted(self)
        return self._time_scale

    def _checked_times(self, times: Times) -> Float[np.ndarray, " time"]:
        """Give the times as an array, and raise unless the model is fitted and they lie in its window."""
        check_is_fitted(self)
        grid = as_times(times)
        require_inside(grid, self.basis_.window)
        return grid

    def _column(self, term: str) -> int:
        """Find the column with this name, or the only column of this term."""
        columns = self._terms.places_of(term)
        if len(columns) > 1:
            names = [self._terms.names[column] for column in columns]
            raise DataError(f"Term {show(term)} has several columns.", f"Choose one of {listing(names, 12)}.")
        return columns[0]

    def effect(self, term: str, times: Times) -> pd.DataFrame:
        """Evaluate what one unit of a column adds to each state's probability.

        Parameters
        ----------
        term : str
            One of `terms_`, or a term of the formula that has only one column.
        times : array-like
            The times.

        Returns
        -------
        DataFrame
            A row per time and a column per state.
        """
        grid = self._checked_times(times)
        effects = self.basis_(grid) @ self.coefficients_[self._column(term)].T
        return by_time(effects, grid, self.states_)

    def standard_errors(self, term: str, times: Times) -> pd.DataFrame:
        """Evaluate an effect's standard errors.

        Parameters
        ----------
        term : str
            One of `terms_`, or a term of the formula that has only one column.
        times : array-like
            The times.

        Returns
        -------
        DataFrame
            A row per time and a column per state.
        """
        grid = self._checked_times(times)
        errors = curve_errors(self.basis_(grid), self._covariances[self._column(term)])
        return by_time(errors, grid, self.states_)

    def confidence_band(
        self, term: str, times: Times, level: float = 0.95, simultaneous: bool = False
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Bound an effect.

        A simultaneous band is widened, as by Student's t, where the effect rests on few individuals. Where paths come
        in units, so is a pointwise one.

        Parameters
        ----------
        term : str
            One of `terms_`, or a term of the formula that has only one column.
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
        effects = self.effect(term, times)
        basis_values = self.basis_(self._checked_times(times))
        column = self._column(term)
        is_widened = simultaneous or self.unit_ is not None
        degrees_of_freedom = self._degrees_of_freedom[column] if is_widened else None
        margins = half_widths(basis_values, self._covariances[column], level, simultaneous, freedom=degrees_of_freedom)
        return effects - margins, effects + margins

    def evidence(self, level: float = 0.95) -> Evidence:
        """Give what `differences` tabulates, by the positions of columns and states, and without its warnings.

        Parameters
        ----------
        level : float
            The level of confidence.

        Returns
        -------
        Evidence
            The `periods` of clear difference, whether each of `terms_` rests on enough individuals (`is_judged`), and
            whether an earlier release saved the model without its periods (`lacks_periods`) or `lacks_totals`.
        """
        check_is_fitted(self)
        check_share("level", level)
        is_judged = can_judge(self._degrees_of_freedom)
        if self._cells is None:
            return Evidence([], is_judged, lacks_periods=len(self.terms_) > 1)
        periods = list(self._cells.periods(self._degrees_of_freedom, self._terms.scales, level))
        return Evidence(periods, is_judged, lacks_periods=False, lacks_totals=self._cells.totals is None)

    def differences(self, level: float = 0.95) -> pd.DataFrame:
        """List the periods in which a column's effect on a state is clear.

        They come from the mean effects in 32 cells of time, which follow the jumps, and not from the basis. One band
        holds all cells, states and columns. So where nothing differs, the table is empty with at least this chance.
        No period holds a time at which nobody was seen on one side of the column's contrast. Those who have reached a
        state that nobody leaves count as seen only once nearly all of their level have.
        A level with under 10 members is too small to judge, and is named in a warning.

        Parameters
        ----------
        level : float
            The level of confidence.

        Returns
        -------
        DataFrame
            A row for each period, with the `term`, the `state`, the `start` and the `end`. The `effect` is what one
            unit adds to the state's probability, on average over the period.
        """
        evidence = self.evidence(level)
        if evidence.lacks_periods:
            raise DataError("This model was saved without the means that differences rest on.", "Fit it again.")
        unjudged = [self.terms_[column] for column in np.flatnonzero(~evidence.is_judged) if column > 0]
        if unjudged:
            warn(
                f"The effect of {listing(unjudged, 12)} rests on under {LEAST_FREEDOM} individuals or units, which are "
                "too few to judge, so no difference is listed for it. Merge a small level with another one."
            )
        periods = pd.DataFrame(evidence.periods, columns=list(Period._fields))
        terms = pd.Index(self.terms_)[periods["column"].to_numpy(int)]
        states = label_index(self.states_)[periods["code"].to_numpy(int)]
        return pd.DataFrame({"term": terms, "state": states}).join(periods[["start", "end", "effect"]].astype(float))

    def totals(self, level: float = 0.95) -> pd.DataFrame:
        """Give each column's effect on the whole time in each state, within the window and in the data's unit.

        The totals do not depend on the basis. Their errors follow the design, and are never below what they would be
        if all individuals varied alike. A total is NaN if a level of its contrast was not followed through the window.

        Parameters
        ----------
        level : float
            The level of confidence.

        Returns
        -------
        DataFrame
            By `term` and `state`, the time that one unit adds (`effect`), its `standard_error`, the `lower` and `upper`
            bounds of its interval, and its `p_value`. `reference` is the mean time at a factor's reference level, or
            with a number at 0, and with the other covariates as they are in the cohort. Interactions have none.

        Examples
        --------
        >>> import cfda_jax as cf
        >>> paths = cf.simulate.birth_death(200, random_state=0)
        >>> paths = paths.with_covariates({"early": cf.describe.time_spent(paths)[0] < 0.5})
        >>> totals = cf.StateRegression("early", n_bootstrap=0).fit(paths).totals()
        >>> bool(totals.loc[("early", 0), "upper"] < 0)
        True
        """
        if self.evidence(level).lacks_totals:
            if len(self.terms_) == 1:
                raise DataError("The formula has no covariates.", "AalenJohansen gives the cohort's expected times.")
            raise DataError("This model was saved without the sums that totals rest on.", "Fit it again.")
        assert self._cells is not None
        return totals_table(self._cells, self._terms, self.states_, self._degrees_of_freedom, level)

    def predict(self, covariates: Table | Trajectories, times: Times) -> np.ndarray:
        """Predict the probability of each state. As the model is linear, it may fall outside 0 to 1.

        Parameters
        ----------
        covariates : DataFrame, dict or Trajectories
            The covariates, with a row for each prediction.
        times : array-like
            The times.

        Returns
        -------
        ndarray of shape (row, time, state)
            The probabilities.
        """
        grid = self._checked_times(times)
        effects = self.basis_(grid) @ self.coefficients_.mT
        # The coefficients are in the user's units, so the centring and scaling of the columns are undone.
        columns = self._terms.of_table(covariates) * self._terms.scales + self._terms.centres
        return np.tensordot(columns, effects, axes=1)

    def _headline(self) -> str:
        return f"{self.n_paths_:,} paths; the covariates explain {self.anova_['pseudo_r2'].iloc[-1]:.1%}"
