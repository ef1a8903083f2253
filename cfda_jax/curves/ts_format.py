"""Reads the .ts format of the UEA and UCR archives of time series.

A file has tags such as `@timeStamps true`, and under `@data` a line for each case. Colons separate the dimensions of a
case, and its label if it has one. A dimension reads `1,2,?`, or `(0,1),(5,2)` with time stamps.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.curves.containers import DenseCurves, IrregularCurves
from cfda_jax.curves.multivariate import MultivariateCurves
from cfda_jax.data.aliases import FilePath
from cfda_jax.errors import DataError
from cfda_jax.io.files import naming
from cfda_jax.io.formats.compressed import check_content
from cfda_jax.io.formats.decoding import utf8_blocks
from cfda_jax.io.options import Options
from cfda_jax.io.parsing.numbers import parse_numbers
from cfda_jax.io.parsing.times import parse_times

# Reading a .ts file takes about so many bytes of memory for each byte of its text.
MEMORY_PER_BYTE = 8
COMMENT_MARKS = ("#", "%")
# A colon within the brackets of a time stamp separates nothing.
COLON_OUTSIDE_BRACKETS = r":(?![^(]*\))"
# Both patterns capture a time and a value. Without stamps the time is empty.
STAMPED_POINT = r"\(([^()]*),([^(),]*)\)"
PLAIN_POINT = r"()([^,]+)"


class _Case(NamedTuple):
    """The line of one individual: its number in the file, and the texts between its colons."""

    row: int
    fields: list[str]


def read_ts(path: FilePath, *, encoding: str | None = None) -> DenseCurves | IrregularCurves | MultivariateCurves:
    """Read a .ts file of the UEA and UCR archives.

    Parameters
    ----------
    path : str or path
        The file.
    encoding : str, optional
        The encoding of its text, if that is not UTF-8.

    Returns
    -------
    DenseCurves, IrregularCurves or MultivariateCurves
        The curves. Times are the time stamps, or 0, 1, and so on. Class labels and targets become `groups`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (file := pathlib.Path(folder, "curves.ts")).write_text("@data\\n1,2,3")
    ...     read_ts(file)
    DenseCurves(1 curves, 3 points, times 0 to 2)
    """
    with naming(path):
        tags, data_lines = _read_lines(Path(path).expanduser(), encoding)
        if "@data" not in tags or not data_lines:
            raise DataError("It has no cases under a line @data.", "Give a .ts file; for tables use read_csv.")
        has_stamps = tags.get("@timestamps", False)
        has_targets = tags.get("@targetlabel", False)
        has_labels = has_targets or tags.get("@classlabel", False)

        separator = COLON_OUTSIDE_BRACKETS if has_stamps else ":"
        cases = [_Case(row, re.split(separator, line)) for row, line in data_lines.items()]
        n_dimensions = _count_dimensions(cases, has_labels=has_labels)
        labels = _parse_labels(cases, as_numbers=has_targets) if has_labels else None
        dimensions = [
            _parse_dimension(cases, dimension, labels, has_stamps=has_stamps) for dimension in range(n_dimensions)
        ]
    return dimensions[0] if n_dimensions == 1 else MultivariateCurves(dimensions)


def _read_lines(file: Path, encoding: str | None) -> tuple[dict[str, bool], dict[int, str]]:
    """Give whether each tag, in lower case, is set to true, and give the lines of data by their numbers."""
    check_content(file, MEMORY_PER_BYTE)
    text = b"".join(utf8_blocks(file, encoding)).decode()
    tags = {}
    data_lines = {}
    for row, raw_line in enumerate(text.splitlines(), start=1):
        line = raw_line.strip()
        if line.startswith("@"):
            tag, *settings = line.lower().split()
            tags[tag] = settings[:1] == ["true"]
        elif line and not line.startswith(COMMENT_MARKS):
            data_lines[row] = line
    return tags, data_lines


def _count_dimensions(cases: list[_Case], *, has_labels: bool) -> int:
    """Count the dimensions of the first case. Raise if it has none, or if another case has more or fewer."""
    n_fields = len(cases[0].fields)
    n_dimensions = n_fields - 1 if has_labels else n_fields
    for case in cases:
        if len(case.fields) != n_fields or n_dimensions == 0:
            raise DataError(
                f"Row {case.row} has {len(case.fields)} parts between colons.",
                "Give each case all its dimensions and its label.",
            )
    return n_dimensions


def _parse_labels(cases: list[_Case], *, as_numbers: bool) -> np.ndarray:
    """Give the last field of each case, as the name of a class or as a target for regression."""
    labels = np.array([case.fields[-1].strip() for case in cases])
    if not as_numbers:
        return labels
    by_row = pd.Series(labels, [case.row for case in cases], name="target")
    return parse_numbers(by_row, Options(decimal=".")).values.to_numpy()


def _parse_dimension(
    cases: list[_Case], dimension: int, labels: np.ndarray | None, *, has_stamps: bool
) -> DenseCurves | IrregularCurves:
    """Give one dimension of all cases. The curves are dense if they have no time stamps and are equally long."""
    pattern = STAMPED_POINT if has_stamps else PLAIN_POINT
    points = []
    for case_id, case in enumerate(cases):
        matches = re.findall(pattern, case.fields[dimension])
        if not matches:
            raise DataError(f"Row {case.row} has a dimension without values.", "Write ? for a missing value.")
        points += [(case_id, case.row, time, value) for time, value in matches]
    # The parsers name a bad cell by its index, so that holds the rows of the file.
    table = pd.DataFrame(points, columns=["id", "row", "time", "value"]).set_index("row")

    values = parse_numbers(table["value"].str.strip().replace("?", ""), Options(decimal=".")).values
    times = parse_times(table["time"], Options()).values if has_stamps else table.groupby("id").cumcount()
    groups = None if labels is None else labels[table["id"]]
    table = table.assign(time=times.array, value=values.array, group=groups)
    curves = IrregularCurves.from_table(table, group=None if labels is None else "group")
    lengths = np.bincount(table["id"])
    if has_stamps or lengths.min() < lengths.max():
        return curves
    return DenseCurves(values.to_numpy(float).reshape(len(cases), -1), np.arange(lengths[0]), groups=labels)
