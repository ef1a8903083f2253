"""The pictures and tables that a report is made of."""

import base64
import io
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.errors import DataError, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

# A picture is drawn with more pixels to the inch than it takes on the page, so that it is sharp on a dense screen.
DRAWN_DPI = 170
SHOWN_DPI = 125
# These widths are counted in letters.
PAGE_WIDTH = 78
MAX_LABEL_WIDTH = 22
CELL_PADDING = 2.5
# Pictures that tell all states apart are drawn for at most so many.
MAX_DRAWN_STATES = 30

Row = tuple[str, ...]

# Figures are painted one at a time, while the report's fits wait for the compiler or run.
_PAINTER = ThreadPoolExecutor(1)


class Block(NamedTuple):
    """A picture or a table, with its title."""

    title: str
    caption: str
    """How to read it."""
    image: Future[str] | None = None
    """A picture's PNG file in base 64, once it has been painted."""
    width: int = 0
    """A picture's width on the page, in pixels."""
    rows: tuple[Row, ...] = ()
    """A table's header and its rows, each of which starts with its label."""
    column_groups: tuple[list[int], ...] = ()
    """The positions of the columns that are shown side by side. A wide table goes on below itself."""
    findings: tuple[str, ...] = ()
    """The sentences that it bears out, which stand under its title."""


@contextmanager
def unless_refused(results_name: str) -> Iterator[None]:
    """Leave out results that the data do not determine, and warn why, since the command's other results hold."""
    try:
        yield
    except DataError as error:
        warn(f"{results_name} are left out. {error.cause} {error.flags or error.remedy}")


def picture(title: str, caption: str, axes: "Axes | np.ndarray") -> Block:
    """Make a block of the figure that holds one or several axes. The figure must not be touched afterwards."""
    figure = np.ravel(np.asarray(axes))[0].figure
    width = round(figure.get_figwidth() * SHOWN_DPI)
    return Block(title, caption, image=_PAINTER.submit(_paint, _canvas_for(figure)), width=width)


def _canvas_for(figure: "Figure") -> "FigureCanvasAgg":
    # A command without a report has tables too, and should not wait for matplotlib.
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure.set_dpi(DRAWN_DPI)
    _pin_empty_labels(figure.axes)
    return FigureCanvasAgg(figure)


def _paint(canvas: "FigureCanvasAgg") -> str:
    png = io.BytesIO()
    # savefig would go through the figure twice, once for its layout alone.
    canvas.print_png(png, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return base64.b64encode(png.getvalue()).decode()


def wait_for_pictures() -> None:
    """Return once all pictures are painted, and so have given their warnings."""
    _PAINTER.submit(lambda: None).result()


def _pin_empty_labels(panels: list["Axes"]) -> None:
    """Fix the places of the axes' empty labels, for which matplotlib would measure all ticks three more times."""
    for ax in panels:
        for axis in (ax.xaxis, ax.yaxis):
            if not axis.get_label_text():
                axis.set_label_coords(0.5, 0.5)


def table(title: str, caption: str, frame: pd.DataFrame, max_size: int = 40) -> Block:
    """Make a block of a frame's first `max_size` rows and columns. Labels are shown as they are, and cells rounded."""
    shown = frame.iloc[:max_size, :max_size].astype(object)
    corner = ", ".join(str(name) for name in frame.index.names if name)
    header = (corner, *map(str, shown.columns))
    body = [
        (_label_text(label), *map(_cell_text, cells))
        for label, cells in zip(shown.index, shown.to_numpy(), strict=True)
    ]

    sizes = {"rows": len(frame.index), "columns": len(frame.columns)}
    shortened = [f"{max_size} of {size:,} {axis}" for axis, size in sizes.items() if size > max_size]
    if shortened:
        caption += f" Only the first {' and '.join(shortened)} are shown."
    return Block(title, caption, rows=(header, *body), column_groups=_column_groups(header, body))


def _label_text(label: Label) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _cell_text(cell: object) -> str:
    if isinstance(cell, bool | np.bool_):
        return "yes" if cell else "no"
    if isinstance(cell, int | np.integer):
        return f"{cell:,}"
    if not isinstance(cell, float):
        return str(cell)
    if np.isnan(cell):
        return ""
    return f"{cell:,.0f}" if 1000 <= abs(cell) < 1e15 else f"{cell:.4g}"


def _column_width(name: str, cells: list[str]) -> float:
    """Give the letters that a column needs. Its name wraps between words, and its cells do not."""
    return CELL_PADDING + max(map(len, [*name.split(), *cells]), default=0)


def _column_groups(header: Row, body: list[Row]) -> tuple[list[int], ...]:
    """Split the columns into groups that fit the page beside the labels."""
    widths = []
    for position, name in enumerate(header):
        widths.append(_column_width(name, [row[position] for row in body]))
    available_width = PAGE_WIDTH - min(widths[0], MAX_LABEL_WIDTH)

    groups: list[list[int]] = [[]]
    used_width = 0.0
    for position in range(1, len(header)):
        if groups[-1] and used_width + widths[position] > available_width:
            groups.append([])
            used_width = 0.0
        groups[-1].append(position)
        used_width += widths[position]
    return tuple(groups)
