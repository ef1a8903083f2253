"""What a report shows of a workflow's log: its flow, and its tables of waits, routes and endings."""

from collections.abc import Iterator

import pandas as pd

import cfda_jax.plot as plot
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.time_text import duration_text, seconds_in, unit_sentence
from cfda_jax.report.blocks import Block, picture, table
from cfda_jax.report.log import MAX_NAMED_STEPS, Log, route_text
from cfda_jax.report.phrases import spaced
from cfda_jax.wording import percent

N_SHOWN_ROWS = 10
MAX_STATES_IN_FLOW = 100


def _in_words(frame: pd.DataFrame, scale: TimeScale) -> pd.DataFrame:
    """Word a table whose columns are a count, shares and durations."""
    columns = {}
    for name, cells in frame.items():
        heading = "nine in ten within" if name == "q90" else spaced(name)
        if name == "count":
            columns[heading] = cells
        elif name.startswith("share"):
            columns[heading] = cells.map(percent)
        else:
            columns[heading] = cells.map(lambda duration: duration_text(duration, scale, digits=3))
    return pd.DataFrame(columns)


def section(log: Log) -> Iterator[Block]:
    """Yield the picture of the flow, the longest waits, the commonest routes and the endings."""
    unit_remark = unit_sentence(log.scale) if seconds_in(log.scale) is None else ""
    if len(log.paths.states) <= MAX_STATES_IN_FLOW:
        caption = (
            "The states in the order in which they are passed. A wait runs from entering one to entering the next."
        )
        yield picture("Flow", caption + unit_remark, plot.flow(log.paths))

    jumps = pd.Index([route_text(jump) for jump in log.waits.index], name="jump")
    waits = _in_words(log.waits, log.scale).set_axis(jumps)
    caption = "By their share of all the time in completed waits. waits.csv has all."
    yield table("Waits", caption + unit_remark, waits, N_SHOWN_ROWS)

    commonest = log.routes.head(N_SHOWN_ROWS)
    names = pd.Index([route_text(route, MAX_NAMED_STEPS) for route in commonest["route"]], name="route")
    routes = _in_words(commonest.drop(columns="route"), log.scale).set_axis(names)
    caption = (
        f"The commonest {len(routes)} of the {len(log.routes):,} in routes.csv. A duration runs until the last jump."
    )
    yield table("Routes", caption + unit_remark, routes)

    caption = (
        "The state that cases enter last, and the time until they do. The last column is the share of a state's "
        "visits after which nothing follows. Where it is at least half, the state counts as final."
    )
    yield table("Endings", caption + unit_remark, _in_words(log.endings, log.scale))
