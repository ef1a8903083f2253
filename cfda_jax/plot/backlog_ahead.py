"""The picture of a backlog's forecast."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from cfda_jax.backlog.model import Backlog
from cfda_jax.cohort.trajectories import Cohort, records_of
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.time_text import unit_name
from cfda_jax.errors import check_positive
from cfda_jax.plot.figures import panel
from cfda_jax.plot.labels import legend
from cfda_jax.plot.style import PALETTE

N_TIMES = 101
LINE_NAMES = {"still_open": "without arrivals", "with_arrivals": "with arrivals"}


def forecast(model: Backlog, paths: Cohort, ahead: float, arrivals: float = 0, *, ax: Axes | None = None) -> Axes:
    """Draw how many of today's open cases are expected to be left, and the backlog if new ones arrive.

    Parameters
    ----------
    model : Backlog
        The fitted model.
    paths : Trajectories
        The log, whose open cases are today's backlog.
    ahead : float
        How far to look beyond the export, in the unit of `paths`.
    arrivals : float
        The number of new cases in each unit of time. If it is above 0, a second line includes them.
    ax : Axes or None
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        The axes.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> log = {"id": [1, 1, 2, 2, 3], "time": [0, 4, 1, 9, 8], "state": ["new", "sent", "new", "sent", "new"]}
    >>> paths = cf.Trajectories.from_events(log, until=10)
    >>> ax = cf.plot.forecast(cf.Backlog("sent").fit(paths), paths, ahead=7, arrivals=0.3)
    """
    check_positive("ahead", ahead)
    horizons = np.linspace(0, ahead, N_TIMES)
    expected = model.remaining(paths, horizons).to_frame("still_open")
    if arrivals:
        expected["with_arrivals"] = model.remaining(paths, horizons, arrivals)
    return draw_backlog(expected, records_of(paths).scale, ax=ax)


def draw_backlog(
    expected: pd.DataFrame, scale: TimeScale, observed: pd.DataFrame | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a dashed line for each column of a forecast by horizon, and a solid one for what was observed."""
    ax = panel(ax)
    lines = []
    labels = []
    for column, color in zip(expected, PALETTE, strict=False):
        lines += ax.plot(expected[column], color=color, linestyle="--")
        labels.append(f"forecast {LINE_NAMES[column]}")
        if observed is not None:
            lines += ax.plot(observed[column], color=color)
            labels.append(f"actual {LINE_NAMES[column]}")
    unit = unit_name(scale) or "time"
    ax.set(xlabel=f"{unit.capitalize()} ahead", ylabel="Open cases", xlim=(0, expected.index[-1]), ylim=(0, None))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
    legend(ax, labels, lines)
    return ax
