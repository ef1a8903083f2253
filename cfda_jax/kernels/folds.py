"""Turns a function of one tile of paths into a function of a cohort.

A tile is a rectangle of padded paths, small enough to be taken at once, and each formula is written for one. A fold is
a sum over tiles. `fold_over` and `map_over` take a formula through a `Padded` or a `Packed` under `jit` and `grad`, and
`engine.passes` takes the same formula through chunks, devices and threads.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from cfda_jax.data.packed import Packed, Paths, SingleJumps, Tensors, by_path, width_of
from cfda_jax.data.sizes import ceil_divide

T = TypeVar("T")


def add_trees(first: T, second: T) -> T:
    """Add two pytrees of one shape, leaf by leaf."""
    return jax.tree.map(lambda left, right: left + right, first, second)


def keep_total(total: T, inputs: PyTree) -> T:
    """Finish a fold whose total is already its result."""
    return total


class Fold(NamedTuple):
    """A sum over paths. Its parts are plain functions, and all else that they need is in a pytree of `inputs`."""

    start: Callable[[Any], Any]
    """`start(inputs)` gives the total of no paths."""
    step: Callable[[Any, Any, Any], Any]
    """`step(total, tile, inputs)` gives the total with a tile added."""
    merge: Callable[[Any, Any], Any] = add_trees
    """`merge(total, other_total)` gives the total of two sets of paths."""
    finish: Callable[[Any, Any], Any] = keep_total
    """`finish(total, inputs)` gives the result from the total of all paths."""


@cache
def side_by_side(*folds: Fold) -> Fold:
    """Make one fold of several, so that they share a pass. Its inputs and its result are tuples of theirs."""

    def start(inputs: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(fold.start(fold_inputs) for fold, fold_inputs in zip(folds, inputs, strict=True))

    def step(totals: Sequence[Any], tile: Paths, inputs: Sequence[Any]) -> tuple[Any, ...]:
        by_fold = zip(folds, totals, inputs, strict=True)
        return tuple(fold.step(total, tile, fold_inputs) for fold, total, fold_inputs in by_fold)

    def merge(first_totals: Sequence[Any], second_totals: Sequence[Any]) -> tuple[Any, ...]:
        by_fold = zip(folds, first_totals, second_totals, strict=True)
        return tuple(fold.merge(first, second) for fold, first, second in by_fold)

    def finish(totals: Sequence[Any], inputs: Sequence[Any]) -> tuple[Any, ...]:
        by_fold = zip(folds, totals, inputs, strict=True)
        return tuple(fold.finish(total, fold_inputs) for fold, total, fold_inputs in by_fold)

    return Fold(start, step, merge, finish)


def largest_divisor(size: int, limit: int) -> int:
    """Give the largest divisor of `size` that is not above `limit`."""
    n_parts = ceil_divide(size, max(1, limit))
    while size % n_parts:
        n_parts += 1
    return size // n_parts


def tile_of(paths: T, number: Int[Array, ""], tile_rows: int | None) -> T:
    """Take one tile of so many rows. If `tile_rows` is None, the tiles are stacked along the first axis."""
    if tile_rows is None:
        return jax.tree.map(lambda array: array[number], paths)
    return by_path(lambda array: array.reshape(-1, tile_rows, *array.shape[1:])[number], paths)


def buckets_of(data: Tensors) -> tuple[Paths, ...]:
    """Give a cohort's rectangles of paths. A `Padded` is one."""
    return data.buckets if isinstance(data, Packed) else (data,)


def single_paths(data: Tensors) -> Tensors:
    """Give the data back if they suit a Markov kernel, which takes one state at a time and gaps for unknown time."""
    if any(paths.states.ndim == 3 for paths in buckets_of(data)):
        raise ValueError(
            "A Markov kernel cannot take soft states, since the chances of the states at each time do not say which "
            "jumps were made. Give state numbers, or give the logarithms to kernels.hidden_states as emissions."
        )
    unknown = data.unknown if isinstance(data, Packed) else None
    if unknown is not None and unknown.sizes != (len(unknown.coding.places),):
        raise ValueError("A Markov kernel needs paths that are in exactly one state whenever they are seen.")
    return data


def in_cohort_order(data: Tensors, bucket_results: Sequence[T]) -> T:
    """Put results with a row for each row of each bucket in the order of the cohort's paths, without the spare rows."""
    if not isinstance(data, Packed):
        return bucket_results[0]

    def scatter(*bucket_arrays: Array) -> Array:
        ordered = jnp.zeros((len(data.weights), *bucket_arrays[0].shape[1:]), bucket_arrays[0].dtype)
        for positions, array in zip(data.rows, bucket_arrays, strict=True):
            ordered = ordered.at[positions].set(array, mode="drop", wrap_negative_indices=False)
        return ordered

    return jax.tree.map(scatter, *bucket_results)


def as_tiles(paths: Paths, data: Tensors, least_rows: int = 1) -> Paths:
    """Give a bucket a leading axis of tiles on every array, also on those that all its paths share."""
    tile_rows = len(paths.weights)
    if isinstance(data, Packed):
        tile_rows = largest_divisor(tile_rows, max(data.tile_records // width_of(paths), least_rows))
    tiles = by_path(lambda array: array.reshape(-1, tile_rows, *array.shape[1:]), paths)
    if isinstance(tiles, SingleJumps):
        copies = len(tiles.weights), 1
        return tiles._replace(window=jnp.tile(tiles.window, copies), states=jnp.tile(tiles.states, copies))
    return tiles


def _scan_tiles(
    step: Callable[[T, Paths], tuple[T, Any]], carry: T, data: Tensors, least_rows: int = 1
) -> tuple[T, list[Any]]:
    """Scan all tiles as `lax.scan` does, and give the last carry and each bucket's rows of output.

    A gradient computes each tile anew, so its memory does not grow with the cohort. A `Padded` is one tile.
    """
    if not isinstance(data, Packed):
        carry, output = step(carry, data)
        return carry, [output]
    bucket_outputs = []
    for paths in data.buckets:
        tiles = as_tiles(paths, data, least_rows)
        carry, by_tile = jax.lax.scan(jax.checkpoint(step, prevent_cse=False), carry, tiles)
        bucket_outputs.append(jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), by_tile))
    return carry, bucket_outputs


def fold_over(fold: Fold, data: Tensors, inputs: PyTree, least_rows: int = 1) -> Any:
    """Sum a fold over a cohort. `least_rows` allows tiles of so many paths, however long these are."""

    def add_tile(total: Any, tile: Paths) -> tuple[Any, None]:
        return fold.step(total, tile, inputs), None

    total, _ = _scan_tiles(add_tile, fold.start(inputs), data, least_rows)
    return fold.finish(total, inputs)


def map_over(kernel: Callable[[Paths, Any], T], data: Tensors, inputs: PyTree) -> T:
    """Give a row for each path of a cohort. `kernel(tile, inputs)` gives one for each path of a tile."""

    def map_tile(no_carry: None, tile: Paths) -> tuple[None, T]:
        return None, kernel(tile, inputs)

    _, bucket_results = _scan_tiles(map_tile, None, data)
    return in_cohort_order(data, bucket_results)
