"""The eigenproblem G a = lambda F a with a' F a = 1, for a block-diagonal F that may be singular.

It is solved by whitening. If W' F W = I on the directions that F spans, then W' G W u = lambda u is an ordinary
eigenproblem, and a = W u. Eigenvectors are the rows of an array.
"""

from functools import partial
from typing import NamedTuple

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
    """Eigenvalues, with a row of `vectors` for each."""

    eigenvalues: Float[Leaf, "*batch component"]
    vectors: Float[Leaf, "*batch component feature"]


class Eigenproblem(NamedTuple):
    """The matrices of G a = lambda F a."""

    G: Float[Array, "*batch feature feature"]
    F: Float[Array, "*batch state basis basis"]
    """The diagonal blocks."""
    noise: Float[Array, "*batch state basis"]
    """For each diagonal entry of F, the size below which it is not told apart from rounding."""


def resolution(dtype: DTypeLike) -> float:
    """Give the relative size below which a direction of F counts as rounding noise."""
    return 1e-11 if np.dtype(dtype) == np.float64 else 2e-6


def diagonals(blocks: Float[Array, "*batch basis basis"]) -> Float[Array, "*batch basis"]:
    """Give the diagonal of each block."""
    return jnp.diagonal(blocks, axis1=-2, axis2=-1)


def times_blocks(
    matrix: Float[Array, "*batch row feature"], blocks: Float[Array, "*batch state basis basis"]
) -> Float[Array, "*batch row feature"]:
    """Multiply a matrix from the right by the block-diagonal matrix that has these blocks."""
    n_states, n_basis = blocks.shape[-3:-1]
    by_state = jnp.swapaxes(matrix.reshape(*matrix.shape[:-1], n_states, n_basis), -2, -3)
    return jnp.swapaxes(by_state @ blocks, -2, -3).reshape(matrix.shape)


def inner_products(
    left: Float[Array, "*batch component feature"],
    F: Float[Array, "*batch state basis basis"],
    right: Float[Array, "*batch component feature"],
) -> Float[Array, "*batch component"]:
    """Compute a' F b for each row a of `left` and the same row b of `right`."""
    return (times_blocks(left, F) * right).sum(axis=-1)


def sign_of_largest(vectors: Float[Array, "*batch feature"]) -> Float[Array, "*batch 1"]:
    """Give the sign of each vector's largest entry. Of entries that tie but for rounding, the first decides."""
    magnitudes = jnp.abs(vectors)
    tolerance = resolution(vectors.dtype) ** 0.5
    is_largest = magnitudes >= magnitudes.max(axis=-1, keepdims=True) * (1 - tolerance)
    first_largest = jnp.argmax(is_largest, axis=-1)
    largest = jnp.take_along_axis(vectors, first_largest[..., None], axis=-1)
    return jnp.where(largest < 0, -1, 1).astype(vectors.dtype)


def whitening(
    F: Float[Array, "*batch state basis basis"], noise: Float[Array, "*batch state basis"]
) -> Float[Array, "*batch state basis basis"]:
    """Compute blocks W with W' F W = I on the directions that stand above the noise. The other columns are 0.

    With S = diag(noise)^(-1/2) and S F S = U D U', it is W = S U D^(-1/2). In these units the noise is 1.
    """
    is_seen = diagonals(F) > noise
    S = jnp.sqrt(ratio(is_seen.astype(F.dtype), noise))
    D, U = jnp.linalg.eigh(F * S[..., :, None] * S[..., None, :])
    inverse_roots = jnp.where(D > 1, jnp.maximum(D, 1) ** -0.5, 0)
    return S[..., None] * U * inverse_roots[..., None, :]


class _Whitened(NamedTuple):
    """The ordinary eigenproblem that stands for G a = lambda F a."""

    matrix: Float[Array, "*batch feature feature"]
    """W' G W, with a negative diagonal entry for each dropped direction."""
    W: Float[Array, "*batch state basis basis"]
    is_dropped: Bool[Array, "*batch feature"]
    """Whether each column of W is 0."""


def _whiten(problem: Eigenproblem) -> _Whitened:
    """Reduce the generalised eigenproblem to an ordinary one."""
    G, F, noise = problem
    W = whitening(F, noise)
    matrix = times_blocks(times_blocks(G, W).mT, W)
    is_dropped = (W == 0).all(axis=-2).reshape(*F.shape[:-3], -1)
    # Moving the dropped directions below 0 keeps them from mixing with the null directions of G.
    shift = jnp.abs(matrix).max(axis=(-2, -1), keepdims=True) + jnp.finfo(G.dtype).tiny
    shifted = matrix - shift * is_dropped[..., None] * jnp.eye(G.shape[-1], dtype=G.dtype)
    return _Whitened(shifted, W, is_dropped)


def _unwhiten(
    whitened: _Whitened,
    eigenvalues: Float[Array, "*batch component"],
    columns: Float[Array, "*batch feature component"],
    F: Float[Array, "*batch state basis basis"],
) -> Eigenpairs:
    """Turn the top eigenvectors u of the whitened problem, which come smallest first, into a = W u, largest first.

    The entry with the largest |a_j| sqrt(F_jj) is made positive. Vectors beyond the rank of F become 0.
    """
    vectors = times_blocks(columns.mT[..., ::-1, :], whitened.W.mT)
    rank = (~whitened.is_dropped).sum(axis=-1, keepdims=True)
    is_spanned = jnp.arange(eigenvalues.shape[-1]) < rank
    units = jnp.sqrt(jnp.abs(diagonals(F))).reshape(whitened.is_dropped.shape)
    signs = sign_of_largest(vectors * units[..., None, :]) * is_spanned[..., None]
    return Eigenpairs(eigenvalues[..., ::-1], vectors * signs)


def _clip_eigenvalues(pairs: Eigenpairs) -> Eigenpairs:
    """Put 0 in the place of negative eigenvalues."""
    return pairs._replace(eigenvalues=jnp.where(pairs.eigenvalues < 0, 0, pairs.eigenvalues))


def _unclipped_eigenpairs(problem: Eigenproblem) -> Eigenpairs:
    """Compute all eigenpairs, largest first. The eigenvalues of dropped directions are negative."""
    whitened = _whiten(problem)
    eigenvalues, columns = jnp.linalg.eigh(whitened.matrix)
    return _unwhiten(whitened, eigenvalues, columns, problem.F)


def all_eigenpairs(problem: Eigenproblem) -> Eigenpairs:
    """Compute all eigenpairs, largest first. Directions that F does not span come last, as zeros.

    One F may serve a batch of G.
    """
    return _clip_eigenvalues(_unclipped_eigenpairs(problem))


class LeadingEigenpairs(NamedTuple):
    """The first few eigenpairs of a problem."""

    pairs: Eigenpairs
    remainder: Float[Array, ""]
    """The sum of all other eigenvalues."""


def leading_eigenpairs(problem: Eigenproblem, count: int) -> LeadingEigenpairs:
    """Compute the first `count` of `all_eigenpairs` alone, from Householder's reduction to tridiagonal form."""
    whitened = _whiten(problem)
    size = len(problem.G)
    reflectors, diagonal, off_diagonal, reflector_scales = jax.lax.linalg.tridiagonal(whitened.matrix)
    eigenvalues, columns = eigh_tridiagonal(
        diagonal, off_diagonal, select="i", select_range=(size - count, size - 1), key=jax.random.key(0)
    )
    # Undo the reflections, which leave the first coordinate as it is.
    columns = columns.at[1:].set(jax.lax.linalg.ormqr(reflectors[1:, :-1], reflector_scales, columns[1:]))
    trace = jnp.diagonal(whitened.matrix) @ ~whitened.is_dropped
    pairs = _clip_eigenvalues(_unwhiten(whitened, eigenvalues, columns, problem.F))
    return LeadingEigenpairs(pairs, trace - eigenvalues.sum())


class _InvariantSubspace(NamedTuple):
    """The first eigenvectors as the rows of A, and L = A G A'.

    L is the diagonal matrix of the eigenvalues. It is held whole because its derivative is not diagonal where
    eigenvalues tie, and derivatives of higher order need those entries.
    """

    A: Float[Array, "row feature"]
    L: Float[Array, "row row"]


def _invariant_subspace(problem: Eigenproblem, n_components: int, n_rows: int) -> _InvariantSubspace:
    """Compute the first `n_rows` eigenpairs, with the derivatives that the first `n_components` need.

    The vectors of tied eigenvalues, and those beyond `n_components`, follow their span and do not rotate within it.
    """

    def solve(problem: Eigenproblem) -> _InvariantSubspace:
        eigenvalues, vectors = _unclipped_eigenpairs(problem)
        return _InvariantSubspace(vectors[:n_rows], jnp.diag(eigenvalues[:n_rows]))

    return with_rule(solve, partial(_invariant_subspace_jvp, n_components, n_rows), problem)


def _invariant_subspace_jvp(
    n_components: int, n_rows: int, primals: tuple[Eigenproblem], tangents: tuple[Eigenproblem]
) -> tuple[_InvariantSubspace, _InvariantSubspace]:
    """Differentiate `_invariant_subspace` by first-order perturbation theory.

    Write dA = X A_all in the basis of all eigenvectors, and let C_ij = a_i' (dG - lambda_i dF) a_j. Then

        X_ij = C_ij / (lambda_i - lambda_j),   dL_ij = 0                   if the two eigenvalues are distinct,
        X_ij = -a_i' dF a_j / 2,               dL_ij = (C_ij + C_ji) / 2   if they are not, as for i = j.

    The first line is posed as the Sylvester equation L X - X L_all = C, so that this rule can be differentiated too.
    """
    (problem,) = primals
    (tangent,) = tangents
    size = len(problem.G)
    dG = (tangent.G + tangent.G.mT) / 2
    dF = (tangent.F + tangent.F.mT) / 2
    A_all, L_all = _invariant_subspace(problem, n_components, size)
    A = A_all[:n_rows]
    L = L_all[:n_rows, :n_rows]

    eigenvalues = jax.lax.stop_gradient(jnp.diagonal(L_all))
    gaps = eigenvalues[:n_rows, None] - eigenvalues
    least_gap = jnp.finfo(problem.G.dtype).eps ** (2 / 3) * jnp.abs(eigenvalues[0])
    is_requested = np.minimum.outer(np.arange(n_rows), np.arange(size)) < n_components
    is_distinct = is_requested & (jnp.abs(gaps) > least_gap)

    def sylvester(X: Float[Array, "row feature"]) -> Float[Array, "row feature"]:
        return jnp.where(is_distinct, L @ (X * is_distinct) - (X * is_distinct) @ L_all, X)

    def divide_by_gaps(operator: object, target: Float[Array, "row feature"]) -> Float[Array, "row feature"]:
        return target / jnp.where(is_distinct, gaps, 1)

    projected_dF = times_blocks(A, dF) @ A_all.T
    C = A @ dG @ A_all.T - L @ projected_dF
    target = jnp.where(is_distinct, C, -projected_dF / 2)
    X = jax.lax.custom_linear_solve(sylvester, target, solve=divide_by_gaps, transpose_solve=divide_by_gaps)

    C_tied = (C * ~is_distinct)[:, :n_rows]
    dA = X @ A_all
    dL = (C_tied + C_tied.T) / 2
    return _InvariantSubspace(A, L), _InvariantSubspace(dA, dL)


def _rounding_noise(F: Float[Array, "state basis basis"]) -> Float[Array, "state basis"]:
    """Give the noise of an F of which only the entries are known, from the rounding of its diagonal."""
    diagonal = diagonals(F)
    rounding_of_largest = 16 * jnp.finfo(F.dtype).eps * diagonal.max(axis=-1, keepdims=True)
    return jnp.maximum(resolution(F.dtype) * diagonal, rounding_of_largest)


@kernel("n_components")
def top_eigenpairs(
    G: Float[Array, "feature feature"],
    F: Float[Array, "state basis basis"] | Float[Array, "feature feature"],
    n_components: int,
    noise: Float[Array, "state basis"] | Float[Array, " feature"] | None = None,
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
    if F.ndim == 2:
        F = F[None]  # A whole matrix is a single block.
    if noise is None:
        noise = _rounding_noise(F)
    noise = jax.lax.stop_gradient(noise).reshape(F.shape[:2])
    A, L = _invariant_subspace(Eigenproblem(G, F, noise), n_components, n_rows=n_components)
    return _clip_eigenvalues(Eigenpairs(jnp.diagonal(L), A))
