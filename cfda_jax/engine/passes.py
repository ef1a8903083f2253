"""The one way for a method to run a kernel on a cohort: `total` for a sum, and `per_path` for a row for each path."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from tqdm import tqdm

from cfda_jax.engine.compiling import Effort
from cfda_jax.engine.feeds import Feed, Lane, Portion, Span
from cfda_jax.engine.runner import DeviceFull, Runner
from cfda_jax.kernels.folds import Fold, as_it_is, tile_of

T = TypeVar("T")
RETRIES = 3


def _start(inputs: PyTree, fold: Fold) -> PyTree:
    return fold.start(inputs)


def add_spans(total: T, spans: tuple[Span, ...], inputs: PyTree, fold: Fold) -> T:
    def add_tile(span: Span, number: Array, total: T) -> T:
        return fold.step(total, tile_of(span.paths, number, span.rows), inputs)

    for span in spans:
        total = jax.lax.fori_loop(span.first, span.first + span.count, partial(add_tile, span), total)
    return total


def stacks_of(runner: Runner, portion: Portion, function: Callable[[Any, Any], T], inputs: PyTree) -> list[T]:
    """`map_spans` of one portion, on the host."""
    return runner.run(map_spans, portion.spans, inputs, effort=portion.effort, function=function)


def _finish(first: PyTree, others: list[PyTree], inputs: PyTree, fold: Fold) -> PyTree:
    return fold.finish(reduce(fold.merge, others, first), inputs)


def map_spans(spans: tuple[Span, ...], inputs: PyTree, function: Callable[[Any, Any], T]) -> list[T]:
    """For each span, the function's results on its tiles, stacked. Those of the tiles that it lacks are 0."""
    function = jax.jit(function)  # traced once, for its shapes and for the loop

    def of_span(span: Span) -> T:
        def of_tile(number: Array) -> T:
            return function(tile_of(span.paths, span.first + number, span.rows), inputs)

        def add_tile(number: Array, stack: T) -> T:
            return jax.tree.map(lambda rows, row: rows.at[number].set(row), stack, of_tile(number))

        shapes = jax.eval_shape(of_tile, span.count)
        zeros = jax.tree.map(lambda leaf: jnp.zeros((span.most, *leaf.shape), leaf.dtype), shapes)
        return jax.lax.fori_loop(0, span.count, add_tile, zeros)

    return [of_span(span) for span in spans]


def _through_lanes(
    runner: Runner, feed: Feed, work: Callable[[Lane, Iterator[Portion]], T], bar: tqdm | None
) -> list[T]:
    """Each lane's result, in order. If a device runs out of memory, the pass starts again with smaller chunks."""

    def attempt(runner: Runner) -> list[T]:
        def portions(lane: Lane) -> Iterator[Portion]:
            for load in lane.loads:
                yield (portion := load())
                if bar is not None:
                    bar.update(sum(map(len, portion.rows)))

        lanes = feed(runner)
        if len(lanes) == 1:
            # An optimiser makes hundreds of short passes, and a thread for each would cost as much as they do.
            with runner.scope():
                return [work(lanes[0], portions(lanes[0]))]
        return list(runner.map((partial(work, lane, portions(lane)) for lane in lanes), len(lanes)))

    for _ in range(RETRIES):
        with suppress(DeviceFull):
            return attempt(runner)
        runner = runner.with_less_room()
    return attempt(runner)


def _placed(tree: T, device: jax.Device) -> T:
    """`device_put` takes its time even for arrays that are there already."""
    leaves = jax.tree.leaves(tree)
    if all(isinstance(leaf, jax.Array) and leaf.committed and leaf.device == device for leaf in leaves):
        return tree
    return jax.device_put(tree, device)


def _moved(inputs: T, device: jax.Device) -> T:
    """The results of earlier programs may lie on another device."""
    return jax.tree.map(lambda leaf: jax.device_put(leaf, device) if isinstance(leaf, jax.Array) else leaf, inputs)


def total(runner: Runner, feed: Feed, fold: Fold, inputs: PyTree, bar: tqdm | None = None) -> Any:
    """The fold's result, on the first device. Each lane keeps its sum on its device, so timing changes no result."""

    def add_lane(lane: Lane, portions: Iterator[Portion]) -> PyTree:
        own = _moved(inputs, lane.device)
        with jax.default_device(lane.device):
            running = jax.device_put(runner.call(_start, own, effort=Effort.SOME, fold=fold), lane.device)
        for portion in portions:
            spans = _placed(portion.spans, lane.device)
            # One portion is packed and sent while the one before runs, and no more.
            jax.block_until_ready(running)
            running = runner.call(add_spans, running, spans, own, in_place=True, effort=portion.effort, fold=fold)
        return jax.block_until_ready(_placed(running, runner.devices[0]))

    totals = _through_lanes(runner, feed, add_lane, bar) or [runner.call(_start, inputs, effort=Effort.SOME, fold=fold)]
    first, *others = totals
    keeps_shape = fold.finish is as_it_is
    if keeps_shape and not others:
        return first
    return runner.call(_finish, first, others, inputs, in_place=keeps_shape, effort=Effort.SOME, fold=fold)


def _as_rows(array: np.ndarray) -> np.ndarray:
    """Each row as one item, which NumPy moves several times faster."""
    flat = array.reshape(len(array), -1)
    return flat.view(np.dtype((np.void, flat.shape[1] * flat.itemsize)))[:, 0]


def per_path(
    runner: Runner,
    feed: Feed,
    function: Callable[[Any, Any], Array],
    inputs: PyTree,
    out: np.ndarray,
    task: str | None = "Scoring",
) -> np.ndarray:
    """Fill a row of `out` for each path. `function(tile, inputs)` gives a row for each path of a tile."""

    def fill_lane(lane: Lane, portions: Iterator[Portion]) -> None:
        for portion in portions:
            spans = _placed(portion.spans, lane.device)
            own = _moved(inputs if portion.inputs is None else portion.inputs, lane.device)
            stacks = runner.call(map_spans, spans, own, effort=portion.effort, function=function)
            for rows, stack in zip(portion.rows, stacks, strict=True):
                found = np.asarray(stack, out.dtype).reshape(-1, *out.shape[1:])
                _as_rows(out)[rows] = _as_rows(found)[: len(rows)]

    with runner.progress(task, len(out)) if task else nullcontext() as bar:
        _through_lanes(runner, feed, fill_lane, bar)
    return out
