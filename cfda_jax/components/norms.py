"""Each individual's own part of F."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cfda_jax.base.features import Features
from cfda_jax.basis.base import BoundBasis
from cfda_jax.data.padded import Padded
from cfda_jax.data.records import Records
from cfda_jax.engine.passes import Pass
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.tiles import length_buckets, map_tiles
from cfda_jax.kernels.integrals import product_sums


class Encodings(NamedTuple):
    basis: BoundBasis
    coefficients: Float[np.ndarray, "component state basis"]


def chunk_norms(tiles: Padded, encodings: Encodings) -> Float[Array, "tile path component"]:
    (basis, coefficients), integrator = encodings, encodings.basis.integrator()

    def of_tile(tile: Padded) -> Float[Array, "path component"]:
        def norms(weights: Float[Array, " path"]) -> Float[Array, " component"]:
            terms = product_sums(tile._replace(weights=weights), integrator, coefficients.shape[1])[0]
            return jnp.einsum("cxi,xij,cxj->c", coefficients, basis.products(terms), coefficients)

        # a' F a is linear in the weights, so its gradient holds each path's own a' U a, and U is never formed.
        pull_back = jax.vjp(norms, tile.weights)[1]
        return jax.lax.map(lambda row: pull_back(row)[0], jnp.eye(len(coefficients))).T

    return map_tiles(of_tile, tiles)


def squared_norms(runner: Runner, records: Records, basis: BoundBasis, coefficients: np.ndarray) -> np.ndarray:
    """For each path and component, the integral of the squared encoding of the path's state."""
    features = Features(basis, len(records.states))
    encodings = Encodings(features.unit, coefficients * basis.amplitude * basis.length**0.5)
    chunks = features.chunks(runner, length_buckets(records))
    norms = Pass(runner, chunk_norms, chunks, lambda chunk: (features.pack(records, chunk, False), encodings))
    return norms.per_path(np.empty((len(records), len(coefficients))))
