"""Pictures of a cohort's descriptive statistics."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

import cfda_jax.describe as describe
from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_of
from cfda_jax.data.aliases import Times
from cfda_jax.occupation.aalen_johansen import AalenJohansen
from cfda_jax.plot.occupation import aalen_johansen
from cfda_jax.plot.style import (
    INK,
    PALETTE,
    Colors,
    dash,
    label_height,
    label_rows,
    legend,
    legend_height,
    literal,
    panel,
    state_colors,
    thousands,
)
from cfda_jax.plot.time_axis import label_durations, label_time, scale_of


def spans_magnitudes(values: np.ndarray) -> bool:
    """Whether a linear axis would squeeze most of the values against 0."""
    positive = values[values > 0]
    return len(positive) > 0 and bool(
        positive.max() > 200 * np.quantile(positive[:: 1 + len(positive) // 50_000], 0.25)
    )


def histogram(ax: Axes, values: np.ndarray, weights: np.ndarray, color: str, log: bool | None) -> np.ndarray:
    """Draws the weights by bin, and returns the bins' edges."""
    log = spans_magnitudes(values) if log is None else log and bool((values > 0).any())
    low, high = values.min(), values.max()
    if log:
        ax.set_xscale("log")
        edges = np.geomspace(values[values > 0].min() * 0.999, high * 1.001, 51)
        if edges[-1] > 1000 * edges[0]:
            # The powers of ten are scale enough, and the ticks between them are slow to draw.
            ax.xaxis.minorticks_off()
        if low <= 0:
            ax.text(
                0, 1, f" {np.count_nonzero(values <= 0):,} at 0 not shown", transform=ax.transAxes, va="top", fontsize=8
            )
    elif (values % 1 == 0).all():
        width = np.ceil((high - low + 1) / 60)
        edges = np.arange(low - 0.5, high + width, width)
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    else:
        edges = np.linspace(low, high, 41) if high - low > 1e-9 * abs(high) else np.array([low - 0.5, low + 0.5])
    ax.stairs(np.histogram(values, edges, weights=weights)[0], edges, fill=True, color=color)
    thousands(ax.yaxis)
    return edges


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
    records, ax = records_of(paths), panel(ax, height=3.4)
    histogram(ax, records.ends - records.starts, records.weights, PALETTE[0], log)
    label_durations(ax, "Duration", records.scale, ax.get_xlim()[1])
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
    records, ax = records_of(paths), panel(ax, height=3.4)
    histogram(ax, describe.jump_counts(Trajectories(records), repeats).to_numpy(), records.weights, PALETTE[0], False)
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
    times, boxes = records.time_in_states(), []
    ax = panel(ax, height=float(np.clip(0.8 + len(records.states) * label_height(records.states), 2.6, 40)))
    for column in times.T:
        levels = [0.05, 0.25, 0.5, 0.75, 0.95]
        marks = np.quantile(
            column, levels, method="inverted_cdf", weights=records.weights if records.is_weighted else None
        )
        boxes.append(dict(zip(("whislo", "q1", "med", "q3", "whishi"), marks, strict=True)))
        boxes[-1]["mean"] = np.average(column, weights=records.weights)
    mean = {"marker": "D", "markerfacecolor": "white", "markeredgecolor": INK, "markersize": 4}
    drawn = ax.bxp(
        boxes,
        orientation="horizontal",
        widths=0.6,
        showfliers=False,
        showmeans=True,
        patch_artist=True,
        meanprops=mean,
        medianprops={"color": "black"},
    )
    for box, color in zip(drawn["boxes"], state_colors(records.states, colors), strict=True):
        box.set_facecolor(color)
    highs = np.array([box["whishi"] for box in boxes])
    if spans_magnitudes(highs):
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(highs[highs > 0].min()) - 1))
        ax.set_xlim(left=0)
    label_rows(ax, np.arange(len(boxes)) + 1, [literal(state) for state in records.states], fontsize=9)
    label_durations(ax, "Time spent", records.scale, ax.get_xlim()[1])
    ax.set_ylim(len(boxes) + 0.6, 0.4)
    return ax


def state_probabilities(
    paths: Cohort | AalenJohansen,
    times: Times | None = None,
    prolong: bool | None = None,
    ribbon: bool = False,
    *,
    colors: Colors = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the share of individuals in each state over time.

    Parameters
    ----------
    paths : Trajectories, events table or AalenJohansen
        The cohort, or its fitted probabilities.
    times : array-like or None
        The times, as in `describe.state_probabilities`.
    prolong : bool or None
        As in `describe.state_probabilities`, which by default allows for unequal follow-up.
    ribbon : bool
        Whether to stack the shares, in place of a line for each.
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
    >>> axes = cf.plot.state_probabilities(paths, ribbon=True)
    """
    if isinstance(paths, AalenJohansen):
        if times is None and not ribbon:
            return aalen_johansen(paths, colors=colors, ax=ax)
        shares = paths.probabilities(np.linspace(*paths.window_, 501) if times is None else times).sort_index()
    else:
        shares = describe.state_probabilities(paths, times, prolong).sort_index()
    states, grid = list(shares.columns), shares.index.to_numpy()
    ax, shades = panel(ax, height=legend_height(states)), state_colors(states, colors)
    marks: list[Any] = list(shades)
    if ribbon:
        ax.stackplot(grid, shares.fillna(0).to_numpy().T, colors=shades, step="post", linewidth=0)
    else:
        for place, column in enumerate(shares.to_numpy().T):
            (marks[place],) = ax.step(grid, column, where="post", color=shades[place], linestyle=dash(place))
    ax.margins(x=0, y=0 if ribbon else 0.03)
    ax.set_ylabel("Probability among those observed" if prolong is False else "Probability")
    label_time(ax, paths.time_scale_ if isinstance(paths, AalenJohansen) else scale_of(paths), (grid[0], grid[-1]))
    ax.set_ylim(bottom=0)
    legend(ax, states, marks)
    return ax
