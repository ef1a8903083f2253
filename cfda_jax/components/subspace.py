"""Resamples of a large cohort, solved exactly in the few directions that can change much, to first order in the rest.

The few are the kept eigenvectors, those with eigenvalues near theirs, and the directions that rest on few individuals.
"""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from cfda_jax.arrays import ratio
from cfda_jax.basis.base import BoundBasis
from cfda_jax.components.bootstrap import Problem, Solved, in_batches
from cfda_jax.components.rare import rare_directions
from cfda_jax.components.resampling import Frame, Resampled
from cfda_jax.kernels.eigen import Eigenpairs, Eigenproblem, all_eigenpairs, times_blocks
from cfda_jax.kernels.sums import Sums, moments_of

NEAR, NEAR_IF_RARE = 0.7, 0.5
RARE = 50
STRONG, FOLLOWED = 0.25, 2
# Beyond this share of all directions, solving in all of them is as quick.
MOST = 0.8


class Subspace:
    def __init__(self, fit: Eigenproblem, count: int, sums: Sums, basis: BoundBasis, n_counted: int) -> None:
        values, vectors = map(np.asarray, all_eigenpairs(*fit))
        values, vectors = values[spanned := vectors.any(axis=1)], vectors[spanned]
        self._values = values[:count]
        rare = rare_directions(np.asarray(moments_of(sums, basis).F), basis, RARE / n_counted)
        coordinates = times_blocks(rare, fit.F) @ vectors.T
        coordinates = ratio(coordinates, np.linalg.norm(coordinates, axis=1, keepdims=True))
        # An eigenvalue that rests on few individuals can fall far.
        least = NEAR if np.square(coordinates[:, :count]).sum() < 0.25 else NEAR_IF_RARE
        near = int((values >= least * self._values[-1] - 1e-9 * values[0]).sum())
        sizes, turned = np.linalg.svd(coordinates[:, near:], full_matrices=False)[1:]
        turned = turned[sizes > 1e-6]
        rare_values, turn = np.linalg.eigh((turned * values[near:]) @ turned.T)
        rare = turn.T @ turned @ vectors[near:]
        # The axes that a resample's components may largely consist of come first, and have their residuals followed.
        strong = (rare_values >= STRONG * self._values[-1]) & (np.arange(len(rare))[::-1] < FOLLOWED)
        first = min(near, count + FOLLOWED)
        self._axes = np.vstack([vectors[:first], rare[strong], vectors[first:near], rare[~strong]])
        self.frame = Frame(np.asarray(sums.mean), self._axes, self._axes[: first + strong.sum()])
        self.pays = len(self._axes) <= MOST * len(sums.mean) and count <= len(values)
        # The first-order term of all other directions, less the part of it that the rare axes already hold.
        self._others = np.vstack([vectors[near:], rare])
        gaps = self._values[:, None] - np.append(values[near:], rare_values)
        self._responses = np.where(np.arange(len(self._others)) < len(values) - near, 1, -1) * ratio(1, gaps)
        # A resample may lack a rare direction altogether, which this keeps from making F singular.
        self._ridge = (self._axes * np.ravel(fit.noise)) @ self._axes.T / 100

    def _solve(self, problem: Problem, batch: Resampled) -> Eigenpairs:
        (sums, products), count = batch.centred(self.frame), len(self._values)
        G, blocks, _ = problem(sums)
        moved = times_blocks(np.broadcast_to(self._axes, (len(G), *self._axes.shape)), blocks)
        whiten = np.linalg.inv(np.linalg.cholesky(moved @ self._axes.T + self._ridge))
        values, found = np.linalg.eigh(whiten @ G @ whiten.mT)
        values, found = values[:, : -count - 1 : -1], found.mT[:, : -count - 1 : -1] @ whiten
        mixing = found[..., : self.frame.n_kept]
        residuals = mixing @ products - values[..., None] * (mixing @ moved[:, : self.frame.n_kept])
        corrections = (residuals @ self._others.T * self._responses) @ self._others
        return Eigenpairs(values + (residuals * corrections).sum(axis=-1), found @ self._axes + corrections)

    def solved(self, resamples: Iterable[Resampled], problem: Problem) -> Iterator[Solved]:
        size = int(self._axes.size**0.5)
        return (partial(self._solve, problem, batch) for sums in resamples for batch in in_batches(sums, size))
