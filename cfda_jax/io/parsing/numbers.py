"""Columns of text as numbers."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cfda_jax.data.columns import refuse_cells
from cfda_jax.data.text import TEXT
from cfda_jax.io.options import Options
from cfda_jax.io.parsing.columns import Parsed

NO_VALUE = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None", "."]
_GROUPING = "[ \u00a0\u202f'\u2019]"
_MINUS = "\u2212"
_SETTLE = 'Give decimal="." or decimal=",".', "Give --decimal . or --decimal ,"


def is_text(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.StringDtype) or (
        values.dtype == object and pd.api.types.infer_dtype(values) == "string"
    )


def stripped(values: pd.Series) -> pd.Series:
    """Give text without surrounding spaces, which is missing where it has no value."""
    text = values.astype(TEXT).str.strip()
    return text.mask(text.isin(NO_VALUE))


def starts_below(text: pd.Series, character: str) -> np.ndarray:
    """Mask the cells that are empty or start below this character. Arrow's comparison takes thrice as long."""
    masks = [np.empty(0, bool)]
    for chunk in filter(len, pa.chunked_array(pa.array(text.astype(TEXT))).cast(pa.large_string()).chunks):
        _, offsets, letters = chunk.buffers()
        starts = np.frombuffer(offsets, np.int64, len(chunk) + 1, 8 * chunk.offset)
        firsts = np.frombuffer(letters or b"\0", np.uint8).take(starts[:-1], mode="clip")
        masks.append((firsts < ord(character)) | (starts[1:] == starts[:-1]))
    return np.concatenate(masks)


def _cast_by_chunk(cells: pa.ChunkedArray, kind: pa.DataType) -> np.ndarray:
    """Convert text to numbers without ever holding these twice."""
    numbers = np.empty(len(cells), kind.to_pandas_dtype())
    first = 0
    for chunk in cells.chunks:
        numbers[first : first + len(chunk)] = chunk.cast(kind).to_numpy()
        first += len(chunk)
    return numbers


def arrow_cast(values: pd.Series, kind: pa.DataType) -> pd.Series | None:
    """Convert by Arrow, which is fast and rounds correctly. Give None if any cell resists."""
    try:
        cells = pa.array(values, from_pandas=True)
        # A failing cast runs to its end, so a few cells go first.
        cells[:100].cast(kind)
        if isinstance(cells, pa.ChunkedArray) and not cells.null_count and kind in (pa.int64(), pa.float64()):
            return pd.Series(_cast_by_chunk(cells, kind), values.index, name=values.name, copy=False)
        converted = cells.cast(kind)
        # Beside missing cells, large whole numbers would become floats and be rounded.
        is_large = kind == pa.int64() and cells.null_count and (pc.max(converted).as_py() or 0) > 2**53
        return (
            converted.to_pandas(types_mapper={kind: pd.Int64Dtype()}.get if is_large else None)
            .set_axis(values.index)
            .rename(values.name)
        )
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None


def _pattern(decimal: str) -> str:
    grouping = "[.]" if decimal == "," else ","
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:(?:{grouping}|{_GROUPING})[0-9]{{3}})+)"
    return rf"[-+{_MINUS}]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"


def looks_numeric(text: pd.Series) -> pd.Series:
    return text.str.fullmatch(f"(?:{_pattern('.')}|{_pattern(',')})").fillna(False).astype(bool)


def _decimal_mark(text: pd.Series, options: Options, sep: str | None) -> str | None:
    mark = options.decimal
    fits = {mark: text.str.fullmatch(_pattern(mark)) | text.isna() for mark in ".,"}
    refuse_cells(text, ~(fits["."] | fits[","]), "has a value that is no number", "Correct it.")
    if options.decimal is None and text.str.contains("[.,]").any():
        possible = [mark for mark in fits if fits[mark].all()]
        if not possible:
            rarer = min(fits.values(), key=lambda fit: (~fit).sum())
            refuse_cells(text, ~rarer, "mixes decimal points and decimal commas", "Write all numbers in one way.")
        if len(possible) == 2:
            # Every mark has three digits after it. It is the decimal one only if that is the custom of such files.
            possible = ["," if sep == ";" else "."]
            other = text.str.contains("." if sep == ";" else ",", regex=False).fillna(False)
            refuse_cells(text, other, "has a mark that may set off decimals or thousands", *_SETTLE)
        mark = possible[0]
    refuse_cells(text, ~fits[mark or "."], f"has a number that does not fit the decimal mark {mark!r}", *_SETTLE)
    return mark


def plain_numbers(values: pd.Series, options: Options, sep: str | None) -> pd.Series | None:
    """Parse numbers quickly if they are as programs write them, or give None. Whole numbers stay exact."""
    if values.iloc[:1000].str.contains("[xX]").any():  # Arrow would take hexadecimal
        return None
    numbers = arrow_cast(values, pa.int64())
    if numbers is None and options.decimal != ",":
        grouped = sep == ";" and options.decimal is None and values.iloc[:1000].str.fullmatch(_pattern(",")).all()
        numbers = None if grouped else arrow_cast(values, pa.float64())
    return numbers


def parse_numbers(values: pd.Series, options: Options, sep: str | None = None) -> Parsed:
    if not is_text(values):
        return Parsed(values)
    numbers = plain_numbers(values, options, sep)
    if numbers is not None:
        return Parsed(numbers)
    text = stripped(values)
    mark = _decimal_mark(text, options, sep)
    text = text.str.replace(f"{_GROUPING}|[+{'.' if mark == ',' else ','}]", "", regex=True)
    text = text.str.replace(",", ".", regex=False).str.replace(_MINUS, "-", regex=False)
    whole = arrow_cast(text, pa.int64())
    notes = ("Numbers have a decimal comma.",) if mark == "," else ()
    return Parsed(text.astype(float) if whole is None else whole, {"decimal": mark} if mark else {}, notes)
