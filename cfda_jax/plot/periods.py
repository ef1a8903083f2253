"""Draws a log by the calendar: its arrivals and closures, its backlog, and the time that its cases take."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from cfda_jax.cohort.trajectories import Cohort, records_of
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.time_text import in_readable_unit
from cfda_jax.describe.periods import by_period
from cfda_jax.plot.figures import panels
from cfda_jax.plot.style import INK, LIGHT_GREY, PALETTE
from cfda_jax.plot.time_axis import MAX_TICKS

BLUE, ORANGE = PALETTE[:2]
# The axes reach this factor above their largest value, which leaves room for the legend.
HEADROOM = 1.3


def backlog(paths: Cohort, done: Any, period: str = "week") -> np.ndarray:
    """Draw by period how many cases arrived and were done, how many were open, and how long the arrivals took.

    The numbers are those of `describe.by_period`. A period that the log covers only in part is shaded, and a cross
    marks one whose median is not known yet.

    Parameters
    ----------
    paths : Trajectories or events table
        A log with dates.
    done : label or list of labels
        The states that finish a case.
    period : {"day", "week", "month", "quarter", "year"}
        The length of a period.

    Returns
    -------
    ndarray of Axes
        The three panels, from top to bottom.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> import pandas as pd
    >>> dates = pd.to_datetime(["2024-01-01", "2024-01-09", "2024-01-02", "2024-01-04", "2024-01-10"])
    >>> log = {"id": [1, 1, 2, 2, 3], "time": dates, "state": ["new", "sent", "new", "sent", "new"]}
    >>> axes = cf.plot.backlog(cf.Trajectories.from_events(log), "sent", period="day")
    """
    table = by_period(paths, done, period)
    edges = table.index.start_time.append((table.index[-1:] + 1).start_time)
    axes = panels(3, n_columns=1, width=7.2, height=1.9, sharex=True)
    flows_ax, backlog_ax, medians_ax = axes

    flows_ax.stairs(table["arrived"], edges, baseline=None, color=BLUE, linewidth=1.6, label="Arrived")
    flows_ax.stairs(table["done"], edges, baseline=None, color=ORANGE, linewidth=1.6, label="Done")
    flows_ax.set_ylabel(f"Cases a {period}")
    backlog_ax.stairs(table["open"], edges, fill=True, color=BLUE, alpha=0.6)
    backlog_ax.set_ylabel(f"Open at the\n{period}'s end")
    _draw_medians(medians_ax, table, edges, records_of(paths).scale)

    for ax in axes:
        for rank, row in enumerate(np.flatnonzero(table["is_partial"])):
            label = f"Part of a {period}" if ax is flows_ax and rank == 0 else None
            ax.axvspan(edges[row], edges[row + 1], color=LIGHT_GREY, alpha=0.5, linewidth=0, zorder=0, label=label)
        ax.set_ylim(0, HEADROOM * ax.get_ylim()[1])
        if ax.get_legend_handles_labels()[0]:
            ax.legend(loc="upper center", ncols=3, frameon=False, fontsize="small", borderaxespad=0)
    locator = AutoDateLocator(minticks=3, maxticks=MAX_TICKS + 2)
    medians_ax.xaxis.set_major_locator(locator)
    medians_ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    medians_ax.set_xlim(edges[0], edges[-1])
    flows_ax.figure.align_ylabels()
    return axes


def _draw_medians(ax: Axes, table: pd.DataFrame, edges: pd.DatetimeIndex, scale: TimeScale) -> None:
    """Draw the median time of each period's arrivals, and a cross where they have none yet."""
    middles = edges[:-1] + (edges[1:] - edges[:-1]) / 2
    factor, unit = in_readable_unit(table["median"].max(), scale)
    ax.plot(middles, factor * table["median"], color=INK, marker="o", markersize=3)
    ax.set_ylabel(f"Median time of\narrivals ({unit})".replace(" (working", "\n(working"))
    unknown = middles[table["median"].isna() & (table["arrived"] > 0)]
    if len(unknown):
        ax.plot(unknown, np.zeros(len(unknown)), "x", color=ORANGE, clip_on=False, zorder=3, label="Not known yet")
