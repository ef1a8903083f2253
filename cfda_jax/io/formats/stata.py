"""Stata's .dta files."""

import io
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from cfda_jax.io.formats.annotated import annotated
from cfda_jax.io.formats.compressed import blocks_of
from cfda_jax.io.options import Options


def read_stata(path: Path, options: Options, whole: bool) -> Iterator[pd.DataFrame]:
    with pd.read_stata(io.BytesIO(b"".join(blocks_of(path, True))), iterator=True) as reader:
        frame, sets = reader.read(convert_categoricals=False), reader.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        used = getattr(reader, "_lbllist", frame.columns)
    labels = {name: sets[own] for name, own in zip(frame.columns, used, strict=True) if own in sets}
    yield annotated(dict(frame.items()), labels)
