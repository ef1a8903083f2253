"""R's .rda and .rds files. A column or an object that cannot be read matters only if it is used."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.errors import DataError, show
from cfda_jax.imports import IMPORTING
from cfda_jax.io.formats.annotated import annotated, attempt
from cfda_jax.io.formats.compressed import kind_of, whole_content
from cfda_jax.io.formats.sheets import choose_table
from cfda_jax.io.formats.table import Table
from cfda_jax.io.options import Options

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
_BUPAR_ROLES = {"case_id": "id", "activity_id": "state", "timestamp": "time", "lifecycle_id": "lifecycle"}
# The flags of a text in Latin-1, UTF-8 or ASCII.
MARKED = 4 | 8 | 64


@dataclass(frozen=True)
class _Labelled:
    codes: Any
    labels: dict[Any, str]


@dataclass(frozen=True)
class _Zoned:
    instants: np.ndarray
    """In UTC."""
    zone: str


@dataclass(frozen=True)
class _Matrix:
    cells: np.ndarray
    names: list[Any]
    """Of the rows and of the columns, or None."""


# Reading takes about so many bytes for each of the unpacked file.
COST = 10


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values, float), np.nan)


def _durations(values: Any, seconds: float) -> np.ndarray:
    ticks = np.round(_floats(values) * seconds * 1e6)
    known = np.isfinite(ticks)
    return np.where(known, np.where(known, ticks, 0).astype(np.int64).view("m8[us]"), np.timedelta64("NaT"))


def _instants(values: Any, attributes: dict[str, Any]) -> _Zoned:
    """Without a zone R shows the computer's own, which the file does not name."""
    zone = str(np.ravel(attributes.get("tzone", ""))[0])
    return _Zoned(np.datetime64(0, "us") + _durations(values, 1), zone or "UTC")


def _from_parts(parts: dict[str, Any], attributes: dict[str, Any]) -> np.ndarray:
    months = (_floats(parts["year"]) - 70) * 12 + _floats(parts["mon"])
    seconds = (_floats(parts["mday"]) - 1) * 86400 + _floats(parts["hour"]) * 3600 + _floats(parts["min"]) * 60
    offsets = np.nan_to_num(_floats(parts.get("gmtoff", 0)))
    return np.nan_to_num(months).astype(np.int64).view("M8[M]") + _durations(
        seconds + _floats(parts["sec"]) - offsets, 1
    )


def _integers(values: Any, attributes: dict[str, Any]) -> Any:
    """bit64 keeps its integers in the bits of doubles."""
    numbers = np.ascontiguousarray(np.ma.getdata(values), float).view(np.int64)
    missing = numbers == np.iinfo(np.int64).min
    return pd.arrays.IntegerArray(numbers, missing) if missing.any() else numbers


def _without_missing_codes(values: Any, attributes: dict[str, Any]) -> Any:
    cells = pd.Series(values)
    missing = cells.isin(np.asarray(attributes.get("na_values", [])))
    return cells.mask(missing | cells.between(*attributes["na_range"]) if "na_range" in attributes else missing).array


def _column(values: Any) -> Any:
    values = values.codes if isinstance(values, _Labelled) else values
    if isinstance(values, _Zoned):
        values = values.instants
    if isinstance(values, _Matrix):
        values = values.cells
    if isinstance(values, Exception | pd.api.extensions.ExtensionArray):
        return values
    if isinstance(values, dict | list | Table) or np.ndim(values) == 0 or np.size(values) != len(values):
        return TypeError("it holds a matrix or a list")
    return pd.Series(values.ravel() if isinstance(values, np.ndarray) else np.ravel(values)).array


def _table(columns: dict[str, Any], row_names: np.ndarray) -> Table:
    own: dict[Label, Any] = {} if np.array_equal(row_names, np.arange(1, len(row_names) + 1)) else {"": row_names}
    own |= {str(name): attempt(partial(_column, values)) for name, values in columns.items()}
    labels: dict[Label, dict[Any, str]] = {
        str(name): values.labels for name, values in columns.items() if isinstance(values, _Labelled)
    }
    return annotated(own, labels, pd.RangeIndex(len(row_names)))._replace(are_labels_optional=True)


def _bupar_roles(attributes: dict[str, Any]) -> dict[str, str]:
    """An event log names one column of times. An activity log has one for each step of the lifecycle."""
    named = {name: list(map(str, np.ravel(attributes.get(name, [])))) for name in (*_BUPAR_ROLES, "timestamps")}
    roles = {role: named[name][0] for name, role in _BUPAR_ROLES.items() if len(named[name]) == 1}
    if steps := [step for step in ("start", "complete") if step in named["timestamps"]]:
        roles |= {"time": steps[-1]} | ({"start": steps[0]} if len(steps) == 2 else {})
    return roles | {"order": ".order"} if {"id", "state", "time"} <= set(roles) else {}


def _data_frame(columns: dict[str, Any], attributes: dict[str, Any]) -> Table:
    names = attributes["row.names"]
    # R writes the usual row names as a missing value and their count.
    is_usual = len(names) == 2 and np.ma.is_masked(names)
    frame = _table(columns, np.arange(1, abs(names[1]) + 1) if is_usual else np.asarray(names))
    roles = {role: name for role, name in _bupar_roles(attributes).items() if name in frame.cells}
    zones: dict[Label, str] = {str(name): own.zone for name, own in columns.items() if isinstance(own, _Zoned)}
    return frame._replace(roles=roles, zones=zones)


def _matrix_as_table(matrix: _Matrix) -> Table:
    """Columns without names are the times 0, 1, and so on."""
    n_rows, n_columns = matrix.cells.shape
    rows, columns = matrix.names
    names = range(n_columns) if columns is None else columns
    cells = {str(name): matrix.cells[:, place] for place, name in enumerate(names)}
    if len(cells) < n_columns:
        raise DataError("Columns of its matrix have the same name.", "Give each its own.")
    return _table(cells, np.arange(1, n_rows + 1) if rows is None else np.asarray(rows))


def _attributes(item: Any) -> dict[str, Any]:
    """As rdata has parsed them. Its conversion drops the names of a vector."""
    found = {}
    pair = item.attributes
    while pair is not None and pair.tag is not None:
        found[(pair.tag.referenced_object or pair.tag).value.value.decode("latin-1")] = pair.value[0]
        pair = pair.value[1]
    return found


def _decoded(text: bytes, declared: str | None, options: Options) -> str:
    """Of a text that R has not marked, and so is in the encoding of the computer that wrote it."""
    for encoding in [options.encoding] if options.encoding else filter(None, ["utf-8", declared]):
        with suppress(UnicodeError, LookupError):
            return text.decode(encoding)
    raise ValueError(f"{text[:30]!r} is not in the encoding {options.encoding or declared or 'UTF-8'}; give encoding=")


def read_r(path: Path, options: Options, whole: bool) -> Iterator[Table]:
    try:
        with IMPORTING:
            import rdata
    except ImportError:
        raise DataError("R files need the r extra.", 'Install it from a checkout: pip install ".[r]".') from None

    class Converter(rdata.conversion.SimpleConverter):
        def _convert_next(self, data: Any) -> Any:
            return attempt(partial(self._convert_whole, getattr(data, "object", data)))

        def _convert_whole(self, item: Any) -> Any:
            kind = item.info.type.name
            if kind == "CHAR" and item.value is not None and not item.info.gp & MARKED:
                return _decoded(item.value, parsed.extra.encoding, options)
            attributes = _attributes(item) if kind in ("STR", "INT", "REAL", "LGL") else {}
            if "dim" in attributes and len(shape := attributes["dim"].value) == 2 and "class" not in attributes:
                cells = super()._convert_next(replace(item, attributes=None)).reshape(shape, order="F")
                names = self._convert_next(attributes["dimnames"]) if "dimnames" in attributes else [None, None]
                return _Matrix(cells, list(names.values()) if isinstance(names, dict) else names)
            values = super()._convert_next(item)
            if "labels" in attributes and "names" in (of_labels := _attributes(attributes["labels"])):
                codes, texts = (
                    np.asarray(self._convert_next(own)).tolist() for own in (attributes["labels"], of_labels["names"])
                )
                return _Labelled(values, dict(zip(codes, texts, strict=True)))
            return values

    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": _data_frame,
        "Date": lambda values, _: np.datetime64(0, "us") + _durations(values, 86400),
        "POSIXct": _instants,
        "POSIXlt": _from_parts,
        "difftime": lambda values, attributes: _durations(values, _SECONDS[attributes["units"][0]]),
        "integer64": _integers,
        "haven_labelled_spss": _without_missing_codes,
    }
    with warnings.catch_warnings():
        # rdata remarks on each class that it passes over, such as a tibble's, on its way to data.frame.
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_data(whole_content(path, COST), extension=f".{kind_of(path)}")
        content = Converter(constructors, default_encoding=options.encoding or "utf-8").convert(parsed)
    if isinstance(content, Exception):
        raise content
    objects = content if isinstance(content, dict) else {path.stem: content}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, Table)}
    frames = frames or {str(name): _matrix_as_table(own) for name, own in objects.items() if isinstance(own, _Matrix)}
    if not frames:
        raise DataError("It holds no data frame or matrix.", "Save the paths as one, with as.data.frame.")
    name = choose_table({name: name for name in frames}, [], "data frame", options)
    yield frames[name]._replace(notes=(f"The data frame is {show(name)}.",))
