"""Parquet and Feather, through Arrow."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet

from cfda_jax.io.limits import check_unpacked
from cfda_jax.io.options import Options

PIECE = 1 << 20


def _from_arrow(table: pa.Table) -> pd.DataFrame:
    frame = table.to_pandas(date_as_object=False)
    # pandas stores a named index, which may well be the id, apart from the columns.
    return frame.reset_index() if any(frame.index.names) and not set(frame.index.names) & set(frame) else frame


def read_parquet(path: Path, options: Options, whole: bool) -> Iterator[pd.DataFrame]:
    with pyarrow.parquet.ParquetFile(path, pre_buffer=False, buffer_size=1 << 22) as file:
        if whole or not file.metadata.num_rows:
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            cells = file.metadata.num_rows * file.metadata.num_columns
            check_unpacked(max(8 * cells, sum(group.total_byte_size for group in groups)))
            yield _from_arrow(file.read())
        else:
            yield from (_from_arrow(pa.Table.from_batches([batch])) for batch in file.iter_batches(PIECE))


def read_feather(path: Path, options: Options, whole: bool) -> Iterator[pd.DataFrame]:
    with pa.memory_map(str(path)) as source:
        if source.read(4) == b"FEA1":
            yield _from_arrow(pyarrow.feather.read_table(path))
            return
        file, batches, size = pa.ipc.open_file(source), [], 0
        for batch in map(file.get_batch, range(file.num_record_batches)):
            batches.append(batch)
            size += batch.nbytes
            check_unpacked(size, path.stat().st_size * 20)
            if not whole and size > 16 * PIECE:
                yield _from_arrow(pa.Table.from_batches(batches))
                batches, size = [], 0
        yield _from_arrow(pa.Table.from_batches(batches, file.schema))
