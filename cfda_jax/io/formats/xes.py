"""Reads XES event logs as tables of text, with a row for each event. Expat parses them a block at a time."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, NoReturn
from xml.parsers import expat

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cfda_jax.data.covariates import CALENDAR
from cfda_jax.data.limits import check_unpacked
from cfda_jax.data.text import ARROW_TEXT, TEXT
from cfda_jax.errors import DataError, identifying, listing, warn
from cfda_jax.io.formats.compressed import first_bytes
from cfda_jax.io.formats.decoding import utf8_blocks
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
INSTANCE = "concept:instance"
BPAF_LIFECYCLE = "lifecycle:state"
# The standard's keys come first, so that no key with a similar name takes their role.
STANDARD_KEYS = (CASE + NAME, NAME, "time:timestamp", LIFECYCLE)
BOOLEANS: dict[str | None, str] = {"1": "true", "0": "false"}
Attributes = dict[str, str | None]


class _Traces(NamedTuple):
    """The attributes of some whole traces and of their events."""

    traces: list[Attributes]
    events: list[Attributes]
    n_events: np.ndarray
    """The number of events in each trace."""


def _refuse_dtd(*declaration: object) -> NoReturn:
    raise DataError(
        "It declares a DTD, which XES does not use, and whose entities could name other files.",
        "Remove the <!DOCTYPE ...> at its top and write any entities out, or export the log again.",
    )


def _malformed(error: expat.ExpatError, at_end: bool) -> DataError:
    cause = f"{expat.ErrorString(error.code)} in line {error.lineno:,}, column {error.offset + 1:,}"
    if at_end:
        return DataError(f"It is truncated: the log is never closed ({cause}).", "Copy or export it again.")
    if "entity" in cause:
        return DataError(f"It uses an entity, which XES has not ({cause}).", "Write the character out, or & as &amp;.")
    return DataError(f"It is not well-formed XML ({cause}).", "Correct it, or export the log again.")


class _Collector:
    """A parser, with the events that it has parsed and that have not been taken yet."""

    def __init__(self) -> None:
        self.events: list[Attributes] = []
        self.traces: list[Attributes] = []
        self.trace_starts: list[int] = []
        """The place of each trace's first event."""
        self.n_opened = 0
        self.depth = 0
        self._parser = expat.ParserCreate("utf-8")
        self._parser.StartDoctypeDeclHandler = _refuse_dtd
        self._listen()

    def _listen(self) -> None:
        """Set the handlers. They run for millions of elements, so their state is local, and one is a list's method."""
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
            if tag.endswith("boolean") and attributes.get("value") in BOOLEANS:
                attributes["value"] = BOOLEANS[attributes["value"]]
            if depth == 3:
                if event is not None and "key" in attributes:
                    event[attributes["key"]] = attributes.get("value")
            elif depth == 2:
                event = None
                if trace is None:
                    return
                if "key" in attributes:
                    trace[attributes["key"]] = attributes.get("value")
                elif tag.endswith("event"):
                    event = {}
                    events.append(event)
            elif depth < 2:
                trace = self._opened(tag.rpartition(":")[2], depth)

        def count_elements() -> None:
            nonlocal n_opened, n_forgotten
            self.n_opened = n_forgotten + n_opened
            n_forgotten += len(closed)
            self.depth = n_opened = n_opened - len(closed)
            closed.clear()

        self._parser.StartElementHandler = start
        self._parser.EndElementHandler = closed.append
        self._count_elements = count_elements

    def _opened(self, tag: str, depth: int) -> Attributes | None:
        """Check the root or one of its children. Give the attributes to fill if it is a trace."""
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
        self.trace_starts.append(len(self.events))
        return self.traces[-1]

    def feed(self, block: bytes, is_last: bool = False) -> None:
        """Parse the next block of UTF-8."""
        try:
            self._parser.Parse(block, is_last)
        except expat.ExpatError as error:
            is_unclosed = self.depth > 0 or not self.n_opened
            raise _malformed(error, at_end=is_last and is_unclosed) from None
        self._count_elements()
        if self.depth > MAX_DEPTH:
            raise DataError(f"Its elements are nested over the limit of {MAX_DEPTH:,} deep.", "Export it again.")

    def take(self, at_end: bool) -> _Traces:
        """Remove and give the finished traces. Until the end of the file, the last trace may still be open."""
        n_traces = len(self.traces) if at_end else len(self.traces) - 1
        n_events = len(self.events) if at_end else self.trace_starts[-1]
        counts = np.diff([*self.trace_starts[:n_traces], n_events])
        finished = _Traces(self.traces[:n_traces], self.events[:n_events], counts)
        del self.events[:n_events], self.traces[:n_traces]
        self.trace_starts = [0]
        return finished


def _declared_encoding(path: Path) -> str | None:
    """Give the encoding that the XML declaration states. Zero bytes are dropped to read one in UTF-16."""
    start = first_bytes(path).replace(b"\0", b"")
    declaration = re.match(rb"""\W{0,3}<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)""", start)
    return declaration[1].decode() if declaration else None


def _finished_traces(path: Path, encoding: str | None, whole: bool) -> Iterator[_Traces]:
    collector = _Collector()
    packed_size = path.stat().st_size
    total_bytes = held_bytes = bytes_since_element = 0
    for block in utf8_blocks(path, encoding or _declared_encoding(path), BLOCK, "Line"):
        total_bytes += len(block)
        if whole:
            check_unpacked(total_bytes, packed_size)
        n_opened = collector.n_opened
        collector.feed(block)
        bytes_since_element = bytes_since_element + len(block) if collector.n_opened == n_opened else 0
        if bytes_since_element > MAX_TAG:
            raise DataError(
                f"It unpacks to over {MAX_TAG >> 20} MiB without an element, which is the limit.",
                "Look for a comment or a quote that is never closed.",
            )
        # A stream too must hold a trace whole.
        held_bytes += len(block)
        check_unpacked(held_bytes, packed_size, scan=False)
        if collector.traces and (collector.trace_starts[-1] >= PIECE or len(collector.traces) > PIECE):
            yield collector.take(at_end=False)
            held_bytes = 0
    collector.feed(b"", is_last=True)
    yield collector.take(at_end=True)


def _columns(rows: list[Attributes], prefix: str, packed_size: int) -> dict[str, pa.Array]:
    """Give a column for each key, first those of the first row."""
    keys = list(dict.fromkeys([*rows[0], *sorted(set().union(*rows))]))
    check_unpacked(8 * len(keys) * len(rows), packed_size, scan=False)
    cells = pa.array(rows, pa.struct([(key, pa.large_string()) for key in keys]))
    return {prefix + key: column for key, column in zip(keys, cells.flatten(), strict=True)}


def _as_frame(part: _Traces, packed_size: int) -> pd.DataFrame:
    """Give a row for each event. The attributes of its trace have the prefix that pm4py gives them."""
    of_traces = _columns(part.traces, CASE, packed_size)
    check_unpacked(8 * len(of_traces) * len(part.events), packed_size, scan=False)
    trace_of_event = np.arange(len(part.traces)).repeat(part.n_events)
    columns = _columns(part.events, "", packed_size)
    columns |= {name: cells.take(trace_of_event) for name, cells in of_traces.items()}
    for name in columns.keys() - {NAME, CASE + NAME}:
        # pm4py writes a missing date as this text.
        columns[name] = pc.if_else(pc.equal(columns[name], "NaT"), None, columns[name])
    names = dict.fromkeys([*(key for key in STANDARD_KEYS if key in columns), *columns])
    return pa.table({name: columns[name] for name in names}).to_pandas(types_mapper=ARROW_TEXT)


def _frames(path: Path, encoding: str | None, whole: bool) -> Iterator[pd.DataFrame]:
    """Yield the events of some traces at a time. If the first traces have no names, all are numbered."""
    n_traces = n_empty = 0
    are_named = False
    name_counts: Counter[str] = Counter()
    repeated: dict[str, None] = {}
    for part in _finished_traces(path, encoding, whole):
        names = [name for trace in part.traces if (name := trace.get(NAME))]
        if not n_traces:
            are_named = bool(names)
        if not are_named:
            for number, trace in enumerate(part.traces, n_traces + 1):
                trace[NAME] = str(number)
        if not whole:
            name_counts.clear()
        name_counts.update(names)
        repeated |= dict.fromkeys(name for name in names if name_counts[name] > 1)
        n_traces += len(part.traces)
        n_empty += int((part.n_events == 0).sum())
        if part.events:
            yield _as_frame(part, path.stat().st_size)
    if n_empty == n_traces:
        raise DataError("The log has no events.", "Check the export that made it.")
    if n_empty:
        warn(f"{n_empty:,} of the {n_traces:,} traces of {identifying(path.name)} have no event, and are left out.")
    if repeated:
        listed = identifying(listing(repeated))
        warn(f"Traces of one name are read as one case: {listed}. If they are not, rename them.")


def _joined(frames: list[pd.DataFrame], columns: dict[str, None], first_row: int) -> Table:
    cells = pd.concat([frame.reindex(columns=list(columns)).astype(TEXT) for frame in frames])
    cells.index = pd.RangeIndex(first_row, first_row + len(cells))
    return Table(cells, is_text=True, notes=("The log is in XES. Its rows are its events, counted from 1.",))


def read_xes(path: Path, options: Options, whole: bool) -> Iterator[Table]:
    """Yield the log `whole`, or in pieces of whole traces."""
    columns: dict[str, None] = {}
    held: list[pd.DataFrame] = []
    first_row = 1
    for frame in _frames(path, options.encoding, whole):
        # A stream's first piece settles its roles, so it waits for the attributes that the user has named.
        known = {normalised(spelling) for name in columns for spelling in (name, name.removeprefix(CASE))}
        if held and not whole and options.named_columns <= known | set(CALENDAR):
            # The steps of a lifecycle, and their instances, may first come in a later piece.
            columns.setdefault(INSTANCE)
            if BPAF_LIFECYCLE not in columns:
                columns.setdefault(LIFECYCLE)
            table = _joined(held, columns, first_row)
            first_row += len(table.cells)
            held = []
            yield table
        columns |= dict.fromkeys(frame.columns)
        held.append(frame)
        check_unpacked(8 * len(columns) * sum(map(len, held)), path.stat().st_size)
    yield _joined(held, columns, first_row)
