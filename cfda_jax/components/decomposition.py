"""What the optimal encoding and the MFPCA share: one pass for the sums, one eigenproblem, and the bootstrap."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar, Self

import numpy as np

from cfda_jax.aliases import RandomState, Scores
from cfda_jax.arrays import ratio
from cfda_jax.basis.family import BasisChoice
from cfda_jax.cohort.sources import as_records
from cfda_jax.cohort.trajectories import Cohorts
from cfda_jax.components.bootstrap import Bootstrap, Problem, bootstrap_errors
from cfda_jax.components.censored import CensoredPaths
from cfda_jax.components.sample import Sample
from cfda_jax.components.scoring import MAX_FOLLOWED_STATES, ComponentScores
from cfda_jax.components.solving import solve, with_precision
from cfda_jax.components.summary import Summary
from cfda_jax.components.total_variance import JumpTimes
from cfda_jax.components.whole import WholePaths
from cfda_jax.data.censoring import refuse_censored, warn_of_missing_cells
from cfda_jax.data.records import Records, TimeScale
from cfda_jax.engine.processes import gather
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import peek_in_all, require_rereadable
from cfda_jax.errors import DataError
from cfda_jax.estimator.component_model import check_components, count_components
from cfda_jax.kernels.censoring.grid import STEPS
from cfda_jax.kernels.components.resamples import Reference
from cfda_jax.kernels.components.spectrum import Metric

# The fit warns if the eigenvalues of so many first components are too close to their neighbours.
LEADING = 2


class Decomposition(ComponentScores):
    _saved: ClassVar[tuple[str, ...]] = (
        *("eigenvalues_", "explained_variance_ratio_", "coefficients_", "G_", "states_", "basis_", "n_paths_"),
        *("eigenvalue_errors_", "_covariances", "_blocks", "_mean", "_weight", "_occupancy"),
        *("_chains", "observed_", "bootstrap_eigenvalues_", "_next_eigenvalue", "_scale"),
    )
    _added_later: ClassVar[dict[str, object]] = {
        "_chains": None,
        "observed_": 1.0,
        "bootstrap_eigenvalues_": None,
        "_next_eigenvalue": 0.0,
        "_scale": TimeScale(),
    }
    _needs_jumps: ClassVar[bool] = False

    basis: BasisChoice
    n_components: int | float | None
    n_bootstrap: int
    bootstrap_fraction: float
    random_state: RandomState

    _running: WholePaths
    """What `partial_fit` goes on from."""

    @abstractmethod
    def _learn_metric(self, runner: Runner, sample: Sample) -> Metric:
        """Check the whole cohort, and choose the right-hand side of the eigenproblem."""

    @abstractmethod
    def _total_variance(self, in_basis: float) -> float:
        """Given the sum of all eigenvalues."""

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
        bootstrap = self._start(runner)
        first, data = peek_in_all(as_records(X))
        if any(gather(lambda: bool(first and first.censoring))) and not isinstance(data, Iterator):
            censored = CensoredPaths(runner, data, self.basis, bootstrap, self._observe)
            if censored.overview.hidden:
                del self._running
                return self._fit(runner, censored)
            # Nothing is unknown here, but it may be in the paths that are scored later.
            if max(censored.overview.strands.sizes) <= MAX_FOLLOWED_STATES:
                grid = censored.overview.grid(STEPS)
                self._running.chains = censored.follow_up.chains(grid, strict=False)[0]
        self._running.add(runner, data, self._observe_whole, once=True)
        self._fit(runner, self._running)
        self._running.release()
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
        if not hasattr(self, "_running") and not self.__sklearn_is_fitted__():
            self._start(runner)
        if not hasattr(self, "_running") or not self._running.can_go_on:
            raise DataError(
                "This model has not kept its running sums: it was loaded from a file, or its paths were censored.",
                "Fit on all the data as a list of cohorts, or use partial_fit from the first batch on.",
            )
        self._running.add(runner, as_records(X), self._observe_whole, once=False)
        self._running.chains = None
        return self._fit(runner, self._running)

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

    def _start(self, runner: Runner) -> Bootstrap:
        """Check the parameters, and forget any earlier fit."""
        check_components(self.n_components)
        for name in set(self._saved) & set(vars(self)):
            delattr(self, name)
        self._scale = TimeScale()
        bootstrap = Bootstrap(self.n_bootstrap, self.bootstrap_fraction, self.random_state)
        self._running = WholePaths(self.basis, bootstrap, JumpTimes(runner.memory) if self._needs_jumps else None)
        return bootstrap

    def _observe(self, records: Records) -> None:
        self._scale = records.scale
        self._check(records)

    def _observe_whole(self, records: Records) -> None:
        self._observe(records)
        warn_of_missing_cells(records)
        refuse_censored(records, "A fit in one pass", "Give fit all the censored cohorts, as a list or by cf.scan.")

    def _fit(self, runner: Runner, sample: Sample) -> Self:
        self._describe(sample.summary)
        self._chains = sample.chains
        self.observed_ = sample.observed
        metric = with_precision(self._learn_metric(runner, sample), sample.rounding(runner))
        # The negative eigenvalues of a G that was estimated under censoring must be found, to be left out of the total.
        wanted = self.n_components if sample.observed == 1 else None
        found = solve(runner, sample.summary, metric, sample.rounding(runner), wanted)

        total = self._total_variance(found.eigenvalues.sum() + found.rest)
        count = count_components(self.n_components, found.eigenvalues, total)
        vectors = found.vectors[:count]
        self.G_ = found.G
        self._blocks = found.F
        self.eigenvalues_ = found.eigenvalues[:count]
        self.explained_variance_ratio_ = self.eigenvalues_ / total
        self._next_eigenvalue = float(found.eigenvalues[count : count + 1].sum())
        self.coefficients_ = ratio(vectors.reshape(count, len(self.states_), -1), self._state_scales()[:, None])

        self.bootstrap_eigenvalues_ = self.eigenvalue_errors_ = self._covariances = None
        if self.n_bootstrap:
            self._bootstrap(runner, sample, Problem(self._features(runner), metric, Reference(vectors, found.F)))
        return self

    def _describe(self, summary: Summary) -> None:
        if summary.n_counted < 2:
            raise DataError(
                f"The cohort has {summary.n_counted} individual with a positive weight, so nothing varies.",
                "Give two or more; check the id column and the selection.",
            )
        self.states_ = summary.states
        self.basis_ = summary.basis
        self.n_paths_ = summary.n_paths
        self._weight = float(summary.sums.spread.weight)
        self._mean = np.asarray(summary.sums.spread.mean)
        self._occupancy = summary.occupancy

    def _bootstrap(self, runner: Runner, sample: Sample, problem: Problem) -> None:
        errors = bootstrap_errors(runner, sample.solved_resamples(runner, problem), problem.reference, sample.fraction)
        self.bootstrap_eigenvalues_ = errors.eigenvalues
        self.eigenvalue_errors_ = errors.of_eigenvalues
        self._covariances = ratio(errors.covariances, self._state_scales()[:, None, None] ** 2)
        self._warn_of_close_eigenvalues(range(LEADING))
