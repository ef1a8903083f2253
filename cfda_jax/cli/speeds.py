"""The groups' times until done, with which `compare --done` and `describe --group` open."""

from argparse import Namespace
from collections.abc import Sequence

import pandas as pd

from cfda_jax.cli.results import Results
from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.data.aliases import Label
from cfda_jax.data.time_text import unit_name
from cfda_jax.report.blocks import unless_refused
from cfda_jax.report.speeds import Speeds


def write_speeds(
    flags: Namespace, paths: Trajectories, done: Sequence[Label], groupings: Sequence[pd.Series], results: Results
) -> Speeds | None:
    """Write the time until done for each grouping, and put the findings at the head of the summary."""
    speeds = None
    with unless_refused("The groups' times"):
        speeds = Speeds(paths, done, groupings, flags.show_ids)
    if speeds is None:
        return None

    tables = {name: table.set_axis(table.index.astype(str)) for name, table in speeds.tables.items()}
    unit_column = {"unit": unit_name(speeds.scale)} if speeds.scale.unit else {}
    results.add_rows("time_to.csv", pd.concat(tables, names=["covariate", "group"]).assign(**unit_column))
    findings = list(speeds.findings())
    results.lines = [*findings, "", *results.lines]
    results.facts["findings"] = [*findings, *results.facts.get("findings", ())]
    return speeds
