"""Solves the resamples of a large cohort exactly in the directions that can change much, and to first order elsewhere.

A resample's top eigenvectors lie nearly in the span of a few axes: the full fit's kept eigenvectors, those whose
eigenvalues are near theirs, and the rare directions, which rest on few individuals. So a resample needs G only within
that span, and the products of G with the few leading axes, of which its components largely consist.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import outer, ratio
from cfda_jax.kernels.components.eigen import Eigenpairs, all_eigenpairs, times_blocks
from cfda_jax.kernels.components.group_sums import Frame, FrameSums
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.components.products import mean_products
from cfda_jax.kernels.components.resamples import Reference, map_resamples
from cfda_jax.kernels.components.spectrum import Metric, StateShares, eigenproblem, right_hand_side, state_shares
from cfda_jax.kernels.components.sums import Sums, moments_from_sums
from cfda_jax.pytrees import Leaf

# The eigenvalues above this share of the last kept one are near it.
NEAR = 0.7
# An eigenvalue that rests on few individuals can fall further in a resample.
NEAR_IF_RARE = 0.5
# The kept components rest on few individuals if their squared cosines with the rare directions add up to this.
RARE_OVERLAP = 0.25
# Eigenvalues that differ by less than this share of the first are tied.
TIED = 1e-9
# A rare direction adds nothing to the other axes if the part of its unit vector outside them is shorter than this.
LEAST_NEW_PART = 1e-6
# A resample may lack a rare direction altogether. A ridge of the noise over this keeps its F from being singular.
NOISE_OVER_RIDGE = 100


class FullFit(NamedTuple):
    """All eigenpairs of the whole cohort, with the right-hand matrix and its noise."""

    pairs: Eigenpairs
    F: Float[Array, "state basis basis"]
    noise: Float[Array, "state basis"]


def full_fit(sums: Sums, features: Features, metric: Metric) -> FullFit:
    """Solve the whole cohort's eigenproblem for all eigenpairs."""
    problem = eigenproblem(moments_from_sums(sums, features), features, metric)
    return FullFit(all_eigenpairs(problem), problem.F, problem.noise)


def cohort_state_shares(sums: Sums, features: Features) -> StateShares:
    """Compute `state_shares` from a cohort's sums."""
    return state_shares(moments_from_sums(sums, features).F, features.gram)


class ChangingDirections(NamedTuple):
    """The directions in which a resample's components can differ much from the full fit's."""

    n_near: Int[Array, ""]
    """How many of the first eigenvectors are kept ones, or near these."""
    rare: Eigenpairs
    """The eigenpairs within what the rare directions add to the near ones, smallest first."""
    is_new: Bool[Array, " rare"]
    """False for those of `rare` that only fill the array."""


def changing_directions(fit: FullFit, rare: Float[Array, "rare feature"], n_components: int) -> ChangingDirections:
    """Count the near eigenvectors, and find what the rare directions add to their span."""
    eigenvalues, vectors = fit.pairs
    ranks = jnp.arange(len(eigenvalues))

    # Write the rare directions as unit vectors in the basis of the eigenvectors, which are orthonormal in F.
    coordinates = times_blocks(rare, fit.F) @ vectors.T
    # Where nobody was, the coordinates are rounding, and would point anywhere.
    is_reached = jnp.square(coordinates).sum(axis=1) > rare**2 @ fit.noise.ravel()
    coordinates = ratio(coordinates * is_reached[:, None], jnp.linalg.norm(coordinates, axis=1, keepdims=True))

    overlap = jnp.square(coordinates * (ranks < n_components)).sum()
    near_share = jnp.where(overlap < RARE_OVERLAP, NEAR, NEAR_IF_RARE)
    least_near = near_share * eigenvalues[n_components - 1] - TIED * eigenvalues[0]
    n_near = ((eigenvalues >= least_near) & vectors.any(axis=1)).sum()

    # Find an orthonormal basis of their parts outside the near eigenvectors.
    _, singular_values, new_basis = jnp.linalg.svd(coordinates * (ranks >= n_near), full_matrices=False)
    is_new = singular_values > LEAST_NEW_PART
    new_basis *= is_new[:, None]

    # Diagonalise G in it. The filling is moved below 0, where it cannot mix with the rest, and so it comes first.
    G_new = (new_basis * eigenvalues) @ new_basis.T
    rare_eigenvalues, rotation = jnp.linalg.eigh(G_new - jnp.diag(eigenvalues[0] * ~is_new))
    rare_vectors = rotation.T @ new_basis @ vectors
    return ChangingDirections(n_near, Eigenpairs(rare_eigenvalues, rare_vectors), is_new[::-1])


class Subspace(NamedTuple):
    """The axes on which resamples are solved, and what the first-order correction needs of the full fit."""

    frame: Frame
    """Rows of zeros fill its axes, so that similar fits share a program."""
    correcting: Eigenpairs
    """All eigenpairs of the full fit, and then the rare ones."""
    signs: Float[Leaf, " correcting"]
    """The factor on each one's first-order term: 0 if it is near, 1 if far, and -1 if rare.

    The rare axes lie among the far eigenvectors and are solved exactly, so their part is taken out again.
    """
    eigenvalues: Float[Leaf, " component"]
    """The kept eigenvalues of the full fit."""
    noise: Float[Leaf, "state basis"]


def _rayleigh_ritz(
    G_on_axes: Float[Array, "axis axis"], axes_F: Float[Array, "axis feature"], subspace: Subspace
) -> Eigenpairs:
    """Solve (B G B') y = lambda (B F B') y, where B has the axes as rows. `axes_F` is B F, and the vectors are y."""
    axes = subspace.frame.axes
    assert axes is not None
    is_filling = ~axes.any(axis=1)
    ridge = ((axes * subspace.noise.ravel()) @ axes.T) / NOISE_OVER_RIDGE + jnp.diag(is_filling)
    cholesky_factor = jnp.linalg.cholesky(axes_F @ axes.T + ridge)
    inverse_factor = solve_triangular(cholesky_factor, jnp.eye(len(axes)), lower=True)
    eigenvalues, columns = jnp.linalg.eigh(inverse_factor @ G_on_axes @ inverse_factor.T)
    n_components = len(subspace.eigenvalues)
    return Eigenpairs(eigenvalues[::-1][:n_components], columns.T[::-1][:n_components] @ inverse_factor)


def _solve_resample(sums: FrameSums, subspace: Subspace, features: Features, metric: Metric) -> Eigenpairs:
    """Solve one resample on the axes, and correct each vector a to first order in the directions v_j outside them.

    With the residual r = (G - lambda F) a, of which only the leading axes' part is known, the corrections are

        da = sum_j v_j (v_j' r) / (lambda - lambda_j),    dlambda = r' da.
    """
    _, axes, leading_axes = subspace.frame
    assert axes is not None and leading_axes is not None and sums.cross_products is not None
    n_leading = len(leading_axes)

    mean_deviation = ratio(sums.deviations, sums.weight)
    mean_scores = axes @ mean_deviation
    G_on_axes = ratio(sums.squares, sums.weight) - outer(mean_scores, mean_scores)
    leading_G = ratio(sums.cross_products, sums.weight) - outer(leading_axes @ mean_deviation, mean_deviation)
    F = right_hand_side(mean_products(sums.products, sums.weight, features), features, metric).F
    axes_F = times_blocks(axes, F)
    eigenvalues, coordinates = _rayleigh_ritz(G_on_axes, axes_F, subspace)

    on_leading = coordinates[:, :n_leading] * leading_axes.any(axis=1)
    residuals = on_leading @ leading_G - eigenvalues[:, None] * (on_leading @ axes_F[:n_leading])
    correcting = subspace.correcting
    inverse_gaps = subspace.signs * ratio(1, subspace.eigenvalues[:, None] - correcting.eigenvalues)
    corrections = ((residuals @ correcting.vectors.T) * inverse_gaps) @ correcting.vectors
    return Eigenpairs(eigenvalues + (residuals * corrections).sum(axis=-1), coordinates @ axes + corrections)


def solve_in_subspace(
    resamples: FrameSums, subspace: Subspace, features: Features, metric: Metric, reference: Reference
) -> Eigenpairs:
    """Solve each resample, with the full fit's signs. The sums and the eigenpairs have a leading axis of resamples."""

    def solve(sums: FrameSums) -> Eigenpairs:
        return reference.align(_solve_resample(sums, subspace, features, metric))

    return map_resamples(solve, resamples, subspace.frame.size)
