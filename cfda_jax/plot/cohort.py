"""Pictures of a cohort's descriptive statistics."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

import cfda_jax.describe as describe
from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_of
from cfda_jax.data.aliases import Times
from cfda_jax.errors import DataError
from cfda_jax.occupation.aalen_johansen import AalenJohansen
from cfda_jax.plot.figures import panel
from cfda_jax.plot.groups import draw_shares, group_panels
from cfda_jax.plot.labels import height_for_legend, label_rows, legend, literal, row_height, separate_thousands
from cfda_jax.plot.magnitudes import spans_magnitudes
from cfda_jax.plot.occupation import aalen_johansen
from cfda_jax.plot.style import INK, PALETTE, Colors, state_colors
from cfda_jax.plot.time_axis import label_durations, label_time, time_scale_of

N_LINEAR_BINS = 40
N_LOG_BINS = 50
MAX_INTEGER_BINS = 60
# The quantiles that a box and its whiskers show, and the heights of the box and of a whisker's cap, in rows.
BOX_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
BOX_HEIGHT = 0.6
CAP_HEIGHT = 0.3
# A fitted model's probabilities are stacked at so many times.
N_TIMES = 501


def histogram(ax: Axes, values: np.ndarray, weights: np.ndarray, color: str, *, log: bool | None) -> np.ndarray:
    """Draw the weights by bin of the values, and give the bins' edges. With `log=None` the values decide the scale."""
    if log is None:
        log = spans_magnitudes(values)
    if log and (values > 0).any():
        edges = _set_up_log_bins(ax, values)
    elif (values % 1 == 0).all():
        edges = _integer_bins(values.min(), values.max())
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    else:
        edges = _linear_bins(values.min(), values.max())
    heights, _ = np.histogram(values, edges, weights=weights)
    ax.stairs(heights, edges, fill=True, color=color)
    ax.locator_params(axis="y", integer=True)
    separate_thousands(ax.yaxis)
    return edges


def _set_up_log_bins(ax: Axes, values: np.ndarray) -> np.ndarray:
    """Make the axis logarithmic, note on it how many values it cannot show, and give the edges of its bins."""
    ax.set_xscale("log")
    positive = values[values > 0]
    edges = np.geomspace(positive.min() * 0.999, positive.max() * 1.001, N_LOG_BINS + 1)
    if edges[-1] > 1000 * edges[0]:
        # The powers of ten are scale enough, and the ticks between them are slow to draw.
        ax.xaxis.minorticks_off()
    n_hidden = np.count_nonzero(values <= 0)
    if n_hidden:
        ax.text(0, 1, f" {n_hidden:,} at 0 not shown", transform=ax.transAxes, va="top", fontsize=8)
    return edges


def _integer_bins(least: float, greatest: float) -> np.ndarray:
    """Give the edges of bins that each hold equally many whole numbers."""
    width = np.ceil((greatest - least + 1) / MAX_INTEGER_BINS)
    return np.arange(least - 0.5, greatest + width, width)


def _linear_bins(least: float, greatest: float) -> np.ndarray:
    """Give the edges of even bins, or of one bin if the values are equal but for rounding."""
    if greatest - least > 1e-9 * abs(greatest):
        return np.linspace(least, greatest, N_LINEAR_BINS + 1)
    return np.array([least - 0.5, least + 0.5])


def durations(paths: Cohort, log: bool | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a histogram of the paths' durations.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    log : bool or None
        Whether the axis is logarithmic. By default it is if the values span several magnitudes.
    ax : Axes or None
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        The axes.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> axes = cf.plot.durations(paths)
    """
    records = records_of(paths)
    ax = panel(ax, height=3.4)
    histogram(ax, records.ends - records.starts, records.weights, PALETTE[0], log=log)
    label_durations(ax, "Duration", records.scale, longest=ax.get_xlim()[1])
    ax.set_ylabel("Individuals")
    return ax


def jump_counts(paths: Cohort, repeats: bool = False, *, ax: Axes | None = None) -> Axes:
    """Draw a histogram of the number of jumps per individual.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    repeats : bool
        Whether a record that repeats its state counts as a jump.
    ax : Axes or None
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        The axes.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> axes = cf.plot.jump_counts(paths)
    """
    records = records_of(paths)
    ax = panel(ax, height=3.4)
    counts = describe.jump_counts(Trajectories(records), repeats).to_numpy()
    histogram(ax, counts, records.weights, PALETTE[0], log=False)
    ax.set(xlabel="Jumps", ylabel="Individuals")
    return ax


def time_spent(paths: Cohort, *, colors: Colors = None, ax: Axes | None = None) -> Axes:
    """Draw the time spent in each state as a box: the quartiles, whiskers at 5% and 95%, and the mean.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    colors : mapping, list or None
        A colour for each state.
    ax : Axes or None
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes
        The axes.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> axes = cf.plot.time_spent(paths)
    """
    records = records_of(paths)
    n_states = len(records.states)
    times = records.time_in_states()
    weights = records.weights if records.is_weighted else None
    quantiles = np.quantile(times, BOX_QUANTILES, axis=0, method="inverted_cdf", weights=weights)
    means = np.average(times, axis=0, weights=weights)

    ax = panel(ax, height=float(np.clip(0.8 + n_states * row_height(records.states), 2.6, 40)))
    _draw_boxes(ax, quantiles, means, state_colors(records.states, colors))

    whisker_ends = quantiles[-1]
    if spans_magnitudes(whisker_ends):
        # The scale is linear near 0, up to a power of ten that lies well below the shortest whisker's end.
        shortest = whisker_ends[whisker_ends > 0].min()
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(shortest) - 1))
        ax.set_xlim(left=0)
    label_rows(ax, np.arange(n_states) + 1, [literal(state) for state in records.states], fontsize=9)
    label_durations(ax, "Time spent", records.scale, longest=ax.get_xlim()[1])
    ax.set_ylim(n_states + 0.6, 0.4)
    return ax


def _draw_boxes(
    ax: Axes, quantiles: Float[np.ndarray, "5 state"], means: Float[np.ndarray, " state"], shades: list[str]
) -> None:
    """Draw a box in each of the rows 1, 2, and so on.

    `Axes.bxp` would do, but it makes matplotlib load pyplot and look for a display, which a report does not need.
    """
    rows = np.arange(len(means)) + 1
    lowest, lower_quartiles, medians, upper_quartiles, highest = quantiles
    ax.hlines(rows, lowest, highest, color="black", linewidth=1, zorder=0.5)
    widths = upper_quartiles - lower_quartiles
    boxes = ax.barh(rows, widths, BOX_HEIGHT, lower_quartiles, color=shades, edgecolor="black", linewidth=1)
    for box in boxes:
        box.sticky_edges.x.clear()  # a bar would take away the margin beside it
    for positions, height in ((lowest, CAP_HEIGHT), (medians, BOX_HEIGHT), (highest, CAP_HEIGHT)):
        ax.vlines(positions, rows - height / 2, rows + height / 2, color="black", linewidth=1)
    ax.plot(means, rows, "D", markerfacecolor="white", markeredgecolor=INK, markersize=4)


def state_probabilities(
    paths: Cohort | AalenJohansen,
    times: Times | None = None,
    prolong: bool | None = None,
    ribbon: bool | None = None,
    *,
    groups: Any = None,
    colors: Colors = None,
    ax: Axes | None = None,
) -> Any:
    """Draw the share of individuals in each state over time.

    Parameters
    ----------
    paths : Trajectories, events table or AalenJohansen
        The cohort, or its fitted probabilities.
    times : array-like or None
        The times, as in `describe.state_probabilities`.
    prolong : bool or None
        As in `describe.state_probabilities`, which by default allows for unequal follow-up.
    ribbon : bool or None
        Whether to stack the shares, in place of a line for each. By default only the panels of groups are stacked,
        unless states overlap.
    groups : Typology, array-like, Series or None
        A fitted typology, or the group of each individual. Each gets a panel, and those with the label -1 or with none
        are left out. Under censoring a fitted typology or clustering shows its members' expected paths, as in
        `describe.types`. Plain labels are taken for groups such as the sexes, which do not follow from the paths, and
        each has its own Aalen-Johansen estimate.
    colors : mapping, list or None
        A colour for each state.
    ax : Axes or None
        Where to draw. By default a new figure is made.

    Returns
    -------
    Axes or ndarray of Axes
        The axes, or with `groups` those of each panel.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> axes = cf.plot.state_probabilities(paths, ribbon=True)
    """
    if groups is not None:
        if isinstance(paths, AalenJohansen) or ax is not None:
            raise DataError(
                "With groups, this makes a figure of its own from the paths.", "Give the cohort, and no ax."
            )
        return group_panels(paths, groups, times, prolong, ribbon, colors)
    if isinstance(paths, AalenJohansen):
        if times is None and not ribbon:
            return aalen_johansen(paths, colors=colors, ax=ax)
        if times is None:
            times = np.linspace(*paths.window_, N_TIMES)
        table = paths.probabilities(times).sort_index()
        scale = paths.time_scale_
    else:
        table = describe.state_probabilities(paths, times, prolong).sort_index()
        scale = time_scale_of(paths)
    states = list(table.columns)
    grid = table.index.to_numpy()

    ax = panel(ax, height=height_for_legend(states))
    marks = draw_shares(ax, table, state_colors(states, colors), bool(ribbon))
    ax.set_ylabel("Probability among those observed" if prolong is False else "Probability")
    label_time(ax, scale, (grid[0], grid[-1]))
    ax.set_ylim(bottom=0)
    legend(ax, states, marks)
    return ax
