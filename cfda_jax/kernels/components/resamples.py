"""Solves the eigenproblem of each of the bootstrap's resamples, and aligns its signs with those of the full fit."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.basis.base import BoundBasis
from cfda_jax.data.packed import Packed, Tensors
from cfda_jax.kernels.common import kernel
from cfda_jax.kernels.components.arguments import check_paths_and_basis, unknown_time
from cfda_jax.kernels.components.eigen import Eigenpairs, inner_products, top_eigenpairs
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.components.moments import cohort_moments
from cfda_jax.kernels.components.spectrum import Metric, eigenproblem
from cfda_jax.kernels.components.sums import Moments, Sums, moments_from_sums
from cfda_jax.kernels.devices import TILE_SCALE
from cfda_jax.kernels.folds import largest_divisor
from cfda_jax.pytrees import Leaf

T = TypeVar("T")
R = TypeVar("R")

# On a CPU, resamples are solved this many numbers at a time, which stay in cache.
NUMBERS_AT_ONCE = 1 << 17


def map_resamples(function: Callable[[T], R], resamples: T, numbers_per_resample: int) -> R:
    """Apply a function along the leading axis, with `vmap` over as many resamples at a time as suit the device."""
    n_resamples = len(jax.tree.leaves(resamples)[0])
    batch_size = largest_divisor(n_resamples, NUMBERS_AT_ONCE * TILE_SCALE.value // numbers_per_resample)
    return jax.lax.map(function, resamples, batch_size=batch_size)


class Reference(NamedTuple):
    """The components of the full fit, and its right-hand matrix."""

    vectors: Float[Leaf, "component feature"]
    F: Float[Leaf, "state basis basis"]

    def align(self, pairs: Eigenpairs) -> Eigenpairs:
        """Flip each of a resample's vectors b for which a' F b < 0, where a is the full fit's."""
        is_opposed = inner_products(self.vectors, self.F, pairs.vectors) < 0
        return pairs._replace(vectors=jnp.where(is_opposed[..., None], -pairs.vectors, pairs.vectors))


def _aligned_eigenpairs(moments: Moments, features: Features, metric: Metric, reference: Reference) -> Eigenpairs:
    """Solve one resample for as many components as the full fit has, with the same signs."""
    G, F, noise = eigenproblem(moments, features, metric)
    return reference.align(top_eigenpairs(G, F, len(reference.vectors), noise))


def solve_resamples(resamples: Sums, features: Features, metric: Metric, reference: Reference) -> Eigenpairs:
    """Solve the whole eigenproblem of each resample. The sums and the eigenpairs have a leading axis of resamples."""

    def solve(sums: Sums) -> Eigenpairs:
        return _aligned_eigenpairs(moments_from_sums(sums, features), features, metric, reference)

    return map_resamples(solve, resamples, features.size**2)


class ErrorSums(NamedTuple):
    """The sums over resamples of e and of e e' within each state, where e is a resample's vector minus the fit's."""

    errors: Float[Array, "component state basis"]
    squares: Float[Array, "component state basis basis"]


def error_sums(vectors: Float[Array, "resample component feature"], reference: Reference) -> ErrorSums:
    """Sum how far some resamples' vectors are from the full fit's, for the covariances of the coefficients."""
    n_resamples, n_components, _ = vectors.shape
    n_states, n_basis, _ = reference.F.shape
    errors = (vectors - reference.vectors).reshape(n_resamples, n_components, n_states, n_basis)
    return ErrorSums(errors.sum(axis=0), jnp.einsum("rcxi,rcxj->cxij", errors, errors))


class Resamples(NamedTuple):
    """The optimal encodings of the bootstrap's resamples."""

    eigenvalues: Float[Array, "resample component"]
    coefficients: Float[Array, "resample component state basis"]


@kernel("n_states", "n_components")
def bootstrap(
    data: Tensors, basis: BoundBasis, n_states: int, n_components: int, counts: Float[Array, "resample path"]
) -> Resamples:
    """Compute the optimal encoding of each resample, differentiably as `encode` does, and in the counts too.

    Parameters
    ----------
    data : Padded or Packed
        The paths, as `paths.pad()` or `paths.pack()` gives them.
    basis : BoundBasis
        A basis on its window, such as `cf.BSpline(10).bind((0, 1))`.
    n_states : int
        The number of states.
    n_components : int
        The number of components.
    counts : array of shape (resample, path)
        How often each path is in each resample. They multiply the case weights, and need not be whole.

    Returns
    -------
    Resamples
        The `eigenvalues` and the `coefficients` of each resample, with signs aligned to those of the full fit.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> import numpy as np
    >>> packed = cf.simulate.birth_death(200, random_state=0).pack()
    >>> counts = np.random.default_rng(0).multinomial(200, np.ones(200) / 200, size=30)
    >>> cf.kernels.bootstrap(packed, cf.BSpline(5).bind((0, 1)), 2, 3, counts).coefficients.shape
    (30, 3, 2, 5)
    """
    data, features = check_paths_and_basis(data, basis, n_states)
    n_paths = len(data.weights)
    counts = jnp.asarray(counts, features.dtype)

    moments = cohort_moments(data, features)
    full_fit = top_eigenpairs(moments.G, moments.F, n_components, moments.noise)
    reference = Reference(full_fit.vectors, moments.F)

    def encode_resample(path_counts: Float[Array, " path"]) -> Eigenpairs:
        weights = data.weights * path_counts
        resample = data.with_weights(weights) if isinstance(data, Packed) else data._replace(weights=weights)
        return _aligned_eigenpairs(cohort_moments(resample, features), features, Metric(), reference)

    # A censored resample has large tables, so these are solved one at a time.
    is_censored = unknown_time(data) is not None
    numbers_per_resample = NUMBERS_AT_ONCE * TILE_SCALE.value if is_censored else max(features.size**2, n_paths)
    eigenvalues, vectors = map_resamples(encode_resample, counts, numbers_per_resample)
    return Resamples(eigenvalues, vectors.reshape(*eigenvalues.shape, n_states, -1))
