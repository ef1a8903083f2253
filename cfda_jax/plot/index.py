"""Pictures with a line for each individual: the index plot, which is a raster whatever the cohort's size, and steps."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb

from cfda_jax.cohort.trajectories import Cohort, records_of
from cfda_jax.data.aliases import Label
from cfda_jax.data.checks import refuse_overlaps
from cfda_jax.data.recoding import merge_repeats
from cfda_jax.data.records import Records
from cfda_jax.data.selection import by_id
from cfda_jax.data.window import Window
from cfda_jax.describe.grouping import is_typology
from cfda_jax.errors import DataError
from cfda_jax.plot.arguments import as_groups
from cfda_jax.plot.figures import panel
from cfda_jax.plot.labels import (
    LABEL_WIDTH,
    count_lines,
    height_for_legend,
    label_rows,
    legend,
    literal,
    row_height,
    separate_thousands,
    shortened,
)
from cfda_jax.plot.raster import paint_paths
from cfda_jax.plot.style import Colors, palette, shows_ids, state_colors
from cfda_jax.plot.time_axis import label_time

MAX_NAMED_PATHS = 40
# An image with more bands than this has about as many as the screen has pixels, and is smoothed.
MAX_SHARP_BANDS = 300
# A line of text takes the first share of the height of the axes, and the groups' labels together at most the second.
LINE_SHARE = 0.05
MAX_LABELS_SHARE = 0.95
# Steps in the same state are set apart over this share of the distance between two states.
STEP_SPREAD = 0.3


def paths(
    paths: Cohort, groups: Any = None, sort: Any = None, *, colors: Colors = None, ax: Axes | None = None
) -> Axes:
    """Draw each individual as a line, coloured by state.

    In a large cohort, neighbours share a line in their mean colour.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    groups : Typology, array-like, Series or None
        A fitted typology, or the group of each individual. A Series is matched by id. Those with the label -1 or with
        none are left out, and counted on the axis.
    sort : bool, array-like, Series or None
        True sorts by the first states and the time of the first jump. Or give a value per individual.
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
    >>> axes = cf.plot.paths(paths, sort=True)
    """
    records = records_of(paths)
    if is_typology(groups):
        groups = groups.predict(paths)
    grouping = None if groups is None else as_groups(groups, records.ids)
    group_codes = np.zeros(len(records), int) if grouping is None else grouping.codes
    # Those without a group have the code -1, and so are sorted first.
    n_ungrouped = np.count_nonzero(group_codes < 0)
    order = np.lexsort([*_sort_keys(records, sort), group_codes])[n_ungrouped:]
    shown = records.take(order)
    n_shown = len(shown)
    window = _covering_window(shown)
    shades = state_colors(records.states, colors)
    image = paint_paths(shown, window, np.array([to_rgb(shade) for shade in shades]))

    ax = panel(ax, height=height_for_legend(records.states, least=5.2 if n_shown > 12 else 3.2))
    interpolation = "nearest" if len(image) <= MAX_SHARP_BANDS else "antialiased"
    ax.imshow(image, extent=(*window, n_shown, 0), aspect="auto", interpolation=interpolation)
    label_time(ax, records.scale, window)
    separate_thousands(ax.yaxis)
    if n_shown <= MAX_NAMED_PATHS:
        _mark_individuals(ax, shown.ids, window)
    ax.set_ylabel(f"Individuals ({n_ungrouped:,} without a group are not shown)" if n_ungrouped else "Individuals")
    if grouping is not None:
        _mark_groups(ax, np.bincount(group_codes[order]), list(grouping.categories), window)
    legend(ax, records.states, shades)
    return ax


def _sort_keys(records: Records, sort: Any) -> list[np.ndarray]:
    """Give the keys for `np.lexsort`, which takes the least significant first."""
    if sort is None:
        return []
    if isinstance(sort, bool | np.bool_):
        return _keys_by_first_states(records) if sort else []
    values = by_id(sort, records.ids, "sort")
    if np.shape(values) != (len(records),):
        raise DataError("sort is neither True nor a value per individual.", "Give, say, the first score of each.")
    ranks = pd.Categorical(values).codes
    is_missing = ranks < 0
    return [ranks, is_missing]


def _keys_by_first_states(records: Records) -> list[np.ndarray]:
    """Give keys that sort by the first known state, then the next state, the time of that jump, and the end."""
    merged = merge_repeats(records)
    starts_unknown = merged.codes[merged.firsts] < 0
    first = np.minimum(np.where(starts_unknown, merged.firsts + 1, merged.firsts), merged.lasts)
    second = np.minimum(first + 1, merged.lasts)
    return [records.ends, merged.times[second], merged.codes[second], merged.codes[first]]


def _covering_window(records: Records) -> Window:
    """Give the window that holds all paths. If they take no time, it has the length 1."""
    starts, ends = records.spans
    start = float(starts.min())
    end = float(ends.max())
    return start, (end if end > start else start + 1)


def _mark_individuals(ax: Axes, ids: pd.Index, window: Window) -> None:
    """Draw a white line between neighbours, and name each if ids may be shown."""
    ax.hlines(np.arange(1, len(ids)), *window, color="white", linewidth=1)
    names = [literal(label) for label in ids] if shows_ids() else []
    label_rows(ax, np.arange(len(names)) + 0.5, names, fontsize=8)


def _mark_groups(ax: Axes, sizes: np.ndarray, names: list[Label], window: Window) -> None:
    """Draw a black line between groups, and label each with its name and size."""
    bottoms = np.cumsum(sizes)
    ax.hlines(bottoms[:-1], *window, color="black", linewidth=1)

    labels = [literal(name) for name in names]
    n_lines = max(count_lines(label) for label in labels)
    if n_lines * LINE_SHARE * len(labels) > MAX_LABELS_SHARE:
        labels = [literal(shortened(name, LABEL_WIDTH)) for name in names]
        n_lines = 1
    n_rows = sizes.sum()
    label_height = n_rows * min(n_lines * LINE_SHARE, MAX_LABELS_SHARE / len(sizes))
    positions = _moved_apart(bottoms - sizes / 2, label_height, n_rows)
    label_rows(ax, positions, [f"{label} ({size:,})" for label, size in zip(labels, sizes, strict=True)], fontsize=9)
    ax.tick_params(axis="y", length=0)


def _moved_apart(centres: np.ndarray, height: float, limit: float) -> np.ndarray:
    """Move labels of this height from their rising centres, so that none overlap and all lie in [0, limit]."""
    # Once the heights of the labels before each are taken off, no overlap means that the positions do not fall.
    heights_before = height * np.arange(len(centres))
    packed = np.maximum.accumulate(np.maximum(centres, height / 2) - heights_before)
    return np.minimum(packed, limit - height / 2 - heights_before[-1]) + heights_before


def steps(paths: Cohort, *, ax: Axes | None = None) -> Axes:
    """Draw a few paths as steps between states that have an order, which is that of `paths.states`.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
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
    >>> ax = cf.plot.steps(paths[:3])
    """
    records = records_of(paths)
    refuse_overlaps(records, "A step plot")
    n_paths = len(records)
    if n_paths > MAX_NAMED_PATHS:
        raise DataError(
            f"{n_paths:,} paths are too many to follow as steps.",
            f"Choose up to {MAX_NAMED_PATHS}, as with paths[:5], or use cf.plot.paths.",
        )

    height_for_states = max(3, row_height(records.states) * len(records.states))
    ax = panel(ax, height=height_for_legend(list(records.ids), least=height_for_states))
    lines = []
    for row, shade in enumerate(palette(n_paths)):
        path = records.take(slice(row, row + 1))
        offset = STEP_SPREAD * ((row + 0.5) / n_paths - 0.5)
        levels = np.where(path.codes < 0, np.nan, path.codes + offset)
        # Each record after the first has two corners: at the level before it, and at its own.
        corner_times = path.times.repeat(2)[1:]
        corner_levels = levels.repeat(2)[:-1]
        lines += ax.plot(
            corner_times, corner_levels, color=shade, linewidth=1.8, marker="o", markevery=[-1], markersize=3
        )
    label_rows(ax, range(len(records.states)), [literal(state) for state in records.states])
    label_time(ax, records.scale, (records.starts.min(), records.ends.max()))
    legend(ax, list(records.ids), lines, title="id")
    return ax
