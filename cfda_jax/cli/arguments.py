"""The commands and their flags. No other library is imported, so that `--help` is instant."""

import argparse
from collections.abc import Sequence
from functools import partial
from typing import Any, NoReturn

from cfda_jax import __version__
from cfda_jax.cli import flag_types
from cfda_jax.cli.input_flags import add_input_flags

PURPOSES = {
    "demo": "encode and cluster 443,325 simulated discharge letters",
    "describe": "show how a file is understood, and summarise its paths",
    "encode": "find the optimal encoding",
    "mfpca": "find principal components of the state indicators; takes gaps and overlaps",
    "compare": "test whether, when and how the paths differ with covariates",
    "predict": "predict an outcome from the paths, and judge that by cross-validation",
    "forecast": "say which open cases of a log will be late, and how its backlog will go on",
    "chain": "fit a Markov chain, to exact times or to visits, with covariates",
    "mixture": "cluster paths by a mixture of Markov chains",
    "transform": "apply a saved model to new individuals, read and prepared as those of its fit were",
}
# The values of these flags may start with a negative number, which argparse would take for a flag.
_NUMBER_LISTS = ("--bins", "--times", "--window", "--knots", "--change-times")


class Parser(argparse.ArgumentParser):
    """A parser that takes no abbreviated flags, and refuses in one line."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"Error: {message}. See {self.prog} --help.\n")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Give the flags of a command line. An empty one prints the help."""
    words: list[str] = []
    for word in argv:
        if words and words[-1] in _NUMBER_LISTS:
            words[-1] += f"={word}"
        else:
            words.append(word)
    return build_parser().parse_args(words or ["--help"])


def build_parser() -> Parser:
    """Build the parser of all commands. The help lists each one's particular flags before the common ones."""
    parser = Parser(prog="cfda-jax", description="Categorical functional data analysis.")
    parser.add_argument("--version", action="version", version=f"cfda-jax {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands = {}
    for name, purpose in PURPOSES.items():
        commands[name] = subparsers.add_parser(
            name, help=purpose, description=purpose, usage=_usage(name), prog=f"cfda-jax {name}"
        )

    _add_demo(commands["demo"])
    _add_done(commands["describe"], "the states that finish a case of a log (default: inferred)")
    _add_encode(commands["encode"])
    _add_mfpca(commands["mfpca"])
    _add_compare(commands["compare"])
    _add_predict(commands["predict"])
    _add_forecast(commands["forecast"])
    _add_chain(commands["chain"])
    _add_mixture(commands["mixture"])
    _add_transform(commands["transform"])
    for name, command in commands.items():
        if name != "demo":
            add_input_flags(command)
        _add_output(command, has_report=name != "transform")
        _add_compute(command)
    return parser


def _usage(command: str) -> str:
    if command == "demo":
        return "%(prog)s [options]"
    if command == "transform":
        return "%(prog)s MODEL FILE [options]"
    return "%(prog)s FILE [options]"


def _add_output(parser: Parser, has_report: bool) -> None:
    add = parser.add_argument_group("results").add_argument
    add("--out", default="results", metavar="DIR", help="the folder for the results (default: results)")
    add("--json", action="store_true", help="print the summary as JSON")
    if has_report:
        add("--no-report", action="store_true", help="write no report.html")
        add("--show-ids", action="store_true", help="let report.html name individuals")
        add("--seed", type=flag_types.seed, default=0, help="for resamples, starts and samples (default: 0)")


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


def _add_formula(parser: Parser, flag: str, purpose: str, required: bool = False) -> None:
    parser.add_argument(flag, required=required, metavar="TERMS", help=f'{purpose}, such as "sex + age"')
    parser.add_argument("--drop-missing", action="store_true", help="leave out those who lack one of these covariates")


def _add_done(parser: Parser, purpose: str, required: bool = False) -> None:
    parser.add_argument("--done", type=flag_types.names, required=required, metavar="A,B", help=purpose)


def _add_decomposition(parser: Parser) -> None:
    """Add the flags that `encode` and `mfpca` share."""
    _add_basis(parser)
    add = parser.add_argument
    add("--components", type=flag_types.components, metavar="N", help="a count or a share of variance (default: all)")
    add("--bootstrap", type=int, default=0, metavar="N", help="resamples for confidence bands")
    add("--simultaneous", action="store_true", help="bands that hold each state's whole curve, not only each point")
    _add_types(parser, default=None)
    _add_formula(parser, "--membership", "with --clusters, the covariates of the types' odds")


def _add_types(parser: Parser, default: str | None) -> None:
    """Add the flags that ask for a typology."""
    add = parser.add_argument
    add(
        "--clusters",
        type=flag_types.type_counts,
        default=default,
        metavar="N",
        help="find types of paths: a number, or a range to choose from, such as 2-8 (default: %(default)s)",
    )
    add("--ward", action="store_true", help="find them by Ward's method, on --components or 90%% of the variance")


def _add_markov(parser: Parser) -> None:
    """Add the flags that `chain` and `mixture` share."""
    parser.set_defaults(observation="auto")
    observation = parser.add_mutually_exclusive_group()
    observation.add_argument(
        "--visits",
        dest="observation",
        action="store_const",
        const="visits",
        help="records are visits, and not the moments of jumps (default: on a coarse grid of times)",
    )
    observation.add_argument(
        "--exact-times",
        dest="observation",
        action="store_const",
        const="exact",
        help="records are the moments of jumps, even on a coarse grid or where they repeat",
    )
    add = parser.add_argument
    add(
        "--errors",
        choices=("robust", "model"),
        default="robust",
        help="the sandwich by individual, or the model's errors as in msm (default: robust)",
    )
    add(
        "--allowed",
        type=flag_types.names,
        metavar="A-B,B-C",
        help="the jumps that can happen (default: those in the data)",
    )
    add(
        "--exact-states",
        type=flag_types.names,
        default=[],
        metavar="A,B",
        help="for visits, dated states such as death",
    )


def _add_demo(parser: Parser) -> None:
    parser.add_argument("--letters", type=int, default=443_325, metavar="N", help="how many to simulate")
    _add_types(parser, default="4")


def _add_encode(parser: Parser) -> None:
    _add_decomposition(parser)
    parser.add_argument(
        "--smoothing", type=flag_types.smoothing, default=0, metavar="S", help="steadies rare states: a number, or auto"
    )


def _add_mfpca(parser: Parser) -> None:
    _add_decomposition(parser)
    parser.add_argument("--state-weights", default="equal", help="equal, variance, probability, or a number per state")


def _add_compare(parser: Parser) -> None:
    _add_basis(parser)
    _add_formula(parser, "--formula", "the covariates", required=True)
    _add_done(parser, "the states that finish a case; compares the time until one of them")
    parser.add_argument(
        "--bootstrap", type=int, default=999, metavar="N", help="resamples for the tests (default: 999)"
    )


def _add_predict(parser: Parser) -> None:
    add = parser.add_argument
    add("--outcome", required=True, metavar="COLUMN", help="what is to be predicted")
    add("--kind", choices=("class", "number"), help="default: class for text and for up to 10 whole numbers")
    add("--penalty", type=flag_types.penalty, default="auto", metavar="P", help="a number, or auto (default)")
    add("--no-jumps", dest="jumps", action="store_false", help="use the time in each state only, and count no jumps")
    _add_basis(parser)
    _add_formula(parser, "--formula", "covariates that also predict")


def _add_forecast(parser: Parser) -> None:
    _add_done(parser, "the states that finish a case", required=True)
    add = partial(parser.add_argument, type=float, required=True, metavar="TIME")
    add("--deadline", help="how long a case may take from its start, in --unit (default for dates: days)")
    add("--ahead", help="how far to look beyond the export, in the same unit")


def _add_chain(parser: Parser) -> None:
    _add_markov(parser)
    _add_formula(parser, "--formula", "the covariates that multiply the rates")
    add = parser.add_argument
    add(
        "--jump-formula",
        type=flag_types.assignment,
        action="append",
        default=[],
        metavar="A-B=TERMS",
        help="the covariates of one jump; give it once for each jump that has any",
    )
    add(
        "--change-times",
        type=flag_types.numbers,
        default=[],
        metavar="5,10",
        help="the times at which the rates may change",
    )
    add(
        "--misclassification", type=flag_types.names, metavar="TRUE-SEEN,...", help="the possible misreadings of visits"
    )
    add("--exact-first-visit", action="store_true", help="with --misclassification, no first visit is misread")
    add("--first-passage", type=flag_types.names, metavar="A,B", help="give the mean time to reach one of these states")
    add(
        "--within",
        type=flag_types.numbers,
        metavar="5,10",
        help="with --first-passage, give the chance within these times",
    )
    add("--since", type=float, metavar="TIME", help="with --first-passage, the time or age from which to look ahead")
    add(
        "--at",
        type=flag_types.assignments,
        metavar="A=1,B=2",
        help="with --first-passage, the covariates (default: their means)",
    )


def _add_mixture(parser: Parser) -> None:
    _add_markov(parser)
    _add_formula(parser, "--membership", "the covariates of the clusters' odds")
    add = parser.add_argument
    add(
        "--clusters",
        type=flag_types.cluster_range,
        default=[2],
        metavar="N",
        help="a number, or a range such as 1-8 (default: 2)",
    )
    add("--sojourn", default="auto", help="exponential, gamma, weibull, lognormal, piecewise or auto (default)")
    add("--starts", type=int, default=10, metavar="N", help="random starts (default: 10)")
    add("--solver", default="em", help="em or gradient")
    add("--max-iter", type=int, default=1000, metavar="N", help="default: 1000")


def _add_transform(parser: Parser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a model.cfda, or a types.cfda")
    parser.add_argument("--as-is", action="store_true", help="apply only the flags given here")
