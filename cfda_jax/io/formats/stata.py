"""Stata's .dta files."""

import io
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from cfda_jax.io.formats.compressed import blocks_of
from cfda_jax.io.options import Options


def read_stata(path: Path, options: Options, whole: bool) -> Iterator[pd.DataFrame]:
    yield pd.read_stata(io.BytesIO(b"".join(blocks_of(path, True))))
