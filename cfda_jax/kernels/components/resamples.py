"""The bootstrap. A resample is a count for each group of paths, so its sums are a product with the groups' sums."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.basis.base import BoundBasis
from cfda_jax.data.packed import Packed, Padded, Paths, SingleJumps, Tensors, by_path
from cfda_jax.kernels.common import cast, kernel
from cfda_jax.kernels.components.eigen import Eigenpairs, inner_products, top_eigenpairs
from cfda_jax.kernels.components.integrals import (
    Factors,
    Features,
    Products,
    integrals,
    prepared,
    product_sums,
    single_jump_factors,
)
from cfda_jax.kernels.components.moments import cohort_moments
from cfda_jax.kernels.components.spectrum import Metric, eigenproblem
from cfda_jax.kernels.components.sums import Moments, Spread, Sums, as_shares, moments_of
from cfda_jax.kernels.folds import add_trees, even_part
from cfda_jax.pytrees import Leaf, as_pytree, static

T = TypeVar("T")
R = TypeVar("R")
# Resamples are solved so many numbers at a time, which stay in cache.
NUMBERS_AT_ONCE = 1 << 17
# The mean time of so many single jumps is near enough to that of all.
USUAL_JUMPS = 256


class Frame(NamedTuple):
    """Sums are taken about `centre`. With `axes`, the squares are those of the scores on them."""

    centre: Float[Leaf, " feature"]
    axes: Float[Leaf, "axis feature"] | None = None
    followed: Float[Leaf, "followed feature"] | None = None
    """The first axes, whose products with G are wanted in all directions."""

    @property
    def size(self) -> int:
        """About how many numbers a resample takes."""
        if self.axes is None or self.followed is None:
            return len(self.centre) ** 2
        return len(self.axes) ** 2 + self.followed.size + 8 * len(self.centre)


class Resampled(NamedTuple):
    """Sums in a frame, which add."""

    weight: Float[Array, "*batch"]
    firsts: Float[Array, "*batch feature"]
    squares: Float[Array, "*batch axis axis"]
    crossed: Float[Array, "*batch followed feature"] | None
    products: Products

    def as_sums(self, centre: Float[Array, " feature"]) -> Sums:
        """For a frame without axes."""
        return Sums(Spread(self.weight, centre + 0 * self.firsts, self.firsts, self.squares), self.products)


def _group_sums(paths: Padded, features: Features, frame: Frame) -> Resampled:
    """The paths have the shape (group, path, ...)."""
    shares, unit = as_shares(paths.weights, features.dtype)
    centre, axes, followed = cast(frame._replace(centre=frame.centre / features.scale), features.dtype)
    flat = jax.tree.map(lambda field: field.reshape(-1, *field.shape[2:]), paths)
    centred = (integrals(flat, features) - centre).reshape(*shares.shape, -1)
    on_axes = centred if axes is None else centred @ axes.T
    weighted = on_axes.mT * shares[:, None]
    firsts = (shares[:, None] @ centred)[:, 0] * (unit * features.scale)
    squares = weighted @ on_axes * (unit * features.scale**2)
    crossed = None if followed is None else weighted[:, : len(followed)] @ centred * (unit * features.scale**2)
    products = jax.vmap(product_sums, (0, None))(paths, features)
    return Resampled(paths.weights.sum(axis=1), firsts, squares, crossed, products)


class _JumpSums(NamedTuple):
    """Paths with one jump are summed as (1, Phi(t) - centre), and only their sums become those of V."""

    squares: Float[Array, "group 1+basis 1+basis"]
    products: Products


def _jump_sums(paths: SingleJumps, features: Features, centre: Float[Array, " basis"]) -> _JumpSums:
    shares, unit = as_shares(paths.weights, features.dtype)
    own = jnp.pad(features.antiderivative(paths.times) - centre, ((0, 0), (0, 0), (1, 0)), constant_values=1)
    products = jax.vmap(lambda times, weights: product_sums(paths._replace(times=times, weights=weights), features))
    return _JumpSums(own.mT * shares[:, None] @ own * unit, products(paths.times, paths.weights))


def _in_frame(sums: _JumpSums, factors: Factors, features: Features, frame: Frame) -> Resampled:
    """`factors.own` is the centre."""
    constant = (factors.own @ factors.loadings + factors.offset) * features.scale - frame.centre
    loadings = jnp.vstack([constant, factors.loadings * features.scale])
    on_axes = loadings if frame.axes is None else loadings @ frame.axes.T
    halves = (sums.squares @ on_axes).mT
    crossed = None if frame.followed is None else halves[:, : len(frame.followed)] @ loadings
    return Resampled(sums.squares[:, 0, 0], sums.squares[:, 0] @ loadings, halves @ on_axes, crossed, sums.products)


@as_pytree
@dataclass(frozen=True, eq=False)
class Members:
    """Group g has rows `order[edges[g] : edges[g + 1]]` of a bucket, which are taken `step` at a time."""

    order: Int[Leaf, " slot"]
    edges: Int[Leaf, " group+1"]
    step: int = static()


class Draws(NamedTuple):
    counts: Float[Leaf, "batch resample group"]
    """The groups come in batches. Only those from `first` up to `stop` are summed."""
    first: Int[Leaf, ""]
    stop: Int[Leaf, ""]
    frequencies: bool
    """A frequency w stands for independent individuals, so only sqrt(w) of it varies with the counts."""
    steady: bool
    """Whether to sum the rest of the weights instead, which is in every resample."""


def _zeros(function: Callable[[], T]) -> T:
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(function))


@jax.jit  # traced once, for its shapes and for the loop
def _bucket_sums(
    paths: Paths, members: Members, batch: Array, draws: Draws, features: Features, frame: Frame
) -> Resampled:
    """Those of each group in one batch."""
    n_groups = draws.counts.shape[2]
    edges = jax.lax.dynamic_slice_in_dim(members.edges, batch * n_groups, n_groups + 1)

    def taken(turn: Array) -> Any:
        places = edges[:-1, None] + turn * members.step + jnp.arange(members.step)
        rows = members.order.at[places].get(mode="clip")
        found = by_path(lambda field: field.at[rows].get(mode="promise_in_bounds"), paths)
        weights = jnp.where(places < edges[1:, None], found.weights, 0)
        varying = jnp.where(draws.frequencies, jnp.minimum(jnp.sqrt(weights), weights), weights)
        return found._replace(weights=jnp.where(draws.steady, weights - varying, varying))

    def summed(function: Callable[[Any], T]) -> T:
        of_turn = jax.jit(lambda turn: function(taken(turn)))
        n_turns = -(-jnp.diff(edges).max() // members.step)
        zeros = _zeros(partial(of_turn, n_turns))
        return jax.lax.fori_loop(0, n_turns, lambda turn, sums: add_trees(sums, of_turn(turn)), zeros)

    if isinstance(paths, SingleJumps):
        usual = single_jump_factors(paths._replace(times=paths.times[:USUAL_JUMPS].mean()), features)
        return _in_frame(summed(lambda own: _jump_sums(own, features, usual.own)), usual, features, frame)
    return summed(lambda own: _group_sums(own, features, frame))


def resampled_sums(
    buckets: tuple[Paths, ...], members: tuple[Members, ...], draws: Draws, features: Features, frame: Frame
) -> Resampled:
    """Each group's sums are taken once, whatever the number of resamples."""

    def of_batch(batch: Array) -> Resampled:
        each = (_bucket_sums(*own, batch, draws, features, frame) for own in zip(buckets, members, strict=True))
        return jax.tree.map(lambda field: jnp.tensordot(draws.counts[batch], field, 1), reduce(add_trees, each))

    zeros = _zeros(partial(of_batch, draws.first))
    return jax.lax.fori_loop(draws.first, draws.stop, lambda batch, total: add_trees(total, of_batch(batch)), zeros)


def in_batches(function: Callable[[T], R], resamples: T, size: int) -> R:
    """`vmap` over resamples that each take about `size` numbers."""
    count = len(jax.tree.leaves(resamples)[0])
    return jax.lax.map(function, resamples, batch_size=even_part(count, NUMBERS_AT_ONCE // size))


class Reference(NamedTuple):
    """The components of the full fit, and its right-hand matrix."""

    vectors: Float[Leaf, "component feature"]
    F: Float[Leaf, "state basis basis"]

    def aligned(self, found: Eigenpairs) -> Eigenpairs:
        opposed = inner_products(self.vectors, self.F, found.vectors) < 0
        return found._replace(vectors=jnp.where(opposed[..., None], -found.vectors, found.vectors))


def _solve(moments: Moments, features: Features, metric: Metric, reference: Reference) -> Eigenpairs:
    G, F, noise = eigenproblem(moments, features, metric)
    return reference.aligned(top_eigenpairs(G, F, len(reference.vectors), noise))


def solve_resamples(resamples: Sums, features: Features, metric: Metric, reference: Reference) -> Eigenpairs:
    return in_batches(
        lambda sums: _solve(moments_of(sums, features), features, metric, reference), resamples, features.size**2
    )


class Deviations(NamedTuple):
    """Of the resamples' vectors from the fit's. They add."""

    total: Float[Array, "component state basis"]
    squares: Float[Array, "component state basis basis"]


def deviations(vectors: Float[Array, "resample component feature"], reference: Reference) -> Deviations:
    errors = (vectors - reference.vectors).reshape(*vectors.shape[:2], *reference.F.shape[:2])
    return Deviations(errors.sum(axis=0), jnp.einsum("rcxi,rcxj->cxij", errors, errors))


class Resamples(NamedTuple):
    eigenvalues: Float[Array, "resample component"]
    coefficients: Float[Array, "resample component state basis"]


@kernel("n_states", "n_components")
def bootstrap(
    data: Tensors, basis: BoundBasis, n_states: int, n_components: int, counts: Float[Array, "resample path"]
) -> Resamples:
    """Compute the optimal encoding of each resample, differentiably as `encode` does, and in the counts too.

    Parameters
    ----------
    data : Padded or Packed
        The paths, as `paths.pad()` or `paths.pack()` gives them.
    basis : BoundBasis
        A basis on its window, such as `cf.BSpline(10).bind((0, 1))`.
    n_states : int
        The number of states.
    n_components : int
        The number of components.
    counts : array of shape (resample, path)
        How often each path is in each resample. They multiply the case weights, and need not be whole.

    Returns
    -------
    Resamples
        The `eigenvalues` and the `coefficients` of each resample, with signs aligned to those of the full fit.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> import numpy as np
    >>> packed = cf.simulate.birth_death(200, random_state=0).pack()
    >>> counts = np.random.default_rng(0).multinomial(200, np.ones(200) / 200, size=30)
    >>> cf.kernels.bootstrap(packed, cf.BSpline(5).bind((0, 1)), 2, 3, counts).coefficients.shape
    (30, 3, 2, 5)
    """
    data, features = prepared(data, basis, n_states)
    counts = jnp.asarray(counts, features.dtype)
    if counts.ndim != 2 or counts.shape[1] != len(data.weights) or not len(counts):
        raise ValueError(f"counts has shape {counts.shape}; give a row of {len(data.weights)} for each resample.")
    whole = cohort_moments(data, features)
    reference = Reference(top_eigenpairs(whole.G, whole.F, n_components, whole.noise).vectors, whole.F)

    def of_resample(own: Float[Array, " path"]) -> Eigenpairs:
        weights = data.weights * own
        resample = data.with_weights(weights) if isinstance(data, Packed) else data._replace(weights=weights)
        return _solve(cohort_moments(resample, features), features, Metric(), reference)

    # A censored resample has large tables of its own.
    size = NUMBERS_AT_ONCE if getattr(data, "unknown", None) else max(features.size**2, len(data.weights))
    values, vectors = in_batches(of_resample, counts, size)
    return Resamples(values, vectors.reshape(*values.shape, n_states, -1))
