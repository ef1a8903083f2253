"""Parquet and Feather, through Arrow."""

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
from cfda_jax.io.options import Options

PIECE = 1 << 20
INDEX = "__index_level_0__"
# The roles of a large file's columns are found from so many rows. There, text is cut to so many letters, and a column
# that takes more bytes for each row is left empty.
HEAD = 20_000
LONG_TEXT = 200
HEAVY = 1024


def _cells(table: pa.Table, place: int) -> Any:
    field, cells = table.schema.field(place), table.column(place)
    extension = field.metadata or {}
    if extension.get(b"ARROW:extension:name") == b"pandas.period":
        frequency = json.loads(extension[b"ARROW:extension:metadata"])["freq"]
        return pd.PeriodIndex.from_ordinals(cells.fill_null(np.iinfo(np.int64).min).to_numpy(), freq=frequency).array
    if pa.types.is_dictionary(field.type) and pa.types.is_string_view(field.type.value_type):
        cells = pa.chunked_array(
            [
                pa.DictionaryArray.from_arrays(
                    own.indices.cast(pa.int32()), pa.array(own.dictionary.to_pylist(), pa.string())
                )
                for own in cells.chunks
            ],
            pa.dictionary(pa.int32(), pa.string()),
        )
    if pa.types.is_integer(field.type) and cells.null_count:
        return cells.cast(pa.int64()).to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get).array
    # With a mapper, pandas' own types such as periods would come back as the integers that store them.
    mapper = None if isinstance(field.type, pa.BaseExtensionType) else ARROW_TEXT
    return cells.to_pandas(date_as_object=False, types_mapper=mapper).array


def _from_arrow(table: pa.Table, passed: int = 0) -> Table:
    """pandas stores its index, which may well be the id, apart from the columns. `passed` rows came before these."""
    names = ["" if name == INDEX else name for name in table.column_names]
    if len(set(names)) < len(names):
        return Table(table.to_pandas(date_as_object=False))
    columns = {name: attempt(partial(_cells, table, place)) for place, name in enumerate(names)}
    for index in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and (index["name"] or (index["start"], index["step"]) != (0, 1)):
            columns.setdefault(index["name"] or "", index["start"] + index["step"] * (passed + np.arange(len(table))))
    first = {"": columns[""]} if "" in columns else {}
    frame = annotated(first | columns, index=pd.RangeIndex(len(table)))
    # Parquet keeps only categories of text, and pandas notes which others there were.
    described = (table.schema.pandas_metadata or {}).get("columns", [])
    return frame._replace(factors=tuple(own["field_name"] for own in described if own["pandas_type"] == "categorical"))


def _mean_length(cells: pa.ChunkedArray) -> float:
    """The bytes that a cell takes once its dictionary is undone."""
    if not pa.types.is_dictionary(cells.type) or not pa.types.is_string(cells.type.value_type):
        return cells.nbytes / max(1, len(cells))
    lengths = (pc.sum(pc.binary_length(own.dictionary).take(own.indices)).as_py() or 0 for own in cells.chunks)
    return 8 + sum(lengths) / max(1, len(cells))


def _shortened(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    chunks = [pc.utf8_slice_codeunits(own.dictionary, 0, LONG_TEXT).take(own.indices) for own in cells.chunks]
    return pa.chunked_array(chunks, pa.string())


def _open_parquet(path: Path, **settings: Any) -> pyarrow.parquet.ParquetFile:
    return pyarrow.parquet.ParquetFile(
        path, pre_buffer=False, buffer_size=1 << 22, coerce_int96_timestamp_unit="us", **settings
    )


def _stored_lengths(file: pyarrow.parquet.ParquetFile) -> dict[str, float]:
    """The mean bytes of each column's cells, with a text that repeats counted once."""
    sizes = dict.fromkeys(file.schema_arrow.names, 0.0)
    for group in map(file.metadata.row_group, range(file.num_row_groups)):
        for own in map(group.column, range(group.num_columns)):
            name = own.path_in_schema if own.path_in_schema in sizes else own.path_in_schema.split(".")[0]
            sizes[name] = sizes.get(name, 0) + own.total_uncompressed_size / file.metadata.num_rows
    return sizes


def _parquet_head(path: Path, file: pyarrow.parquet.ParquetFile) -> tuple[pa.Table, dict[str, float]]:
    """The first rows, without their long cells, and the bytes that a cell of each column takes when it is read."""
    schema, lengths = file.schema_arrow, _stored_lengths(file)
    light = [name for name in schema.names if lengths[name] <= HEAVY]
    texts = [name for name in light if schema.field(name).type in (pa.string(), pa.large_string(), pa.string_view())]
    with _open_parquet(path, read_dictionary=texts) as coded:
        batch = next(coded.iter_batches(HEAD, columns=light), None)
    rows = pa.Table.from_batches([batch] if batch else [], batch.schema if batch else pa.schema([]))
    columns = {name: pa.nulls(len(rows), pa.string()) for name in schema.names}
    for name in rows.column_names:
        is_coded = name in texts and pa.types.is_dictionary(rows[name].type)
        columns[name] = _shortened(rows[name]) if is_coded else rows[name]
        is_category = pa.types.is_dictionary(schema.field(name).type)
        lengths[name] = max(lengths[name], 4 if is_category else _mean_length(rows[name]))
    return pa.table(columns, metadata=schema.metadata), lengths


def _chosen(head: pa.Table, choose: Chooser) -> tuple[list[str], Choice]:
    frame = _from_arrow(head)
    choice = choose(frame)
    kept = {frame.cells.columns[place] or INDEX for place in choice.places}
    return [name for name in head.column_names if name in kept or not name], choice


def _all_of(names: list[str]) -> tuple[list[str], Choice]:
    return names, Choice(list(range(len(names))))


def _partial(table: Table, is_partial: bool) -> Table:
    return table._replace(is_partial=is_partial)


def read_parquet(path: Path, options: Options, whole: bool, choose: Chooser) -> Iterator[Table]:
    with _open_parquet(path) as file:
        n_rows, names = file.metadata.num_rows, file.schema_arrow.names
        if not n_rows:
            yield _from_arrow(file.read())
            return
        head, lengths = (None, _stored_lengths(file)) if len(set(names)) < len(names) else _parquet_head(path, file)
        is_large = head is not None and n_rows * sum(lengths.values()) > BLOCK
        kept, choice = _chosen(head, choose) if is_large else _all_of(names)
        is_partial = len(kept) < len(names)
        columns = kept if is_partial else None
        row_bytes = sum(lengths[name] for name in kept)
        if whole:
            check_memory(choice.cost(n_rows, n_rows * row_bytes))
            yield _partial(_from_arrow(file.read(columns)), is_partial)
            return
        passed = 0
        for batch in file.iter_batches(int(np.clip(16 * BLOCK // max(row_bytes, 1), 1, PIECE)), columns=columns):
            yield _partial(_from_arrow(pa.Table.from_batches([batch]), passed), is_partial)
            passed += len(batch)


def read_feather(path: Path, options: Options, whole: bool, choose: Chooser) -> Iterator[Table]:
    with pa.memory_map(str(path)) as source:
        if source.read(4) == b"FEA1":
            yield _from_arrow(pyarrow.feather.read_table(path))
            return
        file = pa.ipc.open_file(source)
        names, choice = _all_of(file.schema.names)
        if file.num_record_batches > 1 and len(set(names)) == len(names) and (first := file.get_batch(0)).num_rows:
            is_large = first.get_total_buffer_size() * file.num_record_batches > BLOCK
            kept, choice = _chosen(pa.Table.from_batches([first]), choose) if is_large else _all_of(names)
            if len(kept) < len(names):
                only = pa.ipc.IpcReadOptions(included_fields=list(map(names.index, kept)))
                file = pa.ipc.open_file(source, options=only)
        is_partial = len(file.schema) < len(names)
        batches: list[pa.RecordBatch] = []
        size = passed = n_rows = 0
        for batch in map(file.get_batch, range(file.num_record_batches)):
            batches.append(batch)
            size += batch.get_total_buffer_size()
            n_rows += len(batch)
            check_memory(choice.cost(n_rows, size))
            check_packing(size, path.stat().st_size * 20)
            if not whole and size > 16 * PIECE:
                yield _partial(_from_arrow(pa.Table.from_batches(batches), passed), is_partial)
                batches, size, passed, n_rows = [], 0, passed + n_rows, 0
        yield _partial(_from_arrow(pa.Table.from_batches(batches, file.schema), passed), is_partial)
