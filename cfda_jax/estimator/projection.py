"""The passes that take each path's integrals V through a kernel, without ever holding V for the whole cohort."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Array, Float, PyTree

from cfda_jax.basis.base import BoundBasis
from cfda_jax.data.records import Records
from cfda_jax.engine.chunks import Footprint
from cfda_jax.engine.feeds import Feed, cohort_feed
from cfda_jax.engine.passes import per_path
from cfda_jax.engine.runner import Runner
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.components.scores import Projection, scores
from cfda_jax.kernels.components.sums import is_sparse

# With very many states, V is formed only for the long paths, and a path is given room for one part in this many of it.
SPARSE_SAVING = 8


@lru_cache(4)
def cached_features(basis: BoundBasis, n_states: int, dtype: np.dtype) -> Features:
    """Give a basis's `Features`. A small fit would spend much of its time on building their table again and again."""
    return Features.from_basis(basis, n_states, dtype)


def _footprint(features: Features) -> Footprint:
    """Give what a kernel holds that forms V: Phi and its differences for each record, and V for each path."""
    return Footprint(per_record=2 * features.n_basis, per_path=features.size)


def sums_feed(records: Records, features: Features) -> Feed:
    """Feed a cohort to `kernels.components.sums.SUMS`, in tiles of a size that suits it."""
    footprint = _footprint(features)._replace(total=features.size**2)
    if is_sparse(features.n_states):
        footprint = footprint._replace(per_path=features.size // SPARSE_SAVING)
    return cohort_feed(records, footprint)


def map_paths(
    runner: Runner,
    records: Records,
    features: Features,
    function: Callable[[Any, Any], Array],
    inputs: PyTree,
    shape: tuple[int, ...] = (),
) -> Float[np.ndarray, "path ..."]:
    """Apply a kernel `function(tile, inputs)` that forms V, and that gives an array of this shape for each path."""
    footprint = _footprint(features)._replace(result=math.prod(shape))
    return per_path(runner, cohort_feed(records, footprint), function, inputs, np.empty((len(records), *shape)))


def project(runner: Runner, records: Records, projection: Projection) -> Float[np.ndarray, "path component"]:
    """Compute the scores (V - mean) a of whole paths."""
    return map_paths(runner, records, projection.features, scores, projection, shape=(len(projection.vectors),))
