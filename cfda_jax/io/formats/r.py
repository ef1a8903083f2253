"""R's .rda and .rds files. A column or an object that cannot be read matters only if it is used."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.errors import DataError
from cfda_jax.io.formats.annotated import annotated, attempt
from cfda_jax.io.formats.compressed import blocks_of, kind_of
from cfda_jax.io.formats.sheets import choose_table
from cfda_jax.io.options import Options

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values, float), np.nan)


def _durations(values: Any, seconds: float) -> np.ndarray:
    ticks = np.round(_floats(values) * seconds * 1e6)
    known = np.isfinite(ticks)
    return np.where(known, np.where(known, ticks, 0).astype(np.int64).view("m8[us]"), np.timedelta64("NaT"))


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
    if isinstance(values, Exception | pd.api.extensions.ExtensionArray):
        return values
    if isinstance(values, dict | list | pd.DataFrame) or np.ndim(values) == 0 or np.size(values) != len(values):
        return TypeError("it holds a matrix or a list")
    return pd.Series(values.ravel() if isinstance(values, np.ndarray) else np.ravel(values)).array


def _data_frame(columns: dict[str, Any], attributes: dict[str, Any]) -> pd.DataFrame:
    names = attributes["row.names"]
    # R writes the usual row names as a missing value and their count.
    names = np.arange(1, abs(names[1]) + 1) if len(names) == 2 and np.ma.is_masked(names) else np.asarray(names)
    own = {} if np.array_equal(names, np.arange(1, len(names) + 1)) else {"": names}
    return annotated(
        own | {str(name): attempt(partial(_column, values)) for name, values in columns.items()},
        index=pd.RangeIndex(len(names)),
    )


def read_r(path: Path, options: Options, whole: bool) -> Iterator[pd.DataFrame]:
    try:
        import rdata
    except ImportError:
        raise DataError("R files need the r extra.", 'Install it from a checkout: pip install ".[r]".') from None

    class Converter(rdata.conversion.SimpleConverter):
        def _convert_next(self, data: Any) -> Any:
            return attempt(partial(super()._convert_next, data))

    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": _data_frame,
        "Date": lambda values, _: np.datetime64(0, "us") + _durations(values, 86400),
        "POSIXct": lambda values, _: np.datetime64(0, "us") + _durations(values, 1),
        "POSIXlt": _from_parts,
        "difftime": lambda values, attributes: _durations(values, _SECONDS[attributes["units"][0]]),
        "integer64": _integers,
        "haven_labelled_spss": _without_missing_codes,
    }
    with warnings.catch_warnings():
        # rdata remarks on each class that it passes over, such as a tibble's, on its way to data.frame.
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_data(b"".join(blocks_of(path, True)), extension=f".{kind_of(path)}")
        content = Converter(constructors, default_encoding=options.encoding or "utf-8").convert(parsed)
    if isinstance(content, Exception):
        raise content
    objects = content if isinstance(content, dict) else {path.stem: content}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not frames:
        raise DataError("It holds no data frame.", "Save the paths as one, with as.data.frame.")
    yield choose_table(frames, [], "data frame", options)
