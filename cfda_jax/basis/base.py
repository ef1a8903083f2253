"""What every basis offers once it is bound to a window."""

from abc import ABC, abstractmethod
from dataclasses import fields, replace
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import namespace
from cfda_jax.data.window import Window

T = TypeVar("T")


def as_pytree(cls: type[T]) -> type[T]:
    """Register a dataclass with JAX. Fields that are marked static belong to its structure, and so does the class.

    With `jax.tree_util.register_dataclass`, two classes with equal static fields have equal structures. Then `jit`
    runs the kernel of one for the other whenever their hashes collide in its cache.
    """
    marks = {field.name: field.metadata.get("static", False) for field in fields(cls)}  # type: ignore[arg-type]
    static, leaves = [name for name in marks if marks[name]], [name for name in marks if not marks[name]]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(node, name)) for name in leaves]
        return children, (cls, *(getattr(node, name) for name in static))

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        return cls(**dict(zip(static + leaves, (*structure[1:], *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


class Evaluation(NamedTuple):
    """A basis at many times, which are taken in the `order` of their cells."""

    order: Int[np.ndarray, " time"]
    edges: Int[np.ndarray, " cell+1"]
    terms: Float[np.ndarray, "term time"]
    integrals: Float[np.ndarray, "basis time"]


class Integrator(Protocol):
    """The part of a basis that is evaluated at every record."""

    @property
    def n_cells(self) -> int: ...

    def antiderivative(self, times: Float[Array, "*time"]) -> Any:
        """The integral of each function from the window's start, of shape (*time, basis)."""

    def product_terms(self, times: Float[Array, "*time"]) -> tuple[Int[Array, "*time"], Float[Array, "*time term"]]:
        """The cell of each time, and the few terms from whose sums `products` builds F. The first term is 1."""

    def evaluate(self, times: Float[np.ndarray, " time"]) -> Evaluation:
        """The product terms and the antiderivative together, in NumPy."""


class BoundBasis(ABC):
    """Basis functions on a window. A pytree whose leaves are the interior knots, if it has any."""

    window: Window

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of functions."""

    @abstractmethod
    def __call__(self, times: Any) -> Any:
        """The functions' values, of shape (time, basis function)."""

    @abstractmethod
    def integrator(self) -> Integrator: ...

    @abstractmethod
    def products(self, sums: Float[Array, "*batch cell term"]) -> Float[Array, "*batch basis basis"]:
        """The integral of phi phi' over sojourns, from the terms at their ends minus those at their starts."""

    @property
    def length(self) -> float:
        return self.window[1] - self.window[0]

    @property
    def amplitude(self) -> float:
        """The functions' size, relative to those of the same basis on the unit window."""
        return 1.0

    def on_unit_window(self) -> Self:
        return replace(self, window=(0.0, 1.0))  # type: ignore[type-var]

    def terms_at(self, time: float) -> Float[Array, "cell term"]:
        integrator = self.integrator()
        cell, terms = integrator.product_terms(np.asarray(time))  # type: ignore[arg-type]
        return (namespace(terms).arange(integrator.n_cells) == cell)[:, None] * terms

    def gram(self) -> Float[Array, "basis basis"]:
        """The integral of phi phi' over the window."""
        return self.products(self.terms_at(self.window[1]) - self.terms_at(self.window[0]))
