"""Reads Parquet and Feather through Arrow. Of a large file, only the columns with a role are loaded."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.feather
import pyarrow.parquet

from cfda_jax.data.limits import check_memory, check_packing
from cfda_jax.data.text import ARROW_TEXT
from cfda_jax.io.formats.annotated import annotated, attempt
from cfda_jax.io.formats.compressed import BLOCK
from cfda_jax.io.formats.table import Choice, Chooser, Table

PIECE = 1 << 20
UNNAMED_INDEX = "__index_level_0__"
# The roles of a large file's columns are found from so many rows. There, text is cut to so many letters, and a column
# that takes more bytes for each row is left empty.
N_FIRST_ROWS = 20_000
MAX_LETTERS = 200
MAX_CELL_BYTES = 1024


def _as_pandas(field: pa.Field, cells: pa.ChunkedArray) -> Any:
    extension = field.metadata or {}
    if extension.get(b"ARROW:extension:name") == b"pandas.period":
        frequency = json.loads(extension[b"ARROW:extension:metadata"])["freq"]
        return pd.PeriodIndex.from_ordinals(cells.fill_null(np.iinfo(np.int64).min).to_numpy(), freq=frequency).array
    if pa.types.is_dictionary(field.type) and pa.types.is_string_view(field.type.value_type):
        # Polars writes its categories so, and pandas does not take them.
        cells = cells.combine_chunks()
        categories = pa.array(cells.dictionary.to_pylist(), pa.string())
        cells = pa.DictionaryArray.from_arrays(cells.indices.cast(pa.int32()), categories)
    if pa.types.is_integer(field.type) and cells.null_count:
        return cells.cast(pa.int64()).to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get).array
    # With a mapper, pandas' own types such as periods would come back as the integers that store them.
    mapper = None if isinstance(field.type, pa.BaseExtensionType) else ARROW_TEXT
    return cells.to_pandas(date_as_object=False, types_mapper=mapper).array


def _range_indexes(schema: pa.Schema) -> dict[str, range]:
    """Give the index that pandas notes as a range, and not as a column, if it may be the id."""
    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    return {
        index["name"] or "": range(index["start"], index["stop"], index["step"])
        for index in indexes
        if isinstance(index, dict) and (index["name"] or (index["start"], index["step"]) != (0, 1))
    }


def _as_table(rows: pa.Table, n_in_file: int, n_before: int = 0, is_partial: bool = False) -> Table:
    """Convert some rows of a file, which follow `n_before` others."""
    names = ["" if name == UNNAMED_INDEX else name for name in rows.column_names]
    if len(set(names)) < len(names):
        return Table(rows.to_pandas(date_as_object=False))
    columns = {
        name: attempt(partial(_as_pandas, field, cells))
        for name, field, cells in zip(names, rows.schema, rows.columns, strict=True)
    }
    notes: tuple[str, ...] = ()
    for name, index in _range_indexes(rows.schema).items():
        # Arrow keeps pandas' note when rows are filtered or added.
        if len(index) == n_in_file:
            columns.setdefault(name, index.start + index.step * (n_before + np.arange(len(rows))))
        else:
            notes = (f"pandas noted an index for {len(index):,} rows. The file has {n_in_file:,}, so it is ignored.",)
    if "" in columns:
        columns = {"": columns[""]} | columns
    # Parquet keeps only categories of text, and pandas notes which others there were.
    described = (rows.schema.pandas_metadata or {}).get("columns", [])
    factors = tuple(column["field_name"] for column in described if column["pandas_type"] == "categorical")
    return annotated(columns, len(rows))._replace(factors=factors, is_partial=is_partial, notes=notes)


def _chosen_columns(first_rows: pa.Table, n_in_file: int, choose: Chooser) -> tuple[list[str], Choice]:
    table = _as_table(first_rows, n_in_file)
    choice = choose(table)
    kept = {table.cells.columns[place] or UNNAMED_INDEX for place in choice.places}
    return [name for name in first_rows.column_names if name in kept or not name], choice


def _open_parquet(path: Path, **settings: Any) -> pyarrow.parquet.ParquetFile:
    return pyarrow.parquet.ParquetFile(
        path, pre_buffer=False, buffer_size=1 << 22, coerce_int96_timestamp_unit="us", **settings
    )


def _stored_cell_bytes(file: pyarrow.parquet.ParquetFile) -> dict[str, float]:
    """Give the mean bytes of each column's cells, with a text that repeats counted once."""
    sizes = dict.fromkeys(file.schema_arrow.names, 0.0)
    for group in map(file.metadata.row_group, range(file.num_row_groups)):
        for column in map(group.column, range(group.num_columns)):
            name = column.path_in_schema if column.path_in_schema in sizes else column.path_in_schema.split(".")[0]
            sizes[name] = sizes.get(name, 0) + column.total_uncompressed_size / file.metadata.num_rows
    return sizes


def _parquet_head(path: Path, file: pyarrow.parquet.ParquetFile) -> tuple[pa.Table, dict[str, float]]:
    """Give the first rows without their long cells, and the bytes that a cell of each column takes once it is read."""
    schema, cell_bytes = file.schema_arrow, _stored_cell_bytes(file)
    light = [name for name in schema.names if cell_bytes[name] <= MAX_CELL_BYTES]
    texts = [name for name in light if schema.field(name).type in (pa.string(), pa.large_string(), pa.string_view())]
    with _open_parquet(path, read_dictionary=texts) as coded:
        batch = next(coded.iter_batches(N_FIRST_ROWS, columns=light), pa.record_batch([]))
    columns = {name: pa.nulls(len(batch), pa.string()) for name in schema.names}
    for name, cells in zip(batch.column_names, batch.columns, strict=True):
        columns[name] = cells
        size = 4 if pa.types.is_dictionary(cells.type) else cells.nbytes / len(cells)
        if name in texts and pa.types.is_dictionary(cells.type):
            columns[name] = pc.utf8_slice_codeunits(cells.dictionary, 0, MAX_LETTERS).take(cells.indices)
            size = 8 + pc.sum(pc.binary_length(cells.dictionary).take(cells.indices), min_count=0).as_py() / len(cells)
        cell_bytes[name] = max(cell_bytes[name], size)
    return pa.table(columns, metadata=schema.metadata), cell_bytes


def read_parquet(path: Path, whole: bool, choose: Chooser) -> Iterator[Table]:
    """Yield the file `whole` or in pieces."""
    with _open_parquet(path) as file:
        n_rows, names = file.metadata.num_rows, file.schema_arrow.names
        if not n_rows:
            yield _as_table(file.read(), n_rows)
            return
        kept, choice = names, Choice(list(range(len(names))))
        if len(set(names)) < len(names):
            cell_bytes = _stored_cell_bytes(file)
        else:
            first_rows, cell_bytes = _parquet_head(path, file)
            if n_rows * sum(cell_bytes.values()) > BLOCK:
                kept, choice = _chosen_columns(first_rows, n_rows, choose)
        is_partial = len(kept) < len(names)
        columns = kept if is_partial else None
        row_bytes = sum(cell_bytes[name] for name in kept)
        if whole:
            check_memory(choice.cost(n_rows, n_rows * row_bytes))
            yield _as_table(file.read(columns), n_rows, 0, is_partial)
            return
        n_before = 0
        for batch in file.iter_batches(int(np.clip(16 * BLOCK // max(row_bytes, 1), 1, PIECE)), columns=columns):
            yield _as_table(pa.Table.from_batches([batch]), n_rows, n_before, is_partial)
            n_before += len(batch)


def _batches(source: pa.NativeFile, places: list[int]) -> Iterator[pa.RecordBatch]:
    file = pa.ipc.open_file(source, options=pa.ipc.IpcReadOptions(included_fields=places))
    return map(file.get_batch, range(file.num_record_batches))


def _batch_bytes(batch: pa.RecordBatch) -> tuple[int, int]:
    """Count the bytes of a batch's own cells, and those of the dictionaries, which all batches share."""
    dictionaries = [cells.dictionary for cells in batch.columns if pa.types.is_dictionary(cells.type)]
    shared = sum(dictionary.get_total_buffer_size() for dictionary in dictionaries)
    return batch.get_total_buffer_size() - shared, shared


def read_feather(path: Path, whole: bool, choose: Chooser) -> Iterator[Table]:
    """Yield the file `whole` or in pieces."""
    with pa.memory_map(str(path)) as source:
        if source.read(4) == b"FEA1":
            rows = pyarrow.feather.read_table(path)
            yield _as_table(rows, len(rows))
            return
        file = pa.ipc.open_file(source)
        names = file.schema.names
        # Feather does not state its number of rows, and only an index needs it.
        n_in_file = sum(map(len, _batches(source, [0]))) if _range_indexes(file.schema) else 0
        places = list(range(len(names)))
        choice = Choice(places)
        if file.num_record_batches > 1 and len(set(names)) == len(names) and len(first := file.get_batch(0)):
            cell_bytes, shared_bytes = _batch_bytes(first)
            if cell_bytes * file.num_record_batches + shared_bytes > BLOCK:
                kept, choice = _chosen_columns(pa.Table.from_batches([first]), n_in_file, choose)
                places = list(map(names.index, kept))
        is_partial = len(places) < len(names)
        schema = pa.schema(map(file.schema.field, places), file.schema.metadata)

        held: list[pa.RecordBatch] = []
        held_bytes = n_held = n_before = 0
        for batch in _batches(source, places):
            cell_bytes, shared_bytes = _batch_bytes(batch)
            held.append(batch)
            held_bytes += cell_bytes
            n_held += len(batch)
            check_memory(choice.cost(n_held, held_bytes + shared_bytes))
            # Columns of numbers pack far better than text does.
            check_packing(held_bytes + shared_bytes, 20 * path.stat().st_size)
            if not whole and held_bytes > 16 * PIECE:
                yield _as_table(pa.Table.from_batches(held), n_in_file, n_before, is_partial)
                n_before += n_held
                held, held_bytes, n_held = [], 0, 0
        yield _as_table(pa.Table.from_batches(held, schema), n_in_file, n_before, is_partial)
