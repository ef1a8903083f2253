"""Files beyond memory as a stream of cohorts."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import replace
from functools import cached_property, reduce
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.data.aliases import Label, States
from cfda_jax.data.checks import warn_of_single_records
from cfda_jax.data.layouts.until import nobody_had_begun
from cfda_jax.data.layouts.wide import with_all_columns
from cfda_jax.data.log_signs import LogSigns, classify_by_signs, log_signs
from cfda_jax.errors import check_count, listing
from cfda_jax.io.build import build
from cfda_jax.io.calls import offering_calls
from cfda_jax.io.collisions import refuse_colliding_ids
from cfda_jax.io.files import matching_files, naming
from cfda_jax.io.head import N_ROWS
from cfda_jax.io.options import Options
from cfda_jax.io.pieces import Piece, Pieces, joined
from cfda_jax.io.schema import Schema
from cfda_jax.io.settling import settle
from cfda_jax.io.stream_order import SeenIds, individual_starts

T = TypeVar("T")
Edit = Callable[[Trajectories], Trajectories]


def _one_ahead(items: Iterator[T]) -> Iterator[T]:
    """The next item is read while the last one is worked on."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = reader.submit(next, items, None)
            yield item


class Scan:
    """The cohorts of some files, read anew each time it is iterated. See `cf.scan`."""

    def __init__(self, files: list[Path], options: Options, batch_size: int) -> None:
        self.files = files
        self._options = options
        self._batch_size = batch_size
        self._steps: tuple[Edit, ...] = ()
        self._file_pieces = Pieces(files, options, options.note)

    def __repr__(self) -> str:
        return f"Scan({listing([str(file) for file in self.files], 3)})"

    @property
    def _name(self) -> object:
        return self.files[0] if len(self.files) == 1 else self

    def map(self, function: Edit) -> "Scan":
        """The stream with `function` applied to each cohort, such as `lambda paths: paths.cut(18)`."""
        edited = copy(self)
        edited._steps = (*self._steps, function)
        vars(edited).pop("_extent", None)
        return edited

    def _pieces(self) -> Iterator[tuple[Path, pd.DataFrame, Schema]]:
        previous: list[Piece] = []
        for source, frame, schema in self._file_pieces.read(whole=False):
            # An id that comes back after others is refused later, so only the rows at a file's edge are compared.
            refuse_colliding_ids([*previous, Piece(source, frame.iloc[:N_ROWS], schema)], self._options)
            previous = [Piece(source, frame.iloc[-N_ROWS:].copy(), schema)]
            for start in range(0, len(frame), self._batch_size):
                yield source.path, frame.iloc[start : start + self._batch_size], schema

    def batches_as_read(self) -> Iterator[Trajectories]:
        """Yield the cohorts before any edit, the empty ones too."""
        paths = [str(file) for file in self.files]
        with offering_calls("cf.scan", paths[0] if len(paths) == 1 else paths, self._options):
            yield from self._batches()

    def _batches(self) -> Iterator[Trajectories]:
        if not self._options.settled:
            settle(self._pieces, self._options, self._name)
        seen, rest = SeenIds(), None

        def cohort(file: Path, frame: pd.DataFrame, schema: Schema, starts: np.ndarray) -> Trajectories:
            with naming(file):
                paths = build(frame, schema, self._options)
                if schema.ids:
                    seen.add(frame[list(schema.ids)].iloc[starts])
            return paths

        for (file, frame, schema), following in pairwise(chain(self._pieces(), [None])):  # type: ignore[misc]
            with naming(file):
                frame = frame if rest is None else joined([rest, frame])
            starts = individual_starts(frame, schema.ids)
            if following is not None:
                # The last individual may go on in the next piece, so their rows wait for it.
                frame, rest, starts = frame.iloc[: starts[-1]], frame.iloc[starts[-1] :].copy(), starts[:-1]
            if len(starts):
                yield cohort(file, frame, schema, starts)

    def _as_in_the_whole(self, paths: Trajectories) -> Trajectories:
        """Give a batch what only all of them can tell: whether they are a log, and whether they have blank cells."""
        records, options = paths._records, self._options
        if records.may_be_log and records.observed_until is not None:
            if options.log_signs is None:
                signs = (log_signs(batch._records) for batch in self.batches_as_read() if len(batch))
                options.log_signs = reduce(LogSigns.merged, signs)
            records = classify_by_signs(records, options.log_signs)
        if options.has_blanks:
            records = with_all_columns(replace(records, missing_cells=True))
        return Trajectories(records)

    def __iter__(self) -> Iterator[Trajectories]:
        lasts = has_begun = False
        for paths in _one_ahead(map(self._as_in_the_whole, self.batches_as_read())):
            lasts |= len(paths._records.times) > len(paths)
            has_begun |= len(paths) > 0
            for step in self._steps:
                paths = step(paths) if len(paths) else paths
            if len(paths):
                yield paths
        if not has_begun:
            raise nobody_had_begun(self._options.until).within(self._name)
        if not lasts:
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
    keywords are those of `cf.read`. A first pass finds the states, and settles how ids and times are written. A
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
    return Scan(matching_files(pattern), Options.of(layout=layout, **options), batch_size)
