"""The sums over paths from which the mean of V and its covariance G follow, and how they combine.

With weights w_i of total W and any centre c, let d = sum w_i (V_i - c) and S = sum w_i (V_i - c)(V_i - c)'. Then

    mean = c + d / W,    G = S / W - (d / W)(d / W)'.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cfda_jax.arrays import as_columns, outer, precise, ratio
from cfda_jax.data.packed import Padded, Paths, SingleJumps
from cfda_jax.kernels.components.integrals import Features, integrals, single_jump_factors, sojourn_integrals
from cfda_jax.kernels.components.products import ProductSums, mean_products, no_products, product_sums
from cfda_jax.kernels.devices import TILE_SCALE
from cfda_jax.kernels.folds import Fold, add_trees, largest_divisor
from cfda_jax.pytrees import Leaf

# With more than this many states for each record of a path, most of V is 0.
SPARSE_STATES = 3
# Shorter paths count as having this many records, which is the width of the narrowest bucket.
LEAST_WIDTH = 9
# The products of this many paths' sojourns stay in a core's cache.
SPARSE_PATHS = 8


class CentredSums(NamedTuple):
    """The weighted sums of V and of its squares, about a centre near their mean, since raw squares would cancel.

    The centre has no derivative, so the sums are linear in the weights.
    """

    weight: Float[Leaf, "*batch"]
    centre: Float[Leaf, "*batch feature"]
    deviations: Float[Leaf, "*batch feature"]
    """The sum d of w (V - centre)."""
    squares: Float[Leaf, "*batch feature feature"]
    """The sum S of w (V - centre)(V - centre)'."""

    @property
    def mean(self) -> Float[Leaf, "*batch feature"]:
        return self.centre + ratio(self.deviations, self.weight[..., None])

    def about(self, centre: Float[Array, "*batch feature"]) -> "CentredSums":
        """Give the same sums about another centre."""
        shift = self.centre - centre
        deviations = self.deviations + self.weight[..., None] * shift
        squares = self.squares + outer(shift, deviations) + outer(self.deviations, shift)
        return CentredSums(self.weight, centre, deviations, squares)


class Sums(NamedTuple):
    """All sums that the eigenproblem needs of a cohort: `centred` for G, and `products` for F."""

    centred: CentredSums
    products: ProductSums


class Moments(NamedTuple):
    """The total weight of a cohort, the mean and the covariance G of its V, and F.

    Features are ordered by state, then by basis function.
    """

    weight: Float[Array, "*batch"]
    mean: Float[Array, "*batch feature"]
    G: Float[Array, "*batch feature feature"]
    F: Float[Array, "*batch state basis basis"]
    """The diagonal blocks."""
    noise: Float[Array, "*batch state basis"]
    """The size below which F is not told apart from rounding."""


def moments_from_sums(sums: Sums, features: Features) -> Moments:
    """Compute the mean, G and F. All are 0 for a cohort without weight."""
    weight, _, deviations, squares = sums.centred
    inverse_weight = ratio(1, weight)[..., None]
    G = squares * inverse_weight[..., None] - outer(deviations * inverse_weight, deviations * inverse_weight)
    mean = sums.centred.mean
    F, noise = mean_products(sums.products, weight, features)
    return Moments(weight, mean, G, F, noise)


def relative_weights(weights: Float[Array, "*path"], dtype: np.dtype) -> tuple[Float[Array, "*path"], Float[Array, ""]]:
    """Give the weights in units of the largest, and that unit. So weights of any size survive float32."""
    largest = jax.lax.stop_gradient(jnp.abs(weights).max())
    unit = jnp.where(largest > 0, largest, 1)
    return (weights / unit).astype(dtype), unit


@jax.custom_jvp
def _weighted_squares(
    rows: Float[Array, "path feature"], weights: Float[Array, " path"]
) -> Float[Array, "feature feature"]:
    """Compute the sum of w_i r_i r_i' over the rows r_i."""
    return (rows * weights[:, None]).T @ rows


@_weighted_squares.defjvp
@precise
def _weighted_squares_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """Differentiate with one product of matrices where autodiff would take two, since the tangent is symmetric."""
    rows, weights = primals
    d_rows, d_weights = tangents
    half = (d_rows * weights[:, None] + rows * as_columns(d_weights / 2, rows.shape[1])).T @ rows
    return _weighted_squares(rows, weights), half + half.T


def _dense_sums(rows: Float[Array, "path feature"], weights: Float[Array, " path"]) -> CentredSums:
    """Sum rows and their squares about their weighted mean."""
    relative, unit = relative_weights(weights, rows.dtype)
    centre = jax.lax.stop_gradient(ratio(relative @ rows, relative.sum()))
    centred_rows = rows - centre
    deviations = relative @ centred_rows
    squares = _weighted_squares(centred_rows, relative)
    return CentredSums(weights.sum(), centre.astype(weights.dtype), deviations * unit, squares * unit)


def _single_jump_sums(paths: SingleJumps, features: Features) -> CentredSums:
    """Sum Phi at the jumps, and map only these sums through V = Phi @ loadings + offset."""
    Phi, loadings, offset = single_jump_factors(paths, features)
    Phi_sums = _dense_sums(Phi, paths.weights)
    V_sums = CentredSums(
        weight=Phi_sums.weight,
        centre=Phi_sums.centre @ loadings + offset,
        deviations=Phi_sums.deviations @ loadings,
        squares=loadings.T @ Phi_sums.squares @ loadings,
    )
    # The offset moves with the basis. This takes its derivative out of the centre and into the deviations.
    return V_sums.about(jax.lax.stop_gradient(V_sums.centre))


def _sparse_sums(paths: Padded, features: Features) -> CentredSums:
    """Sum V V' without forming V. Two sojourns of a path, in states x and y, add an outer product to block (x, y).

    The centre is 0, or nothing would be sparse.
    """
    n_states = features.n_states
    n_basis = features.n_basis
    dtype = paths.weights.dtype
    # Each pair is taken once, and the transpose adds the other order. So a sojourn's pair with itself counts half.
    earlier, later = np.triu_indices(paths.times.shape[1] - 1)
    pair_weights = np.where(earlier == later, 0.5, 1).astype(dtype)
    out_of_bounds = n_states**2

    def add_paths(totals: tuple[Array, Array], few_paths: Padded) -> tuple[tuple[Array, Array], None]:
        V_sum, blocks = totals
        by_sojourn = sojourn_integrals(few_paths, features).astype(dtype)
        weighted = by_sojourn * few_paths.weights[:, None, None]
        states = jnp.where(few_paths.states < 0, out_of_bounds, few_paths.states.astype(jnp.int32))[:, :-1]
        left = weighted[:, earlier] * pair_weights[:, None]
        right = by_sojourn[:, later]
        left, right = jax.lax.optimization_barrier((left, right))
        V_sum = V_sum.at[states].add(weighted, mode="drop")
        state_pairs = states[:, earlier] * n_states + states[:, later]
        blocks = blocks.at[state_pairs].add(outer(left, right), mode="drop")
        return (V_sum, blocks), None

    paths_at_once = largest_divisor(len(paths.weights), SPARSE_PATHS * TILE_SCALE.value)
    batches = jax.tree.map(lambda field: field.reshape(-1, paths_at_once, *field.shape[1:]), paths)
    zero_vector = jnp.zeros((n_states, n_basis), dtype)
    zero_blocks = jnp.zeros((n_states**2, n_basis, n_basis), dtype)
    (V_sum, blocks), _ = jax.lax.scan(add_paths, (zero_vector, zero_blocks), batches)

    half = blocks.reshape(n_states, n_states, n_basis, n_basis).swapaxes(1, 2).reshape(features.size, -1)
    return CentredSums(paths.weights.sum(), zero_vector.ravel(), V_sum.ravel(), half + half.T)


def is_sparse(n_states: int, width: int = LEAST_WIDTH) -> bool:
    """Tell whether paths with `width` records are summed by pairs of sojourns, or by default whether any paths are."""
    return n_states > SPARSE_STATES * max(width, LEAST_WIDTH)


def centred_sums(paths: Paths, features: Features) -> CentredSums:
    """Sum V and its squares over a tile of paths, in the form that does least work.

    Paths with the same single jump need the squares of Phi(t) alone, whose side is not multiplied by the states. With
    very many states, a path has far fewer pairs of sojourns than V has pairs of states. `make bench ONLY=encoding`
    times each of these forms against the plain one.
    """
    if isinstance(paths, SingleJumps):
        unscaled = _single_jump_sums(paths, features)
    elif paths.states.ndim == 2 and is_sparse(features.n_states, paths.times.shape[1]):
        unscaled = _sparse_sums(paths, features)
    else:
        unscaled = _dense_sums(integrals(paths, features), paths.weights)
    return CentredSums(
        weight=unscaled.weight,
        centre=unscaled.centre * features.scale,
        deviations=unscaled.deviations * features.scale,
        squares=unscaled.squares * features.scale**2,
    )


def merge_sums(first: Sums, second: Sums) -> Sums:
    """Give the sums of two cohorts together, about their joint mean, as Chan, Golub and LeVeque do."""
    left = first.centred
    right = second.centred
    right_share = ratio(right.weight, left.weight + right.weight)[..., None]
    centre = jax.lax.stop_gradient(left.mean + right_share * (right.mean - left.mean))
    # About one centre, all fields but the centre itself add up.
    centred = add_trees(left.about(centre), right.about(centre))._replace(centre=centre)
    return Sums(centred, add_trees(first.products, second.products))


def _no_sums(features: Features) -> Sums:
    zeros = jnp.zeros(features.size, features.gram.dtype)
    centred = CentredSums(weight=zeros[0], centre=zeros, deviations=zeros, squares=outer(zeros, zeros))
    return Sums(centred, no_products(features))


def _add_tile(total: Sums, paths: Paths, features: Features) -> Sums:
    tile_sums = Sums(centred_sums(paths, features), product_sums(paths, features))
    return merge_sums(total, tile_sums)


SUMS = Fold(_no_sums, _add_tile, merge_sums)
"""The `Sums` of a cohort of whole paths. Its input is the `Features`."""
