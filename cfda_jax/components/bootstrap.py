"""The bootstrap: the eigenpairs of the resamples, and their spread."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from operator import itemgetter
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from cfda_jax.arrays import outer
from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.kernels.eigen import Eigenpairs, Eigenproblem, all_eigenpairs, inner_products
from cfda_jax.kernels.sums import Sums

T = TypeVar("T")
Problem = Callable[[Sums], Eigenproblem]
Solved = Callable[[], Eigenpairs]
"""A task that gives the kept eigenpairs of a few resamples."""


class Spread(NamedTuple):
    eigenvalues: Float[np.ndarray, "resample component"]
    errors: Float[np.ndarray, " component"]
    covariances: Float[np.ndarray, "component state basis basis"]


def in_batches(resamples: T, size: int) -> Iterator[T]:
    """As many at a time as stay in cache, for matrices of this size."""
    step = max(1, (1 << 17) // size**2)
    for first in range(0, len(jax.tree.leaves(resamples)[0]), step):
        yield jax.tree.map(itemgetter(slice(first, first + step)), resamples)


def solved_whole(resamples: Iterable[Sums], problem: Problem, count: int) -> Iterator[Solved]:
    def solve(sums: Sums) -> Eigenpairs:
        return Eigenpairs(*(field[:, :count] for field in all_eigenpairs(*problem(sums))))

    return (partial(solve, batch) for sums in resamples for batch in in_batches(sums, sums.mean.shape[1]))


def bootstrap_spread(
    runner: Runner, tasks: Iterable[Solved], vectors: np.ndarray, blocks: np.ndarray, fraction: float
) -> Spread:
    """A resample of a `fraction` of the cohort varies 1 / fraction times as much as the cohort, which is undone."""

    def deviations(task: Solved) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, found = map(np.asarray, task())
        signs = np.where(inner_products(vectors, blocks, found) < 0, -1, 1)[..., None]
        errors = (found * signs - vectors).reshape(len(found), len(vectors), *blocks.shape[:2]).transpose(1, 2, 3, 0)
        return values, errors.sum(axis=-1), errors @ errors.swapaxes(-1, -2)

    samples = []
    total = squares = np.zeros(())
    with serial_blas():
        for values, part_total, part_squares in runner.map(partial(deviations, task) for task in tasks):
            samples.append(values)
            total, squares = total + part_total, squares + part_squares
    values = np.concatenate(samples)
    covariances = (squares - outer(total, total) / len(values)) / (len(values) - 1)
    return Spread(values, values.std(axis=0, ddof=1) * fraction**0.5, covariances * fraction)
