"""A workflow as a list of its states, with the jumps out of each. Every label has a line of its own."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.patches import FancyArrowPatch, Rectangle
from matplotlib.path import Path
from matplotlib.textpath import text_to_path

from cfda_jax.arrays import ratio
from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_of
from cfda_jax.data.records import Records
from cfda_jax.data.time_text import duration_text
from cfda_jax.describe.entries import entries_of
from cfda_jax.describe.workflow import longest, waits
from cfda_jax.errors import check_count
from cfda_jax.plot.fonts import add_fallback_fonts
from cfda_jax.plot.style import INK, Colors, full_panel, panel, shortened, state_colors
from cfda_jax.wording import count_text, percent

# A jump is rare if it has less than this share both of the jumps and of the waiting time.
RARE = 0.005
MAX_LETTERS = 40
FONT_SIZE = 9.5
# These lengths are in units of the font's size.
LINE = 1.5
ARCS = 7.0
GAP = 1.2
BAR = 5.0
STRONG = "#C43C00"
MUTED = "#8A8F98"
HEADINGS = (
    ("", "Visits", "Median", "Mean", "Share of all"),
    ("State, and where it leads", "or jumps", "wait", "wait", "waiting time"),
)


class Line(NamedTuple):
    """A state, or one of its jumps."""

    cells: tuple[str, ...]
    source: int
    target: int | None = None
    number: float = 0
    share: float = 0
    is_longest: bool = False


def _visits(records: Records) -> tuple[np.ndarray, np.ndarray]:
    """By state, the weight of its visits, and their mean place in a route, from 0 to 1."""
    entries = entries_of(records)
    lengths = np.bincount(entries.owners)
    steps = np.arange(len(entries.owners)) - np.searchsorted(entries.owners, entries.owners)
    weights = records.weights[entries.owners]
    visits = np.bincount(entries.codes, weights)
    return visits, ratio(np.bincount(entries.codes, weights * steps / (lengths[entries.owners] - 1).clip(1)), visits)


def _order(order: list[int], counts: np.ndarray) -> list[int]:
    """From a rough order of the states, each moves to where the fewest jumps lead back."""
    for code in order * 3:
        now = order.index(code)
        order.remove(code)
        backwards = np.cumsum([0, *(counts[code, order] - counts[order, code])])
        best = np.flatnonzero(backwards <= backwards.min() + 1e-9 * counts.sum())
        order.insert(best[np.abs(best - now).argmin()], code)
    return order


def _shown(table: pd.DataFrame, max_jumps: int) -> np.ndarray:
    importance = np.maximum(table["share"], table["count"] / table["count"].sum()).to_numpy(copy=True)
    importance[: len(longest(table))] += 1
    rows = np.argsort(-importance, kind="stable")[:max_jumps]
    return np.sort(rows[importance[rows] >= RARE])


def _lines(records: Records, table: pd.DataFrame, shown: np.ndarray) -> list[Line]:
    sources, targets = table.index.codes
    counts = np.zeros((len(records.states),) * 2)
    counts[sources, targets] = table["count"]
    n_longest = len(longest(table))
    lines = []
    visits, places = _visits(records)
    for code in _order(sorted(np.flatnonzero(visits).tolist(), key=places.__getitem__), counts):
        lines.append(Line((shortened(records.states[code], MAX_LETTERS), count_text(visits[code])), code))
        for row in sorted(shown[sources[shown] == code], key=lambda row: -counts[code, targets[row]]):
            count, median, mean, share = table.iloc[row][["count", "median", "mean", "share"]]
            target = int(targets[row])
            lengths = (duration_text(own, records.scale) for own in (median, mean))
            cells = f"→ {shortened(records.states[target], MAX_LETTERS)}", count_text(count), *lengths
            lines.append(Line((*cells, percent(share)), code, target, count, share, row < n_longest))
    return lines


def _footnote(table: pd.DataFrame, shown: np.ndarray) -> list[str]:
    if table.empty:
        return ["No path changes state."]
    text = ["Arrows are as thick as jumps are frequent, and dashed if they lead back."]
    if len(few := longest(table).index.intersection(table.index[shown])):
        held = percent(table.loc[few, "share"].sum())
        text.append(
            f"In red: the {f'{len(few)} waits that hold' if len(few) > 1 else 'wait that holds'} {held} of the time."
        )
    rest = table.iloc[np.setdiff1d(np.arange(len(table)), shown)]
    if len(rest):
        text.append(
            f"Left out: {len(rest):,} rare kind{'s' * (len(rest) > 1)} of jump, with "
            f"{percent(rest['count'].sum() / table['count'].sum())} of the jumps and {percent(rest['share'].sum())} "
            "of the time."
        )
    return text


def _width(text: str) -> float:
    """In bold type, and in units of the font's size. A letter that the font may lack counts as a square."""
    plain = "".join(letter if letter.isascii() or letter in "→…" else "M" for letter in text)
    font = FontProperties(size=100, weight="bold")
    return 1.04 * text_to_path.get_text_width_height_descent(plain, font, False)[0] / 100


def _columns(lines: list[Line]) -> list[float]:
    """Where the names start, where the three columns of numbers end, where the bars start, and where the shares end."""
    rows = [*HEADINGS, *(line.cells for line in lines)]
    names, counts, *lengths = (max(_width(row[place]) for row in rows if place < len(row)) for place in range(4))
    widths = [ARCS + GAP, names + 1.5 * GAP + counts, *(GAP + own for own in lengths), GAP, BAR + _width(" 100%")]
    return np.cumsum(widths).tolist()


def _arc(ax: Axes, line: Line, heights: dict[int, float], most: float, size: float) -> None:
    assert line.target is not None
    start, end = heights[line.source], heights[line.target]
    reach = ARCS * (0.12 + 1.1 * (abs(end - start) / max(heights.values())) ** 0.6)
    bends = [(ARCS, start), (ARCS - reach, start), (ARCS - reach, end), (ARCS - 0.45, end)]
    width = size * (0.06 + 0.3 * line.number / most)
    arrow = FancyArrowPatch(
        path=Path(bends, [Path.MOVETO, *[Path.CURVE4] * 3]),
        arrowstyle="->",
        mutation_scale=0.9 * size,
        linewidth=width,
        linestyle="-" if end > start else (0, (2.5, 1.5)),
        capstyle="butt",
        color=STRONG if line.is_longest else MUTED,
        zorder=2 + line.is_longest,
    )
    ax.add_patch(arrow)


def _draw(
    ax: Axes, lines: list[Line], footnote: list[str], columns: list[float], shades: list[str], size: float
) -> None:
    names, *numbers, bars, right = columns

    def write(x: float, y: float, text: str, **style: Any) -> None:
        style.setdefault("fontsize", size)
        style.setdefault("color", INK)
        ax.text(x, y, text, va="center", parse_math=False, **style)

    for number, heading in enumerate(HEADINGS):
        for x, side, text in zip(columns, ("left", "right", "right", "right", "left"), heading, strict=False):
            if text:
                write(x, (number - 1.9) * LINE, text, ha=side, style="italic")
    heights = {line.source: (number + 0.5) * LINE for number, line in enumerate(lines) if line.target is None}
    largest = max((line.share for line in lines), default=0) or 1
    for number, line in enumerate(lines):
        y = (number + 0.5) * LINE
        if line.target is None:
            ax.plot([names, right], [y - LINE / 2] * 2, color="#DDDDDD", linewidth=0.6)
            write(names, y, line.cells[0], weight="bold")
            write(numbers[0], y, line.cells[1], ha="right", weight="bold")
            continue
        style = {"color": STRONG, "weight": "bold"} if line.is_longest else {}
        length = BAR * line.share / largest
        write(names + GAP, y, line.cells[0], **style)
        for x, text in zip(numbers, line.cells[1:-1], strict=True):
            write(x, y, text, ha="right", **style)
        write(bars + length + 0.3, y, line.cells[-1], **style)
        ax.add_patch(Rectangle((bars, y - 0.45), length, 0.9, linewidth=0, color=style.get("color", MUTED)))
        _arc(ax, line, heights, max(own.number for own in lines), size)
    dots = [shades[code] for code in heights]
    ax.scatter([ARCS] * len(dots), list(heights.values()), s=(0.9 * size) ** 2, c=dots, zorder=4, linewidths=0)
    for number, text in enumerate(footnote):
        write(0.3, (len(lines) + number + 1) * LINE, text, fontsize=0.9 * size)
    add_fallback_fonts(ax.texts)


def flow(paths: Cohort, max_jumps: int = 30, *, colors: Colors = None, ax: Axes | None = None) -> Axes:
    """Draw the states in the order in which they are passed, with the jumps out of each by their number and their wait.

    The few waits that hold most of the time are red. Rare jumps are left out, and a footnote says how many. The
    numbers are those of `describe.waits`.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort. For many rare states, use `paths.pool_rare()`.
    max_jumps : int
        At most so many kinds of jump are drawn: those with the largest share of the jumps or of the waiting time.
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
        records = replace(records, times=np.expm1(records.times), scale=records.scale._replace(logged=False))
    table = waits(Trajectories(records))
    shown = _shown(table, max_jumps)
    lines = _lines(records, table, shown)
    footnote = _footnote(table, shown)
    columns = _columns(lines)
    width = max(columns[-1], *(0.85 * _width(text) for text in footnote)) + GAP / 2
    top, bottom = -2.6 * LINE, (len(lines) + len(footnote) + 0.8) * LINE
    inches = np.array([width, bottom - top]) * FONT_SIZE / 72
    ax = full_panel(*inches) if ax is None else panel(ax)
    room = np.array([ax.bbox.width, ax.bbox.height]) / ax.figure.dpi
    _draw(ax, lines, footnote, columns, state_colors(records.states, colors), FONT_SIZE * min(1, *(room / inches)))
    ax.set(xlim=(0, width), ylim=(bottom, top))
    ax.set_axis_off()
    return ax
