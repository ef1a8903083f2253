"""The optimal encoding and the MFPCA as differentiable functions of a cohort."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.arrays import ratio
from cfda_jax.basis.base import BoundBasis
from cfda_jax.data.packed import Tensors
from cfda_jax.kernels.common import kernel
from cfda_jax.kernels.components.eigen import top_eigenpairs
from cfda_jax.kernels.components.integrals import Features, prepared
from cfda_jax.kernels.components.moments import cohort_moments, cohort_scores
from cfda_jax.kernels.components.scores import Projection
from cfda_jax.kernels.components.spectrum import Metric, eigenproblem


class Components(NamedTuple):
    eigenvalues: Float[Array, " component"]
    coefficients: Float[Array, "component state basis"]
    scores: Float[Array, "path component"]


def _components(data: Tensors, features: Features, metric: Metric, n_components: int) -> Components:
    moments = cohort_moments(data, features)
    G, F, noise = eigenproblem(moments, features, metric)
    values, vectors = top_eigenpairs(G, F, n_components, noise)
    found = cohort_scores(data, Projection(features, moments.mean, vectors))
    return Components(values, vectors.reshape(n_components, features.n_states, -1), found)


@kernel("n_states", "n_components")
def encode(padded: Tensors, basis: BoundBasis, n_states: int, n_components: int) -> Components:
    """Compute the optimal encoding, differentiably in the times, the weights, the knots and soft states.

    Parameters
    ----------
    padded : Padded or Packed
        The paths, as `paths.pad()` or `paths.pack()` gives them.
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
    return _components(*prepared(padded, basis, n_states), Metric(), n_components)


@kernel("n_states", "n_components")
def mfpca(
    padded: Tensors,
    basis: BoundBasis,
    n_states: int,
    n_components: int,
    state_weights: Float[Array, " state"] | None = None,
) -> Components:
    """Compute the MFPCA of the state indicators, differentiably as `encode` does, and in the state weights too.

    Parameters
    ----------
    padded : Padded or Packed
        The paths, as `paths.pad()` or `paths.pack()` gives them.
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
    data, features = prepared(padded, basis, n_states)
    shares = jnp.ones(n_states, features.dtype) if state_weights is None else jnp.asarray(state_weights, features.dtype)
    shares = shares / shares.sum()
    found = _components(data, features, Metric(state_weights=shares), n_components)
    return found._replace(coefficients=ratio(found.coefficients, shares[:, None]))
