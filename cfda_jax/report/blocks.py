"""The pictures and tables that a report is made of."""

import base64
import io
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

DPI = 170


class Block(NamedTuple):
    title: str
    reading: str
    """A sentence on how to read it."""
    image: str = ""
    width: int = 0
    rows: tuple[tuple[str, ...], ...] = ()


def picture(title: str, reading: str, axes: Any) -> Block:
    figure, stream = np.ravel(axes)[0].figure, io.BytesIO()
    figure.savefig(stream, format="png", dpi=DPI, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return Block(title, reading, base64.b64encode(stream.getvalue()).decode(), round(figure.get_figwidth() * 125))


def text_of(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else "" if np.isnan(value) else f"{value:.4g}"
    return f"{value:,}" if isinstance(value, int | np.integer) else str(value)


def table(title: str, reading: str, frame: pd.DataFrame, most: int = 40) -> Block:
    """Labels are shown as they are, and cells as numbers."""
    shown = frame.iloc[:most, :most].astype(object)
    header = (", ".join(str(name) for name in frame.index.names if name), *map(str, shown.columns))
    rows = [
        (", ".join(map(str, label)) if isinstance(label, tuple) else str(label), *map(text_of, cells))
        for label, cells in zip(shown.index, shown.to_numpy(), strict=True)
    ]
    cut = f" Only the first {most} rows and columns are shown." if max(frame.shape) > most else ""
    return Block(title, reading + cut, rows=(header, *rows))
