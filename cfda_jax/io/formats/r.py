"""R's .rda and .rds files."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from cfda_jax.errors import DataError
from cfda_jax.io.formats.compressed import blocks_of, kind_of
from cfda_jax.io.formats.sheets import choose_table
from cfda_jax.io.options import Options


def _r_seconds(values: Any, scale: float) -> Any:
    return pd.to_timedelta(pd.array(values, "Float64").to_numpy(float, na_value=float("nan")) * scale, unit="s").round(
        "us"
    )


def read_r(path: Path, options: Options, whole: bool) -> Iterator[pd.DataFrame]:
    try:
        import rdata
    except ImportError:
        raise DataError("R files need the r extra.", 'Install it from a checkout: pip install ".[r]".') from None
    units = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda values, _: pd.Timestamp(0) + _r_seconds(values, 86400),
        "POSIXct": lambda values, _: pd.Timestamp(0) + _r_seconds(values, 1),
        "difftime": lambda values, attributes: _r_seconds(values, units[attributes["units"][0]]),
    }
    with warnings.catch_warnings():
        # rdata remarks on each class that it passes over, such as a tibble's, on its way to data.frame.
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_data(b"".join(blocks_of(path, True)), extension=f".{kind_of(path)}")
        content = rdata.conversion.convert(parsed, constructors, default_encoding=options.encoding or "utf-8")
    objects = content if isinstance(content, dict) else {path.stem: content}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not frames:
        raise DataError("It holds no data frame.", "Save the paths as one, with as.data.frame.")
    frame = choose_table(frames, [], "data frame", options).rename(columns=str)
    yield frame if frame.index.dtype.kind == "i" else frame.rename_axis("").reset_index()
