"""A command's files, which replace earlier ones only once all are complete, and its summary."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import pandas as pd

from cfda_jax.cli.csv_files import write_rows
from cfda_jax.cli.folder import Folder
from cfda_jax.cli.inputs import files_read
from cfda_jax.cli.result_names import certain_names
from cfda_jax.engine.progress import Stages


class Results:
    """What a command has written and has to say. Its CSV files stay open until `cleanup` closes."""

    def __init__(self, folder: Folder, cleanup: ExitStack, stages: Stages) -> None:
        self._folder = folder
        self._cleanup = cleanup
        self._csv_files: dict[str, IO[bytes]] = {}
        self.stages = stages
        self.files: list[str] = []
        """The names of the files, in the order in which they were begun."""
        self.lines: list[str] = []
        """The summary for the terminal."""
        self.facts: dict[str, Any] = {}
        """The summary for --json."""

    def draft(self, name: str) -> Path:
        """Give the file in which to write the result of this name."""
        self.files.append(name)
        return self._folder.draft(name)

    def add_rows(self, name: str, table: pd.DataFrame, index: bool = True) -> None:
        """Append to a CSV file, whose first columns are the table's index unless `index` is False."""
        if index:
            table = table.reset_index(allow_duplicates=True)
        is_new = name not in self._csv_files
        if is_new:
            self._csv_files[name] = self._cleanup.enter_context(self.draft(name).open("wb"))
        write_rows(self._csv_files[name], table, with_header=is_new)

    def say(self, line: str, **facts: Any) -> None:
        """Add a line to the summary, and the facts that stand for it under --json."""
        self.lines.append(line)
        self.facts |= facts

    def say_first(self, line: str, **facts: Any) -> None:
        """Do as `say` does, but put the line at the head of the summary."""
        self.lines.insert(0, line)
        self.facts |= facts


@contextmanager
def collecting_results(flags: Namespace, stages: Stages | None = None) -> Iterator[Results]:
    """Collect a command's results, and put them in --out once the block has ended well."""
    with ExitStack() as drafts:
        folder = Folder(Path(flags.out).expanduser(), flags.command, files_read(flags), drafts)
        # A fit can be long, so what cannot be written is refused before it.
        for name in certain_names(flags):
            folder.check(name)
        with ExitStack() as csv_files:
            results = Results(folder, csv_files, stages or Stages(is_shown=False))
            yield results
        removed = folder.publish()
    results.say(f"Wrote {', '.join(results.files)} to {folder.path}", files=results.files, removed=removed)
    if removed:
        results.say(f"Removed {', '.join(removed)}, of an earlier {flags.command}")
