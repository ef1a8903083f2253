"""Colours, labels, legends and panels that all pictures share."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, is_color_like, to_hex, to_rgb, to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from cfda_jax.data.aliases import Label
from cfda_jax.data.selection import by_id
from cfda_jax.errors import DataError, listing, warn
from cfda_jax.imports import IMPORTING
from cfda_jax.plot.fonts import add_fallback_fonts

Colors = Mapping[Label, Any] | Sequence[Any] | str | Colormap | None

# Okabe and Ito's colours, then Paul Tol's muted and light ones: all made for colour-blind readers.
PALETTE = (
    *("#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7", "#F0E442", "#555555"),
    *("#332288", "#DDCC77", "#882255", "#44BB99", "#999933", "#FFAABB", "#117733", "#99DDFF"),
    *("#AA4499", "#EE8866", "#BBCC33", "#BBBBBB"),
)
DASHES = ("-", "--", ":", "-.")
NARROW = 4.7
INK = "#333333"

_DETACHED = ContextVar("detached", default=False)
_SHOWS_IDS = ContextVar("shows_ids", default=True)


@contextmanager
def detached_figures(show_ids: bool = False) -> Iterator[None]:
    """New figures are a report's: narrow enough for a phone, and unknown to pyplot, so they need no display."""
    detached = _DETACHED.set(True)
    shows = _SHOWS_IDS.set(show_ids)
    try:
        yield
    finally:
        _DETACHED.reset(detached)
        _SHOWS_IDS.reset(shows)


def shows_ids() -> bool:
    """Tell whether a picture may name individuals. A report's may only if it was asked to."""
    return _SHOWS_IDS.get()


def is_for_report() -> bool:
    return _DETACHED.get()


def new_figure(width: float, height: float) -> Figure:
    if _DETACHED.get():
        return Figure(figsize=(min(width, NARROW), height * max(0.8, min(1, NARROW / width))), layout="constrained")
    with IMPORTING:
        import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


def tidy(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def panel(ax: Axes | None, width: float = 7.2, height: float = 4.0) -> Axes:
    given = np.ravel(np.array(ax, object))
    if ax is not None and (len(given) != 1 or not isinstance(given[0], Axes)):
        raise DataError("ax is not one Axes.", "Give one panel of a figure, such as axes[0].")
    return tidy(new_figure(width, height).subplots() if ax is None else given[0])


def full_panel(width: float, height: float) -> Axes:
    """Axes that fill a new figure of just this size, even in a report, for a picture that lays itself out."""
    figure = new_figure(width, height)
    figure.set_layout_engine("none")
    figure.set_size_inches(width, height)
    return figure.add_axes((0, 0, 1, 1))


def panels(count: int, columns: int, width: float, height: float, extra: float = 0, **sharing: Any) -> np.ndarray:
    """So many axes of this size, in rows, with `extra` width for a legend."""
    if _DETACHED.get():
        columns, extra = max(1, min(columns, int(1.2 * NARROW / width))), 0
    columns = min(count, columns)
    rows = -(-count // columns)
    axes = np.ravel(
        new_figure(columns * width + extra, rows * height + 0.4).subplots(rows, columns, squeeze=False, **sharing)
    )
    for place in range(count, len(axes)):
        axes[place].remove()
        axes[place - columns].xaxis.set_tick_params(labelbottom=True)
    return np.array([tidy(ax) for ax in axes[:count]])


def _text_of(label: Label) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def shortened(label: Label, width: int) -> str:
    """On one line. A long name loses its middle, since names of one kind often start or end alike."""
    text = " ".join(_text_of(label).split())
    return text if len(text) <= width else f"{text[: width // 2]}…{text[-((width - 1) // 2) :]}"


def literal(label: Label, width: int = 26) -> str:
    """A user's text as matplotlib must get it to show it as typed, wrapped if it is long."""
    text = _text_of(label)
    return (textwrap.fill(text, width, max_lines=4, placeholder="...") if len(text) > width else text).replace(
        "$", r"\$"
    )


def palette(count: int) -> list[str]:
    if count <= len(PALETTE):
        return list(PALETTE[:count])
    return [*PALETTE, *map(to_hex, matplotlib.colormaps["cividis"](np.linspace(0, 1, count - len(PALETTE))))]


def state_colors(states: Sequence[Label], colors: Colors) -> list[str]:
    """By position among the states, which every subset and model of a cohort keeps."""
    chosen: list[Any] = palette(len(states))
    if isinstance(colors, pd.Series):
        colors = (
            colors.tolist()
            if isinstance(colors.index, pd.RangeIndex) and not set(colors.index) <= set(states)
            else colors.to_dict()
        )
    if isinstance(colors, Mapping):
        # A mapping may serve several cohorts, and so name more states than this one has.
        if (unknown := [label for label in colors if label not in states]) and not set(states) <= set(colors):
            warn(f"colors names {listing(unknown)}, which is no state. The states are {listing(states, 12)}.")
        chosen = [colors.get(state, default) for state, default in zip(states, chosen, strict=True)]
    elif is_color_like(colors) and isinstance(colors, str | tuple):
        chosen = [colors] * len(states)
    elif isinstance(colors, Colormap) or (isinstance(colors, str) and colors in matplotlib.colormaps):
        scale = matplotlib.colormaps.get_cmap(colors)
        chosen = list(scale(np.arange(len(states)) if len(states) <= scale.N <= 20 else np.linspace(0, 1, len(states))))
    elif colors is not None:
        chosen = [colors] * len(states) if isinstance(colors, str) else list(colors)[: len(states)]
    if len(chosen) < len(states):
        raise DataError(f"There are {len(chosen)} colors for {len(states)} states.", "Give one for each, or a dict.")
    if bad := [color for color in chosen if not is_color_like(color)]:
        raise DataError(
            f"{listing(bad[:1])} is no colour.", 'Give such as "red", "#0072B2", (0, 0.4, 0.7), or a colormap.'
        )
    # Pictures mix colours on white, so transparency is taken as paleness.
    return [to_hex(1 - own[3] * (1 - own[:3])) for own in map(np.array, map(to_rgba, chosen))]


def dash(place: int) -> str:
    """Beyond eight lines, colour alone does not tell them apart."""
    return DASHES[place // 8 % len(DASHES)]


def ink_on(color: Any) -> str:
    return "black" if np.dot(to_rgb(color), (0.3, 0.59, 0.11)) > 0.55 else "white"


def legend(target: Any, labels: Sequence[Label], marks: Sequence[Any], title: str | None = None) -> None:
    """Beside an axes or a figure. Marks are artists or colours. Labels are set afterwards, or `_a` would be skipped."""
    handles = [mark if isinstance(mark, Line2D) else Patch(color=mark) for mark in marks][:60]
    texts = [literal(label) for label in labels][:60]
    figure = target.figure
    lines, height = sum(text.count("\n") + 1.35 for text in texts), figure.bbox.height / figure.dpi
    size = float(np.clip((height - 0.8) * 72 / lines / 1.2, 6.5, 9))
    columns = int(np.ceil(lines * size * 1.2 / 72 / max(height - 0.79, 1)))
    place: dict[str, Any] = (
        {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
        if isinstance(target, Axes)
        else {"loc": "outside right upper"}
    )
    if _DETACHED.get():
        widest = max(len(line) for text in texts for line in text.split("\n"))
        target, size, columns, place = (
            figure,
            10,
            max(1, 54 // (widest + 7)),
            {"loc": "outside upper center", "columnspacing": 1},
        )
        figure.set_figheight(height + 0.15 * lines / min(columns, len(texts)) + 0.1)
    title = f"first 60 of {len(labels)}" if len(labels) > 60 else title
    box = target.legend(
        handles,
        ["x"] * len(texts),
        frameon=False,
        fontsize=size,
        ncols=columns,
        title=title,
        labelspacing=0.35,
        **place,
    )
    for artist, text in zip(box.get_texts(), texts, strict=True):
        artist.set_text(text)
    add_fallback_fonts(box.get_texts())


def set_title(ax: Axes, title: str, **style: Any) -> None:
    """Set a title that may be in any script."""
    add_fallback_fonts([ax.set_title(title, **style)])


def label_rows(ax: Axes, positions: Any, labels: Sequence[str], **style: Any) -> None:
    """Put labels that may be in any script on the vertical axis."""
    ticks = ax.set_yticks(positions, labels, **style)
    add_fallback_fonts(label for tick in ticks for label in (tick.label1, tick.label2))


def label_height(labels: Sequence[Label]) -> float:
    """Give the inches that a row needs, if any of these labels may stand beside it."""
    n_lines = max(literal(label).count("\n") + 1 for label in labels)
    return 0.1 + 0.2 * n_lines


def legend_height(labels: Sequence[Label], least: float = 4.0) -> float:
    return float(np.clip(0.8 + 0.125 * sum(literal(label).count("\n") + 1.35 for label in labels), least, 9))


def chosen_states(states: Sequence[Label], wanted: Any) -> list[int]:
    if wanted is None:
        return list(range(len(states)))
    one = not pd.api.types.is_list_like(wanted) or (isinstance(wanted, tuple) and wanted in states)
    labels = [wanted] if one else list(wanted)
    if unknown := [label for label in labels if label not in states]:
        raise DataError(f"There is no state {listing(unknown)}.", f"The states are {listing(states, 12)}.")
    return [states.index(label) for label in labels]


def as_groups(groups: Any, ids: Any) -> pd.Categorical:
    """A group per individual. A Series is matched by id if its index holds the ids."""
    groups = by_id(groups, ids if isinstance(ids, pd.Index) else None, "groups")
    if len(groups) != len(ids):
        raise DataError(f"There are {len(groups):,} groups for {len(ids):,} individuals.", "Give one for each.")
    result = pd.Categorical(groups).remove_unused_categories()
    if not 1 <= len(result.categories) <= 100:
        raise DataError(f"There are {len(result.categories):,} groups.", "A picture can show 1 to 100.")
    return result


def thousands(axis: Any) -> None:
    axis.set_major_formatter("{x:,.10g}")
