"""The first rows of a table, and what they show of each column."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.layouts.switches import STARTS, STEPS, STOPS, step_words
from cfda_jax.data.text import TEXT
from cfda_jax.errors import DataError
from cfda_jax.io.options import Options
from cfda_jax.io.parsing.times import parse_times
from cfda_jax.io.schema import FILE, Schema

N_ROWS = 2000
# Whether a column repeats may show only late, as in a log that is sorted by time.
N_ID_ROWS = 20_000
# What holds for this share of the rows holds for the table. The others may be mistyped.
MOST = 0.9

_DATE = r"(\w{3},? )?(\d{1,4}[-./ ]+(\d{1,2}|[a-z]{3,9})[-./ ]+\d{1,4}|[a-z]{3,9} \d{1,2}, \d+|\d\d[a-z]{3}\d{2,4})"
# A column is of the first kind that most of its cells have. Otherwise it holds labels.
_KINDS = {
    "number": r"[-+]?[\d.,' ]*\d(e[-+]?\d+)?",
    "day": rf"{_DATE}([ t]00:00(:00)?)?|\d{{4}}-\d\d",
    "timestamp": rf"({_DATE}|\d{{8}}[t ]).*",
    "clock": r"(0 days )?([01]?\d|2[0-4]):\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?",
    "duration": r"\d+:[\d:.,]+|p?t?\d[\d.,]* ?([wdhms]|ms|(week|day|hour|hr|min|minute|sec|second)s?)([ \d,t].*)?",
}
DATED = ("day", "timestamp")


def mostly(holds: pd.Series) -> bool:
    """Tell whether there are rows, and something holds for most of them."""
    return bool(len(holds) and holds.mean() >= MOST)


class Head:
    """The first rows of a table. Each column is looked at only when it is asked for."""

    def __init__(self, table: pd.DataFrame, options: Options) -> None:
        self.names: list[Label] = list(table.columns)
        self.rows = table
        self._options = options
        self._texts: dict[Label, pd.Series] = {}
        self._kinds: dict[Label, str] = {}
        self._ticks: dict[Label, pd.Series] = {}

    def cells(self, name: Label, n_rows: int = N_ROWS) -> pd.Series:
        """Give a column as it is in the file. The file's name is a column too, which is the same in all rows."""
        if name == FILE and FILE not in self.names:
            return pd.Series(FILE, range(min(n_rows, len(self.rows))))
        return self.rows.iloc[:n_rows, self.names.index(name)].reset_index(drop=True)

    def text(self, name: Label) -> pd.Series:
        """Give a column as text in lower case, which is missing where a cell has no value."""
        if name not in self._texts:
            cells = self.cells(name)
            text = cells.dropna().astype(TEXT).str.strip().str.lower()
            self._texts[name] = text[~text.isin(["", "na", "n/a", "nan", "null"])].reindex(cells.index)
        return self._texts[name]

    def kind(self, name: Label) -> str:
        """Say what a column holds: one of `_KINDS`, "label", or "nothing"."""
        if name not in self._kinds:
            text = self.text(name).dropna()
            kinds = (kind for kind in ("day", *_KINDS) if mostly(text.str.fullmatch(f"(?:{_KINDS[kind]})")))
            self._kinds[name] = next(kinds, "label") if len(text) else "nothing"
        return self._kinds[name]

    def ticks(self, name: Label) -> pd.Series:
        """Give a column of times as numbers, to compare rows by. Dates and durations are in seconds."""
        if name not in self._ticks:
            self._ticks[name] = self._parse(name).reindex(self.text(name).index)
        return self._ticks[name]

    def _parse(self, name: Label) -> pd.Series:
        text = self.text(name).dropna()
        if self.kind(name) in ("number", "label", "nothing"):
            return pd.to_numeric(text.str.replace(",", "."), errors="coerce").astype(float)
        text = text[text.str.fullmatch(f"(?:{_KINDS[self.kind(name)]})")].str.upper()
        # If the cells leave their format open, any will do here. Reading the column refuses them later.
        for dayfirst in (self._options.dayfirst, True):
            with suppress(DataError):
                times = parse_times(text, Options(dayfirst=dayfirst, time_format="h:m")).values
                return pd.Series(times.to_numpy(f"{times.dtype.kind}8[us]").view(np.int64) / 1e6, text.index)
        return pd.Series(np.nan, text.index)

    def is_time(self, name: Label) -> bool:
        """Tell whether a column could hold times."""
        return self.kind(name) != "label" or self.text(name).dropna().str.contains(r"\d").mean() > 0.5

    def is_flag(self, name: Label) -> bool:
        """Tell whether a column holds nothing but 0 and 1."""
        return bool(self.text(name).dropna().isin(["0", "1", "0.0", "1.0", "true", "false"]).all())

    def is_switch(self, name: Label) -> bool:
        """Tell whether a column says of each row whether something starts or stops."""
        steps = step_words(self.text(name).dropna())
        return bool(steps.isin(STARTS).any() and steps.isin(STOPS).any() and mostly(steps.isin(STEPS)))

    def is_unique(self, name: Label) -> bool:
        """Tell whether a column differs in every row."""
        return self.text(name).dropna().is_unique and self.cells(name, N_ID_ROWS).dropna().is_unique

    def owners(self, ids: Sequence[Label]) -> pd.Series:
        """Number the individuals, and give each row's. Without ids, each row is an individual."""
        if not ids:
            return pd.Series(range(min(N_ROWS, len(self.rows))))
        keys = pd.DataFrame({place: self.text(name) for place, name in enumerate(ids)})
        return keys.groupby(list(keys), sort=False, dropna=False).ngroup()

    def repeats(self, ids: Sequence[Label]) -> bool:
        """Tell whether anyone has several rows."""
        return not self.owners(ids).is_unique

    def varies(self, name: Label, ids: Sequence[Label]) -> bool:
        """Tell whether anyone has several values in a column."""
        return bool(self.text(name).groupby(self.owners(ids)).nunique().max() > 1)

    def is_fixed(self, name: Label, ids: Sequence[Label]) -> bool:
        """Tell whether a column repeats one value in all rows of an individual, as a covariate does."""
        return bool(self.text(name).groupby(self.owners(ids)).count().max() > 1) and not self.varies(name, ids)

    def row_times(self, schema: Schema) -> pd.Series:
        """Give the first time of each row, with its date. Durations have the order of their rows."""
        clock = schema.instants[0]
        if clock == schema.roles.get("duration"):
            return self.text(clock).index.to_series()
        return self.ticks(clock) + (self.ticks(schema.dates[clock]) if clock in schema.dates else 0)

    def of_next_row(self, values: pd.Series, schema: Schema, step: int = 1) -> pd.Series:
        """Give each row the value of its individual's next row in time, or with a `step` of -1 of the one before."""
        order = self.row_times(schema).sort_values(kind="stable").index
        return values[order].groupby(self.owners(schema.ids)[order]).shift(-step).sort_index()
