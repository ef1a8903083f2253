"""Dataclasses that pass through `jit`, `vmap` and `grad`."""

from dataclasses import field, fields
from typing import Any, TypeAlias, TypeVar

import jax

T = TypeVar("T")
Leaf: TypeAlias = Any
"""An array in a pytree that travels: it is NumPy's on the host, and JAX's in a kernel."""


def static() -> Any:
    """A field that belongs to the structure: each of its values gets a compilation of its own."""
    return field(metadata={"static": True})


def as_pytree(cls: type[T]) -> type[T]:
    """Register a dataclass with JAX. Fields that are marked static belong to its structure, and so does the class.

    With `jax.tree_util.register_dataclass`, two classes with equal static fields have equal structures. Then `jit`
    runs the kernel of one for the other whenever their hashes collide in its cache.
    """
    marks = {own.name: own.metadata.get("static", False) for own in fields(cls)}  # type: ignore[arg-type]
    fixed = [name for name in marks if marks[name]]
    leaves = [name for name in marks if not marks[name]]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves]
        return children, (cls, *(getattr(node, name) for name in fixed))

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        return cls(**dict(zip(fixed + leaves, (*structure[1:], *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls
