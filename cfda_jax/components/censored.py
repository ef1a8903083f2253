"""The passes that give the moments of a censored cohort, their resamples, and each individual's influence."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property, partial, reduce
from itertools import chain, repeat, starmap
from operator import itemgetter

import jax
import numpy as np
import pandas as pd

from cfda_jax.arrays import stacked
from cfda_jax.basis.base import BasisChoice, BoundBasis, bind_basis, check_size
from cfda_jax.basis.bspline import BSpline
from cfda_jax.components.bootstrap import Bootstrap, Problem, solved_whole
from cfda_jax.components.smoothing import N_FOLDS
from cfda_jax.components.summary import Summary
from cfda_jax.covariates.groups import INTERNAL_SEED, has_frequencies, random_groups, unit_keys
from cfda_jax.data.concatenation import concatenate
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import ceil_divide
from cfda_jax.engine.chunks import Footprint
from cfda_jax.engine.passes import batch_total, per_path
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sampling import CohortSampler, Sample, seed_for_paths
from cfda_jax.engine.sources import batches_of
from cfda_jax.engine.totals import for_each_batch
from cfda_jax.errors import DataError
from cfda_jax.estimator.projection import features_of
from cfda_jax.follow_up.processes import Batch, total_of
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.follow_up.subcohorts import FollowUp, Subcohort, Timeline
from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.grid import MOST_RUNS, STEPS
from cfda_jax.kernels.censoring.landmarks import LANDMARKS, choose_landmarks, landmark_count
from cfda_jax.kernels.censoring.tallies import Tally
from cfda_jax.kernels.components.censored import (
    RESAMPLED_TABLES,
    TABLES,
    TALLIED_TABLES,
    Clocks,
    Component,
    censored_influence,
    censored_sums,
    eigenvalue_slopes,
    resampled_censored_sums,
)
from cfda_jax.kernels.components.eigen import Eigenpairs
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.components.spectrum import Rounding
from cfda_jax.kernels.components.sums import Sums, merge

# Of a larger cohort so many are resampled, and the variances are scaled.
MAX_RESAMPLED = 50_000
# A resample gives only a spread, for which coarser grids do.
RESAMPLE_STEPS = 513
RESAMPLE_LANDMARKS = 33
# So many resamples share a pass, if their tables fit in the budget.
RESAMPLES_AT_ONCE = 10
PAIRS = Footprint(per_record=32, per_path=1)


def _with_log_weights(clocks: Clocks) -> Clocks:
    """So that all strata's clocks have one shape."""
    clock = clocks.chain
    if clock.log_weights is not None:
        return clocks
    return clocks._replace(
        chain=clock._replace(log_weights=np.zeros((len(clock.steps.times), *clock.coding.states.shape)))
    )


class CensoredPaths:
    """A `Sample` with unknown time. Each resample is estimated anew, and a random part stands in for a large cohort."""

    def __init__(
        self,
        runner: Runner,
        data: object,
        basis: BasisChoice | BoundBasis,
        bootstrap: Bootstrap | None = None,
        check: Callable[[Records], None] = lambda records: None,
    ) -> None:
        self._runner = runner
        self._data = data
        self._basis = BSpline() if basis is None else basis
        self._bootstrap = bootstrap = bootstrap or Bootstrap(0, 1.0, None)
        self.follow_up = FollowUp(runner, data, "if evident", check)
        self.overview = self.follow_up.overview
        self._longest_closed = self.follow_up.longest_closed
        self.observed = self.overview.observed / self.overview.weight
        self.fraction = bootstrap.fraction * min(1, MAX_RESAMPLED / self.overview.n_counted)
        self._started: list[Iterator[Sums]] = []

    @cached_property
    def basis(self) -> BoundBasis:
        if isinstance(self._basis, BoundBasis):
            return self._basis
        return bind_basis(self._basis, self.overview.window, self._data if isinstance(self._data, Records) else None)

    @property
    def _features(self) -> Features:
        """G comes through long recursions, so it is always taken in float64."""
        return features_of(self.basis, len(self.overview.states), np.dtype(np.float64))

    def _clocks(self, most_steps: int = STEPS, most_landmarks: int = LANDMARKS) -> tuple[Timeline, list[Clocks]]:
        """With the clocks of each part."""
        check_size(len(self.overview.states), self.basis.size)
        timeline = self.follow_up.timeline(self.overview.grid(most_steps, self.basis.size))
        count = landmark_count(self.overview.processes.sizes, most_landmarks)

        def with_landmarks(clock: Clock, part: Subcohort, longest_closed: float | None) -> Clocks:
            choice = clock, self._features.breaks, part.losses.log_weights, longest_closed
            return Clocks(clock, self._runner.run(choose_landmarks, *choice, count=count))

        lengths = repeat(None) if self._longest_closed is None else self._longest_closed
        return timeline, list(map(with_landmarks, timeline.clocks, self.follow_up.subcohorts, lengths))

    def _merged(self, sums: Iterable[Sums]) -> Sums:
        return reduce(partial(self._runner.run, merge), sums)

    @cached_property
    def _estimates(self) -> tuple[Summary, ProductLimit]:
        """The first resamples are taken meanwhile, so that their programs compile beside those of the estimates."""
        if not self._bootstrap.n_resamples or not self._runner.can_overlap_totals:
            return self._estimate()
        check_size(len(self.overview.states), self.basis.size)
        lots = self._reweighted(self._bootstrap.n_resamples, self._resampled)
        with self._runner.threads(1) as start:
            first = start(partial(next, lots))
            found = self._estimate()
            self._started.append(chain([first.result()], lots))
        return found

    def _estimate(self) -> tuple[Summary, ProductLimit]:
        runner = self._runner
        overview = self.overview
        timeline, clocks = self._clocks()

        def of_part(part: Subcohort, clocks: Clocks) -> tuple[Tally, Sums]:
            tally, tables = total_of(runner, part.data, overview.processes, TALLIED_TABLES, clocks, PAIRS)
            return tally, runner.run(censored_sums, tables, clocks, self._features)

        tallies, each = zip(*map(of_part, self.follow_up.subcohorts, clocks), strict=True)
        estimate = self.follow_up.chains_from(timeline, list(tallies), strict=True)
        sums = self._merged(each)

        occupancy = estimate.occupancy(runner, overview.weight)
        sizes = overview.n_paths, overview.n_counted, overview.has_frequencies
        return Summary(overview.states, self.basis, *sizes, sums, occupancy), estimate

    @property
    def summary(self) -> Summary:
        return self._estimates[0]

    @property
    def chains(self) -> ProductLimit:
        return self._estimates[1]

    def rounding(self, runner: Runner) -> Rounding:
        return Rounding(1e-12, 1e-9)

    def integrals(self, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        found = self.chains.occupation(runner)
        return found.occupied, found.variances

    def influence(self, components: list[Component], eigenvalues: np.ndarray) -> np.ndarray:
        """Of one batch, which must be the one that gave these components."""
        assert isinstance(self._data, Records)
        runner = self._runner
        strata = self.follow_up.strata
        numbers = np.zeros(len(self._data), int) if strata is None else strata.of_paths(self._data)
        batches = [
            Batch.of(runner, next(batches_of(part.data)), self.overview.processes) for part in self.follow_up.subcohorts
        ]
        clocks = [_with_log_weights(own) for own in batches[0].with_coding(self._clocks()[1])]
        tables = stacked(
            batch_total(runner, batch.feed(PAIRS), TABLES, own) for batch, own in zip(batches, clocks, strict=True)
        )
        found = np.zeros((len(self._data), len(components)))
        for number in np.flatnonzero(eigenvalues):
            problem = tables, components[number], stacked(clocks), self._features
            value, slopes = runner.run(eigenvalue_slopes, *problem)
            if not np.isclose(value, eigenvalues[number], rtol=1e-6):
                raise DataError(
                    "With unknown time, an individual's influence depends on all the others, and these are not the "
                    "paths of the fit.",
                    "Give all the paths of the fit as one cohort, and choose rows of the result.",
                )
            for place, batch in enumerate(batches):
                inputs = jax.tree.map(itemgetter(place), slopes), clocks[place]
                own = per_path(runner, batch.feed(PAIRS), censored_influence, inputs, np.empty(len(batch.records)))
                found[numbers == place, number] = own
        return found

    def _resampled(self, records: Records, units: np.ndarray, number: int) -> np.ndarray:
        rng = np.random.default_rng([self._bootstrap.seed, 0, number])
        fraction = self._bootstrap.fraction
        if has_frequencies(records):
            return rng.poisson(fraction * records.weights).astype(float)
        n_units = units.max() + 1
        counts = np.bincount(rng.integers(n_units, size=max(2, round(fraction * n_units))), minlength=n_units)
        return records.weights * counts[units]

    def solved_resamples(self, runner: Runner, problem: Problem) -> Iterator[Eigenpairs]:
        count = self._bootstrap.n_resamples
        lots = self._started.pop() if self._started else self._reweighted(count, self._resampled)
        for found in solved_whole(runner, lots, problem):
            yield Eigenpairs(*(field[:count] for field in found))
            count -= len(found.eigenvalues)

    def folds(self, runner: Runner) -> Sums:
        def fold(records: Records, units: np.ndarray, number: int) -> np.ndarray:
            return records.weights * (random_groups(INTERNAL_SEED, 0, units.max() + 1, N_FOLDS)[units] == number)

        return jax.tree.map(lambda *parts: np.concatenate(parts)[:N_FOLDS], *self._reweighted(N_FOLDS, fold))

    @cached_property
    def _samples(self) -> tuple[list[Records], np.ndarray]:
        """The same share of each part, and the units of all these paths."""
        overview = self.overview

        def sample_of(number: int, part: Subcohort) -> Sample:
            seed = seed_for_paths(self._bootstrap.seed, 2)
            if number > 0:
                seed = *seed, number
            sampler = CohortSampler(ceil_divide(MAX_RESAMPLED * part.n_counted, overview.n_counted), seed)
            for_each_batch(lambda records: sampler.observe(records, unit_keys(records)), batches_of(part.data))
            return sampler.sample(overview.states)

        drawn = list(starmap(sample_of, enumerate(self.follow_up.subcohorts)))
        samples = [
            replace(sample.records, censoring=overview.censoring, design=overview.design)
            for sample in drawn
            if sample.records
        ]
        return samples, pd.factorize(np.concatenate([sample.keys for sample in drawn]))[0]

    def _reweighted(self, count: int, weights_of: Callable[[Records, np.ndarray, int], np.ndarray]) -> Iterator[Sums]:
        """Several vectors of weights at a time. The last lot is filled with spare ones."""
        runner = self._runner
        samples, units = self._samples
        everyone = concatenate(samples)
        edges = np.cumsum(list(map(len, samples)))[:-1]
        batches = [Batch.of(runner, records, self.overview.processes) for records in samples]
        clocks = batches[0].with_coding(self._clocks(RESAMPLE_STEPS, RESAMPLE_LANDMARKS)[1])
        coding = clocks[0].chain.coding
        table = (len(clocks[0].landmarks.chosen) * coding.states.size) ** 2 * (coding.n_local + 3)
        if self.overview.has_gaps:
            table += MOST_RUNS * len(clocks[0].chain.steps.times) * coding.states.size * coding.n_local
        size = int(np.clip(runner.memory // (64 * runner.workers * table), 1, RESAMPLES_AT_ONCE))
        footprint = PAIRS._replace(per_record=PAIRS.per_record + 4 * size)

        def of_part(batch: Batch, weights: np.ndarray, clocks: Clocks) -> Sums:
            tables = batch_total(runner, batch.feed(footprint, weights), RESAMPLED_TABLES, (clocks, np.zeros(size)))
            return runner.run(resampled_censored_sums, tables, clocks, self._features)

        def of_lot(first: int) -> Sums:
            weights = np.column_stack([weights_of(everyone, units, first + own) for own in range(size)])
            return self._merged(map(of_part, batches, np.split(weights, edges), clocks))

        with runner.progress("Resampling", count, " resamples") as bar:
            for sums in runner.map(partial(of_lot, first) for first in range(0, count, size)):
                bar.update(min(size, count - bar.n))
                yield sums
