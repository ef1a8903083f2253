"""The pass that gives each individual's V times a matrix."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from cfda_jax.base.changes import Changes, tile_runs
from cfda_jax.base.features import Features, tile_features
from cfda_jax.base.routes import Route, routes_and_buckets
from cfda_jax.basis.base import BoundBasis, Integrator
from cfda_jax.data.padded import Padded
from cfda_jax.data.records import Records
from cfda_jax.engine.passes import Pass
from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.engine.tiles import map_tiles


class Projection(NamedTuple):
    integrator: Integrator
    loadings: Float[np.ndarray, "feature component"]
    offset: Float[np.ndarray, " component"]


@dataclass(frozen=True)
class ChunkScores:
    n_states: int
    dtype: np.dtype

    def __call__(self, tiles: Padded, onto: Projection) -> Float[Array, "tile path component"]:
        def of_tile(tile: Padded) -> Float[Array, "path component"]:
            return tile_features(tile, onto.integrator, self.n_states, self.dtype) @ onto.loadings + onto.offset

        return map_tiles(of_tile, tiles)

    def in_numpy(self, tiles: Padded, onto: Projection) -> Float[np.ndarray, "tile path component"]:
        scores, first = np.empty((*tiles.weights.shape, len(onto.offset))), 0
        for block in tile_runs(tiles, len(onto.loadings)):
            features = Changes(block, onto.integrator, self.n_states).features()
            np.add(features @ onto.loadings, onto.offset, out=scores[first : first + len(features)])
            first += len(features)
        return scores


def project(runner: Runner, records: Records, basis: BoundBasis, mean: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """(V - mean) @ vectors.T, without ever holding V."""
    features, scores = Features(basis, len(records.states)), np.empty((len(records), len(vectors)))
    (routes, found), loadings, offset = (
        routes_and_buckets(runner, records, features),
        vectors.T * features.scale,
        -vectors @ mean,
    )
    onto = Projection(features.integrator, loadings.astype(runner.dtype), offset)

    def fill(route: Route, rows: np.ndarray) -> None:
        scores[rows] = route.scores(rows, loadings, offset)

    with serial_blas():
        list(runner.map(partial(fill, route, rows) for route in routes for rows in route.pieces()))
    kernel, chunks = ChunkScores(features.n_states, runner.dtype), features.chunks(runner, found)
    return Pass(runner, kernel, chunks, lambda chunk: (features.pack(records, chunk, False), onto)).per_path(scores)
