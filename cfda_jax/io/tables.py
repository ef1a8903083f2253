"""Any supported file as data frames, indexed by row number."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet

from cfda_jax.errors import DataError, listing, show
from cfda_jax.io.compressed import blocks_of, kind_of
from cfda_jax.io.delimited import frame_of_rows, read_delimited
from cfda_jax.io.header import SEARCHED_ROWS, empty_file, find_header, known_names, note_title
from cfda_jax.io.limits import check_unpacked
from cfda_jax.io.options import Options

PIECE = 1 << 20


def _choose(tables: dict[str, Any], likely: list[str], what: str, options: Options) -> Any:
    """The sheet or R object that was named, or else the only one that looks like data."""
    names, choice = list(tables), options.sheet
    if choice is None:
        likely = likely or names
        choice = likely[0] if len(likely) == 1 else None
    elif choice not in tables and str(choice).isdigit() and 1 <= int(choice) <= len(names):
        choice = names[int(choice) - 1]
    if choice not in tables:
        raise DataError(
            f"It has {len(names)} {what}s ({listing(names, 10)})"
            + (f", and none is {show(choice)}." if choice else "."),
            "Name the one that holds the paths with sheet=.",
            "Name the one that holds the paths with --sheet.",
        )
    options.note(f"The {what} is {show(choice)}.")
    return tables[str(choice)]


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e16 else repr(cell)
    if isinstance(cell, datetime.timedelta):
        return f"{cell.total_seconds():f}s"
    return str(cell)


def _excel(path: Path, options: Options, whole: bool) -> Iterator[pd.DataFrame]:
    from python_calamine import CalamineWorkbook

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_unpacked(sum(member.file_size for member in archive.infolist()), path.stat().st_size)
    with path.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
    sheets = {name: sheet for name in book.sheet_names if (sheet := book.get_sheet_by_name(name)).height}
    if not sheets:
        raise empty_file()

    def rows_of(sheet: Any, count: int | None = None) -> list[list[str]]:
        return [list(map(_cell_text, row)) for row in sheet.to_python(skip_empty_area=False, nrows=count)]

    def has_header(sheet: Any) -> bool:
        return any(known_names(row, options) >= 2 for row in rows_of(sheet, SEARCHED_ROWS))

    rows = rows_of(_choose(sheets, [name for name in sheets if has_header(sheets[name])], "sheet", options))
    header = find_header(rows[: max(200, options.header or 0)], options)
    note_title(header, rows, options)
    frame = frame_of_rows(iter(rows[header + 1 :]), len(rows[header]), header + 2).set_axis(rows[header], axis=1)
    frame.index += header + 2
    frame.attrs = {"text": True}
    yield frame


def _from_arrow(table: Any) -> pd.DataFrame:
    frame = table.to_pandas(date_as_object=False)
    # pandas stores a named index, which may well be the id, apart from the columns.
    return frame.reset_index() if any(frame.index.names) and not set(frame.index.names) & set(frame) else frame


def _parquet(path: Path, options: Options, whole: bool) -> Iterator[pd.DataFrame]:
    with pyarrow.parquet.ParquetFile(path, pre_buffer=False, buffer_size=1 << 22) as file:
        if whole or not file.metadata.num_rows:
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            cells = file.metadata.num_rows * file.metadata.num_columns
            check_unpacked(max(8 * cells, sum(group.total_byte_size for group in groups)))
            yield _from_arrow(file.read())
        else:
            yield from (_from_arrow(pa.Table.from_batches([batch])) for batch in file.iter_batches(PIECE))


def _feather(path: Path, options: Options, whole: bool) -> Iterator[pd.DataFrame]:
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


def _stata(path: Path, options: Options, whole: bool) -> Iterator[pd.DataFrame]:
    yield pd.read_stata(io.BytesIO(b"".join(blocks_of(path, True))))


def _r_seconds(values: Any, scale: float) -> Any:
    return pd.to_timedelta(pd.array(values, "Float64").to_numpy(float, na_value=float("nan")) * scale, unit="s").round(
        "us"
    )


def _r(path: Path, options: Options, whole: bool) -> Iterator[pd.DataFrame]:
    try:
        import rdata
    except ImportError:
        raise DataError("R files need the r extra.", 'Install it from a checkout: pip install ".[r]".') from None
    units = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda values, _: pd.Timestamp(0) + _r_seconds(values, 86400),
        "POSIXct": lambda values, _: pd.Timestamp(0) + _r_seconds(values, 1),
        "difftime": lambda values, attributes: _r_seconds(values, units[attributes["units"][0]]),
    }
    with warnings.catch_warnings():
        # rdata remarks on each class that it passes over, such as a tibble's, on its way to data.frame.
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_data(b"".join(blocks_of(path, True)), extension=f".{kind_of(path)}")
        content = rdata.conversion.convert(parsed, constructors, default_encoding=options.encoding or "utf-8")
    objects = content if isinstance(content, dict) else {path.stem: content}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not frames:
        raise DataError("It holds no data frame.", "Save the paths as one, with as.data.frame.")
    frame = _choose(frames, [], "data frame", options).rename(columns=str)
    yield frame if frame.index.dtype.kind == "i" else frame.rename_axis("").reset_index()


_READERS = {"excel": _excel, "parquet": _parquet, "feather": _feather, "stata": _stata, "rda": _r, "rds": _r}


def read_tables(path: Path, options: Options, whole: bool) -> Iterator[pd.DataFrame]:
    """The file as one frame, or in pieces if its format allows. `attrs["text"]` marks cells that have no type yet."""
    kind = kind_of(path)
    if kind == "text":
        yield from read_delimited(path, options, whole)
        return
    first_row = 1
    try:
        for frame in _READERS[kind](path, options, whole):
            if frame.columns.empty:
                raise empty_file()
            if not frame.attrs.get("text"):
                frame.index, frame.attrs = pd.RangeIndex(first_row, first_row + len(frame)), {}
            first_row += len(frame)
            yield frame
    except (DataError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise DataError(f"It cannot be read as {kind} ({error}).", "Copy or export it again.") from error
