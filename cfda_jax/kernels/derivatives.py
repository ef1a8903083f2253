"""Rules of differentiation that hold to every order, also within loops.

Inside `lax.scan`, JAX forgets a `custom_jvp` once it has taken one derivative, and the next then comes from the code
that the rule was to replace. A primitive is never opened in that way.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.sparse.linalg
import numpy as np
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from cfda_jax.kernels.common import precise

Rule = Callable[[Any, Any], tuple[Any, Any]]
"""From the arguments and their tangents to the result and its tangent."""

_RULED = Primitive("ruled")
_RULED.multiple_results = True


def _is_float(leaf: Array) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(leaf), jnp.floating))


def _bind(function: Callable[..., Sequence[Array]], rule: Rule, leaves: Sequence[Array]) -> list[Array]:
    return _RULED.bind(*leaves, program=jax.make_jaxpr(function)(*leaves), rule=rule)


def _run(*leaves: Array, program: ClosedJaxpr, rule: Rule) -> list[Array]:
    return jaxpr_as_fun(program)(*leaves)


def _differentiated(leaves: Sequence[Array], tangents: Sequence[Any], program: ClosedJaxpr, rule: Rule) -> Any:
    pairs = zip(leaves, tangents, strict=True)
    return rule(list(leaves), [ad.instantiate_zeros(tangent) if _is_float(leaf) else None for leaf, tangent in pairs])


def _batched(leaves: Sequence[Array], axes: Sequence[int | None], program: ClosedJaxpr, rule: Rule) -> Any:
    results = _bind(jax.vmap(jaxpr_as_fun(program), tuple(axes)), jax.vmap(rule, (list(axes), list(axes))), leaves)
    return results, [0] * len(results)


_RULED.def_impl(_run)
_RULED.def_abstract_eval(lambda *leaves, program, rule: program.out_avals)
mlir.register_lowering(_RULED, mlir.lower_fun(_run))
ad.primitive_jvps[_RULED] = _differentiated
batching.primitive_batchers[_RULED] = _batched


def with_rule(function: Callable[..., PyTree], rule: Rule, *arguments: PyTree) -> Any:
    """`function(*arguments)`, which gives floats, with a rule as for `custom_jvp`. Neither closes over arrays."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = []

    def flat_function(*leaves: Array) -> list[Array]:
        results, shape = jax.tree.flatten(precise(function)(*jax.tree.unflatten(structure, leaves)))
        shapes.append(shape)
        return results

    def flat_rule(leaves: list[Array], tangents: list[Array | None]) -> tuple[list[Array], list[Array]]:
        pairs = zip(leaves, tangents, strict=True)
        filled = [
            np.zeros(jnp.shape(leaf), jax.dtypes.float0) if tangent is None else tangent for leaf, tangent in pairs
        ]
        results, changes = precise(rule)(jax.tree.unflatten(structure, leaves), jax.tree.unflatten(structure, filled))
        return jax.tree.leaves(results), jax.tree.leaves(changes)

    results = _bind(flat_function, flat_rule, list(map(jnp.asarray, leaves)))
    return jax.tree.unflatten(shapes[0], results)


def without_derivative(tree: PyTree, refusal: str) -> PyTree:
    """The same arrays, which raise a ValueError if a derivative is taken through them."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise ValueError(refusal)

    guard = jax.custom_jvp(lambda tree: tree)
    guard.defjvp(refuse)
    return guard(tree)


def solve_linear(operator: Callable[[Array], Array], target: Array, tolerance: float, restart: int) -> Array:
    """By GMRES, with derivatives of any order in the target and in what the operator closes over."""
    gmres = partial(
        jax.scipy.sparse.linalg.gmres, tol=tolerance, restart=restart, maxiter=20, solve_method="incremental"
    )

    def solve(operator: Callable[[Array], Array], target: Array) -> Array:
        # GMRES takes a small vector for 0.
        size = jnp.abs(target).max()
        return gmres(operator, target / jnp.where(size > 0, size, 1))[0] * size

    return jax.lax.custom_linear_solve(operator, target, solve, solve)
