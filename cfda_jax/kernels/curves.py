"""Covariances, scores and tensor components of real-valued curves and images.

The symbols are those of "Real-valued curves" in docs/methods.md.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.kernels.common import jitted
from cfda_jax.kernels.smoothing import roughness_matrix

CURVES_PER_BATCH = 128
# The power iteration stops once its unit vectors move by less than the tolerance, or after so many steps.
POWER_TOLERANCE = 1e-8
MAX_POWER_STEPS = 500
# If it runs out of steps, a last move below this still counts as convergence.
ACCEPTABLE_CHANGE = 1e-3


@jitted()
def cross_products(rows: Float[Array, "curve point"]) -> Float[Array, "point point"]:
    """Compute the sum of each row's outer product with itself."""
    return rows.T @ rows


@jitted()
def curve_scores(
    times: Float[Array, "curve point"],
    values: Float[Array, "curve point"],
    weights: Float[Array, "curve point"],
    grid: Float[Array, " grid"],
    mean: Float[Array, " grid"],
    eigenfunctions: Float[Array, "component grid"],
    shrinkage: Float[Array, " component"] | None,
) -> Float[Array, "curve component"]:
    """Compute the scores ξ of curves that each have their own times.

    The mean μ and the eigenfunctions Ψ are interpolated from `grid` to a curve's times. With w = diag(weights),

        ξ = Ψ w (y - μ)                                  if `shrinkage` is None,
        ξ = (Ψ w Ψ' + diag(shrinkage))⁻¹ Ψ w (y - μ)     otherwise.

    The first is an integral, if the weights are those of a quadrature. The second is PACE, the conditional expectation
    of Yao, Müller and Wang, if the weights are 1 at the observations and `shrinkage` is σ² over the eigenvalues. It is
    solved in the space of the components, and not in that of the points.
    """

    def score_curve(curve: tuple[Array, Array, Array]) -> Float[Array, " component"]:
        curve_times, curve_values, curve_weights = curve
        design = jax.vmap(lambda eigenfunction: jnp.interp(curve_times, grid, eigenfunction))(eigenfunctions)
        deviations = curve_values - jnp.interp(curve_times, grid, mean)
        projections = design @ (curve_weights * deviations)
        if shrinkage is None:
            return projections
        normal_matrix = (design * curve_weights) @ design.T + jnp.diag(shrinkage)
        return jnp.linalg.solve(normal_matrix, projections)

    return jax.lax.map(score_curve, (times, values, weights), batch_size=CURVES_PER_BATCH)


class RankOneFit(NamedTuple):
    """An eigenimage v w', and what it leaves of the images."""

    row_factor: Float[Array, " row"]
    """The unit vector v."""
    column_factor: Float[Array, " column"]
    """The unit vector w."""
    residuals: Float[Array, "image row column"]
    converged: Bool[Array, ""]


class _PowerState(NamedTuple):
    """The two factors during the power iteration, and how far its last step moved them."""

    row_factor: Float[Array, " row"]
    column_factor: Float[Array, " column"]
    change: Float[Array, ""]
    n_steps: Int[Array, ""]


class _Roughness(NamedTuple):
    """The eigenvalues and eigenvectors of Ω. In this basis a smoother only shrinks each coordinate."""

    eigenvalues: Float[Array, " point"]
    eigenvectors: Float[Array, "point point"]


def _decompose_roughness(size: int) -> _Roughness:
    eigenvalues, eigenvectors = jnp.linalg.eigh(roughness_matrix(size))
    return _Roughness(eigenvalues, eigenvectors)


def _normalise(vector: Float[Array, " entry"]) -> Float[Array, " entry"]:
    """Scale a vector to length 1. A vector of zeros stays as it is."""
    return vector / jnp.maximum(jnp.linalg.norm(vector), jnp.finfo(vector.dtype).tiny)


def _leading_eigenvector(matrix: Float[Array, "point point"]) -> Float[Array, " point"]:
    _, eigenvectors = jnp.linalg.eigh(matrix)
    return eigenvectors[:, -1]


def _smooth_by_gcv(
    vector: Float[Array, " point"], roughness: _Roughness, penalties: Float[Array, " penalty"]
) -> Float[Array, " point"]:
    """Compute S y, where S = (I + λ Ω)⁻¹ has the penalty λ that generalised cross-validation prefers.

    That is the one among `penalties` with the least |y - S y|² / (1 - tr(S) / len(y))².
    """
    coordinates = vector @ roughness.eigenvectors
    shrink_factors = 1 / (1 + penalties[:, None] * roughness.eigenvalues.clip(0))
    residual_squares = (((1 - shrink_factors) * coordinates) ** 2).sum(axis=1)
    residual_freedom = 1 - shrink_factors.mean(axis=1)
    # Without any penalty both are 0.
    gcv = residual_squares / (residual_freedom**2 + 1e-300)
    return roughness.eigenvectors @ (shrink_factors[jnp.argmin(gcv)] * coordinates)


@jitted()
def smooth_rank_one_fit(images: Float[Array, "image row column"], penalties: Float[Array, " penalty"]) -> RankOneFit:
    """Find the leading smooth eigenimage v w' of centred images Y_i, by Allen's tensor power algorithm.

    With the smoother S of `_smooth_by_gcv`, it updates three unit vectors in turn until they converge:

        u_i ∝ v' Y_i w,    v ∝ S (Σ_i u_i Y_i) w,    w ∝ S (Σ_i u_i Y_i)' v.

    The residuals are Y_i - (v' Y_i w) v w'.
    """
    _, n_rows, n_columns = images.shape
    row_roughness = _decompose_roughness(n_rows)
    column_roughness = _decompose_roughness(n_columns)

    def step(state: _PowerState) -> _PowerState:
        image_factor = _normalise(images @ state.column_factor @ state.row_factor)
        weighted_image = jnp.tensordot(image_factor, images, axes=1)
        row_factor = _normalise(_smooth_by_gcv(weighted_image @ state.column_factor, row_roughness, penalties))
        column_factor = _normalise(_smooth_by_gcv(row_factor @ weighted_image, column_roughness, penalties))
        change = jnp.linalg.norm(row_factor - state.row_factor) + jnp.linalg.norm(column_factor - state.column_factor)
        return _PowerState(row_factor, column_factor, change, state.n_steps + 1)

    def should_continue(state: _PowerState) -> Bool[Array, ""]:
        return (state.change > POWER_TOLERANCE) & (state.n_steps < MAX_POWER_STEPS)

    # The start is not random: v is the leading eigenvector of Σ_i Y_i Y_i', and w is the best partner for it.
    first_row_factor = _leading_eigenvector(jnp.einsum("irc,isc->rs", images, images))
    first_column_factor = _leading_eigenvector(cross_products(first_row_factor @ images))
    start = _PowerState(
        first_row_factor, first_column_factor, change=jnp.ones((), images.dtype), n_steps=jnp.zeros((), int)
    )
    final = jax.lax.while_loop(should_continue, step, start)

    scores = images @ final.column_factor @ final.row_factor
    residuals = images - scores[:, None, None] * jnp.outer(final.row_factor, final.column_factor)
    return RankOneFit(final.row_factor, final.column_factor, residuals, converged=final.change < ACCEPTABLE_CHANGE)
