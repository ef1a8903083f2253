"""The pictures and tables that a report is made of."""

import base64
import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg

from cfda_jax.errors import DataError, warn

DPI = 170
# The widths of the page, of wrapped labels and of the space around a cell, in letters.
PAGE = 78
LABELS = 22
PADDING = 2.5


class Block(NamedTuple):
    title: str
    reading: str
    """A sentence on how to read it."""
    image: str = ""
    width: int = 0
    rows: tuple[tuple[str, ...], ...] = ()
    runs: tuple[list[int], ...] = ()
    """The places of the columns that are shown together. A wide table goes on below itself."""


@contextmanager
def unless_refused(what: str) -> Iterator[None]:
    """Leave out a result that the data do not settle, and say why, since the command's other results hold."""
    try:
        yield
    except DataError as error:
        warn(f"{what} are left out. {error.cause} {error.flags or error.remedy}")


def picture(title: str, reading: str, axes: Any) -> Block:
    figure = np.ravel(axes)[0].figure
    figure.set_dpi(DPI)
    stream = io.BytesIO()
    # savefig would go through the figure twice, once for its layout alone.
    FigureCanvasAgg(figure).print_png(stream, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return Block(title, reading, base64.b64encode(stream.getvalue()).decode(), round(figure.get_figwidth() * 125))


def text_of(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else "" if np.isnan(value) else f"{value:.4g}"
    return f"{value:,}" if isinstance(value, int | np.integer) else str(value)


def _side_by_side(rows: list[tuple[str, ...]]) -> Iterator[list[int]]:
    """The columns, in runs that fit the page beside the labels. Labels and names wrap, and numbers do not."""
    header, *body = rows
    widths = [
        PADDING + max(len(text) for text in [*name.split(), *(row[place] for row in body), ""])
        for place, name in enumerate(header)
    ]
    room = PAGE - min(widths[0], LABELS)
    run: list[int] = []
    for place in range(1, len(header)):
        if run and sum(widths[own] for own in [*run, place]) > room:
            yield run
            run = []
        run.append(place)
    yield run


def table(title: str, reading: str, frame: pd.DataFrame, most: int = 40) -> Block:
    """Labels are shown as they are, and cells as numbers."""
    shown = frame.iloc[:most, :most].astype(object)
    header = (", ".join(str(name) for name in frame.index.names if name), *map(str, shown.columns))
    rows = [
        (", ".join(map(str, label)) if isinstance(label, tuple) else str(label), *map(text_of, cells))
        for label, cells in zip(shown.index, shown.to_numpy(), strict=True)
    ]
    cuts = [
        f"{most} of {size:,} {what}" for size, what in zip(frame.shape, ("rows", "columns"), strict=True) if size > most
    ]
    cut = f" Only the first {' and '.join(cuts)} are shown." if cuts else ""
    return Block(title, reading + cut, rows=(header, *rows), runs=tuple(_side_by_side([header, *rows])))
