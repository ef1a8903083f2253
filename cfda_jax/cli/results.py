"""A command's files, which replace earlier ones only once all are complete, and its summary."""

from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from cfda_jax.cli.folder import Folder
from cfda_jax.cli.inputs import files_read
from cfda_jax.cli.result_names import certain_names
from cfda_jax.data.text import TEXT
from cfda_jax.engine.progress import Stages

ROWS_AT_ONCE = 1 << 14
# Spreadsheets run a cell that starts like this, unless it is a plain number.
_FORMULA = r"(?:\s*[-=+@]|[\t\r])"
_NUMBER = r"[-+]?[0-9]+\.?[0-9]*"


def _harmless(cells: pd.Series) -> pd.Series:
    if cells.dtype.kind in "biuf":
        return cells
    text = cells.astype(TEXT)
    return text.mask(text.str.match(_FORMULA) & ~text.str.fullmatch(_NUMBER), "'" + text)


def _as_csv(table: pa.Table, with_header: bool) -> pa.Buffer:
    pyarrow.csv.write_csv(
        table, stream := pa.BufferOutputStream(), pyarrow.csv.WriteOptions(include_header=with_header)
    )
    return stream.getvalue()


class Results:
    def __init__(self, folder: Folder, streams: ExitStack, stages: Stages) -> None:
        self.stages = stages
        self._folder = folder
        self._streams = streams
        self._open: dict[str, IO[bytes]] = {}
        self.files: list[str] = []
        self.lines: list[str] = []
        self.facts: dict[str, Any] = {}

    def draft(self, name: str) -> Path:
        self.files.append(name)
        return self._folder.draft(name)

    def add_rows(self, name: str, table: pd.DataFrame, index: bool = True) -> None:
        """Append to a CSV file, whose first columns are the table's index."""
        table = table.reset_index(allow_duplicates=True) if index else table
        columns = [pa.array(_harmless(cells), from_pandas=True) for _, cells in table.items()]
        header = _harmless(pd.Series(list(map(str, table.columns)))).tolist()
        first = name not in self._open
        if first:
            self._open[name] = self._streams.enter_context(self.draft(name).open("wb"))
        arrow, starts = pa.table(columns, header), range(0, max(1, len(table)), ROWS_AT_ONCE)
        # Turning numbers into text takes longer than the fit, and needs no interpreter.
        with ThreadPoolExecutor(min(4, pa.cpu_count())) as pool:
            for text in pool.map(lambda start: _as_csv(arrow.slice(start, ROWS_AT_ONCE), first and not start), starts):
                self._open[name].write(text)

    def say(self, line: str, **facts: Any) -> None:
        self.lines.append(line)
        self.facts |= facts


@contextmanager
def results_of(flags: Namespace, stages: Stages | None = None) -> Iterator[Results]:
    """Collect a command's results, and put them in --out once the block has ended well."""
    with ExitStack() as drafts:
        folder = Folder(Path(flags.out).expanduser(), flags.command, files_read(flags), drafts)
        # A fit can be long, so what cannot be written is refused before it.
        for name in certain_names(flags):
            folder.check(name)
        with ExitStack() as streams:
            results = Results(folder, streams, stages or Stages(is_shown=False))
            yield results
        removed = folder.publish()
    results.say(f"Wrote {', '.join(results.files)} to {folder.path}", files=results.files, removed=removed)
    if removed:
        results.say(f"Removed {', '.join(removed)}, of an earlier {flags.command}")
