"""The fit that the optimal encoding and the MFPCA share: sum the cohort, solve the eigenproblem, and resample."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar, Self

import numpy as np

from cfda_jax.arrays import ratio
from cfda_jax.basis.base import BasisChoice
from cfda_jax.cohort.sources import as_records
from cfda_jax.cohort.trajectories import Cohorts
from cfda_jax.components.bootstrap import Bootstrap, Problem, bootstrap_errors
from cfda_jax.components.censored import CensoredPaths
from cfda_jax.components.censored_cohort import CensoredCohort
from cfda_jax.components.scoring import MAX_CHAIN_STATES, ComponentScores
from cfda_jax.components.solving import solve, with_precision
from cfda_jax.components.summary import Summary
from cfda_jax.components.summed import SummedCohort
from cfda_jax.components.total_variance import JumpRuns
from cfda_jax.components.whole import WholePaths
from cfda_jax.data.aliases import RandomState, Scores
from cfda_jax.data.censoring import refuse_censored
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.records import Records
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import peek_batches, require_rereadable
from cfda_jax.engine.totals import list_over_batches
from cfda_jax.errors import DataError
from cfda_jax.estimator.component_model import check_components, count_components
from cfda_jax.kernels.censoring.grid import STEPS
from cfda_jax.kernels.components.resamples import Reference
from cfda_jax.kernels.components.spectrum import Metric, Spectrum

# The fit warns if the eigenvalues of this many first components are too close to their neighbours.
N_CHECKED_COMPONENTS = 2


def _is_censored(records: Records) -> bool:
    return len(records) > 0 and records.censoring is not None


class Decomposition(ComponentScores):
    """The base class of `OptimalEncoding` and `CategoricalMFPCA`, which differ only in the F of G a = lambda F a."""

    _has_default_basis = True
    _saved: ClassVar[tuple[str, ...]] = (
        "eigenvalues_",
        "explained_variance_ratio_",
        "coefficients_",
        "G_",
        "states_",
        "basis_",
        "n_paths_",
        "eigenvalue_errors_",
        "_covariances",
        "_blocks",
        "_mean",
        "_weight",
        "_occupancy",
        "_chains",
        "observed_",
        "bootstrap_eigenvalues_",
        "_next_eigenvalue",
        "_scale",
    )
    _added_later: ClassVar[dict[str, object]] = {
        "_chains": None,
        "observed_": 1.0,
        "bootstrap_eigenvalues_": None,
        "_next_eigenvalue": 0.0,
        "_scale": TimeScale(),
    }
    _needs_state_integrals: ClassVar[bool] = False
    """Whether `_fit_metric` asks for the exact integrals of p and p (1 - p), for which all jumps must be kept."""

    basis: BasisChoice
    n_components: int | float | None
    n_bootstrap: int
    bootstrap_fraction: float
    random_state: RandomState

    _running: WholePaths
    """The sums from which `partial_fit` goes on. A model that was loaded, or fitted with unknown time, has none."""

    @abstractmethod
    def _fit_metric(self, runner: Runner, cohort: SummedCohort) -> Metric:
        """Check the whole cohort, choose the right-hand side of the eigenproblem, and store what was chosen."""

    @abstractmethod
    def _total_variance(self, eigenvalue_sum: float) -> float:
        """Give the variance of which the components explain their shares, given the sum of all eigenvalues."""

    def fit(self, X: Cohorts, y: object = None) -> Self:
        """Find the components of a cohort.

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
        bootstrap = self._start_fit(runner)
        first_batches, data = peek_batches(as_records(X))

        # A censored cohort needs several passes. If it comes as an iterator, `_check_whole_batch` refuses it.
        is_censored = any(list_over_batches(_is_censored, first_batches))
        if is_censored and not isinstance(data, Iterator):
            cohort = CensoredCohort(runner, data, self.basis, self._check_batch)
            if cohort.overview.hidden:
                del self._running
                return self._fit_components(runner, CensoredPaths(cohort, bootstrap))
            # Nothing is unknown here, but it may be in the paths that are scored later.
            if max(cohort.overview.processes.sizes) <= MAX_CHAIN_STATES:
                grid = cohort.overview.grid(STEPS)
                self._running.chains = cohort.follow_up.chains(grid, strict=False)[0]

        self._running.add(runner, data, self._check_whole_batch, is_all=True)
        self._fit_components(runner, self._running)
        self._running.release_data()
        return self

    def partial_fit(self, X: Cohorts, y: object = None) -> Self:
        """Add individuals to the fit.

        The result is that of one `fit` on all so far. The first call fixes the window and the knots.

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
        is_first_call = not hasattr(self, "_running") and not self.__sklearn_is_fitted__()
        if is_first_call:
            self._start_fit(runner)
        if not hasattr(self, "_running") or not self._running.can_grow:
            raise DataError(
                "This model has not kept its running sums: it was loaded from a file, or its paths were censored.",
                "Fit on all the data as a list of cohorts, or use partial_fit from the first batch on.",
            )
        self._running.add(runner, as_records(X), self._check_whole_batch, is_all=False)
        self._running.chains = None  # Any chain is that of the earlier paths alone.
        return self._fit_components(runner, self._running)

    def fit_transform(self, X: Cohorts, y: object = None, **fit_params: object) -> Scores:
        """Fit the model, and score the same individuals.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.
        y : None
            It is ignored, and is there for scikit-learn.

        Returns
        -------
        ndarray of shape (individual, component)
            The scores.
        """
        require_rereadable(X)
        return self.fit(X, y, **fit_params).transform(X)

    def _start_fit(self, runner: Runner) -> Bootstrap:
        """Check the parameters, forget any earlier fit, and start the running sums. Give the bootstrap to be used."""
        check_components(self.n_components)
        for name in self._saved:
            if name in vars(self):
                delattr(self, name)
        self._scale = TimeScale()
        bootstrap = Bootstrap(self.n_bootstrap, self.bootstrap_fraction, self.random_state)
        jumps = JumpRuns(runner.memory) if self._needs_state_integrals else None
        self._running = WholePaths(self.basis, bootstrap, jumps)
        return bootstrap

    def _check_batch(self, records: Records) -> None:
        """Check a batch of the fit, and note the scale of its times."""
        self._scale = records.scale
        self._check_paths(records)

    def _check_whole_batch(self, records: Records) -> None:
        """Do as `_check_batch` does, and refuse unknown time too."""
        self._check_batch(records)
        refuse_censored(records, "A fit in one pass", "Give fit all the censored cohorts, as a list or by cf.scan.")

    def _fit_components(self, runner: Runner, cohort: SummedCohort) -> Self:
        """Solve the eigenproblem of a cohort and of its resamples, and store all fitted attributes."""
        self._store_summary(cohort.summary)
        self._chains = cohort.chains
        self.observed_ = cohort.observed

        rounding = cohort.rounding(runner)
        metric = with_precision(self._fit_metric(runner, cohort), rounding)
        # Under censoring G may have negative eigenvalues. All must be found, so as to leave these out of the total.
        n_solved = self.n_components if cohort.observed == 1 else None
        spectrum = solve(runner, cohort.summary, metric, rounding, n_solved)
        self._store_spectrum(spectrum)

        self.bootstrap_eigenvalues_ = None
        self.eigenvalue_errors_ = None
        self._covariances = None
        if self.n_bootstrap:
            reference = Reference(spectrum.vectors[: self.n_components_], spectrum.F)
            self._fit_errors(runner, cohort, Problem(self._features(runner), metric, reference))
        return self

    def _store_summary(self, summary: Summary) -> None:
        """Store what describes the cohort, unless it is too small to vary."""
        if summary.n_counted < 2:
            raise DataError(
                f"The cohort has {summary.n_counted} individual with a positive weight, so nothing varies.",
                "Give two or more; check the id column and the selection.",
            )
        self.states_ = summary.states
        self.basis_ = summary.basis
        self.n_paths_ = summary.n_paths
        self._weight = summary.weight
        self._mean = np.asarray(summary.sums.centred.mean)
        self._occupancy = summary.occupancy

    def _store_spectrum(self, spectrum: Spectrum) -> None:
        """Store the matrices, and as many components as `n_components` asks for."""
        eigenvalues = spectrum.eigenvalues
        total_variance = self._total_variance(eigenvalues.sum() + spectrum.remainder)
        n_kept = count_components(self.n_components, eigenvalues, total_variance)
        vectors = spectrum.vectors[:n_kept].reshape(n_kept, len(self.states_), -1)

        self.G_ = spectrum.G
        self._blocks = spectrum.F
        self.eigenvalues_ = eigenvalues[:n_kept]
        self.explained_variance_ratio_ = self.eigenvalues_ / total_variance
        self._next_eigenvalue = float(eigenvalues[n_kept]) if n_kept < len(eigenvalues) else 0.0
        self.coefficients_ = ratio(vectors, self._state_scales()[:, None])

    def _fit_errors(self, runner: Runner, cohort: SummedCohort, problem: Problem) -> None:
        """Run the bootstrap, and store the errors that it gives."""
        solutions = cohort.solve_resamples(runner, problem)
        errors = bootstrap_errors(runner, solutions, problem.reference, cohort.resample_fraction)
        self.bootstrap_eigenvalues_ = errors.resampled_eigenvalues
        self.eigenvalue_errors_ = errors.eigenvalue_errors
        self._covariances = ratio(errors.vector_covariances, self._state_scales()[:, None, None] ** 2)
        self._warn_of_close_eigenvalues(range(N_CHECKED_COMPONENTS))
