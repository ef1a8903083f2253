"""Resamples as counts on groups of individuals, and the pass that sums them."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from tqdm import tqdm

from cfda_jax.arrays import next_power_of_two, outer, ratio
from cfda_jax.base.changes import Changes, tile_runs
from cfda_jax.base.features import Features, tile_features
from cfda_jax.base.routes import Route, routes_and_buckets
from cfda_jax.basis.base import BoundBasis, Integrator
from cfda_jax.data.padded import Padded
from cfda_jax.data.records import Records
from cfda_jax.engine.passes import Pass, add_trees
from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.engine.tiles import Bucket, Chunk, grouped_chunks, interleaved, map_tiles
from cfda_jax.estimator.groups import error_weights, has_frequencies, random_groups, unit_keys
from cfda_jax.kernels.common import cast
from cfda_jax.kernels.integrals import product_sums
from cfda_jax.kernels.sums import Sums

N_GROUPS = 2000
MAX_TILES = 256


class Resampling:
    """A small cohort of known `size` gets the paper's bootstrap, with a group for each individual or unit.

    All others are dealt among `N_GROUPS` at random, so that no order of the data, in batches or not, shapes the groups.
    """

    def __init__(
        self,
        n_resamples: int,
        fraction: float,
        seed: int,
        size: int | None,
        process: int | None,
        units: np.ndarray | None = None,
    ) -> None:
        self._seed, self._process, self.fraction = seed, process, fraction
        self.alone = size if size is not None and size <= N_GROUPS else 0
        self._units = units if self.alone else None
        rng, known = np.random.default_rng([seed, 0]), self.alone or N_GROUPS
        draws = rng.integers(known, size=(n_resamples, max(2, round(fraction * known))))
        drawn = np.stack([np.bincount(row, minlength=known) for row in draws])
        # Individuals who come later, through partial_fit, enter each resample independently.
        later = rng.poisson(fraction, (n_resamples, N_GROUPS - known))
        self.counts = np.hstack([drawn, later]).astype(float)

    def deal(self, seen: int, records: Records) -> np.ndarray:
        """The groups of these individuals, who come after `seen` others."""
        if (keys := unit_keys(records)) is not None:
            places = np.full(len(keys), -1) if self._units is None else pd.Index(self._units).get_indexer(keys)
            return np.where(places < 0, keys % np.uint64(N_GROUPS), places).astype(np.int16)
        if seen < self.alone:
            return np.arange(len(records), dtype=np.int16)
        return random_groups([self._seed, 1, self._process or 0], seen, len(records), N_GROUPS).astype(np.int16)


class Frame(NamedTuple):
    """Sums are taken about `shift`. With `axes`, the squares are those of the scores on them."""

    shift: Float[np.ndarray, " feature"]
    axes: Float[np.ndarray, "axis feature"] | None = None
    kept: Float[np.ndarray, "component feature"] | None = None
    """The first axes, whose products with G are wanted in all directions."""

    @property
    def n_kept(self) -> int:
        return 0 if self.kept is None else len(self.kept)

    @property
    def size(self) -> int:
        """About how many numbers a resample takes."""
        n_features = len(self.shift)
        return (
            n_features**2
            if self.axes is None or self.kept is None
            else len(self.axes) ** 2 + self.kept.size + 8 * n_features
        )


class Resampled(NamedTuple):
    """Plain sums in a frame, which add."""

    weight: Float[np.ndarray, " resample"]
    firsts: Float[np.ndarray, "resample feature"]
    squares: Float[np.ndarray, "resample entry"]
    """The upper triangle."""
    products: Float[np.ndarray, "resample component feature"]
    terms: Float[np.ndarray, "resample state cell term"]
    visits: Float[np.ndarray, "resample state"]

    def centred(self, frame: Frame) -> tuple[Sums, Float[np.ndarray, "resample component feature"]]:
        """About each resample's own mean: its sums, and its G times the kept vectors."""
        share = ratio(1, self.weight)[:, None]
        offset = self.firsts * share
        on_axes = offset if frame.axes is None else offset @ frame.axes.T
        rows, columns = np.triu_indices(size := on_axes.shape[1])
        places = np.empty((size, size), np.intp)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        squares = self.squares.take(places, axis=1) - outer(on_axes * self.weight[:, None], on_axes)
        products = (
            self.products
            if frame.kept is None
            else self.products * share[..., None] - outer(offset @ frame.kept.T, offset)
        )
        return Sums(self.weight, frame.shift + offset, squares, self.terms, self.visits), products  # type: ignore[arg-type]


class TileCounts(NamedTuple):
    integrator: Integrator
    scale: float
    frame: Frame
    counts: Float[np.ndarray, "resample tile"]


def _upper(squares: Any) -> Any:
    return squares.reshape(*squares.shape[:-2], -1).take(np.flatnonzero(np.tri(squares.shape[-1]).T), axis=-1)


def _of_route(route: Route, groups: np.ndarray, counts: np.ndarray, frame: Frame) -> Resampled:
    squares, loadings, terms, visits = route.resampled(groups, counts)
    loadings[:, 0] -= frame.shift
    on_axes = loadings if frame.axes is None else frame.axes @ loadings
    halves = on_axes @ squares
    return Resampled(
        squares[:, 0, 0],
        squares[:, 0] @ loadings.T,
        _upper(halves @ on_axes.T),
        halves[:, : frame.n_kept] @ loadings.T,
        terms,
        visits,
    )


def _moments(
    features: Float[Array, "*tile path feature"], weights: Float[Array, "*tile path"], frame: Frame
) -> tuple[Array, Array, Array]:
    centred = features - frame.shift
    scores = centred if frame.axes is None else centred @ frame.axes.T
    across = weights[..., None, :]
    weighted = scores.mT * across
    return (across @ centred)[..., 0, :], _upper(weighted @ scores), weighted[..., : frame.n_kept, :] @ centred


@dataclass(frozen=True)
class ChunkResamples:
    n_states: int
    dtype: np.dtype

    def __call__(self, tiles: Padded, inputs: TileCounts) -> Resampled:
        def of_tile(tile: Padded) -> Resampled:
            features, weight = (
                tile_features(tile, inputs.integrator, self.n_states, self.dtype),
                tile.weights.sum(),
            )
            found = _moments(*cast((features * inputs.scale, ratio(tile.weights, weight), inputs.frame), self.dtype))
            terms = product_sums(tile, inputs.integrator, self.n_states)
            return Resampled._make((weight, *(own.astype(weight.dtype) * weight for own in found), *terms))

        return jax.tree.map(lambda field: jnp.tensordot(inputs.counts, field, 1), map_tiles(of_tile, tiles))

    def in_numpy(self, tiles: Padded, inputs: TileCounts) -> Resampled:
        def of_block(block: Padded) -> tuple[np.ndarray | Array, ...]:
            changes = Changes(block, inputs.integrator, self.n_states)
            found = _moments(changes.features() * inputs.scale, block.weights, inputs.frame)
            return block.weights.sum(axis=1), *found, *changes.term_sums(by_tile=True)

        fields = map(np.concatenate, zip(*map(of_block, tile_runs(tiles, 2 * len(inputs.frame.shift))), strict=True))
        return Resampled(*(np.tensordot(inputs.counts[:, : len(field)], field, 1) for field in fields))


def _grouped_shape(runner: Runner, features: Features, bucket: Bucket, frame: Frame) -> tuple[int, int]:
    """Tiles just large enough for most groups, and as many as leave room for their sums."""
    most_rows, devices, mean = features.chunk_shape(runner, bucket)[1], len(runner.devices), len(bucket.rows) / N_GROUPS
    rows = min(most_rows, devices * next_power_of_two(mean / devices))
    room = runner.memory // (8 * runner.workers) // (8 * frame.size + 32 * rows * bucket.width)
    return min(next_power_of_two(room) // 2 * 2 or 1, MAX_TILES), rows


def resampled_sums(
    runner: Runner,
    records: Records,
    basis: BoundBasis,
    bar: tqdm,
    groups: np.ndarray,
    counts: Float[np.ndarray, "resample group"],
    fraction: float,
    frame: Frame,
) -> Resampled:
    """Each tile holds one group, whose moments are taken once."""
    features = Features(basis, len(records.states))

    def summed(weights: np.ndarray, counts: np.ndarray) -> Resampled:
        weighted = replace(records, weights=weights)

        def load(chunk: Chunk) -> tuple[Padded, TileCounts]:
            return features.pack(weighted, chunk), TileCounts(
                features.integrator, features.scale, frame, counts[:, chunk.groups]
            )

        routes, found = routes_and_buckets(runner, weighted, features, longest=3)
        chunks = interleaved(
            grouped_chunks(bucket, _grouped_shape(runner, features, bucket, frame), groups) for bucket in found
        )
        rest = Pass(runner, ChunkResamples(features.n_states, runner.dtype), chunks, load, lambda bucket: True)
        tasks = [partial(rest.total, bar=bar)] * bool(found) + [
            partial(_of_route, route, groups, counts, frame) for route in routes
        ]
        with serial_blas():
            return reduce(add_trees, runner.map(tasks))

    # A frequency w stands for independent individuals, so its count varies by sqrt(w). The rest is in every resample.
    varying = np.minimum(error_weights(records), records.weights)
    found = summed(varying, counts)
    if has_frequencies(records):
        found = add_trees(found, summed(records.weights - varying, np.full((1, N_GROUPS), fraction)))
    return found
