"""What only all rows of a table can tell of its times. A stream is surveyed piece by piece, to the same result."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.layouts.local_time import DAY, HOUR, NO_TIME, steps_within
from cfda_jax.data.layouts.placeholders import may_be_placeholders, refuse_placeholders
from cfda_jax.data.layouts.spell_lengths import count_fits, unit_by_rows, unit_in_header
from cfda_jax.data.layouts.time_codes import PADDED_CLOCK, refuse_coded_column
from cfda_jax.data.time_units import natural_unit, typed_clock
from cfda_jax.errors import Reading, ambiguous, show
from cfda_jax.io.clocks import first_clock, is_wall_clock, owners_of, shares_date, written_dates
from cfda_jax.io.options import Options
from cfda_jax.io.parsing.columns import Parsed
from cfda_jax.io.parsing.dates import refuse_half_converted, refuse_year_first
from cfda_jax.io.parsing.numbers import is_text
from cfda_jax.io.schema import Schema

# So many distinct times, beside the extremes, show what a column holds. A day has fewer minutes.
N_TELLING = 2000
N_EXTREMES = 3
# A clock passes midnight if this share of its steps back are long ones. Otherwise the rows are in no order.
MIDNIGHT_SHARE = 0.8


def _telling(times: pd.Series) -> pd.Series:
    """Give the first distinct times of a column, and its earliest and latest ones."""
    times = times.dropna() if times.hasnans else times
    distinct = times.iloc[: 10 * N_TELLING].drop_duplicates()
    if len(distinct) < N_TELLING:
        distinct = times = times.drop_duplicates()
    extremes = []
    while len(times) > N_TELLING:
        earliest, latest = times.argmin(), times.argmax()
        extremes.append(times.iloc[[earliest, latest]])
        # Behind a placeholder, the next extreme shows how far the real times reach.
        if len(extremes) == N_EXTREMES or not may_be_placeholders(extremes[-1]):
            break
        times = times[(times > times.iloc[earliest]) & (times < times.iloc[latest])]
    return pd.concat([distinct.iloc[:N_TELLING], *extremes]).drop_duplicates()


class TimeSurvey:
    """The evidence of all parts of a table, for the options as the user gave them."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._settled: dict[str, Any] = {}
        self._days: dict[str, None] = {}
        self._times: dict[Label, pd.Series] = {}
        self.latest: Any = None
        """The latest date, in UTC, or number."""
        self._is_padded = False
        self._last_row: pd.DataFrame | None = None
        self._n_steps_back = 0
        self._n_midnights = 0
        self._midnight: str | None = None
        self._unit_fits = Counter[tuple[str, str]]()
        self._has_bare_durations = False

    def observe(self, frame: pd.DataFrame, parsed: Parsed, schema: Schema) -> None:
        """Take in the next part of the table, as it is written and with its `typed_times`."""
        self._schema = schema
        self._settled |= parsed.settled
        self._days |= dict.fromkeys(parsed.days)
        table = pd.DataFrame(parsed.values, frame.index, copy=False)
        for name in schema.instants:
            if table[name].dtype.kind in "ifM" and table[name].notna().any():
                self._observe_times(_telling(table[name]))
            if table[name].dtype.kind in "if" and is_text(frame[name]):
                self._is_padded |= frame[name].iloc[:N_TELLING].str.strip().str.fullmatch(PADDED_CLOCK).any()

        first, duration = first_clock(schema), schema.roles.get("duration")
        if first is None or table[first].dtype.kind not in "mM":
            return
        asks_midnight = self._options.overnight is None and schema.epochs is None
        asks_midnight = asks_midnight and is_wall_clock(table[first], schema, self._options)
        asks_unit = duration is not None and self._options.unit is None and unit_in_header(duration) is None
        asks_unit = asks_unit and table[duration].dtype.kind in "if" and table[duration].notna().any()
        if asks_midnight or asks_unit:
            # An individual may go on from the part before.
            written = {name: frame[name].array for name in (*schema.ids, *schema.dates.values())}
            rows = pd.concat([self._last_row, pd.DataFrame(written | parsed.values, frame.index)])
            self._last_row = rows.iloc[-1:].copy()
            if asks_midnight:
                self._observe_midnight(rows, first)
            if asks_unit:
                self._observe_durations(rows, first, duration)

    def _observe_times(self, times: pd.Series) -> None:
        latest = typed_clock(times).max()
        if self.latest is None or (times.dtype.kind == "M") == isinstance(self.latest, pd.Timestamp):
            self.latest = latest if self.latest is None else max(self.latest, latest)
        if times.dtype.kind == "M":
            # Parts may differ in their resolution, and nanoseconds do not reach the placeholders.
            times = times.dt.as_unit("us")
        self._times[times.name] = _telling(pd.concat([self._times.get(times.name), times]))

    def _observe_midnight(self, rows: pd.DataFrame, first: Label) -> None:
        schema, times = self._schema, rows[first]
        owners = owners_of(rows, schema)
        steps = steps_within(times, [owners, *written_dates(rows, schema)])
        is_new_day = steps < (-12 if schema.dates else -6) * HOUR
        if times.dtype.kind == "m":
            # Times that have elapsed run on beyond a day.
            is_new_day &= times.to_numpy() - steps <= DAY
        self._n_steps_back += int((steps_within(times, [owners]) < -HOUR).sum())
        self._n_midnights += int(is_new_day.sum())
        if self._midnight is None and is_new_day.any():
            self._midnight = f"The clock in column {show(first)} goes back in row {rows.index[is_new_day][0]}."

        end = schema.roles.get("end")
        if end not in (None, first) and rows[end].dtype.kind == times.dtype.kind:
            lengths = (rows[end] - times).to_numpy()
            is_backwards = (lengths < NO_TIME) & (lengths > -DAY) & shares_date(rows, schema)
            if is_backwards.any():
                cause = f"Column {show(end)} is before {show(first)} in row {rows.index[is_backwards][0]}."
                raise ambiguous(cause, Reading("such a spell runs past midnight", {"overnight": True}))

    def _observe_durations(self, rows: pd.DataFrame, first: Label, duration: Label) -> None:
        owners = [owners_of(rows, self._schema)]
        seconds = steps_within(rows[first], owners) / np.timedelta64(1, "s")
        amounts = pd.Series(rows[duration].to_numpy(float, na_value=np.nan))
        # Between two starts lies the earlier spell, and between two ends the later.
        is_of_row_before = (seconds > 0) == ("start" in self._schema.roles)
        amounts_between = np.where(is_of_row_before, amounts.groupby(owners, dropna=False).shift(), amounts)
        self._unit_fits += count_fits(amounts_between, abs(seconds))
        self._has_bare_durations = True

    def settled(self) -> dict[str, Any]:
        """Give the options that all rows settle. Raise if the times may mean several things."""
        if self._days:
            name = self._schema.dates.get(self._schema.instants[0], self._schema.instants[0])
            days = list(self._days)
            refuse_half_converted(name, days)
            if self._options.dayfirst is None and self._options.time_format is None:
                refuse_year_first(name, days, self._settled.get("dayfirst"))
        kinds = {times.dtype.kind == "M" for times in self._times.values()}
        if len(kinds) == 1:
            self._refuse_doubtful_times()
        if self._midnight is not None and self._n_midnights > MIDNIGHT_SHARE * self._n_steps_back:
            raise ambiguous(
                self._midnight,
                Reading("it passes midnight", {"overnight": True}),
                Reading("the rows are out of order", {"overnight": False}),
            )
        if not self._has_bare_durations:
            return {}
        times_unit = natural_unit(list(self._times.values())) if self._times else "seconds"
        return {"unit": unit_by_rows(self._schema.roles["duration"], self._unit_fits, times_unit)}

    def _refuse_doubtful_times(self) -> None:
        """Raise if the times may be codes, or some of them placeholders. All columns are judged together."""
        name = " or ".join(map(str, self._times))
        times = pd.concat(self._times.values()).drop_duplicates().rename(name)
        if times.dtype.kind in "if" and self._options.time_format is None and self._schema.layout != "durations":
            refuse_coded_column(times, self._is_padded, self._schema.is_log)
        if self._options.missing_time is None and times.dtype.kind in "ifM":
            refuse_placeholders(times)
