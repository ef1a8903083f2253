"""What a report shows of a workflow's log: its flow, its tables of waits, routes and endings, and the groups' times."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import cfda_jax.plot as plot
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.time_text import duration_text, seconds_in, unit_sentence
from cfda_jax.report.blocks import Block, picture, table
from cfda_jax.report.log import MAX_NAMED_STEPS, Log, route_text
from cfda_jax.report.phrases import spaced
from cfda_jax.report.speeds import Speeds
from cfda_jax.wording import percent

N_SHOWN_ROWS = 10
MAX_STATES_IN_FLOW = 100
NOT_KNOWN = "not known"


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
            columns[heading] = cells.map(lambda duration: duration_text(duration, scale, digits=3) or NOT_KNOWN)
    return pd.DataFrame(columns)


def section(log: Log) -> Iterator[Block]:
    """Yield the picture of the flow, the longest waits, the commonest routes and the endings."""
    unit_remark = unit_sentence(log.scale) if seconds_in(log.scale) is None else ""
    if len(log.paths.states) <= MAX_STATES_IN_FLOW:
        caption = (
            "The states in the order in which they are passed. A wait runs from entering one to entering the next."
        )
        yield picture("Flow", caption + unit_remark, plot.flow(log.paths, done=log.named_states))

    jumps = pd.Index([route_text(jump) for jump in log.waits.index], name="jump")
    waits = _in_words(log.waits.drop(columns="chance"), log.scale).set_axis(jumps)
    caption = (
        "By their share of all the time that was seen. The lengths allow for the waits that are still going on, which "
        "lead to (open). waits.csv has all."
    )
    yield table("Waits", caption + unit_remark, waits, N_SHOWN_ROWS)
    if log.endings.empty:
        return

    commonest = log.routes.head(N_SHOWN_ROWS)
    names = pd.Index([route_text(route, MAX_NAMED_STEPS) for route in commonest["route"]], name="route")
    routes = _in_words(commonest.drop(columns="route"), log.scale).set_axis(names)
    caption = (
        f"The commonest {len(routes)} of the {len(log.routes):,} in routes.csv. The count is of finished cases, and "
        "the share and the duration allow for the open ones."
    )
    yield table("Routes", caption + unit_remark, routes)

    caption = "The state in which cases finish, and the time until they do. Shares and times allow for the open cases."
    yield table("Endings", caption + unit_remark, _in_words(log.endings.drop(columns="share_of_visits"), log.scale))


def speed_tables(speeds: Speeds) -> Iterator[Block]:
    """Yield each grouping's times until done, all in one unit."""
    for name, times in speeds.shown_tables.items():
        if times.empty:
            continue
        shown = times[["count", "open"]].rename(columns={"count": "cases"})
        for column, heading in {"median": "median", "q90": "nine in ten within", "difference": "difference"}.items():
            rows = times[[column, f"{column}_lower", f"{column}_upper"]].to_numpy()
            shown[heading] = [_with_interval(speeds, *row) for row in rows]
        shown.loc[shown.index == times.attrs["reference"], "difference"] = "reference"
        caption = (
            f"In {speeds.unit}, with 95% intervals, and with the open cases allowed for. The difference is that of the "
            f"mean, for which each case counts up to {speeds.number(times['horizon'].iloc[0])} {speeds.unit}."
        )
        yield table(f"By {name}", caption, shown)


def _with_interval(speeds: Speeds, estimate: float, lower: float, upper: float) -> str:
    if np.isnan(estimate):
        return NOT_KNOWN
    if np.isnan(lower):
        return speeds.number(estimate)
    upper_text = "or more" if np.isnan(upper) else f"to {speeds.number(upper)}"
    return f"{speeds.number(estimate)} ({speeds.number(lower)} {upper_text})"
