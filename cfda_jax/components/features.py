"""Tiles as rows of features from which V follows linearly, on the unit window.

A path that jumps once, from x to y at t, has V_x = Phi(t) and V_y = Phi(1) - Phi(t). Where many make the same jump,
Phi(t) alone serves as their features: one evaluation of the basis for three, and m x m products for D x D.
"""

from collections.abc import Iterable, Iterator
from functools import partial, reduce

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import DTypeLike

from cfda_jax.arrays import ratio
from cfda_jax.basis.base import BoundBasis, Integrator
from cfda_jax.data.padded import Padded
from cfda_jax.data.records import Records
from cfda_jax.engine.runner import SHORT_PATH, Runner
from cfda_jax.engine.tiles import Bucket, Chunk, Pair, chunk_shape, pack, plan
from cfda_jax.kernels.common import cast
from cfda_jax.kernels.integrals import integrals, integrals_by_state, product_sums, term_sums
from cfda_jax.kernels.sums import Sums, merge

FEW_STATES = 12
MANY_FEATURES = 64


def tile_features(
    tile: Padded, integrator: Integrator, n_states: int, dtype: DTypeLike
) -> Float[Array, "feature path"]:
    (n_paths, width), (tile, integrator) = tile.times.shape, cast((tile, integrator), dtype)
    if width == 1:
        return integrator.antiderivative(tile.times[:, 0], basis_first=True)
    if n_states <= FEW_STATES and width <= SHORT_PATH:
        return integrals_by_state(tile, integrator, n_states).reshape(-1, n_paths)
    return integrals(tile, integrator, n_states).reshape(n_paths, -1).T


def _squares(rows: Float[Array, "feature path"]) -> Float[Array, "feature feature"]:
    """rows @ rows.T. XLA has no symmetric product, so a large one is spared its lower left quarter."""
    if len(rows) < MANY_FEATURES:
        return rows @ rows.T
    upper, lower = jnp.array_split(rows, 2)
    corner = upper @ lower.T
    return jnp.block([[upper @ upper.T, corner], [corner.T, lower @ lower.T]])


def tile_sums(tile: Padded, integrator: Integrator, n_states: int, dtype: DTypeLike) -> Sums:
    """In float64 whatever the dtype of the products. F's few terms cancel, and cost little, so they are float64 too."""
    features, weight = tile_features(tile, integrator, n_states, dtype), tile.weights.sum()
    # As shares, weights of any size survive float32.
    shares = ratio(tile.weights, weight).astype(dtype)
    mean = features @ shares
    # Unlike `centred_sums`, this holds one copy of the features, but has no derivative at weight 0.
    spread = (features - mean[:, None]) * jnp.sqrt(shares)
    mean, covariance = cast((mean, _squares(spread)), jnp.float64)
    if tile.times.shape[1] == 1:
        terms, visits = term_sums(tile, integrator, 0, 1), jnp.zeros(1)
    else:
        terms, visits = product_sums(tile, integrator, n_states)
    return Sums(weight, mean, covariance * weight, terms, visits)


class Features:
    """How the chunks of a cohort reach the device, and how their features stand for V."""

    def __init__(self, basis: BoundBasis, n_states: int) -> None:
        self.basis, self.unit, self.n_states = basis, basis.on_unit_window(), n_states
        self.integrator = self.unit.integrator()

    def count(self, bucket: Bucket) -> int:
        return self.basis.size * (1 if bucket.pair else self.n_states)

    def chunk_shape(self, runner: Runner, bucket: Bucket) -> tuple[int, int]:
        return chunk_shape(runner, bucket, 2 * self.basis.size, self.count(bucket))

    def chunks(self, runner: Runner, found: Iterable[Bucket]) -> Iterator[Chunk]:
        return plan(found, partial(self.chunk_shape, runner))

    def pack(self, records: Records, chunk: Chunk, weighted: bool = True) -> Padded:
        tiles = pack(records, chunk.slots, range(1, 2) if chunk.bucket.pair else range(chunk.bucket.width), weighted)
        times = np.asarray(tiles.times)
        times -= self.basis.window[0]
        times /= self.basis.length
        return tiles

    def embedding(self, pair: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """The signs by state and the offset, such that V = kron(signs, features) + offset."""
        before, after = np.eye(self.n_states)[list(pair)]
        return before - after, np.kron(after, self.integrator.antiderivative(np.asarray(1.0)))  # type: ignore[arg-type]

    def in_user_units(self, sums: Sums, pair: Pair) -> Sums:
        """A bucket's sums as those of V, on the user's window. Product terms do not depend on the window."""
        if pair:
            (signs, offset), weight = self.embedding(pair), sums.weight[:, None]
            before, after = np.eye(self.n_states)[list(pair), :, None, None]
            ends = after * self.unit.terms_at(1.0) - before * self.unit.terms_at(0.0)
            sums = Sums(
                sums.weight,
                np.kron(signs, sums.mean) + offset,
                np.kron(np.outer(signs, signs), sums.squares),  # type: ignore[arg-type]
                signs[:, None, None] * sums.terms + weight[..., None, None] * ends,
                weight * (before + after).ravel(),
            )
        return sums._replace(mean=sums.mean * self.scale, squares=sums.squares * self.scale**2)

    def merged(self, totals: dict[Pair, Sums]) -> Sums:
        return reduce(merge, (self.in_user_units(sums, pair) for pair, sums in totals.items()))

    @property
    def scale(self) -> float:
        """V on the user's window, over V on the unit window."""
        return self.basis.amplitude * self.basis.length
