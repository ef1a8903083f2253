"""The products and recursions behind the Aalen-Johansen chain, against NumPy's products and plain loops."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close

from cfda_jax.kernels.censoring.recursions import solve_recursion
from cfda_jax.kernels.censoring.small_matrices import matrix_product
from cfda_jax.kernels.devices import TILE_SCALE


@pytest.fixture(autouse=True)
def _in_float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("scale", [1, 2, 64], ids=["single steps", "blocks of 7", "one block"])
def test_a_recursion_is_the_same_in_blocks_of_any_size(scale, reverse):
    rng = np.random.default_rng(0)
    matrices = rng.dirichlet(np.ones(3), (21, 2, 3))
    offsets = rng.normal(size=(21, 2, 3, 4))
    expected = np.empty_like(offsets)
    value = np.zeros((2, 3, 4))
    for step in reversed(range(21)) if reverse else range(21):
        value = offsets[step] + matrices[step] @ value
        expected[step] = value
    with TILE_SCALE(scale):
        assert_close(solve_recursion(jnp.asarray(matrices), jnp.asarray(offsets), reverse), expected, 1e-13)


@pytest.mark.parametrize("reverse", [False, True])
def test_blocks_have_the_second_derivatives_of_single_steps(reverse):
    rng = np.random.default_rng(3)
    matrices = jnp.asarray(rng.dirichlet(np.ones(2), (14, 2)))
    offsets = jnp.asarray(rng.normal(size=(14, 2, 1)))

    def derivatives():
        gradient = jax.grad(lambda *steps: jnp.sin(solve_recursion(*steps, reverse)).sum(), (0, 1))
        return jax.tree.leaves(jax.jit(lambda *steps: jax.jvp(gradient, steps, steps))(matrices, offsets))

    expected = derivatives()
    with TILE_SCALE(2):
        for derivative, of_single_steps in zip(derivatives(), expected, strict=True):
            assert_close(derivative, of_single_steps, 1e-12)


@pytest.mark.parametrize("n_columns", [2, 9])
def test_a_product_has_the_second_derivatives_of_matmul_within_a_loop(n_columns):
    rng = np.random.default_rng(1)
    matrix = jnp.asarray(rng.normal(size=(3, 3)) / 2)
    columns = jnp.asarray(rng.normal(size=(4, 3, n_columns)))

    def second_derivatives(multiply):
        def loss(matrix, columns):
            product, _ = jax.lax.scan(lambda carry, _: (multiply(matrix, carry), None), columns, length=3)
            return jnp.sin(product).sum()

        gradient = jax.grad(loss)
        return jax.jit(jax.jacfwd(gradient))(matrix, columns), jax.jit(jax.jacrev(gradient, 1))(matrix, columns)

    for derivative, expected in zip(second_derivatives(matrix_product), second_derivatives(jnp.matmul), strict=True):
        assert_close(derivative, expected, 1e-12)


def test_a_product_maps_over_any_axis_of_either_factor():
    rng = np.random.default_rng(2)
    left = rng.normal(size=(2, 3, 5, 4))
    right = rng.normal(size=(4, 2))
    products = jax.vmap(matrix_product, in_axes=(2, None))(jnp.asarray(left), jnp.asarray(right))
    assert_close(products, np.einsum("bimj,jk->mbik", left, right), 1e-14)
