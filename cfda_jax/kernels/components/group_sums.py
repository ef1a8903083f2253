"""The sums of the bootstrap's resamples.

The paths are assigned to groups, and a resample is a count for each group. Its sums are therefore linear in those of
the groups, which are taken once, whatever the number of resamples:

    sums of resample r = sum over groups g of counts[r, g] * sums of group g.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.data.packed import Padded, Paths, SingleJumps, by_path
from cfda_jax.data.sizes import ceil_divide
from cfda_jax.kernels.common import cast
from cfda_jax.kernels.components.integrals import Features, JumpFactors, integrals, single_jump_factors
from cfda_jax.kernels.components.products import ProductSums, product_sums
from cfda_jax.kernels.components.sums import CentredSums, Sums, relative_weights
from cfda_jax.kernels.folds import add_trees
from cfda_jax.pytrees import Leaf, as_pytree, static

T = TypeVar("T")

# The mean time of this many single jumps is near enough to that of all to serve as their centre.
JUMPS_FOR_CENTRE = 256


class Frame(NamedTuple):
    """The coordinates in which all groups are summed, so that their sums can be added.

    Without axes, the squares are those of all of V - centre. subspace.py says what the axes are for.
    """

    centre: Float[Leaf, " feature"]
    axes: Float[Leaf, "axis feature"] | None = None
    """If these are given, only the squares of the scores on them are summed."""
    leading_axes: Float[Leaf, "leading feature"] | None = None
    """The first few axes, whose products with G are wanted in all directions."""

    @property
    def size(self) -> int:
        """About how many numbers the sums of one resample take."""
        n_features = len(self.centre)
        if self.axes is None or self.leading_axes is None:
            return n_features**2
        # The last term is for the sums that grow only as V does: the deviations and the product terms.
        return len(self.axes) ** 2 + self.leading_axes.size + 8 * n_features


class FrameSums(NamedTuple):
    """The weighted sums of groups or of resamples in a `Frame`. Below, z is the vector of scores on its axes."""

    weight: Float[Array, "*batch"]
    deviations: Float[Array, "*batch feature"]
    """The sum of w (V - centre)."""
    squares: Float[Array, "*batch axis axis"]
    """The sum of w z z'."""
    cross_products: Float[Array, "*batch leading feature"] | None
    """The sum of w z (V - centre)', for the leading axes."""
    products: ProductSums

    def as_sums(self, centre: Float[Array, " feature"]) -> Sums:
        """Give the ordinary `Sums`. The frame must have this centre, and no axes."""
        centres = centre + 0 * self.deviations  # This broadcasts in NumPy and in JAX alike.
        return Sums(CentredSums(self.weight, centres, self.deviations, self.squares), self.products)


@as_pytree
@dataclass(frozen=True, eq=False)
class GroupRows:
    """The rows of a bucket by group. Group g has the rows `order[edges[g] : edges[g + 1]]`."""

    order: Int[Leaf, " slot"]
    edges: Int[Leaf, " group+1"]
    rows_per_step: int = static()
    """How many rows of each group are summed at a time."""


class ResampleCounts(NamedTuple):
    """How often each group is in each resample, and which part of the sums a launch is to take."""

    counts: Float[Leaf, "block resample group"]
    """The groups come in blocks of equal size, which are summed one after the other."""
    first_block: Int[Leaf, ""]
    stop_block: Int[Leaf, ""]
    has_frequencies: bool
    """A frequency w stands for w independent individuals, so only sqrt(w) of it varies with the counts."""
    takes_fixed_part: bool
    """Whether to sum the rest of the weights instead, which is in every resample."""


def _padded_group_sums(paths: Padded, features: Features, frame: Frame) -> FrameSums:
    """Sum the paths of each group. Their arrays have the shape (group, path, ...)."""
    relative, unit = relative_weights(paths.weights, features.dtype)
    # V comes in units of `features.scale`, and the sums are scaled back at the end.
    unscaled_frame = frame._replace(centre=frame.centre / features.scale)
    centre, axes, leading_axes = cast(unscaled_frame, features.dtype)

    ungrouped = jax.tree.map(lambda field: field.reshape(-1, *field.shape[2:]), paths)
    centred = (integrals(ungrouped, features) - centre).reshape(*relative.shape, -1)
    scores = centred if axes is None else centred @ axes.T
    weighted_scores = scores.mT * relative[:, None]

    deviations = (relative[:, None] @ centred)[:, 0] * (unit * features.scale)
    squares = (weighted_scores @ scores) * (unit * features.scale**2)
    cross_products = None
    if leading_axes is not None:
        cross_products = (weighted_scores[:, : len(leading_axes)] @ centred) * (unit * features.scale**2)
    products = jax.vmap(product_sums, in_axes=(0, None))(paths, features)
    return FrameSums(paths.weights.sum(axis=1), deviations, squares, cross_products, products)


class _JumpSums(NamedTuple):
    """The sums of groups of paths with the same single jump, before they are turned into those of V."""

    squares: Float[Array, "group 1+basis 1+basis"]
    """The sum of w u u', for u = (1, Phi(t) - centre). Its first row holds the weight and the deviations."""
    products: ProductSums


def _single_jump_group_sums(paths: SingleJumps, features: Features, centre: Float[Array, " basis"]) -> _JumpSums:
    """Sum the paths of each group. Their times and weights have the shape (group, path)."""
    relative, unit = relative_weights(paths.weights, features.dtype)
    centred_Phi = features.antiderivative(paths.times) - centre
    u = jnp.pad(centred_Phi, ((0, 0), (0, 0), (1, 0)), constant_values=1)
    squares = ((u.mT * relative[:, None]) @ u) * unit

    def group_products(times: Float[Array, " path"], weights: Float[Array, " path"]) -> ProductSums:
        return product_sums(paths._replace(times=times, weights=weights), features)

    return _JumpSums(squares, jax.vmap(group_products)(paths.times, paths.weights))


def _jump_sums_in_frame(sums: _JumpSums, at_centre: JumpFactors, features: Features, frame: Frame) -> FrameSums:
    """Map the sums of u to those of V - frame.centre = u @ loadings. `at_centre` factors the path at their centre."""
    intercept = (at_centre.Phi @ at_centre.loadings + at_centre.offset) * features.scale - frame.centre
    loadings = jnp.vstack([intercept, at_centre.loadings * features.scale])
    score_loadings = loadings if frame.axes is None else loadings @ frame.axes.T
    scores_by_u = (sums.squares @ score_loadings).mT
    cross_products = None
    if frame.leading_axes is not None:
        cross_products = scores_by_u[:, : len(frame.leading_axes)] @ loadings
    return FrameSums(
        weight=sums.squares[:, 0, 0],
        deviations=sums.squares[:, 0] @ loadings,
        squares=scores_by_u @ score_loadings,
        cross_products=cross_products,
        products=sums.products,
    )


def _zeros_like_output(function: Callable[[], T]) -> T:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function))


def _take_rows(
    paths: Paths, rows: GroupRows, edges: Int[Array, " group+1"], step: Int[Array, ""], resamples: ResampleCounts
) -> Paths:
    """Gather the rows that each group has in this step. Those beyond a group's end get the weight 0."""
    slots = edges[:-1, None] + step * rows.rows_per_step + jnp.arange(rows.rows_per_step)
    indices = rows.order.at[slots].get(mode="clip")
    gathered = by_path(lambda field: field.at[indices].get(mode="promise_in_bounds"), paths)
    weights = jnp.where(slots < edges[1:, None], gathered.weights, 0)
    varying = jnp.where(resamples.has_frequencies, jnp.minimum(jnp.sqrt(weights), weights), weights)
    return gathered._replace(weights=jnp.where(resamples.takes_fixed_part, weights - varying, varying))


@jax.jit  # It is needed for its shapes and for the loop, and so is traced only once.
def _bucket_group_sums(
    paths: Paths, rows: GroupRows, block: Int[Array, ""], resamples: ResampleCounts, features: Features, frame: Frame
) -> FrameSums:
    """Sum the paths that each group of one block has in one bucket."""
    n_groups = resamples.counts.shape[2]
    edges = jax.lax.dynamic_slice_in_dim(rows.edges, block * n_groups, n_groups + 1)

    def sum_over_steps(group_sums: Callable[[Any], T]) -> T:
        @jax.jit
        def step_sums(step: Int[Array, ""]) -> T:
            return group_sums(_take_rows(paths, rows, edges, step, resamples))

        largest_group: Leaf = jnp.diff(edges).max()
        n_steps = ceil_divide(largest_group, rows.rows_per_step)
        zeros = _zeros_like_output(partial(step_sums, n_steps))
        return jax.lax.fori_loop(0, n_steps, lambda step, total: add_trees(total, step_sums(step)), zeros)

    if isinstance(paths, SingleJumps):
        typical_path = paths._replace(times=paths.times[:JUMPS_FOR_CENTRE].mean())
        at_centre = single_jump_factors(typical_path, features)
        jump_sums = sum_over_steps(partial(_single_jump_group_sums, features=features, centre=at_centre.Phi))
        return _jump_sums_in_frame(jump_sums, at_centre, features, frame)
    return sum_over_steps(partial(_padded_group_sums, features=features, frame=frame))


def resampled_sums(
    buckets: tuple[Paths, ...],
    group_rows: tuple[GroupRows, ...],
    resamples: ResampleCounts,
    features: Features,
    frame: Frame,
) -> FrameSums:
    """Compute what the groups from `first_block` up to `stop_block` add to the sums of each resample."""

    def block_sums(block: Int[Array, ""]) -> FrameSums:
        by_bucket = (
            _bucket_group_sums(paths, rows, block, resamples, features, frame)
            for paths, rows in zip(buckets, group_rows, strict=True)
        )
        by_group = reduce(add_trees, by_bucket)
        return jax.tree.map(lambda field: jnp.tensordot(resamples.counts[block], field, 1), by_group)

    def add_block(block: Int[Array, ""], total: FrameSums) -> FrameSums:
        return add_trees(total, block_sums(block))

    zeros = _zeros_like_output(partial(block_sums, resamples.first_block))
    return jax.lax.fori_loop(resamples.first_block, resamples.stop_block, add_block, zeros)
