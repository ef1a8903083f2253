"""Dataclasses that pass through `jit`, `vmap` and `grad`."""

from dataclasses import field, fields
from typing import Any, TypeAlias, TypeVar

import jax

T = TypeVar("T")
Leaf: TypeAlias = Any
"""An array in a pytree that travels: it is NumPy's on the host, and JAX's in a kernel."""


def static() -> Any:
    """Mark a field as part of the structure, so that each of its values gets a compilation of its own."""
    return field(metadata={"static": True})


def as_pytree(cls: type[T]) -> type[T]:
    """Register a dataclass with JAX. Fields that are marked static belong to its structure, and so does the class.

    With `jax.tree_util.register_dataclass`, two classes with equal static fields have equal structures. Then `jit`
    runs the kernel of one for the other whenever their hashes collide in its cache.
    """
    class_fields = fields(cls)  # type: ignore[arg-type]
    static_names = [member.name for member in class_fields if member.metadata.get("static")]
    child_names = [member.name for member in class_fields if not member.metadata.get("static")]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in child_names]
        static_values = [getattr(node, name) for name in static_names]
        return children, (cls, *static_values)

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        _, *static_values = structure
        return cls(**dict(zip(static_names + child_names, (*static_values, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls
