"""The linear recursions over a chain's steps.

A recursion takes its steps in blocks. The blocks follow one another, and the steps within one are taken side by side.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from cfda_jax.kernels.censoring.small_matrices import matrix_product
from cfda_jax.kernels.devices import TILE_SCALE
from cfda_jax.kernels.folds import largest_divisor

T = TypeVar("T")


def max_block_steps() -> int:
    """Give the most steps in a block of a recursion: one on a CPU, and on a GPU more than any grid has."""
    return TILE_SCALE.value**3


def scan_in_blocks(
    take_block: Callable[[T, Any], tuple[T, Any]], carry: T, steps: PyTree, max_size: int, reverse: bool = False
) -> tuple[T, Any]:
    """Scan as `lax.scan` does, but give the function a block of at most `max_size` steps at a time."""
    n_steps = len(jax.tree.leaves(steps)[0])
    block_size = largest_divisor(n_steps, max_size)
    blocks = jax.tree.map(lambda array: array.reshape(n_steps // block_size, block_size, *array.shape[1:]), steps)
    carry, by_block = jax.lax.scan(take_block, carry, blocks, reverse=reverse)
    return carry, jax.tree.map(lambda array: array.reshape(n_steps, *array.shape[2:]), by_block)


class Algebra(NamedTuple):
    """How a recursion's matrices multiply one another, and how they act on its values v.

    `act` must be linear in v, and acting with two matrices in turn must equal acting with their product.
    """

    multiply: Callable[[Array, Array], Array]
    act: Callable[[Array, Array], Array]
    transpose: Callable[[Array], Array] = jnp.matrix_transpose
    """Gives the matrices whose action is the adjoint of that of the given ones."""


ON_COLUMNS = Algebra(multiply=matrix_product, act=matrix_product)


class _AffineMaps(NamedTuple):
    """The maps v -> offset + act(matrix, v), one for each step or run of steps."""

    matrices: Array
    offsets: Array


def _double_runs(algebra: Algebra, reverse: bool, level: Int[Array, ""], runs: _AffineMaps) -> _AffineMaps:
    """Join the run of 2^level steps that ends at each step with the run before it.

    A run that holds the first step has the matrix 0, so it may be joined with any other.
    """
    run_length = 1 << level
    positions = jnp.arange(len(runs.offsets)) + (run_length if reverse else -run_length)
    earlier = jax.tree.map(lambda array: array.at[positions].get(mode="clip", wrap_negative_indices=False), runs)
    return _AffineMaps(
        matrices=algebra.multiply(runs.matrices, earlier.matrices),
        offsets=runs.offsets + algebra.act(runs.matrices, earlier.offsets),
    )


def _solve_by_doubling(steps: _AffineMaps, reverse: bool, algebra: Algebra) -> Float[Array, "step ..."]:
    """Solve a recursion whose first step has the matrix 0, in log2(steps) rounds. A program holds only one of them.

    The recursion is a linear system, so its gradient is another recursion, and keeps none of the rounds in memory.
    """
    shift = -1 if reverse else 1
    n_rounds = (len(steps.offsets) - 1).bit_length()

    def offsets_of(values: Array) -> Array:
        return values - algebra.act(steps.matrices, jnp.roll(values, shift, axis=0))

    def solve(_: object, offsets: Array) -> Array:
        runs = _AffineMaps(steps.matrices, offsets)
        return jax.lax.fori_loop(0, n_rounds, partial(_double_runs, algebra, reverse), runs).offsets

    def solve_adjoint(_: object, offsets: Array) -> Array:
        runs = _AffineMaps(jnp.roll(algebra.transpose(steps.matrices), -shift, axis=0), offsets)
        return jax.lax.fori_loop(0, n_rounds, partial(_double_runs, algebra, not reverse), runs).offsets

    return jax.lax.custom_linear_solve(offsets_of, steps.offsets, solve, solve_adjoint)


def solve_block(
    matrices: Float[Array, "step ..."],
    offsets: Float[Array, "step ..."],
    before: Float[Array, "..."],
    reverse: bool = False,
    algebra: Algebra = ON_COLUMNS,
) -> Float[Array, "step ..."]:
    """Solve the recursion of `solve_recursion` within a block, starting from v = `before`."""
    if len(offsets) == 1:
        return offsets + algebra.act(matrices, before[None])

    def put_first(first: Array, later: Array) -> Array:
        return jnp.concatenate([later, first] if reverse else [first, later])

    # One more step, which forgets what came before it, sets v to `before`.
    steps = _AffineMaps(put_first(jnp.zeros_like(matrices[:1]), matrices), put_first(before[None], offsets))
    values = _solve_by_doubling(steps, reverse, algebra)
    return values[:-1] if reverse else values[1:]


def solve_recursion(
    matrices: Float[Array, "step *batch state state"],
    offsets: Float[Array, "step *batch state column"],
    reverse: bool = False,
    algebra: Algebra = ON_COLUMNS,
) -> Float[Array, "step *batch state column"]:
    """Compute v_s = offsets_s + act(matrices_s, v_(s-1)) for all steps s, starting from v = 0.

    With `reverse`, v_(s+1) takes the place of v_(s-1).
    """

    def take_block(before: Array, block: _AffineMaps) -> tuple[Array, Array]:
        in_block = solve_block(block.matrices, block.offsets, before, reverse, algebra)
        after_block = in_block[0] if reverse else in_block[-1]
        return after_block, in_block

    start = jnp.zeros(offsets.shape[1:], offsets.dtype)
    _, values = scan_in_blocks(take_block, start, _AffineMaps(matrices, offsets), max_block_steps(), reverse)
    return values
