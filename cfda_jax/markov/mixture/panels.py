"""A cohort's visits, as the rows that the kernels of a mixture take."""

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from cfda_jax.covariates.terms import Terms
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.engine.passes import map_rows
from cfda_jax.engine.resident import cached_if_resident
from cfda_jax.engine.rows import HostRows
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import only_batch
from cfda_jax.engine.totals import as_separate_cohort, merge_if_any
from cfda_jax.kernels.markov.visit_mixture import (
    MIXTURE_GROUP_SCORES,
    Clusters,
    MixtureScoreInputs,
    Pairs,
    Panel,
    joint_log_densities,
)
from cfda_jax.markov.chain.intervals import Spans, between_records, distinct_rows
from cfda_jax.markov.chain.jumps import Jumps
from cfda_jax.markov.sandwich import Sandwich

# With up to so many kinds of pair, each individual is held as the count of each.
MAX_KINDS = 128
# Otherwise individuals are padded to so many pairs, or twice, four times, ... as many.
LEAST_PAIRS = 8
PATHS_AT_ONCE = 512


def _keys(spans: Spans, n_states: int) -> np.ndarray:
    return spans.before * n_states + spans.after + 1j * (spans.ends - spans.starts)


class Panels:
    """Weights are divided by `unit`."""

    def __init__(
        self,
        runner: Runner,
        data: Iterable[Records],
        jumps: Jumps,
        terms: Terms,
        unit: float = 1.0,
    ) -> None:
        self._runner = runner
        self._data = data
        self._jumps = jumps
        self._terms = terms
        self._unit = unit
        self._whole = only_batch(data)
        if self._whole is None:
            keys = self._distinct_keys()
        else:
            keys = cached_if_resident(self._whole, "kinds of pair", jumps.states, self._distinct_keys)
        self.kinds: Pairs | None = None
        if len(keys) <= MAX_KINDS:
            # Spare kinds let similar cohorts share their programs.
            self._keys = keys
            keys = np.pad(keys, (0, max(LEAST_PAIRS, next_power_of_two(len(keys))) - len(keys)))
            self.kinds = Pairs(*np.divmod(keys.real.astype(np.int32), len(jumps.states)), keys.imag.copy())

    def _batches(self) -> Iterator[Records]:
        for batch in self._data:
            yield from map(batch.in_states(self._jumps.states).take, batch.slices())

    def _distinct_keys(self) -> np.ndarray:
        """Give the sorted keys of the cohort's kinds of pair, or only some of them if there are too many."""
        keys = np.zeros(0, complex)

        def add_keys(records: Records) -> np.ndarray:
            nonlocal keys
            batch_keys = _keys(between_records(records, at_visits=True), len(records.states))
            keys = pd.unique(np.append(keys, batch_keys))[: MAX_KINDS + 1]
            return keys

        def batches_until_too_many() -> Iterator[Records]:
            for records in self._batches():
                yield records
                if len(keys) > MAX_KINDS:
                    return

        merged = merge_if_any(add_keys, batches_until_too_many(), np.union1d)
        return keys if merged is None else np.sort(merged)

    def _of_batch(self, records: Records) -> Iterator[Panel]:
        spans = between_records(records, at_visits=True)
        self._jumps.check(records, spans, at_visits=True)
        everyone = Panel(None, self._terms.of_paths(records), records.weights / self._unit, np.arange(len(records)))
        if self.kinds is not None:
            size = len(self.kinds.lengths)
            places = spans.owners * size + pd.Index(self._keys).get_indexer(_keys(spans, len(records.states)))
            counts = np.bincount(places, minlength=len(records) * size).reshape(-1, size)
            yield everyone._replace(visits=counts.astype(float))
            return
        counts = np.bincount(spans.owners, minlength=len(records))
        widths = 2 ** np.ceil(np.log2(counts.clip(LEAST_PAIRS))).astype(int)
        fields = [np.append(field, field[:0].sum()) for field in (spans.before, spans.after, spans.ends - spans.starts)]
        for width in np.unique(widths):
            rows = np.flatnonzero(widths == width)
            places = (np.cumsum(counts) - counts)[rows, None] + np.arange(width)
            places[np.arange(width) >= counts[rows, None]] = -1
            yield Panel(Pairs(*(field[places] for field in fields)), *(field[rows] for field in everyone[1:]))

    def _merged(self, panel: Panel) -> Panel:
        """Individuals with the same counts and covariates are one row."""
        if isinstance(panel.visits, Pairs):
            return panel
        counts = np.transpose(panel.visits)[: len(self._keys)]
        rows, weights = distinct_rows([*counts, *np.transpose(panel.columns)], np.asarray(panel.weights))
        return jax.tree.map(lambda field: field[rows], panel)._replace(weights=weights)

    def passes(self, sandwich: Sandwich | None = None) -> HostRows:
        """With a sandwich, its groups take the owners' place."""

        def pieces() -> Iterator[Panel]:
            if sandwich:
                sandwich.restart()
            for records in self._batches():
                if sandwich is None:
                    yield from map(self._merged, self._of_batch(records))
                    continue
                groups, factors = sandwich.assign(records)
                for panel in self._of_batch(records):
                    yield panel._replace(owners=groups[panel.owners], weights=panel.weights * factors[panel.owners])

        if self.kinds is not None:
            return HostRows(self._runner, pieces, self._runner.tile_records // 4)
        rows = next_power_of_two(self._runner.tile_records / (8 * len(self._jumps.states) ** 2))
        return HostRows(self._runner, pieces, max(8, rows))

    @property
    def _key(self) -> Hashable:
        states, *arrays = self._jumps
        return states, self._terms.text, *(array.tobytes() for array in (*arrays, *(self.kinds or ())))

    def group_scores(self, sandwich: Sandwich, model: Clusters) -> np.ndarray:
        inputs = MixtureScoreInputs(model, np.zeros(sandwich.n_slots))
        return sandwich.scores(self.passes(sandwich), MIXTURE_GROUP_SCORES, inputs, self._whole, self._key)

    def held(self) -> HostRows:
        """For many passes. A cohort on the device keeps the rows for the next fit with the same jumps and terms."""
        table = self.passes()
        if self._whole:
            table.hold_beside(self._whole, "panels", self._key)
        else:
            table.hold()
        return table

    def joint(self, model: Clusters) -> np.ndarray:
        """The log density of each path and cluster."""
        runner = self._runner

        def of_batch(records: Records) -> np.ndarray:
            found = np.empty((len(records), len(model.log_rates)))
            for panel in self._of_batch(records):
                found[panel.owners] = map_rows(runner, joint_log_densities, panel, model, PATHS_AT_ONCE)
            return found

        return np.concatenate(list(map(of_batch, self._batches())))


def visit_log_densities(
    runner: Runner, records: Records, jumps: Jumps, log_rates: np.ndarray, log_weights: np.ndarray
) -> np.ndarray:
    """Of all paths, whatever their weights."""
    with as_separate_cohort():
        panels = Panels(runner, [replace(records, weights=np.ones(len(records)))], jumps, Terms.intercept())
    return panels.joint(clusters_of(jumps, log_rates, log_weights[:, None], panels.kinds))


def clusters_of(jumps: Jumps, log_rates: np.ndarray, log_odds: np.ndarray, kinds: Pairs | None) -> Clusters:
    return Clusters(jumps.model(np.zeros((len(jumps.origins), 1)), None, at_visits=True), log_rates, log_odds, kinds)
