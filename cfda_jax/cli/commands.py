"""Running a command, and writing its report.

Each command's file is imported only when it is needed, since start-up is much of a small job's time.
"""

import shlex
from argparse import Namespace
from collections.abc import Callable, Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from cfda_jax.cli.inputs import Input
from cfda_jax.cli.remembered import read_as_in_fit
from cfda_jax.cli.result_names import REPORT
from cfda_jax.cli.results import Results, collecting_results
from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.engine.progress import Stages
from cfda_jax.errors import identifying, revealed
from cfda_jax.io.schema import FILE
from cfda_jax.report.content import Content

TITLES = {
    "describe": "Paths",
    "encode": "Optimal encoding",
    "mfpca": "MFPCA",
    "mixture": "Markov mixture",
    "compare": "Comparison",
    "chain": "Markov chain",
    "predict": "Prediction",
    "forecast": "Forecast",
}


class Analysis(NamedTuple):
    """The title and the content of a command's report."""

    title: str
    content: Content


def run(flags: Namespace, argv: Sequence[str], warnings: list[str], stages: Stages) -> Results:
    """Run a command and publish its files. The caller adds to `warnings` as they come."""
    with collecting_results(flags, stages) as results:
        if flags.command == "transform":
            _transform(flags, results)
        else:
            analysis = analyse(flags, results)
            if not flags.no_report:
                _write_report(analysis, flags, argv, warnings, results)
    results.facts["warnings"] = [revealed(warning) for warning in warnings]
    return results


def analyse(flags: Namespace, results: Results) -> Analysis:
    """Do the work of a command that has a report, and write all its other results."""
    if flags.command == "demo":
        from cfda_jax.cli import demo

        return Analysis("Simulated discharge letters", demo.run(flags, results))

    with results.stages.if_long("Reading"):
        source = Input(flags)
        _say_notes(source, results)
    results.stages.begin("Describing" if flags.command == "describe" else "Fitting")
    run_command = _import_command(flags.command)
    content = run_command(flags, source, results)

    name = Path(source.name).name
    if len(flags.files) == 1 and _are_files_personal(flags, content.paths):
        name = identifying(name)
    subject = TITLES[flags.command] if content.types is None else "Types and components"
    return Analysis(f"{subject} of {name}", content)


def _import_command(command: str) -> Callable[[Namespace, Input, Results], Content]:
    if command == "describe":
        from cfda_jax.cli.describe import run as run_command
    elif command == "compare":
        from cfda_jax.cli.compare import run as run_command
    elif command == "predict":
        from cfda_jax.cli.predict import run as run_command
    elif command == "forecast":
        from cfda_jax.cli.forecast import run as run_command
    elif command == "chain":
        from cfda_jax.cli.chain import run as run_command
    elif command == "mixture":
        from cfda_jax.cli.mixture import run as run_command
    else:
        from cfda_jax.cli.components import run as run_command
    return run_command


def _transform(flags: Namespace, results: Results) -> None:
    from cfda_jax.cli import transform
    from cfda_jax.saving.files import load_with_preparation

    model, preparation = load_with_preparation(flags.model)
    with results.stages.if_long("Reading"):
        source = Input(flags) if flags.as_is else read_as_in_fit(flags, preparation or {})
        _say_notes(source, results)
    results.stages.begin("Applying the model")
    transform.run(model, flags, source, results)


def _say_notes(source: Input, results: Results) -> None:
    """Say how the files were read and prepared."""
    notes = [revealed(note) for note in source.sample().notes] + source.remarks
    lines = [f"{source.name}:"] + [f"  {note}" for note in notes]
    results.say("\n".join(lines), notes=notes)


def _write_report(
    analysis: Analysis, flags: Namespace, argv: Sequence[str], warnings: list[str], results: Results
) -> None:
    results.stages.begin("Writing the report")
    from cfda_jax.report.page import render

    command_line = _command_line(argv, flags, analysis.content.paths)
    page = render(analysis.title, command_line, warnings, analysis.content, show_ids=flags.show_ids)
    results.draft(REPORT).write_text(page, encoding="utf-8", errors="replace")


def _are_files_personal(flags: Namespace, paths: Trajectories) -> bool:
    """Tell whether a file on the command line may be named after an individual, as when each has a file."""
    if flags.command == "demo":
        return False
    if len(flags.files) > 1 or len(paths) == 1:
        return True
    is_file_name_in_id = FILE in paths.ids.names
    return is_file_name_in_id and Path(flags.files[0]).expanduser().is_file()


def _command_line(argv: Sequence[str], flags: Namespace, paths: Trajectories) -> str:
    """Give the command as it was typed, with the files and folders marked that may name somebody."""
    personal_words = set()
    if _are_files_personal(flags, paths):
        personal_words = {*flags.files, flags.out, f"--out={flags.out}"}
    pieces = ["cfda-jax"]
    for is_personal, words in groupby(argv, key=lambda word: word in personal_words):
        text = shlex.join(words)
        pieces.append(identifying(text) if is_personal else text)
    return " ".join(pieces)
