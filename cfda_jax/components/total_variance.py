"""The exact integrals of p and of p (1 - p) for each state, from which the MFPCA's total variance follows.

They are no sums over individuals: p squared needs all jumps in order of time. So each batch leaves its jumps as sorted
runs, as in an external merge sort. These go to disk once they outgrow the memory budget, and in the end they are merged
and swept through on the device.
"""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from cfda_jax.data.aliases import Label
from cfda_jax.data.ragged import offsets_of
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import ceil_divide, previous_power_of_two
from cfda_jax.data.window import Window
from cfda_jax.engine.resident import cached_if_resident
from cfda_jax.engine.runner import Runner
from cfda_jax.follow_up.occupancy import Occupancy, states_left
from cfda_jax.kernels.occupancy import LevelChanges, Sweep, sweep

# The kernel sweeps rows of this many changes, and holds about this many numbers for each change of a tile.
CHANGES_PER_ROW = 1024
NUMBERS_PER_CHANGE = 4
# Runs are merged in pieces. A change may take this much of the budget, with the copies that sorting makes.
BYTES_PER_CHANGE = 128
# The edges of the pieces are chosen from a sample of each run's times, taken at this stride.
SAMPLING_STRIDE = 256

Runs = dict[Label, list[np.ndarray]]
"""Each state's runs. A run has two rows: increasing times since the window's start, and the weight that enters then."""


class StateIntegrals(NamedTuple):
    """Two integrals over the window, for each state."""

    occupied: Float[np.ndarray, " state"]
    """The integral of p."""
    variances: Float[np.ndarray, " state"]
    """The integral of p (1 - p)."""


def _weighted_run(
    entry_times: np.ndarray, exit_times: np.ndarray, entry_weights: np.ndarray, exit_weights: np.ndarray
) -> Float[np.ndarray, "2 change"]:
    """Sort one state's entries and exits into a run."""
    times = np.concatenate([entry_times, exit_times])
    flows = np.concatenate([entry_weights, -exit_weights])
    return np.stack([times, flows])[:, np.argsort(times)]


def _unweighted_run(entry_times: np.ndarray, exit_times: np.ndarray) -> Float[np.ndarray, "2 change"]:
    """Sort one state's entries and exits into a run, if all weights are 1.

    Positive floats sort as their bits do. Shifting out their unused sign bit makes room for a last bit that marks the
    entries, which spares an argsort.
    """
    one_bit = np.uint64(1)
    keys = np.concatenate([entry_times, exit_times]).view(np.uint64) << one_bit
    keys[: len(entry_times)] |= one_bit
    keys.sort()

    run = np.empty((2, len(keys)))
    times, flows = run
    np.right_shift(keys, one_bit, out=times.view(np.uint64))
    np.multiply(keys & one_bit, 2.0, out=flows)
    flows -= 1
    return run


def _positions_by_state(codes: Int[np.ndarray, " record"], n_states: int) -> list[Int[np.ndarray, " position"]]:
    """List for each state where `codes` has it. Code -1, which is no state, is left out."""
    edges = offsets_of(np.bincount(codes + 1, minlength=n_states + 1))
    return np.split(np.argsort(codes, kind="stable"), edges[1:-1])[1:]


def _sort_jumps(records: Records, window: Window) -> Runs:
    """Compute `sorted_runs`."""
    start, end = window
    n_states = len(records.states)
    entered = records.codes
    left = states_left(records)
    weights = records.spread(records.weights) if records.is_weighted else None

    at_start = np.flatnonzero(records.times <= start)
    start_weights = None if weights is None else weights[at_start]
    initial_weights = np.zeros(n_states)
    initial_weights += np.bincount(entered[at_start] + 1, start_weights, minlength=n_states + 1)[1:]
    initial_weights -= np.bincount(left[at_start] + 1, start_weights, minlength=n_states + 1)[1:]

    inside = np.flatnonzero((records.times > start) & (records.times < end))
    times = records.times[inside] - start
    entries_by_state = _positions_by_state(entered[inside], n_states)
    exits_by_state = _positions_by_state(left[inside], n_states)

    runs: Runs = {}
    for code, state in enumerate(records.states):
        entries = entries_by_state[code]
        exits = exits_by_state[code]
        if weights is None:
            jumps = _unweighted_run(times[entries], times[exits])
        else:
            jumps = _weighted_run(times[entries], times[exits], weights[inside[entries]], weights[inside[exits]])
        runs[state] = [np.array([[0.0], [initial_weights[code]]]), jumps]
    return runs


def sorted_runs(records: Records, window: Window) -> Runs:
    """Give two runs for each state of a batch: its weight at the window's start, and the jumps into and out of it."""
    return cached_if_resident(records, "runs", window, partial(_sort_jumps, records, window))


def occupancy_runs(occupancy: Occupancy, states: Sequence[Label]) -> Runs:
    """Give a run for each state from a cohort's occupancy, which puts jumps on a fine grid if their times are many."""
    times = occupancy.times - occupancy.window[0]
    return {state: [np.stack([times, flows])] for state, flows in zip(states, occupancy.flows.T, strict=True)}


def _merge_runs(runs: list[np.ndarray], memory: int) -> Iterator[np.ndarray]:
    """Yield the changes of all runs in order of time, in pieces that fit in `memory` bytes."""
    if len(runs) == 2:
        # These are the start and the jumps of one batch, which are in order already.
        yield from runs
        return
    sampled_times = np.sort(np.concatenate([run[0, ::SAMPLING_STRIDE] for run in runs]))
    samples_per_piece = max(1, memory // (BYTES_PER_CHANGE * SAMPLING_STRIDE))
    piece_starts = sampled_times[::samples_per_piece]
    edges_by_run = [np.searchsorted(run[0], [*piece_starts, np.inf]) for run in runs]
    for piece in range(len(piece_starts)):
        slices = [run[:, edges[piece] : edges[piece + 1]] for run, edges in zip(runs, edges_by_run, strict=True)]
        changes = np.concatenate(slices, axis=1)
        yield changes[:, np.argsort(changes[0], kind="stable")]


def _in_rows(code: int, times: np.ndarray, flows: np.ndarray) -> LevelChanges:
    """Lay out one state's changes in rows of one length. The last is filled with changes of no weight."""
    padding = 0, -len(times) % CHANGES_PER_ROW
    times = np.pad(times, padding, mode="edge").reshape(-1, CHANGES_PER_ROW)
    flows = np.pad(flows, padding).reshape(-1, CHANGES_PER_ROW)
    return LevelChanges(np.full(len(times), code), times, flows)


def _affordable_rows(runner: Runner, n_changes: int) -> int:
    """Count the rows that hold this many changes, or fewer if the memory budget asks for that."""
    return previous_power_of_two(min(n_changes, runner.numbers_per_worker / NUMBERS_PER_CHANGE) / CHANGES_PER_ROW)


def _spare_rows(n_rows: int) -> LevelChanges:
    shape = n_rows, CHANGES_PER_ROW
    return LevelChanges(np.full(n_rows, -1), np.zeros(shape), np.zeros(shape))


def _in_launches(pieces: Iterable[LevelChanges], launch_rows: int) -> Iterator[tuple[LevelChanges, int]]:
    """Copy rows into arrays of one shape, and yield each with the number of its rows that are not spare."""
    launch = _spare_rows(launch_rows)
    n_filled = 0
    for piece in pieces:
        n_copied = 0
        while n_copied < len(piece.states):
            if n_filled == launch_rows:
                yield launch, n_filled
                launch = _spare_rows(launch_rows)
                n_filled = 0
            count = min(len(piece.states) - n_copied, launch_rows - n_filled)
            for target, source in zip(launch, piece, strict=True):
                target[n_filled : n_filled + count] = source[n_copied : n_copied + count]
            n_copied += count
            n_filled += count
    yield launch, n_filled


def _in_one_launch(runner: Runner, pieces: Iterable[LevelChanges], tile_rows: int) -> list[tuple[LevelChanges, int]]:
    """Join all rows into whole tiles, and send them to the device. The result has the form of `_in_launches`."""
    all_pieces = list(pieces)
    n_rows = sum(len(piece.states) for piece in all_pieces)
    rows = jax.tree.map(lambda *fields: np.concatenate(fields), *all_pieces, _spare_rows(-n_rows % tile_rows))
    with runner.scope():
        return [(jax.device_put(rows, runner.devices[0]), n_rows)]


class JumpRuns:
    """The runs of all batches so far. Those that come after half of `memory` is taken are kept on disk."""

    def __init__(self, memory: int) -> None:
        self.runs: Runs = {}
        self._memory = memory
        self._n_bytes = 0
        self._folder: tempfile.TemporaryDirectory[str] | None = None

    def __getstate__(self) -> dict[str, Any]:
        # The folder will be gone, so a pickle holds all runs itself.
        runs = {state: list(map(np.array, state_runs)) for state, state_runs in self.runs.items()}
        return vars(self) | {"runs": runs, "_folder": None}

    def add(self, runs: Runs) -> None:
        """Take in the runs of more batches. Those that are on disk already stay where they are."""
        in_memory = [run for state_runs in runs.values() for run in state_runs if not isinstance(run, np.memmap)]
        self._n_bytes += sum(run.nbytes for run in in_memory)
        is_first = not self.runs
        if in_memory and not is_first and self._n_bytes > self._memory // 2:
            stored = iter(self._move_to_disk(in_memory))
        else:
            stored = iter(in_memory)
        for state, state_runs in runs.items():
            kept = [run if isinstance(run, np.memmap) else next(stored) for run in state_runs]
            self.runs.setdefault(state, []).extend(kept)

    def _move_to_disk(self, runs: list[np.ndarray]) -> list[np.ndarray]:
        """Write some runs to one file, and give them back as memory maps."""
        if self._folder is None:
            self._folder = tempfile.TemporaryDirectory(prefix="cfda-jax-", ignore_cleanup_errors=True)
        path = Path(self._folder.name, f"{self._n_bytes}.npy")
        np.save(path, np.concatenate(runs, axis=1))
        ends = np.cumsum([run.shape[1] for run in runs])
        return np.split(np.load(path, mmap_mode="r"), ends[:-1], axis=1)

    def _changes(self, states: Sequence[Label], length: float) -> Iterator[LevelChanges]:
        """Yield each state's changes in order of time, and then one of no weight at the window's end."""
        at_end = np.array([[length], [0.0]])
        for code, state in enumerate(states):
            for times, flows in (*_merge_runs(self.runs[state], self._memory), at_end):
                if len(times):
                    yield _in_rows(code, times, flows)

    def integrate(
        self, runner: Runner, states: Sequence[Label], weight: float, length: float, cohort: Records | None
    ) -> StateIntegrals:
        """Integrate p and p (1 - p) over a window of this length, for a cohort of this total weight.

        `cohort` is all the data, if they are at hand in one batch. If they are kept on a device, so are their changes.
        """
        changes = self._changes(states, length)
        tile_rows = _affordable_rows(runner, runner.tile_records)
        launches: Iterable[tuple[LevelChanges, int]]
        if cohort is not None and cohort.on_device:
            send = partial(_in_one_launch, runner, changes, tile_rows)
            launches = cached_if_resident(cohort, "changes", (length, tile_rows), send)
        else:
            launches = _in_launches(changes, _affordable_rows(runner, runner.chunk_records))

        swept = Sweep._make(np.zeros(len(states)) for _ in Sweep._fields)
        for rows, n_rows in launches:
            swept = runner.run(sweep, swept, rows, ceil_divide(n_rows, tile_rows), weight, tile_rows=tile_rows)
        return StateIntegrals(swept.occupied.clip(0), swept.variances.clip(0))
