"""Solves the resamples, whole or in a subspace, and measures their spread."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cfda_jax.arrays import outer
from cfda_jax.engine.compiling import Effort
from cfda_jax.engine.runner import Runner
from cfda_jax.kernels.eigen import Eigenpairs
from cfda_jax.kernels.folds import add_trees
from cfda_jax.kernels.integrals import Features
from cfda_jax.kernels.resamples import Reference, deviations, solve_resamples
from cfda_jax.kernels.spectrum import Metric
from cfda_jax.kernels.sums import Sums


class Problem(NamedTuple):
    """What is solved for each resample, and the answer of the full fit."""

    features: Features
    metric: Metric
    reference: Reference


class Errors(NamedTuple):
    eigenvalues: Float[np.ndarray, "resample component"]
    of_eigenvalues: Float[np.ndarray, " component"]
    covariances: Float[np.ndarray, "component state basis basis"]


def solved_whole(runner: Runner, resamples: Iterable[Sums], problem: Problem) -> Iterable[Eigenpairs]:
    return (
        runner.solve(solve_resamples, sums, *problem, side=problem.features.size, effort=Effort.SOME)
        for sums in resamples
    )


def bootstrap_errors(runner: Runner, solved: Iterable[Eigenpairs], reference: Reference, fraction: float) -> Errors:
    """A resample of a `fraction` of the cohort varies 1 / fraction times as much as the cohort, which is undone."""
    samples = []
    sums = None
    for values, vectors in solved:
        part = runner.run(deviations, vectors, reference, effort=Effort.SOME)
        sums = add_trees(sums, part) if sums else part
        samples.append(values)
    assert sums is not None
    eigenvalues = np.concatenate(samples)
    covariances = (sums.squares - outer(sums.total, sums.total) / len(eigenvalues)) / (len(eigenvalues) - 1)
    return Errors(eigenvalues, eigenvalues.std(axis=0, ddof=1) * fraction**0.5, covariances * fraction)
