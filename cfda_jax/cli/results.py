"""A command's files, which replace earlier ones only once all are complete, and its summary."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from cfda_jax.io.atomic import replacing

# Spreadsheets run a cell that starts like this, unless it is a plain number.
_FORMULA = r"(?:\s*[-=+@]|[\t\r])"
_NUMBER = r"[-+]?[0-9]+\.?[0-9]*"


def _harmless(cells: pd.Series) -> pd.Series:
    if cells.dtype.kind in "biuf":
        return cells
    text = cells.astype("str")
    return text.mask(text.str.match(_FORMULA) & ~text.str.fullmatch(_NUMBER), "'" + text)


class Results:
    def __init__(self, folder: Path, drafts: ExitStack, streams: ExitStack) -> None:
        self.folder, self._drafts, self._streams = folder, drafts, streams
        self._open: dict[str, IO[bytes]] = {}
        self.files: list[str] = []
        self.lines: list[str] = []
        self.facts: dict[str, Any] = {}

    def draft(self, name: str) -> Path:
        self.folder.mkdir(parents=True, exist_ok=True)
        self.files.append(name)
        return self._drafts.enter_context(replacing(self.folder / name))

    def add_rows(self, name: str, table: pd.DataFrame, index: bool = True) -> None:
        """Append to a CSV file, whose first columns are the table's index."""
        table = table.reset_index(allow_duplicates=True) if index else table
        columns = [pa.array(_harmless(cells), from_pandas=True) for _, cells in table.items()]
        header = _harmless(pd.Series(list(map(str, table.columns)))).tolist()
        first = name not in self._open
        if first:
            self._open[name] = self._streams.enter_context(self.draft(name).open("wb"))
        pyarrow.csv.write_csv(
            pa.table(columns, header), self._open[name], pyarrow.csv.WriteOptions(include_header=first)
        )

    def say(self, line: str, **facts: Any) -> None:
        self.lines.append(line)
        self.facts |= facts


@contextmanager
def results_in(folder: str) -> Iterator[Results]:
    path = Path(folder).expanduser()
    # A fit can be long, so a folder that cannot be made is refused before it.
    if not next(place for place in (path, *path.absolute().parents) if place.exists()).is_dir():
        raise NotADirectoryError(f"{folder} cannot be a folder, because a file is in the way")
    with ExitStack() as drafts, ExitStack() as streams:
        yield Results(path, drafts, streams)
