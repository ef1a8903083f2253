"""Reads curves from a file that holds a table, with a column per time or with a row per measurement."""

from pathlib import Path
from typing import Any

import numpy as np

from cfda_jax.curves.base import Curves
from cfda_jax.curves.containers import DenseCurves, IrregularCurves
from cfda_jax.data.aliases import FilePath
from cfda_jax.data.layouts.wide import require_one_row_each
from cfda_jax.data.roster import roster
from cfda_jax.errors import DataError, listing, warn
from cfda_jax.io.build import id_name
from cfda_jax.io.files import naming
from cfda_jax.io.formats.detect import read_tables
from cfda_jax.io.formats.table import Table
from cfda_jax.io.options import Options
from cfda_jax.io.read import check_path
from cfda_jax.io.recognition import schema_of
from cfda_jax.io.rows import no_rows, rows_of_individuals, without_empty_rows
from cfda_jax.io.schema import Schema, find_column, require_column
from cfda_jax.io.typed import Findings, typed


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
    settings = Options.of(layout="curves", **options)
    check_path(path)
    with naming(path):
        (table,) = read_tables(Path(path).expanduser(), settings, whole=True)
        frame = without_empty_rows(table.cells)
        if frame.empty:
            raise no_rows()
        table = table._replace(cells=frame)
        is_long = value is not None or settings.time is not None or find_column(list(frame.columns), "time") is not None
        curves = _from_long_table(table, value, settings) if is_long else _from_wide_table(table, settings)
        _check_for_empty_curves(curves)
    return curves


def _from_long_table(table: Table, value: Any, options: Options) -> IrregularCurves:
    """Build curves from the cells of a table with a row per measurement."""
    header = list(table.cells.columns)
    roles = {"time": require_column(header, options.time or "time", "time")}
    if options.group:
        roles["group"] = require_column(header, options.group, "group")
    id_names = np.atleast_1d(options.id or "id").tolist()
    id_columns = [require_column(header, name, "id") for name in id_names]
    value_column = require_column(header, value or "value", "value")

    # The reader parses the columns of a grid as numbers, so the values pass for a grid of one column.
    schema = Schema("curves", tuple(id_columns), roles, grid=(value_column,), is_text=table.is_text, sep=table.sep)
    findings = Findings(options)
    values = typed(rows_of_individuals(table.cells, schema, options).values, schema, findings)
    return IrregularCurves.from_table(
        values,
        id_columns,
        roles["time"],
        value_column,
        group=roles.get("group"),
        unit=findings.options.unit,
        origin=options.origin,
    )


def _from_wide_table(table: Table, options: Options) -> DenseCurves:
    """Build curves from the cells of a table with a row per individual and a column per time."""
    schema, _ = schema_of(table, options)
    cells = rows_of_individuals(table.cells, schema, options).values
    values = typed(cells, schema, Findings(options))
    people = roster(values, schema.ids or None, None, schema.roles.get("group"))
    require_one_row_each(values, people)
    ids = people.ids.set_names([id_name(name) for name in people.ids.names])
    return DenseCurves(values[list(schema.grid)], schema.times, ids, people.groups)


def _check_for_empty_curves(curves: Curves) -> None:
    """Raise if no curve has a value, and warn if some have none."""
    is_empty = curves.n_points == 0
    if is_empty.all():
        raise DataError("It has no values.", "Check the export that made it, and the columns that were named.")
    if is_empty.any():
        empty_ids = listing(curves.ids[is_empty])
        warn(f"Ids {empty_ids} have no values. To leave them out, take curves[curves.n_points > 0].")
