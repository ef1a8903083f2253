"""The one way for a method to run a kernel on every chunk of a cohort."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Generic, TypeVar

import jax
import numpy as np
from tqdm import tqdm

from cfda_jax.engine.runner import Runner
from cfda_jax.engine.tiles import Chunk, Pair

Tiles = TypeVar("Tiles")
Inputs = TypeVar("Inputs")
Result = TypeVar("Result")


def add_trees(first: Result, second: Result) -> Result:
    return jax.tree.map(lambda left, right: left + right, first, second)


@dataclass(frozen=True)
class Pass(Generic[Tiles, Inputs, Result]):
    """One pass over a cohort. Threads `load` and run several chunks at a time; results come in the chunks' order."""

    runner: Runner
    kernel: Callable[[Tiles, Inputs], Result]
    """Compiled once for each value and shape, so it must be hashable: a function, or a frozen dataclass."""
    chunks: Iterable[Chunk]
    load: Callable[[Chunk], tuple[Tiles, Inputs]]
    """A chunk's tiles, whose rows are divided among the devices, and the inputs that every device gets whole."""

    def totals(
        self, add: Callable[[Result, Result], Result] = add_trees, bar: tqdm | None = None
    ) -> dict[Pair, Result]:
        """The sum of the results, apart for each bucket of single jumps, whose kernel may give another shape."""
        totals: dict[Pair, Result] = {}
        for chunk, parts in self.runner.map(partial(self._run, chunk) for chunk in self.chunks):
            pair = chunk.bucket.pair
            totals[pair] = reduce(add, [totals[pair], *parts] if pair in totals else parts)
            if bar is not None:
                bar.update(chunk.n_paths)
        return totals

    def total(self, add: Callable[[Result, Result], Result] = add_trees, bar: tqdm | None = None) -> Result:
        """The sum of the results of all chunks."""
        return reduce(add, self.totals(add, bar).values())

    def per_path(self, out: np.ndarray) -> np.ndarray:
        """Fill a row of `out` for each path, from a kernel that gives an array of shape (tile, row, ...)."""

        def fill(chunk: Chunk) -> int:
            parts, slots, count = list(map(np.asarray, self._run(chunk)[1])), chunk.slots.ravel(), chunk.n_paths
            rows = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
            out[slots[:count]] = rows.reshape(len(slots), *out.shape[1:])[:count]
            return count

        with self.runner.progress("Scoring", len(out)) as bar:
            for count in self.runner.map(partial(fill, chunk) for chunk in self.chunks):
                bar.update(count)
        return out

    def _run(self, chunk: Chunk) -> tuple[Chunk, list[Result]]:
        return chunk, self.runner.run(self.kernel, *self.load(chunk))
