"""The bootstrap: resamples as counts on groups of individuals, their sums, and the spread of their eigenpairs."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from tqdm import tqdm

from cfda_jax.arrays import next_power_of_two, outer, ratio
from cfda_jax.basis.base import BoundBasis, Integrator
from cfda_jax.components.features import Features, tile_sums
from cfda_jax.data.padded import Padded
from cfda_jax.data.records import Records
from cfda_jax.engine.passes import Pass
from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.engine.tiles import Bucket, Chunk, buckets, grouped_chunks, interleaved, map_tiles
from cfda_jax.kernels.eigen import Eigenproblem, all_eigenpairs, inner_products
from cfda_jax.kernels.sums import Sums, merge

MAX_STACK_BYTES = 1 << 25
N_GROUPS = 2000


class Resampling:
    """A small cohort of known `size` gets the paper's bootstrap, with a group for each individual.

    All others are dealt among `N_GROUPS` at random, so that no order of the data, in batches or not, shapes the groups.
    """

    def __init__(self, n_resamples: int, fraction: float, seed: int, size: int | None, process: int | None) -> None:
        self._seed, self._process = seed, process
        self._alone = size if size is not None and size <= N_GROUPS else 0
        rng, known = np.random.default_rng([seed, 0]), self._alone or N_GROUPS
        draws = rng.integers(known, size=(n_resamples, max(2, round(fraction * known))))
        drawn = np.stack([np.bincount(row, minlength=known) for row in draws])
        # Individuals who come later, through partial_fit, enter each resample independently.
        later = rng.poisson(fraction, (n_resamples, N_GROUPS - known))
        self.counts = np.hstack([drawn, later]).astype(float)

    def deal(self, seen: int, count: int) -> np.ndarray:
        """The groups of the next `count` individuals, after `seen` others."""
        if seen < self._alone:
            return np.arange(count, dtype=np.int16)
        bits = np.random.PCG64([self._seed, 1, self._process or 0]).advance(seen)
        return (np.random.Generator(bits).random(count) * N_GROUPS).astype(np.int16)


class Resamples(NamedTuple):
    groups: Int[np.ndarray, " path"]
    counts: Float[np.ndarray, "resample group"]


class TileCounts(NamedTuple):
    integrator: Integrator
    counts: Float[np.ndarray, "resample tile"]


def resample(parts: Sums, counts: Float[np.ndarray, "resample part"]) -> Sums:
    """The sums of the cohorts that take each part so many times."""
    shift = ratio(parts.weight @ parts.mean, parts.weight.sum())
    gaps = parts.mean - shift
    moved = gaps * parts.weight[:, None]
    about_shift = parts._replace(mean=moved, squares=parts.squares + outer(gaps, moved))
    total = jax.tree.map(lambda field: jnp.tensordot(counts, field, 1), about_shift)
    offset = ratio(total.mean, total.weight[:, None])
    return total._replace(mean=shift + offset, squares=total.squares - outer(offset, total.mean))


@dataclass(frozen=True)
class ChunkResamples:
    n_states: int
    dtype: np.dtype

    def __call__(self, tiles: Padded, inputs: TileCounts) -> Sums:
        of_tile = partial(tile_sums, integrator=inputs.integrator, n_states=self.n_states, dtype=self.dtype)
        return resample(map_tiles(of_tile, tiles), inputs.counts)


def _grouped_shape(runner: Runner, features: Features, bucket: Bucket) -> tuple[int, int]:
    """Tiles just large enough for most groups, and as many as leave room for their squares."""
    (n_tiles, most_rows), devices = features.chunk_shape(runner, bucket), len(runner.devices)
    rows = min(most_rows, devices * next_power_of_two(len(bucket.rows) / N_GROUPS / devices))
    room = min(MAX_STACK_BYTES, runner.memory // (8 * runner.workers)) // (8 * features.count(bucket) ** 2)
    return min(next_power_of_two(room) // 2 * 2 or 1, 4 * n_tiles * most_rows // rows, 256), rows


def resampled_sums(runner: Runner, records: Records, basis: BoundBasis, bar: tqdm, resamples: Resamples) -> Sums:
    """The sums of each resample, along a leading axis. Each tile holds one group, whose moments are taken once."""
    features = Features(basis, len(records.states))
    chunks = interleaved(
        grouped_chunks(bucket, _grouped_shape(runner, features, bucket), resamples.groups)
        for bucket in buckets(records)
    )

    def load(chunk: Chunk) -> tuple[Padded, TileCounts]:
        return features.pack(records, chunk), TileCounts(features.integrator, resamples.counts[:, chunk.groups])

    kernel = ChunkResamples(features.n_states, runner.dtype)
    return features.merged(Pass(runner, kernel, chunks, load).totals(merge, bar))


def bootstrap_spread(
    runner: Runner,
    resamples: Iterable[Sums],
    problem: Callable[[Sums], Eigenproblem],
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
    total = squares = np.zeros(())
    with serial_blas():
        for values, part_total, part_squares in runner.map(tasks):
            samples.append(values)
            total, squares = total + part_total, squares + part_squares
    count = sum(map(len, samples))
    covariances = (squares - total[..., None] * total[..., None, :] / count) / (count - 1)
    return np.concatenate(samples).std(axis=0, ddof=1) * fraction**0.5, covariances * fraction
