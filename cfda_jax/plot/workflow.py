"""Draws a workflow as a list of its states, with the jumps out of each. Every label has a line of its own.

The coordinates of the axes are in units of the font's size, and y grows downwards.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyArrowPatch, Rectangle
from matplotlib.path import Path
from matplotlib.textpath import text_to_path

from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_of
from cfda_jax.describe.waiting import waits
from cfda_jax.errors import check_count
from cfda_jax.plot.figures import full_panel, panel
from cfda_jax.plot.flow_table import JumpRow, Row, StateRow, choose_jumps, footnote, list_rows
from cfda_jax.plot.fonts import add_fallback_fonts
from cfda_jax.plot.labels import POINTS_PER_INCH
from cfda_jax.plot.style import INK, Colors, state_colors

FONT_SIZE = 9.5
ROW_HEIGHT = 1.5
# The arrows lie to the left of the states' dots, which stand at this x.
DOTS_X = 7.0
GAP = 1.2
LONGEST_BAR = 5.0
RED = "#C43C00"
GREY = "#8A8F98"
HEADINGS = (
    ("", "Visits", "Median", "Mean", "Share of all"),
    ("State, and where it leads", "or jumps", "wait", "wait", "waiting time"),
)


class _Columns(NamedTuple):
    """The x at which each column is aligned, and at which the table ends."""

    names_left: float
    counts_right: float
    medians_right: float
    means_right: float
    bars_left: float
    table_right: float


def flow(
    paths: Cohort, max_jumps: int = 30, *, done: Any = None, colors: Colors = None, ax: Axes | None = None
) -> Axes:
    """Draw the states in the order in which they are passed, with the jumps out of each by their number and their wait.

    The few waits that hold most of the time are red. Rare jumps are left out, and a footnote says how many. The
    numbers are those of `describe.waits`, so the waits that are still going on count, and have a line of their own.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort. For many rare states, use `paths.pool_rare()`.
    max_jumps : int
        At most so many kinds of jump are drawn: those with the largest share of the jumps or of the waiting time.
    done : label, list of labels or None
        The states that finish a case, as in `describe.waits`.
    colors : mapping, list or None
        A colour for each state.
    ax : Axes or None
        Where to draw, in type as large as fits. By default a new figure is made, as tall as the list needs.

    Returns
    -------
    Axes
        The axes.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> axes = cf.plot.flow(cf.simulate.discharge_letters(1000))
    """
    check_count("max_jumps", max_jumps)
    records = records_of(paths)
    if records.scale.logged:
        exports = None if records.observed_until is None else np.expm1(records.observed_until)
        scale = records.scale._replace(logged=False)
        records = replace(records, times=np.expm1(records.times), observed_until=exports, scale=scale)
    table = waits(Trajectories(records), done=done)
    shown = choose_jumps(table, max_jumps)
    rows = list_rows(records, table, shown, done)
    sentences = footnote(table, shown)

    columns = _place_columns(rows)
    # The footnote is in smaller type, and not bold.
    footnote_width = 0.85 * max(_text_width(sentence) for sentence in sentences)
    width = max(columns.table_right, footnote_width) + GAP / 2
    top = -2.6 * ROW_HEIGHT
    bottom = (len(rows) + len(sentences) + 0.8) * ROW_HEIGHT
    needed_inches = np.array([width, bottom - top]) * FONT_SIZE / POINTS_PER_INCH
    ax = full_panel(*needed_inches) if ax is None else panel(ax)
    available_inches = np.array([ax.bbox.width, ax.bbox.height]) / ax.figure.dpi
    font_size = FONT_SIZE * min(1, (available_inches / needed_inches).min())

    painter = _Painter(ax, columns, font_size)
    painter.write_headings()
    painter.draw_rows(rows, state_colors(records.states, colors))
    painter.write_footnote(sentences, first_row=len(rows) + 1)
    add_fallback_fonts(ax.texts)
    ax.set(xlim=(0, width), ylim=(bottom, top))
    ax.set_axis_off()
    return ax


def _text_width(text: str) -> float:
    """Measure a text in bold type, with a little to spare. A letter that the font may lack counts as an M."""
    measurable = "".join(letter if letter.isascii() or letter in "→…" else "M" for letter in text)
    size = 100
    font = FontProperties(size=size, weight="bold")
    width, _, _ = text_to_path.get_text_width_height_descent(measurable, font, ismath=False)
    return 1.04 * width / size


def _place_columns(rows: list[Row]) -> _Columns:
    """Make each column as wide as its widest cell."""
    all_cells = [*HEADINGS, *(row.cells for row in rows)]

    def widest(column: int) -> float:
        return max(_text_width(cells[column]) for cells in all_cells if column < len(cells))

    name_width, count_width, median_width, mean_width = (widest(column) for column in range(4))
    names_left = DOTS_X + GAP
    counts_right = names_left + (name_width + 1.5 * GAP + count_width)
    medians_right = counts_right + (GAP + median_width)
    means_right = medians_right + (GAP + mean_width)
    bars_left = means_right + GAP
    table_right = bars_left + (LONGEST_BAR + _text_width(" 100%"))
    return _Columns(names_left, counts_right, medians_right, means_right, bars_left, table_right)


@dataclass(frozen=True)
class _Painter:
    """The axes of the picture, with the columns and the size of type in which all its parts are drawn."""

    ax: Axes
    columns: _Columns
    font_size: float

    def write_headings(self) -> None:
        alignments = (
            (self.columns.names_left, "left"),
            (self.columns.counts_right, "right"),
            (self.columns.medians_right, "right"),
            (self.columns.means_right, "right"),
            (self.columns.bars_left, "left"),
        )
        for line_number, cells in enumerate(HEADINGS):
            y = (line_number - 1.9) * ROW_HEIGHT
            for (x, side), text in zip(alignments, cells, strict=True):
                if text:
                    self._write(x, y, text, ha=side, style="italic")

    def draw_rows(self, rows: list[Row], shades: list[str]) -> None:
        """Draw the rows of the list, with a dot for each state and an arrow for each jump."""
        row_ys = [(number + 0.5) * ROW_HEIGHT for number in range(len(rows))]
        state_ys = {row.code: y for row, y in zip(rows, row_ys, strict=True) if isinstance(row, StateRow)}
        jumps = [row for row in rows if isinstance(row, JumpRow)]
        largest_share = max((jump.time_share for jump in jumps), default=0)
        most_jumps = max((jump.n_jumps for jump in jumps if jump.target in state_ys), default=0)
        for row, y in zip(rows, row_ys, strict=True):
            if isinstance(row, StateRow):
                self._draw_state(row, y)
            else:
                bar_length = LONGEST_BAR * row.time_share / largest_share if largest_share else 0
                self._draw_jump(row, y, bar_length)
                if row.target in state_ys:
                    self._draw_arrow(row, state_ys, most_jumps)
        self.ax.scatter(
            [DOTS_X] * len(state_ys),
            list(state_ys.values()),
            s=(0.9 * self.font_size) ** 2,
            c=[shades[code] for code in state_ys],
            zorder=4,
            linewidths=0,
        )

    def write_footnote(self, sentences: list[str], first_row: int) -> None:
        for row_number, sentence in enumerate(sentences, start=first_row):
            self._write(0.3, row_number * ROW_HEIGHT, sentence, fontsize=0.9 * self.font_size)

    def _write(self, x: float, y: float, text: str, **style: Any) -> None:
        style.setdefault("fontsize", self.font_size)
        style.setdefault("color", INK)
        self.ax.text(x, y, text, va="center", parse_math=False, **style)

    def _draw_state(self, row: StateRow, y: float) -> None:
        name, visits = row.cells
        rule_y = y - ROW_HEIGHT / 2
        rule_xs = [self.columns.names_left, self.columns.table_right]
        self.ax.plot(rule_xs, [rule_y, rule_y], color="#DDDDDD", linewidth=0.6)
        self._write(self.columns.names_left, y, name, weight="bold")
        self._write(self.columns.counts_right, y, visits, ha="right", weight="bold")

    def _draw_jump(self, row: JumpRow, y: float, bar_length: float) -> None:
        target, count, median, mean, share = row.cells
        style = {"color": RED, "weight": "bold"} if row.is_longest else {}
        self._write(self.columns.names_left + GAP, y, target, **style)
        self._write(self.columns.counts_right, y, count, ha="right", **style)
        self._write(self.columns.medians_right, y, median, ha="right", **style)
        self._write(self.columns.means_right, y, mean, ha="right", **style)
        self._write(self.columns.bars_left + bar_length + 0.3, y, share, **style)
        bar_corner = (self.columns.bars_left, y - 0.45)
        self.ax.add_patch(Rectangle(bar_corner, bar_length, 0.9, linewidth=0, color=RED if row.is_longest else GREY))

    def _draw_arrow(self, row: JumpRow, state_ys: dict[int, float], most_jumps: float) -> None:
        """Draw a Bézier curve between the dots of two states, which bulges further the further they are apart."""
        start_y = state_ys[row.source]
        end_y = state_ys[row.target]
        relative_distance = abs(end_y - start_y) / max(state_ys.values())
        bulge_x = DOTS_X - DOTS_X * (0.12 + 1.1 * relative_distance**0.6)
        control_points = [(DOTS_X, start_y), (bulge_x, start_y), (bulge_x, end_y), (DOTS_X - 0.45, end_y)]
        leads_forward = end_y > start_y
        arrow = FancyArrowPatch(
            path=Path(control_points, [Path.MOVETO, Path.CURVE4, Path.CURVE4, Path.CURVE4]),
            arrowstyle="->",
            mutation_scale=0.9 * self.font_size,
            linewidth=self.font_size * (0.06 + 0.3 * row.n_jumps / most_jumps),
            linestyle="-" if leads_forward else (0, (2.5, 1.5)),
            capstyle="butt",
            color=RED if row.is_longest else GREY,
            zorder=3 if row.is_longest else 2,
        )
        self.ax.add_patch(arrow)
