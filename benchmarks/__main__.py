"""`python -m benchmarks [SUITE ...]` runs each suite in a fresh process, so that its first call is a cold one."""

import os
import subprocess
import sys

SUITES = (
    "encoding",
    "censoring",
    "mixture",
    "covariates",
    "panels",
    "prediction",
    "research",
    "tools",
    "reading",
    "logs",
    "stream",
    "curves",
    "types",
    "against",
)
ON_REQUEST = (
    "device",
    "programs",
    "r",
    "studies.censoring",
    "studies.follow_up",
    "studies.bootstrap",
    "studies.groups",
    "studies.markov",
    "studies.sandwich",
    "studies.panels",
    "studies.clusters",
    "studies.findings",
    "studies.totals",
    "studies.reports",
    "studies.backlog",
    "studies.trends",
)
# A file called types.py would hide the standard library's from the scripts beside it.
MODULES = {"types": "typology", "r": "r_peers"}


def main(names: list[str]) -> int:
    if not set(names) <= {*SUITES, *ON_REQUEST}:
        print(f"The suites are {', '.join(SUITES + ON_REQUEST)}.", file=sys.stderr)
        return 2
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "MPLBACKEND": "Agg"}
    statuses = []
    for name in names or SUITES:
        print(f"\n== {name}", flush=True)
        module = f"benchmarks.{MODULES.get(name, name)}"
        statuses.append(subprocess.run([sys.executable, "-m", module], env=environment).returncode)
    return int(any(statuses))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
