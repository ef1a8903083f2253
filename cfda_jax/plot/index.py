"""The index plot: a line per individual, drawn as a raster whatever the cohort's size."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from numpy.typing import ArrayLike

from cfda_jax.cohort.trajectories import Cohort, records_of
from cfda_jax.data.aliases import Label
from cfda_jax.data.checks import refuse_overlaps
from cfda_jax.data.recoding import merge_repeats
from cfda_jax.data.records import Records, Spells
from cfda_jax.data.selection import by_id
from cfda_jax.errors import DataError
from cfda_jax.plot.style import (
    Colors,
    as_groups,
    label_height,
    label_rows,
    legend,
    legend_height,
    literal,
    palette,
    panel,
    shortened,
    shows_ids,
    state_colors,
    thousands,
)
from cfda_jax.plot.time_axis import label_time

PIXELS = 720
MAX_BANDS = 900
MAX_NAMED = 40
CLOSING_PIXELS = 6
# A line of text takes this share of the height of the axes.
LINE = 0.05


def _visible(
    records: Records, spells: Spells, opens: np.ndarray, closes: np.ndarray, lefts: np.ndarray, alone: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A state that a path ends by entering lasts no time, and gets a cap.

    On a line of its own, any brief stay shows.
    """
    closing = (spells.starts == records.ends[spells.owners]) & (spells.codes != np.roll(spells.codes, 1))
    closing |= records.lengths[spells.owners] == 1
    brief = alone & (opens == closes) & (spells.starts < records.ends[spells.owners])
    least = np.where(closing & (not records.has_overlaps), CLOSING_PIXELS, brief)
    opens = np.minimum(opens, lefts + PIXELS - least)
    return opens, np.maximum(closes, opens + least)


def _raster(records: Records, bands: np.ndarray, window: tuple[float, float], colors: np.ndarray) -> np.ndarray:
    """Each band of individuals in the mean colour of its states. States that overlap mix, and no state is white."""
    spells, n_bands = records.spells(), int(bands.max()) + 1
    weights = records.weights if len(records) > n_bands else np.ones(len(records))
    opens, closes = (
        bands[spells.owners] * (PIXELS + 1)
        + np.rint((times - window[0]) / (window[1] - window[0]) * PIXELS).astype(int)
        for times in (spells.starts, spells.ends)
    )
    opens, closes = _visible(
        records, spells, opens, closes, bands[spells.owners] * (PIXELS + 1), len(records) <= n_bands
    )
    layers = []
    for darkness in (*(1 - colors.T), np.ones(len(colors))):
        amounts, size = darkness[spells.codes] * weights[spells.owners], n_bands * (PIXELS + 1)
        steps = np.bincount(opens, amounts, size) - np.bincount(closes, amounts, size)
        layers.append(steps.reshape(n_bands, -1).cumsum(axis=1)[:, :-1])
    full = np.maximum(layers[3], np.bincount(bands, weights, n_bands)[:, None]).clip(1e-300)
    return (1 - np.stack(layers[:3], axis=-1) / full[..., None]).clip(0, 1)


def _lanes(records: Records, window: tuple[float, float], colors: np.ndarray) -> np.ndarray:
    """A few paths with overlaps get a lane per state."""
    lanes = np.ones((len(records), len(colors) + 1, PIXELS, 3))
    for code in range(len(colors)):
        alone = records.recoded([0 if own == code else -1 for own in range(len(colors))], [code])
        lanes[:, code] = _raster(alone, np.arange(len(records)), window, colors[code, None])
    lanes[:, -1] = 0.93
    return lanes.reshape(-1, PIXELS, 3)


def _sort_keys(records: Records, sort: Any) -> list[np.ndarray]:
    """Least significant first."""
    sort = bool(sort) if isinstance(sort, np.bool_) else sort
    if sort is None or sort is False:
        return []
    if sort is not True:
        sort = by_id(sort, records.ids, "sort")
        if np.shape(sort) != (len(records),):
            raise DataError("sort is neither True nor a value per individual.", "Give, say, the first score of each.")
        codes = pd.Categorical(sort).codes
        return [codes, codes < 0]
    merged = merge_repeats(records)
    first = merged.offsets[:-1]
    first = np.minimum(first + (merged.codes[first] < 0), merged.lasts)
    second = np.minimum(first + 1, merged.lasts)
    return [records.ends, merged.times[second], merged.codes[second], merged.codes[first]]


def paths(
    paths: Cohort, groups: ArrayLike | None = None, sort: Any = None, *, colors: Colors = None, ax: Axes | None = None
) -> Axes:
    """Draw each individual as a line, coloured by state.

    In a large cohort, neighbours share a line in their mean colour.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    groups : array-like, Series or None
        The group of each individual. A Series is matched by id. Those without one are left out, and counted on the
        axis.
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
    grouping = None if groups is None else as_groups(groups, records.ids)
    codes = np.zeros(len(records), int) if grouping is None else grouping.codes
    order = np.lexsort([*_sort_keys(records, sort), codes])[np.count_nonzero(codes < 0) :]
    shown, count = records.take(order), len(order)
    start, end = float(shown.spans[0].min()), float(shown.spans[1].max())
    window, shades = (start, end if end > start else start + 1), state_colors(records.states, colors)
    table = np.array([to_rgb(shade) for shade in shades])
    laned = shown.has_overlaps and count * (len(table) + 1) <= 300
    image = (
        _lanes(shown, window, table)
        if laned
        else _raster(shown, np.arange(count) * min(count, MAX_BANDS) // count, window, table)
    )
    ax = panel(ax, height=legend_height(records.states, 5.2 if count > 12 else 3.2))
    ax.imshow(
        image,
        extent=(*window, count, 0),
        aspect="auto",
        interpolation="nearest" if len(image) <= 300 else "antialiased",
    )
    label_time(ax, records.scale, window)
    thousands(ax.yaxis)
    if count <= MAX_NAMED:
        ax.hlines(np.arange(1, count), *window, color="white", linewidth=1)
        names = [literal(label) for label in shown.ids] if shows_ids() else []
        label_rows(ax, np.arange(len(names)) + 0.5, names, fontsize=8)
    ax.set_ylabel(
        "Individuals" + (f" ({len(records) - count:,} without a group are not shown)" if count < len(records) else "")
    )
    if grouping is not None:
        _mark_groups(ax, np.bincount(codes[order]), list(grouping.categories), window)
    legend(ax, records.states, shades)
    return ax


def _mark_groups(ax: Axes, sizes: np.ndarray, names: list[Label], window: tuple[float, float]) -> None:
    edges, total = np.cumsum(sizes), sizes.sum()
    ax.hlines(edges[:-1], *window, color="black", linewidth=1)
    labels = [literal(name) for name in names]
    n_lines = max(label.count("\n") + 1 for label in labels)
    if n_lines * LINE * len(labels) > 0.95:
        labels = [literal(shortened(name, 26)) for name in names]
        n_lines = 1
    # Labels of thin groups are moved apart.
    gap = total * min(n_lines * LINE, 0.95 / len(sizes))
    places = np.maximum(edges - sizes / 2, gap / 2)
    steps = gap * np.arange(len(sizes))
    places = np.minimum(np.maximum.accumulate(places - steps), total - gap / 2 - steps[-1]) + steps
    label_rows(ax, places, [f"{label} ({size:,})" for label, size in zip(labels, sizes, strict=True)], fontsize=9)
    ax.tick_params(axis="y", length=0)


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
    refuse_overlaps(records := records_of(paths), "A step plot")
    if len(records) > MAX_NAMED:
        raise DataError(
            f"{len(records):,} paths are too many to follow as steps.",
            f"Choose up to {MAX_NAMED}, as with paths[:5], or use cf.plot.paths.",
        )
    ax, lines = (
        panel(ax, height=legend_height(list(records.ids), max(3, label_height(records.states) * len(records.states)))),
        [],
    )
    # Paths in the same state are set a little apart.
    for row, shade in enumerate(palette(len(records))):
        own, offset = records.take(slice(row, row + 1)), 0.3 * ((row + 0.5) / len(records) - 0.5)
        levels = np.where(own.codes < 0, np.nan, own.codes + offset)
        lines += ax.plot(
            own.times.repeat(2)[1:],
            levels.repeat(2)[:-1],
            color=shade,
            linewidth=1.8,
            marker="o",
            markevery=[-1],
            markersize=3,
        )
    label_rows(ax, range(len(records.states)), [literal(state) for state in records.states])
    label_time(ax, records.scale, (records.starts.min(), records.ends.max()))
    legend(ax, list(records.ids), lines, "id")
    return ax
