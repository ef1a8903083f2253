"""Checks that a stream keeps each individual's rows together, in 8 bytes per individual."""

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import rows_of
from cfda_jax.data.text import TEXT
from cfda_jax.errors import DataError, show
from cfda_jax.io.parsing.numbers import is_text


def individual_starts(frame: pd.DataFrame, ids: tuple[Label, ...]) -> np.ndarray:
    """Give the rows whose id differs from that of the row before."""
    changes = np.full(len(frame), not ids)
    changes[:1] = True
    for name in ids:
        cells = frame[name].str.strip().array if is_text(frame[name]) else frame[name].array
        changes[1:] |= np.asarray(pd.array(cells[1:] != cells[:-1], "boolean").fillna(True))
    return np.flatnonzero(changes)


class SeenIds:
    """The ids of a stream so far, in sorted runs. Whole numbers are kept as they are, and others as 64-bit hashes."""

    def __init__(self) -> None:
        self._runs: list[np.ndarray] = []

    def add(self, heads: pd.DataFrame) -> None:
        """Add the id columns of each individual's first row, and raise if any was seen before."""
        if heads.shape[1] == 1 and heads.dtypes.iloc[0].kind in "iu" and not heads.iloc[:, 0].hasnans:
            keys = heads.iloc[:, 0].to_numpy(np.int64)
        else:
            text = heads.astype(TEXT).apply(lambda cells: cells.str.strip())
            keys = pd.util.hash_pandas_object(text, index=False, categorize=False).to_numpy().view(np.int64)
        order = np.argsort(keys, kind="stable")
        run, is_repeat = keys[order], np.zeros(len(keys), bool)
        is_repeat[order[1:]] = run[1:] == run[:-1]
        overlapping = [earlier for earlier in self._runs if earlier[0] <= run[-1] and run[0] <= earlier[-1]]
        for earlier in overlapping:
            is_repeat[order] |= earlier[np.searchsorted(earlier, run).clip(max=len(earlier) - 1)] == run
        if is_repeat.any():
            first_repeat = np.arange(len(heads)) == is_repeat.argmax()
            who = tuple(heads[first_repeat].iloc[0])
            raise DataError(
                f"Id {show(who if len(who) > 1 else who[0])} comes back in {rows_of(heads, first_repeat)}, "
                "after the rows of others. A stream needs all rows of an individual next to each other.",
                "Sort the rows by id, with ids that differ between files, or use cf.read.",
                "Sort the rows by id, with ids that differ between files.",
            )
        # Runs of like size are merged, so that few are ever searched. Rising ids never overlap, and need no merging.
        while overlapping and self._runs and len(self._runs[-1]) <= 2 * len(run):
            run = np.concatenate([self._runs.pop(), run])
            run.sort()
        self._runs.append(run)
