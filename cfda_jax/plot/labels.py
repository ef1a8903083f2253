"""Puts the user's labels on a picture, as they were typed and in any script: in titles, on rows and in legends."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from cfda_jax.data.aliases import Label
from cfda_jax.plot.fonts import add_fallback_fonts
from cfda_jax.plot.style import is_for_report

# A label is wrapped after so many letters, into at most so many lines.
LABEL_WIDTH = 26
MAX_LABEL_LINES = 4
POINTS_PER_INCH = 72
# The height of a line of text, and the space between the entries of a legend, in units of the font's size.
LINE_HEIGHT = 1.2
ENTRY_SPACING = 0.35
MAX_LEGEND_ENTRIES = 60
# A report's legend is so many letters wide. The mark and the padding of an entry take about so many.
REPORT_LEGEND_LETTERS = 54
MARK_LETTERS = 7
# A report's legend that would have more rows than these is set in smaller type, which fits more columns.
MAX_REPORT_LEGEND_ROWS = 6


def _as_text(label: Label) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def shortened(label: Label, width: int) -> str:
    """Fit a label on one line. A long one loses its middle, since names of one kind often start or end alike."""
    text = " ".join(_as_text(label).split())
    if len(text) <= width:
        return text
    n_first = width // 2
    n_last = (width - 1) // 2
    return f"{text[:n_first]}…{text[-n_last:]}"


def literal(label: Label, width: int = LABEL_WIDTH) -> str:
    """Give the text that makes matplotlib show a label as it was typed, and not as a formula. A long one is wrapped."""
    text = _as_text(label)
    if len(text) > width:
        text = textwrap.fill(text, width, max_lines=MAX_LABEL_LINES, placeholder="...")
    return text.replace("$", r"\$")


def count_lines(text: str) -> int:
    """Count the lines of a text that may be wrapped."""
    return text.count("\n") + 1


def set_title(ax: Axes, title: str, **style: Any) -> None:
    """Set a title that may be in any script.

    `y=1` spares matplotlib measuring the ticks at each step of the layout. It suits a panel whose vertical axis never
    has a factor, such as 1e6, above it.
    """
    add_fallback_fonts([ax.set_title(title, **style)])


def label_rows(ax: Axes, positions: Any, labels: Sequence[str], **style: Any) -> None:
    """Put labels that may be in any script on the vertical axis."""
    ticks = ax.set_yticks(positions, labels, **style)
    add_fallback_fonts(label for tick in ticks for label in (tick.label1, tick.label2))


def row_height(labels: Sequence[Label]) -> float:
    """Give the inches that a row needs, if any of these labels may stand beside it."""
    n_lines = max(count_lines(literal(label)) for label in labels)
    return 0.1 + 0.2 * n_lines


def separate_thousands(axis: Axis) -> None:
    """Write the numbers on an axis in full, as in 12,500."""
    axis.set_major_formatter("{x:,.10g}")


def _legend_lines(texts: Sequence[str]) -> float:
    """Give the height of a legend with one column, in lines of text."""
    return sum(text.count("\n") + (1 + ENTRY_SPACING) for text in texts)


def height_for_legend(labels: Sequence[Label], least: float = 4.0) -> float:
    """Give the inches that a figure needs for a legend of these labels, up to 9."""
    n_lines = _legend_lines([literal(label) for label in labels])
    return float(np.clip(0.8 + 0.125 * n_lines, least, 9))


def legend(target: Any, labels: Sequence[Label], marks: Sequence[Any], title: str | None = None) -> None:
    """Put a legend beside an axes or a figure, or in a report above the figure. A mark is a line or a colour."""
    handles = [mark if isinstance(mark, Line2D) else Patch(color=mark) for mark in marks[:MAX_LEGEND_ENTRIES]]
    texts = [literal(label) for label in labels[:MAX_LEGEND_ENTRIES]]
    if len(labels) > MAX_LEGEND_ENTRIES:
        title = f"first {MAX_LEGEND_ENTRIES} of {len(labels)}"
    if is_for_report():
        target = target.figure
        layout = _make_room_above(target, texts)
    else:
        layout = _layout_beside(target, texts)

    # matplotlib skips an entry whose label starts with an underscore, so the labels are set afterwards.
    placeholders = ["x"] * len(texts)
    box = target.legend(handles, placeholders, frameon=False, title=title, labelspacing=ENTRY_SPACING, **layout)
    for artist, text in zip(box.get_texts(), texts, strict=True):
        artist.set_text(text)
    add_fallback_fonts(box.get_texts())


def _height_in_inches(figure: Any) -> float:
    # A subfigure has no `get_figheight`.
    return figure.bbox.height / figure.dpi


def _layout_beside(target: Any, texts: list[str]) -> dict[str, Any]:
    """Give the options of a legend that fits the figure's height: first by smaller type, then by more columns."""
    height = _height_in_inches(target.figure)
    n_lines = _legend_lines(texts)
    font_size = float(np.clip((height - 0.8) * POINTS_PER_INCH / n_lines / LINE_HEIGHT, 6.5, 9))
    needed_height = n_lines * font_size * LINE_HEIGHT / POINTS_PER_INCH
    # This margin is a little smaller than the one above, so that type which just fits stays in one column.
    n_columns = int(np.ceil(needed_height / max(height - 0.79, 1)))
    layout = {"fontsize": font_size, "ncols": n_columns}
    if isinstance(target, Axes):
        return {**layout, "loc": "upper left", "bbox_to_anchor": (1.01, 1)}
    return {**layout, "loc": "outside right upper"}


def _make_room_above(figure: Any, texts: list[str]) -> dict[str, Any]:
    """Make a report's figure taller by the height of a legend across its top, and give that legend's options."""
    longest_line = max(len(line) for text in texts for line in text.split("\n"))
    entry_letters = longest_line + MARK_LETTERS
    is_long = len(texts) > MAX_REPORT_LEGEND_ROWS * max(1, REPORT_LEGEND_LETTERS // entry_letters)
    font_size = 8.5 if is_long else 10
    n_columns = max(1, int(REPORT_LEGEND_LETTERS * 10 / font_size) // entry_letters)
    legend_height = 0.15 * _legend_lines(texts) / min(n_columns, len(texts))
    figure.set_figheight(_height_in_inches(figure) + legend_height + 0.1)
    return {"fontsize": font_size, "ncols": n_columns, "loc": "outside upper center", "columnspacing": 1}


def cluster_names(n_clusters: int) -> list[str]:
    """Name the clusters as every legend does."""
    return [f"Cluster {number}" for number in range(n_clusters)]
