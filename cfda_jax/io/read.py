"""One file as a cohort."""

import glob
import os
from pathlib import Path
from typing import Any

import pyarrow as pa

from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.data.aliases import FilePath
from cfda_jax.errors import DataError
from cfda_jax.io.build import Typed, cohort_of, typed_table
from cfda_jax.io.calls import offering_calls
from cfda_jax.io.collisions import refuse_colliding_ids
from cfda_jax.io.files import matching_files, naming
from cfda_jax.io.options import Options
from cfda_jax.io.pieces import Pieces, joined


def _typed(path: FilePath, files: Pieces, options: Options) -> Typed:
    """Parse all files as one table."""
    pieces = list(files.read(whole=True))
    sources, frames, schemas = zip(*pieces, strict=True)
    with naming(path):
        refuse_colliding_ids(pieces, options)
        # Among several files, a row goes by its file and its number.
        keys = [source.name for source in sources] if schemas[0].ids else None
        return typed_table(frames[0] if len(frames) == 1 else joined(list(frames), keys), schemas[-1], options)


def check_path(path: FilePath) -> None:
    """Raise unless this is the path of a file."""
    if not isinstance(path, str | os.PathLike):
        remedy = "For a table in memory use Trajectories.from_events."
        raise DataError(f"A {type(path).__name__} is not the path of a file.", remedy)


def read_with(path: FilePath, options: Options) -> tuple[Trajectories, Options]:
    """Read a cohort. Give also the options with what the data have shown, such as the unit."""
    check_path(path)
    paths = matching_files(path) if glob.has_magic(os.fspath(path)) else [Path(path).expanduser()]
    with offering_calls("cf.read", os.fspath(path), options):
        files = Pieces(paths, options)
        table = _typed(path, files, options)
        # The text of the cells is gone by now, and Arrow would keep its memory.
        pa.default_memory_pool().release_unused()
        with naming(path):
            return cohort_of(table, files.notes), table.rows.options


def read(path: FilePath, layout: str = "auto", **options: Any) -> Trajectories:
    """Read a file, or a folder of files, as a cohort.

    The file may be CSV, TSV or XES (also compressed), xlsx, Parquet, Feather, Stata, SPSS, SAS, .rda or .rds. All
    arguments after `layout` are keywords.

    Parameters
    ----------
    path : str or path
        The file. A folder may hold a file for each individual, or the parts of one table.
    layout : str
        The shape of the table, such as "events", "spells" or "wide". "auto" goes by the column names.
    id, time, state, start, end, duration, weight, group : label
        The columns with these roles, in any letter case. `id` may be a list. A time may be two columns, as in
        `time=["Date", "Time"]`.
    to, status, initial, milestones, censored : label
        As in `Trajectories.from_transitions`, `from_milestones` and `from_outcomes`. For "switches", `status` says
        whether a state starts or stops.
    ignore : label or list of labels
        Columns to pass over, although they could play a role.
    value_labels : bool
        Whether the labels of haven's columns in an R file take the place of their codes. By default they do not.
    covariates : list of labels
        Columns that are constant within an individual, such as the attributes of a log's cases. Where no column has
        such a name, "weekday", "hour", "month", "year" and "year_month" are those of `with_calendar`.
    first_value : bool
        Whether a covariate or a group that changes within an individual has its earliest value, or is refused.
    until : date, number, "last" or False
        When a log was exported, as in `Trajectories.from_events` and `from_spells`. By default a dated log is observed
        until its latest record. False ends each path at its last row.
    missing_id : {"refuse", "drop"}
        Whether rows without an id are refused, or left out with a warning.
    totals : bool
        Whether a row called "Total", "Sum" or "Mean" sums up the others and is left out, or is an individual.
    lifecycle : label or False
        The column that says whether a row starts or completes its activity. It is found by its name unless given.
        False reads each row as an event.
    changing : list of labels
        For events, spells and transitions, the covariates whose value on a row holds until the next row.
    inclusive : bool
        Whether a spell includes its last period, and a wide table's last column or the last row of events or of a
        binary table stands for one. By default the rows of a table with an "epoch" do.
    overnight : bool
        Whether a clock time that is earlier than the row before is on the next day. Full dates are never moved.
    timezone : str
        The zone of dates that name none, such as "Europe/Paris". Time then runs on evenly when the clocks change.
    missing_time : list or False
        Dates or numbers that stand for no time, such as "1900-01-01" or 9999. As an end such a time is open, and any
        other row that has it is left out. False says that there are none, apart from dates such as 9999-12-31.
    states : list
        All states, in order.
    columns, times : list
        For a table with a column per time, these columns and their times. For "binary", the columns of the states.
    bins, labels : list
        How real curves become states, as in `Trajectories.from_curves`.
    window : (float, float)
        The time over which spells were observed. Other paths are `cut` to it.
    unit, origin : str
        How dates and durations are counted, as in `Trajectories.from_events`.
    dayfirst : bool
        Whether 01/02/2024 is in February.
    time_format : str
        The codes of strptime, "h:m", "m:s", "y-m-d", "excel" or "number".
    missing : str or list
        The texts that stand for a missing state, beside the empty cell. By default they are found, and one that may be
        a state is refused.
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
    paths, _ = read_with(path, Options.of(layout=layout, **options))
    return paths
