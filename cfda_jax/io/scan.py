"""Files beyond memory as a stream of cohorts."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, reduce
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import pandas as pd

from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.data.aliases import Label, States
from cfda_jax.data.checks import warn_of_single_records
from cfda_jax.data.layouts.row_order import N_LEADING_ROWS
from cfda_jax.data.layouts.until import is_export, nobody_had_begun, states_in_use
from cfda_jax.data.layouts.wide import with_all_columns
from cfda_jax.data.log_signs import LogSigns, classify_by_signs, log_signs
from cfda_jax.errors import check_count, listing
from cfda_jax.io.build import cohort_of, has_later_states, typed_table
from cfda_jax.io.builders import judge_leading_rows
from cfda_jax.io.calls import offering_calls
from cfda_jax.io.collisions import refuse_colliding_ids
from cfda_jax.io.files import matching_files, naming
from cfda_jax.io.head import N_ROWS
from cfda_jax.io.inference import infer
from cfda_jax.io.options import Options
from cfda_jax.io.pieces import Piece, Pieces, joined
from cfda_jax.io.schema import Schema
from cfda_jax.io.stream_order import SeenIds, individual_starts
from cfda_jax.io.typed import Inferred

Edit = Callable[[Trajectories], Trajectories]


def _one_ahead(batches: Iterator[Trajectories]) -> Iterator[Trajectories]:
    """Read the next batch while the last one is worked on."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, batches, None)
        while (paths := coming.result()) is not None:
            coming = reader.submit(next, batches, None)
            yield paths


class Stream:
    """The batches of some files before any edit. Their schema is inferred once, however often they are read."""

    def __init__(self, files: list[Path], options: Options, batch_size: int) -> None:
        self.files = files
        self.name = str(files[0]) if len(files) == 1 else f"Scan({listing([str(file) for file in files], 3)})"
        self.options = options
        self._batch_size = batch_size
        self._file_pieces = Pieces(files, options)
        self._batch_notes: dict[str, None] = {}

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes on how the batches so far were understood."""
        return tuple(dict.fromkeys([*self._file_pieces.notes, *self.inferred.notes, *self._batch_notes]))

    @cached_property
    def inferred(self) -> Inferred:
        """What a first pass over the files shows."""
        return infer(self._pieces, self.options, self.name)

    def _pieces(self) -> Iterator[Piece]:
        previous: list[Piece] = []
        for piece in self._file_pieces.read(whole=False):
            frame = piece.frame
            # An id that comes back after others is refused later, so only the rows at a file's edge are compared.
            refuse_colliding_ids([*previous, piece._replace(frame=frame.iloc[:N_ROWS])], self.options)
            previous = [piece._replace(frame=frame.iloc[-N_ROWS:].copy())]
            for start in range(0, len(frame), self._batch_size):
                yield piece._replace(frame=frame.iloc[start : start + self._batch_size])

    @cached_property
    def _is_newest_first(self) -> bool:
        """Judge the first rows as those of a whole table are, however small the batches."""
        frames, n_rows = [], 0
        for piece in self._pieces():
            if piece.schema.layout not in ("events", "spells", "switches"):
                return False
            frames.append(piece.frame.iloc[: N_LEADING_ROWS - n_rows])
            n_rows += len(frames[-1])
            if n_rows == N_LEADING_ROWS:
                break
        with naming(self.name):
            table = typed_table(joined(frames), piece.schema, self.inferred.options, self.inferred)
            return judge_leading_rows(table.rows)

    def batches(self) -> Iterator[Trajectories]:
        """Yield cohorts of whole individuals, the empty ones too."""
        paths = [str(file) for file in self.files]
        with offering_calls("cf.scan", paths[0] if len(paths) == 1 else paths, self.options):
            inferred, seen_ids, waiting_rows = self.inferred, SeenIds(), None
            newest_first = self._is_newest_first
            for (source, frame, schema), following in pairwise(chain(self._pieces(), [None])):  # type: ignore[misc]
                if waiting_rows is not None:
                    frame = joined([waiting_rows, frame])
                starts = individual_starts(frame, schema.ids)
                if following is not None:
                    # The last individual may go on in the next piece, so their rows wait for it.
                    waiting_rows = frame.iloc[starts[-1] :].copy()
                    frame, starts = frame.iloc[: starts[-1]], starts[:-1]
                if len(starts):
                    with naming(source.path):
                        cohort = self._cohort(frame, schema, inferred, newest_first)
                        if schema.ids:
                            seen_ids.add(frame[list(schema.ids)].iloc[starts])
                    yield cohort

    def _cohort(self, frame: pd.DataFrame, schema: Schema, inferred: Inferred, newest_first: bool) -> Trajectories:
        table = typed_table(frame, schema, inferred.options, inferred)
        self._batch_notes |= dict.fromkeys(table.notes)
        return cohort_of(table._replace(rows=table.rows._replace(newest_first=newest_first)), self.notes)

    @cached_property
    def _log_signs(self) -> LogSigns:
        return reduce(LogSigns.merged, (log_signs(paths._records) for paths in self.batches() if len(paths)))

    @cached_property
    def _states_at_export(self) -> States | None:
        """List the states that were in use at the export. Give None if the batches keep all theirs."""
        if not is_export(self.options.until):
            return None
        _, frame, schema = next(self._pieces())
        if not has_later_states(frame, schema, self.options):
            return None
        in_use = {state for paths in self.batches() for state in states_in_use(paths._records)}
        return tuple(state for state in self.inferred.options.states if state in in_use)

    def as_in_the_whole(self, paths: Trajectories) -> Trajectories:
        """Give a batch what only all of them can tell: their states, and whether they are a log or have blanks."""
        records = paths._records
        if self._states_at_export is not None:
            records = records.in_states(self._states_at_export)
        if records.may_be_log and records.observed_until is not None:
            records = classify_by_signs(records, self._log_signs)
        if self.inferred.has_blanks:
            records = with_all_columns(replace(records, missing_cells=True))
        return Trajectories(records)


class Scan:
    """The cohorts of some files, read anew each time it is iterated. See `cf.scan`."""

    def __init__(self, stream: Stream, steps: tuple[Edit, ...] = ()) -> None:
        self.files = stream.files
        self._stream = stream
        self._steps = steps

    def __repr__(self) -> str:
        return f"Scan({listing([str(file) for file in self.files], 3)})"

    def map(self, function: Edit) -> "Scan":
        """Give the stream with `function` applied to each cohort, such as `lambda paths: paths.cut(18)`."""
        return Scan(self._stream, (*self._steps, function))

    def __iter__(self) -> Iterator[Trajectories]:
        stream = self._stream
        has_several_records = has_begun = False
        for paths in _one_ahead(map(stream.as_in_the_whole, stream.batches())):
            has_several_records |= len(paths._records.times) > len(paths)
            has_begun |= len(paths) > 0
            for step in self._steps:
                paths = step(paths) if len(paths) else paths
            if len(paths):
                yield paths
        if not has_begun:
            raise nobody_had_begun(stream.options.until).within(stream.name)
        if not has_several_records:
            warn_of_single_records()

    @cached_property
    def _extent(self) -> tuple[States, tuple[float, float]]:
        states: dict[Label, None] = {}
        start, end = float("inf"), float("-inf")
        for paths in self:
            states |= dict.fromkeys(paths.states)
            start, end = min(start, float(paths.starts.min())), max(end, float(paths.ends.max()))
        return tuple(states), (start, end)

    @property
    def states(self) -> States:
        """All labels, found in a pass over the files."""
        return self._extent[0]

    @property
    def window(self) -> tuple[float, float]:
        """The earliest start and the latest end, found in a pass over the files."""
        return self._extent[1]


def scan(pattern: Any, layout: str = "auto", *, batch_size: int = 1 << 20, **options: Any) -> Scan:
    """Stream files that are too large for memory, as cohorts for any model's `fit`.

    All rows of an individual must be next to each other, in any order. They may run on into the next file. The other
    keywords are those of `cf.read`. A first pass finds the states, and infers how ids and times are written. A
    dated log is observed until the latest record of all its files.

    Parameters
    ----------
    pattern : str, path or list of these
        A file, a folder, or a pattern such as "part-*.parquet".
    layout : str
        The shape of the table, such as "events", "spells" or "wide". "auto" goes by the column names.
    batch_size : int
        About how many rows a cohort holds.

    Returns
    -------
    Scan
        An iterable of cohorts, which reads the files anew each time. Its `map` edits each cohort.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     paths.to_events().to_csv(f"{folder}/paths.csv", index=False)
    ...     sum(len(part) for part in cf.scan(f"{folder}/*.csv", batch_size=100))
    200
    """
    check_count("batch_size", batch_size)
    return Scan(Stream(matching_files(pattern), Options.of(layout=layout, **options), batch_size))
