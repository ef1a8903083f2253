"""The pooled counts of a cohort or a stream, which are all that one Markov chain needs."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from cfda_jax.aliases import States
from cfda_jax.arrays import namespace, ratio, segment_sum
from cfda_jax.data.columns import label_index, union_of_states
from cfda_jax.data.edit import require_exclusive
from cfda_jax.data.padded import Padded
from cfda_jax.data.records import NO_STATE, Records
from cfda_jax.data.trajectories import Cohorts
from cfda_jax.engine.passes import Pass, add_trees
from cfda_jax.engine.processes import gather
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of, empty_stream, widened
from cfda_jax.engine.tiles import Bucket, Chunk, buckets, chunk_shape, is_light, map_tiles, pack, plan
from cfda_jax.errors import DataError
from cfda_jax.kernels.sojourns import path_counts, path_sojourns, split_columns

MAX_CHAIN_STATES = 256


class Counts(NamedTuple):
    states: States
    n_paths: int
    n_counted: int
    weight: float
    shortest: float
    """The shortest whole sojourn that has a length."""
    jumps: np.ndarray
    times: np.ndarray
    initial: np.ndarray
    cut_off: np.ndarray
    """The weight of the last sojourns that have a length, and that no jump ends."""
    instant: np.ndarray
    """The weight of the whole sojourns that have none."""

    def merged(self, other: "Counts") -> "Counts":
        states = union_of_states(self.states, other.states)
        tables = (
            widened(own, range(own.ndim), self.states, states) + widened(more, range(own.ndim), other.states, states)
            for own, more in zip(self[5:], other[5:], strict=True)
        )
        sizes = self.n_paths + other.n_paths, self.n_counted + other.n_counted, self.weight + other.weight
        return Counts(states, *sizes, min(self.shortest, other.shortest), *tables)

    @property
    def initial_law(self) -> pd.Series:
        if not self.initial.any():
            raise DataError("Nobody is observed at the window's start.", "Give censor a later start.")
        return pd.Series(self.initial / self.initial.sum(), label_index(self.states), name="initial")

    @property
    def instant_length(self) -> float:
        """What a sojourn of no length is taken to last, where 0 would make a rate or a density infinite."""
        return self.shortest / 2 if np.isfinite(self.shortest) else 1.0


class Tallies(NamedTuple):
    """The fields of `Counts`, with the jumps and the times still in one vector of columns."""

    shortest: Float[Array, ""]
    columns: Float[Array, " column"]
    initial: Float[Array, " state"]
    cut_off: Float[Array, " state"]
    instant: Float[Array, " state"]

    def merged(self, other: "Tallies") -> "Tallies":
        return add_trees(self, other)._replace(shortest=namespace(self.shortest).minimum(self.shortest, other.shortest))


@dataclass(frozen=True)
class ChunkCounts:
    n_states: int

    def of_tile(self, tile: Padded) -> tuple[Float[Array, ""], list[Array]]:
        (columns, amounts), stays, weights = (
            path_counts(tile, self.n_states),
            path_sojourns(tile),
            tile.weights[:, None],
        )
        # As a reciprocal, the shortest sojourn is not confused with the 0 of a tile that is skipped.
        return ratio(1, stays.durations * ((stays.states >= 0) & (weights > 0))).max(), [
            segment_sum(amounts * weights, columns, self.n_states * (self.n_states + 1)),
            segment_sum(tile.weights, tile.states[:, 0], self.n_states),
            segment_sum(tile.weights * (stays.last_duration > 0), stays.last_state, self.n_states),
            segment_sum(weights * (stays.durations == 0), stays.states, self.n_states),
        ]

    def __call__(self, tiles: Padded, inputs: None) -> Tallies:
        reciprocals, tables = map_tiles(self.of_tile, tiles)
        with np.errstate(divide="ignore"):
            return Tallies(1 / reciprocals.max(), *(table.sum(axis=0) for table in tables))

    def in_numpy(self, tiles: Padded, inputs: None) -> Tallies:
        return self(Padded(*(field.reshape(max(1, len(field) // 8), -1, *field.shape[2:]) for field in tiles)), inputs)


def markov_chunks(runner: Runner, records: Records, per_path: int) -> Iterator[Chunk]:
    return plan(buckets(records), lambda bucket: chunk_shape(runner, bucket, 8, per_path))


def counts_of(runner: Runner, records: Records, suits_numpy: Callable[[Bucket], bool] = is_light) -> Counts:
    require_exclusive(records, "A Markov model")
    n_states = len(records.states)
    if n_states > MAX_CHAIN_STATES:
        raise DataError(f"Markov models take up to {MAX_CHAIN_STATES} states, not {n_states:,}.", "Merge some.")

    chunks = markov_chunks(runner, records, 1)
    found = Pass(runner, ChunkCounts(n_states), chunks, lambda chunk: (pack(records, chunk), None), suits_numpy).total(
        Tallies.merged
    )
    tables = map(np.asarray, (*split_columns(found.columns, n_states), found.initial, found.cut_off, found.instant))
    sizes = len(records), int(np.count_nonzero(records.weights)), float(records.weights.sum())
    counts = Counts(records.states, *sizes, float(found.shortest), *tables)
    if records.censoring is None:
        return counts
    # Late entrants say nothing about the first state.
    firsts = np.where(records.starts <= records.censoring.window[0], records.codes[records.offsets[:-1]], NO_STATE)
    return counts._replace(initial=np.bincount(firsts + 1, records.weights, n_states + 1)[1:])


def pooled_counts(
    runner: Runner,
    data: Cohorts | Iterable[Records],
    observe: Callable[[Records], None] = lambda records: None,
    suits_numpy: Callable[[Bucket], bool] = is_light,
) -> Counts:
    """The counts of all batches in all processes. `observe` sees each of this process's batches."""

    def count_own() -> Counts | None:
        total = None
        with runner.progress("Counting", None) as bar:
            for records in batches_of(data):
                counts = counts_of(runner, records, suits_numpy)
                total = total.merged(counts) if total else counts
                observe(records)
                bar.update(len(records))
        return total

    parts = [part for part in gather(count_own) if part]
    if not parts:
        raise empty_stream()
    counts = reduce(Counts.merged, parts)
    if not counts.jumps.any():
        raise DataError("No path with a positive weight changes state.", "Check the state column and the selection.")
    return counts


def require_known_entries(records: Records, sojourn: str) -> None:
    """Only the exponential law forgets how long a state has lasted, which is unknown after unknown time."""
    if sojourn == "exponential" or records.censoring is None:
        return
    resumes = (records.codes >= 0) & np.roll(records.codes < 0, 1)
    resumes[records.offsets[:-1]] = records.starts > records.censoring.window[0]
    if resumes.any():
        raise DataError(
            f"The {sojourn} law needs to know when each stay began, but some paths enter late or come back after a "
            f"gap ({records.name(records.owners_of(resumes))}).",
            'Use sojourn="exponential".',
            "Use --sojourn exponential.",
        )
