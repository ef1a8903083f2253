"""Products of small matrices, and the linear recursions over a chain's steps that are built from them."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.kernels.common import TILE_SCALE

# Up to this inner size, a product of matrices is quicker as a few vector operations.
MAX_UNROLLED_SIZE = 8


def matrix_product(
    left: Float[Array, "*batch row inner"], right: Float[Array, "*batch inner column"]
) -> Float[Array, "*batch row column"]:
    """Compute `left @ right`, as a sum of outer products if the matrices are small."""
    inner_size = left.shape[-1]
    if inner_size > MAX_UNROLLED_SIZE:
        return left @ right
    outer_products = (left[..., inner, None] * right[..., None, inner, :] for inner in range(inner_size))
    return reduce(jnp.add, outer_products)


class _AffineMaps(NamedTuple):
    """The maps v -> offset + act(matrix, v), one for each step or run of steps."""

    matrices: Array
    offsets: Array


def _in_blocks(steps: Float[Array, "step ..."], block_size: int) -> Float[Array, "block step_in_block ..."]:
    """Cut the first axis into blocks, and fill the last block with zeros."""
    padding = [(0, -len(steps) % block_size)] + [(0, 0)] * (steps.ndim - 1)
    return jnp.pad(steps, padding).reshape(-1, block_size, *steps.shape[1:])


def solve_recursion(
    matrices: Float[Array, "step *batch state state"],
    offsets: Float[Array, "step *batch state column"],
    reverse: bool = False,
    act: Callable[[Array, Array], Array] = matrix_product,
) -> Float[Array, "step *batch state column"]:
    """Compute v_s = offsets_s + act(matrices_s, v_(s-1)) for all steps s, starting from v = 0.

    With `reverse`, v_(s+1) takes the place of v_(s-1). `act` must be linear in v, and acting with two matrices in turn
    must equal acting with their product. The steps within a block are composed in parallel, and the blocks follow one
    another.
    """
    n_steps = len(offsets)
    block_size = min(TILE_SCALE.value, n_steps)

    def compose(earlier: _AffineMaps, later: _AffineMaps) -> _AffineMaps:
        return _AffineMaps(
            matrices=matrix_product(later.matrices, earlier.matrices),
            offsets=later.offsets + act(later.matrices, earlier.offsets),
        )

    def solve_block(before_block: Array, block: _AffineMaps) -> tuple[Array, Array]:
        from_block_start = jax.lax.associative_scan(compose, block, reverse=reverse)
        in_block = from_block_start.offsets + act(from_block_start.matrices, before_block)
        after_block = in_block[0] if reverse else in_block[-1]
        return after_block, in_block

    blocks = _AffineMaps(_in_blocks(matrices, block_size), _in_blocks(offsets, block_size))
    _, by_block = jax.lax.scan(solve_block, jnp.zeros_like(offsets[0]), blocks, reverse=reverse)
    return by_block.reshape(-1, *offsets.shape[1:])[:n_steps]
