"""The optimal encoding and the MFPCA as differentiable functions of a cohort."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.arrays import ratio
from cfda_jax.basis.base import BoundBasis
from cfda_jax.data.packed import Tensors
from cfda_jax.kernels.common import kernel
from cfda_jax.kernels.components.arguments import check_paths_and_basis
from cfda_jax.kernels.components.eigen import top_eigenpairs
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.components.moments import cohort_moments, cohort_scores
from cfda_jax.kernels.components.resamples import Reference
from cfda_jax.kernels.components.scores import Projection
from cfda_jax.kernels.components.spectrum import Metric, eigenproblem


class Components(NamedTuple):
    """The top components of a cohort, and the scores of its paths on them."""

    eigenvalues: Float[Array, " component"]
    coefficients: Float[Array, "component state basis"]
    scores: Float[Array, "path component"]


def _top_components(
    data: Tensors,
    features: Features,
    metric: Metric,
    n_components: int,
    reference_vectors: Float[Array, "component state basis"] | None,
) -> Components:
    """Solve G a = lambda F a with a' F a = 1, where `metric` chooses F, and compute the scores z = (V - mean V) a.

    A vector a is flipped if r' F a < 0 for its reference vector r.
    """
    moments = cohort_moments(data, features)
    G, F, noise = eigenproblem(moments, features, metric)
    pairs = top_eigenpairs(G, F, n_components, noise)
    if reference_vectors is not None:
        pairs = Reference(reference_vectors.reshape(n_components, -1), F).align(pairs)
    eigenvalues, vectors = pairs
    scores = cohort_scores(data, Projection(features, moments.mean, vectors))
    coefficients = vectors.reshape(n_components, features.n_states, -1)
    return Components(eigenvalues, coefficients, scores)


@kernel("n_states", "n_components")
def encode(
    padded: Tensors,
    basis: BoundBasis,
    n_states: int,
    n_components: int,
    reference: Float[Array, "component state basis"] | None = None,
) -> Components:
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
    reference : array of shape (component, state, basis function) or None
        Earlier `coefficients`, such as those of the last step of training. Each component takes the sign with which it
        agrees with them, so its scores do not flip. Without them, or where they are 0, the signs are the estimator's.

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
    data, features = check_paths_and_basis(padded, basis, n_states)
    reference_vectors = None if reference is None else jnp.asarray(reference, features.dtype)
    return _top_components(data, features, Metric(), n_components, reference_vectors)


@kernel("n_states", "n_components")
def mfpca(
    padded: Tensors,
    basis: BoundBasis,
    n_states: int,
    n_components: int,
    state_weights: Float[Array, " state"] | None = None,
    reference: Float[Array, "component state basis"] | None = None,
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
    reference : array of shape (component, state, basis function) or None
        Earlier `coefficients`, such as those of the last step of training. Each component takes the sign with which it
        agrees with them, so its scores do not flip. Without them, or where they are 0, the signs are the estimator's.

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
    data, features = check_paths_and_basis(padded, basis, n_states)
    if state_weights is None:
        state_weights = jnp.ones(n_states, features.dtype)
    else:
        state_weights = jnp.asarray(state_weights, features.dtype)
    state_weights = state_weights / state_weights.sum()

    # The scores weight state x by w_x, so an eigenvector holds w_x times the eigenfunction's coefficients.
    reference_vectors = None if reference is None else jnp.asarray(reference, features.dtype) * state_weights[:, None]
    components = _top_components(data, features, Metric(state_weights=state_weights), n_components, reference_vectors)
    return components._replace(coefficients=ratio(components.coefficients, state_weights[:, None]))
