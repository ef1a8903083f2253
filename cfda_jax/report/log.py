"""The pictures and tables of a workflow's log."""

from collections.abc import Iterator

import pandas as pd

import cfda_jax.plot as plot
from cfda_jax.data.time_text import duration_text, seconds_in, unit_sentence
from cfda_jax.report.blocks import Block, picture, table
from cfda_jax.report.log_findings import MAX_STEPS, Log, route_text
from cfda_jax.wording import percent

SHOWN = 10
MAX_DRAWN_STATES = 100


def _in_words(frame: pd.DataFrame, log: Log) -> pd.DataFrame:
    columns = {}
    for name, cells in frame.items():
        if str(name).startswith("share"):
            cells = cells.map(percent)
        elif name != "count":
            cells = cells.map(lambda duration: duration_text(duration, log.scale, 3))
        columns["nine in ten within" if name == "q90" else str(name).replace("_", " ")] = cells
    return pd.DataFrame(columns)


def section(log: Log) -> Iterator[Block]:
    unit = unit_sentence(log.scale) * (seconds_in(log.scale) is None)
    if len(log.paths.states) <= MAX_DRAWN_STATES:
        reading = (
            "The states in the order in which they are passed. A wait runs from entering one to entering the next."
        )
        yield picture("Flow", reading + unit, plot.flow(log.paths))
    waits = _in_words(log.waits, log).set_axis(pd.Index(map(route_text, log.waits.index), name="jump"))
    yield table("Waits", f"By their share of all the time in completed waits. waits.csv has all.{unit}", waits, SHOWN)
    routes = log.routes.head(SHOWN)
    names = pd.Index([route_text(route, MAX_STEPS) for route in routes["route"]], name="route")
    reading = (
        f"The commonest {len(routes)} of the {len(log.routes):,} in routes.csv. A duration runs until the last jump."
    )
    yield table("Routes", reading + unit, _in_words(routes.drop(columns="route"), log).set_axis(names))
    reading = (
        "The state that cases enter last, and the time until they do. The last column is the share of a state's "
        "visits after which nothing follows. Where it is at least half, the state counts as final."
    )
    yield table("Endings", reading + unit, _in_words(log.endings, log))
