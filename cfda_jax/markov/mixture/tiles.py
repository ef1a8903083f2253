"""Moves the statistics of a cohort into the tiles over which EM loops.

They come in a stack for each chunk of paths. Every shape of tile adds an E step to EM's program, and every tile a dozen
launches to each of its steps on a GPU. So paths whose statistics are alike are packed together, whatever their lengths.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from cfda_jax.data.sizes import ceil_divide, next_power_of_two, previous_power_of_two
from cfda_jax.engine.chunks import TileRange
from cfda_jax.engine.runner import Runner
from cfda_jax.kernels.markov.mixture import Statistics

# A stack has room for at least so many paths, so that small cohorts and all samples share their programs.
LEAST_CAPACITY = 1 << 13

Columns = Int[np.ndarray, " feature"]


def _by_path(statistics: Statistics) -> list[np.ndarray]:
    """List the arrays whose last axis runs over the paths."""
    return jax.tree.leaves(statistics._replace(columns=None))


def _n_paths(stack: TileRange) -> int:
    """Count the paths of a stack, up to the last that has a weight."""
    weighted = np.flatnonzero(stack.paths.weights[: stack.count])
    return int(weighted[-1]) + 1 if len(weighted) else 0


def _numbers_per_path(stack: TileRange) -> int:
    return sum(array[0, ..., 0].size for array in _by_path(stack.paths))


def _affordable_rows(runner: Runner, stack: TileRange) -> int:
    return previous_power_of_two(runner.numbers_per_worker / _numbers_per_path(stack))


def _most_tile_rows(runner: Runner, stacks: list[TileRange]) -> int:
    """Keep the size of tile that fits a core's cache. An accelerator takes as many paths as the memory allows."""
    if runner.tile_scale > 1:
        return _affordable_rows(runner, stacks[0])
    return next_power_of_two(max(stack.paths.weights.shape[1] for stack in stacks))


def _segments(n_paths: int, source_rows: int, first: int, target_rows: int) -> Iterator[tuple[Any, Any]]:
    """Index the runs of paths that lie within one tile of a source, and within one of a target from path `first` on."""
    n_done = 0
    while n_done < n_paths:
        source_tile, source_row = divmod(n_done, source_rows)
        target_tile, target_row = divmod(first + n_done, target_rows)
        length = min(n_paths - n_done, source_rows - source_row, target_rows - target_row)
        yield (
            np.s_[source_tile, ..., source_row : source_row + length],
            np.s_[target_tile, ..., target_row : target_row + length],
        )
        n_done += length


def _empty_slots(like: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Make an array that adds nothing to the likelihood. A state or a cell of -1 marks an empty slot."""
    return np.full(shape, -1, like.dtype) if like.dtype.kind == "i" else np.zeros(shape, like.dtype)


def _widened(stack: TileRange, wider: TileRange) -> TileRange:
    """Give the paths of a stack the columns and the slots of a wider one. A column that this lacks has no effect."""
    n_paths = _n_paths(stack)
    tile_rows = stack.paths.weights.shape[1]
    n_tiles = max(1, ceil_divide(n_paths, tile_rows))
    narrow = jax.tree.map(lambda array: array[:n_tiles, ..., :n_paths], stack.paths._replace(columns=None))
    is_same_column = wider.paths.columns[0][:, None] == stack.paths.columns[0]

    def with_more_slots(array: np.ndarray, like: np.ndarray) -> np.ndarray:
        padded = _empty_slots(array, (n_tiles, like.shape[1], array.shape[-1]))
        padded[:, : array.shape[1]] = array
        return padded

    unsummed, stays = jax.tree.map(
        with_more_slots, (narrow.unsummed, narrow.stays), (wider.paths.unsummed, wider.paths.stays)
    )
    features = _empty_slots(narrow.features, (n_tiles, len(is_same_column), narrow.features.shape[-1]))
    wider_places, narrow_places = np.nonzero(is_same_column)
    features[:, wider_places] = narrow.features[:, narrow_places]
    paths = narrow._replace(features=features, columns=wider.paths.columns, unsummed=unsummed, stays=stays)
    return TileRange(paths, first=0, count=n_tiles, tile_rows=None, capacity=n_tiles)


def _packed(runner: Runner, stacks: list[TileRange]) -> TileRange:
    """Copy the paths of stacks that are alike into one, without gaps."""
    like = stacks[0].paths
    n_paths = sum(map(_n_paths, stacks))
    n_slots = next_power_of_two(max(n_paths, min(LEAST_CAPACITY, _affordable_rows(runner, stacks[0]))))
    tile_rows = min(n_slots, _most_tile_rows(runner, stacks))
    capacity = n_slots // tile_rows
    packed = jax.tree.map(
        lambda array: _empty_slots(array, (capacity, *array.shape[1:-1], tile_rows)), like._replace(columns=None)
    )
    first = 0
    for stack in stacks:
        array_pairs = list(zip(_by_path(stack.paths), _by_path(packed), strict=True))
        n_in_stack = _n_paths(stack)
        for source, target in _segments(n_in_stack, stack.paths.weights.shape[1], first, tile_rows):
            for source_array, target_array in array_pairs:
                target_array[target] = source_array[source]
        first += n_in_stack
    packed = packed._replace(columns=np.tile(like.columns[0], (capacity, 1)))
    return TileRange(packed, first=0, count=ceil_divide(n_paths, tile_rows), tile_rows=None, capacity=capacity)


def repacked(runner: Runner, all_columns: Columns, stacks: list[TileRange]) -> list[TileRange]:
    """Pack stacks of statistics into as few as pay. Paths join wider ones if they fill no more than one tile of those.

    Any path can be held in `all_columns`. Paths that make one and the same jump may come with fewer.
    """
    by_layout: dict[Hashable, list[TileRange]] = defaultdict(list)
    for stack in stacks:
        by_layout[_numbers_per_path(stack), tuple(stack.paths.columns[0])].append(stack)

    def n_slot_numbers(group: list[TileRange]) -> int:
        return _numbers_per_path(group[0]) - group[0].paths.features.shape[1]

    def has_all_columns(group: list[TileRange]) -> bool:
        return np.array_equal(group[0].paths.columns[0], all_columns)

    groups: list[list[TileRange]] = []
    wider = None
    for group in sorted(by_layout.values(), key=lambda group: (-n_slot_numbers(group), not has_all_columns(group))):
        if wider and sum(map(_n_paths, group)) <= _most_tile_rows(runner, wider):
            wider.extend(_widened(stack, wider[0]) for stack in group)
            continue
        groups.append(group)
        if has_all_columns(group):
            wider = group
    return [_packed(runner, group) for group in groups]
