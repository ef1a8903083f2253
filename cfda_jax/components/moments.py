"""The pass that sums the moments of a cohort."""

from dataclasses import dataclass
from functools import partial, reduce
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from tqdm import tqdm

from cfda_jax.arrays import outer
from cfda_jax.base.changes import Changes, moments, tile_runs
from cfda_jax.base.features import Features, tile_features
from cfda_jax.base.routes import routes_and_buckets
from cfda_jax.basis.base import BoundBasis, Integrator
from cfda_jax.data.padded import Padded
from cfda_jax.data.records import Records
from cfda_jax.engine.passes import Pass, add_trees
from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.engine.tiles import Bucket, Chunk, is_light, reduce_tiles
from cfda_jax.kernels.common import cast
from cfda_jax.kernels.integrals import product_sums
from cfda_jax.kernels.sums import Sums, merge

# With so many states for each record of a tile, most of V is 0.
SPARSE_STATES = 3


SHIFT_SAMPLE = 64


class Centring(NamedTuple):
    integrator: Integrator
    shift: Float[np.ndarray, " feature"]
    """Near the mean, so that squares about it do not cancel."""


@dataclass(frozen=True)
class ChunkSums:
    n_states: int
    dtype: np.dtype

    def __call__(self, tiles: Padded, inputs: Centring) -> Sums:
        integrator, shift = inputs.integrator, inputs.shift.astype(self.dtype)

        def of_tile(tile: Padded) -> tuple[Array, ...]:
            roots = jnp.sqrt(tile.weights / unit).astype(self.dtype)
            spread = (tile_features(tile, integrator, self.n_states, self.dtype) - shift) * roots[:, None]
            return *cast((roots @ spread, spread.T @ spread), np.float64), *product_sums(
                tile, integrator, self.n_states
            )

        # As shares, weights of any size survive float32.
        unit = jnp.maximum(weight := tiles.weights.sum(), np.finfo(float).tiny)
        offset, squares, terms, visits = reduce_tiles(of_tile, add_trees, tiles)
        sums = Sums(weight, shift + offset, (squares - outer(offset, offset)) * weight, terms, visits)
        return jax.tree.map(lambda field: field[None], sums)

    def is_sparse(self, width: int) -> bool:
        return self.n_states > SPARSE_STATES * width

    def in_numpy(self, tiles: Padded, inputs: Centring) -> Sums:
        thin = self.is_sparse(tiles.times.shape[-1])

        def of_run(run: Padded) -> Sums:
            changes = Changes(run, inputs.integrator, self.n_states)
            mean, squares = (
                changes.sparse_moments()
                if thin
                else moments(changes.features().reshape(run.weights.size, -1).T, run.weights.ravel())  # type: ignore[arg-type]
            )
            return Sums(run.weights.sum()[None], mean[None], squares[None], *changes.term_sums())  # type: ignore[arg-type]

        return reduce(merge, map(of_run, [tiles] if thin else tile_runs(tiles, len(inputs.shift))))


def cohort_sums(runner: Runner, records: Records, basis: BoundBasis, bar: tqdm) -> Sums:
    """The cohort's sums, with a leading axis of length 1."""
    features = Features(basis, len(records.states))
    (routes, found), kernel = routes_and_buckets(runner, records, features), ChunkSums(features.n_states, runner.dtype)

    def suits_numpy(bucket: Bucket) -> bool:
        return is_light(bucket) or kernel.is_sparse(bucket.width)

    def shift_of(bucket: Bucket) -> np.ndarray:
        if runner.uses_numpy and suits_numpy(bucket):
            return np.zeros(features.n_states * basis.size)
        rows, marks = bucket.rows, np.arange(0.5, SHIFT_SAMPLE) / SHIFT_SAMPLE
        totals = np.cumsum(records.weights.take(rows))
        sample = features.pack(records, Chunk(bucket, rows[totals.searchsorted(marks * totals[-1])][None]), False)
        return Changes(sample, features.integrator, features.n_states).features()[0].mean(axis=0)

    shifts = {id(bucket): shift_of(bucket) for bucket in found}

    def load(chunk: Chunk) -> tuple[Padded, Centring]:
        return features.pack(records, chunk), Centring(features.integrator, shifts[id(chunk.bucket)])

    parts = [Pass(runner, kernel, features.chunks(runner, found), load, suits_numpy).total(merge, bar)] if found else []
    with serial_blas():
        sums = runner.map(partial(route.sums, rows) for route in routes for rows in route.pieces())
        for route in routes:
            parts.append(route.in_states(reduce(merge, islice(sums, len(route.pieces())))))
            bar.update(len(route.rows))
    total = reduce(merge, parts)
    return total._replace(mean=total.mean * features.scale, squares=total.squares * features.scale**2)
