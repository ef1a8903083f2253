"""The sums over individuals from which G and F follow, and how they combine."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from cfda_jax.arrays import as_columns, outer, ratio
from cfda_jax.data.packed import Padded, Paths, SingleJumps
from cfda_jax.kernels.common import TILE_SCALE, precise
from cfda_jax.kernels.components.eigen import resolution
from cfda_jax.kernels.components.integrals import (
    Features,
    Products,
    gains,
    integrals,
    no_products,
    product_sums,
    single_jump_factors,
)
from cfda_jax.kernels.folds import Fold, add_trees, even_part
from cfda_jax.pytrees import Leaf

# With so many states for each record of a path, most of V is 0.
SPARSE_STATES = 3
# The products of so many paths' sojourns stay in a core's cache.
SPARSE_PATHS = 8


class Spread(NamedTuple):
    """Weighted sums of V and of its squares, about a centre near their mean, since raw squares would cancel.

    The centre has no derivative, so the sums are linear in the weights.
    """

    weight: Float[Leaf, "*batch"]
    centre: Float[Leaf, "*batch feature"]
    firsts: Float[Leaf, "*batch feature"]
    squares: Float[Leaf, "*batch feature feature"]

    @property
    def mean(self) -> Float[Array, "*batch feature"]:
        return self.centre + ratio(self.firsts, self.weight[..., None])

    def about(self, centre: Float[Array, "*batch feature"]) -> "Spread":
        move = self.centre - centre
        firsts = self.firsts + self.weight[..., None] * move
        return Spread(self.weight, centre, firsts, self.squares + outer(move, firsts) + outer(self.firsts, move))


class Sums(NamedTuple):
    spread: Spread
    products: Products


class Moments(NamedTuple):
    """Features are ordered by state, then by basis function."""

    weight: Float[Array, "*batch"]
    mean: Float[Array, "*batch feature"]
    G: Float[Array, "*batch feature feature"]
    F: Float[Array, "*batch state basis basis"]
    """The diagonal blocks."""
    noise: Float[Array, "*batch state basis"]
    """The size below which F is not told apart from rounding."""


def as_shares(weights: Float[Array, " path"], dtype: np.dtype) -> tuple[Float[Array, " path"], Float[Array, ""]]:
    """The weights over their unit, and that unit. So weights of any size survive float32."""
    largest = jax.lax.stop_gradient(jnp.abs(weights).max())
    unit = jnp.where(largest > 0, largest, 1)
    return (weights / unit).astype(dtype), unit


@jax.custom_jvp
def _weighted_squares(values: Float[Array, "path feature"], weights: Float[Array, " path"]) -> Array:
    return (values * weights[:, None]).T @ values


@_weighted_squares.defjvp
@precise
def _weighted_squares_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """By symmetry, one product of matrices does for autodiff's two."""
    (values, weights), (d_values, d_weights) = primals, tangents
    half = (d_values * weights[:, None] + values * as_columns(d_weights / 2, values.shape[1])).T @ values
    return _weighted_squares(values, weights), half + half.T


def _spread_of(values: Float[Array, "path feature"], weights: Float[Array, " path"]) -> Spread:
    shares, unit = as_shares(weights, values.dtype)
    centre = jax.lax.stop_gradient(ratio(shares @ values, shares.sum()))
    centred = values - centre
    firsts = shares @ centred
    squares = _weighted_squares(centred, shares)
    return Spread(weights.sum(), centre.astype(weights.dtype), firsts * unit, squares * unit)


def _single_jump_spread(paths: SingleJumps, features: Features) -> Spread:
    own, loadings, offset = single_jump_factors(paths, features)
    weight, centre, firsts, squares = _spread_of(own, paths.weights)
    moving = centre @ loadings + offset
    spread = Spread(weight, moving, firsts @ loadings, loadings.T @ squares @ loadings)
    return spread.about(jax.lax.stop_gradient(moving))


def _sparse_spread(paths: Padded, features: Features) -> Spread:
    """Each pair of a path's sojourns adds one block. The centre is 0, or nothing would be sparse."""
    n_states, n_basis = features.n_states, features.n_basis
    earlier, later = np.triu_indices(paths.times.shape[1] - 1)
    # The transpose will add the other half.
    halves = np.where(earlier == later, 0.5, 1).astype(paths.weights.dtype)

    def add_paths(totals: tuple[Array, Array], few: Padded) -> tuple[tuple[Array, Array], None]:
        each = gains(few, features).astype(few.weights.dtype)
        weighted = each * few.weights[:, None, None]
        held = jnp.where(few.states < 0, n_states**2, few.states.astype(jnp.int32))[:, :-1]
        left, right = jax.lax.optimization_barrier((weighted[:, earlier] * halves[:, None], each[:, later]))
        firsts = totals[0].at[held].add(weighted, mode="drop")
        blocks = totals[1].at[held[:, earlier] * n_states + held[:, later]].add(outer(left, right), mode="drop")
        return (firsts, blocks), None

    rows = even_part(len(paths.weights), SPARSE_PATHS * TILE_SCALE.value)
    runs = jax.tree.map(lambda field: field.reshape(-1, rows, *field.shape[1:]), paths)
    centre = jnp.zeros((n_states, n_basis), paths.weights.dtype)
    (firsts, blocks), _ = jax.lax.scan(
        add_paths, (centre, jnp.zeros((n_states**2, n_basis, n_basis), centre.dtype)), runs
    )
    half = blocks.reshape(n_states, n_states, n_basis, n_basis).swapaxes(1, 2).reshape(features.size, -1)
    return Spread(paths.weights.sum(), centre.ravel(), firsts.ravel(), half + half.T)


def is_sparse(n_states: int, width: int) -> bool:
    return n_states > SPARSE_STATES * max(width, 9)


def tile_spread(paths: Paths, features: Features) -> Spread:
    """Choose the form that does least work. `make bench ONLY=encoding` times each against the plain one.

    Paths with the same single jump need the squares of Phi(t) alone, whose side is not multiplied by the states. With
    very many states, a path has far fewer pairs of sojourns than V has pairs of states.
    """
    if isinstance(paths, SingleJumps):
        found = _single_jump_spread(paths, features)
    elif paths.states.ndim == 2 and is_sparse(features.n_states, paths.times.shape[1]):
        found = _sparse_spread(paths, features)
    else:
        found = _spread_of(integrals(paths, features), paths.weights)
    scale = features.scale
    return Spread(found.weight, found.centre * scale, found.firsts * scale, found.squares * scale**2)


def merge(first: Sums, second: Sums) -> Sums:
    """The sums of two cohorts together, about their joint mean."""
    one, other = first.spread, second.spread
    share = ratio(other.weight, one.weight + other.weight)[..., None]
    centre = jax.lax.stop_gradient(one.mean + share * (other.mean - one.mean))
    spread = add_trees(one.about(centre), other.about(centre))._replace(centre=centre)
    return Sums(spread, add_trees(first.products, second.products))


def no_sums(features: Features) -> Sums:
    nothing = jnp.zeros(features.size, features.gram.dtype)
    return Sums(Spread(nothing[0], nothing, nothing, outer(nothing, nothing)), no_products(features))


def add_tile(total: Sums, paths: Paths, features: Features) -> Sums:
    return merge(total, Sums(tile_spread(paths, features), product_sums(paths, features)))


SUMS = Fold(no_sums, add_tile, merge)


def mean_products(
    products: Products, weight: Float[Array, "*batch"], features: Features
) -> tuple[Float[Array, "*batch state basis basis"], Float[Array, "*batch state basis"]]:
    """The blocks of F, and their noise. Rounding grows with the number of stays, however short they are."""
    share = ratio(1, weight)[..., None]
    blocks = features.products(products.terms * share[..., None, None])
    noise = resolution(blocks.dtype) * (products.visits * share)[..., None] * jnp.diagonal(features.gram)
    return blocks, noise


def moments_of(sums: Sums, features: Features) -> Moments:
    weight, _, firsts, squares = sums.spread
    share = ratio(1, weight)[..., None]
    G = squares * share[..., None] - outer(firsts * share, firsts * share)
    return Moments(weight, sums.spread.mean, G, *mean_products(sums.products, weight, features))
