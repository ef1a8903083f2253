"""Resamples of a large cohort, solved exactly in the directions that can change much, to first order in the rest."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import outer, ratio
from cfda_jax.kernels.components.eigen import Eigenpairs, all_eigenpairs, times_blocks
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.components.resamples import Frame, Reference, Resampled, in_batches
from cfda_jax.kernels.components.spectrum import Metric, StateShares, eigenproblem, right_hand_side, state_shares
from cfda_jax.kernels.components.sums import Sums, mean_products, moments_of
from cfda_jax.pytrees import Leaf

# The eigenvalues above this share of the last kept one are near it. One that rests on few individuals can fall further.
NEAR, NEAR_IF_RARE = 0.7, 0.5


def full_fit(
    sums: Sums, features: Features, metric: Metric
) -> tuple[Eigenpairs, Float[Array, "state basis basis"], Float[Array, "state basis"]]:
    """All eigenpairs, with the right-hand matrix and its noise."""
    G, F, noise = eigenproblem(moments_of(sums, features), features, metric)
    return all_eigenpairs(G, F, noise), F, noise


def cohort_shares(sums: Sums, features: Features) -> StateShares:
    return state_shares(moments_of(sums, features).F, features.gram)


class Directions(NamedTuple):
    n_near: Int[Array, ""]
    """How many of the first eigenvectors are kept ones, or near these."""
    rare: Eigenpairs
    """The eigenpairs within what the rare directions add to the near ones, smallest first."""
    is_new: Bool[Array, " rare"]
    """False for those that only fill the array."""


def changing_directions(
    fit: Eigenpairs,
    F: Float[Array, "state basis basis"],
    noise: Float[Array, "state basis"],
    rare: Float[Array, "rare feature"],
    n_components: int,
) -> Directions:
    values, vectors = fit
    numbers = jnp.arange(len(values))
    coordinates = times_blocks(rare, F) @ vectors.T
    # Where nobody was, the coordinates are rounding, and would point anywhere.
    reached = jnp.square(coordinates).sum(axis=1) > rare**2 @ noise.ravel()
    coordinates = ratio(coordinates * reached[:, None], jnp.linalg.norm(coordinates, axis=1, keepdims=True))
    rest_on_many = jnp.square(coordinates * (numbers < n_components)).sum() < 0.25
    least = jnp.where(rest_on_many, NEAR, NEAR_IF_RARE) * values[n_components - 1] - 1e-9 * values[0]
    n_near = ((values >= least) & vectors.any(axis=1)).sum()
    _, sizes, turned = jnp.linalg.svd(coordinates * (numbers >= n_near), full_matrices=False)
    is_new = sizes > 1e-6
    turned *= is_new[:, None]
    # Below 0, the filling cannot mix with the directions that count.
    rare_values, turn = jnp.linalg.eigh((turned * values) @ turned.T - jnp.diag(values[0] * ~is_new))
    return Directions(n_near, Eigenpairs(rare_values, turn.T @ turned @ vectors), is_new[::-1])


class Subspace(NamedTuple):
    """Rows of zeros fill the frame, so that similar fits share a program."""

    frame: Frame
    others: Eigenpairs
    """The far eigenpairs, and then the rare ones."""
    signs: Float[Leaf, " other"]
    """1 for those whose first-order term is added, and -1 for the part of it that the rare axes already hold."""
    eigenvalues: Float[Leaf, " component"]
    noise: Float[Leaf, "state basis"]


def _solve(sums: Resampled, space: Subspace, features: Features, metric: Metric) -> Eigenpairs:
    _, axes, followed = space.frame
    assert axes is not None and followed is not None and sums.crossed is not None
    offset = ratio(sums.firsts, sums.weight)
    G = ratio(sums.squares, sums.weight) - outer(axes @ offset, axes @ offset)
    G_followed = ratio(sums.crossed, sums.weight) - outer(followed @ offset, offset)
    F, _ = right_hand_side(*mean_products(sums.products, sums.weight, features), features, metric)
    F_axes = times_blocks(axes, F)
    # A resample may lack a rare direction altogether, which the ridge keeps from making F singular.
    ridge = (axes * space.noise.ravel()) @ axes.T / 100 + jnp.diag(~axes.any(axis=1))
    whiten = solve_triangular(jnp.linalg.cholesky(F_axes @ axes.T + ridge), jnp.eye(len(axes)), lower=True)
    values, found = jnp.linalg.eigh(whiten @ G @ whiten.T)
    values = values[::-1][: len(space.eigenvalues)]
    found = found.T[::-1][: len(values)] @ whiten

    mixing = found[:, : len(followed)] * followed.any(axis=1)
    residuals = mixing @ G_followed - values[:, None] * (mixing @ F_axes[: len(followed)])
    responses = space.signs * ratio(1, space.eigenvalues[:, None] - space.others.eigenvalues)
    corrections = (residuals @ space.others.vectors.T * responses) @ space.others.vectors
    return Eigenpairs(values + (residuals * corrections).sum(axis=-1), found @ axes + corrections)


def solve_in_subspace(
    resamples: Resampled, space: Subspace, features: Features, metric: Metric, reference: Reference
) -> Eigenpairs:
    return in_batches(
        lambda sums: reference.aligned(_solve(sums, space, features, metric)), resamples, space.frame.size
    )
