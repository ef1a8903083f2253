"""Parquet and Feather, through Arrow."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet

from cfda_jax.io.formats.annotated import annotated, attempt
from cfda_jax.io.limits import check_unpacked
from cfda_jax.io.options import Options
from cfda_jax.text import ARROW_TEXT

PIECE = 1 << 20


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


def _from_arrow(table: pa.Table, passed: int = 0) -> pd.DataFrame:
    """pandas stores its index, which may well be the id, apart from the columns. `passed` rows came before these."""
    names = ["" if name == "__index_level_0__" else name for name in table.column_names]
    if len(set(names)) < len(names):
        return table.to_pandas(date_as_object=False)
    columns = {name: attempt(partial(_cells, table, place)) for place, name in enumerate(names)}
    for index in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and (index["name"] or (index["start"], index["step"]) != (0, 1)):
            columns.setdefault(index["name"] or "", index["start"] + index["step"] * (passed + np.arange(len(table))))
    first = {"": columns[""]} if "" in columns else {}
    frame = annotated(first | columns, index=pd.RangeIndex(len(table)))
    # Parquet keeps only categories of text, and pandas notes which others there were.
    described = (table.schema.pandas_metadata or {}).get("columns", [])
    frame.attrs["factors"] = [own["field_name"] for own in described if own["pandas_type"] == "categorical"]
    return frame


def read_parquet(path: Path, options: Options, whole: bool) -> Iterator[pd.DataFrame]:
    with pyarrow.parquet.ParquetFile(
        path, pre_buffer=False, buffer_size=1 << 22, coerce_int96_timestamp_unit="us"
    ) as file:
        if whole or not file.metadata.num_rows:
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            cells = file.metadata.num_rows * file.metadata.num_columns
            check_unpacked(max(8 * cells, sum(group.total_byte_size for group in groups)))
            yield _from_arrow(file.read())
        else:
            passed = 0
            for batch in file.iter_batches(PIECE):
                yield _from_arrow(pa.Table.from_batches([batch]), passed)
                passed += len(batch)


def read_feather(path: Path, options: Options, whole: bool) -> Iterator[pd.DataFrame]:
    with pa.memory_map(str(path)) as source:
        if source.read(4) == b"FEA1":
            yield _from_arrow(pyarrow.feather.read_table(path))
            return
        file, batches, size, passed = pa.ipc.open_file(source), [], 0, 0
        for batch in map(file.get_batch, range(file.num_record_batches)):
            batches.append(batch)
            size += batch.get_total_buffer_size()
            check_unpacked(size, path.stat().st_size * 20)
            if not whole and size > 16 * PIECE:
                yield _from_arrow(pa.Table.from_batches(batches), passed)
                batches, size, passed = [], 0, passed + sum(map(len, batches))
        yield _from_arrow(pa.Table.from_batches(batches, file.schema), passed)
