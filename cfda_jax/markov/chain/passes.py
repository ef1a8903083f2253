"""Passes over a cohort's intervals, which stay on the devices if they fit, and are otherwise made anew in each pass."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from cfda_jax.aliases import States
from cfda_jax.arrays import next_power_of_two
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.records import Records
from cfda_jax.engine.feeds import Lane, Portion, Span, in_lanes
from cfda_jax.engine.passes import added_in_all, total
from cfda_jax.engine.runner import DeviceFull, Runner
from cfda_jax.kernels.folds import Fold
from cfda_jax.kernels.rates import Intervals
from cfda_jax.markov.chain.intervals import intervals_of, merged

TILES = 512
LEAST_ROWS = 16


def _portions(runner: Runner, intervals: Intervals, n_states: int) -> list[Portion]:
    """Of one shape, whatever the number of intervals."""
    rows = max(LEAST_ROWS, next_power_of_two(runner.tile_records / (4 * n_states**2)))
    tiles = max(1, min(TILES, runner.chunk_records // rows))
    size = tiles * rows

    def portion(first: int) -> Portion:
        count = min(size, len(intervals.owners) - first)
        spare = [(0, size - count), (0, 0)]
        fields = (np.pad(field[first : first + size], spare[: field.ndim]) for field in intervals)
        return Portion((Span(Intervals(*fields), 0, -(-count // rows), rows, tiles),), ())

    return list(map(portion, range(0, len(intervals.owners), size)))


def _total(runner: Runner, portions: list[Portion], fold: Fold, inputs: PyTree) -> Any:
    def feed(runner: Runner) -> list[Lane]:
        return in_lanes(runner, [partial(Portion, *portion) for portion in portions])

    return jax.device_get(total(runner, feed, fold, inputs))


class IntervalPasses:
    """Weights are divided by `unit`."""

    def __init__(
        self, runner: Runner, data: Iterable[Records], states: States, terms: Terms, at_visits: bool, unit: float = 1.0
    ) -> None:
        self._runner = runner
        self._data = data
        self._states = states
        self._terms = terms
        self._at_visits = at_visits
        self._unit = unit
        self._held: list[Portion] | None = None

    def pieces(self) -> Iterator[tuple[Records, Intervals]]:
        for batch in self._data:
            for records in map(batch.in_states(self._states).take, batch.slices()):
                found = intervals_of(records, self._terms, self._at_visits)
                yield records, found._replace(weights=found.weights / self._unit)

    def _merged_portions(self) -> Iterator[list[Portion]]:
        return (_portions(self._runner, merged(intervals), len(self._states)) for _, intervals in self.pieces())

    def hold(self) -> None:
        held: list[Portion] = []
        room = self._runner.memory / 2
        devices = self._runner.devices
        with suppress(DeviceFull), self._runner.scope():
            for portions in self._merged_portions():
                for portion in portions:
                    room -= sum(field.nbytes for field in portion.spans[0].paths)
                    if room < 0:
                        return
                    held.append(Portion(jax.device_put(portion.spans, devices[len(held) % len(devices)]), ()))
            self._held = held

    def total(self, fold: Fold, inputs: PyTree) -> Any:
        """Over the intervals of all processes, on the host."""
        parts = self._merged_portions() if self._held is None else [self._held]
        return added_in_all(_total(self._runner, portions, fold, inputs) for portions in parts)

    def total_of(self, intervals: Intervals, fold: Fold, inputs: PyTree) -> Any:
        return _total(self._runner, _portions(self._runner, intervals, len(self._states)), fold, inputs)
