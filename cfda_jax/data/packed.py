"""The tensors that the kernels take: `Padded`, and `Packed`, which holds one for each bucket of lengths."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from cfda_jax.arrays import namespace
from cfda_jax.data.precision import are_too_large, rounded_times
from cfda_jax.errors import DataError
from cfda_jax.pytrees import Leaf, as_pytree, static

# The place in the cohort of a spare row, which only fills up its bucket.
PADDING_ROW = -1
Rows = TypeVar("Rows")


class Padded(NamedTuple):
    """Paths as rectangles: `states[i, l]` holds on `[times[i, l], times[i, l + 1])`.

    State -1 is no state: padding, a gap, or the step between two overlapping spells. Padding repeats the last time, and
    a padding row has weight 0. All kernels but the Markov ones also take soft states, a probability vector per
    record, which is all zeros where there is no state.

    Parameters
    ----------
    times : array of shape (path, record)
        When each record starts.
    states : array of shape (path, record) or (path, record, state)
        The number of each state, or a probability for each.
    weights : array of shape (path,)
        The case weights.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> paths.pad().times.shape
    (200, 3)
    """

    times: Float[Leaf, "path record"]
    states: Int[Leaf, "path record"] | Float[Leaf, "path record state"]
    weights: Float[Leaf, " path"]


class SingleJumps(NamedTuple):
    """Paths that differ only in when they make their one jump."""

    times: Float[Leaf, " path"]
    """The time of each path's jump."""
    weights: Float[Leaf, " path"]
    window: Float[Leaf, "2"]
    """The start and the end that all paths share."""
    states: Int[Leaf, "2"]
    """The state before the jump, and the state after it."""


Paths: TypeAlias = Padded | SingleJumps


class WithValues(NamedTuple):
    """Paths, and a pytree of arrays with a row for each of them. The values of a spare row are 0."""

    paths: Paths
    values: PyTree

    @property
    def weights(self) -> Float[Leaf, " path"]:
        return self.paths.weights


def by_path(function: Callable[[Array], Array], rows: Rows) -> Rows:
    """Apply a function to each array that has a row per path."""
    if isinstance(rows, WithValues):
        return rows._replace(paths=by_path(function, rows.paths), values=jax.tree.map(function, rows.values))
    if isinstance(rows, SingleJumps):
        return rows._replace(times=function(rows.times), weights=function(rows.weights))
    return jax.tree.map(function, rows)


def width_of(paths: Paths) -> int:
    """Give the number of times that are stored for each path."""
    return 1 if isinstance(paths, SingleJumps) else paths.times.shape[-1]


def as_padded(paths: Paths) -> Padded:
    """Write single jumps out as three records: the start, the jump and the end. Padded paths stay as they are."""
    if isinstance(paths, Padded):
        return paths
    is_jump = np.array([False, True, False])
    times = jnp.where(is_jump, paths.times[..., None], paths.window[np.array([0, 0, 1])])
    states = jnp.broadcast_to(paths.states[np.array([0, 1, 1])], times.shape)
    return Padded(times, states, paths.weights)


def _map_times(function: Callable[[Array], Array], paths: Paths) -> Paths:
    """Put the times of one bucket on another scale."""
    if isinstance(paths, SingleJumps):
        return paths._replace(times=function(paths.times), window=function(paths.window))
    return paths._replace(times=function(paths.times))


def _needs_float64(paths: Paths) -> bool:
    """Tell whether float32 would blur the stays of one bucket."""
    if not isinstance(paths.times, np.ndarray):
        # Traced times cannot be inspected, and have been checked on their way in.
        return False
    stays = np.diff(paths.times) if isinstance(paths, Padded) else np.asarray(paths.times - paths.window[0])
    return are_too_large(paths.times, stays)


class Coding(NamedTuple):
    """The numbering of the states of a cohort with unknown time, which is packed as multi-state processes.

    A process is in one of its local states at a time. If there is one process, its local states are the states of the
    records, and -1 is unknown. Several processes follow one another in each row, and all but the last end with an
    unknown record. Local state x of process p then has the code p (n_local + 1) + x, where x = n_local is unknown.
    """

    states: Int[Leaf, "process local"]
    """The cohort's state that each local state stands for, or -1."""
    places: Int[Leaf, " state"]
    """Where each of the cohort's states is in the flattened `states`."""
    open_ends: Bool[Leaf, ""]
    """Whether a last state was seen up to a path's end only, and not at it."""

    @property
    def n_local(self) -> int:
        """The number of local states of the process that has most."""
        return self.states.shape[1]

    def in_cohort_states(self, table: Float[Leaf, "*batch process local"]) -> Float[Leaf, "*batch state"]:
        """Rearrange a table by process and local state into one by the cohort's states."""
        return table.reshape(*table.shape[:-2], -1)[..., self.places]


@as_pytree
@dataclass(frozen=True, eq=False)
class UnknownTime:
    """What the kernels need to know of a censored cohort besides its records."""

    coding: Coding
    distinct_times: Float[Leaf, " time"] | None
    """The cohort's times with the window's ends, or None if they are too many."""
    loss_knots: Float[Leaf, " knot"]
    """The times between which the hazard of being lost is constant, from the window's start to its end."""
    log_weights: Float[Leaf, "stratum knot process local"]
    """The logarithms of the weights that make up for the losses from each state."""
    by_state: Bool[Leaf, " stratum"]
    """Whether the losses evidently depend on the state."""
    strata: Int[Leaf, " path"] | None
    """Each path's stratum, if being observed depends on covariates."""
    grids: dict[int, tuple[Float[Leaf, " step"], Float[Leaf, " step"]]]
    """By size, the times and breaks of grids that follow the jumps, where even ones would not serve."""
    longest_closed: Float[Leaf, " stratum"] | None
    """The length up to which gaps sit at the jumps, or None if there are no gaps."""
    sizes: tuple[int, ...] = static()
    """The number of local states of each process."""
    n_bridges: int = static()
    """A bound on how often a path comes under observation after the window's start."""

    def map_times(self, function: Callable[[Array], Array]) -> UnknownTime:
        """Put the times on another scale. The length `longest_closed` is stretched as the whole window is."""
        distinct_times, knots, grids = jax.tree.map(function, (self.distinct_times, self.loss_knots, self.grids))
        stretching = (knots[-1] - knots[0]) / (self.loss_knots[-1] - self.loss_knots[0])
        longest_closed = None if self.longest_closed is None else self.longest_closed * stretching
        return replace(
            self, distinct_times=distinct_times, loss_knots=knots, grids=grids, longest_closed=longest_closed
        )


@as_pytree
@dataclass(frozen=True, eq=False)
class Packed:
    """A cohort as a pytree for `jit`, `vmap` and `grad`, which `paths.pack()` gives and `cf.kernels` take.

    Paths of similar length share a bucket, so that one long path pads nobody else. The kernels go through a bucket
    tile by tile, so their memory, and that of their gradients, hardly grows with the cohort. Weights, and all results
    by path, are in the cohort's order.

    Parameters
    ----------
    buckets : tuple
        The paths. A short one repeats its last record, and a spare row has weight 0.
    rows : tuple of arrays
        For each bucket, the place of each of its paths in the cohort, and -1 for a spare row.
    weights : array of shape (path,)
        The case weights. Change them with `with_weights`.
    tile_records : int
        About how many records a kernel takes at a time.
    unknown : pytree or None
        The grid and the losses of a censored cohort. Its results have no derivative in the times.
    needs_float64 : bool
        Whether the times are too large for float32, as Unix times are. A kernel then refuses to round them.

    Examples
    --------
    >>> import jax
    >>> import cfda_jax as cf
    >>> packed = cf.simulate.birth_death(200, random_state=0).pack()
    >>> basis = cf.BSpline(5).bind((0, 1))
    >>> def first(weights):
    ...     return cf.kernels.encode(packed.with_weights(weights), basis, 2, 1).eigenvalues[0]
    >>> jax.grad(first)(packed.weights).shape
    (200,)
    """

    buckets: tuple[Paths, ...]
    rows: tuple[Int[Leaf, " slot"], ...]
    weights: Float[Leaf, " path"]
    tile_records: int = static()
    unknown: UnknownTime | None = None
    needs_float64: bool = field(default=False, metadata={"static": True})

    def __post_init__(self) -> None:
        # JAX builds the pytree anew inside each kernel, which is where its arrays have been rounded.
        if self.needs_float64 and getattr(self.weights, "dtype", None) == np.float32:
            raise rounded_times("Pack them in float64 and call the kernel inside jax.enable_x64(True)")

    def with_weights(self, weights: Float[Array, " path"]) -> "Packed":
        """Give the paths other weights, differentiably.

        Parameters
        ----------
        weights : array of shape (path,)
            A weight for each path, in the cohort's order.

        Returns
        -------
        Packed
            The same paths with these weights.
        """
        xp = namespace(weights, *self.rows)
        weights = xp.asarray(weights) * 1.0  # whole numbers become floats, and floats keep their precision
        if weights.shape != self.weights.shape:
            raise DataError(
                f"The weights have shape {weights.shape}, and there are {len(self.weights):,} paths.",
                "Give one weight for each path. For several sets of weights, use jax.vmap.",
            )
        # PADDING_ROW indexes the appended 0.
        with_spare = xp.pad(weights, (0, 1))
        buckets = [
            paths._replace(weights=with_spare[rows]) for paths, rows in zip(self.buckets, self.rows, strict=True)
        ]
        return replace(self, buckets=tuple(buckets), weights=weights)

    def map_times(self, function: Callable[[Array], Array]) -> "Packed":
        """Put all times on another scale, differentiably in whatever the function closes over.

        Parameters
        ----------
        function : callable
            An increasing function that acts on each entry of an array. The basis must be bound to the new window.

        Returns
        -------
        Packed
            The same paths at the new times.
        """
        unknown = None if self.unknown is None else self.unknown.map_times(function)
        buckets = tuple(_map_times(function, paths) for paths in self.buckets)
        needs_float64 = self.needs_float64 and any(_needs_float64(paths) for paths in buckets)
        return replace(self, buckets=buckets, unknown=unknown, needs_float64=needs_float64)

    def __repr__(self) -> str:
        return f"Packed({np.size(self.weights):,} paths in {len(self.buckets)} buckets)"


Tensors: TypeAlias = Padded | Packed
"""What the public kernels take."""
