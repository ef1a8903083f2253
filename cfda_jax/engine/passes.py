"""The one way for a method to run a kernel on every chunk of a cohort."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import cache, partial, reduce
from itertools import chain
from typing import Generic, TypeVar

import jax
import numpy as np
from tqdm import tqdm

from cfda_jax.engine.processes import gather
from cfda_jax.engine.runner import DeviceFull, Runner
from cfda_jax.engine.tiles import PADDING_ROW, Bucket, Chunk, is_light

T = TypeVar("T")
Tiles = TypeVar("Tiles")
Inputs = TypeVar("Inputs")
Result = TypeVar("Result")


IN_FLIGHT = 4
RETRIES = 3


def add_trees(first: Result, second: Result) -> Result:
    return jax.tree.map(lambda left, right: left + right, first, second)


def added_in_all(parts: Iterator[Result]) -> Result:
    """The sum of the parts of all processes, some of which may have none."""

    def own() -> Result | None:
        return None if (first := next(parts, None)) is None else reduce(add_trees, parts, first)

    return reduce(add_trees, (share for share in gather(own) if share is not None))


@cache
def _on_devices(add: Callable[[Result, Result], Result]) -> Callable[[Result, Result], Result]:
    return jax.jit(jax.vmap(add))


@dataclass(frozen=True)
class Pass(Generic[Tiles, Inputs, Result]):
    """One pass over a cohort. Threads `load` and run several chunks at a time; results come in the chunks' order."""

    runner: Runner
    kernel: Callable[[Tiles, Inputs], Result]
    """Compiled once for each value and shape, so it must be hashable: a function, or a frozen dataclass."""
    chunks: Iterable[Chunk]
    load: Callable[[Chunk], tuple[Tiles, Inputs]]
    """A chunk's tiles, whose rows are divided among the devices, and the inputs that every device gets whole."""
    suits_numpy: Callable[[Bucket], bool] = is_light
    """The buckets for which the kernel's method `in_numpy` stands in, if it has one and the runner allows."""

    def total(self, add: Callable[[Result, Result], Result] = add_trees, bar: tqdm | None = None) -> Result:
        """The sum of the results of all chunks."""
        return self._with_retries(partial(self._add_on_host if self.runner.on_cpu else self._add_on_devices, add, bar))

    def per_path(self, out: np.ndarray, shows_progress: bool = True) -> np.ndarray:
        """Fill a row of `out` for each path, from a kernel that gives an array of shape (tile, row, ...)."""

        def fill(chunk: Chunk) -> None:
            parts, slots = list(map(np.asarray, self._run(chunk))), chunk.slots.ravel()
            rows = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
            rows, real = rows.reshape(len(slots), *out.shape[1:]), slots != PADDING_ROW
            if real.all():
                out[slots] = rows
            else:
                out[slots[real]] = rows[real]

        with self.runner.progress("Scoring", len(out)) if shows_progress else nullcontext() as bar:
            self._with_retries(lambda chunks: list(self._results(fill, bar, chunks)))
        return out

    def _run(self, chunk: Chunk) -> list[Result]:
        return self.runner.run(self.kernel, *self.load(chunk), self.suits_numpy(chunk.bucket))

    def _results(self, run: Callable[[Chunk], T], bar: tqdm | None, chunks: Iterable[Chunk]) -> Iterator[T]:
        def counted(chunk: Chunk) -> tuple[int, T]:
            return chunk.n_paths, run(chunk)

        for count, result in self.runner.map(partial(counted, chunk) for chunk in chunks):
            yield result
            if bar is not None:
                bar.update(count)

    def _add_on_host(
        self, add: Callable[[Result, Result], Result], bar: tqdm | None, chunks: Iterable[Chunk]
    ) -> Result:
        return reduce(add, chain.from_iterable(self._results(self._run, bar, chunks)))

    def _add_on_devices(
        self, add: Callable[[Result, Result], Result], bar: tqdm | None, chunks: Iterable[Chunk]
    ) -> Result:
        """The host waits only to keep the queue short, and fetches the total once."""
        results = self._results(lambda chunk: self.runner.launch(self.kernel, *self.load(chunk)), bar, chunks)
        with self.runner.scope():
            under_way = deque([next(results)])
            for result in results:
                under_way.append(_on_devices(add)(under_way[-1], result))
                if len(under_way) > IN_FLIGHT:
                    jax.block_until_ready(under_way.popleft())
            return reduce(add, self.runner.fetch(under_way[-1]))

    def _with_retries(self, work: Callable[[Iterable[Chunk]], T]) -> T:
        """If a device runs out of memory, the pass starts again with a quarter of the rows in each chunk."""
        if self.runner.on_cpu:
            return work(self.chunks)
        chunks = list(self.chunks)
        for _ in range(RETRIES):
            with suppress(DeviceFull):
                return work(chunks)
            chunks = [part for chunk in chunks for part in chunk.split(4, len(self.runner.devices))]
        return work(chunks)
