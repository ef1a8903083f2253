"""Estimates a censored cohort's sums anew under other weights: those of the bootstrap's resamples, or of folds.

The estimator is not linear in the weights, so resamples cannot be added up from groups as those of whole paths are.
To bound the cost, they are taken on coarser grids, and a random subsample stands in for a large cohort.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cfda_jax.components.bootstrap import COUNTS_STREAM, SUBSAMPLE_STREAM, Bootstrap
from cfda_jax.components.censored_cohort import TABLES_FOOTPRINT, CensoredCohort
from cfda_jax.components.smoothing import N_FOLDS
from cfda_jax.covariates.groups import INTERNAL_SEED, has_frequencies, random_groups, unit_keys
from cfda_jax.data.concatenation import concatenate
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import ceil_divide
from cfda_jax.engine.passes import batch_total
from cfda_jax.engine.sampling import CohortSampler, Sample, seed_for_paths
from cfda_jax.engine.sources import batches_of
from cfda_jax.engine.totals import for_each_batch
from cfda_jax.follow_up.processes import Batch
from cfda_jax.follow_up.subcohorts import Subcohort
from cfda_jax.kernels.censoring.grid import MOST_RUNS
from cfda_jax.kernels.components.censored import resampled_censored_sums
from cfda_jax.kernels.components.sums import Sums
from cfda_jax.kernels.components.tables import RESAMPLED_TABLES, Clocks, ResampleInputs

# Of a larger cohort only this many individuals are resampled, and the variances are scaled.
MAX_RESAMPLED = 50_000
# A resample gives only a spread, for which coarser grids do.
RESAMPLE_STEPS = 513
RESAMPLE_LANDMARKS = 33
# This many resamples share a pass, if their tables fit in the budget.
MAX_PER_PASS = 10
# Each resample of a pass adds this many numbers for each record of a tile.
NUMBERS_PER_RECORD = 4

Weighting = Callable[[Records, Int[np.ndarray, " path"], int], Float[np.ndarray, " path"]]
"""Gives the paths' weights in one resample or fold, from the paths, the number of each one's unit, and its number."""


class _Subsample(NamedTuple):
    """The paths that are resampled."""

    by_stratum: list[Records]
    units: Int[np.ndarray, " path"]
    """The number of each path's unit, through all strata in their order."""


def _fold_weights(records: Records, units: np.ndarray, fold: int) -> np.ndarray:
    """Keep the weights of the units in one random fold, and give the others 0."""
    unit_folds = random_groups(INTERNAL_SEED, 0, units.max() + 1, N_FOLDS)
    return records.weights * (unit_folds[units] == fold)


def _table_size(clocks: Clocks, n_basis: int, has_gaps: bool) -> int:
    """Give about the number of entries in the tables of one resample: pairs of landmarks, rewards, and any bridges."""
    assert clocks.landmarks.chosen is not None
    coding = clocks.chain.coding
    in_chain = len(clocks.chain.steps.times) * coding.states.size * coding.n_local
    size = (len(clocks.landmarks.chosen) * coding.states.size) ** 2 * (coding.n_local + 3) + n_basis * in_chain
    if has_gaps:
        size += MOST_RUNS * in_chain
    return size


class CensoredResamples:
    """The sums of a censored cohort's resamples and folds."""

    def __init__(self, cohort: CensoredCohort, bootstrap: Bootstrap) -> None:
        self._cohort = cohort
        self._bootstrap = bootstrap
        self.fraction = bootstrap.fraction * min(1, MAX_RESAMPLED / cohort.overview.n_counted)
        """The size of a resample over that of the cohort."""

    def resample_sums(self) -> Iterator[Sums]:
        """Yield the sums of the bootstrap's resamples, several at a time. The last may include spare ones."""
        return self._reweighted_sums(self._bootstrap.n_resamples, self._resample_weights)

    def fold_sums(self) -> Sums:
        """Give the sums of the random folds of a cross-validation, along the leading axis."""
        by_pass = self._reweighted_sums(N_FOLDS, _fold_weights)
        return jax.tree.map(lambda *fields: np.concatenate(fields)[:N_FOLDS], *by_pass)

    def _resample_weights(self, records: Records, units: np.ndarray, resample: int) -> np.ndarray:
        """Draw the units with replacement, or a Poisson count for each path if the weights are frequencies."""
        rng = np.random.default_rng([self._bootstrap.seed, COUNTS_STREAM, resample])
        if has_frequencies(records):
            return rng.poisson(self._bootstrap.fraction * records.weights).astype(float)
        n_units = units.max() + 1
        drawn_units = rng.integers(n_units, size=self._bootstrap.n_draws(n_units))
        counts = np.bincount(drawn_units, minlength=n_units)
        return records.weights * counts[units]

    def _sample_stratum(self, stratum: int, subcohort: Subcohort) -> Sample:
        """Draw a stratum's share of MAX_RESAMPLED individuals, or take it whole if it has fewer."""
        overview = self._cohort.overview
        seed = seed_for_paths(self._bootstrap.seed, SUBSAMPLE_STREAM)
        if stratum > 0:
            seed = *seed, stratum
        sampler = CohortSampler(ceil_divide(MAX_RESAMPLED * subcohort.n_counted, overview.n_counted), seed)
        for_each_batch(lambda records: sampler.observe(records, unit_keys(records)), batches_of(subcohort.data))
        return sampler.sample(overview.states)

    @cached_property
    def _subsample(self) -> _Subsample:
        overview = self._cohort.overview
        subcohorts = self._cohort.follow_up.subcohorts
        samples = [self._sample_stratum(stratum, subcohort) for stratum, subcohort in enumerate(subcohorts)]
        by_stratum = [
            replace(sample.records, censoring=overview.censoring, design=overview.design)
            for sample in samples
            if sample.records
        ]
        units, _ = pd.factorize(np.concatenate([sample.keys for sample in samples]))
        return _Subsample(by_stratum, units)

    def _reweighted_sums(self, n_weightings: int, weighting: Weighting) -> Iterator[Sums]:
        """Estimate the sums under each weighting, and yield those of each pass. Spare weightings fill the last."""
        cohort = self._cohort
        runner = cohort.runner
        by_stratum, units = self._subsample
        all_records = concatenate(by_stratum)
        stratum_ends = np.cumsum([len(records) for records in by_stratum])
        batches = [Batch.of(runner, records, cohort.overview.processes) for records in by_stratum]
        clocks = batches[0].with_coding(cohort.grids(RESAMPLE_STEPS, RESAMPLE_LANDMARKS).clocks)

        table_size = _table_size(clocks[0], cohort.basis.size, cohort.overview.has_gaps)
        n_in_budget = int(runner.numbers_per_worker) // table_size
        per_pass = int(np.clip(n_in_budget, 1, MAX_PER_PASS))
        footprint = TABLES_FOOTPRINT._replace(per_record=TABLES_FOOTPRINT.per_record + NUMBERS_PER_RECORD * per_pass)

        def stratum_sums(batch: Batch, weights: Float[np.ndarray, "path weighting"], clocks: Clocks) -> Sums:
            inputs = ResampleInputs(clocks, np.zeros(per_pass))
            tables = batch_total(runner, batch.feed(footprint, weights), RESAMPLED_TABLES, inputs)
            return runner.run(resampled_censored_sums, tables, clocks, cohort.features)

        def pass_sums(first: int) -> Sums:
            columns = [weighting(all_records, units, number) for number in range(first, first + per_pass)]
            weights_by_stratum = np.split(np.column_stack(columns), stratum_ends[:-1])
            return cohort.merge(map(stratum_sums, batches, weights_by_stratum, clocks))

        passes = (partial(pass_sums, first) for first in range(0, n_weightings, per_pass))
        with runner.progress("Resampling", n_weightings, " resamples") as bar:
            for sums in runner.map(passes):
                bar.update(min(per_pass, n_weightings - bar.n))
                yield sums
