"""Passes over a table that was made from a cohort. It stays on the devices if it fits, or is made anew in each pass."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from cfda_jax.arrays import next_power_of_two
from cfda_jax.engine.compiling import Effort
from cfda_jax.engine.feeds import Lane, Portion, Span, in_lanes
from cfda_jax.engine.passes import added_in_all, total
from cfda_jax.engine.runner import DeviceFull, Runner
from cfda_jax.kernels.folds import Fold

# A portion holds about so many numbers for each record that a chunk of paths would.
NUMBERS_PER_RECORD = 16


class RowPasses:
    """`pieces` gives the table in parts: pytrees of arrays with a row each, in which a row of zeros adds nothing."""

    def __init__(
        self, runner: Runner, pieces: Callable[[], Iterable[PyTree]], tile_rows: int, effort: Effort = Effort.FULL
    ) -> None:
        self._runner = runner
        self._pieces = pieces
        self._tile_rows = tile_rows
        self._effort = effort
        self._held: list[Portion] | None = None

    def _portions(self, piece: PyTree) -> list[Portion]:
        """Of one shape, whatever the number of rows."""
        fields = jax.tree.leaves(piece)
        rows = self._tile_rows
        width = sum(int(np.prod(field.shape[1:])) for field in fields)
        numbers = min(
            NUMBERS_PER_RECORD * self._runner.chunk_records, self._runner.memory / (64 * self._runner.workers)
        )
        tiles = next_power_of_two(numbers / (2 * rows * width))

        def portion(first: int) -> Portion:
            count = min(tiles * rows, len(fields[0]) - first)

            def filled(field: np.ndarray) -> np.ndarray:
                own = field[first : first + count]
                spare = tiles * rows - count
                return np.concatenate([own, np.zeros((spare, *own.shape[1:]), own.dtype)]) if spare else own

            return Portion(
                (Span(jax.tree.map(filled, piece), 0, -(-count // rows), rows, tiles),), (), None, self._effort
            )

        return list(map(portion, range(0, len(fields[0]), tiles * rows)))

    def _all_portions(self) -> Iterator[list[Portion]]:
        return map(self._portions, self._pieces())

    def hold(self) -> None:
        held: list[Portion] = []
        room = self._runner.memory / 2
        devices = self._runner.devices
        with suppress(DeviceFull), self._runner.scope():
            for portions in self._all_portions():
                for portion in portions:
                    room -= sum(field.nbytes for field in jax.tree.leaves(portion.spans[0].paths))
                    if room < 0:
                        return
                    held.append(
                        portion._replace(spans=jax.device_put(portion.spans, devices[len(held) % len(devices)]))
                    )
            self._held = held

    def _total(self, portions: list[Portion], fold: Fold, inputs: PyTree) -> Any:
        def feed(runner: Runner) -> list[Lane]:
            return in_lanes(runner, [partial(Portion, *portion) for portion in portions])

        return jax.device_get(total(self._runner, feed, fold, inputs))

    def total(self, fold: Fold, inputs: PyTree) -> Any:
        """Over the rows of all processes, on the host."""
        parts = self._all_portions() if self._held is None else [self._held]
        return added_in_all(self._total(portions, fold, inputs) for portions in parts)

    def total_of(self, piece: PyTree, fold: Fold, inputs: PyTree) -> Any:
        return self._total(self._portions(piece), fold, inputs)
