"""Covariances, scores and tensor components of real-valued curves."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.kernels.common import kernel
from cfda_jax.kernels.smoothing import second_differences

MAX_POWER_STEPS = 500


@kernel()
def cross_products(rows: Float[Array, "curve point"]) -> Float[Array, "point point"]:
    return rows.T @ rows


@kernel()
def curve_scores(
    times: Float[Array, "curve point"],
    values: Float[Array, "curve point"],
    weights: Float[Array, "curve point"],
    grid: Float[Array, " grid"],
    mean: Float[Array, " grid"],
    functions: Float[Array, "component grid"],
    shrinkage: Float[Array, " component"] | None,
) -> Float[Array, "curve component"]:
    """Scores by integration with these quadrature weights, or by PACE given `shrinkage` = noise / eigenvalues.

    PACE is the conditional expectation of Yao, Müller and Wang, solved in the components and not in the points.
    """

    def one(curve: tuple[Array, Array, Array]) -> Array:
        own, observed, weight = curve
        design = jax.vmap(lambda function: jnp.interp(own, grid, function))(functions)
        projections = design @ (weight * (observed - jnp.interp(own, grid, mean)))
        if shrinkage is None:
            return projections
        return jnp.linalg.solve((design * weight) @ design.T + jnp.diag(shrinkage), projections)

    return jax.lax.map(one, (times, values, weights), batch_size=128)


def _unit(vector: Array) -> Array:
    return vector / jnp.maximum(jnp.linalg.norm(vector), jnp.finfo(vector.dtype).tiny)


def _smoothed(vector: Array, roughness: tuple[Array, Array], penalties: Array) -> Array:
    """(I + penalty D'D)^-1 vector, with the penalty that generalised cross-validation prefers."""
    sizes, directions = roughness
    coordinates, kept = vector @ directions, 1 / (1 + penalties[:, None] * sizes.clip(0))
    errors = (((1 - kept) * coordinates) ** 2).sum(axis=1) / ((1 - kept.mean(axis=1)) ** 2 + 1e-300)
    return directions @ (kept[jnp.argmin(errors)] * coordinates)


@kernel()
def tensor_power_step(
    images: Float[Array, "image row column"], penalties: Float[Array, " penalty"]
) -> tuple[Float[Array, " row"], Float[Array, " column"], Float[Array, "image row column"], Array]:
    """Allen's smooth rank-one part of the images: its two factors, what is left, and whether it converged."""
    rough_rows, rough_columns = (jnp.linalg.eigh(second_differences(size)) for size in images.shape[1:])

    def iterate(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        rows, columns, _, count = state
        pattern = jnp.tensordot(_unit(images @ columns @ rows), images, 1)
        new_rows = _unit(_smoothed(pattern @ columns, rough_rows, penalties))
        new_columns = _unit(_smoothed(new_rows @ pattern, rough_columns, penalties))
        change = jnp.linalg.norm(new_rows - rows) + jnp.linalg.norm(new_columns - columns)
        return new_rows, new_columns, change, count + 1

    rows = jnp.linalg.eigh(jnp.einsum("irc,isc->rs", images, images))[1][:, -1]
    columns = jnp.linalg.eigh(cross_products(rows @ images))[1][:, -1]
    start = rows, columns, jnp.ones((), images.dtype), jnp.zeros((), int)
    rows, columns, change, _ = jax.lax.while_loop(
        lambda state: (state[2] > 1e-8) & (state[3] < MAX_POWER_STEPS), iterate, start
    )
    return rows, columns, images - (images @ columns @ rows)[:, None, None] * jnp.outer(rows, columns), change < 1e-3
