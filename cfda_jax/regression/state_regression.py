"""Regression of the states' indicators on covariates."""

from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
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
from cfda_jax.engine.sampling import seed_of_fit
from cfda_jax.errors import DataError, check_count, check_share, listing, show, warn
from cfda_jax.estimator.bands import curve_errors, half_widths
from cfda_jax.estimator.frames import by_time
from cfda_jax.estimator.model import Model
from cfda_jax.follow_up.overview import Overview
from cfda_jax.follow_up.subcohorts import FollowUp
from cfda_jax.kernels.linear.regression import LeastSquares, RegressionSums, least_squares
from cfda_jax.regression.differences import LEAST_FREEDOM, Cells, Period, Timing, can_judge
from cfda_jax.regression.sums import RegressionPass, term_tests

# With fewer independent individuals or units, a fit warns.
FEW_UNITS = 20


class Evidence(NamedTuple):
    """Where a regression's effects are clear, and which of its columns can be judged at all."""

    periods: list[Period]
    is_judged: np.ndarray
    lacks_periods: bool
    """Whether the model was saved by a release that did not keep what the periods rest on."""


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
        "_freedom",
        "_scale",
        "loss_strata_",
        "_cells",
        "unit_",
    )
    _added_later: ClassVar[dict[str, object]] = {"loss_strata_": (), "_cells": None, "unit_": None}
    _cells: Cells | None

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
        data = CompleteCases(cohort, self.formula, self.missing)
        terms = Terms.of(data)
        timing = Timing()

        def observe(records: Records) -> None:
            common_window(records)
            timing.observe(records)

        follow_up = FollowUp(runner, data.whole or data, "if evident", observe, data.parsed.variables)
        overview = follow_up.overview
        basis = bind_basis(BSpline() if self.basis is None else self.basis, overview.window, data.whole)
        check_size(len(overview.states), basis.size)
        for records in data if overview.hidden and not overview.censoring else ():
            require_window(records, overview.window)

        whitening = whitening_matrix(basis)
        passes = RegressionPass(runner, data, follow_up, terms, basis.size)
        sums, n_groups = passes.sums(basis, whitening, passes.count_groups(basis), runner.dtype)
        terms.refuse_collinear(sums.column_products)
        found = runner.solve(least_squares, sums, terms.to_user_units, whitening, side=0)

        self.anova_ = self._anova(runner, sums, n_groups, found, terms, overview)
        self.coefficients_ = np.array(found.coefficients)
        self._covariances = found.covariances
        self._freedom = found.degrees_of_freedom * (
            overview.weight / overview.n_counted if overview.has_frequencies else 1
        )
        n_units = None if unit is None else int(found.n_groups)
        self._cells = passes.cells(timing)._replace(n_units=n_units) if len(terms.names) > 1 else None
        self._terms = terms
        self.unit_ = unit
        self.loss_strata_ = follow_up.strata.names if follow_up.strata else ()
        self._scale = overview.scale
        self.states_ = overview.states
        self.basis_ = basis
        self.n_paths_ = overview.n_paths
        self.n_dropped_ = data.count_dropped()
        self.observed_ = overview.observed / overview.weight
        return self

    def _anova(
        self, runner: Runner, sums: RegressionSums, n_groups: int, found: LeastSquares, terms: Terms, overview: Overview
    ) -> pd.DataFrame:
        size = len(terms.names)
        count = overview.weight if overview.has_frequencies else overview.n_counted
        independent = count if overview.has_frequencies else int(found.n_groups)
        if independent <= size:
            raise DataError(
                f"{size} columns cannot be estimated from {independent:,g} independent individuals or units.",
                "Use fewer terms.",
            )
        if independent < FEW_UNITS:
            warn(
                f"There are only {independent:,g} independent individuals or units, so errors and tests are unreliable."
            )
        if found.total_squares <= 1e-12 * sums.response_squares:
            raise DataError("All individuals are alike, so there is no variance to explain.", "Check the selection.")
        mean_square = max(found.residual_squares, 1e-16 * found.total_squares) / (count - size)
        tested = terms.columns | {"Total": list(range(1, size))}
        # A frequency's score is a sum over many, and so normal.
        normal = overview.has_frequencies and overview.weighted
        seed = seed_of_fit(self.random_state)
        results = term_tests(runner, sums, n_groups, list(tested.values()), self.n_bootstrap, normal, seed)
        rows = {
            name: (explained / found.total_squares, explained / (len(places) or np.nan) / mean_square, p_value)
            for (name, places), (explained, p_value) in zip(tested.items(), results, strict=True)
        }
        return pd.DataFrame.from_dict(rows, "index", columns=["pseudo_r2", "pseudo_f", "p_value"]).rename_axis("term")

    @property
    def terms_(self) -> list[str]:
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
        return self._scale

    def _at(self, times: Times) -> tuple[np.ndarray, np.ndarray]:
        check_is_fitted(self)
        require_inside(grid := as_times(times), self.basis_.window)
        return grid, self.basis_(grid)

    def _place(self, term: str) -> int:
        place, *others = places = self._terms.places_of(term)
        if others:
            raise DataError(
                f"Term {show(term)} has several columns.",
                f"Choose one of {listing([self.terms_[own] for own in places], 12)}.",
            )
        return place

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
        grid, values = self._at(times)
        return by_time(values @ self.coefficients_[self._place(term)].T, grid, self.states_)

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
        grid, values = self._at(times)
        return by_time(curve_errors(values, self._covariances[self._place(term)]), grid, self.states_)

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
        estimate, values = self.effect(term, times), self._at(times)[1]
        place = self._place(term)
        freedom = self._freedom[place] if simultaneous or self.unit_ is not None else None
        half = half_widths(values, self._covariances[place], level, simultaneous, freedom=freedom)
        return estimate - half, estimate + half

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
            whether an earlier release saved the model without its periods (`lacks_periods`).
        """
        check_is_fitted(self)
        check_share("level", level)
        is_judged = can_judge(self._freedom)
        if self._cells is None:
            return Evidence([], is_judged, lacks_periods=len(self.terms_) > 1)
        periods = list(self._cells.periods(self._freedom, self._terms.scales, level))
        return Evidence(periods, is_judged, lacks_periods=False)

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
        if few := [self.terms_[place] for place in np.flatnonzero(~evidence.is_judged)[1:]]:
            warn(
                f"The effect of {listing(few, 12)} rests on under {LEAST_FREEDOM} individuals or units, which are too "
                "few to judge, so no difference is listed for it. Merge a small level with another one."
            )
        found = pd.DataFrame(evidence.periods, columns=list(Period._fields))
        places, codes = (found.pop(name).to_numpy(int) for name in ("column", "code"))
        labels = pd.DataFrame({"term": pd.Index(self.terms_)[places], "state": label_index(self.states_)[codes]})
        return labels.join(found.astype(float))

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
        values, terms = self._at(times)[1], self._terms
        return np.tensordot(
            terms.of_table(covariates) * terms.scales + terms.centres, values @ self.coefficients_.mT, 1
        )

    def _headline(self) -> str:
        return f"{self.n_paths_:,} paths; the covariates explain {self.anova_['pseudo_r2'].iloc[-1]:.1%}"
