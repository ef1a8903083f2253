"""The commands and their flags. Only the standard library is imported, so that `--help` is instant."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from cfda_jax import __version__

READING = (
    *("layout", "id", "time", "state", "start", "end", "duration", "weight", "group", "states", "columns", "times"),
    *("bins", "labels", "window", "unit", "origin", "time_format", "dayfirst", "missing"),
    *("sep", "decimal", "encoding", "header", "sheet"),
    *("covariates", "to", "status", "initial", "milestones", "inclusive", "overnight", "censored", "value_labels"),
    *("changing", "until", "missing_id", "lifecycle"),
)
PREPARING = (
    *("drop_instants", "min_duration", "fill_gaps", "censor", "censor_start", "absorbing", "gaps", "censor_depends_on"),
    *("cut", "cut_start", "prolong", "log_time", "normalize_time"),
    *("design", "design_unit"),
)


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"Error: {message}. See {self.prog} --help.\n")


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def numbers(text: str) -> list[float]:
    try:
        return [float(name) for name in names(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is no list of numbers, such as 0,1.5,3") from None


def milestones(text: str) -> dict[str, list[str]]:
    pairs = [name.split("=") for name in names(text)]
    if any(len(pair) != 2 for pair in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} is no list such as Ill=ptime:pstat,Dead=futime:death")
    return {state.strip(): [own.strip() for own in columns.split(":")] for state, columns in pairs}


def assignment(text: str) -> tuple[str, str]:
    name, _, value = (part.strip() for part in text.partition("="))
    if not name or not value:
        raise argparse.ArgumentTypeError(f"{text!r} needs = between its two parts")
    return name, value


def assignments(text: str) -> dict[str, str]:
    return dict(map(assignment, names(text)))


def components(text: str) -> int | float:
    return int(text) if text.isdecimal() else float(text)


def smoothing(text: str) -> str | float:
    return text if text == "auto" else float(text)


def penalty(text: str) -> str | float:
    """argparse's message for a bad value names this function."""
    return smoothing(text)


def cluster_range(text: str) -> list[int]:
    spans = [re.fullmatch(r"([0-9]{1,3})(?:-([0-9]{1,3}))?", name) for name in names(text)]
    sizes = [size for span in spans if span for size in range(int(span[1]), int(span[2] or span[1]) + 1)]
    if not all(spans) or not sizes:
        raise argparse.ArgumentTypeError(f"{text!r} is no number or range, such as 4 or 1-8")
    return sizes


def until(text: str) -> str | bool:
    return False if text.strip().lower() == "none" else text


def seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is no whole number of 0 or more")
    return int(text)


def _add_input(parser: Parser) -> None:
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="a file or a folder; several, or a quoted pattern, are streamed"
    )
    add = parser.add_argument_group("reading").add_argument
    add("--layout", help="events, spells, wide, or another of the manual's (default: by the column names)")
    add("--id", type=names, metavar="A,B", help="the column, or columns, that name an individual")
    for role in ("time", "state", "start", "end", "duration"):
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
    add("--weight", metavar="COLUMN", help="case weights")
    add("--group", metavar="COLUMN", help="a column that is constant within an individual, to group the plots")
    add("--covariates", type=names, metavar="A,B", help="columns that are constant within an individual")
    add("--changing", type=names, metavar="A,B", help="for a chain, covariates whose value holds until the next row")
    add("--states", type=names, metavar="A,B", help="all states, in order")
    add(
        "--columns", type=names, metavar="A,B", help="the columns that stand for times, or in a binary table for states"
    )
    add("--times", type=numbers, metavar="0,1", help="the times of these columns")
    add("--bins", type=numbers, metavar="EDGES", help="bin real curves, such as -inf,150,300,inf")
    add("--labels", type=names, metavar="A,B", help="the states that these bins stand for")
    add("--window", type=numbers, metavar="START,END", help="the common window of observation")
    add(
        "--until",
        type=until,
        metavar="DATE",
        help="when a log was exported, last, or none to end each path at its last row (default: a dated log is "
        "observed until its latest record)",
    )
    add("--missing-id", choices=("refuse", "drop"), help="what becomes of rows without an id (default: refuse)")
    add("--lifecycle", metavar="COLUMN", help="the column of start and complete (default: by its name)")
    add("--no-lifecycle", dest="lifecycle", action="store_const", const=False, help="read each row as an event")
    add("--unit", help="for dates and durations: seconds, minutes, hours, days, weeks, months or years")
    add("--origin", help="start (each individual's own) or calendar")
    add("--time-format", metavar="FORMAT", help="strptime's codes, h:m, m:s, excel or number")
    add("--dayfirst", action="store_const", const=True, help="01/02/2024 is 1 February")
    add("--monthfirst", dest="dayfirst", action="store_const", const=False, help="01/02/2024 is 2 January")
    add(
        "--inclusive", action="store_const", const=True, help="a spell includes its end, and a last column or row lasts"
    )
    add("--exclusive", dest="inclusive", action="store_const", const=False, help="a spell does not include its end")
    add("--overnight", action="store_const", const=True, help="an earlier clock time is on the next day")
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
    add = parser.add_argument_group("preparing, in this order").add_argument
    add("--drop-instants", action="store_const", const=True, help="keep only the last state at each time")
    add("--min-duration", type=float, metavar="TIME", help="leave out shorter paths")
    add("--fill-gaps", metavar="LABEL", help="make the gaps a state")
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


def _add_output(parser: Parser, report: bool = True) -> None:
    add = parser.add_argument_group("results").add_argument
    add("--out", default="results", metavar="DIR", help="the folder for the results (default: results)")
    add("--json", action="store_true", help="print the summary as JSON")
    if report:
        add("--no-report", action="store_true", help="write no report.html")
        add("--show-ids", action="store_true", help="let report.html name individuals")
        add("--seed", type=seed, default=0, help="for resamples, starts and samples (default: 0)")


def _add_compute(parser: Parser) -> None:
    add = parser.add_argument_group("computing").add_argument
    add("--device", choices=("cpu", "gpu"), help="default: JAX's")
    add("--dtype", choices=("float64", "float32"), help="default: float64")
    add("--memory", default="1GiB", metavar="SIZE", help="the budget for working memory (default: 1GiB)")


def _add_basis(parser: Parser) -> None:
    add = parser.add_argument
    add(
        "--basis",
        default="bspline:10",
        help="bspline:N[:ORDER], fourier:N, polynomial:N or step:N (default: bspline:10)",
    )
    add("--knots", help="quantile, or the interior knots of the B-splines, such as 3,6,12")


def _add_formula(parser: Parser, name: str, purpose: str, required: bool = False) -> None:
    parser.add_argument(name, required=required, metavar="TERMS", help=f'{purpose}, such as "sex + age"')
    parser.add_argument("--drop-missing", action="store_true", help="leave out those who lack one of these covariates")


def _add_decomposition(parser: Parser) -> None:
    _add_basis(parser)
    add = parser.add_argument
    add("--components", type=components, metavar="N", help="a count or a share of variance (default: all)")
    add("--bootstrap", type=int, default=0, metavar="N", help="resamples for confidence bands")
    add("--simultaneous", action="store_true", help="bands that hold each state's whole curve, not only each point")
    add("--clusters", type=int, metavar="N", help="Ward clusters, on --components or else on 90%% of the variance")


def _add_observation(parser: Parser) -> None:
    parser.set_defaults(observation="auto")
    kinds = parser.add_mutually_exclusive_group()
    for flag, kind, meaning in (
        ("--visits", "visits", "records are visits, and not the moments of jumps (default: on a coarse grid of times)"),
        ("--exact-times", "exact", "records are the moments of jumps, even on a coarse grid or where they repeat"),
    ):
        kinds.add_argument(flag, dest="observation", action="store_const", const=kind, help=meaning)
    add = parser.add_argument
    add(
        "--errors",
        choices=("robust", "model"),
        default="robust",
        help="the sandwich by individual, or the model's errors as in msm (default: robust)",
    )
    add("--allowed", type=names, metavar="A-B,B-C", help="the jumps that can happen (default: those in the data)")
    add("--exact-states", type=names, default=[], metavar="A,B", help="for visits, dated states such as death")


def _add_chain(parser: Parser) -> None:
    _add_observation(parser)
    _add_formula(parser, "--formula", "the covariates that multiply the rates")
    add = parser.add_argument
    add(
        "--jump-formula",
        type=assignment,
        action="append",
        default=[],
        metavar="A-B=TERMS",
        help="the covariates of one jump; give it once for each jump that has any",
    )
    add("--change-times", type=numbers, default=[], metavar="5,10", help="the times at which the rates may change")
    add("--misclassification", type=names, metavar="TRUE-SEEN,...", help="the possible misreadings of visits")
    add("--exact-first-visit", action="store_true", help="with --misclassification, no first visit is misread")
    add("--first-passage", type=names, metavar="A,B", help="give the mean time to reach one of these states")
    add("--within", type=numbers, metavar="5,10", help="with --first-passage, give the chance within these times")
    add("--since", type=float, metavar="TIME", help="with --first-passage, the time or age from which to look ahead")
    add("--at", type=assignments, metavar="A=1,B=2", help="with --first-passage, the covariates (default: their means)")


def build_parser() -> Parser:
    parser = Parser(prog="cfda-jax", description="Categorical functional data analysis.")
    parser.add_argument("--version", action="version", version=f"cfda-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    purposes = {
        "demo": "encode and cluster 443,325 simulated discharge letters",
        "describe": "show how a file is understood, and summarise its paths",
        "encode": "find the optimal encoding",
        "mfpca": "find principal components of the state indicators; takes gaps and overlaps",
        "compare": "test whether, when and how the paths differ with covariates",
        "predict": "predict an outcome from the paths, and judge that by cross-validation",
        "chain": "fit a Markov chain, to exact times or to visits, with covariates",
        "mixture": "cluster paths by a mixture of Markov chains",
        "transform": "apply a saved model to new individuals, read and prepared as those of its fit were",
    }
    sub = {
        name: commands.add_parser(
            name, help=text, description=text, usage=f"%(prog)s {arguments}[options]", prog=f"cfda-jax {name}"
        )
        for name, text in purposes.items()
        for arguments in [{"demo": "", "transform": "MODEL FILE "}.get(name, "FILE ")]
    }
    sub["demo"].add_argument("--letters", type=int, default=443_325, metavar="N", help="how many to simulate")
    _add_decomposition(sub["encode"])
    _add_decomposition(sub["mfpca"])
    sub["mfpca"].add_argument(
        "--state-weights", default="equal", help="equal, variance, probability, or a number per state"
    )
    sub["encode"].add_argument(
        "--smoothing", type=smoothing, default=0, metavar="S", help="steadies rare states: a number, or auto"
    )
    _add_basis(sub["compare"])
    _add_formula(sub["compare"], "--formula", "the covariates", required=True)
    sub["compare"].add_argument(
        "--bootstrap", type=int, default=999, metavar="N", help="resamples for the tests (default: 999)"
    )
    add = sub["predict"].add_argument
    add("--outcome", required=True, metavar="COLUMN", help="what is to be predicted")
    add("--kind", choices=("class", "number"), help="default: class for text and for up to 10 whole numbers")
    add("--penalty", type=penalty, default="auto", metavar="P", help="a number, or auto (default)")
    _add_basis(sub["predict"])
    _add_formula(sub["predict"], "--formula", "covariates that also predict")
    _add_chain(sub["chain"])
    _add_observation(sub["mixture"])
    _add_formula(sub["mixture"], "--membership", "the covariates of the clusters' odds")
    add = sub["mixture"].add_argument
    add(
        "--clusters", type=cluster_range, default=[2], metavar="N", help="a number, or a range such as 1-8 (default: 2)"
    )
    add("--sojourn", default="auto", help="exponential, gamma, weibull, lognormal, piecewise or auto (default)")
    add("--starts", type=int, default=10, metavar="N", help="random starts (default: 10)")
    add("--solver", default="em", help="em or gradient")
    add("--max-iter", type=int, default=1000, metavar="N", help="default: 1000")
    sub["transform"].add_argument("model", metavar="MODEL", help="a model.cfda")
    sub["transform"].add_argument("--as-is", action="store_true", help="apply only the flags given here")
    for name, command in sub.items():
        if name != "demo":
            _add_input(command)
        _add_output(command, report=name != "transform")
        _add_compute(command)
    return parser


def parse(argv: Sequence[str]) -> argparse.Namespace:
    words: list[str] = []
    for word in argv:
        # argparse would take a list that starts with a negative number for a flag.
        if words and words[-1] in ("--bins", "--times", "--window", "--knots", "--change-times"):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return build_parser().parse_args(words or ["--help"])
