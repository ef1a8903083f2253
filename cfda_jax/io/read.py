"""One file as a cohort."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from cfda_jax.aliases import FilePath
from cfda_jax.data.trajectories import Trajectories
from cfda_jax.errors import DataError
from cfda_jax.io.build import build, no_rows, without_empty_rows
from cfda_jax.io.formats.detect import read_tables
from cfda_jax.io.options import Options
from cfda_jax.io.roles import find_layout


@contextmanager
def naming(path: object) -> Iterator[None]:
    """Errors in this block name the file."""
    try:
        yield
    except DataError as error:
        raise error.within(path) from error.__cause__


def read_frame(path: FilePath, options: Options) -> pd.DataFrame:
    if not isinstance(path, str | os.PathLike):
        raise DataError("This is not the path of a file.", "For a table in memory use Trajectories.from_events.")
    (frame,) = read_tables(Path(path).expanduser(), options, whole=True)
    frame = without_empty_rows(frame)
    if frame.empty:
        raise no_rows()
    return frame


def read_with(path: FilePath, options: Options) -> Trajectories:
    with naming(path if isinstance(path, str | os.PathLike) else type(path).__name__):
        frame = read_frame(path, options)
        return build(frame, find_layout(frame, options), options)


def read(path: FilePath, layout: str = "auto", **options: Any) -> Trajectories:
    """Read a file as a cohort.

    The file may be CSV or TSV (also compressed), xlsx, Parquet, Feather, Stata, .rda or .rds. All arguments after
    `layout` are keywords.

    Parameters
    ----------
    path : str or path
        The file.
    layout : str
        The shape of the table: "events", "spells", "durations", "wide", "indicators" or "curves". "auto" goes by the
        column names.
    id, time, state, start, end, duration, weight, group : label
        The columns with these roles, in any letter case. `id` may be a list.
    states : list
        All states, in order.
    columns, times : list
        For a table with a column per time, these columns and their times.
    bins, labels : list
        How real curves become states, as in `Trajectories.from_curves`.
    window : (float, float)
        The time over which spells were observed. Other paths are `cut` to it.
    unit, origin : str
        How dates and durations are counted, as in `Trajectories.from_events`.
    dayfirst : bool
        Whether 01/02/2024 is in February.
    time_format : str
        The codes of strptime, "h:m", "m:s" or "number".
    missing : str or list
        The texts that stand for a missing state, beside the empty cell.
    sep, decimal, encoding : str
        How a text file is written, where that is not found.
    header : int
        The row of the column names, from 1.
    sheet : str or int
        The sheet of a workbook, or the data frame of an R file.

    Returns
    -------
    Trajectories
        The cohort. Its `notes` say how the file was understood.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     paths.to_events().to_csv(f"{folder}/paths.csv", index=False)
    ...     len(cf.read(f"{folder}/paths.csv"))
    200
    """
    return read_with(path, Options.of(layout=layout, **options))
