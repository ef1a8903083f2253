"""Reads some files as pieces of one table, with the columns that have a role."""

import re
from collections.abc import Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from cfda_jax.data.text import TEXT
from cfda_jax.errors import DataError
from cfda_jax.io.declared import as_declared
from cfda_jax.io.files import Source, naming, sources_of
from cfda_jax.io.formats.detect import read_tables
from cfda_jax.io.formats.table import CELL, EVENT, STAY, Choice, Table
from cfda_jax.io.layouts import CASE_PREFIX
from cfda_jax.io.options import Options, normalised
from cfda_jax.io.parsing.columns import Parsed
from cfda_jax.io.recognition import schema_of
from cfda_jax.io.rows import no_rows, rows_of_individuals, without_empty_rows, without_summaries
from cfda_jax.io.schema import FILE, Schema, find_column


class Piece(NamedTuple):
    """Some rows of a file, under the names that the first file has for its columns."""

    source: Source
    frame: pd.DataFrame
    schema: Schema


class Pieces:
    """The pieces of some files and folders. They are matched once, however often they are read.

    Only a file whose columns differ from those of all before it is matched anew.
    """

    def __init__(self, paths: list[Path], options: Options) -> None:
        self._paths = paths
        self._options = options
        self._notes: dict[str, None] = {}
        self._schemas: dict[tuple[object, ...], Schema] = {}
        self._schema_of_file: dict[Path, Schema] = {}

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes on the files that were read so far, each once."""
        return tuple(self._notes)

    def _note(self, text: str) -> None:
        self._notes[text] = None

    def _noted(self, parsed: Parsed) -> pd.DataFrame:
        self._notes |= dict.fromkeys(parsed.notes)
        return parsed.values

    def read(self, whole: bool) -> Iterator[Piece]:
        """Yield each file `whole`, or in as many pieces as its format allows."""
        sources = sources_of(self._paths, self._note)
        are_several = len(sources) > 1 or self._paths[0].is_dir()
        first, n_rows = None, 0
        for source in sources:
            n_earlier_rows = n_rows
            with naming(source.path):
                for frame, schema in self._frames(source, whole, are_several):
                    first = first or schema
                    frame = self._noted(rows_of_individuals(frame, schema, self._options, are_several or not whole))
                    frame = frame[_columns_like(schema, first, sources[0].path)].set_axis(first.columns, axis=1)
                    if not schema.ids:
                        # Row numbers that serve as ids run on through the files.
                        frame.index += n_earlier_rows
                    if len(frame):
                        n_rows = frame.index[-1]
                        yield Piece(source, frame, first._replace(sep=schema.sep))
        if not n_rows:
            raise no_rows().within(self._paths[0])

    def _frames(self, source: Source, whole: bool, are_several: bool) -> Iterator[tuple[pd.DataFrame, Schema]]:
        def prepared(table: Table) -> tuple[Table, Schema]:
            table = _with_constants(_without_case_prefixes(table, self._options), source.partitions)
            if source.path not in self._schema_of_file:
                self._schema_of_file[source.path] = self._matched(table, are_several)
            return table, self._schema_of_file[source.path]

        def choose(head: Table) -> Choice:
            table, schema = prepared(head)
            are_events = schema.layout in ("events", "durations") and "lifecycle" not in schema.roles
            is_used = table.cells.columns[: head.cells.shape[1]].isin(schema.columns)
            return Choice(is_used.nonzero()[0].tolist(), CELL * len(schema.grid) or (EVENT if are_events else STAY))

        for raw in read_tables(source.path, self._options, whole, choose):
            for note in raw.notes:
                self._note(note)
            filled = without_empty_rows(raw.cells)
            if raw.is_partial and len(filled) < len(raw.cells):
                self._note("Rows that are empty in all the columns with a role are left out.")
            if filled.empty and source.path not in self._schema_of_file:
                continue
            table, schema = prepared(raw._replace(cells=filled))
            table = _with_constants(table, {FILE: source.name} if FILE in schema.ids else {})
            yield self._noted(as_declared(table, schema, self._options)), schema

    def _matched(self, table: Table, are_several: bool) -> Schema:
        header = (table.is_text, table.sep, *table.cells.columns)
        if header not in self._schemas:
            if self._options.totals:
                table = table._replace(cells=without_summaries(table.cells))
            self._schemas[header], notes = schema_of(table, self._options, are_several)
            for note in (*table.notes, *notes):
                self._note(note)
        return self._schemas[header]


def _without_case_prefixes(table: Table, options: Options) -> Table:
    """Give a case's attribute its plain name if it is asked for by that, as in a formula."""
    absent = options.named_columns - set(map(normalised, table.cells.columns))
    if not absent:
        return table
    plain = {name: re.sub(CASE_PREFIX, "", name) for name in table.cells.columns if isinstance(name, str)}
    renamed = {name: plain_name for name, plain_name in plain.items() if normalised(plain_name) in absent}
    return table._replace(cells=table.cells.rename(columns=renamed)) if renamed else table


def _with_constants(table: Table, constants: Mapping[str, str | None]) -> Table:
    """Add columns for the name of a file and for the partitions in its path, unless it has them."""
    frame = table.cells.copy(deep=False) if constants else table.cells
    for name, value in constants.items():
        if find_column(list(frame.columns), name) is None:
            is_number = not table.is_text and name != FILE and re.fullmatch("0|-?[1-9][0-9]{0,17}", value or "")
            frame[name] = int(str(value)) if is_number else pd.Series(value, frame.index, dtype=TEXT)
    return table._replace(cells=frame)


def _columns_like(schema: Schema, first: Schema, first_path: Path) -> list[object]:
    """List a file's columns in the order of the first file's. Raise if the two cannot be one table."""
    if schema.is_text != first.is_text:
        raise DataError("The files are of different formats.", "Give files of one format.")
    shapes = [
        (one.layout, list(one.roles), len(one.columns), str(one.times), set(one.marks)) for one in (schema, first)
    ]
    if shapes[0] != shapes[1]:
        raise DataError(f"Its columns differ from those of {first_path}.", "Give files of one layout.")
    return list(schema._replace(marks=first.marks).columns)


def joined(frames: list[pd.DataFrame], keys: list[str] | None = None) -> pd.DataFrame:
    """Put pieces below one another. Categories stay categories, in the order of the piece that has most."""
    table = pd.concat(frames, keys=keys)
    for name in table:
        if table[name].dtype != "category" and all(frame[name].dtype == "category" for frame in frames):
            richest_first = sorted((frame[name].cat.categories for frame in frames), key=len, reverse=True)
            table[name] = table[name].astype(pd.CategoricalDtype(list(dict.fromkeys(chain(*richest_first)))))
    return table
