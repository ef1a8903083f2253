"""From a cohort's sums to its components: the eigenproblem of each model, and what is only rounding in its answer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.kernels.components.eigen import (
    Eigenproblem,
    all_eigenpairs,
    diagonals,
    inner_products,
    leading_eigenpairs,
    resolution,
)
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.components.products import Blocks
from cfda_jax.kernels.components.sums import Moments, Sums, is_sparse, merge_sums, moments_from_sums
from cfda_jax.pytrees import Leaf

# These margins multiply the relative rounding error, in the entries of G and in V itself.
COVARIANCE_MARGIN = 8
MEAN_MARGIN = 100
# Squares that were summed without a centre may keep an error of this share of the squared mean.
UNCENTRED_ROUNDING = 1e-11


class Metric(NamedTuple):
    """The choice of the eigenproblem's right-hand matrix, which is all that tells the two models apart.

    With M the basis's Gram matrix, block x is F_x + ridge M for the optimal encoding. It is M / w_x for the MFPCA, in
    which a state of weight 0 drops out.
    """

    ridge: Float[Leaf, ""] = 0.0
    state_weights: Float[Leaf, " state"] | None = None
    """The MFPCA's w, or None for the optimal encoding."""
    least_noise: float = 0.0
    """A floor under the noise, as a share of the diagonal. Whitening would amplify float32's rounding in G."""


def right_hand_side(products: Blocks, features: Features, metric: Metric) -> Blocks:
    """Compute a model's right-hand matrix, given the cohort's F."""
    if metric.state_weights is None:
        F = products.F + metric.ridge * features.gram
        noise = products.noise
    else:
        F = features.gram * ratio(1, metric.state_weights)[:, None, None]
        noise = resolution(F.dtype) * diagonals(F)
    return Blocks(F, jnp.maximum(noise, metric.least_noise * diagonals(F)))


def eigenproblem(moments: Moments, features: Features, metric: Metric) -> Eigenproblem:
    """Pose a model's eigenproblem for a cohort with these moments."""
    F, noise = right_hand_side(Blocks(moments.F, moments.noise), features, metric)
    return Eigenproblem(moments.G, F, noise)


class Rounding(NamedTuple):
    """How exactly a cohort's G is known."""

    entries: float
    """The relative error of its entries."""
    eigenvalues: float
    """The share of the first eigenvalue below which any other is null."""


class Spectrum(NamedTuple):
    """A solved eigenproblem."""

    G: Float[Leaf, "feature feature"]
    F: Float[Leaf, "state basis basis"]
    """The right-hand matrix, with 0 for the functions that the data do not reach."""
    eigenvalues: Float[Leaf, " component"]
    vectors: Float[Leaf, "component feature"]
    is_resolved: Bool[Leaf, " component"]
    """Whether each eigenvalue stands above the rounding error of G."""
    remainder: Float[Leaf, ""]
    """The sum of the eigenvalues that were not asked for."""


def _rounding_errors(
    vectors: Float[Array, "component feature"], moments: Moments, n_states: int, relative_error: float
) -> Float[Array, " component"]:
    """Bound the error of each eigenvalue a' G a that comes from the rounding of G."""
    magnitudes = jnp.abs(vectors)
    # An entry G_jk is off by a share of sqrt(G_jj G_kk).
    standard_deviations = jnp.sqrt(jnp.diagonal(moments.G).clip(0))
    errors = COVARIANCE_MARGIN * relative_error * (magnitudes @ standard_deviations) ** 2
    # V is off by a share of its mean, which looks like variance even if all paths are alike.
    errors += ((MEAN_MARGIN * relative_error * magnitudes) @ jnp.abs(moments.mean)) ** 2
    if is_sparse(n_states):
        errors += (UNCENTRED_ROUNDING * magnitudes**2) @ moments.mean**2
    return errors


def solve_spectrum(
    sums: Sums, features: Features, metric: Metric, rounding: Rounding, count: int | None = None
) -> Spectrum:
    """Solve a cohort's eigenproblem for all eigenpairs, or for the first `count`."""
    moments = moments_from_sums(sums, features)
    problem = eigenproblem(moments, features, metric)
    remainder: Array | float = 0.0
    if count:
        pairs, remainder = leading_eigenpairs(problem, count)
    else:
        pairs = all_eigenpairs(problem)
    eigenvalues, vectors = pairs

    errors = _rounding_errors(vectors, moments, features.n_states, rounding.entries)
    is_resolved = eigenvalues > jnp.maximum(errors, rounding.eigenvalues * eigenvalues[0])
    is_reached = diagonals(problem.F) > problem.noise
    F = problem.F * is_reached[:, :, None] * is_reached[:, None, :]
    return Spectrum(problem.G, F, eigenvalues, vectors, is_resolved, remainder)


def explained_variance(
    vectors: Float[Array, "component feature"], sums: Sums, features: Features, metric: Metric
) -> Float[Array, ""]:
    """Sum the Rayleigh quotients a' G a / a' F a of some vectors in a cohort."""
    G, F, _ = eigenproblem(moments_from_sums(sums, features), features, metric)
    variances = ((vectors @ G) * vectors).sum(axis=-1)
    return ratio(variances, inner_products(vectors, F, vectors)).sum()


def held_out_variances(
    folds: Sums, features: Features, ridges: Float[Array, " ridge"], n_components: int
) -> Float[Array, " ridge"]:
    """Cross-validate the encoding: for each ridge, sum what it explains of the folds that it was not fitted on.

    The sums have a leading axis of folds, in the sense of cross-validation.
    """
    n_folds = len(folds.centred.weight)

    def fold_sums(fold: Int[Array, ""]) -> Sums:
        return jax.tree.map(lambda field: field[fold % n_folds], folds)

    def validate_on(held_out: Int[Array, ""]) -> Float[Array, " ridge"]:
        def add_fold(offset: Int[Array, ""], total: Sums) -> Sums:
            return merge_sums(total, fold_sums(held_out + offset))

        training_sums = jax.lax.fori_loop(2, n_folds, add_fold, fold_sums(held_out + 1))
        training_moments = moments_from_sums(training_sums, features)

        def explained_with(ridge: Float[Array, ""]) -> Float[Array, ""]:
            vectors = all_eigenpairs(eigenproblem(training_moments, features, Metric(ridge))).vectors
            return explained_variance(vectors[:n_components], fold_sums(held_out), features, Metric())

        return jax.lax.map(explained_with, ridges)

    return jax.lax.map(validate_on, jnp.arange(n_folds)).sum(axis=0)


class StateShares(NamedTuple):
    """Functions of time for each state, with how common the state is where each of them lives."""

    shares: Float[Array, "state direction"]
    """The mean of the state's probability over time, weighted by the square of the function."""
    directions: Float[Array, "state direction basis"]
    """The functions' coefficients. They are orthonormal in M, and orthogonal in F."""


def state_shares(F: Float[Array, "state basis basis"], gram: Float[Array, "basis basis"]) -> StateShares:
    """Solve F_x b = share M b for each state x. A small share marks times at which few are in that state."""
    inverse_factor = jnp.linalg.inv(jnp.linalg.cholesky(gram))
    shares, columns = jnp.linalg.eigh(inverse_factor @ F @ inverse_factor.T)
    return StateShares(shares, columns.mT @ inverse_factor)
