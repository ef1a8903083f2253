"""The spread of eigenpairs over resamples."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import numpy as np

from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.kernels.eigen import all_eigenpairs, inner_products
from cfda_jax.kernels.sums import Sums

Problem = Callable[[Sums], tuple[Any, Any, Any]]
"""From sums to G, the blocks of F and their noise."""


def bootstrap_spread(
    runner: Runner,
    resamples: Iterable[Sums],
    problem: Problem,
    vectors: np.ndarray,
    blocks: np.ndarray,
    fraction: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Standard errors of the eigenvalues, and covariances (component, state, basis, basis) of the vectors.

    A resample of a `fraction` of the cohort varies 1 / fraction times as much as the cohort does, which is undone here.
    """

    def solve(sums: Sums) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, found = (np.asarray(field[:, : len(vectors)]) for field in all_eigenpairs(*problem(sums)))
        signs = np.where(inner_products(vectors, blocks, found) < 0, -1, 1)[..., None]
        errors = (found * signs - vectors).reshape(len(found), len(vectors), *blocks.shape[:2]).transpose(1, 2, 3, 0)
        return values, errors.sum(axis=-1), errors @ errors.swapaxes(-1, -2)

    step = max(1, (1 << 16) // vectors.shape[1] ** 2)
    tasks = (
        partial(solve, jax.tree.map(lambda field, first=first: field[first : first + step], sums))
        for sums in resamples
        for first in range(0, len(sums.weight), step)
    )
    samples = []
    total: Any = 0
    squares: Any = 0
    with serial_blas():
        for values, part_total, part_squares in runner.map(tasks):
            samples.append(values)
            total, squares = total + part_total, squares + part_squares
    count = sum(map(len, samples))
    covariances = (squares - total[..., None] * total[..., None, :] / count) / (count - 1)
    return np.concatenate(samples).std(axis=0, ddof=1) * fraction**0.5, covariances * fraction
