"""Makes figures and their panels. All sizes are in inches."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cfda_jax.data.sizes import ceil_divide
from cfda_jax.errors import DataError
from cfda_jax.imports import IMPORTING
from cfda_jax.plot.style import is_for_report

# A report's figure is at most this wide. A wider one shrinks, but keeps at least this share of its height.
REPORT_WIDTH = 4.7
MIN_HEIGHT_SHARE = 0.8
# A report squeezes a row of panels by at most this factor, before it puts fewer in a row.
MAX_SQUEEZE = 1.2
# A figure with several panels has this much more height, for the label that they share.
SHARED_LABEL_HEIGHT = 0.4


def _new_figure(width: float, height: float) -> Figure:
    if is_for_report():
        height_share = max(MIN_HEIGHT_SHARE, min(1, REPORT_WIDTH / width))
        return Figure(figsize=(min(width, REPORT_WIDTH), height * height_share), layout="constrained")
    with IMPORTING:
        import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


def _open_frame(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panel(ax: Axes | None, width: float = 7.2, height: float = 4.0) -> Axes:
    """Give the axes to draw on: the user's, which may come in an array of one, or those of a new figure."""
    if ax is None:
        return _open_frame(_new_figure(width, height).subplots())
    given = np.ravel(np.array(ax, object))
    if len(given) != 1 or not isinstance(given[0], Axes):
        raise DataError("ax is not one Axes.", "Give one panel of a figure, such as axes[0].")
    return _open_frame(given[0])


def full_panel(width: float, height: float) -> Axes:
    """Give axes that fill a new figure of just this size, even in a report, for a picture that lays itself out."""
    figure = _new_figure(width, height)
    figure.set_layout_engine("none")
    figure.set_size_inches(width, height)
    return figure.add_axes((0, 0, 1, 1))


def panels(
    n_panels: int, *, n_columns: int, width: float, height: float, legend_width: float = 0, **sharing: Any
) -> np.ndarray:
    """Give a flat array of axes, each of this size, in rows on a new figure. `sharing` goes to `subplots`."""
    if is_for_report():
        n_columns = max(1, min(n_columns, int(MAX_SQUEEZE * REPORT_WIDTH / width)))
        legend_width = 0  # the legend stands above the panels
    n_columns = min(n_panels, n_columns)
    n_rows = ceil_divide(n_panels, n_columns)
    figure = _new_figure(n_columns * width + legend_width, n_rows * height + SHARED_LABEL_HEIGHT)
    axes = np.ravel(figure.subplots(n_rows, n_columns, squeeze=False, **sharing))
    for unused in range(n_panels, len(axes)):
        axes[unused].remove()
        # The panel above is now the lowest of its column.
        axes[unused - n_columns].xaxis.set_tick_params(labelbottom=True)
    return np.array([_open_frame(ax) for ax in axes[:n_panels]])
