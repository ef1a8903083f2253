"""How a function of one tile of paths becomes a function of a cohort.

A formula is written for a tile. `fold_over` and `map_over` take it through a `Padded` or a `Packed` under `jit` and
`grad`, and `engine.passes` takes the same formula through chunks, devices and threads.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import count
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from cfda_jax.data.packed import Packed, Paths, SingleJumps, Tensors, by_path, width_of

T = TypeVar("T")


def add_trees(first: T, second: T) -> T:
    return jax.tree.map(lambda left, right: left + right, first, second)


def as_it_is(total: T, inputs: PyTree) -> T:
    return total


class Fold(NamedTuple):
    """A sum over paths. Its parts are plain functions, and all else that they need is in a pytree of `inputs`."""

    start: Callable[[Any], Any]
    """From the inputs, the total of no paths."""
    step: Callable[[Any, Any, Any], Any]
    """From a total, a tile and the inputs, the next total."""
    merge: Callable[[Any, Any], Any] = add_trees
    finish: Callable[[Any, Any], Any] = as_it_is
    """From the last total and the inputs, the result."""


@cache
def side_by_side(*folds: Fold) -> Fold:
    """Several sums in one pass. Their inputs and their results are tuples."""

    def each(part: str, *arguments: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(getattr(fold, part)(*own) for fold, *own in zip(folds, *arguments, strict=True))

    def step(totals: tuple[Any, ...], tile: Paths, inputs: tuple[Any, ...]) -> tuple[Any, ...]:
        return each("step", totals, [tile] * len(folds), inputs)

    return Fold(partial(each, "start"), step, partial(each, "merge"), partial(each, "finish"))


def even_part(size: int, most: int) -> int:
    """The largest divisor of `size` that is not above `most`."""
    return size // next(parts for parts in count(-(-size // max(1, most))) if size % parts == 0)


def tile_of(paths: T, number: Int[Array, ""], rows: int | None) -> T:
    """If `rows` is None, the tiles are stacked along the first axis."""
    if rows is None:
        return jax.tree.map(lambda field: field[number], paths)
    return by_path(lambda field: field.reshape(-1, rows, *field.shape[1:])[number], paths)


def buckets_of(data: Tensors) -> tuple[Paths, ...]:
    return data.buckets if isinstance(data, Packed) else (data,)


def single_paths(data: Tensors) -> Tensors:
    """For the Markov kernels, which take one state at a time, and a gap for unknown time."""
    if any(paths.states.ndim == 3 for paths in buckets_of(data)):
        raise ValueError(
            "A Markov kernel cannot take soft states, since the chances of the states at each time do not say which "
            "jumps were made. Give state numbers, or give the logarithms to kernels.hidden_states as emissions."
        )
    unknown = data.unknown if isinstance(data, Packed) else None
    if unknown is not None and unknown.sizes != (len(unknown.coding.places),):
        raise ValueError("A Markov kernel needs paths that are in exactly one state whenever they are seen.")
    return data


def in_cohort_order(data: Tensors, results: Sequence[T]) -> T:
    """From results with a row for each slot of each bucket."""
    if not isinstance(data, Packed):
        return results[0]

    def placed(*parts: Array) -> Array:
        whole = jnp.zeros((len(data.weights), *parts[0].shape[1:]), parts[0].dtype)
        for rows, part in zip(data.rows, parts, strict=True):
            whole = whole.at[rows].set(part, mode="drop", wrap_negative_indices=False)
        return whole

    return jax.tree.map(placed, *results)


def as_tiles(paths: Paths, data: Tensors, least_rows: int = 1) -> Paths:
    """A bucket, with a leading axis of tiles on every field, also on those that all paths share."""
    rows = len(paths.weights)
    if isinstance(data, Packed):
        rows = even_part(rows, max(data.tile_records // width_of(paths), least_rows))
    tiles = by_path(lambda field: field.reshape(-1, rows, *field.shape[1:]), paths)
    if isinstance(tiles, SingleJumps):
        copies = len(tiles.weights), 1
        return tiles._replace(window=jnp.tile(tiles.window, copies), states=jnp.tile(tiles.states, copies))
    return tiles


def _scan(step: Callable[[T, Paths], tuple[T, Any]], carry: T, data: Tensors, least_rows: int) -> tuple[T, list[Any]]:
    """Through all tiles. A gradient computes each tile anew, and so keeps none. A `Padded` is one tile."""
    if not isinstance(data, Packed):
        carry, result = step(carry, data)
        return carry, [result]
    results = []
    for paths in data.buckets:
        tiles = as_tiles(paths, data, least_rows)
        carry, stacked = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), carry, tiles)
        results.append(jax.tree.map(lambda field: field.reshape(-1, *field.shape[2:]), stacked))
    return carry, results


def fold_over(fold: Fold, data: Tensors, inputs: PyTree, least_rows: int = 1) -> Any:
    total = _scan(lambda total, tile: (fold.step(total, tile, inputs), None), fold.start(inputs), data, least_rows)[0]
    return fold.finish(total, inputs)


def map_over(function: Callable[[Paths, Any], T], data: Tensors, inputs: PyTree) -> T:
    """`function(tile, inputs)` gives a row for each path, and so does this."""
    return in_cohort_order(data, _scan(lambda _, tile: (None, function(tile, inputs)), None, data, 1)[1])
