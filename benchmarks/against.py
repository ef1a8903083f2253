"""The working tree beside another commit, in turn in one run: `make bench AGAINST=f807729 JOBS="fit chain"`."""

import compileall
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.jobs import JOBS, RELEASE
from benchmarks.measure import BLAS_SPIN, verdict

ROOT = Path(__file__).resolve().parent.parent
ROW = "{:<24}{:>9}{:>9}{:>7}  {:<21}{:>10}"


@contextmanager
def worker(tree: Path) -> Iterator[Callable[[str], float]]:
    """A process that imports the library from `tree`, and the jobs from here."""
    command = [sys.executable, "-m", "benchmarks.jobs", str(tree)]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tree), str(ROOT)])}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, cwd=folder, env=environment, **pipes) as process,
    ):

        def ask(request: str) -> float:
            time.sleep(BLAS_SPIN)
            print(request, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield ask


def alone(tree: Path, request: str) -> float:
    with worker(tree) as ask:
        return ask(request)


def main(commit: str, names: list[str]) -> None:
    if unknown := set(names) - set(JOBS):
        sys.exit(f"There is no job {', '.join(unknown)}. The jobs are {', '.join(JOBS)}.")
    with ExitStack() as stack:
        other = Path(stack.enter_context(tempfile.TemporaryDirectory())).resolve()
        packed = subprocess.check_output(["git", "archive", commit, "cfda_jax"], cwd=ROOT)
        tarfile.open(fileobj=io.BytesIO(packed)).extractall(other, filter="data")  # noqa: SIM115
        for tree in (ROOT, other):
            # An installed package has its bytecode too.
            compileall.compile_dir(tree / "cfda_jax", quiet=1)
        workers = [stack.enter_context(worker(tree)) for tree in (ROOT, other)]
        print(ROW.format("job", "seconds", commit, "ratio", "", "host share"))
        for name in names or JOBS:
            job = JOBS[name]
            sides = [partial(alone, tree) for tree in (ROOT, other)] if job.cold else workers
            rounds = [[side(f"seconds {name}") for side in sides] for _ in range(job.rounds + (not job.cold))]
            ours, theirs = np.median(rounds[-job.rounds :], axis=0)
            speed = f"{ours / theirs:.2f}", verdict(ours / theirs, job.most if commit == RELEASE else None)
            host = f"{workers[0](f'host {name}'):.2f}" if job.host else ""
            print(ROW.format(name, f"{ours:.3f}", f"{theirs:.3f}", *speed, host), flush=True)


if __name__ == "__main__":
    main(os.environ.get("AGAINST") or RELEASE, os.environ.get("JOBS", "").split())
