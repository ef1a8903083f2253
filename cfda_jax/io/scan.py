"""Files beyond memory as a stream of cohorts."""

import glob
import os
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from cfda_jax.aliases import Label, States
from cfda_jax.data.columns import code_states
from cfda_jax.data.layouts.transitions import transition_states
from cfda_jax.data.trajectories import Trajectories
from cfda_jax.errors import DataError, check_count, listing
from cfda_jax.io.build import (
    MAYBE_MISSING,
    build,
    no_rows,
    state_columns,
    transition_arguments,
    typed_states,
    without_empty_rows,
)
from cfda_jax.io.formats.detect import read_tables
from cfda_jax.io.options import Options
from cfda_jax.io.read import naming
from cfda_jax.io.roles import Layout, find_layout
from cfda_jax.io.stream_order import SeenIds, individual_starts

T = TypeVar("T")
Step = Callable[[Trajectories], Trajectories]


def matching_files(patterns: Any) -> list[Path]:
    """In natural order, part-2 before part-10, since an individual may run on from one file to the next."""
    files: list[Path] = []
    for pattern in [patterns] if isinstance(patterns, str | os.PathLike) else patterns:
        text = os.path.expanduser(pattern)
        found = [text] if os.path.exists(text) else glob.glob(text, recursive=True)
        if not found:
            raise DataError(f"No file matches {text}.", "Check the path.")
        found.sort(key=lambda name: [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)])
        files += map(Path, found)
    return files


def _one_ahead(items: Iterator[T]) -> Iterator[T]:
    """The next item is read while the last one is worked on."""
    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = reader.submit(next, items, None)
            yield item


def _joined(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    if bool(first.attrs) != bool(second.attrs):
        raise DataError("The files before it are of another format.", "Give files of one format.")
    both = pd.concat([first, second])
    both.attrs = second.attrs
    return both


class Scan:
    """The cohorts of some files, read anew each time it is iterated. See `cf.scan`."""

    def __init__(self, files: list[Path], options: Options, batch_size: int, steps: tuple[Step, ...] = ()) -> None:
        self.files, self._options, self._batch_size, self._steps = files, options, batch_size, steps

    def __repr__(self) -> str:
        return f"Scan({listing([str(file) for file in self.files], 3)})"

    @property
    def _name(self) -> object:
        return self.files[0] if len(self.files) == 1 else self

    def map(self, function: Step) -> "Scan":
        """The stream with `function` applied to each cohort, such as `lambda paths: paths.cut(18)`."""
        return Scan(self.files, self._options, self._batch_size, (*self._steps, function))

    def _pieces(self) -> Iterator[tuple[Path, pd.DataFrame, Layout]]:
        """Each file's tables, with the columns of the first file."""
        first, empty = None, True
        for file in self.files:
            with naming(file):
                layout = None
                for frame in read_tables(file, self._options, whole=False):
                    layout = layout or find_layout(frame, self._options)
                    first = first or layout
                    if (layout.name, len(layout.columns), str(layout.times)) != (
                        first.name,
                        len(first.columns),
                        str(first.times),
                    ):
                        raise DataError(
                            f"Its columns differ from those of {self.files[0]}.", "Give files of one layout."
                        )
                    frame = without_empty_rows(frame)[layout.columns].set_axis(first.columns, axis=1)
                    for start in range(0, len(frame), self._batch_size):
                        empty = False
                        yield file, frame.iloc[start : start + self._batch_size], first
        if empty:
            with naming(self._name):
                raise no_rows()

    def _find_states(self) -> None:
        """A first pass, so that all batches agree on the labels, their type and their order."""
        distinct = []
        for file, frame, layout in self._pieces():
            names = state_columns(layout)
            if not names:
                return
            names = list(dict.fromkeys([*names, *layout.statuses]))
            distinct.append(
                frame.loc[~frame[names[0]].duplicated() if len(names) == 1 else ~frame.duplicated(names), names]
            )
            with naming(file):
                code_states(distinct[-1][names[0]], None, quiet=True)
        if distinct:
            cells = pd.concat(distinct)
            cells.attrs = frame.attrs
            with naming(self._name):
                cells = (
                    cells.assign(**typed_states(cells, layout, self._options))
                    if layout.name == "transitions"
                    else cells
                )
                if layout.name == "transitions":
                    self._options.states = list(
                        transition_states(cells, **transition_arguments(cells, layout, self._options), states=None)[1]
                    )
                    return
                found = next(iter(typed_states(cells, layout, self._options).values()))
                self._options.states = list(code_states(pd.Series(found, name=names[0]), None, quiet=True)[1])
            if layout.name == "wide" and self._options.missing is None and cells.attrs:
                self._options.missing = [text for text in MAYBE_MISSING if text not in self._options.states]

    def _batches(self) -> Iterator[Trajectories]:
        if self._options.states is None:
            self._find_states()
        seen, rest = SeenIds(), None

        def cohort(file: Path, frame: pd.DataFrame, layout: Layout, starts: np.ndarray) -> Trajectories:
            with naming(file):
                paths = build(frame, layout, self._options)
                if layout.ids:
                    seen.add(frame[layout.ids].iloc[starts])
            return paths

        for (file, frame, layout), following in pairwise(chain(self._pieces(), [None])):  # type: ignore[misc]
            with naming(file):
                frame = frame if rest is None else _joined(rest, frame)
            starts = individual_starts(frame, layout.ids)
            if following is not None:
                # The last individual may go on in the next piece, so their rows wait for it.
                frame, rest, starts = frame.iloc[: starts[-1]], frame.iloc[starts[-1] :].copy(), starts[:-1]
            if len(starts):
                yield cohort(file, frame, layout, starts)

    def __iter__(self) -> Iterator[Trajectories]:
        for paths in _one_ahead(self._batches()):
            for step in self._steps:
                paths = step(paths) if len(paths) else paths
            if len(paths):
                yield paths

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
    keywords are those of `cf.read`. Without `states`, a first pass finds them.

    Parameters
    ----------
    pattern : str, path or list of these
        A file, or a pattern such as "part-*.parquet".
    layout : str
        The shape of the table: "events", "spells", "durations", "wide", "indicators" or "curves". "auto" goes by the
        column names.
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
