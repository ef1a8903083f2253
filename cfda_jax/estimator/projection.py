"""The passes that take each individual's V."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Array, PyTree

from cfda_jax.basis.base import BoundBasis
from cfda_jax.data.records import Records
from cfda_jax.engine.chunks import Footprint
from cfda_jax.engine.feeds import Feed, cohort_feed
from cfda_jax.engine.passes import per_path
from cfda_jax.engine.runner import Runner
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.components.scores import Projection, scores
from cfda_jax.kernels.components.sums import is_sparse


@lru_cache(4)
def features_of(basis: BoundBasis, n_states: int, dtype: np.dtype) -> Features:
    """Remembered, since a small fit would spend much of its time on building the basis's table again."""
    return Features.of(basis, n_states, dtype)


def sums_feed(records: Records, features: Features) -> Feed:
    """For `kernels.sums.SUMS`, which forms V only for the long paths if the states are many."""
    per_path = features.size // 8 if is_sparse(features.n_states, 0) else features.size
    return cohort_feed(records, Footprint(2 * features.n_basis, per_path, total=features.size**2))


def each_path(
    runner: Runner,
    records: Records,
    features: Features,
    function: Callable[[Any, Any], Array],
    inputs: PyTree,
    *shape: int,
) -> np.ndarray:
    """A result of this shape for each path, from a kernel that takes V."""
    footprint = Footprint(2 * features.n_basis, features.size, result=int(np.prod(shape)))
    return per_path(runner, cohort_feed(records, footprint), function, inputs, np.empty((len(records), *shape)))


def project(runner: Runner, records: Records, onto: Projection) -> np.ndarray:
    """(V - mean) @ vectors.T, without ever holding V."""
    return each_path(runner, records, onto.features, scores, onto, len(onto.vectors))
