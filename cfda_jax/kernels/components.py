"""The optimal encoding and the MFPCA as differentiable functions of a padded cohort."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.arrays import namespace, ratio
from cfda_jax.basis.base import BoundBasis
from cfda_jax.data.padded import Padded
from cfda_jax.kernels.common import kernel, prepared
from cfda_jax.kernels.eigen import resolution, top_eigenpairs
from cfda_jax.kernels.integrals import integrals, product_sums
from cfda_jax.kernels.sums import Sums, centred_sums, moments_of


class Components(NamedTuple):
    eigenvalues: Float[Array, " component"]
    coefficients: Float[Array, "component state basis"]
    scores: Float[Array, "path component"]


@kernel("n_states", "n_components")
def encode(padded: Padded, basis: BoundBasis, n_states: int, n_components: int) -> Components:
    """Compute the optimal encoding, differentiably in the times, the weights, the knots and soft states.

    Parameters
    ----------
    padded : Padded
        The paths, as `paths.pad()` gives them.
    basis : BoundBasis
        A basis on its window, such as `cf.BSpline(10).bind((0, 1))`.
    n_states : int
        The number of states.
    n_components : int
        The number of components.

    Returns
    -------
    Components
        The `eigenvalues`, the `coefficients` and the `scores`.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> padded = cf.simulate.birth_death(2000, random_state=0).pad()
    >>> round(float(cf.kernels.encode(padded, cf.BSpline(5).bind((0, 1)), 2, 1).eigenvalues[0]), 1)
    0.5
    """
    padded, basis = prepared(padded, basis)
    integrator = basis.integrator()
    V = integrals(padded, integrator, n_states).reshape(len(padded.weights), -1)
    found = moments_of(Sums(*centred_sums(V, padded.weights), *product_sums(padded, integrator, n_states)), basis)
    values, vectors = top_eigenpairs(found.G, found.F, n_components, found.noise)
    return Components(values, vectors.reshape(n_components, n_states, -1), (V - found.mean) @ vectors.T)


def mfpca_metric(gram: Float[Array, "basis basis"], state_weights: Float[Array, " state"]) -> tuple[Array, Array]:
    """The blocks M / w that stand in for F, and their noise. A state of weight 0 drops out."""
    blocks = gram * ratio(1, state_weights)[:, None, None]
    return blocks, resolution(blocks.dtype) * namespace(blocks).diagonal(blocks, axis1=-2, axis2=-1)


@kernel("n_states", "n_components")
def mfpca(
    padded: Padded,
    basis: BoundBasis,
    n_states: int,
    n_components: int,
    state_weights: Float[Array, " state"] | None = None,
) -> Components:
    """Compute the MFPCA of the state indicators, differentiably as `encode` does, and in the state weights too.

    Parameters
    ----------
    padded : Padded
        The paths, as `paths.pad()` gives them.
    basis : BoundBasis
        A basis on its window, such as `cf.BSpline(10).bind((0, 1))`.
    n_states : int
        The number of states.
    n_components : int
        The number of components.
    state_weights : array of shape (state,) or None
        By default they are equal.

    Returns
    -------
    Components
        The `eigenvalues`, the `coefficients` and the `scores`.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> padded, basis = paths.pad(), cf.BSpline(5).bind((0, 1))
    >>> cf.kernels.mfpca(padded, basis, 2, 3).scores.shape
    (200, 3)
    """
    padded, basis = prepared(padded, basis)
    V = integrals(padded, basis.integrator(), n_states).reshape(len(padded.weights), -1)
    weight, mean, squares = centred_sums(V, padded.weights)
    shares = jnp.ones(n_states, V.dtype) if state_weights is None else jnp.asarray(state_weights, V.dtype)
    shares = shares / shares.sum()
    blocks, noise = mfpca_metric(basis.gram().astype(V.dtype), shares)
    values, vectors = top_eigenpairs(ratio(squares, weight), blocks, n_components, noise)
    coefficients = ratio(vectors.reshape(n_components, n_states, -1), shares[:, None])
    return Components(values, coefficients, (V - mean) @ vectors.T)
