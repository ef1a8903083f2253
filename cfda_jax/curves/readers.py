"""Curves from tables, and from the .ts format of the UEA and UCR archives."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.curves.containers import DenseCurves, IrregularCurves
from cfda_jax.curves.multivariate import MultivariateCurves
from cfda_jax.data.aliases import FilePath
from cfda_jax.data.layouts.wide import require_one_row_each
from cfda_jax.data.roster import roster
from cfda_jax.errors import DataError, listing, warn
from cfda_jax.io.build import id_name
from cfda_jax.io.files import naming
from cfda_jax.io.formats.compressed import check_content
from cfda_jax.io.formats.delimited import utf8_blocks
from cfda_jax.io.layout import Layout, find_column, require_column
from cfda_jax.io.options import Options
from cfda_jax.io.parsing.numbers import parse_numbers
from cfda_jax.io.parsing.times import parse_times
from cfda_jax.io.read import read_frame
from cfda_jax.io.roles import find_layout
from cfda_jax.io.typed import typed

# A .ts file takes about so many bytes for each of its own.
TEXT_COST = 8


def _checked(curves: Any) -> Any:
    empty = curves.n_points == 0
    if empty.all():
        raise DataError("It has no values.", "Check the export that made it, and the columns that were named.")
    if empty.any():
        warn(f"Ids {listing(curves.ids[empty])} have no values. To leave them out, take curves[curves.n_points > 0].")
    return curves


def read_csv(path: FilePath, value: Any = None, **options: Any) -> DenseCurves | IrregularCurves:
    """Read curves from a table with a column per time, or with a row per measurement.

    The second has the columns id, time and value, or those named by `id`, `time` and `value`. The other keywords, and
    the file formats, are those of `cf.read`.

    Parameters
    ----------
    path : str or path
        The file.
    value : label or None
        The column that holds the values.

    Returns
    -------
    DenseCurves or IrregularCurves
        The first for a column per time, and the second for a row per measurement.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (file := pathlib.Path(folder, "curves.csv")).write_text("id,0,1\\nA,2,3")
    ...     read_csv(file)
    DenseCurves(1 curves, 2 points, times 0 to 1)
    """
    chosen = Options.of(layout="curves", **options)
    with naming(path):
        frame = read_frame(path, chosen)
        header = list(frame.columns)
        long = value is not None or chosen.time is not None or find_column(header, "time") is not None
        if long:
            roles = {"time": require_column(header, chosen.time or "time", "time")}
            roles |= {"group": require_column(header, chosen.group, "group")} if chosen.group else {}
            ids = [require_column(header, name, "id") for name in np.atleast_1d(chosen.id or "id").tolist()]
            measured = require_column(header, value or "value", "value")
            table = typed(frame, Layout("curves", ids, roles, [measured], None), chosen)
            return _checked(
                IrregularCurves.from_table(
                    table,
                    ids,
                    roles["time"],
                    measured,
                    group=roles.get("group"),
                    unit=chosen.unit,
                    origin=chosen.origin,
                )
            )
        layout = find_layout(frame, chosen)
        table = typed(frame, layout, chosen)
        people = roster(table, layout.ids or None, None, layout.roles.get("group"))
        require_one_row_each(table, people)
        ids = people.ids.set_names(list(map(id_name, people.ids.names)))
        return _checked(DenseCurves(table[layout.grid], layout.times, ids, people.groups))


def _dimension(cells: list[tuple[int, str]], stamped: bool, labels: Any) -> DenseCurves | IrregularCurves:
    """One dimension, from each case's row number and text."""
    pattern = r"\(([^()]*),([^(),]*)\)" if stamped else r"()([^,]+)"
    points = [(case, row, *point) for case, (row, text) in enumerate(cells) for point in re.findall(pattern, text)]
    table = pd.DataFrame(points, columns=["id", "row", "time", "value"]).set_index("row")
    if table["id"].nunique() < len(cells):
        empty = next(row for case, (row, _) in enumerate(cells) if case not in set(table["id"]))
        raise DataError(f"Row {empty} has a dimension without values.", "Write ? for a missing value.")
    values = parse_numbers(table["value"].str.strip().replace("?", ""), Options(decimal="."))
    times = parse_times(table["time"], Options()) if stamped else table.groupby("id").cumcount()
    table = table.assign(time=times.array, value=values.array, group=None if labels is None else labels[table["id"]])
    curves = IrregularCurves.from_table(table, group=None if labels is None else "group")
    lengths = np.bincount(table["id"])
    if stamped or lengths.min() < lengths.max():
        return curves
    return DenseCurves(values.to_numpy(float).reshape(len(cells), -1), np.arange(lengths[0]), None, labels)


def read_ts(path: FilePath) -> DenseCurves | IrregularCurves | MultivariateCurves:
    """Read a .ts file of the UEA and UCR archives.

    Parameters
    ----------
    path : str or path
        The file.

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
        check_content(file := Path(path).expanduser(), TEXT_COST)
        text = b"".join(utf8_blocks(file, Options())).decode()
        lines = [(row, line.strip()) for row, line in enumerate(text.splitlines(), 1)]
        lines = [(row, line) for row, line in lines if line and line[0] not in "#%"]
        tags = {line.lower().split()[0]: line.lower().split()[1:2] == ["true"] for _, line in lines if line[0] == "@"}
        # Colons part the dimensions, but not those within a time stamp's brackets.
        cases = [
            (row, re.split(r":(?![^(]*\))" if tags.get("@timestamps") else ":", line))
            for row, line in lines
            if line[0] != "@"
        ]
        if "@data" not in tags or not cases:
            raise DataError("It has no cases under a line @data.", "Give a .ts file; for tables use read_csv.")
        labelled, width = bool(tags.get("@classlabel") or tags.get("@targetlabel")), len(cases[0][1])
        for row, parts in cases:
            if len(parts) != width or width <= labelled:
                raise DataError(
                    f"Row {row} has {len(parts)} parts between colons.",
                    "Give each case all its dimensions and its label.",
                )
        labels = np.array([parts[-1].strip() for _, parts in cases]) if labelled else None
        if labels is not None and tags.get("@targetlabel"):
            labels = parse_numbers(
                pd.Series(labels, [row for row, _ in cases], name="target"), Options(decimal=".")
            ).to_numpy()
        dimensions = [
            _dimension([(row, parts[place]) for row, parts in cases], bool(tags.get("@timestamps")), labels)
            for place in range(width - labelled)
        ]
    return dimensions[0] if len(dimensions) == 1 else MultivariateCurves(dimensions)
