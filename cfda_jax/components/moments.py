"""One pass over a cohort in memory: its sums, or a result per individual."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from cfda_jax.arrays import next_power_of_two
from cfda_jax.base.resampling import N_GROUPS
from cfda_jax.basis.base import BoundBasis
from cfda_jax.components.features import Features, Pair, tile_features, tile_sums
from cfda_jax.data.padded import Padded
from cfda_jax.data.records import Records
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.tiles import (
    PADDING_ROW,
    Bucket,
    Chunk,
    buckets,
    chunks,
    grouped_chunks,
    interleaved,
    map_tiles,
    reduce_tiles,
)
from cfda_jax.kernels.integrals import product_sums
from cfda_jax.kernels.sums import Sums, merge, resample

MAX_STACK_BYTES = 1 << 25


def chunk_sums(n_states: int, dtype: Any, tiles: Padded, shared: Any) -> Sums:
    """A chunk's sums, with a leading axis: of length 1, or one for each row of counts on the tiles."""
    integrator, counts = shared
    of_tile = partial(tile_sums, integrator=integrator, n_states=n_states, dtype=dtype)
    if counts is None:
        return jax.tree.map(lambda field: field[None], reduce_tiles(of_tile, merge, tiles))
    return resample(map_tiles(of_tile, tiles), counts)


def _grouped_shape(runner: Runner, features: Features, bucket: Bucket) -> tuple[int, int]:
    """Tiles just large enough for most groups, and as many as leave room for their squares."""
    (n_tiles, most_rows), devices = features.chunk_shape(runner, bucket), len(runner.devices)
    rows = min(most_rows, devices * next_power_of_two(len(bucket.rows) / N_GROUPS / devices))
    room = min(MAX_STACK_BYTES, runner.memory // (8 * runner.workers)) // (8 * features.count(bucket) ** 2)
    return min(next_power_of_two(room) // 2 * 2 or 1, 4 * n_tiles * most_rows // rows, 256), rows


def cohort_sums(
    runner: Runner,
    records: Records,
    basis: BoundBasis,
    bar: tqdm,
    resamples: tuple[np.ndarray, np.ndarray] | None = None,
) -> Sums:
    """The cohort's sums, with a leading axis. `resamples` are each individual's group, and counts on the groups."""
    features = Features(basis, len(records.states))

    def plan(bucket: Bucket) -> Iterator[Chunk]:
        if resamples is None:
            return chunks(bucket, features.chunk_shape(runner, bucket))
        return grouped_chunks(bucket, _grouped_shape(runner, features, bucket), resamples[0])

    def work(chunk: Chunk) -> tuple[Chunk, list[Sums]]:
        shared = features.integrator, None if resamples is None else resamples[1][:, chunk.groups]
        return chunk, runner.run(chunk_sums, (features.n_states, runner.dtype), features.pack(records, chunk), shared)

    totals: dict[Pair, Sums] = {}
    for chunk, parts in runner.map(partial(work, chunk) for chunk in interleaved(map(plan, buckets(records)))):
        pair = chunk.bucket.pair
        totals[pair] = reduce(merge, [totals[pair], *parts] if pair in totals else parts)
        bar.update(np.count_nonzero(chunk.slots != PADDING_ROW))
    return reduce(merge, (features.in_user_units(sums, pair) for pair, sums in totals.items()))


def per_path(runner: Runner, plan: Iterator[Chunk], work: Callable[[Chunk], list[Any]], out: np.ndarray) -> np.ndarray:
    """Fill `out` with what `work` gives for each chunk: per device, an array of shape (tile, row, ...)."""

    def fill(chunk: Chunk) -> int:
        parts, slots = work(chunk), chunk.slots.ravel()
        rows = (parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)).reshape(len(slots), *out.shape[1:])
        count = int(np.count_nonzero(slots != PADDING_ROW))
        out[slots[:count]] = rows[:count]
        return count

    with runner.progress("Scoring", len(out)) as bar:
        for count in runner.map(partial(fill, chunk) for chunk in plan):
            bar.update(count)
    return out


def chunk_scores(n_states: int, dtype: Any, tiles: Padded, shared: Any) -> Any:
    integrator, loadings, offset = shared
    return map_tiles(lambda tile: tile_features(tile, integrator, n_states, dtype).T @ loadings + offset, tiles)


def project(runner: Runner, records: Records, basis: BoundBasis, mean: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(V - mean) @ vectors.T, without ever holding V."""
    features = Features(basis, len(records.states))

    def work(chunk: Chunk) -> list[Any]:
        loadings, offset = vectors.T * features.scale, -vectors @ mean
        if chunk.bucket.pair:
            signs, shift = features.embedding(chunk.bucket.pair)
            offset = offset + shift @ loadings
            loadings = np.tensordot(signs, loadings.reshape(features.n_states, basis.size, -1), 1)
        shared = features.integrator, loadings.astype(runner.dtype), offset
        return runner.run(chunk_scores, (features.n_states, runner.dtype), features.pack(records, chunk, False), shared)

    plan = interleaved(chunks(bucket, features.chunk_shape(runner, bucket)) for bucket in buckets(records))
    return per_path(runner, plan, work, np.empty((len(records), len(vectors))))


def chunk_norms(n_states: int, tiles: Padded, shared: Any) -> Any:
    unit, coefficients = shared
    integrator = unit.integrator()

    def of_tile(tile: Padded) -> Any:
        def norms(weights: Any) -> Any:
            blocks = unit.products(product_sums(tile._replace(weights=weights), integrator, n_states)[0])
            return jax.numpy.einsum("cxi,xij,cxj->c", coefficients, blocks, coefficients)

        # a' F a is linear in the weights, so its gradient holds each path's own a' U a, and U is never formed.
        pull_back = jax.vjp(norms, tile.weights)[1]
        return jax.lax.map(lambda row: pull_back(row)[0], jax.numpy.eye(len(coefficients))).T

    return map_tiles(of_tile, tiles)


def squared_norms(runner: Runner, records: Records, basis: BoundBasis, coefficients: np.ndarray) -> np.ndarray:
    """For each path and component, the integral of the squared encoding of the path's state."""
    features = Features(basis, len(records.states))
    shared = features.unit, coefficients * basis.amplitude * basis.length**0.5

    def work(chunk: Chunk) -> list[Any]:
        return runner.run(chunk_norms, (features.n_states,), features.pack(records, chunk, False), shared)

    whole = (bucket._replace(pair=None) for bucket in buckets(records))
    plan = interleaved(chunks(bucket, features.chunk_shape(runner, bucket)) for bucket in whole)
    return per_path(runner, plan, work, np.empty((len(records), len(coefficients))))
