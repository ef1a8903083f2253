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
    """Read CSV or TSV (also compressed), xlsx, Parquet, Feather, Stata, .rda or .rds as a cohort.

    Its `notes` say how the file was understood.

    Parameters
    ----------
    layout : "events", "spells", "durations", "wide", "indicators" or "curves"; "auto" goes by the column names.
    id, time, state, start, end, duration, weight, group : column names, in any letter case. `id` may be a list.
    states : all labels, in order.
    columns, times : for a table with a column per time, these columns and their times.
    bins, labels : for real curves, as in `Trajectories.from_curves`.
    window : (start, end). Spells are observed over it; other paths are `cut` to it.
    unit, origin : for dates and durations, as in `Trajectories.from_events`.
    dayfirst, time_format : settle dates and times. `time_format` is strptime's codes, "h:m", "m:s" or "number".
    missing : the texts that stand for a missing state, beside the empty cell.
    sep, decimal, encoding, header : for text files, where they are not found. `header` is a row number, from 1.
    sheet : the sheet of a workbook, or the data frame of an R file.
    """
    return read_with(path, Options.of(layout=layout, **options))
