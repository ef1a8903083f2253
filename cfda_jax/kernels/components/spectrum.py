"""From a cohort's sums to its components: the eigenproblem of each model, and what is rounding in its answer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cfda_jax.arrays import ratio
from cfda_jax.kernels.components.eigen import (
    Eigenproblem,
    all_eigenpairs,
    inner_products,
    leading_eigenpairs,
    resolution,
)
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.components.sums import Moments, Sums, is_sparse, merge, moments_of
from cfda_jax.pytrees import Leaf

# The error that squares which were summed without a centre may keep, as a share of the squared mean.
UNCENTRED_ROUNDING = 1e-11


class Metric(NamedTuple):
    """The right-hand matrix of the eigenproblem. With M the basis's Gram matrix, it is F + ridge M for the encoding,
    and M / w for the MFPCA, in which a state of weight 0 drops out.
    """

    ridge: Float[Leaf, ""] = 0.0
    state_weights: Float[Leaf, " state"] | None = None
    floor: float = 0.0
    """The least noise, as a share of the diagonal. Whitening would amplify float32's rounding in G."""


def right_hand_side(
    F: Float[Array, "*batch state basis basis"],
    noise: Float[Array, "*batch state basis"],
    features: Features,
    metric: Metric,
) -> tuple[Float[Array, "*batch state basis basis"], Float[Array, "*batch state basis"]]:
    if metric.state_weights is None:
        blocks = F + metric.ridge * features.gram
    else:
        blocks = features.gram * ratio(1, metric.state_weights)[:, None, None]
        noise = resolution(blocks.dtype) * jnp.diagonal(blocks, axis1=-2, axis2=-1)
    return blocks, jnp.maximum(noise, metric.floor * jnp.diagonal(blocks, axis1=-2, axis2=-1))


def eigenproblem(moments: Moments, features: Features, metric: Metric) -> Eigenproblem:
    return Eigenproblem(moments.G, *right_hand_side(moments.F, moments.noise, features, metric))


class Rounding(NamedTuple):
    """The relative error of G's entries, and the share of the first eigenvalue below which any other is null."""

    entries: float
    eigenvalues: float


class Spectrum(NamedTuple):
    G: Float[Leaf, "feature feature"]
    F: Float[Leaf, "state basis basis"]
    """The right-hand matrix, with 0 for the functions that the data do not reach."""
    eigenvalues: Float[Leaf, " component"]
    vectors: Float[Leaf, "component feature"]
    real: Bool[Leaf, " component"]
    """Whether each eigenvalue stands above the rounding error of G."""
    rest: Float[Leaf, ""]
    """The sum of the eigenvalues that were not asked for."""


def spectrum(sums: Sums, features: Features, metric: Metric, rounding: Rounding, count: int | None = None) -> Spectrum:
    """All eigenpairs, or the first `count`."""
    moments = moments_of(sums, features)
    G, F, noise = problem = eigenproblem(moments, features, metric)
    (values, vectors), rest = leading_eigenpairs(problem, count) if count else (all_eigenpairs(*problem), 0.0)
    sizes = jnp.abs(vectors)
    errors = 8 * rounding.entries * (sizes @ jnp.sqrt(jnp.diagonal(G).clip(0))) ** 2
    errors += (100 * rounding.entries * sizes @ jnp.abs(moments.mean)) ** 2
    if is_sparse(features.n_states, 0):
        errors += UNCENTRED_ROUNDING * sizes**2 @ moments.mean**2
    real = values > jnp.maximum(errors, rounding.eigenvalues * values[0])
    seen = jnp.diagonal(F, axis1=1, axis2=2) > noise
    return Spectrum(G, F * seen[:, :, None] * seen[:, None, :], values, vectors, real, rest)


def explained_variance(
    vectors: Float[Array, "component feature"], sums: Sums, features: Features, metric: Metric
) -> Float[Array, ""]:
    """The sum of the vectors' Rayleigh quotients in a cohort."""
    G, F, _ = eigenproblem(moments_of(sums, features), features, metric)
    return ratio(((vectors @ G) * vectors).sum(axis=-1), inner_products(vectors, F, vectors)).sum()


def held_out_variances(
    folds: Sums, features: Features, ridges: Float[Array, " ridge"], n_components: int
) -> Float[Array, " ridge"]:
    """For each ridge, what the encoding explains of the folds that it was not fitted on. They lead the sums' axes."""
    n_folds = len(folds.spread.weight)

    def fold(number: Array) -> Sums:
        return jax.tree.map(lambda field: field[number % n_folds], folds)

    def held_out(number: Array) -> Float[Array, " ridge"]:
        rest = jax.lax.fori_loop(2, n_folds, lambda step, total: merge(total, fold(number + step)), fold(number + 1))
        moments = moments_of(rest, features)

        def with_ridge(ridge: Array) -> Float[Array, ""]:
            vectors = all_eigenpairs(*eigenproblem(moments, features, Metric(ridge))).vectors
            return explained_variance(vectors[:n_components], fold(number), features, Metric())

        return jax.lax.map(with_ridge, ridges)

    return jax.lax.map(held_out, jnp.arange(n_folds)).sum(axis=0)


class StateShares(NamedTuple):
    shares: Float[Array, "state direction"]
    """The probability of the state, over the times of each function."""
    directions: Float[Array, "state direction basis"]
    """Functions of one state, which are orthogonal in F."""


def state_shares(F: Float[Array, "state basis basis"], gram: Float[Array, "basis basis"]) -> StateShares:
    whiten = jnp.linalg.inv(jnp.linalg.cholesky(gram))
    shares, directions = jnp.linalg.eigh(whiten @ F @ whiten.T)
    return StateShares(shares, directions.mT @ whiten)
