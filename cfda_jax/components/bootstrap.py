"""The bootstrap: its resamples, which are counts for groups of individuals, and the errors that follow from them."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from cfda_jax.arrays import outer
from cfda_jax.components.resampling import sum_resamples
from cfda_jax.covariates.groups import GroupAssignment, unit_keys
from cfda_jax.data.aliases import RandomState
from cfda_jax.data.records import Records
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sampling import seed_for_paths, seed_of_fit
from cfda_jax.errors import DataError, check_count, check_positive, show
from cfda_jax.kernels.components.eigen import Eigenpairs
from cfda_jax.kernels.components.group_sums import Frame, FrameSums
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.components.resamples import ErrorSums, Reference, error_sums, solve_resamples
from cfda_jax.kernels.components.spectrum import Metric
from cfda_jax.kernels.components.sums import Sums
from cfda_jax.kernels.folds import add_trees

# Up to this many individuals are resampled themselves. More are assigned at random to this many groups.
N_GROUPS = 2000
# These follow the fit's seed, and keep its streams of random numbers apart.
COUNTS_STREAM = 0
GROUPS_STREAM = 1
SUBSAMPLE_STREAM = 2


class Bootstrap:
    """The resamples that a model asks for. For whole paths, `start` draws the `assignment` and the `counts`."""

    assignment: GroupAssignment
    counts: Float[np.ndarray, "resample group"]

    def __init__(self, n_resamples: int, fraction: float, random_state: RandomState) -> None:
        if n_resamples != 0:
            check_count("n_bootstrap (0 for no bootstrap)", n_resamples, 2)
        check_positive("bootstrap_fraction", fraction)
        if fraction > 1:
            raise DataError(f"bootstrap_fraction is {show(fraction)}.", "Give a number above 0 and up to 1.")
        self.n_resamples = n_resamples
        self.fraction = fraction
        self.seed = seed_of_fit(random_state) if n_resamples else 0

    def n_draws(self, n_units: int) -> int:
        """Give the number of draws with replacement that make one resample of this many units."""
        return max(2, round(self.fraction * n_units))

    def start(self, cohort: Records | None) -> None:
        """Choose the groups and draw their counts. `cohort` is all the data, if they are at hand in one batch."""
        if self.n_resamples:
            self.assignment = self._assign_groups(cohort)
            self.counts = self._draw_counts(self.assignment.n_separate or N_GROUPS)

    def _assign_groups(self, cohort: Records | None) -> GroupAssignment:
        """Give each individual or unit of a small cohort a group, as in the paper. Otherwise the groups are random."""
        at_random = GroupAssignment(N_GROUPS, seed=seed_for_paths(self.seed, GROUPS_STREAM))
        if cohort is None:
            return at_random
        keys = unit_keys(cohort)
        units = None if keys is None else pd.unique(keys)
        n_units = len(cohort) if units is None else len(units)
        if n_units > N_GROUPS:
            return at_random
        return replace(at_random, n_separate=n_units, units=units)

    def _draw_counts(self, n_filled: int) -> Float[np.ndarray, "resample group"]:
        """Draw with replacement from the first `n_filled` groups, and count how often each is in each resample."""
        rng = np.random.default_rng([self.seed, COUNTS_STREAM])
        draws = rng.integers(n_filled, size=(self.n_resamples, self.n_draws(n_filled)))
        counts = np.empty((self.n_resamples, N_GROUPS))
        for resample, drawn_groups in enumerate(draws):
            counts[resample, :n_filled] = np.bincount(drawn_groups, minlength=n_filled)
        # Individuals who come later, through partial_fit, enter each resample independently.
        counts[:, n_filled:] = rng.poisson(self.fraction, (self.n_resamples, N_GROUPS - n_filled))
        return counts

    def sums(
        self,
        runner: Runner,
        records: Records,
        features: Features,
        frame: Frame,
        n_before: int,
        resamples: slice = slice(None),
    ) -> FrameSums:
        """Sum all resamples, or a slice of them, for a batch that follows `n_before` individuals."""
        counts = self.counts[resamples]
        return sum_resamples(runner, records, features, frame, self.assignment, n_before, counts, self.fraction)


class Problem(NamedTuple):
    """What is solved for each resample, and the answer of the full fit."""

    features: Features
    metric: Metric
    reference: Reference


def solve_in_full(runner: Runner, resamples: Iterable[Sums], problem: Problem) -> Iterator[Eigenpairs]:
    """Solve the whole eigenproblem of resamples, whose sums come several at a time."""
    features, metric, reference = problem
    for sums in resamples:
        yield runner.solve(solve_resamples, sums, features, metric, reference, side=features.size)


class BootstrapErrors(NamedTuple):
    """The eigenvalues of the resamples, and the errors of the full fit that the resamples imply."""

    resampled_eigenvalues: Float[np.ndarray, "resample component"]
    eigenvalue_errors: Float[np.ndarray, " component"]
    vector_covariances: Float[np.ndarray, "component state basis basis"]


def bootstrap_errors(
    runner: Runner, solutions: Iterable[Eigenpairs], reference: Reference, fraction: float
) -> BootstrapErrors:
    """Compute the errors from the resamples' eigenpairs, whose vectors are never all held at once.

    A resample of a `fraction` of the cohort varies 1 / fraction times as much as the cohort, which is undone.
    """
    eigenvalue_batches = []
    total: ErrorSums | None = None
    for pairs in solutions:
        eigenvalue_batches.append(pairs.eigenvalues)
        batch_sums = runner.run(error_sums, pairs.vectors, reference)
        total = batch_sums if total is None else add_trees(total, batch_sums)
    assert total is not None

    eigenvalues = np.concatenate(eigenvalue_batches)
    n_resamples = len(eigenvalues)
    covariances = (total.squares - outer(total.errors, total.errors) / n_resamples) / (n_resamples - 1)
    return BootstrapErrors(eigenvalues, eigenvalues.std(axis=0, ddof=1) * fraction**0.5, covariances * fraction)
