"""The pass that sums the moments of a cohort."""

from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from tqdm import tqdm

from cfda_jax.basis.base import BoundBasis, Integrator
from cfda_jax.components.features import Features, tile_sums
from cfda_jax.data.padded import Padded
from cfda_jax.data.records import Records
from cfda_jax.engine.passes import Pass
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.tiles import Chunk, buckets, reduce_tiles
from cfda_jax.kernels.sums import Sums, merge


@dataclass(frozen=True)
class ChunkSums:
    n_states: int
    dtype: np.dtype

    def __call__(self, tiles: Padded, integrator: Integrator) -> Sums:
        of_tile = partial(tile_sums, integrator=integrator, n_states=self.n_states, dtype=self.dtype)
        return jax.tree.map(lambda field: field[None], reduce_tiles(of_tile, merge, tiles))


def cohort_sums(runner: Runner, records: Records, basis: BoundBasis, bar: tqdm) -> Sums:
    """The cohort's sums, with a leading axis of length 1."""
    features = Features(basis, len(records.states))

    def load(chunk: Chunk) -> tuple[Padded, Integrator]:
        return features.pack(records, chunk), features.integrator

    kernel, chunks = ChunkSums(features.n_states, runner.dtype), features.chunks(runner, buckets(records))
    return features.merged(Pass(runner, kernel, chunks, load).totals(merge, bar))
