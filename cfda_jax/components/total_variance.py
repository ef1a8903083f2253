"""The exact integrals of p and p (1 - p) for each state.

They are no sums over individuals: p squared needs all jumps in order of time. So each batch leaves its jumps as sorted
runs, on disk once they outgrow the memory budget, and the runs are swept together on the device.
"""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cfda_jax.data.aliases import Label
from cfda_jax.data.ragged import offsets_of
from cfda_jax.data.records import Records
from cfda_jax.data.window import Window
from cfda_jax.engine.resident import cached_if_resident
from cfda_jax.engine.runner import Runner
from cfda_jax.follow_up.occupancy import states_left
from cfda_jax.kernels.occupancy import LevelChanges, Sweep, sweep

# The kernel sweeps so many changes at a time, and is launched with so many runs of them.
RUN, RUNS_AT_ONCE = 1024, 64

Runs = dict[Label, list[np.ndarray]]
"""By state, arrays with two rows: increasing times since the window's start, and the weight that enters at each."""


def _sorted_run(entries: np.ndarray, exits: np.ndarray, weights: tuple[np.ndarray, np.ndarray] | None) -> np.ndarray:
    times = np.concatenate([entries, exits])
    if weights is not None:
        return np.stack([times, np.concatenate([weights[0], -weights[1]])])[:, np.argsort(times)]
    # Positive floats sort as their bits do. Their unused sign bit makes room for the direction, and spares an argsort.
    keys = times.view(np.uint64) << np.uint64(1)
    keys[: len(entries)] |= np.uint64(1)
    keys.sort()
    run = np.empty((2, len(keys)))
    np.right_shift(keys, np.uint64(1), out=run[0].view(np.uint64))
    np.multiply(keys & np.uint64(1), 2.0, out=run[1])
    run[1] -= 1
    return run


def sorted_runs(records: Records, window: Window) -> Runs:
    return cached_if_resident(records, "runs", window, partial(_sort, records, window))


def _sort(records: Records, window: Window) -> Runs:
    inner = np.flatnonzero((records.times > window[0]) & (records.times < window[1]))
    opening = np.flatnonzero(records.times <= window[0])
    weights = records.spread(records.weights) if records.is_weighted else None
    times, slots = records.times[inner] - window[0], len(records.states) + 1
    sides, initial = [], np.zeros(slots)
    for codes, sign in ((records.codes, 1), (states_left(records), -1)):
        initial += sign * np.bincount(codes[opening] + 1, None if weights is None else weights[opening], slots)
        own = codes[inner]
        sides.append(np.split(np.argsort(own, kind="stable"), offsets_of(np.bincount(own + 1, minlength=slots))[1:-1]))
    runs: Runs = {}
    for label, start, enter, leave in zip(records.states, initial[1:], sides[0][1:], sides[1][1:], strict=True):
        pair = None if weights is None else (weights[inner[enter]], weights[inner[leave]])
        runs[label] = [np.array([[0.0], [start]]), _sorted_run(times[enter], times[leave], pair)]
    return runs


class JumpTimes:
    """The runs of all batches so far."""

    def __init__(self, memory: int) -> None:
        self.runs: Runs = {}
        self._memory, self._held = memory, 0
        self._folder: tempfile.TemporaryDirectory[str] | None = None

    def __getstate__(self) -> dict[str, Any]:
        runs = {label: [np.array(run) for run in own] for label, own in self.runs.items()}
        return vars(self) | {"runs": runs, "_folder": None}

    def add(self, runs: Runs) -> None:
        # Runs that are on disk already stay there.
        flat = [run for own in runs.values() for run in own if not isinstance(run, np.memmap)]
        self._held += sum(run.nbytes for run in flat)
        if self.runs and flat and self._held > self._memory // 2:
            self._folder = self._folder or tempfile.TemporaryDirectory(prefix="cfda-jax-", ignore_cleanup_errors=True)
            path = Path(self._folder.name, f"{self._held}.npy")
            np.save(path, np.concatenate(flat, axis=1))
            flat = np.split(np.load(path, mmap_mode="r"), np.cumsum([run.shape[1] for run in flat])[:-1], axis=1)
        stored = iter(flat)
        for label, own in runs.items():
            self.runs.setdefault(label, []).extend(run if isinstance(run, np.memmap) else next(stored) for run in own)

    def _in_order(self, runs: list[np.ndarray]) -> Iterator[np.ndarray]:
        """All runs in order of time, in pieces that fit in memory."""
        if len(runs) == 2:  # one batch: its start, then its jumps
            yield from runs
            return
        stride = 256
        edges = np.sort(np.concatenate([run[0, ::stride] for run in runs]))[:: max(1, self._memory // (128 * stride))]
        cuts = [np.searchsorted(run[0], [*edges, np.inf]) for run in runs]
        for piece in range(len(edges)):
            both = np.concatenate([run[:, cut[piece] : cut[piece + 1]] for run, cut in zip(runs, cuts, strict=True)], 1)
            yield both[:, np.argsort(both[0], kind="stable")]

    def _even_runs(self, states: Sequence[Label], length: float) -> Iterator[LevelChanges]:
        """Each state's changes up to the window's end, in runs of one length."""
        for place, label in enumerate(states):
            for times, flows in (*self._in_order(self.runs[label]), np.array([[length], [0.0]])):
                if len(times):
                    spare = 0, -len(times) % RUN
                    times = np.pad(times, spare, mode="edge").reshape(-1, RUN)
                    yield LevelChanges(np.full(len(times), place), times, np.pad(flows, spare).reshape(-1, RUN))

    def integrals(
        self, runner: Runner, states: Sequence[Label], weight: float, length: float, whole: Records | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The integrals of p and of p (1 - p), by state. If the cohort is `whole` and on a device, so are its runs."""

        def sent_whole() -> list[tuple[LevelChanges, int]]:
            changes = _joined(list(self._even_runs(states, length)))
            with runner.scope():
                return [(jax.device_put(changes, runner.devices[0]), len(changes.states))]

        if whole is not None and whole.on_device:
            chunks: Iterable[tuple[LevelChanges, int]] = cached_if_resident(whole, "changes", length, sent_whole)
        else:
            chunks = _in_chunks(self._even_runs(states, length))
        so_far = Sweep(*np.zeros((4, len(states))))
        for changes, n_runs in chunks:
            so_far = runner.run(sweep, so_far, changes, n_runs, weight)
        return so_far.occupied.clip(0), so_far.variances.clip(0)


def _joined(parts: list[LevelChanges]) -> LevelChanges:
    return LevelChanges(*map(np.concatenate, zip(*parts, strict=True)))


def _in_chunks(parts: Iterable[LevelChanges]) -> Iterator[tuple[LevelChanges, int]]:
    """Of one shape, each with its number of runs."""
    for part in parts:
        for first in range(0, len(part.states), RUNS_AT_ONCE):
            chunk = [field[first : first + RUNS_AT_ONCE] for field in part]
            filled = (np.resize(field, (RUNS_AT_ONCE, *field.shape[1:])) for field in chunk)
            yield LevelChanges(*filled), len(chunk[0])
