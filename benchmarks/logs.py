"""Reading XES beside ElementTree's `parse`, and a log's tables on the simulated letters.

`XES=FILE` names a log to read. By default a simulated one is written.
"""

import gzip
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd

import cfda_jax as cf
from benchmarks.measure import LETTERS, compare, in_turn, report, warm

EVENT = (
    '<event><string key="org:resource" value="{}"/><string key="lifecycle:transition" value="COMPLETE"/>'
    '<string key="concept:name" value="step {}"/><date key="time:timestamp" value="{}+01:00"/></event>\n'
)
PEAK = """
import re, sys, cfda_jax
cfda_jax.read(sys.argv[1])
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def write_simulated(path: Path) -> Path:
    table = cf.simulate.discharge_letters(80_000).to_events()
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(table["time"].round(3), "s")
    with gzip.open(path, "wt") as file:
        file.write("<log>\n")
        for case, rows in table.assign(time=dates.astype(str)).groupby("id"):
            events = (EVENT.format(case % 50, *row) for row in zip(rows["state"], rows["time"], strict=True))
            file.write(f'<trace><string key="concept:name" value="{case}"/>{"".join(events)}</trace>\n')
        file.write("</log>\n")
    return path


def parse(path: Path) -> None:
    with gzip.open(path) as file:
        ElementTree.parse(file)


def main() -> None:
    warnings.simplefilter("ignore", cf.DataWarning)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(os.environ["XES"]) if os.environ.get("XES") else write_simulated(Path(folder, "log.xes.gz"))
        ours, theirs = in_turn(partial(cf.read, path), partial(parse, path), 3)
        # The target is for real logs, whose events have more attributes to pass over.
        most = 0.5 if os.environ.get("XES") else None
        compare(f"read {path.name}, over ElementTree's {theirs:.1f} s", ours, theirs, most, "times")
        peak = subprocess.run([sys.executable, "-c", PEAK, path], capture_output=True, check=True).stdout
        report("the peak memory of a process that reads it", int(peak) / 2**20, "GiB", 0.6)
    letters = cf.simulate.discharge_letters(LETTERS)
    between = partial(cf.describe.time_between, first=1, then=8)
    tables = {"waits": cf.describe.waits, "routes": cf.describe.routes, "endings": cf.describe.endings}
    for name, table in (tables | {"time_between": between}).items():
        report(f"{name} of the letters", warm(partial(table, letters), 3), "s", 1)


if __name__ == "__main__":
    main()
