"""Rules of differentiation that hold to every order, also within loops.

Inside `lax.scan`, JAX forgets a `custom_jvp` once it has taken one derivative, and the next then comes from the code
that the rule was to replace. A primitive is never opened in that way. So `with_rule` wraps a function in a primitive
that has two parameters: the function's traced `program`, and the `rule` that differentiates it.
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

from cfda_jax.arrays import precise

Rule = Callable[[Any, Any], tuple[Any, Any]]
"""A JVP rule, which maps the arguments and their tangents to the output and its tangent."""

MAX_GMRES_RESTARTS = 20

_with_rule_p = Primitive("ruled")
_with_rule_p.multiple_results = True


def _is_float(leaf: Array) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(leaf), jnp.floating))


def _bind(function: Callable[..., Sequence[Array]], rule: Rule, leaves: Sequence[Array]) -> list[Array]:
    """Trace a function of flat arguments, and apply it as the primitive."""
    program = jax.make_jaxpr(function)(*leaves)
    return _with_rule_p.bind(*leaves, program=program, rule=rule)


def _evaluate(*leaves: Array, program: ClosedJaxpr, rule: Rule) -> list[Array]:
    return jaxpr_as_fun(program)(*leaves)


def _abstract_evaluate(*leaves: Any, program: ClosedJaxpr, rule: Rule) -> list[Any]:
    return program.out_avals


def _jvp(leaves: Sequence[Array], tangents: Sequence[Any], program: ClosedJaxpr, rule: Rule) -> Any:
    """Call the rule, with arrays for JAX's symbolic zeros, and None for the tangents of integers and booleans."""
    dense_tangents = [
        ad.instantiate_zeros(tangent) if _is_float(leaf) else None
        for leaf, tangent in zip(leaves, tangents, strict=True)
    ]
    return rule(list(leaves), dense_tangents)


def _batch(leaves: Sequence[Array], axes: Sequence[int | None], program: ClosedJaxpr, rule: Rule) -> Any:
    """Apply `vmap` to both the program and the rule, and wrap them in the primitive again."""
    batched_function = jax.vmap(jaxpr_as_fun(program), in_axes=tuple(axes))
    batched_rule = jax.vmap(rule, in_axes=(list(axes), list(axes)))
    outputs = _bind(batched_function, batched_rule, leaves)
    output_axes = [0] * len(outputs)
    return outputs, output_axes


_with_rule_p.def_impl(_evaluate)
_with_rule_p.def_abstract_eval(_abstract_evaluate)
mlir.register_lowering(_with_rule_p, mlir.lower_fun(_evaluate))
ad.primitive_jvps[_with_rule_p] = _jvp
batching.primitive_batchers[_with_rule_p] = _batch


def with_rule(function: Callable[..., PyTree], rule: Rule, *arguments: PyTree) -> Any:
    """Evaluate `function(*arguments)`, and differentiate it by a rule as for `custom_jvp`.

    The function must give floats only, and neither it nor the rule may close over arrays.
    """
    leaves, structure = jax.tree.flatten(arguments)
    output_structures = []  # Tracing the function fills this in.

    def flat_function(*leaves: Array) -> list[Array]:
        output = precise(function)(*jax.tree.unflatten(structure, leaves))
        output_leaves, output_structure = jax.tree.flatten(output)
        output_structures.append(output_structure)
        return output_leaves

    def flat_rule(leaves: list[Array], tangents: list[Array | None]) -> tuple[list[Array], list[Array]]:
        # As under `custom_jvp`, the tangent of an integer has the type float0.
        tangent_leaves = [
            np.zeros(jnp.shape(leaf), jax.dtypes.float0) if tangent is None else tangent
            for leaf, tangent in zip(leaves, tangents, strict=True)
        ]
        primals = jax.tree.unflatten(structure, leaves)
        output, output_tangent = precise(rule)(primals, jax.tree.unflatten(structure, tangent_leaves))
        return jax.tree.leaves(output), jax.tree.leaves(output_tangent)

    output_leaves = _bind(flat_function, flat_rule, [jnp.asarray(leaf) for leaf in leaves])
    return jax.tree.unflatten(output_structures[0], output_leaves)


def without_derivative(tree: PyTree, refusal: str) -> PyTree:
    """Give the same arrays, which now raise a ValueError with this message if a derivative is taken through them."""

    def refuse(primals: Any, tangents: Any) -> Any:
        raise ValueError(refusal)

    identity = jax.custom_jvp(lambda tree: tree)
    identity.defjvp(refuse)
    return identity(tree)


def solve_linear(operator: Callable[[Array], Array], target: Array, tolerance: float, restart: int) -> Array:
    """Solve operator(x) = target by GMRES, which starts anew after `restart` iterations.

    The solution has derivatives of any order in the target and in what the operator closes over.
    """
    gmres = partial(
        jax.scipy.sparse.linalg.gmres,
        tol=tolerance,
        restart=restart,
        maxiter=MAX_GMRES_RESTARTS,
        solve_method="incremental",
    )

    def solve(operator: Callable[[Array], Array], target: Array) -> Array:
        # GMRES takes a small vector for 0, so it is given one whose largest entry is 1.
        scale = jnp.abs(target).max()
        solution, _ = gmres(operator, target / jnp.where(scale > 0, scale, 1))
        return solution * scale

    return jax.lax.custom_linear_solve(operator, target, solve, transpose_solve=solve)
