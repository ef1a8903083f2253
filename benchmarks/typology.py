"""Types of the simulated letters beside CLARA in Sequenzo 0.1.42, which gets an environment of its own."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

import cfda_jax as cf
from benchmarks.matching import explained_share, matching_distances
from benchmarks.measure import LETTERS, compare, in_turn, on_log_time, peak_memory, report
from benchmarks.peers import peer_python

COUNTS = 2, 3, 4
N_TIMES = 32
N_JUDGED = 3000
SECONDS_BETWEEN_LOOKS = 0.05
# This is a whole program, so that its process imports nothing that a user's would not.
OUR_PROGRAM = """
import sys
import numpy as np
import cfda_jax as cf

folder, *counts = sys.argv[1:]
paths = cf.read(f"{folder}/letters.parquet")
np.save(f"{folder}/labels.npy", [cf.Typology(int(count), random_state=0).fit_predict(paths) for count in counts])
"""


class Run(NamedTuple):
    """What a process took, with those that it started, and its labels for each of `COUNTS`."""

    seconds: float
    processor_seconds: float
    peak_gib: float
    labels: np.ndarray


def run_cold(program: list, folder: Path) -> Run:
    """Run a program in a new process until it exits, and watch it with the workers that it starts."""
    started = time.perf_counter()
    process = psutil.Popen([*program, folder, *map(str, COUNTS)], stdout=subprocess.DEVNULL)
    peak_bytes = 0
    processor_seconds = {}
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            members = [process, *process.children(recursive=True)]
            peak_bytes = max(peak_bytes, sum(member.memory_info().rss for member in members))
            for member in members:
                times = member.cpu_times()
                processor_seconds[member.pid] = times.user + times.system
        time.sleep(SECONDS_BETWEEN_LOOKS)
    seconds = time.perf_counter() - started
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, program)
    return Run(seconds, sum(processor_seconds.values()), peak_bytes / 2**30, np.load(folder / "labels.npy"))


def beside_clara(paths: cf.Trajectories) -> None:
    times = (np.arange(N_TIMES) + 0.5) * paths.ends[0] / N_TIMES
    sequences = paths.to_wide(times).to_numpy(np.int8)
    python = peer_python("sequenzo", "sequenzo==0.1.42")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        paths.to_events().to_parquet(folder / "letters.parquet")
        np.save(folder / "sequences.npy", sequences)
        theirs = run_cold([python, Path(__file__).with_name("sequenzo_peer.py")], folder)
        ours = run_cold([sys.executable, "-c", OUR_PROGRAM], folder)

    judged = np.random.default_rng(0).choice(len(paths), N_JUDGED, replace=False)
    distances = matching_distances(sequences[judged])
    for method, run in (("Typology", ours), ("CLARA", theirs)):
        report(f"{method}, cold: processor time", run.processor_seconds, "s", seconds=run.seconds)
        report(f"{method}: peak memory", run.peak_gib, "GiB")
        for count, labels in zip(COUNTS, run.labels, strict=True):
            report(f"{method}: explained by {count} types", 100 * explained_share(distances, labels[judged]), "%")
    report("Typology's cold time, as a share of CLARA's", 100 * ours.seconds / theirs.seconds, "%", 5)
    report("the same, in processor time", 100 * ours.processor_seconds / theirs.processor_seconds, "%")


def main() -> None:
    paths = on_log_time(cf.simulate.discharge_letters())
    beside_clara(paths)
    four_types = cf.Typology(4, random_state=0)
    fit_mfpca = partial(cf.CategoricalMFPCA().fit, paths)
    compare("4 types, warm, over the MFPCA", *in_turn(partial(four_types.fit, paths), fit_mfpca, 3), 12, "times")
    choose = partial(cf.Typology(random_state=0).fit, paths)
    compare("2 to 8 types, warm, over the MFPCA", *in_turn(choose, fit_mfpca, 3), unit="times")
    for factor in (1, 10):
        cohort = on_log_time(cf.simulate.discharge_letters(factor * LETTERS))
        seconds, before, peak = peak_memory(partial(four_types.fit, cohort))
        report(f"4 types of {len(cohort):,} letters: working memory", peak - before, "GiB", seconds=seconds)


if __name__ == "__main__":
    main()
