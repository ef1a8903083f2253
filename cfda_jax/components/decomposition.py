"""What the optimal encoding and the MFPCA share: the sums, the eigenproblem, the bootstrap and the scores."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import ClassVar, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from cfda_jax.arrays import ratio
from cfda_jax.basis.base import BasisChoice
from cfda_jax.cohort.sources import as_records
from cfda_jax.cohort.trajectories import Cohorts, records_of
from cfda_jax.components.bootstrap import Bootstrap, Problem, bootstrap_errors
from cfda_jax.components.censored import CensoredPaths
from cfda_jax.components.expected import predicted_scores
from cfda_jax.components.functions import ComponentFunctions
from cfda_jax.components.sample import Sample
from cfda_jax.components.solving import solve, with_precision
from cfda_jax.components.summary import Summary, summarise
from cfda_jax.components.total_variance import JumpTimes
from cfda_jax.components.whole import WholePaths
from cfda_jax.data.aliases import RandomState, Scores
from cfda_jax.data.censoring import hides_time, refuse_censored
from cfda_jax.data.implied import as_modelled
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.records import Records
from cfda_jax.data.window import require_window
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.resident import cached_if_resident
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of, peek_batches, require_rereadable
from cfda_jax.engine.totals import empty_stream, list_over_batches
from cfda_jax.errors import DataError, listing, show, warn
from cfda_jax.estimator.component_model import check_components, count_components
from cfda_jax.estimator.projection import features_of, project
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.kernels.censoring.grid import STEPS
from cfda_jax.kernels.components.censored import Component
from cfda_jax.kernels.components.resamples import Reference
from cfda_jax.kernels.components.scores import Projection
from cfda_jax.kernels.components.spectrum import Metric, explained_variance
from cfda_jax.occupation.whole_chain import chain_of_whole_paths

# A censored cohort without unknown time keeps the chain of at most so many states, to score later paths that have some.
MAX_FOLLOWED_STATES = 64
# The fit warns if the eigenvalues of so many first components are too close to their neighbours.
LEADING = 2


def has_unknown_time(records: Records) -> bool:
    return cached_if_resident(records, "hides time", None, partial(hides_time, records))


class Decomposition(ComponentFunctions, ABC):
    _has_default_basis = True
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
    compute: Compute | None

    _running: WholePaths
    """What `partial_fit` goes on from."""

    @abstractmethod
    def _learn_metric(self, runner: Runner, sample: Sample) -> Metric:
        """Check the whole cohort, and choose the right-hand side of the eigenproblem."""

    @abstractmethod
    def _total_variance(self, in_basis: float) -> float:
        """Given the sum of all eigenvalues."""

    def _check(self, records: Records) -> None:
        """Refuse paths that this model cannot take."""

    @abstractmethod
    def _metric(self) -> Metric:
        """The right-hand side of the eigenproblem, without any smoothing."""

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
        leading, data = peek_batches(as_records(X))
        is_censored = any(list_over_batches(lambda records: bool(records and records.censoring), leading))
        if is_censored and not isinstance(data, Iterator):
            censored = CensoredPaths(runner, data, self.basis, bootstrap, self._observe)
            if censored.overview.hidden:
                del self._running
                return self._fit(runner, censored)
            # Nothing is unknown here, but it may be in the paths that are scored later.
            if max(censored.overview.processes.sizes) <= MAX_FOLLOWED_STATES:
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

    def _checked_scores(self, records: Records) -> np.ndarray:
        return self._scores(records)

    def _conform(self, records: Records) -> Records:
        """New paths on the model's states, checked."""
        check_is_fitted(self)
        records = as_modelled(records)
        records = self._chains.censored(records) if self._chains else records
        self._check(records)
        require_window(records, self.basis_.window)
        records = records.in_states(self.states_)
        for code in np.flatnonzero(~self._mean.reshape(len(self.states_), -1).any(axis=1)):
            there = (records.codes == code) & (records.next_times > records.times)
            if there.any():
                warn(
                    f"Nobody spent time in state {listing([self.states_[code]])} in the fit, so time in it adds "
                    f"nothing to the scores ({records.name(records.owners_of(there))})."
                )
        return records

    def _scores(self, records: Records) -> np.ndarray:
        if has_unknown_time(records):
            return self._predict(records, order=1)[:, 0]
        runner = Runner(self.compute)
        return project(runner, records, self._projection(runner))

    def _kept_chains(self) -> ProductLimit | None:
        return self._chains or chain_of_whole_paths(Runner(self.compute), self._occupancy, self.states_, self._weight)

    def _followed_chains(self) -> ProductLimit:
        if (chains := self._kept_chains()) is None:
            end = show(self.basis_.window[1])
            raise DataError(
                "This model has not kept how its paths move, so it cannot score paths with unknown time.",
                f"Fit it again on paths.censor({end}), with at most {MAX_FOLLOWED_STATES} states.",
                f"Fit it again with --censor {end}.",
            )
        return chains

    def _predict(self, records: Records, order: int) -> np.ndarray:
        """The conditional means and, at order 2, the variances. They are taken in float64."""
        onto = Projection(features_of(self.basis_, len(self.states_), np.dtype(np.float64)), self._mean, self._vectors)
        return predicted_scores(Runner(self.compute), records, self._followed_chains(), onto, order)

    def _errors(self, records: Records) -> np.ndarray:
        if not has_unknown_time(records):
            return np.zeros((len(records), self.n_components_))
        return np.sqrt(self._predict(records, order=2)[:, 1])

    def _is_censored(self, records: Records) -> bool:
        return self.observed_ < 1 or has_unknown_time(records)

    def _censored_influence(self, records: Records, metric: Metric, by_variance: bool | None = None) -> np.ndarray:
        components = [Component(vector, metric, by_variance) for vector in self._vectors]
        return CensoredPaths(Runner(self.compute), records, self.basis_).influence(components, self.eigenvalues_)

    def _each(self, X: Cohorts, result: Callable[[Records], np.ndarray]) -> Scores:
        parts = [(result(self._conform(records)), records.ids) for records in batches_of(as_records(X))]
        if not parts:
            raise empty_stream()
        values, ids = zip(*parts, strict=True)
        return (
            self._labelled(*parts[0])
            if len(parts) == 1
            else self._labelled(np.concatenate(values), ids[0].append(list(ids[1:])))
        )

    def transform(self, X: Cohorts) -> Scores:
        """Score the individuals of the fit, or new ones.

        A path with unknown time gets its expected score, given what was seen. These vary less than the eigenvalues.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.

        Returns
        -------
        ndarray of shape (individual, component)
            The scores.
        """
        return self._each(X, self._checked_scores)

    def score_errors(self, paths: Cohorts) -> Scores:
        """Measure how far the scores of paths with unknown time may be from those that the whole paths would have.

        Parameters
        ----------
        paths : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.

        Returns
        -------
        ndarray of shape (individual, component)
            The conditional standard deviations under a Markov chain, which are 0 for a whole path. They can be too
            small by a fifth if the paths have memory, as when some people move much faster than others.
        """
        return self._each(paths, self._errors)

    def score(self, X: Cohorts, y: object = None) -> float:
        """Measure the variance that the components explain in some paths, so that a search can compare models.

        Parameters
        ----------
        X : Trajectories or events table
            The cohort.
        y : None
            It is ignored, and is there for scikit-learn.

        Returns
        -------
        float
            The variance. On the paths of the fit it is the sum of the eigenvalues.
        """
        runner = Runner(self.compute)
        records = self._conform(records_of(X))
        if has_unknown_time(records):
            summary = CensoredPaths(runner, records, self.basis_).summary
        else:
            with runner.progress("Scoring", len(records)) as bar:
                summary = summarise(runner, records, self.basis_, bar)
        return float(
            runner.run(
                explained_variance,
                self._vectors,
                summary.sums,
                self._features(runner),
                self._metric(),
            )
        )
