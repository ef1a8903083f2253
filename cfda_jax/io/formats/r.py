"""Reads R's .rda and .rds files. A column or an object that cannot be read matters only if it is used."""

import warnings
from collections.abc import Iterator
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
from cfda_jax.io.formats.compressed import whole_content
from cfda_jax.io.formats.table import Table, choose_table
from cfda_jax.io.options import Options

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
_BUPAR_ROLES = {"case_id": "id", "activity_id": "state", "timestamp": "time", "lifecycle_id": "lifecycle"}
# The flags with which R marks a text as Latin-1, UTF-8 or ASCII.
MARKED = 4 | 8 | 64
# Reading takes about so many bytes for each of the unpacked file.
MEMORY_PER_BYTE = 10


@dataclass(frozen=True)
class _Labelled:
    codes: Any
    labels: dict[Any, str]


@dataclass(frozen=True)
class _Zoned:
    in_utc: np.ndarray
    zone: str


@dataclass(frozen=True)
class _Matrix:
    cells: np.ndarray
    names: list[Any]
    """The names of the rows and those of the columns. Either may be None."""


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values, float), np.nan)


def _durations(values: Any, seconds: float) -> np.ndarray:
    """Convert numbers in a unit of so many `seconds`."""
    microseconds = np.round(_floats(values) * seconds * 1e6)
    is_known = np.isfinite(microseconds)
    durations = np.where(is_known, microseconds, 0).astype(np.int64).view("m8[us]")
    return np.where(is_known, durations, np.timedelta64("NaT", "us"))


def _instants(values: Any, attributes: dict[str, Any]) -> _Zoned:
    """Convert a POSIXct. Without a zone R shows the computer's own, which the file does not name."""
    zone = str(np.ravel(attributes.get("tzone", ""))[0])
    return _Zoned(np.datetime64(0, "us") + _durations(values, 1), zone or "UTC")


def _from_parts(parts: dict[str, Any], attributes: dict[str, Any]) -> np.ndarray:
    """Convert a POSIXlt, which counts years from 1900 and months from 0."""
    months = (_floats(parts["year"]) - 70) * 12 + _floats(parts["mon"])
    seconds = (_floats(parts["mday"]) - 1) * 86400 + _floats(parts["hour"]) * 3600 + _floats(parts["min"]) * 60
    seconds += _floats(parts["sec"]) - np.nan_to_num(_floats(parts.get("gmtoff", 0)))
    return np.nan_to_num(months).astype(np.int64).view("M8[M]") + _durations(seconds, 1)


def _integers(values: Any, attributes: dict[str, Any]) -> Any:
    """Convert the integers of bit64, which keeps them in the bits of doubles."""
    numbers = np.ascontiguousarray(np.ma.getdata(values), float).view(np.int64)
    missing = numbers == np.iinfo(np.int64).min
    return pd.arrays.IntegerArray(numbers, missing) if missing.any() else numbers


def _without_missing_codes(values: Any, attributes: dict[str, Any]) -> Any:
    cells = pd.Series(values)
    is_missing = cells.isin(np.asarray(attributes.get("na_values", [])))
    if "na_range" in attributes:
        is_missing |= cells.between(*attributes["na_range"])
    return cells.mask(is_missing).array


def _column(values: Any) -> Any:
    """Give the cells of a column, or the error that says why it has none."""
    if isinstance(values, _Labelled):
        values = values.codes
    if isinstance(values, _Zoned):
        values = values.in_utc
    if isinstance(values, _Matrix):
        values = values.cells
    if isinstance(values, Exception | pd.api.extensions.ExtensionArray):
        return values
    if isinstance(values, dict | list | Table) or np.ndim(values) == 0 or np.size(values) != len(values):
        return TypeError("it holds a matrix or a list")
    return pd.Series(values.ravel() if isinstance(values, np.ndarray) else np.ravel(values)).array


def _table(columns: dict[str, Any], row_names: np.ndarray) -> Table:
    are_rows_numbered = np.array_equal(row_names, np.arange(1, len(row_names) + 1))
    cells: dict[Label, Any] = {} if are_rows_numbered else {"": row_names}
    cells |= {str(name): attempt(partial(_column, values)) for name, values in columns.items()}
    labels: dict[Label, dict[Any, str]] = {
        str(name): values.labels for name, values in columns.items() if isinstance(values, _Labelled)
    }
    return annotated(cells, len(row_names), labels)._replace(are_labels_optional=True)


def _bupar_roles(attributes: dict[str, Any]) -> dict[str, str]:
    """Give a log's columns by role. An event log names one column of times, and an activity log one for each step."""
    named = {name: list(map(str, np.ravel(attributes.get(name, [])))) for name in (*_BUPAR_ROLES, "timestamps")}
    roles = {role: named[name][0] for name, role in _BUPAR_ROLES.items() if len(named[name]) == 1}
    if steps := [step for step in ("start", "complete") if step in named["timestamps"]]:
        roles["time"] = steps[-1]
    if len(steps) == 2:
        roles["start"] = steps[0]
    return roles | {"order": ".order"} if {"id", "state", "time"} <= set(roles) else {}


def _data_frame(columns: dict[str, Any], attributes: dict[str, Any]) -> Table:
    names = attributes["row.names"]
    # R writes the usual row names as a missing value and their count.
    is_usual = len(names) == 2 and np.ma.is_masked(names)
    frame = _table(columns, np.arange(1, abs(names[1]) + 1) if is_usual else np.asarray(names))
    roles = {role: name for role, name in _bupar_roles(attributes).items() if name in frame.cells}
    zones: dict[Label, str] = {str(name): cells.zone for name, cells in columns.items() if isinstance(cells, _Zoned)}
    return frame._replace(roles=roles, zones=zones)


def _matrix_as_table(matrix: _Matrix) -> Table:
    """Convert a matrix. Columns without names are the times 0, 1, and so on."""
    n_rows, n_columns = matrix.cells.shape
    rows, columns = matrix.names
    names = range(n_columns) if columns is None else columns
    cells = {str(name): matrix.cells[:, place] for place, name in enumerate(names)}
    if len(cells) < n_columns:
        raise DataError("Columns of its matrix have the same name.", "Give each its own.")
    return _table(cells, np.arange(1, n_rows + 1) if rows is None else np.asarray(rows))


def _attributes(node: Any) -> dict[str, Any]:
    """Give the attributes as rdata has parsed them, since its conversion drops the names of a vector."""
    attributes = {}
    pair = node.attributes
    while pair is not None and pair.tag is not None:
        symbol = pair.tag.referenced_object or pair.tag
        attribute, pair = pair.value
        attributes[symbol.value.value.decode("latin-1")] = attribute
    return attributes


def _converted(parsed: Any, encoding: str) -> Any:
    """Convert what rdata has parsed. Texts that R has not marked are in `encoding`."""
    import rdata

    class Converter(rdata.conversion.SimpleConverter):
        def _convert_next(self, data: Any) -> Any:
            return attempt(partial(self._convert_node, getattr(data, "object", data)))

        def _convert_node(self, node: Any) -> Any:
            kind = node.info.type.name
            if kind == "STR":
                _check_texts(node.value, encoding)
            if kind == "CHAR" and _is_unmarked(node):
                return node.value.decode(encoding)
            attributes = _attributes(node) if kind in ("STR", "INT", "REAL", "LGL") else {}
            if "dim" in attributes and len(shape := attributes["dim"].value) == 2 and "class" not in attributes:
                cells = super()._convert_next(replace(node, attributes=None)).reshape(shape, order="F")
                names = self._convert_next(attributes["dimnames"]) if "dimnames" in attributes else [None, None]
                return _Matrix(cells, list(names.values()) if isinstance(names, dict) else names)
            if "levels" in attributes:
                _check_texts(attributes["levels"].value, encoding, "level")
            values = super()._convert_next(node)
            if "labels" in attributes and (names := _attributes(attributes["labels"]).get("names")):
                codes = np.asarray(self._convert_next(attributes["labels"])).tolist()
                texts = np.asarray(self._convert_next(names)).tolist()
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
    return Converter(constructors, default_encoding=encoding).convert(parsed)


def _is_unmarked(text: Any) -> bool:
    return text.value is not None and not text.info.gp & MARKED


def _check_texts(texts: list[Any], encoding: str, unit: str = "row") -> None:
    for number, text in enumerate(texts, start=1):
        try:
            if _is_unmarked(text):
                text.value.decode(encoding)
        except UnicodeError:
            raise ValueError(f"{unit} {number:,} is not {encoding} text; give encoding=, such as cp1252") from None


def read_r(path: Path, options: Options, kind: str) -> Iterator[Table]:
    """Yield the data frame, or else the matrix, that holds the paths. `kind` is "rda" or "rds"."""
    try:
        with IMPORTING:
            import rdata
    except ImportError:
        raise DataError("R files need the r extra.", 'Install it from a checkout: pip install ".[r]".') from None

    # rdata remarks on each class that it passes over, such as a tibble's, on its way to data.frame.
    with warnings.catch_warnings(action="ignore"):
        parsed = rdata.parser.parse_data(whole_content(path, MEMORY_PER_BYTE), extension=f".{kind}")
        # Since R 3.6 a file states the encoding of the computer that wrote it.
        content = _converted(parsed, options.encoding or parsed.extra.encoding or "UTF-8")
    if isinstance(content, Exception):
        raise content
    objects = content if isinstance(content, dict) else {path.stem: content}
    tables = {str(name): value for name, value in objects.items() if isinstance(value, Table)}
    if not tables:
        tables = {str(name): _matrix_as_table(value) for name, value in objects.items() if isinstance(value, _Matrix)}
    if not tables:
        raise DataError("It holds no data frame or matrix.", "Save the paths as one, with as.data.frame.")
    name = choose_table(list(tables), list(tables), "data frame", options.sheet)
    yield tables[name]._replace(notes=(f"The data frame is {show(name)}.",))
