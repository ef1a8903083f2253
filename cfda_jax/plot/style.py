"""The style that all pictures share: colours, dashes, and what differs in a report."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.colors import Colormap, is_color_like, to_hex, to_rgb, to_rgba

from cfda_jax.data.aliases import Label
from cfda_jax.errors import DataError, listing, warn

Colors = Mapping[Label, Any] | Sequence[Any] | str | Colormap | None

# Okabe and Ito's colours, then Paul Tol's muted and light ones: all made for colour-blind readers.
PALETTE = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#56B4E9",
    "#CC79A7",
    "#F0E442",
    "#555555",
    "#332288",
    "#DDCC77",
    "#882255",
    "#44BB99",
    "#999933",
    "#FFAABB",
    "#117733",
    "#99DDFF",
    "#AA4499",
    "#EE8866",
    "#BBCC33",
    "#BBBBBB",
)
INK = "#333333"
LIGHT_GREY = "#CCCCCC"
DASHES = ("-", "--", ":", "-.")
# Beyond so many lines, colour alone does not tell them apart.
LINES_PER_DASH = 8
# A colormap with at most so many entries is a list of distinct colours, and not a gradient.
MAX_QUALITATIVE_COLORS = 20
# How much red, green and blue add to the brightness of a colour.
LUMA_WEIGHTS = (0.3, 0.59, 0.11)

_IS_FOR_REPORT = ContextVar("is_for_report", default=False)
_SHOWS_IDS = ContextVar("shows_ids", default=True)


@contextmanager
def detached_figures(show_ids: bool = False) -> Iterator[None]:
    """Make new figures a report's: narrow enough for a phone, and unknown to pyplot, so that they need no display."""
    report_token = _IS_FOR_REPORT.set(True)
    ids_token = _SHOWS_IDS.set(show_ids)
    try:
        yield
    finally:
        _IS_FOR_REPORT.reset(report_token)
        _SHOWS_IDS.reset(ids_token)


def is_for_report() -> bool:
    """Tell whether this runs within `detached_figures`."""
    return _IS_FOR_REPORT.get()


def shows_ids() -> bool:
    """Tell whether a picture may name individuals. A report's may only if it was asked to."""
    return _SHOWS_IDS.get()


def palette(n_colors: int) -> list[str]:
    """Give so many default colours. Those beyond the palette are spread along a gradient."""
    if n_colors <= len(PALETTE):
        return list(PALETTE[:n_colors])
    gradient = matplotlib.colormaps["cividis"](np.linspace(0, 1, n_colors - len(PALETTE)))
    return [*PALETTE, *map(to_hex, gradient)]


def group_colors(groups: pd.Categorical | None) -> list[str]:
    """Give a colour for each group, or one if there are none. A grey follows, which the code -1 of no group selects."""
    n_groups = 1 if groups is None else len(groups.categories)
    return [*palette(n_groups), LIGHT_GREY]


def state_colors(states: Sequence[Label], colors: Colors) -> list[str]:
    """Give each state's colour as a hex code, from the argument `colors` of a plot.

    The default goes by position among the states, which every subset and every model of a cohort keeps.
    """
    chosen = _list_colors(states, colors)
    if len(chosen) < len(states):
        raise DataError(f"There are {len(chosen)} colors for {len(states)} states.", "Give one for each, or a dict.")
    for color in chosen:
        if not is_color_like(color):
            raise DataError(
                f"{listing([color])} is no colour.", 'Give such as "red", "#0072B2", (0, 0.4, 0.7), or a colormap.'
            )
    return [_opaque_on_white(color) for color in chosen]


def _list_colors(states: Sequence[Label], colors: Colors) -> list[Any]:
    """Turn any form of `colors` into a list in the order of the states, which is not yet checked."""
    n_states = len(states)
    if colors is None:
        return palette(n_states)
    if isinstance(colors, pd.Series):
        is_positional = isinstance(colors.index, pd.RangeIndex) and not set(colors.index) <= set(states)
        return _list_colors(states, colors.tolist() if is_positional else colors.to_dict())
    if isinstance(colors, Mapping):
        return _colors_from_mapping(states, colors)
    if isinstance(colors, str | tuple) and is_color_like(colors):
        return [colors] * n_states
    if isinstance(colors, Colormap) or (isinstance(colors, str) and colors in matplotlib.colormaps):
        return _colors_from_colormap(matplotlib.colormaps.get_cmap(colors), n_states)
    if isinstance(colors, str):
        return [colors] * n_states  # it is no colour, and is refused as a whole and not letter by letter
    return list(colors)[:n_states]


def _colors_from_mapping(states: Sequence[Label], colors: Mapping[Label, Any]) -> list[Any]:
    unknown = [label for label in colors if label not in states]
    # A mapping that names all states may name more, since it may serve several cohorts.
    if unknown and not set(states) <= set(colors):
        warn(f"colors names {listing(unknown)}, which is no state. The states are {listing(states, 12)}.")
    return [colors.get(state, default) for state, default in zip(states, palette(len(states)), strict=True)]


def _colors_from_colormap(colormap: Colormap, n_colors: int) -> list[Any]:
    if n_colors <= colormap.N <= MAX_QUALITATIVE_COLORS:
        return list(colormap(np.arange(n_colors)))
    return list(colormap(np.linspace(0, 1, n_colors)))


def _opaque_on_white(color: Any) -> str:
    """Turn transparency into paleness, since pictures mix their colours on white."""
    rgba = np.array(to_rgba(color))
    darkness = 1 - rgba[:3]
    opacity = rgba[3]
    return to_hex(1 - opacity * darkness)


def dash(line_number: int) -> str:
    """Give the style of a line. It changes after every few lines."""
    return DASHES[line_number // LINES_PER_DASH % len(DASHES)]


def ink_on(background: Any) -> str:
    """Give the colour in which text can be read on this background."""
    brightness = np.dot(to_rgb(background), LUMA_WEIGHTS)
    return "black" if brightness > 0.55 else "white"
