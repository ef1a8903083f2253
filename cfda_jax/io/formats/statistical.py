"""The files of SPSS, SAS and Stata, with their value labels. Codes that are declared missing are missing."""

import io
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from cfda_jax.data.limits import check_unpacked
from cfda_jax.errors import DataError
from cfda_jax.imports import IMPORTING
from cfda_jax.io.formats.annotated import annotated
from cfda_jax.io.formats.compressed import blocks_of, check_content, kind_of, whole_content
from cfda_jax.io.formats.table import Table
from cfda_jax.io.options import Options

# Reading takes about so many bytes for each of the unpacked file.
COST = 8


def read_spss_or_sas(path: Path, options: Options, whole: bool) -> Iterator[Table]:
    try:
        with IMPORTING:
            import pyreadstat
    except ImportError:
        raise DataError(
            "SPSS and SAS files need the stats extra.", 'Install it from a checkout: pip install ".[stats]".'
        ) from None
    kind, settings = kind_of(path), {"encoding": options.encoding} if options.encoding else {}
    reader = getattr(pyreadstat, f"read_{kind}")
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, f"unpacked.{kind}")
        check_content(path, COST)
        with plain.open("wb") as stream:
            stream.writelines(blocks_of(path))
        shape = reader(plain, metadataonly=True, **settings)[1]
        check_unpacked(8 * (shape.number_rows or 0) * shape.number_columns, path.stat().st_size)
        frame, meta = reader(plain, dates_as_pandas_datetime=True, **settings)
        # pyreadstat makes durations into times of day, which wrap at 24 hours.
        if clocks := [name for name, cells in frame.items() if pd.api.types.infer_dtype(cells) == "time"]:
            seconds = reader(plain, usecols=clocks, disable_datetime_conversion=True, **settings)[0]
            for name in clocks:
                frame[name] = pd.to_timedelta(seconds[name], unit="s").dt.round("us")
    labels = meta.variable_value_labels
    notes: tuple[str, ...] = ()
    # SAS keeps its labels in a catalogue beside the data.
    catalogues = [own for own in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")) if own.exists()]
    if kind == "sas7bdat" and catalogues:
        sets = pyreadstat.read_sas7bcat(catalogues[0], options.encoding)[1].value_labels
        labels = {name: sets[own] for name, own in meta.variable_to_label.items() if own in sets}
        notes = (f"The labels are those of {catalogues[0].name}.",)
    yield annotated(dict(frame.items()), labels)._replace(notes=notes)


def read_stata(path: Path, options: Options, whole: bool) -> Iterator[Table]:
    with pd.read_stata(io.BytesIO(whole_content(path, COST)), iterator=True) as reader:
        frame, sets = reader.read(convert_categoricals=False), reader.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        used = getattr(reader, "_lbllist", frame.columns)
    labels = {name: sets[own] for name, own in zip(frame.columns, used, strict=True) if own in sets}
    yield annotated(dict(frame.items()), labels)
