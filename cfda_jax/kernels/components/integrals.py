"""Exact integrals of basis functions, and of their products, over the time spent in each state."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import DTypeLike

from cfda_jax.arrays import scaled_rows
from cfda_jax.basis.base import BoundBasis, Integrator, terms_by_cell
from cfda_jax.data.packed import Packed, Padded, Paths, SingleJumps, Tensors, as_padded
from cfda_jax.kernels.common import cast, in_time_dtype
from cfda_jax.kernels.derivatives import without_derivative
from cfda_jax.kernels.folds import buckets_of
from cfda_jax.pytrees import Leaf, as_pytree, static


@as_pytree
@dataclass(frozen=True, eq=False)
class Features:
    """A basis in each state. It works on the unit window, and the user's window is data, so all windows share programs.

    V is computed in `dtype`. The few terms of F cancel, and cost little, so they keep the precision of the times.
    """

    integrator: Integrator
    gram: Float[Array, "basis basis"]
    start: float
    length: float
    scale: float
    """V on the user's window, over V on the unit window."""
    n_states: int = static()
    dtype: np.dtype = static()

    @classmethod
    def of(cls, basis: BoundBasis, n_states: int, dtype: DTypeLike) -> "Features":
        integrator = basis.on_unit_window().integrator()
        scale = basis.amplitude * basis.length
        return cls(integrator, basis.gram(), basis.window[0], basis.length, scale, n_states, np.dtype(dtype))

    @property
    def n_basis(self) -> int:
        return len(self.gram)

    @property
    def size(self) -> int:
        return self.n_states * self.n_basis

    @property
    def breaks(self) -> Float[Leaf, " break"]:
        """On the user's window. A basis without knots has its ends only."""
        return self.start + self.length * getattr(self.integrator, "breaks", np.arange(2.0, dtype=self.dtype))

    def in_float64(self) -> "Features":
        return replace(self, dtype=np.dtype(np.float64))

    def places(self, times: Float[Array, "*time"]) -> Float[Array, "*time"]:
        return (times - self.start) / self.length

    def antiderivative(self, times: Float[Array, "*time"]) -> Float[Array, "*time basis"]:
        """Phi, before `scale`."""
        return cast(self.integrator, self.dtype).antiderivative(self.places(times).astype(self.dtype))

    def products(self, terms: Float[Array, "*batch cell term"]) -> Float[Array, "*batch basis basis"]:
        return self.integrator.products(terms) * (self.scale * (self.scale / self.length))


def checked(data: Tensors, n_states: int) -> Tensors:
    """The paths that a public kernel is given, in the dtype of their times."""
    data = in_time_dtype(data)
    is_censored = isinstance(data, Packed) and data.unknown is not None
    for states in (paths.states for paths in buckets_of(data) if paths.states.ndim == 3):
        if is_censored:
            raise ValueError(
                "A censored cohort cannot have soft states, since its chain is counted from jumps. For soft states "
                'that fill the unknown time, use paths.batches(size, unknown="expected").'
            )
        if states.shape[-1] != n_states:
            raise ValueError(f"n_states is {n_states}, and these soft states have {states.shape[-1]} each.")
    if not isinstance(data, Packed) or data.unknown is None:
        return data
    refusal = (
        "A censored cohort has no derivative in its times, which count only through their cells of a grid. Take it on "
        'whole paths, or on paths.batches(size, unknown="expected"), in which the unknown time is filled.'
    )
    grid = data.unknown.distinct_times, data.unknown.loss_knots
    times, (distinct, stretches) = without_derivative(([paths.times for paths in data.buckets], grid), refusal)
    buckets = tuple(paths._replace(times=own) for paths, own in zip(data.buckets, times, strict=True))
    return replace(data, buckets=buckets, unknown=replace(data.unknown, distinct_times=distinct, loss_knots=stretches))


def prepared(data: Tensors, basis: BoundBasis, n_states: int) -> tuple[Tensors, Features]:
    """The arguments of a public kernel, in the dtype of the times."""
    data = checked(data, n_states)
    dtype = data.weights.dtype
    features = Features.of(cast(basis, dtype), n_states, dtype)
    return data, cast(jax.tree.map(jnp.asarray, features), dtype)


def gains(paths: Padded, features: Features) -> Float[Array, "path sojourn basis"]:
    """Phi(end) - Phi(start) of each sojourn."""
    # XLA would otherwise evaluate Phi twice, for the ends and for the starts.
    values = jax.lax.optimization_barrier(features.antiderivative(paths.times))
    return values[:, 1:] - values[:, :-1]


def integrals(paths: Paths, features: Features) -> Float[Array, "path feature"]:
    """V, before `features.scale`: each sojourn adds its gain to its state."""
    paths = as_padded(paths)
    each = gains(paths, features)
    held = paths.states[:, :-1]
    if held.ndim == 3:
        return (held.mT @ each).reshape(len(held), -1)
    # segment_sum drops -1, so gaps add nothing.
    firsts = features.n_states * jnp.arange(len(held), dtype=jnp.int32)
    keys = jnp.where(held < 0, -1, held + firsts[:, None])
    V = jax.ops.segment_sum(each.reshape(keys.size, -1), keys.ravel(), len(held) * features.n_states)
    return V.reshape(len(held), -1)


class Factors(NamedTuple):
    """V is `own @ loadings + offset`."""

    own: Float[Array, "path basis"]
    loadings: Float[Array, "basis feature"]
    offset: Float[Array, " feature"]


def single_jump_factors(paths: SingleJumps, features: Features) -> Factors:
    """A jump at t adds Phi(t) to the state that it leaves, and takes it from the one that it enters."""
    before, after = jax.nn.one_hot(paths.states, features.n_states, dtype=paths.times.dtype)
    at_start, at_end = features.antiderivative(paths.window)
    loadings = jnp.kron(before - after, jnp.eye(features.n_basis, dtype=before.dtype))
    offset = jnp.kron(after, at_end) - jnp.kron(before, at_start)
    return Factors(features.antiderivative(paths.times), loadings, offset)


def _term_sums(
    times: Float[Array, "path record"],
    weights: Float[Array, " path"],
    keys: Int[Array, "path record"] | int,
    n_keys: int,
    features: Features,
) -> Float[Array, "key cell term"]:
    """The weighted sums of the product terms at the records of each key. Key -1 is dropped."""
    n_cells = features.integrator.n_cells
    cells, terms = features.integrator.product_terms(features.places(times))
    weighted = scaled_rows(terms.reshape(len(terms), -1), weights).reshape(-1, terms.shape[-1])
    sums = jax.ops.segment_sum(weighted, (keys * n_cells + cells).ravel(), n_keys * n_cells)
    return sums.reshape(n_keys, n_cells, -1)


class Products(NamedTuple):
    """What F follows from."""

    terms: Float[Leaf, "*batch state cell term"]
    """Those at the ends of each state's stays, minus those at their starts."""
    visits: Float[Leaf, "*batch state"]
    """The weight of these stays."""


def _single_jump_products(paths: SingleJumps, features: Features) -> Products:
    before, after = jax.nn.one_hot(paths.states, features.n_states, dtype=paths.times.dtype)
    weight = paths.weights.sum()
    at_jumps = _term_sums(paths.times[:, None], paths.weights, 0, 1, features)[0]
    at_start, at_end = weight * terms_by_cell(features.integrator, features.places(paths.window))
    terms = before[:, None, None] * (at_jumps - at_start) + after[:, None, None] * (at_end - at_jumps)
    return Products(terms, weight * (before + after))


def _soft_products(paths: Padded, features: Features) -> Products:
    held = paths.states[:, :-1]
    cells, terms = features.integrator.product_terms(features.places(paths.times))
    flows = -jnp.diff(held, axis=1, prepend=0, append=0) * paths.weights[:, None, None]
    each = (flows[..., None] * terms[..., None, :]).reshape(cells.size, features.n_states, -1)
    sums = jax.ops.segment_sum(each, cells.ravel(), features.integrator.n_cells)
    return Products(sums.swapaxes(0, 1), paths.weights @ held.sum(axis=1))


def product_sums(paths: Paths, features: Features) -> Products:
    if isinstance(paths, SingleJumps):
        return _single_jump_products(paths, features)
    if paths.states.ndim == 3:
        return _soft_products(paths, features)
    held = paths.states[:, :-1].astype(jnp.int32)
    left = jnp.pad(held, ((0, 0), (1, 0)), constant_values=-1)
    entered = jnp.pad(held, ((0, 0), (0, 1)), constant_values=-1)

    def sums_by(keys: Int[Array, "path record"], n_keys: int) -> Float[Array, "key cell term"]:
        return _term_sums(paths.times, paths.weights, jnp.where(left == entered, -1, keys), n_keys, features)

    slots = features.n_states + 1
    if slots**2 * features.integrator.n_cells <= left.size:
        # One scatter by pair of states serves both the end of a stay and the start of the next.
        pairs = sums_by((left + 1) * slots + entered + 1, slots**2)
        pairs = pairs.reshape(slots, slots, *pairs.shape[1:])
        ends = pairs[1:].sum(axis=1)
        starts = pairs[:, 1:].sum(axis=0)
    else:
        ends = sums_by(left, features.n_states)
        starts = sums_by(entered, features.n_states)
    return Products(ends - starts, starts[..., 0].sum(axis=1))


def no_products(features: Features) -> Products:
    terms = jax.eval_shape(terms_by_cell, features.integrator, features.start)
    visits = jnp.zeros(features.n_states, features.gram.dtype)
    return Products(jnp.zeros((features.n_states, *terms.shape), visits.dtype), visits)
