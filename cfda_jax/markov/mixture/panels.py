"""A cohort's visits, as the rows that the kernels of a mixture take.

Two pairs of visits are of one kind if they have the same two states and the same distance. A cohort with common waves
has few kinds, and each individual is then held as its count of each. Otherwise its row lists its pairs.
"""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from jaxtyping import Complex, Float

from cfda_jax.covariates.terms import Terms
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.engine.passes import map_rows
from cfda_jax.engine.resident import cached_if_resident
from cfda_jax.engine.rows import HostRows
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import only_batch
from cfda_jax.engine.totals import as_separate_cohort, merge_if_any
from cfda_jax.kernels.markov.pair_tables import Pairs
from cfda_jax.kernels.markov.visit_mixture import (
    MIXTURE_GROUP_SCORES,
    Clusters,
    MixtureScoreInputs,
    Panel,
    joint_log_densities,
)
from cfda_jax.markov.chain.interval_rows import distinct_rows
from cfda_jax.markov.chain.intervals import Spans, between_records
from cfda_jax.markov.chain.jumps import Jumps
from cfda_jax.markov.sandwich import Sandwich

# With up to so many kinds of pair, each individual is held as the count of each.
MAX_KINDS = 128
# The kinds, or else each individual's pairs, are padded to so many, or to twice, four times, ... as many.
LEAST_PAIRS = 8
# A tile of counts has a row for so many of the records in a tile of paths.
RECORDS_PER_ROW = 4
# A tile of listed pairs has an entry of its transition matrices for so many, but no fewer rows than the least.
RECORDS_PER_ENTRY = 8
LEAST_TILE_ROWS = 8
# The densities of so many paths are computed at a time.
PATHS_AT_ONCE = 512


def _kind_keys(spans: Spans, n_states: int) -> Complex[np.ndarray, " pair"]:
    """Give each pair one number that tells its kind. The real part has the two states, and the other the distance."""
    return spans.before * n_states + spans.after + 1j * spans.lengths


def _kinds_from_keys(keys: Complex[np.ndarray, " kind"], n_states: int) -> Pairs:
    """Undo `_kind_keys`. The kinds are padded, so that similar cohorts share their programs."""
    n_padded = max(LEAST_PAIRS, next_power_of_two(len(keys)))
    keys = np.pad(keys, (0, n_padded - len(keys)))
    before, after = np.divmod(keys.real.astype(np.int32), n_states)
    return Pairs(before, after, lengths=keys.imag.copy())


def _listed_pairs(spans: Spans, paths: Panel) -> Iterator[Panel]:
    """Give these paths their pairs, in one panel for each padded number of pairs."""
    n_pairs = np.bincount(spans.owners, minlength=len(paths.owners))
    first_pairs = np.cumsum(n_pairs) - n_pairs
    widths = 2 ** np.ceil(np.log2(n_pairs.clip(LEAST_PAIRS))).astype(int)
    # A last pair of zeros is appended, which position -1 takes as padding.
    all_pairs = [np.append(field, field[:0].sum()) for field in (spans.before, spans.after, spans.lengths)]
    for width in np.unique(widths):
        rows = np.flatnonzero(widths == width)
        positions = first_pairs[rows, None] + np.arange(width)
        positions[np.arange(width) >= n_pairs[rows, None]] = -1
        pairs = Pairs._make(field[positions] for field in all_pairs)
        yield Panel(pairs, paths.columns[rows], paths.weights[rows], paths.owners[rows])


class Panels:
    """The panels of a cohort, whose weights are divided by `mean_weight`. Making them reads the cohort's kinds."""

    def __init__(
        self, runner: Runner, data: Iterable[Records], jumps: Jumps, terms: Terms, mean_weight: float = 1.0
    ) -> None:
        self._runner = runner
        self._data = data
        self._jumps = jumps
        self._terms = terms
        self._mean_weight = mean_weight
        self._whole = only_batch(data)
        if self._whole is None:
            self._keys = self._distinct_keys()
        else:
            self._keys = cached_if_resident(self._whole, "kinds of pair", jumps.states, self._distinct_keys)
        self.kinds = _kinds_from_keys(self._keys, len(jumps.states)) if len(self._keys) <= MAX_KINDS else None
        """The kinds of pair that the rows count, or None if there are too many and the rows list their pairs."""

    def _batches(self) -> Iterator[Records]:
        for batch in self._data:
            yield from map(batch.in_states(self._jumps.states).take, batch.slices())

    def _distinct_keys(self) -> Complex[np.ndarray, " kind"]:
        """Give the sorted keys of the cohort's kinds of pair, or only some of them if there are too many."""
        keys = np.zeros(0, complex)

        def add_keys(records: Records) -> np.ndarray:
            nonlocal keys
            batch_keys = _kind_keys(between_records(records, at_visits=True), len(records.states))
            keys = pd.unique(np.append(keys, batch_keys))[: MAX_KINDS + 1]
            return keys

        def batches_until_too_many() -> Iterator[Records]:
            for records in self._batches():
                yield records
                if len(keys) > MAX_KINDS:
                    return

        merged = merge_if_any(add_keys, batches_until_too_many(), np.union1d)
        return keys if merged is None else np.sort(merged)

    def _batch_panels(self, records: Records) -> Iterator[Panel]:
        """Give a row to each path of a batch, in one or more panels. Raise if the jumps cannot explain a pair."""
        spans = between_records(records, at_visits=True)
        self._jumps.refuse_impossible_pairs(records, spans, at_visits=True)
        n_paths = len(records)
        paths = Panel(
            visits=None,
            columns=self._terms.of_paths(records),
            weights=records.weights / self._mean_weight,
            owners=np.arange(n_paths),
        )
        if self.kinds is None:
            yield from _listed_pairs(spans, paths)
            return
        n_kinds = len(self.kinds.lengths)
        kind_numbers = pd.Index(self._keys).get_indexer(_kind_keys(spans, len(records.states)))
        counts = np.bincount(spans.owners * n_kinds + kind_numbers, minlength=n_paths * n_kinds)
        yield paths._replace(visits=counts.reshape(n_paths, n_kinds).astype(float))

    def _merged(self, panel: Panel) -> Panel:
        """Merge the individuals who have the same counts and covariates into one row."""
        if isinstance(panel.visits, Pairs):
            return panel
        counts_by_kind = np.transpose(panel.visits)[: len(self._keys)]
        distinct = distinct_rows([*counts_by_kind, *np.transpose(panel.columns)], np.asarray(panel.weights))
        merged = jax.tree.map(lambda field: field[distinct.rows], panel)
        return merged._replace(weights=distinct.weights)

    def _merged_panels(self) -> Iterator[Panel]:
        for records in self._batches():
            yield from map(self._merged, self._batch_panels(records))

    def _grouped_panels(self, sandwich: Sandwich) -> Iterator[Panel]:
        """Give the unmerged panels, with the groups of a sandwich in their owners' place."""
        sandwich.restart()
        for records in self._batches():
            groups, factors = sandwich.assign(records)
            for panel in self._batch_panels(records):
                yield panel._replace(owners=groups[panel.owners], weights=panel.weights * factors[panel.owners])

    @property
    def _tile_rows(self) -> int:
        if self.kinds is not None:
            return self._runner.tile_records // RECORDS_PER_ROW
        records_per_row = RECORDS_PER_ENTRY * len(self._jumps.states) ** 2
        return max(LEAST_TILE_ROWS, next_power_of_two(self._runner.tile_records / records_per_row))

    @property
    def _cache_key(self) -> Hashable:
        """What two fits share if they make the same rows of a cohort."""
        arrays = [self._jumps.origins, self._jumps.targets, self._jumps.is_exact]
        if self.kinds is not None:
            arrays.extend(self.kinds)
        return self._jumps.states, self._terms.text, *(array.tobytes() for array in arrays)

    def held_rows(self) -> HostRows:
        """Give the merged rows, held for many passes. A cohort on the device keeps them for the next such fit."""
        rows = HostRows(self._runner, self._merged_panels, self._tile_rows)
        if self._whole:
            rows.hold_beside(self._whole, "panels", self._cache_key)
        else:
            rows.hold()
        return rows

    def group_scores(self, sandwich: Sandwich, model: Clusters) -> Float[np.ndarray, "slot parameter"]:
        """Sum the paths' scores within the groups of a sandwich."""
        rows = HostRows(self._runner, lambda: self._grouped_panels(sandwich), self._tile_rows)
        inputs = MixtureScoreInputs(model, np.zeros(sandwich.n_slots))
        return sandwich.scores(rows, MIXTURE_GROUP_SCORES, inputs, self._whole, self._cache_key)

    def clusters(
        self, log_rates: Float[np.ndarray, "cluster jump"], log_odds: Float[np.ndarray, "cluster column"]
    ) -> Clusters:
        """Give the mixture with these parameters, in the form that the kernels take with these panels."""
        unused_coefficients = np.zeros((self._jumps.n_jumps, 1))
        chain = self._jumps.kernel_model(unused_coefficients, at_visits=True)
        return Clusters(chain, log_rates, log_odds, self.kinds)

    def log_densities(self, model: Clusters) -> Float[np.ndarray, "path cluster"]:
        """Compute the joint log density of each path and cluster."""
        by_batch = []
        for records in self._batches():
            densities = np.empty((len(records), model.n_clusters))
            for panel in self._batch_panels(records):
                densities[panel.owners] = map_rows(self._runner, joint_log_densities, panel, model, PATHS_AT_ONCE)
            by_batch.append(densities)
        return np.concatenate(by_batch)


def visit_log_densities(
    runner: Runner,
    records: Records,
    jumps: Jumps,
    log_rates: Float[np.ndarray, "cluster jump"],
    log_weights: Float[np.ndarray, " cluster"],
) -> Float[np.ndarray, "path cluster"]:
    """Compute the joint log density of each path and cluster, also for the paths that have no weight."""
    unweighted = replace(records, weights=np.ones(len(records)))
    with as_separate_cohort():
        panels = Panels(runner, [unweighted], jumps, Terms.intercept())
    return panels.log_densities(panels.clusters(log_rates, log_odds=log_weights[:, None]))
