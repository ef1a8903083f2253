"""The flags that say how a command's files are read, and how their paths are prepared.

A flag that is not given is None, even a switch. So `transform` can tell where to use what a model remembers.
"""

from argparse import ArgumentParser
from collections.abc import Callable

from cfda_jax.cli.flag_types import milestones, names, numbers, one_or_two_names, until

# These flags are passed on to the reader, as the options of the same names.
READING = (
    "layout", "id", "time", "state", "start", "end", "duration", "weight", "group", "states", "columns", "times",
    "bins", "labels", "window", "unit", "origin", "time_format", "dayfirst", "missing",
    "sep", "decimal", "encoding", "header", "sheet",
    "covariates", "to", "status", "initial", "milestones", "inclusive", "overnight", "censored", "value_labels",
    "changing", "until", "missing_id", "totals", "lifecycle", "ignore", "timezone", "missing_time", "first_value",
)  # fmt: skip
# These edit the paths that were read.
PREPARING = (
    "drop_instants", "min_duration", "fill_gaps", "censor", "censor_start", "absorbing", "gaps", "censor_depends_on",
    "cut", "cut_start", "prolong", "log_time", "normalize_time", "design", "design_unit",
    "working_hours", "working_days", "holidays",
)  # fmt: skip

AddArgument = Callable[..., object]


def flag_name(option: str) -> str:
    """Spell an option as it is typed, such as --min-duration for min_duration."""
    return f"--{option.replace('_', '-')}"


def add_input_flags(parser: ArgumentParser) -> None:
    """Give a command its files, and the flags for reading and preparing them."""
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="a file or a folder; several, or a quoted pattern, are streamed"
    )
    reading = parser.add_argument_group("reading")
    _add_column_flags(reading.add_argument)
    _add_time_flags(reading.add_argument)
    _add_file_flags(reading.add_argument)
    preparing = parser.add_argument_group("preparing, in this order")
    _add_preparing_flags(preparing.add_argument)


def _add_column_flags(add: AddArgument) -> None:
    """Add the flags on the table's layout, and on what its columns mean."""
    add("--layout", help="events, spells, wide, or another of the manual's (default: by the column names)")
    add("--id", type=names, metavar="A,B", help="the column, or columns, that name an individual")
    for role in ("time", "start", "end"):
        add(f"--{role}", type=one_or_two_names, metavar="COLUMN", help=f"the {role} column, or its two as DATE,CLOCK")
    for role in ("state", "duration"):
        add(f"--{role}", metavar="COLUMN", help=f"the {role} column, if it has another name")
    add("--to", metavar="COLUMN", help="for rows of transitions, the state that each leads to")
    add(
        "--status",
        metavar="COLUMN",
        help="whether a transition or an outcome happened, or whether a state starts or stops",
    )
    add("--milestones", type=milestones, metavar="STATE=TIME:STATUS,...", help="for a row per individual")
    add(
        "--initial",
        metavar="LABEL",
        help="the state in which all paths start, for milestones, outcomes and transitions",
    )
    add(
        "--censored",
        type=names,
        metavar="A,B",
        help="for outcomes, the labels or the status which mean that nothing happened",
    )
    add("--ignore", type=names, metavar="A,B", help="columns to pass over, although they could play a role")
    add("--weight", metavar="COLUMN", help="case weights")
    add("--group", metavar="COLUMN", help="a column that is constant within an individual, to group the plots")
    add("--covariates", type=names, metavar="A,B", help="columns that are constant within an individual")
    add("--first-value", action="store_const", const=True, help="a covariate or group that changes has its first value")
    add("--changing", type=names, metavar="A,B", help="for a chain, covariates whose value holds until the next row")
    add("--states", type=names, metavar="A,B", help="all states, in order")
    add(
        "--columns", type=names, metavar="A,B", help="the columns that stand for times, or in a binary table for states"
    )
    add("--times", type=numbers, metavar="0,1", help="the times of these columns")
    add("--bins", type=numbers, metavar="EDGES", help="bin real curves, such as -inf,150,300,inf")
    add("--labels", type=names, metavar="A,B", help="the states that these bins stand for")


def _add_time_flags(add: AddArgument) -> None:
    """Add the flags on which rows count, and on what their times mean."""
    add("--window", type=numbers, metavar="START,END", help="the common window of observation")
    add(
        "--until",
        type=until,
        metavar="DATE",
        help="when a log was exported, last, or none to end each path at its last row (default: a dated log is "
        "observed until its latest record)",
    )
    add("--missing-id", choices=("refuse", "drop"), help="what becomes of rows without an id (default: refuse)")
    add("--totals", action="store_const", const=True, help="leave out the rows called Total, Sum or Mean")
    add("--no-totals", dest="totals", action="store_const", const=False, help="read them as individuals")
    add("--lifecycle", metavar="COLUMN", help="the column of start and complete (default: by its name)")
    add("--no-lifecycle", dest="lifecycle", action="store_const", const=False, help="read each row as an event")
    add("--unit", help="for dates and durations: seconds, minutes, hours, days, weeks, months or years")
    add("--origin", help="start (each individual's own) or calendar")
    add("--time-format", metavar="FORMAT", help="strptime's codes, h:m, m:s, y-m-d, excel or number")
    add("--dayfirst", action="store_const", const=True, help="01/02/2024 is 1 February")
    add("--monthfirst", dest="dayfirst", action="store_const", const=False, help="01/02/2024 is 2 January")
    add(
        "--inclusive", action="store_const", const=True, help="a spell includes its end, and a last column or row lasts"
    )
    add("--exclusive", dest="inclusive", action="store_const", const=False, help="a spell does not include its end")
    add("--overnight", action="store_const", const=True, help="an earlier clock time is on the next day")
    add("--no-overnight", dest="overnight", action="store_const", const=False, help="sort the rows by their clock")
    add("--timezone", metavar="ZONE", help="the zone of local times, such as Europe/Paris")
    add("--missing-time", type=names, metavar="A,B", help="dates or numbers that stand for no time, such as 1900-01-01")
    add("--no-missing-time", dest="missing_time", action="store_const", const=False, help="such times are real")


def _add_file_flags(add: AddArgument) -> None:
    """Add the flags on how the files are written, and on streaming them."""
    add("--missing", type=names, metavar="A,B", help="texts that stand for a missing state")
    add("--value-labels", action="store_const", const=True, help="use the labels of haven's columns in an R file")
    add("--value-codes", dest="value_labels", action="store_const", const=False, help="use their codes")
    add("--sep", help="the character between cells")
    add("--decimal", help="the decimal mark, . or ,")
    add("--encoding", help="the text encoding, such as cp1250")
    add("--header", type=int, metavar="ROW", help="the row of the column names, from 1")
    add("--sheet", help="the sheet of a workbook, or the data frame of an R file")
    add("--stream", action="store_true", help="read in batches, for a file beyond memory")
    add("--batch-size", type=int, default=1 << 20, metavar="ROWS", help="rows in a batch")


def _add_preparing_flags(add: AddArgument) -> None:
    add("--drop-instants", action="store_const", const=True, help="keep only the last state at each time")
    add("--min-duration", type=float, metavar="TIME", help="leave out shorter paths")
    add("--fill-gaps", metavar="LABEL", help="make the gaps a state")
    add("--working-hours", metavar="FROM-TO", help="count working time only, in these hours (default: 08:00-18:00)")
    add("--working-days", metavar="DAYS", help="count working time only, on these days (default: Mon-Fri)")
    add("--holidays", type=names, metavar="DATE,DATE", help="count working time only, without these dates")
    add("--censor", type=float, metavar="END", help="end the window here; what was not observed is unknown")
    add("--censor-start", type=float, metavar="START", help="with --censor, start the window here")
    add("--absorbing", type=names, metavar="A,B", help="with --censor, states such as death, which last")
    add("--gaps", choices=("unobserved", "empty"), help="with --censor, what a gap is (default: unobserved)")
    add("--censor-depends-on", type=names, metavar="A,B", help="with --censor, covariates that follow-up depends on")
    add("--cut", type=float, metavar="END", help="end all paths here; short ones stay in a state that nobody leaves")
    add("--cut-start", type=float, metavar="START", help="with --cut, start all paths here")
    add("--prolong", type=names, metavar="A,B", help="with --cut, the last states that go on: some, all or none")
    add("--log-time", action="store_const", const=True, help="use log(1 + time)")
    add("--normalize-time", action="store_const", const=True, help="stretch each path to run from 0 to 1")
    add("--design", choices=("sampling", "frequency"), help="what the weights mean (default: sampling)")
    add("--design-unit", metavar="COLUMN", help="the subject or household whose paths are not independent, or none")
