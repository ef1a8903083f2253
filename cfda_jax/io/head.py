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

# Whether an individual has several rows may show only late, as in a log that is sorted by time.
N_ROWS = 20_000
# The kind of a column shows in so many of its cells.
_N_SAMPLED_CELLS = 1000
# What holds for this share of the rows holds for the table. The others may be mistyped.
MOST = 0.9

# As in 2024-03-01, 1 Mar 2024, March 1, 2024 and SAS's 01MAR2024.
_DATE = r"(\w{3},? )?(\d{1,4}[-./ ]+(\d{1,2}|[a-z]{3,9})[-./ ]+\d{1,4}|[a-z]{3,9} \d{1,2}, \d+|\d\d[a-z]{3}\d{2,4})"
# A column is of the first kind that most of its cells have. A duration is like 36:15:00, 2h 5m or PT2H.
_KINDS = {
    "day": rf"{_DATE}([ t]00:00(:00)?)?|\d{{4}}-\d\d",
    "number": r"[-+]?[\d.,' ]*\d(e[-+]?\d+)?",
    "clock": r"(0 days )?([01]?\d|2[0-4]):\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?",
    "timestamp": rf"({_DATE}|\d{{8}}[t ]).*",
    "duration": r"\d+:[\d:.,]+|p?t?\d[\d.,]* ?([wdhms]|ms|(week|day|hour|hr|min|minute|sec|second)s?)([ \d,t].*)?",
}
DATED = ("day", "timestamp")


def mostly(holds: pd.Series) -> bool:
    """Tell whether there are rows, and something holds for most of them."""
    return bool(len(holds) and holds.mean() >= MOST)


def _as_text(cells: pd.Series) -> pd.Series:
    """Give cells as text in lower case, which is missing where a cell has no value."""
    codes, distinct = pd.factorize(cells)
    labels = pd.Series(distinct).astype(TEXT).str.strip().str.lower()
    return labels.mask(labels.isin(["", "na", "n/a", "nan", "null"])).reindex(codes).set_axis(cells.index)


class Head:
    """The first rows of a table. Each column is looked at only when it is asked for, and only once."""

    def __init__(self, table: pd.DataFrame, options: Options) -> None:
        self.names: list[Label] = list(table.columns)
        self.rows = table
        self._options = options
        self._texts: dict[Label, pd.Series] = {}
        self._labels: dict[Label, list[str]] = {}
        self._kinds: dict[Label, str] = {}
        self._ticks: dict[Label, pd.Series] = {}

    def cells(self, name: Label) -> pd.Series:
        """Give a column as it is in the file. The file's name is a column too, which is the same in all rows."""
        if name == FILE and FILE not in self.names:
            return pd.Series(FILE, range(len(self.rows)))
        cells = self.rows.iloc[:, self.names.index(name)].reset_index(drop=True)
        # Lists and the like cannot be compared or counted.
        return cells.map(str, na_action="ignore") if cells.dtype == object else cells

    def text(self, name: Label) -> pd.Series:
        """Give a column as text in lower case."""
        if name not in self._texts:
            self._texts[name] = _as_text(self.cells(name))
        return self._texts[name]

    def labels(self, name: Label) -> list[str]:
        """List the first hundred values of a column, as they are written."""
        if name not in self._labels:
            distinct = self.cells(name).dropna().unique()[:100]
            self._labels[name] = [str(label).strip().removesuffix(".0") for label in distinct]
        return self._labels[name]

    def _sample(self, name: Label) -> pd.Series:
        cells = self.cells(name).dropna()
        return _as_text(cells[cells != ""].iloc[:_N_SAMPLED_CELLS]).dropna()

    def kind(self, name: Label) -> str:
        """Say what a column holds: one of `_KINDS`, "label", or "nothing"."""
        if name not in self._kinds:
            self._kinds[name] = self._find_kind(name)
        return self._kinds[name]

    def _find_kind(self, name: Label) -> str:
        cells = self.cells(name)
        if cells.dtype.kind in "iuf" and cells.notna().any():
            return "number"
        text = self._sample(name)
        if len(text) and not text.str.contains(r"\d").any():
            return "label"
        kinds = (kind for kind, pattern in _KINDS.items() if mostly(text.str.fullmatch(f"(?:{pattern})")))
        return next(kinds, "label") if len(text) else "nothing"

    def ticks(self, name: Label) -> pd.Series:
        """Give a column of times as numbers, to compare rows by. Dates and durations are in seconds."""
        if name not in self._ticks:
            self._ticks[name] = self._parse(name).reindex(range(len(self.rows)))
        return self._ticks[name]

    def _parse(self, name: Label) -> pd.Series:
        text = self.text(name).dropna()
        if self.kind(name) in ("number", "label", "nothing"):
            return pd.to_numeric(text.str.replace(",", "."), errors="coerce").astype(float)
        kind = "timestamp" if self.kind(name) in DATED else self.kind(name)
        text = text[text.str.fullmatch(rf"(?:{_KINDS[kind]}|\d{{4}}-\d\d)")].str.upper()
        # If the cells leave their format open, any will do here. Reading the column refuses them later.
        for dayfirst in (self._options.dayfirst, True):
            with suppress(DataError):
                times = parse_times(text, Options(dayfirst=dayfirst, time_format="h:m")).values
                return pd.Series(times.to_numpy(f"{times.dtype.kind}8[us]").view(np.int64) / 1e6, text.index)
        return pd.Series(np.nan, text.index)

    def is_time(self, name: Label) -> bool:
        """Tell whether a column could hold times, perhaps in a format that the user will name."""
        return self.kind(name) != "label" or self._sample(name).str.contains(r"\d").mean() > 0.5

    def is_flag(self, name: Label) -> bool:
        """Tell whether a column holds nothing but 0 and 1."""
        return {label.lower() for label in self.labels(name)} <= {"0", "1", "true", "false", "", "na", "n/a", "nan"}

    def is_switch(self, name: Label) -> bool:
        """Tell whether a column says of each row whether something starts or stops."""
        # Most columns are ruled out by their labels, at less cost.
        if set(step_words(pd.Series(self.labels(name)))).isdisjoint(STOPS):
            return False
        steps = step_words(self.text(name).dropna())
        return bool(steps.isin(STARTS).any() and steps.isin(STOPS).any() and mostly(steps.isin(STEPS)))

    def is_unique(self, name: Label) -> bool:
        """Tell whether a column differs in every row."""
        cells = self.cells(name).dropna()
        return cells[cells != ""].is_unique

    def owners(self, ids: Sequence[Label]) -> pd.Series:
        """Number the individuals, and give each row's. Without ids, each row is an individual."""
        owners = np.zeros(len(self.rows), int) if ids else np.arange(len(self.rows))
        for name in ids:
            codes, distinct = pd.factorize(self.cells(name), use_na_sentinel=False)
            owners, _ = pd.factorize(owners * len(distinct) + codes)
        return pd.Series(owners)

    def share_repeated(self, names: Sequence[Label]) -> float:
        """Give the share of the rows whose cells in these columns are those of an earlier row."""
        return float(self.owners(names).duplicated().mean())

    def repeats(self, ids: Sequence[Label]) -> bool:
        """Tell whether anyone has several rows."""
        return self.share_repeated(ids) > 0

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
            return pd.Series(range(len(self.rows)))
        return self.ticks(clock) + (self.ticks(schema.dates[clock]) if clock in schema.dates else 0)

    def of_next_row(self, values: pd.Series, schema: Schema, step: int = 1) -> pd.Series:
        """Give each row the value of its individual's next row in time, or with a `step` of -1 of the one before."""
        order = self.row_times(schema).sort_values(kind="stable").index
        return values[order].groupby(self.owners(schema.ids)[order]).shift(-step).sort_index()
