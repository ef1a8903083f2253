"""Runs a command. Each imports only what it needs, since start-up is much of a small job's time."""

import shlex
from argparse import Namespace
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

from cfda_jax.cli.inputs import Input, as_in_the_fit, compute_of
from cfda_jax.cli.result_names import REPORT
from cfda_jax.cli.results import Results, results_of
from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.engine.progress import Stages
from cfda_jax.errors import identifying, revealed
from cfda_jax.io.layout import FILE

TITLES = {
    "describe": "Paths",
    "encode": "Optimal encoding",
    "mfpca": "MFPCA",
    "mixture": "Markov mixture",
    "compare": "Comparison",
    "chain": "Markov chain",
    "predict": "Prediction",
}


def _transform(flags: Namespace, results: Results) -> None:
    from cfda_jax.cli.fitting import apply
    from cfda_jax.saving.files import load_with_preparation

    model, preparation = load_with_preparation(flags.model)
    with results.stages.if_long("Reading"):
        source = Input(flags) if flags.as_is else as_in_the_fit(flags, preparation or {})
        _say_notes(source, results)
    results.stages.begin("Applying the model")
    apply(model, flags, source, results)


def _say_notes(source: Input, results: Results) -> None:
    notes = [*map(revealed, source.sample().notes), *source.remarks]
    results.say("\n".join([f"{source.name}:", *(f"  {note}" for note in notes)]), notes=notes)


def _are_files_personal(flags: Namespace, paths: Trajectories) -> bool:
    """Tell whether a path on the command line may be named after an individual, as when each has a file."""
    if flags.command == "demo":
        return False
    if len(flags.files) > 1 or len(paths) == 1:
        return True
    return FILE in paths.ids.names and Path(flags.files[0]).expanduser().is_file()


def _command_line(argv: Sequence[str], flags: Namespace, paths: Trajectories) -> str:
    """Give the command as it was typed, with the paths marked that may name somebody."""
    personal = {*flags.files, flags.out, f"--out={flags.out}"} if _are_files_personal(flags, paths) else set()
    parts = ["cfda-jax"]
    for is_personal, words in groupby(argv, personal.__contains__):
        text = shlex.join(words)
        parts.append(identifying(text) if is_personal else text)
    return " ".join(parts)


def analyse(flags: Namespace, results: Results) -> tuple[str, dict[str, Any]]:
    """The report's title, and what it shows."""
    if flags.command == "demo":
        from cfda_jax.cli.demo import run_demo

        return "Simulated discharge letters", run_demo(flags, results)
    with results.stages.if_long("Reading"):
        source = Input(flags)
        _say_notes(source, results)
    results.stages.begin("Describing" if flags.command == "describe" else "Fitting")
    content: dict[str, Any] = {"paths": source.sample()}
    if flags.command == "describe":
        from cfda_jax.cli.describing import write_description, write_estimates

        content["log"] = write_description(source, flags.absorbing or [], results)
        content["n_paths"] = results.facts["n_paths"]
        if flags.censor is not None:
            content["estimate"] = write_estimates(source, compute_of(flags), results)
    elif flags.command == "predict":
        from cfda_jax.cli.predicting import predict

        content |= predict(flags, source, results)
    elif flags.command == "compare":
        from cfda_jax.cli.comparing import compare

        content["regression"] = compare(flags, source, results)
    elif flags.command == "chain":
        from cfda_jax.cli.chain import chain

        content |= chain(flags, source, results)
    else:
        from cfda_jax.cli.fitting import cluster, decompose

        if flags.command == "mixture":
            content["mixture"] = cluster(flags, source, results)
        else:
            content["model"], content["ward"] = decompose(flags, source, results)
            content["simultaneous"] = flags.simultaneous
    name = Path(source.name).name
    if len(flags.files) == 1 and _are_files_personal(flags, content["paths"]):
        name = identifying(name)
    return f"{TITLES[flags.command]} of {name}", content


def run(flags: Namespace, argv: Sequence[str], warnings: list[str], stages: Stages) -> Results:
    with results_of(flags, stages) as results:
        if flags.command == "transform":
            _transform(flags, results)
        else:
            title, content = analyse(flags, results)
            if not flags.no_report:
                stages.begin("Writing the report")
                from cfda_jax.report.page import render

                command_line = _command_line(argv, flags, content["paths"])
                page = render(title, command_line, warnings, **content, show_ids=flags.show_ids)
                results.draft(REPORT).write_text(page, "utf-8", "replace")
    results.facts["warnings"] = list(map(revealed, warnings))
    return results
