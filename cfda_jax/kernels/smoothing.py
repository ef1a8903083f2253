"""Local polynomial and P-spline smoothers, for curves and for surfaces on a grid."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.arrays import ratio
from cfda_jax.kernels.common import kernel

# Up to a constant, which cancels.
WINDOWS: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda u: jnp.exp(-(u**2) / 2),
    "epanechnikov": lambda u: jnp.maximum(1 - u**2, 0),
    "tricube": lambda u: jnp.maximum(1 - jnp.abs(u) ** 3, 0) ** 3,
    "bisquare": lambda u: jnp.maximum(1 - u**2, 0) ** 2,
}


def _intercept(normal: Float[Array, "*point term term"], right: Float[Array, "*point term"]) -> Float[Array, " *point"]:
    """Of weighted least squares. Slopes that the points do not determine are 0; with no point at all it is NaN."""
    mass, slopes = normal[..., 0, 0], jnp.diag(jnp.arange(right.shape[-1]) > 0)
    normal = ratio(normal, mass[..., None, None]) + 1e-12 * slopes + (mass == 0)[..., None, None] * jnp.eye(len(slopes))
    return jnp.where(mass > 0, jnp.linalg.solve(normal, ratio(right, mass[..., None])[..., None])[..., 0, 0], jnp.nan)


def _window_powers(
    times: Array, at: Array, bandwidth: Array, window: str, count: int
) -> Float[Array, "power at point"]:
    distances = (times - at[:, None]) / bandwidth
    return jnp.stack([WINDOWS[window](distances) * distances**power for power in range(count)])


def local_polynomial(
    times: Float[Array, " point"],
    values: Float[Array, " point"],
    weights: Float[Array, " point"],
    at: Float[Array, " at"],
    bandwidth: Array,
    degree: int,
    window: str,
    leave_out: bool = False,
) -> Float[Array, " at"]:
    """One curve's smooth. With `leave_out`, `at` are its own times, and each is predicted from the others."""
    powers = _window_powers(times, at, bandwidth, window, 2 * degree + 1)
    powers = powers * (1 - jnp.eye(len(times))) if leave_out else powers
    terms = jnp.arange(degree + 1)
    return _intercept((powers @ weights).T[:, terms[:, None] + terms], (powers[: degree + 1] @ (weights * values)).T)


@kernel("degree", "window", "leave_out")
def smooth_curves(
    times: Float[Array, "*curve point"],
    values: Float[Array, "curve point"],
    mask: Float[Array, "curve point"],
    at: Float[Array, " at"] | None,
    bandwidth: Array,
    degree: int,
    window: str,
    leave_out: bool = False,
) -> Float[Array, "curve at"]:
    """Curves on one grid share their windows, which makes this a few matrix products. `at` None is their own times."""

    def one(own: Array, values: Array, mask: Array) -> Array:
        return local_polynomial(
            own, values, mask, own if leave_out or at is None else at, bandwidth, degree, window, leave_out
        )

    if times.ndim == 1:
        return jax.lax.map(lambda curve: one(times, *curve), (values, mask), batch_size=1024)
    return jax.lax.map(lambda curve: one(*curve), (times, values, mask), batch_size=16)


@kernel()
def local_linear_grid(grid: Float[Array, " point"], sums: Array, counts: Array, bandwidth: Array) -> Array:
    """A curve or a surface from the sums and the counts of the values at each grid point, with a Gaussian window."""
    if sums.ndim == 1:
        return local_polynomial(grid, ratio(sums, counts), counts, grid, bandwidth, 1, "gaussian")
    powers, terms = _window_powers(grid, grid, bandwidth, "gaussian", 3), ((0, 0), (1, 0), (0, 1))
    normal = [[powers[a + c] @ counts @ powers[b + d].T for c, d in terms] for a, b in terms]
    right = [powers[a] @ sums @ powers[b].T for a, b in terms]
    return _intercept(jnp.array(normal).transpose(2, 3, 0, 1), jnp.stack(right, axis=-1))


def second_differences(size: int) -> Float[Array, "point point"]:
    differences = jnp.diff(jnp.eye(size), 2, axis=0)
    return differences.T @ differences


@kernel()
def p_spline_grid(design: Float[Array, "point basis"], sums: Array, counts: Array, penalty: Array) -> Array:
    """The same by B-splines, or their tensor products, whose coefficients pay for their second differences."""
    size = design.shape[1]
    roughness, identity = second_differences(size), jnp.eye(size)
    if sums.ndim == 1:
        normal, right = (design.T * counts) @ design, sums @ design
    else:
        pairs = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
        normal = (pairs.T @ counts @ pairs).reshape((size,) * 4).transpose(0, 2, 1, 3).reshape(size**2, -1)
        right, roughness = (
            (design.T @ sums @ design).ravel(),
            jnp.kron(roughness, identity) + jnp.kron(identity, roughness),
        )
    scale = jnp.trace(normal) / len(normal)
    coefficients = jnp.linalg.solve(normal + scale * (penalty * roughness + 1e-12 * jnp.eye(len(normal))), right)
    return design @ coefficients if sums.ndim == 1 else design @ coefficients.reshape(size, size) @ design.T
