"""What a report says and shows of a log by the calendar: its trends, its batches and its timers."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import pandas as pd

import cfda_jax.plot as plot
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.records import Records
from cfda_jax.data.time_text import duration_text, length_text
from cfda_jax.data.working_time import on_calendar
from cfda_jax.describe.periods import DatedCases, by_period, dated_cases
from cfda_jax.describe.routines import Batch, Timer, batches, timers
from cfda_jax.describe.trends import BacklogChange, PaceChange, backlog_change, pace_change
from cfda_jax.errors import DataError, show
from cfda_jax.report.blocks import Block, picture, table
from cfda_jax.wording import count_text, joined, percent

# At most so many batches and timers are named.
MAX_NAMED = 3
# A log is shown by the first of these periods whose limit, in days, it does not pass.
MAX_DAYS_BY_PERIOD = {"day": 35, "week": 400, "month": 1900, "quarter": 5500}
N_SHOWN_PERIODS = 12


class Calendar:
    """A log by the calendar. One that has no dates has no `table` and no `section`, but may have timers."""

    def __init__(self, paths: Trajectories, done: Any) -> None:
        self._paths = paths
        self._done = done
        self._records = records_of(paths)
        self._cases: DatedCases | None = None
        self.table: pd.DataFrame | None = None
        try:
            self._cases = dated_cases(self._records, done)
        except DataError:
            return
        self.period = _period_for(self._cases)
        self.table = by_period(paths, done, self.period)

    def findings(self) -> list[str]:
        """Give a paragraph each on the timers, the batches and the trends, where there are any."""
        return [text for text in (self.timers_finding(), self.batches_finding(), self.trends_finding()) if text]

    @cached_property
    def timers(self) -> list[Timer]:
        """The waits that mostly have one length on the calendar."""
        scale = self._on_clock.scale
        return [] if scale.logged or scale.working is not None else timers(self._on_clock)

    @cached_property
    def _on_clock(self) -> Records:
        return self._records if self._cases is None else on_calendar(self._records)

    def timers_finding(self) -> str:
        """Name the waits that mostly have one length, or give no text."""
        sentences = [_timer_sentence(timer, self._on_clock) for timer in self.timers[:MAX_NAMED]]
        if sentences and self._records.scale.working is not None:
            sentences.append("A timer's length is by the calendar, and not in working time.")
        return " ".join(sentences)

    def batches_finding(self) -> str:
        """Name the dates on which a batch was closed, or give no text."""
        if self._cases is None:
            return ""
        all_batches = batches(on_calendar(self._records), self._done)
        return _batches_text(all_batches) if all_batches else ""

    @cached_property
    def pace(self) -> PaceChange | None:
        """The change in the cases' pace, if there is a clear one."""
        return None if self._cases is None else pace_change(self._cases)

    def trends_finding(self) -> str:
        """Say how the backlog and the pace have changed, or give no text if neither clearly has."""
        if self._cases is None:
            return ""
        backlog = backlog_change(self._cases)
        sentences = []
        if backlog is not None:
            sentences.append(_backlog_sentence(backlog))
        if self.pace is not None:
            sentences.append(_pace_sentence(self.pace, self._records.scale))
        return " ".join(sentences)

    def section(self) -> Iterator[Block]:
        """Yield the picture of the backlog, and a table of the latest periods."""
        if self.table is None:
            return
        caption = (
            f"The median is of the cases that arrived in each {self.period}, with the open ones allowed for. Cases "
            "that were open before the log began are not in it, so the backlog rises at first."
        )
        yield picture("Arrivals and backlog", caption, plot.backlog(self._paths, self._done, self.period))

        latest = self.table.tail(N_SHOWN_PERIODS)
        medians = latest["median"].map(lambda median: duration_text(median, self._records.scale, digits=3))
        medians = medians.mask(latest["median"].isna() & (latest["arrived"] > 0), "not known yet")
        names = latest.index.start_time.strftime("%Y-%m-%d") if self.period == "week" else latest.index.astype(str)
        labels = names.where(~latest["is_partial"], names + " (part)").rename(self.period)
        shown = latest[["arrived", "done", "open"]].assign(median=medians).set_axis(labels)
        yield table(f"The latest {self.period}s", f"Open cases are counted at the end of each {self.period}.", shown)


def _period_for(cases: DatedCases) -> str:
    n_days = (cases.export - cases.arrivals.min()).days
    return next((period for period, max_days in MAX_DAYS_BY_PERIOD.items() if n_days <= max_days), "year")


def _timer_sentence(timer: Timer, records: Records) -> str:
    length = length_text(timer.length, records.scale)
    return (
        f"The wait from {show(timer.before)} to {show(timer.after)} looks like a timer, and not like work: "
        f"{percent(timer.share)} of these waits last almost exactly {length}."
    )


def _batches_text(all_batches: list[Batch]) -> str:
    """Describe the largest batch, and give the dates of the next."""
    largest, *others = all_batches
    entered = f"{count_text(largest.n_cases)} cases entered {show(largest.state)}"
    if largest.has_time_of_day:
        contrast = f"{entered} within two hours, against {count_text(largest.usual)} in a usual day's busiest two"
    else:
        contrast = f"{entered}, against {count_text(largest.usual)} on a usual day"
    text = f"A batch was closed on {largest.start:%Y-%m-%d}: {contrast}. Their times may say little of the work."
    if others:
        named = others[: MAX_NAMED - 1]
        phrases = [f"{batch.start:%Y-%m-%d} ({count_text(batch.n_cases)} into {show(batch.state)})" for batch in named]
        if len(others) > len(named):
            phrases.append(f"{len(others) - len(named)} more")
        text += f" The same happened on {joined(phrases)}."
    return text


def _backlog_sentence(change: BacklogChange) -> str:
    verb = "grew" if change.after > change.before else "shrank"
    return (
        f"The backlog {verb} from {count_text(change.before)} open cases on {change.start:%Y-%m-%d} to "
        f"{count_text(change.after)} at the latest arrival, on {change.end:%Y-%m-%d}."
    )


def _pace_sentence(change: PaceChange, scale: TimeScale) -> str:
    pace = "quicker" if change.after > change.before else "slower"
    within = f"within {duration_text(change.median, scale)}" if change.median else "at once"
    return (
        f"Cases have become {pace}: of those that arrived from {change.middle_day:%Y-%m-%d} to "
        f"{change.last_day:%Y-%m-%d}, {percent(change.after)} were done {within}, against {percent(change.before)} of "
        f"the earlier ones, since {change.first_day:%Y-%m-%d}."
    )
