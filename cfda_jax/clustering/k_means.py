"""Runs k-means for several numbers of clusters: from several starts on a sample, and then on the whole cohort."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.clustering.sample import SAMPLE_SIZE, Sample, as_sample, draw
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.engine.passes import map_rows
from cfda_jax.engine.rows import HostRows
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.totals import as_separate_cohort
from cfda_jax.errors import DataError
from cfda_jax.kernels.k_means import (
    POINT_SUMS,
    Centres,
    ClusterSums,
    Points,
    Round,
    draw_starts,
    finish_round,
    lloyd,
    mean_silhouettes,
    nearest,
)

N_STARTS = 20
# All numbers of clusters up to this share their programs.
LEAST_SLOTS = 8
MAX_ROUNDS = 300
# A run ends when moving its centres would save less than this share of the sum of squares. A sample that is the whole
# cohort is cheap enough to go on until nobody changes their cluster.
TOLERANCE = 1e-5
WHOLE_SAMPLE_TOLERANCE = 1e-20
TILE_ROWS = 512
# So many partitions share one computation of the sample's distances.
SILHOUETTE_RUNS = 8
# Shares that agree to so many decimals are tied.
TIED_DECIMALS = 10


class Partition(NamedTuple):
    """The clusters of those who are nearest to each centre, numbered from the heaviest."""

    centres: Float[np.ndarray, "cluster component"]
    shares: Float[np.ndarray, " cluster"]
    explained: float
    """The share of the scores' variance that lies between the clusters."""


def _n_slots(n_clusters: int) -> int:
    return max(LEAST_SLOTS, next_power_of_two(n_clusters))


def as_centres(runs: Sequence[Float[np.ndarray, "cluster component"]], n_components: int | None = None) -> Centres:
    """Put the centres of several runs in slots, with zeros for any further components."""
    counts = np.array([len(centres) for centres in runs])
    n_slots = _n_slots(counts.max())
    positions = np.zeros((len(runs), n_slots, n_components or runs[0].shape[1]))
    for run, centres in enumerate(runs):
        positions[run, : len(centres), : centres.shape[1]] = centres
    return Centres(positions, np.arange(n_slots) < counts[:, None])


def _partition(centres: np.ndarray, weights: np.ndarray, explained: float) -> Partition:
    shares = weights / weights.sum()
    order = np.lexsort([centres[:, 0], -shares.round(TIED_DECIMALS)])
    return Partition(centres[order], shares[order], float(explained))


def _run_starts(
    points: Points, uniforms: Float[Array, "slot run"], is_used: Bool[Array, "run slot"], tolerance: float
) -> Round:
    return lloyd(points, Centres(draw_starts(points, uniforms), is_used), tolerance, MAX_ROUNDS)


def _best_start(runner: Runner, sample: Sample, n_clusters: int, n_components: int, seed: int) -> Partition:
    """Run k-means on the sample from several starts, and keep the run that explains most."""
    n_slots = _n_slots(n_clusters)
    uniforms = np.random.default_rng([seed, n_clusters]).random((n_slots, N_STARTS))
    is_used = np.tile(np.arange(n_slots) < n_clusters, (N_STARTS, 1))
    tolerance = WHOLE_SAMPLE_TOLERANCE if sample.is_whole else TOLERANCE
    runs = runner.run(_run_starts, sample.points, uniforms, is_used, tolerance)
    has_no_empty_cluster = (runs.weights[:, :n_clusters] > 0).all(axis=1)
    best = np.where(has_no_empty_cluster, runs.explained.round(TIED_DECIMALS), -1).argmax()
    centres = runs.means[best, :n_clusters, :n_components]
    return _partition(centres, runs.weights[best, :n_clusters], runs.explained[best])


def start_on_sample(
    runner: Runner, sample: Sample, counts: Sequence[int], n_components: int, seed: int
) -> list[Partition]:
    """Find the best partition of the sample for each number of clusters."""
    return list(runner.map(partial(_best_start, runner, sample, count, n_components, seed) for count in counts))


def refine(runner: Runner, starts: list[Partition], total: Callable[[Centres], ClusterSums]) -> list[Partition]:
    """Take Lloyd's rounds on the whole cohort, over which `total` sums. A run that has ended stays as it is."""
    centres = as_centres([start.centres for start in starts])
    for n_rounds in range(1, MAX_ROUNDS + 1):
        last_round = runner.run(finish_round, total(centres), centres)
        goes_on = last_round.gain > TOLERANCE
        if not goes_on.any() or n_rounds == MAX_ROUNDS:
            break
        centres = centres._replace(positions=np.where(goes_on[:, None, None], last_round.means, centres.positions))
    return [
        _partition(centres.positions[run, is_used], last_round.weights[run, is_used], last_round.explained[run])
        for run, is_used in enumerate(centres.is_used)
    ]


def silhouettes(runner: Runner, sample: Sample, partitions: Sequence[Partition]) -> Float[np.ndarray, " partition"]:
    """Measure the mean silhouette of each partition on the sample. A single cluster has NaN."""
    means = []
    for first in range(0, len(partitions), SILHOUETTE_RUNS):
        runs = [partition.centres for partition in partitions[first : first + SILHOUETTE_RUNS]]
        centres = as_centres(runs, sample.points.scores.shape[1])
        means.append(runner.run(mean_silhouettes, sample.points, sample.unit_weights, centres))
    return np.concatenate(means)


def nearest_centres(
    runner: Runner, scores: Float[np.ndarray, "individual component"], centres: Float[np.ndarray, "cluster component"]
) -> Int[np.ndarray, " individual"]:
    """Find the nearest centre to each row of scores."""
    return map_rows(runner, nearest, scores, as_centres([centres]), SAMPLE_SIZE)[:, 0]


def check_distinct(sample: Sample, n_clusters: int) -> None:
    """Raise if the sample has too few distinct scores for so many clusters."""
    if sample.n_distinct >= n_clusters:
        return
    holder = "The cohort has" if sample.is_whole else f"A sample of {SAMPLE_SIZE:,} individuals has"
    if sample.n_distinct == 1:
        raise DataError(f"{holder} only one distinct path.", "There is nothing to cluster.")
    raise DataError(
        f"{holder} only {sample.n_distinct:,} paths that the basis tells apart, too few for {n_clusters:,} types.",
        f"Give n_clusters={sample.n_distinct} or fewer.",
        f"Give --clusters {sample.n_distinct} or fewer.",
    )


class Clustering(NamedTuple):
    """The outcome of k-means on given scores."""

    labels: Int[np.ndarray, " individual"]
    partition: Partition
    sample: Sample
    """It is what `silhouettes` takes."""


def cluster_scores(
    runner: Runner, scores: np.ndarray, weights: np.ndarray, n_clusters: int, seed: int, are_frequencies: bool = False
) -> Clustering:
    """Cluster scores that are in memory as a `Typology` does. Those of weight 0 get a label and move no centre.

    Scores with fewer distinct rows than `n_clusters`, as a resample may have, get a cluster for each.
    """
    drawn = draw(weights, are_frequencies, partial(np.take, scores, axis=0), np.random.default_rng(seed))
    assert drawn is not None
    sample = as_sample(drawn, runner.dtype)
    partition = _best_start(runner, sample, min(n_clusters, sample.n_distinct), scores.shape[1], seed)
    if not sample.is_whole:
        rows = HostRows(runner, lambda: [Points(scores, weights)], TILE_ROWS)
        with as_separate_cohort():
            rows.hold()
            (partition,) = refine(runner, [partition], partial(rows.total, POINT_SUMS))
    return Clustering(nearest_centres(runner, scores, partition.centres), partition, sample)
