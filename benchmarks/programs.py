"""Counts the work that each model would give a GPU, on a machine that has none. It measures no time on a GPU.

Each job runs on the CPU with a GPU's sizes of tiles, which shows its programs and the steps of their loops. Steps
follow one another, so their number bounds a GPU's time from below. Given a card's description, XLA's GPU compiler then
compiles each program, and hlo.py counts its kernels. The benchmark fails if a program does not compile.
"""

import argparse
import os
import sys
import warnings
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import jax
from jax.experimental import topologies

import cfda_jax as cf
from benchmarks.hlo import library_calls, work_of
from benchmarks.launches import Program, Watch

ROW = "{:<32}{:>9}{:>8}{:>11}{:>9}{:>9}{:>10}{:>11}  {}"
COLUMNS = "launches", "steps", "compile s", "temp MB", "in text", "kernels", "asks host"
# EM returns to Python after a set time. A slow CPU would add launches that a GPU does not make.
SECONDS_PER_LAUNCH = 1e6


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("jobs", nargs="*", default=os.environ.get("JOBS", "").split(), help="those of models.py")
    parser.add_argument("--card", type=Path, default=os.environ.get("CARD") or None, help="one of XLA's .txtpb files")
    parser.add_argument("--share", type=float, default=os.environ.get("SHARE") or 1, help="of each cohort's paths")
    parser.add_argument("--keep", type=Path, help="a folder for the text of the compiled programs")
    return parser.parse_args()


def described_card(description: Path) -> Any:
    return topologies.get_topology_desc(
        platform="cuda", target_config=description.read_text(), topology="1x1x1"
    ).devices[0]


def pretend_to_have(card: Any) -> None:
    """Make the engine take a GPU's sizes, and the card's options for the compiler."""
    from cfda_jax.engine import rows, runner

    runner.is_accelerator = lambda device: True
    rows.SECONDS_PER_LAUNCH = SECONDS_PER_LAUNCH
    if card is not None:
        options_for = runner.compiler_options
        runner.compiler_options = lambda effort, device: options_for(effort, card)


def compile_for(card: Any, program: Program) -> tuple[Any, float]:
    """Give the compiled program, and the processor seconds of the compiler and of ptxas, which is a child process."""
    from cfda_jax.engine.runner import Runner

    def on_card(leaf: Any) -> Any:
        is_array = isinstance(leaf, jax.ShapeDtypeStruct)
        return leaf.update(sharding=jax.sharding.SingleDeviceSharding(card)) if is_array else leaf

    arguments, keywords = jax.tree.map(on_card, program.arguments)
    with Runner(None).scope(), jax.default_device(card):
        lowered = program.jitted.lower(*arguments, **keywords)
        started = sum(os.times()[:4])
        return lowered.compile(), sum(os.times()[:4]) - started


def print_row(name: str, figures: dict[str, float], remark: str = "") -> None:
    decimals = {"compile s": 1}
    cells = [f"{figures[column]:,.{decimals.get(column, 0)}f}" if column in figures else "" for column in COLUMNS]
    print(ROW.format(name, *cells, remark).rstrip(), flush=True)


def listed(counts: Counter[str], most: int | None = None) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in counts.most_common(most))


def report_job(name: str, programs: list[Program], card: Any, keep: Path | None) -> None:
    """Print a row for each program, and one for the job. Only `in text` and the library calls are of one launch."""
    print("\n" + ROW.format(name, *COLUMNS, "library calls"))
    totals: Counter[str] = Counter()
    most_memory = {}
    for number, program in enumerate(programs):
        function_name = program.jitted.__name__
        figures = {"launches": program.n_launches, "steps": program.steps.total()}
        remark = ""
        if card is not None:
            compiled, figures["compile s"] = compile_for(card, program)
            text = compiled.as_text()
            work = work_of(text, program.mean_steps())
            figures["temp MB"] = compiled.memory_analysis().temp_size_in_bytes / 1e6
            figures["in text"] = work.in_text
            figures["kernels"] = program.n_launches * work.kernels
            figures["asks host"] = program.n_launches * work.questions
            most_memory["temp MB"] = max(most_memory.get("temp MB", 0), figures["temp MB"])
            remark = listed(library_calls(text))
            if keep is not None:
                keep.mkdir(parents=True, exist_ok=True)
                (keep / f"{name}-{number}-{function_name}.hlo").write_text(text)
        print_row(f"  {function_name}", figures, remark)
        totals.update(figures)
    steps = sum((program.steps for program in programs), Counter())
    print_row(f"{name}, in all", {**totals, **most_memory}, f"most steps: {listed(steps, 3)}" if steps else "")


def main() -> int:
    options = parse_options()
    jax.config.update("jax_platforms", "cpu")  # so that the CUDA plugin looks for no driver
    watch = Watch()
    from benchmarks.models import JOBS

    if not set(options.jobs) <= set(JOBS):
        print(f"The jobs are {', '.join(JOBS)}.", file=sys.stderr)
        return 2
    warnings.simplefilter("ignore", cf.DataWarning)
    card = described_card(options.card) if options.card else None
    pretend_to_have(card)
    print(f"{card.device_kind if card else 'No card'}; JAX {jax.__version__}; {Path(cf.__file__).parent}")
    failed = []
    for name in options.jobs or JOBS:
        job = JOBS[name]
        cohort = job.placed(job.cohort(options.share), cf.Compute())
        programs = watch.programs_of(partial(job.result, cohort, cf.Compute()))
        try:
            report_job(name, programs, card, options.keep)
        except (jax.errors.JaxRuntimeError, NotImplementedError) as error:
            print(f"{name} FAILED: {error}")
            failed.append(name)
    if failed:
        print(f"\nThese do not compile: {', '.join(failed)}.")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
