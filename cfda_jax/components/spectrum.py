"""Tells components from rounding noise."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array
from numpy.typing import DTypeLike
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal, lapack

from cfda_jax.aliases import Label
from cfda_jax.arrays import namespace
from cfda_jax.basis.base import BoundBasis
from cfda_jax.engine.runner import serial_blas
from cfda_jax.errors import listing, warn
from cfda_jax.kernels.eigen import Eigenproblem, all_eigenpairs, resolution, signs_of, times_blocks, whitening
from cfda_jax.kernels.sums import Sums

LARGE = 400
_REMEDY = 'Use Compute(dtype="float64"), or --dtype float64.'


def single_precision_noise(blocks: Array, noise: Array) -> Array:
    """F is exact to float64, but whitening would amplify float32's rounding in G."""
    return namespace(noise).maximum(noise, resolution(np.float32) * np.diagonal(blocks, axis1=-2, axis2=-1))


def _leading_eigenpairs(problem: Eigenproblem, count: int) -> tuple[np.ndarray, np.ndarray]:
    """All eigenvalues and the first vectors, from one reduction to tridiagonal form."""
    blocks, size = np.asarray(whitening(problem.F, problem.noise)), len(problem.G)
    whitened = times_blocks(times_blocks(problem.G, blocks).T, blocks)
    packed, diagonal, beside, scales, _ = lapack.dsytrd(whitened.T, lower=True, lwork=64 * size, overwrite_a=True)
    found = eigh_tridiagonal(diagonal, beside, select="i", select_range=(size - count, size - 1))[1]
    found[1:] = lapack.dormqr("L", "N", packed[1:, :-1], scales, found[1:], 64 * size)[0]
    vectors = times_blocks(found.T[::-1], blocks.mT)
    signs = signs_of(vectors * np.sqrt(np.abs(np.diagonal(problem.F, axis1=1, axis2=2))).ravel())
    return eigvalsh_tridiagonal(diagonal, beside)[::-1].clip(0), vectors * signs


def spectrum(
    problem: Eigenproblem,
    mean: np.ndarray,
    dtype: DTypeLike,
    length: float,
    estimated: bool = False,
    wanted: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """All eigenpairs, largest first. Those within the rounding error of G are null, and are set to 0.

    A G that is `estimated` from censored paths has come through long recursions, and its negative eigenvalues go too.
    Of a large problem only the `wanted` vectors are found.
    """
    few = wanted is not None and not estimated and len(problem.G) >= max(LARGE, 8 * wanted)
    with serial_blas(len(problem.G)):
        values, vectors = (
            _leading_eigenpairs(problem, wanted or 0) if few else map(np.asarray, all_eigenpairs(*problem))
        )
        eps, sizes = 1e-12 if estimated else np.finfo(dtype).eps, np.abs(vectors)
        rounding = (
            8 * eps * (sizes @ np.sqrt(np.diag(problem.G).clip(0))) ** 2 + (100 * eps * sizes @ np.abs(mean)) ** 2
        )
    real = values[: len(vectors)] > np.maximum(rounding, (1e-9 if estimated else 1e-13) * values[0])
    if few:
        return (np.minimum(values, length), vectors) if real.all() else spectrum(problem, mean, dtype, length)
    order = np.argsort(~real, kind="stable")
    # No eigenvalue can exceed the window's length for each channel, but for rounding.
    return np.minimum(values * real, length)[order], (vectors * real[:, None])[order]


def warn_of_single_precision(
    values: np.ndarray, problem: Eigenproblem, sums: Sums, basis: BoundBasis, states: Sequence[Label]
) -> None:
    traces = np.trace(basis.products(sums.terms), axis1=1, axis2=2) / np.trace(basis.gram())
    brief = (traces > 1e-14 * sums.visits) & (traces < 1e-5 * sums.visits)
    if brief.any():
        labels = [state for state, is_brief in zip(states, brief, strict=True) if is_brief]
        warn(f"float32 cannot resolve the sojourns in state {listing(labels)}: too brief for the window. {_REMEDY}")
        return
    leading = values[values > 0][:10]
    unfiltered = np.asarray(all_eigenpairs(*problem).eigenvalues)[: len(leading)]
    if (np.abs(unfiltered - leading) > 1e-4 * leading).any():
        warn(f"float32 cannot resolve this basis where some states are rare, and eigenvalues may be off. {_REMEDY}")
