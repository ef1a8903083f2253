"""XES event logs as tables of text with a row for each event, numbered from 1. Expat reads them a block at a time."""

from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn
from xml.parsers import expat

import numpy as np
import pandas as pd
import pyarrow as pa

from cfda_jax.data.covariates import CALENDAR
from cfda_jax.data.limits import check_unpacked
from cfda_jax.data.text import ARROW_TEXT, TEXT
from cfda_jax.errors import DataError, identifying, listing, warn
from cfda_jax.io.formats.compressed import blocks_of
from cfda_jax.io.formats.table import Table
from cfda_jax.io.options import Options, normalised

BLOCK = 1 << 20
PIECE = 1 << 15
# Expat holds an unfinished tag whole, and scans it again with each block.
MAX_TAG = 1 << 24
MAX_DEPTH = 10_000
CASE = "case:"
NAME = "concept:name"
LIFECYCLE = "lifecycle:transition"
Attributes = dict[str, str | None]


def _refuse_dtd(*declaration: object) -> NoReturn:
    raise DataError(
        "It declares a DTD, which XES does not use, and whose entities could name other files.",
        "Remove the <!DOCTYPE ...> at its top and write any entities out, or export the log again.",
    )


def _fault(error: expat.ExpatError, at_end: bool) -> DataError:
    cause = f"{expat.ErrorString(error.code)} in line {error.lineno:,}, column {error.offset + 1:,}"
    if at_end:
        return DataError(f"It is truncated: the log is never closed ({cause}).", "Copy or export it again.")
    if "entity" in cause:
        return DataError(f"It uses an entity, which XES has not ({cause}).", "Write the character out, or & as &amp;.")
    return DataError(f"It is not well-formed XML ({cause}).", "Correct it, or export the log again.")


class _Collector:
    """Holds the events that have been parsed and not yet taken."""

    def __init__(self) -> None:
        self.events: list[Attributes] = []
        self.traces: list[Attributes] = []
        self.firsts: list[int] = []
        """The place of each trace's first event."""
        self.n_opened = 0
        self.depth = 0
        self._parser = expat.ParserCreate()
        self._parser.StartDoctypeDeclHandler = _refuse_dtd
        self._listen()

    def _listen(self) -> None:
        """The handlers run for millions of elements, so their state is local, and one is a list's own method."""
        closed: list[str] = []
        events = self.events
        n_opened = n_forgotten = 0
        # The attributes of the open event and of the open trace. Deeper elements are nested, and passed over.
        event: Attributes | None = None
        trace: Attributes | None = None

        def start(tag: str, attributes: dict[str, str]) -> None:
            nonlocal n_opened, event, trace
            depth = n_opened - len(closed)
            n_opened += 1
            if depth == 3:
                if event is not None and "key" in attributes:
                    event[attributes["key"]] = attributes.get("value")
            elif depth == 2:
                event = None
                if trace is None:
                    return
                if "key" not in attributes:
                    if tag.endswith("event"):
                        events.append(event := {})
                else:
                    trace[attributes["key"]] = attributes.get("value")
            elif depth < 2:
                trace = self._opened(tag.rpartition(":")[2], depth)

        def progress() -> None:
            nonlocal n_opened, n_forgotten
            self.n_opened = n_forgotten + n_opened
            n_forgotten += len(closed)
            self.depth = n_opened = n_opened - len(closed)
            closed.clear()

        self._parser.StartElementHandler = start
        self._parser.EndElementHandler = closed.append
        self._progress = progress

    def _opened(self, tag: str, depth: int) -> Attributes | None:
        """For the root and its children. Only a trace has attributes to keep."""
        if depth == 0 and tag != "log":
            raise DataError(f"It is XML whose root is <{tag}>, and no XES log.", "Export it as XES, CSV or Parquet.")
        if tag == "event":
            raise DataError(
                f"The event in line {self._parser.CurrentLineNumber:,} is in no trace.",
                "Export the log with each case as a trace, or as CSV.",
            )
        if tag != "trace":
            return None
        self.traces.append({})
        self.firsts.append(len(self.events))
        return self.traces[-1]

    def feed(self, block: bytes, is_last: bool = False) -> None:
        try:
            self._parser.Parse(block, False)
        except expat.ExpatError as error:
            raise _fault(error, False) from None
        try:
            if is_last:
                self._parser.Parse(b"", True)
        except expat.ExpatError as error:
            raise _fault(error, self.depth > 0 or not self.n_opened) from None
        self._progress()
        if self.depth > MAX_DEPTH:
            raise DataError(f"Its elements are nested over the limit of {MAX_DEPTH:,} deep.", "Export it again.")

    def take(self, at_end: bool) -> tuple[list[Attributes], list[Attributes], np.ndarray]:
        """The events of the finished traces, these traces, and their numbers of events. The last may still be open."""
        n_traces = len(self.traces) - (not at_end)
        n_events = len(self.events) if at_end else self.firsts[-1]
        taken = self.events[:n_events], self.traces[:n_traces], np.diff([*self.firsts[:n_traces], n_events])
        del self.events[:n_events], self.traces[:n_traces]
        self.firsts = [0]
        return taken


def _finished_traces(path: Path, whole: bool) -> Iterator[tuple[list[Attributes], list[Attributes], np.ndarray]]:
    collector = _Collector()
    held = quiet = size = 0
    for block in blocks_of(path, BLOCK):
        size += len(block) * whole
        check_unpacked(size, path.stat().st_size)
        n_opened = collector.n_opened
        collector.feed(block)
        held += len(block)
        quiet = quiet + len(block) if collector.n_opened == n_opened else 0
        if quiet > MAX_TAG:
            raise DataError(
                f"It unpacks to over {MAX_TAG >> 20} MiB without an element, which is the limit.",
                "Look for a comment or a quote that is never closed.",
            )
        # A stream too must hold a trace whole.
        check_unpacked(held, path.stat().st_size or None, scan=False)
        if collector.firsts and (collector.firsts[-1] >= PIECE or len(collector.traces) > PIECE):
            yield collector.take(at_end=False)
            held = 0
    collector.feed(b"", is_last=True)
    yield collector.take(at_end=True)


def _as_table(rows: list[Attributes], prefix: str, packed: int) -> pa.Table:
    keys = dict.fromkeys(key for row in rows[:1] for key in row)
    keys |= dict.fromkeys(sorted(set().union(*rows) - set(keys)))
    check_unpacked(8 * len(keys) * len(rows), packed or None, scan=False)
    cells = pa.array(rows, pa.struct([(key, pa.large_string()) for key in keys]))
    return pa.table(cells.flatten(), [prefix + key for key in keys])


def _frames(path: Path, whole: bool) -> Iterator[pd.DataFrame]:
    """A trace's attributes have the prefix that pm4py gives them."""
    n_traces = n_empty = 0
    are_named = None
    seen: set[str | None] = set()
    twice: list[str | None] = []
    for events, traces, counts in _finished_traces(path, whole):
        names = [trace.get(NAME) for trace in traces]
        are_named = any(names) if are_named is None else are_named
        if not are_named:
            traces = [trace | {NAME: str(number)} for number, trace in enumerate(traces, n_traces + 1)]
        seen = seen if whole else set()
        for name in filter(None, names):
            twice += [name] * (name in seen)
            seen.add(name)
        n_traces += len(traces)
        n_empty += int((counts == 0).sum())
        if not events:
            continue
        cases = _as_table(traces, CASE, path.stat().st_size)
        check_unpacked(8 * cases.num_columns * len(events), path.stat().st_size or None, scan=False)
        cases = cases.take(np.arange(len(traces)).repeat(counts)) if cases.num_columns else cases
        own = _as_table(events, "", path.stat().st_size)
        columns = {name: own[name] for name in own.column_names} | {name: cases[name] for name in cases.column_names}
        yield pa.table(columns).to_pandas(types_mapper=ARROW_TEXT)
    if n_empty == n_traces:
        raise DataError("The log has no events.", "Check the export that made it.")
    if n_empty:
        warn(f"{n_empty:,} of the {n_traces:,} traces of {identifying(path.name)} have no event, and are left out.")
    if twice:
        repeated = identifying(listing(dict.fromkeys(twice)))
        warn(f"Traces of one name are read as one case: {repeated}. If they are not, rename them.")


def _joined(frames: list[pd.DataFrame], columns: dict[str, None], first_row: int) -> pd.DataFrame:
    frame = pd.concat([own.reindex(columns=list(columns)).astype(TEXT) for own in frames])
    frame.index = pd.RangeIndex(first_row, first_row + len(frame))
    return frame


def read_xes(path: Path, options: Options, whole: bool) -> Iterator[Table]:
    notes = ("The log is in XES. Its rows are its events, counted from 1.",)
    size = path.stat().st_size
    columns: dict[str, None] = {}
    held: list[pd.DataFrame] = []
    first_row = 1
    for frame in _frames(path, whole):
        # An attribute may first come late, and a stream's roles are settled by its first piece.
        known = {normalised(own) for name in columns for own in (name, name.removeprefix(CASE))}
        if held and not whole and options.named_columns <= known | set(CALENDAR):
            columns.setdefault(LIFECYCLE)
            yield Table(piece := _joined(held, columns, first_row), is_text=True, notes=notes)
            first_row, held = first_row + len(piece), []
        columns |= dict.fromkeys(frame.columns)
        held.append(frame)
        check_unpacked(8 * len(columns) * sum(map(len, held)), size or None)
    yield Table(_joined(held, columns, first_row), is_text=True, notes=notes)
