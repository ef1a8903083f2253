"""Reads the files of SPSS, SAS and Stata, with their value labels. Codes that are declared missing are missing."""

import io
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from cfda_jax.data.limits import check_unpacked
from cfda_jax.errors import DataError
from cfda_jax.imports import IMPORTING
from cfda_jax.io.formats.compressed import blocks_of, check_content, whole_content
from cfda_jax.io.formats.table import Table
from cfda_jax.io.options import Options

# Reading takes about so many bytes for each of the unpacked file.
MEMORY_PER_BYTE = 8
XPORT_RECORD = 80


def _check_xport_is_whole(content: bytes, row_bytes: int) -> None:
    """Raise if a transport file was cut. It counts no rows, but it fills its last record up with blanks."""
    first_row = content.find(b"HEADER RECORD*******OBS") + XPORT_RECORD
    n_left_over = (len(content) - first_row) % row_bytes
    if len(content) % XPORT_RECORD or content[len(content) - n_left_over :].strip(b" \0"):
        raise DataError("It is truncated: it ends within a row or a record of 80 bytes.", "Copy or export it again.")


def read_spss_or_sas(path: Path, options: Options, kind: str) -> Iterator[Table]:
    """Yield the file's table. `kind` is pyreadstat's name for its format."""
    try:
        with IMPORTING:
            import pyreadstat
    except ImportError:
        remedy = 'Install it from a checkout: pip install ".[stats]".'
        raise DataError("SPSS and SAS files need the stats extra.", remedy) from None
    read = getattr(pyreadstat, f"read_{kind}")
    settings = {"encoding": options.encoding} if options.encoding else {}
    check_content(path, MEMORY_PER_BYTE)
    with tempfile.TemporaryDirectory() as folder:
        unpacked = Path(folder, f"unpacked.{kind}")
        with unpacked.open("wb") as stream:
            stream.writelines(blocks_of(path))
        _, metadata = read(unpacked, metadataonly=True, **settings)
        check_unpacked(8 * (metadata.number_rows or 0) * metadata.number_columns, path.stat().st_size)
        if kind == "xport":
            _check_xport_is_whole(unpacked.read_bytes(), sum(metadata.variable_storage_width.values()))
        frame, metadata = read(unpacked, dates_as_pandas_datetime=True, **settings)
        # pyreadstat makes durations into times of day, which wrap at 24 hours.
        if clocks := [name for name, cells in frame.items() if pd.api.types.infer_dtype(cells) == "time"]:
            seconds, _ = read(unpacked, usecols=clocks, disable_datetime_conversion=True, **settings)
            for name in clocks:
                frame[name] = pd.to_timedelta(seconds[name], unit="s").dt.round("us")

    # SAS keeps its labels in a catalogue beside the data.
    catalogue = next(filter(Path.exists, [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")]), None)
    if kind != "sas7bdat" or catalogue is None:
        yield Table(frame, labels=metadata.variable_value_labels)
        return
    label_sets = pyreadstat.read_sas7bcat(catalogue, options.encoding)[1].value_labels
    labels = {name: label_sets[key] for name, key in metadata.variable_to_label.items() if key in label_sets}
    yield Table(frame, labels=labels, notes=(f"The labels are those of {catalogue.name}.",))


def read_stata(path: Path) -> Iterator[Table]:
    """Yield the file's table."""
    with pd.read_stata(io.BytesIO(whole_content(path, MEMORY_PER_BYTE)), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False)
        label_sets = reader.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        keys = getattr(reader, "_lbllist", frame.columns)
    labels = {name: label_sets[key] for name, key in zip(frame.columns, keys, strict=True) if key in label_sets}
    yield Table(frame, labels=labels)
