"""The eigenproblem G a = lambda F a, for an F that may be singular."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import eigh_tridiagonal
from jaxtyping import Array, Bool, Float
from numpy.typing import DTypeLike

from cfda_jax.arrays import ratio
from cfda_jax.kernels.common import kernel
from cfda_jax.kernels.derivatives import with_rule
from cfda_jax.pytrees import Leaf


class Eigenpairs(NamedTuple):
    eigenvalues: Float[Leaf, "*batch component"]
    vectors: Float[Leaf, "*batch component feature"]


class Eigenproblem(NamedTuple):
    """G a = lambda F a. F is given by its diagonal blocks, and is told from rounding only above `noise`."""

    G: Float[Array, "*batch feature feature"]
    F: Float[Array, "*batch state basis basis"]
    noise: Float[Array, "*batch state basis"]


def resolution(dtype: DTypeLike) -> float:
    """The relative size below which a direction of F counts as rounding noise."""
    return 1e-11 if np.dtype(dtype) == np.float64 else 2e-6


def whitening(
    F: Float[Array, "*batch state basis basis"], noise: Float[Array, "*batch state basis"]
) -> Float[Array, "*batch state basis basis"]:
    """Blocks W with W' F W = I on the directions that stand above the noise. The other columns are 0."""
    seen = jnp.diagonal(F, axis1=-2, axis2=-1) > noise
    scale = jnp.sqrt(ratio(seen.astype(F.dtype), noise))
    sizes, directions = jnp.linalg.eigh(F * scale[..., :, None] * scale[..., None, :])
    return scale[..., None] * directions * jnp.where(sizes > 1, jnp.maximum(sizes, 1) ** -0.5, 0)[..., None, :]


def times_blocks(
    matrix: Float[Array, "*batch row feature"], blocks: Float[Array, "*batch state basis basis"]
) -> Float[Array, "*batch row feature"]:
    """The product with the block-diagonal matrix that has these blocks."""
    by_state = jnp.swapaxes(matrix.reshape(*matrix.shape[:-1], *blocks.shape[-3:-1]), -2, -3)
    return jnp.swapaxes(by_state @ blocks, -2, -3).reshape(matrix.shape)


def inner_products(
    left: Float[Array, "*batch component feature"],
    F: Float[Array, "*batch state basis basis"],
    right: Float[Array, "*batch component feature"],
) -> Float[Array, "*batch component"]:
    """a' F b for each pair of rows."""
    return (times_blocks(left, F) * right).sum(axis=-1)


def signs_of(vectors: Float[Array, "*batch feature"]) -> Float[Array, "*batch 1"]:
    """The sign of the largest entry. Of entries that tie but for rounding, the first decides."""
    sizes = jnp.abs(vectors)
    leading = sizes >= sizes.max(axis=-1, keepdims=True) * (1 - resolution(vectors.dtype) ** 0.5)
    largest = jnp.take_along_axis(vectors, jnp.argmax(leading, axis=-1)[..., None], axis=-1)
    return jnp.where(largest < 0, -1, 1).astype(vectors.dtype)


class _Whitened(NamedTuple):
    """The ordinary eigenproblem W' G W."""

    matrix: Float[Array, "*batch feature feature"]
    blocks: Float[Array, "*batch state basis basis"]
    dropped: Bool[Array, "*batch feature"]

    @classmethod
    def of(cls, G: Array, F: Array, noise: Array) -> "_Whitened":
        blocks = whitening(F, noise)
        whitened = times_blocks(times_blocks(G, blocks).mT, blocks)
        dropped = (blocks == 0).all(axis=-2).reshape(*F.shape[:-3], -1)
        # Moving the dropped directions below 0 keeps them from mixing with the null directions of G.
        floor = jnp.abs(whitened).max(axis=(-2, -1), keepdims=True) + jnp.finfo(G.dtype).tiny
        return cls(whitened - floor * dropped[..., None] * jnp.eye(G.shape[-1], dtype=G.dtype), blocks, dropped)

    def undone(self, values: Array, columns: Array, F: Array) -> Eigenpairs:
        """From its own largest eigenpairs, which come smallest first."""
        vectors = times_blocks(columns.mT[..., ::-1, :], self.blocks.mT)
        spanned = jnp.arange(values.shape[-1]) < (~self.dropped).sum(axis=-1, keepdims=True)
        sizes = jnp.sqrt(jnp.abs(jnp.diagonal(F, axis1=-2, axis2=-1))).reshape(self.dropped.shape)
        signs = signs_of(vectors * sizes[..., None, :]) * spanned[..., None]
        return Eigenpairs(values[..., ::-1], vectors * signs)


def _not_negative(found: Eigenpairs) -> Eigenpairs:
    return found._replace(eigenvalues=jnp.where(found.eigenvalues < 0, 0, found.eigenvalues))


def _signed_eigenpairs(G: Array, F: Array, noise: Array) -> Eigenpairs:
    whitened = _Whitened.of(G, F, noise)
    values, columns = jnp.linalg.eigh(whitened.matrix)
    return whitened.undone(values, columns, F)


def all_eigenpairs(
    G: Float[Array, "*batch feature feature"],
    F: Float[Array, "*batch state basis basis"],
    noise: Float[Array, "*batch state basis"],
) -> Eigenpairs:
    """Largest first. Directions that F does not span come last, as zeros. One F may serve a batch of G."""
    return _not_negative(_signed_eigenpairs(G, F, noise))


def leading_eigenpairs(problem: Eigenproblem, count: int) -> tuple[Eigenpairs, Float[Array, ""]]:
    """The first few of `all_eigenpairs`, and the sum of the other eigenvalues, from a reduction to tridiagonal form."""
    whitened = _Whitened.of(*problem)
    size = len(problem.G)
    reflectors, diagonal, beside, scales = jax.lax.linalg.tridiagonal(whitened.matrix)
    last = size - count, size - 1
    values, columns = eigh_tridiagonal(diagonal, beside, select="i", select_range=last, key=jax.random.key(0))
    columns = columns.at[1:].set(jax.lax.linalg.ormqr(reflectors[1:, :-1], scales, columns[1:]))
    rest = jnp.diagonal(whitened.matrix) @ ~whitened.dropped - values.sum()
    return _not_negative(whitened.undone(values, columns, problem.F)), rest


def _invariant_rows(G: Array, F: Array, noise: Array, count: int, n_rows: int) -> tuple[Array, Array]:
    """The first vectors A, and A G A'. Its derivative is diagonal only where the top `count` eigenvalues are distinct.

    The vectors of tied eigenvalues, and those beyond `count`, follow their span and do not turn within it.
    """

    def solve(G: Array, F: Array, noise: Array) -> tuple[Array, Array]:
        values, vectors = _signed_eigenpairs(G, F, noise)
        return vectors[:n_rows], jnp.diag(values[:n_rows])

    return with_rule(solve, partial(_moving_rows, count, n_rows), G, F, noise)


def _moving_rows(count: int, n_rows: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    """With dA = X V, the equation L X - X L = A (dG - L dF) V' gives X between distinct eigenvalues."""
    G, F, noise = primals
    dG, dF = ((tangent + tangent.mT) / 2 for tangent in tangents[:2])
    all_vectors, all_values = _invariant_rows(G, F, noise, count, len(G))
    vectors, values = all_vectors[:n_rows], all_values[:n_rows, :n_rows]
    spectrum = jax.lax.stop_gradient(jnp.diagonal(all_values))
    gaps = spectrum[:n_rows, None] - spectrum
    is_wanted = np.minimum.outer(np.arange(n_rows), np.arange(len(G))) < count
    distinct = is_wanted & (jnp.abs(gaps) > jnp.finfo(G.dtype).eps ** (2 / 3) * jnp.abs(spectrum[0]))

    def commutator(turn: Array) -> Array:
        return jnp.where(distinct, values @ (turn * distinct) - (turn * distinct) @ all_values, turn)

    def over_gaps(_: object, couplings: Array) -> Array:
        return couplings / jnp.where(distinct, gaps, 1)

    stretch = times_blocks(vectors, dF) @ all_vectors.T
    couplings = vectors @ dG @ all_vectors.T - values @ stretch
    turn = jax.lax.custom_linear_solve(commutator, jnp.where(distinct, couplings, -stretch / 2), over_gaps, over_gaps)
    within = (couplings * ~distinct)[:, :n_rows]
    return (vectors, values), (turn @ all_vectors, (within + within.T) / 2)


@kernel("n_components")
def top_eigenpairs(
    G: Float[Array, "feature feature"],
    F: Float[Array, "state basis basis"] | Float[Array, "feature feature"],
    n_components: int,
    noise: Float[Array, "state basis"] | None = None,
) -> Eigenpairs:
    """Solve G a = lambda F a with a' F a = 1 for the largest eigenvalues.

    Derivatives of every order are finite although G and F are singular. Where requested eigenvalues coincide, they
    and their vectors have no derivative of their own. Those of their sum, and of whatever depends only on their span,
    are right to every order, if all of the tied ones are requested.

    Parameters
    ----------
    G : array of shape (feature, feature)
        A symmetric matrix.
    F : array
        The right-hand matrix, whole or as its diagonal blocks.
    n_components : int
        The number of components.
    noise : array of shape (state, basis function) or None
        Directions in which F is below this are dropped; see `moments`. By default it is the rounding of its diagonal.

    Returns
    -------
    Eigenpairs
        The `eigenvalues`, and the `vectors` with a row each.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> import numpy as np
    >>> cf.kernels.top_eigenpairs(np.diag([1.0, 4.0]), np.eye(2), 1).eigenvalues.round(3).tolist()
    [4.0]
    """
    if not 1 <= n_components <= len(G):
        raise ValueError(f"n_components is {n_components}; give 1 to {len(G)}.")
    F = F[None] if F.ndim == 2 else F
    if noise is None:
        diagonal = jnp.diagonal(F, axis1=-2, axis2=-1)
        rounding = 16 * jnp.finfo(F.dtype).eps * diagonal.max(axis=-1, keepdims=True)
        noise = jnp.maximum(resolution(F.dtype) * diagonal, rounding)
    noise = jax.lax.stop_gradient(noise).reshape(F.shape[:2])
    vectors, values = _invariant_rows(G, F, noise, n_components, n_components)
    return _not_negative(Eigenpairs(jnp.diagonal(values), vectors))
