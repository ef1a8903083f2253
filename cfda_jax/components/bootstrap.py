"""The bootstrap: resamples as counts on groups of individuals, their sums, their solutions and their spread."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial, reduce
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from cfda_jax.arrays import outer
from cfda_jax.covariates.groups import GroupAssignment, has_frequencies, unit_keys
from cfda_jax.data.aliases import RandomState
from cfda_jax.data.packed import width_of
from cfda_jax.data.ragged import offsets_of
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.engine.buckets import slots_of
from cfda_jax.engine.resident import Shard, cached_if_resident, whole_shards
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sampling import seed_for_paths, seed_of_fit
from cfda_jax.errors import DataError, check_count, check_positive, show
from cfda_jax.kernels.components.eigen import Eigenpairs
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.components.resamples import (
    Draws,
    Frame,
    Members,
    Reference,
    Resampled,
    deviations,
    resampled_sums,
    solve_resamples,
)
from cfda_jax.kernels.components.spectrum import Metric
from cfda_jax.kernels.components.sums import Sums
from cfda_jax.kernels.folds import add_trees, even_part

# Up to so many individuals are resampled themselves. More are assigned at random to so many groups.
N_GROUPS = 2000
# So many groups make a product with the counts that runs at full speed.
GROUPS_AT_ONCE = 200


def _members(share: Shard, groups: np.ndarray, n_groups: int, most: int) -> tuple[Members, ...]:
    """Each bucket's rows in the order of their groups. A step takes at most so many records of one group."""
    found = []
    for paths, rows in zip(share.buckets, share.rows, strict=True):
        own = groups.take(rows)
        sizes = np.bincount(own, minlength=n_groups)
        order = slots_of(np.argsort(own, kind="stable").astype(np.int32), len(paths.weights))
        usual = len(rows) / np.count_nonzero(sizes)
        step = next_power_of_two(min(usual / 2, most / max(8, width_of(paths))))
        found.append(Members(order, offsets_of(sizes).astype(np.int32), step))
    return jax.device_put(tuple(found), share.device)


def resample(
    runner: Runner,
    records: Records,
    features: Features,
    frame: Frame,
    assignment: GroupAssignment,
    seen: int,
    counts: Float[np.ndarray, "resample group"],
    fraction: float | None,
) -> Resampled:
    """The sums of a batch's resamples, on the host. Without a `fraction`, frequencies vary as other weights do."""
    budget = int(runner.numbers_per_worker)
    at_once = even_part(assignment.n_groups, min(GROUPS_AT_ONCE, budget // frame.size))
    most = min(8 * runner.tile_records, 8 * budget // (features.size + 16 * features.n_basis)) // at_once
    frequencies = fraction is not None and has_frequencies(records)

    def launches(shares: list[Shard], counts: np.ndarray, steady: bool) -> Iterator[partial[Resampled]]:
        def sort() -> list[tuple[Members, ...]]:
            groups = assignment.groups(records, seen).astype(np.int16)
            with runner.scope():
                return [_members(share, groups, assignment.n_groups, most) for share in shares]

        batches = np.ascontiguousarray(counts.reshape(len(counts), -1, at_once).swapaxes(0, 1))
        filled = len(batches) if seen >= assignment.n_separate else -(-assignment.n_separate // at_once)
        edges = np.linspace(0, filled, runner.workers_per_device + 1).round().astype(int)
        for share, members in zip(
            shares, cached_if_resident(records, "groups", (assignment, seen, most), sort), strict=True
        ):
            for first, stop in pairwise(edges):
                draws = Draws(batches, first, stop, frequencies, steady)
                yield partial(runner.run, resampled_sums, share.buckets, members, draws, features, frame)

    def tasks() -> Iterator[partial[Resampled]]:
        for shares in whole_shards(runner, records):
            yield from launches(shares, counts, steady=False)
            if frequencies:
                yield from launches(shares, np.full((1, assignment.n_groups), fraction), steady=True)

    return reduce(add_trees, runner.map(tasks()))


class Bootstrap:
    """The resamples that a model asks for."""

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

    def start(self, whole: Records | None) -> None:
        """A small cohort that is known `whole` gets the paper's bootstrap, with a group for each individual or unit."""
        if not self.n_resamples:
            return
        self.assignment = GroupAssignment(N_GROUPS, seed=seed_for_paths(self.seed, 1))
        if whole is not None:
            keys = unit_keys(whole)
            units = None if keys is None else pd.unique(keys)
            if (size := len(whole if units is None else units)) <= N_GROUPS:
                self.assignment = replace(self.assignment, n_separate=size, units=units)
        rng = np.random.default_rng([self.seed, 0])
        known = self.assignment.n_separate or N_GROUPS
        draws = rng.integers(known, size=(self.n_resamples, max(2, round(self.fraction * known))))
        self.counts = np.empty((self.n_resamples, N_GROUPS))
        for row, drawn in zip(self.counts, draws, strict=True):
            row[:known] = np.bincount(drawn, minlength=known)
        # Individuals who come later, through partial_fit, enter each resample independently.
        self.counts[:, known:] = rng.poisson(self.fraction, (self.n_resamples, N_GROUPS - known))

    def sums(
        self, runner: Runner, records: Records, features: Features, frame: Frame, seen: int, rows: slice = slice(None)
    ) -> Resampled:
        """These resamples of a batch that comes after `seen` individuals."""
        return resample(runner, records, features, frame, self.assignment, seen, self.counts[rows], self.fraction)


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
    return (runner.solve(solve_resamples, sums, *problem, side=problem.features.size) for sums in resamples)


def bootstrap_errors(runner: Runner, solved: Iterable[Eigenpairs], reference: Reference, fraction: float) -> Errors:
    """A resample of a `fraction` of the cohort varies 1 / fraction times as much as the cohort, which is undone."""
    samples = []
    sums = None
    for values, vectors in solved:
        part = runner.run(deviations, vectors, reference)
        sums = add_trees(sums, part) if sums else part
        samples.append(values)
    assert sums is not None
    eigenvalues = np.concatenate(samples)
    covariances = (sums.squares - outer(sums.total, sums.total) / len(eigenvalues)) / (len(eigenvalues) - 1)
    return Errors(eigenvalues, eigenvalues.std(axis=0, ddof=1) * fraction**0.5, covariances * fraction)
