"""How the chunks of a cohort reach the kernels, on the unit window."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import DTypeLike

from cfda_jax.basis.base import BoundBasis, Integrator
from cfda_jax.data.padded import Padded
from cfda_jax.data.records import Records
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.tiles import Bucket, Chunk, chunk_shape, pack, plan
from cfda_jax.kernels.common import cast
from cfda_jax.kernels.integrals import integrals


def tile_features(
    tile: Padded, integrator: Integrator, n_states: int, dtype: DTypeLike
) -> Float[Array, "path feature"]:
    """V in this precision. F's few terms cancel, and cost little, so they stay in float64."""
    return integrals(*cast((tile, integrator), dtype), n_states=n_states).reshape(len(tile.weights), -1)  # type: ignore[misc]


class Features:
    """How the chunks of a cohort reach the device, and how their features stand for V."""

    def __init__(self, basis: BoundBasis, n_states: int) -> None:
        self.basis, self.unit, self.n_states = basis, basis.on_unit_window(), n_states
        self.integrator = self.unit.integrator()

    def chunk_shape(self, runner: Runner, bucket: Bucket) -> tuple[int, int]:
        return chunk_shape(runner, bucket, 2 * self.basis.size, self.n_states * self.basis.size)

    def chunks(self, runner: Runner, found: Iterable[Bucket]) -> Iterator[Chunk]:
        return plan(found, partial(self.chunk_shape, runner))

    def on_unit_window(self, times: np.ndarray) -> np.ndarray:
        """In place."""
        times -= self.basis.window[0]
        times /= self.basis.length
        return times

    def pack(self, records: Records, chunk: Chunk, weighted: bool = True) -> Padded:
        tiles = pack(records, chunk, weighted)
        self.on_unit_window(np.asarray(tiles.times))
        return tiles

    @property
    def scale(self) -> float:
        """V on the user's window, over V on the unit window."""
        return self.basis.amplitude * self.basis.length
