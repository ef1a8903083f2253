"""What the optimal encoding and the MFPCA share: one pass for the moments, one eigenproblem, and scores."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import ClassVar, Self

import jax
import numpy as np
from sklearn.utils.validation import check_is_fitted

from cfda_jax.aliases import RandomState, Scores
from cfda_jax.basis.base import BoundBasis
from cfda_jax.basis.bspline import BSpline
from cfda_jax.basis.family import BasisChoice, bind_basis
from cfda_jax.components.accumulator import Accumulator
from cfda_jax.components.bootstrap import Problem, Solved, bootstrap_spread, solved_whole
from cfda_jax.components.censored import CensoredResampling, summarise_censored
from cfda_jax.components.functions import ComponentFunctions
from cfda_jax.components.moments import cohort_sums
from cfda_jax.components.prediction import Prediction, predict
from cfda_jax.components.smoothing import explained_variance, fold_sums
from cfda_jax.components.spectrum import single_precision_noise, spectrum, warn_of_single_precision
from cfda_jax.components.summary import Summary
from cfda_jax.components.total_variance import JumpTimes
from cfda_jax.data.censoring import hides_time, refuse_censored, warn_of_missing_cells
from cfda_jax.data.records import Records, TimeScale
from cfda_jax.data.trajectories import Cohorts, records_of
from cfda_jax.data.window import require_window
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.processes import gather
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of, empty_stream, peek_in_all, require_rereadable
from cfda_jax.errors import DataError, listing, show, warn
from cfda_jax.estimator.component_model import check_components, count_components
from cfda_jax.estimator.groups import has_frequencies
from cfda_jax.estimator.projection import project
from cfda_jax.kernels.eigen import Eigenproblem
from cfda_jax.kernels.sums import Sums
from cfda_jax.occupation.losses import Losses
from cfda_jax.occupation.product_limit import ProductLimit, chain_grid, estimate_chains
from cfda_jax.occupation.rewards import STEPS
from cfda_jax.occupation.survey import survey_of
from cfda_jax.occupation.whole_chain import chain_of_whole_paths

MAX_FOLLOWED_STATES = 64
LEADING = 2


class Decomposition(ComponentFunctions, ABC):
    _saved: ClassVar[tuple[str, ...]] = (
        *("eigenvalues_", "explained_variance_ratio_", "coefficients_", "G_", "states_", "basis_", "n_paths_"),
        *("eigenvalue_errors_", "_covariances", "_blocks", "_mean", "_weight", "_occupancy"),
        *("_chains", "observed_", "bootstrap_eigenvalues_", "_next_eigenvalue", "_scale"),
    )
    _since_version_1: ClassVar[dict[str, object]] = {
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

    _accumulator: Accumulator

    def _check(self, records: Records) -> None:
        """Refuse paths that this model cannot take."""

    @abstractmethod
    def _prepare(self, summary: Summary, jumps: JumpTimes | ProductLimit | None) -> None:
        """Check the whole cohort, and learn what `_problem` needs."""

    @abstractmethod
    def _problem(self, sums: Sums, basis: BoundBasis) -> Eigenproblem:
        """G, the blocks of the right-hand matrix, and their noise."""

    @abstractmethod
    def _total_variance(self, eigenvalues: np.ndarray) -> float: ...

    @property
    def _needs_folds(self) -> bool:
        return False

    def _choose_ridge(self, n_individuals: float, folds: Callable[[], Sums]) -> np.ndarray | float:
        """What is added to each block of the right-hand matrix."""
        return 0.0

    def _checked_scores(self, records: Records) -> np.ndarray:
        return self._scores(records)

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
        self._start()
        runner, (first, data) = Runner(self.compute), peek_in_all(X)
        censored = any(gather(lambda: bool(first and first.censoring)))
        if censored and not isinstance(data, Iterator):
            return self._fit_censored(runner, data)
        return self._take_in(runner, data, once=True)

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
        if not hasattr(self, "_accumulator") and not self.__sklearn_is_fitted__():
            self._start()
        if not hasattr(self, "_accumulator") or not self._accumulator.can_go_on:
            raise DataError(
                "This model has not kept its running sums: it was loaded from a file, or its paths were censored.",
                "Fit on all the data as a list of cohorts, or use partial_fit from the first batch on.",
            )
        return self._take_in(Runner(self.compute), X, once=False)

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

    def _start(self) -> None:
        check_components(self.n_components)
        for name in set(self._saved) & set(vars(self)):
            delattr(self, name)
        jumps = JumpTimes(Runner(self.compute).memory) if self._needs_jumps else None
        self._scale = TimeScale()
        self._accumulator = Accumulator(self.n_bootstrap, self.bootstrap_fraction, self.random_state, jumps)

    def _fit_censored(self, runner: Runner, data: object) -> Self:
        resampling = CensoredResampling(
            self.n_bootstrap, self.bootstrap_fraction, self._accumulator.seed, self._needs_folds
        )
        losses = Losses()

        def observe(records: Records) -> None:
            self._has_frequencies, self._scale = has_frequencies(records), records.scale
            losses.observe(records)
            self._check(records)
            resampling.observe(records)

        survey = survey_of(data, observe)
        if not survey.hidden:
            self._take_in(runner, data, once=True)
            if max(survey.processes.sizes) <= MAX_FOLLOWED_STATES:
                self._chains = estimate_chains(runner, data, survey, chain_grid(survey, STEPS), strict=False)[0]
            return self
        del self._accumulator
        whole = data if isinstance(data, Records) else None
        basis = bind_basis(BSpline() if self.basis is None else self.basis, survey.window, whole)
        log_weights = losses.log_weights(survey)
        summary, chains = summarise_censored(runner, data, survey, basis, log_weights)
        resamples = partial(solved_whole, resampling.sums(runner, survey, basis, log_weights))
        self._solve(
            runner,
            summary,
            chains,
            resamples,
            resampling.scale(survey),
            partial(resampling.folds, runner, survey, basis, log_weights),
        )
        self._chains, self.observed_ = chains, survey.observed / survey.weight
        return self

    def _take_in(self, runner: Runner, data: object, once: bool) -> Self:
        def check(records: Records) -> None:
            self._has_frequencies, self._scale = has_frequencies(records), records.scale
            self._check(records)
            warn_of_missing_cells(records)
            refuse_censored(records, "A fit in one pass", "Give fit all the censored cohorts, as a list or by cf.scan.")

        accumulator = self._accumulator
        accumulator.add(runner, data, self.basis, check, once)
        assert accumulator.summary is not None
        self._solve(
            runner,
            accumulator.summary,
            accumulator.jumps,
            partial(accumulator.solved, runner),
            accumulator.fraction,
            partial(fold_sums, runner, data if once else None, accumulator.summary),
        )
        self._chains, self.observed_ = None, 1.0
        return self

    def _solve(
        self,
        runner: Runner,
        summary: Summary,
        jumps: JumpTimes | ProductLimit | None,
        resamples: Callable[[Problem, int], Iterable[Solved]],
        fraction: float,
        folds: Callable[[], Sums],
    ) -> None:
        if summary.n_counted < 2:
            raise DataError(
                f"The cohort has {summary.n_counted} individual with a positive weight, so nothing varies.",
                "Give two or more; check the id column and the selection.",
            )
        self.states_, self.basis_, self.n_paths_ = summary.states, summary.basis, summary.n_paths
        sums = jax.tree.map(lambda field: field[0], summary.sums)
        self._weight, self._mean, self._occupancy = float(sums.weight), sums.mean, summary.occupancy
        self._prepare(summary, jumps)

        ridge = self._choose_ridge(
            self._weight if any(gather(lambda: self.__dict__.pop("_has_frequencies", False))) else summary.n_counted,
            folds,
        )
        estimated = isinstance(jumps, ProductLimit)
        single = runner.dtype == np.float32 and not estimated

        def problem(sums: Sums) -> Eigenproblem:
            G, blocks, noise = self._problem(sums, self.basis_)
            blocks = blocks + ridge
            return Eigenproblem(G, blocks, single_precision_noise(blocks, noise) if single else noise)

        self.G_, blocks, noise = map(np.asarray, problem(sums))
        seen = np.diagonal(blocks, axis1=1, axis2=2) > noise
        self._blocks = blocks * seen[:, :, None] * seen[:, None, :]
        n_channels = max(1, np.ceil(self._occupancy.levels().sum(axis=1).max() / self._weight - 1e-9))
        wanted = self.n_components if isinstance(self.n_components, int | np.integer) else None
        values, vectors = spectrum(
            problem(sums), self._mean, runner.dtype, self.basis_.length * n_channels, estimated, wanted
        )
        if single:
            warn_of_single_precision(values, self._problem(sums, self.basis_), sums, self.basis_, self.states_)
        total = self._total_variance(values)
        count = count_components(self.n_components, values, total)
        scales = self._state_scales()
        inverses = np.divide(1, scales, out=np.zeros_like(scales), where=scales > 0)
        self.eigenvalues_, self.explained_variance_ratio_ = values[:count], values[:count] / total
        self.coefficients_ = vectors[:count].reshape(count, *blocks.shape[:2]) * inverses[:, None]
        samples = errors = covariances = None
        if self.n_bootstrap:
            samples, errors, covariances = bootstrap_spread(
                runner, resamples(problem, count), vectors[:count], blocks, fraction
            )
            covariances *= inverses[:, None, None] ** 2
        self.bootstrap_eigenvalues_, self.eigenvalue_errors_, self._covariances = samples, errors, covariances
        self._next_eigenvalue = float(values[count]) if count < len(values) else 0.0
        if self.n_bootstrap:
            self._warn_of_close_eigenvalues(range(LEADING))

    def _conform(self, records: Records) -> Records:
        """New paths on the model's states, checked."""
        check_is_fitted(self)
        records = self._chains.censored(records) if self._chains else records
        self._check(records)
        warn_of_missing_cells(records)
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
        if hides_time(records):
            return self._predict(records, with_variances=False).scores
        return project(Runner(self.compute), records, self.basis_, self._mean, self._vectors)

    def _predict(self, records: Records, with_variances: bool) -> Prediction:
        chains = self._chains or chain_of_whole_paths(self._occupancy, self.states_, self._weight)
        if chains is None:
            end = show(self.basis_.window[1])
            raise DataError(
                "This model has not kept how its paths move, so it cannot score paths with unknown time.",
                f"Fit it again on paths.censor({end}), with at most {MAX_FOLLOWED_STATES} states.",
                f"Fit it again with --censor {end}.",
            )
        return predict(Runner(self.compute), records, chains, self.basis_, self._mean, self._vectors, with_variances)

    def _errors(self, records: Records) -> np.ndarray:
        if not hides_time(records):
            return np.zeros((len(records), self.n_components_))
        return np.sqrt(self._predict(records, with_variances=True).variances)

    def _require_whole(self, records: Records, task: str) -> None:
        refuse_censored(records, task)
        if self.observed_ < 1:
            raise DataError(
                f"{task} needs a model of whole paths, and this one's were censored.", "Fit it on whole paths."
            )

    def _each(self, X: Cohorts, result: Callable[[Records], np.ndarray]) -> Scores:
        parts = [(result(self._conform(records)), records.ids) for records in batches_of(X)]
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
            The conditional standard deviations, which are 0 for a whole path.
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
        runner, records = Runner(self.compute), self._conform(records_of(X))
        with runner.progress("Scoring", len(records)) as bar:
            if hides_time(records):
                survey = survey_of(records, (losses := Losses()).observe)
                sums = summarise_censored(runner, records, survey, self.basis_, losses.log_weights(survey))[0].sums
            else:
                sums = cohort_sums(runner, records, self.basis_, bar)
        G, blocks, _ = self._problem(sums, self.basis_)
        return explained_variance(self._vectors, G, blocks)
