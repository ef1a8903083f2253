"""Local polynomial and P-spline smoothers, for curves and for surfaces on a grid.

A curve has the values y_j at the times t_j. The symbols are those of "Real-valued curves" in docs/methods.md.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.arrays import outer, ratio
from cfda_jax.kernels.common import jitted

# The smoothing kernels W(u), each up to a constant, which cancels. They are called windows here, because "kernel"
# means a compiled function in this package.
WINDOWS: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda u: jnp.exp(-(u**2) / 2),
    "epanechnikov": lambda u: jnp.maximum(1 - u**2, 0),
    "tricube": lambda u: jnp.maximum(1 - jnp.abs(u) ** 3, 0) ** 3,
    "bisquare": lambda u: jnp.maximum(1 - u**2, 0) ** 2,
}
# A ridge of this relative size sets the coefficients that the data do not determine to 0.
RIDGE = 1e-12
# So many curves are smoothed at once. Without a common grid, each needs a matrix of weights for itself.
BATCH_ON_COMMON_GRID = 1024
BATCH_ON_SEPARATE_GRIDS = 16
# The terms of a local plane, 1, u and v, as the exponents of u and of v.
PLANE_TERMS = ((0, 0), (1, 0), (0, 1))


def _weighted_powers(
    times: Float[Array, " point"], targets: Float[Array, " target"], bandwidth: Array, window: str, n_powers: int
) -> Float[Array, "power target point"]:
    """Compute W(u) u^k for k = 0, ..., n_powers - 1, where u = (time - target) / bandwidth."""
    distances = (times - targets[:, None]) / bandwidth
    return jnp.stack([WINDOWS[window](distances) * distances**power for power in range(n_powers)])


def _solve_for_intercept(
    normal_matrix: Float[Array, "*target term term"], right_side: Float[Array, "*target term"]
) -> Float[Array, " *target"]:
    """Solve the normal equations of each local fit, and give its intercept, which is the smooth at its target.

    Slopes that the points do not determine are 0. If the window holds no point at all, the intercept is NaN.
    """
    n_terms = right_side.shape[-1]
    total_weight = normal_matrix[..., 0, 0]
    on_slopes = jnp.diag(jnp.arange(n_terms) > 0)
    is_empty = total_weight == 0

    # Dividing by the total weight makes the ridge relative. An empty window gets the identity, which can be solved.
    regular_matrix = ratio(normal_matrix, total_weight[..., None, None]) + RIDGE * on_slopes
    regular_matrix += is_empty[..., None, None] * jnp.eye(n_terms)
    scaled_right_side = ratio(right_side, total_weight[..., None])
    coefficients = jnp.linalg.solve(regular_matrix, scaled_right_side[..., None])
    return jnp.where(total_weight > 0, coefficients[..., 0, 0], jnp.nan)


def local_polynomial(
    times: Float[Array, " point"],
    values: Float[Array, " point"],
    weights: Float[Array, " point"],
    targets: Float[Array, " target"],
    bandwidth: Array,
    degree: int,
    window: str,
    leave_out: bool = False,
) -> Float[Array, " target"]:
    """Smooth one curve by local polynomials.

    With the bandwidth h and u_j = (t_j - t) / h, the smooth at a target t is the β_0 that minimises

        Σ_j w_j W(u_j) (y_j - β_0 - β_1 u_j - ... - β_degree u_j^degree)².

    With `leave_out` the targets must be the times, and each value is predicted from all the others.
    """
    powers = _weighted_powers(times, targets, bandwidth, window, n_powers=2 * degree + 1)
    if leave_out:
        powers *= 1 - jnp.eye(len(times))

    # Entry (k, l) of the normal matrix is the moment Σ_j w_j W(u_j) u_j^(k + l).
    moments = (powers @ weights).T
    exponents = jnp.arange(degree + 1)
    normal_matrix = moments[:, exponents[:, None] + exponents]
    right_side = (powers[: degree + 1] @ (weights * values)).T
    return _solve_for_intercept(normal_matrix, right_side)


@jitted("degree", "window", "leave_out")
def smooth_curves(
    times: Float[Array, "*curve point"],
    values: Float[Array, "curve point"],
    mask: Float[Array, "curve point"],
    targets: Float[Array, " target"] | None,
    bandwidth: Array,
    degree: int,
    window: str,
    leave_out: bool = False,
) -> Float[Array, "curve target"]:
    """Apply `local_polynomial` to each curve, with `mask` as its weights.

    `times` is one grid for all curves, or a row for each. Curves on one grid share the weights of the windows, which
    makes this a few matrix products. If `targets` is None, or with `leave_out`, each curve is smoothed at its times.
    """

    def smooth_curve(curve_times: Array, curve_values: Array, curve_mask: Array) -> Array:
        curve_targets = curve_times if leave_out or targets is None else targets
        return local_polynomial(
            curve_times, curve_values, curve_mask, curve_targets, bandwidth, degree, window, leave_out
        )

    if times.ndim == 1:
        return jax.lax.map(lambda curve: smooth_curve(times, *curve), (values, mask), batch_size=BATCH_ON_COMMON_GRID)
    return jax.lax.map(lambda curve: smooth_curve(*curve), (times, values, mask), batch_size=BATCH_ON_SEPARATE_GRIDS)


def _local_plane(
    grid: Float[Array, " point"],
    sums: Float[Array, "point point"],
    counts: Float[Array, "point point"],
    bandwidth: Array,
) -> Float[Array, "point point"]:
    """Smooth a surface by fitting β_0 + β_1 u + β_2 v around each cell of the grid, with the weights W(u) W(v).

    The weights factor, so each sum over the cells is a product of three matrices.
    """
    powers = _weighted_powers(grid, grid, bandwidth, "gaussian", n_powers=3)

    def moment(table: Array, u_exponent: int, v_exponent: int) -> Float[Array, "point point"]:
        return powers[u_exponent] @ table @ powers[v_exponent].T

    normal_rows = []
    for u_exponent, v_exponent in PLANE_TERMS:
        normal_rows.append([moment(counts, u_exponent + du, v_exponent + dv) for du, dv in PLANE_TERMS])
    right_entries = [moment(sums, u_exponent, v_exponent) for u_exponent, v_exponent in PLANE_TERMS]
    normal_matrix = jnp.array(normal_rows).transpose(2, 3, 0, 1)
    return _solve_for_intercept(normal_matrix, jnp.stack(right_entries, axis=-1))


@jitted()
def local_linear_grid(
    grid: Float[Array, " point"], sums: Float[Array, " *cell"], counts: Float[Array, " *cell"], bandwidth: Array
) -> Float[Array, " *cell"]:
    """Smooth pooled values by local lines or planes, with a Gaussian window.

    `sums` and `counts` hold the sum and the number of the values in each cell. The cells are the grid's points for a
    curve, and the pairs of these for a surface.
    """
    if sums.ndim == 1:
        return local_polynomial(grid, ratio(sums, counts), counts, grid, bandwidth, degree=1, window="gaussian")
    return _local_plane(grid, sums, counts, bandwidth)


def roughness_matrix(size: int) -> Float[Array, "size size"]:
    """Give Ω = D'D, where D takes second differences, so that c'Ωc is the sum of c's squared second differences."""
    differences = jnp.diff(jnp.eye(size), 2, axis=0)
    return differences.T @ differences


def _solve_penalised(
    normal_matrix: Float[Array, "term term"],
    right_side: Float[Array, " term"],
    roughness: Float[Array, "term term"],
    penalty: Array,
) -> Float[Array, " term"]:
    """Solve penalised normal equations. The penalty counts relative to the normal matrix's mean diagonal entry."""
    n_terms = len(normal_matrix)
    scale = jnp.trace(normal_matrix) / n_terms
    penalised_matrix = normal_matrix + scale * (penalty * roughness + RIDGE * jnp.eye(n_terms))
    return jnp.linalg.solve(penalised_matrix, right_side)


def _p_spline_surface(
    design: Float[Array, "point basis"],
    sums: Float[Array, "point point"],
    counts: Float[Array, "point point"],
    penalty: Array,
) -> Float[Array, "point point"]:
    """Fit the surface B C B', with a penalty on the second differences along both axes of the coefficients C."""
    n_points, n_basis = design.shape
    # The design of the tensor products, B ⊗ B, is never formed. Its normal matrix is this one, with two axes swapped.
    basis_pairs = outer(design, design).reshape(n_points, -1)
    by_pairs = (basis_pairs.T @ counts @ basis_pairs).reshape(n_basis, n_basis, n_basis, n_basis)
    normal_matrix = by_pairs.transpose(0, 2, 1, 3).reshape(n_basis**2, -1)
    right_side = (design.T @ sums @ design).ravel()

    along_one_axis = roughness_matrix(n_basis)
    identity = jnp.eye(n_basis)
    roughness = jnp.kron(along_one_axis, identity) + jnp.kron(identity, along_one_axis)
    coefficients = _solve_penalised(normal_matrix, right_side, roughness, penalty)
    return design @ coefficients.reshape(n_basis, n_basis) @ design.T


@jitted()
def p_spline_grid(
    design: Float[Array, "point basis"], sums: Float[Array, " *cell"], counts: Float[Array, " *cell"], penalty: Array
) -> Float[Array, " *cell"]:
    """Smooth pooled values by P-splines. `sums` and `counts` are as in `local_linear_grid`.

    With the B-splines B in `design` and N = diag(counts), the smooth curve is B c, where

        (B'NB + λ Ω) c = B' sums,

    and λ is `penalty` times the mean diagonal entry of B'NB. A surface takes the tensor products of the B-splines.
    """
    if sums.ndim == 2:
        return _p_spline_surface(design, sums, counts, penalty)
    normal_matrix = (design.T * counts) @ design
    roughness = roughness_matrix(design.shape[1])
    coefficients = _solve_penalised(normal_matrix, sums @ design, roughness, penalty)
    return design @ coefficients
