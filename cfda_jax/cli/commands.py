"""Runs a command. Each imports only what it needs, since start-up is much of a small job's time."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from cfda_jax.cli.inputs import Input, as_in_the_fit, compute_of
from cfda_jax.cli.results import Results, results_in
from cfda_jax.progress import Stages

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
    from cfda_jax.io.saved import load_with_preparation

    model, preparation = load_with_preparation(flags.model)
    with results.stages.if_long("Reading"):
        source = Input(flags) if flags.as_is else as_in_the_fit(flags, preparation or {})
        _say_notes(source, results)
    results.stages.begin("Applying the model")
    apply(model, flags, source, results)


def _say_notes(source: Input, results: Results) -> None:
    notes = source.sample().notes
    results.say("\n".join([f"{source.name}:", *(f"  {note}" for note in notes)]), notes=list(notes))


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
    return f"{TITLES[flags.command]} of {Path(source.name).name}", content


def run(flags: Namespace, command_line: str, warnings: list[str], stages: Stages) -> Results:
    with results_in(flags.out, stages) as results:
        if flags.command == "transform":
            _transform(flags, results)
        else:
            title, content = analyse(flags, results)
            if not flags.no_report:
                stages.begin("Writing the report")
                from cfda_jax.report.page import render

                results.draft("report.html").write_text(
                    render(title, command_line, warnings, **content), "utf-8", "replace"
                )
    results.say(f"Wrote {', '.join(results.files)} to {results.folder}", files=results.files, warnings=warnings)
    return results
