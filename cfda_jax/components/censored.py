"""The moments of a censored cohort, and their resamples.

The mean of V and F follow from the Aalen-Johansen chain. G is the chain's covariance of V, plus what the landmarks show
of the paths' memory.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.linalg import block_diag

from cfda_jax.arrays import outer, ratio
from cfda_jax.basis.base import BoundBasis
from cfda_jax.basis.bspline import BSpline
from cfda_jax.basis.family import BasisChoice, bind_basis
from cfda_jax.basis.limits import check_size
from cfda_jax.components.bootstrap import Problem, solved_whole
from cfda_jax.components.landmarks import LandmarkPaths, Landmarks, choose_landmarks, memory_covariances
from cfda_jax.components.resampling import Bootstrap
from cfda_jax.components.smoothing import N_FOLDS
from cfda_jax.components.summary import Summary
from cfda_jax.data.records import Records
from cfda_jax.data.subsample import Subsample
from cfda_jax.engine.processes import process_number
from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.engine.sources import of_all_processes
from cfda_jax.estimator.groups import DEAL_SEED, has_frequencies, random_groups, unit_keys
from cfda_jax.kernels.eigen import Eigenpairs
from cfda_jax.kernels.integrals import Products
from cfda_jax.kernels.spectrum import Rounding
from cfda_jax.kernels.sums import Spread, Sums
from cfda_jax.occupation.events import events_on
from cfda_jax.occupation.losses import LogWeights, Losses
from cfda_jax.occupation.occupancy import Occupancy
from cfda_jax.occupation.product_limit import (
    ProductLimit,
    StepChain,
    Tally,
    pieces_of,
    product_limit,
    summed,
    tally,
)
from cfda_jax.occupation.rewards import STEPS, feature_rewards, grid_for, step_integrals
from cfda_jax.occupation.survey import Grid, Survey, survey_of

MAX_RESAMPLED = 50_000
# A resample gives only a spread, for which coarser grids do.
RESAMPLE_STEPS, RESAMPLE_LANDMARKS = 513, 33


def _chain_covariance(chain: StepChain, gains: Float[np.ndarray, "step basis"]) -> Float[np.ndarray, "feature feature"]:
    laws = chain.laws
    centred = feature_rewards(gains, laws.shape[1]) - outer(laws, gains).reshape(len(laws), 1, -1)
    ahead = chain.expected(centred) - centred / 2
    half = (outer(laws, gains).transpose(1, 2, 0) @ ahead.swapaxes(0, 1)).reshape(centred.shape[2], -1)
    return half + half.T


def _landmark_integrals(
    grid: Grid, landmarks: np.ndarray, laws: np.ndarray, gains: np.ndarray
) -> Float[np.ndarray, "cell state basis"]:
    """The basis integrated around each landmark, over the times when each state is occupied.

    A rare state's covariance then rests on the same times as its block of F, and cannot outgrow it.
    """
    widths, centres = np.diff(grid.edges), (grid.edges[1:] + grid.edges[:-1]) / 2
    hats = np.array([np.interp(centres, centres[landmarks], own) for own in np.eye(len(landmarks))])
    occupied = np.tensordot(hats, outer(laws, gains), 1)
    return occupied * ratio((hats @ widths)[:, None], (hats * widths) @ laws)[..., None]


def sums_from(
    estimate: ProductLimit, pairs: np.ndarray, landmarks: Landmarks, basis: BoundBasis, weight: float
) -> Sums:
    """The sums that a whole cohort of this weight would have."""
    grid, chains, laws, size = estimate.grid, estimate.chains, estimate.laws, basis.size
    gains, selector = step_integrals(grid, basis), np.vstack(estimate.processes.selectors())
    around = _landmark_integrals(grid, landmarks.steps, np.hstack([chain.laws for chain in chains]), gains)
    memory = memory_covariances(pairs, chains, landmarks)
    G = np.einsum("jxa,jxky,kyb->xayb", around, memory, around, optimize=["einsum_path", (0, 1), (0, 1)]).reshape(
        len(selector) * size, -1
    )
    G = G + block_diag(*(_chain_covariance(chain, gains) for chain in chains))
    kept = (selector.argmax(axis=0)[:, None] * size + np.arange(size)).ravel()
    integrator, changes = basis.integrator(), np.diff(laws, axis=0, prepend=0, append=0)
    cells, terms = map(np.asarray, integrator.product_terms(grid.edges))  # type: ignore[arg-type]
    terms = np.stack([-changes[cells == cell].T @ terms[cells == cell] for cell in range(integrator.n_cells)], axis=1)
    mean = (laws.T @ gains).ravel()
    spread = Spread(np.asarray(weight), mean, np.zeros_like(mean), G[np.ix_(kept, kept)] * weight)
    return Sums(spread, Products(terms * weight, changes.clip(0).sum(axis=0) * weight))


def _stacked(parts: Iterable[Sums]) -> Sums:
    return jax.tree.map(lambda *fields: np.stack(fields), *parts)


def summarise_censored(
    runner: Runner, data: object, survey: Survey, basis: BoundBasis, log_weights: LogWeights
) -> tuple[Summary, ProductLimit]:
    check_size(len(survey.states), basis.size)
    grid = grid_for(survey, basis, STEPS)
    landmarks = choose_landmarks(grid, basis, survey.processes, log_weights)

    with runner.progress("Fitting", survey.n_paths) as bar:

        def work(records: Records) -> tuple[Tally, np.ndarray]:
            parts = survey.processes.split(records)
            found = (
                tally(parts, grid, log_weights.for_chain(grid)),
                LandmarkPaths(runner, parts, landmarks).pairs(records.weights),
            )
            bar.update(len(records))
            return found

        found, pairs = summed(runner, (partial(work, records) for records in pieces_of(data)))
    with runner.scope(), serial_blas():
        estimate = product_limit(survey, grid, found, True, log_weights.for_chain(grid))
        sums = sums_from(estimate, pairs, landmarks, basis, survey.weight)
    flows, counts = (np.diff(own, axis=0, prepend=0.0) for own in (estimate.laws * survey.weight, estimate.laws > 0))
    occupancy = Occupancy(grid.breaks, flows, counts, grid.window)
    sizes = survey.n_paths, survey.n_counted, survey.has_frequencies
    return Summary(survey.states, basis, *sizes, sums, occupancy), estimate


class CensoredPaths:
    """A `Sample` with unknown time. Each resample is estimated anew, and a random part stands in for a large cohort."""

    def __init__(
        self,
        runner: Runner,
        data: object,
        basis: BasisChoice,
        bootstrap: Bootstrap,
        needs_folds: bool,
        check: Callable[[Records], None],
    ) -> None:
        self._runner = runner
        self._data = data
        self._basis = BSpline() if basis is None else basis
        self._bootstrap = bootstrap
        self._subsample = Subsample(MAX_RESAMPLED, [bootstrap.seed, 2, process_number() or 0])
        losses = Losses()

        def observe(records: Records) -> None:
            losses.observe(records)
            check(records)
            if bootstrap.n_resamples or needs_folds:
                self._subsample.observe(records, unit_keys(records))

        self.survey = survey_of(data, observe)
        self._log_weights = losses.log_weights(self.survey)
        self.observed = self.survey.observed / self.survey.weight
        self.fraction = bootstrap.fraction * min(1, MAX_RESAMPLED / self.survey.n_counted)

    @cached_property
    def _estimates(self) -> tuple[Summary, ProductLimit]:
        whole = self._data if isinstance(self._data, Records) else None
        basis = bind_basis(self._basis, self.survey.window, whole)
        return summarise_censored(self._runner, self._data, self.survey, basis, self._log_weights)

    @property
    def summary(self) -> Summary:
        return self._estimates[0]

    @property
    def chains(self) -> ProductLimit:
        return self._estimates[1]

    def rounding(self, runner: Runner) -> Rounding:
        """G has come through long recursions, always in float64."""
        return Rounding(1e-12, 1e-9)

    def integrals(self, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        return self.chains.integrals()

    def _resampled(self, records: Records, units: np.ndarray, number: int) -> np.ndarray:
        rng = np.random.default_rng([self._bootstrap.seed, 0, number])
        fraction = self._bootstrap.fraction
        if has_frequencies(records):
            return rng.poisson(fraction * records.weights).astype(float)
        n_units = units.max() + 1
        counts = np.bincount(rng.integers(n_units, size=max(2, round(fraction * n_units))), minlength=n_units)
        return records.weights * counts[units]

    def solved_resamples(self, runner: Runner, problem: Problem) -> Iterable[Eigenpairs]:
        resamples = self._reweighted(runner, self._bootstrap.n_resamples, self._resampled)
        return solved_whole(runner, (_stacked([sums]) for sums in resamples), problem)

    def folds(self, runner: Runner) -> Sums:
        def fold(records: Records, units: np.ndarray, number: int) -> np.ndarray:
            return records.weights * (random_groups(DEAL_SEED, 0, units.max() + 1, N_FOLDS)[units] == number)

        return _stacked(self._reweighted(runner, N_FOLDS, fold))

    def _reweighted(
        self, runner: Runner, count: int, weights_of: Callable[[Records, np.ndarray, int], np.ndarray]
    ) -> Iterator[Sums]:
        survey, basis, log_weights = self.survey, self.summary.basis, self._log_weights
        sample = of_all_processes(self._subsample, survey.states)
        assert sample.kept is not None
        records, units = (
            replace(sample.kept, censoring=survey.censoring, design=survey.design),
            pd.factorize(sample.keys)[0],
        )
        grid, parts = grid_for(survey, basis, RESAMPLE_STEPS), survey.processes.split(records)
        logs = log_weights.for_chain(grid)
        landmarks = choose_landmarks(grid, basis, survey.processes, log_weights, RESAMPLE_LANDMARKS)
        events, coarse = (
            [events_on(part, grid.times).carrying(logs) for part in parts],
            LandmarkPaths(runner, parts, landmarks),
        )

        def resample(number: int) -> Sums:
            weights = weights_of(records, units, number)
            chains = [
                StepChain(own.flows(len(grid.times), size, weights), logs)
                for own, size in zip(events, survey.processes.sizes, strict=True)
            ]
            estimate = ProductLimit(survey.processes, grid, chains, survey.censoring)
            return sums_from(estimate, coarse.pairs(weights), landmarks, basis, weights.sum())

        with runner.progress("Resampling", count, " resamples") as bar:
            for sums in runner.map(partial(resample, number) for number in range(count)):
                bar.update()
                yield sums
