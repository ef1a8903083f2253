"""Checks that the arguments of a public kernel fit together, as its jaxtyping annotations say.

An axis has one size in all arguments. A union allows any of its shapes, `#` before an axis allows a size of 1 there,
and the fields of a named tuple are checked in turn. Shapes are static, so this works under `jit` and `vmap` too.
"""

from collections.abc import Callable, Mapping
from functools import cache
from types import UnionType
from typing import Annotated, Any, NamedTuple, Union, get_args, get_origin, get_type_hints

import jax.numpy as jnp

from cfda_jax.basis.base import BoundBasis
from cfda_jax.data.packed import Packed, Padded
from cfda_jax.errors import DataError, check_count
from cfda_jax.wording import joined

Shape = tuple[int, ...]
Axes = tuple[str, ...]

# These axes run over the states too.
STATE_AXES = ("from", "to", "true")
# These axes may be empty: no times may be wanted, and a path of one record has no interval.
MAY_BE_EMPTY = ("time", "interval")
# A message ends with these sentences if the axis has the wrong size.
HINTS = {
    "record": "Each time needs a state. For the edges of epochs, repeat the last state at the closing time.",
    "interval": "An interval runs from one record to the next.",
    "to": "A generator has a row and a column for each state.",
    "feature": "There is a feature for each state and basis function.",
}


class AxisSize(NamedTuple):
    """The size of an axis, with the clauses that say which arguments have settled it."""

    size: int
    sources: tuple[str, ...]

    @property
    def reason(self) -> str:
        return joined(self.sources)


@cache
def _annotations(function_or_class: Callable[..., Any]) -> dict[str, Any]:
    return get_type_hints(function_or_class, include_extras=True)


@cache
def _alternatives(annotation: Any) -> tuple[Any, ...]:
    """List the members of a union. `Annotated[Any, union]` states one that type checkers need not follow."""
    if get_origin(annotation) is Annotated:
        return _alternatives(get_args(annotation)[1])
    return get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)


@cache
def _allowed_axes(annotation: Any) -> tuple[Axes, ...]:
    """List the axes of each kind of array that an annotation allows."""
    return tuple(tuple(kind.dim_str.split()) for kind in _alternatives(annotation) if hasattr(kind, "dim_str"))


def _key(axis: str) -> str:
    """Give the name under which an axis's size is kept."""
    name = axis.removeprefix("#")
    return "state" if name in STATE_AXES else name


def _with_implied_axes(sizes: Mapping[str, AxisSize]) -> dict[str, AxisSize]:
    """Add the sizes that follow from others."""
    implied = dict(sizes)
    if "record" in sizes:
        implied["interval"] = AxisSize(sizes["record"].size - 1, sizes["record"].sources)
    if "state" in sizes and "basis" in sizes:
        states = sizes["state"]
        functions = sizes["basis"]
        implied["feature"] = AxisSize(states.size * functions.size, states.sources + functions.sources)
    return implied


class AxisSizes:
    """The sizes of the axes, as far as the arguments that have been checked settle them."""

    def __init__(self) -> None:
        self._sizes: dict[str, AxisSize] = {}

    def get(self, axis: str) -> AxisSize | None:
        return self._sizes.get(_key(axis))

    def check(self, name: str, value: Any, annotation: Any) -> None:
        """Raise unless an argument or a field suits its annotation and the arguments before it."""
        kinds = _alternatives(annotation)
        tuple_kinds = [kind for kind in kinds if hasattr(kind, "_fields")]
        if value is None and type(None) in kinds:
            return
        if isinstance(value, Packed) and Packed in kinds:
            self._check_packed(name, value)
        elif isinstance(value, tuple(tuple_kinds)):
            self._check_fields(name, value, type(value))
        elif type(value) is tuple and tuple_kinds and _allowed_axes(annotation):
            # Where an array would do too, a plain tuple may stand for the named one.
            self._check_fields(name, value, tuple_kinds[0])
        elif _allowed_axes(annotation):
            self._check_array(name, value, _allowed_axes(annotation))
        elif tuple_kinds:
            remedy = "paths.pad() or paths.pack()" if Padded in kinds else f"a {tuple_kinds[0].__name__}"
            raise DataError(f"{name} is a {type(value).__name__}.", f"Give {remedy}.")

    def _check_fields(self, name: str, fields: Any, kind: Any) -> None:
        if len(fields) != len(kind._fields):
            raise DataError(f"{name} has {len(fields)} parts.", f"Give ({', '.join(kind._fields)}).")
        for field_name, field in zip(kind._fields, fields, strict=True):
            self.check(f"{name}.{field_name}", field, _annotations(kind)[field_name])

    def _check_packed(self, name: str, packed: Packed) -> None:
        """Check each bucket, whose paths and records are axes of its own, and then the cohort's weights."""
        for number, (bucket, rows) in enumerate(zip(packed.buckets, packed.rows, strict=True)):
            in_bucket = AxisSizes()
            in_bucket._sizes = {axis: size for axis, size in self._sizes.items() if axis == "state"}
            in_bucket._check_array(f"{name}.rows[{number}]", rows, (("path",),))
            in_bucket._check_fields(f"{name}.buckets[{number}]", bucket, type(bucket))
        self._check_array(f"{name}.weights", packed.weights, (("path",),))

    def _check_array(self, name: str, array: Any, allowed: tuple[Axes, ...]) -> None:
        if array is None or hasattr(array, "_fields"):
            kind = "None" if array is None else f"a {type(array).__name__}"
            raise DataError(f"{name} is {kind}.", f"Give an array of shape {self._describe(allowed)}.")
        shape = array.shape if hasattr(array, "shape") else jnp.asarray(array).shape
        description = f"{name} has shape {shape}"
        wrong_axes: list[str] = []
        for axes in allowed:
            if len(axes) == len(shape):
                sizes, wrong_axes = self._match(shape, axes, description)
                if not wrong_axes:
                    self._sizes = sizes
                    return

        settled = [self.get(axis) for axes in allowed for axis in axes]
        sources = dict.fromkeys(source for size in settled if size is not None for source in size.sources)
        cause = f"{description}, while {joined(sources)}." if sources else f"{description}."
        remedy = [f"Give {name} the shape {self._describe(allowed)}."]
        remedy += [HINTS[axis] for axis in HINTS if axis in wrong_axes]
        if 0 in shape:
            remedy.append("No axis may be empty.")
        if len(shape) > max(map(len, allowed)):
            remedy.append("For several of them, use jax.vmap.")
        raise DataError(cause, " ".join(remedy))

    def _match(self, shape: Shape, axes: Axes, source: str) -> tuple[dict[str, AxisSize], list[str]]:
        """Give all sizes with those that this shape settles, and the axes in which it contradicts any."""
        sizes = dict(self._sizes)
        wrong_axes = []
        for axis, size in zip(axes, shape, strict=True):
            if axis.startswith("#") and size == 1:
                continue
            expected = int(axis) if axis.isdigit() else sizes.setdefault(_key(axis), AxisSize(size, (source,))).size
            if size != expected or (size == 0 and _key(axis) not in MAY_BE_EMPTY):
                wrong_axes.append(axis.removeprefix("#"))
        implied = _with_implied_axes(sizes)
        wrong_axes += [axis for axis in sizes if implied[axis].size != sizes[axis].size]
        return implied | sizes, wrong_axes

    def _describe(self, allowed: tuple[Axes, ...]) -> str:
        """Write out the allowed shapes, with the size of each axis that is settled."""

        def with_size(axis: str) -> str:
            settled = self.get(axis)
            name = axis.removeprefix("#")
            return name if settled is None else f"{name}={settled.size}"

        return " or ".join(f"({', '.join(map(with_size, axes))})" for axes in allowed)

    def check_counts(self, arguments: Mapping[str, Any]) -> None:
        """Settle the axes of the states, the basis functions and the components, where arguments count them."""
        for name, axis in (("n_states", "state"), ("n_components", "component")):
            if name in arguments:
                check_count(name, arguments[name])
                self._sizes[axis] = AxisSize(int(arguments[name]), (f"{name} is {arguments[name]}",))
        if "basis" in arguments:
            basis = arguments["basis"]
            if not isinstance(basis, BoundBasis):
                raise DataError(f"basis is {basis!r}, which has no window.", "Give basis.bind((start, end)).")
            self._sizes["basis"] = AxisSize(basis.size, (f"the basis has {basis.size} functions",))
        self._sizes = _with_implied_axes(self._sizes)


def _check_components(sizes: AxisSizes) -> None:
    """Raise if more components are wanted than the eigenproblem has."""
    components = sizes.get("component")
    features = sizes.get("feature")
    if components is not None and features is not None and components.size > features.size:
        raise DataError(f"n_components is {components.size}, while {features.reason}.", f"Give 1 to {features.size}.")


def check_shapes(function: Callable[..., Any], arguments: Mapping[str, Any]) -> AxisSizes:
    """Give the sizes of a kernel's axes, and raise unless its arguments have shapes that its annotations allow."""
    annotations = _annotations(function)
    sizes = AxisSizes()
    sizes.check_counts(arguments)
    # Arguments that may have several shapes come last, so that they are judged by the others.
    for name in sorted(arguments, key=lambda name: len(_allowed_axes(annotations[name])) > 1):
        sizes.check(name, arguments[name], annotations[name])
    _check_components(sizes)
    return sizes
