"""A hundred times the simulated letters, encoded from Parquet files. They take about 1.3 GB of temporary disk."""

import subprocess
import sys
import tempfile
from pathlib import Path

import cfda_jax as cf
from benchmarks.measure import LETTERS, compare, on_log_time, once, peak_memory, report

PARTS = 100


def write(folder: Path) -> None:
    for part in range(PARTS):
        table = cf.simulate.discharge_letters(random_state=part).to_events().astype({"state": "int8"})
        table.assign(id=table["id"] + part * LETTERS).to_parquet(
            folder / f"part-{part}.parquet", use_dictionary=["state"]
        )


def encode(folder: Path) -> None:
    def fit(pattern: str) -> None:
        assert cf.OptimalEncoding().fit(cf.scan(folder / pattern).map(on_log_time)).n_paths_ % LETTERS == 0

    fit("part-0.parquet")
    tenth = once(lambda: fit("part-?.parquet"))
    seconds, _, peak = peak_memory(lambda: fit("part-*.parquet"))
    compare(f"{PARTS * LETTERS:,} letters, over a tenth's {tenth:.1f} s", seconds, tenth, 12, "times")
    report("peak memory of the process", peak, "GiB", 2)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        encode(Path(sys.argv[1]))
    else:
        with tempfile.TemporaryDirectory() as temporary:
            write(Path(temporary))
            # A process of its own, whose memory owes nothing to the simulation.
            subprocess.run([sys.executable, "-m", "benchmarks.stream", temporary], check=True)
