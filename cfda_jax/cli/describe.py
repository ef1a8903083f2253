"""The command `describe`, which shows how the files were understood and summarises their paths."""

from argparse import Namespace
from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

import cfda_jax as cf
import cfda_jax.describe as describe
from cfda_jax.cli.inputs import Input
from cfda_jax.cli.labels import done_named
from cfda_jax.cli.result_names import MODEL
from cfda_jax.cli.results import Results
from cfda_jax.cli.settings import compute_from
from cfda_jax.cli.speeds import write_speeds
from cfda_jax.cli.summary import table_text
from cfda_jax.cohort.trajectories import Trajectories, records_as_read, records_of
from cfda_jax.data.implied import until_latest_record
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.time_text import duration_text, span_text, unit_name, unit_sentence
from cfda_jax.describe.basics import mean_times
from cfda_jax.describe.cases import is_log
from cfda_jax.describe.shares import MAX_DEFAULT_TIMES
from cfda_jax.errors import listing
from cfda_jax.report import choices
from cfda_jax.report.blocks import unless_refused
from cfda_jax.report.content import Content
from cfda_jax.report.log import Log, route_text

MAX_LISTED_STATES = 20
MAX_PRINTED_ROWS = 30
# A table over many times has between this many round times and ten times as many, and so many quantiles of the times.
MIN_ROUND_TIMES = 100
N_QUANTILES = 200


def run(flags: Namespace, source: Input, results: Results) -> Content:
    """Write a cohort's times and jumps, its state probabilities, and for a log its waits, routes and endings."""
    sample = source.sample()
    summaries, total_times = _write_batches(source, results)
    if not records_as_read(sample).censoring:
        with unless_refused("The state probabilities"):
            results.add_rows("state_probabilities.csv", describe.state_probabilities(sample, _table_times(sample)))
    n_paths = int(summaries["individuals"].sum())
    _say_extent(n_paths, summaries, sample, results)
    _write_states(summaries, total_times, records_of(sample).scale, results)

    log = speeds = None
    whole_paths = source.sample_without_window()
    if flags.done or is_log(records_of(whole_paths)):
        done = done_named(flags.done or flags.absorbing, whole_paths)
        log = Log(whole_paths, done, n_paths)
        write_log(log, results)
        if whole_paths.groups is not None and log.final_states:
            groups = whole_paths.groups.rename(flags.group or "group")
            speeds = write_speeds(flags, whole_paths, done, [groups], results)

    estimate = None
    if flags.censor is not None:
        estimate = cf.AalenJohansen(compute=compute_from(flags)).fit(source.data)
        _write_estimate(estimate, _table_times(sample), results)
    return Content(sample, log=log, speeds=speeds, estimate=estimate, n_paths=n_paths)


def _sum_by_label(tables: Iterable[Any]) -> Any:
    """Add up Series or frames, of which each may lack some states."""
    return reduce(lambda total, table: total.add(table, fill_value=0), tables)


def _write_batches(source: Input, results: Results) -> tuple[pd.DataFrame, pd.Series]:
    """Write everyone's time in each state, and the transitions unless states overlap.

    Give a row with the summary of each batch, and the total time in each state.
    """
    states = source.sample().states
    summaries = []
    total_times = []
    transitions = []
    has_overlaps = False
    for paths in source.batches:
        records = records_of(paths)
        time_spent = describe.time_spent(Trajectories(records.in_states(states)))
        results.add_rows("time_spent.csv", time_spent)
        summaries.append(describe.summary(paths))
        total_times.append(time_spent.mul(paths.weights, axis=0).sum())
        if records.has_overlaps:
            has_overlaps = True
        else:
            transitions.append(describe.transition_counts(paths))
    if not has_overlaps:
        results.add_rows("transitions.csv", _sum_by_label(transitions).fillna(0))
    return pd.DataFrame(summaries), _sum_by_label(total_times)


def _table_times(paths: Trajectories) -> np.ndarray:
    """Give each time in the data, or if these are many, round times and the quantiles of the records' times."""
    as_read = records_as_read(paths)
    followed = until_latest_record(as_read)
    start, end = followed.censoring.window if followed.censoring else (followed.starts.min(), followed.ends.max())
    all_times = np.union1d(followed.times.clip(start, end), [start, end])
    if len(all_times) <= MAX_DEFAULT_TIMES:
        return all_times

    decimals = -int(np.floor(np.log10((end - start) / MIN_ROUND_TIMES)))
    # This grid is four times as fine as the round times can be, so that rounding it misses none.
    fine_grid = np.linspace(start, end, 40 * MIN_ROUND_TIMES + 1)
    round_times = fine_grid.round(decimals).clip(start, end)
    quantiles = np.quantile(as_read.times, np.linspace(0, 1, N_QUANTILES + 1), method="lower").clip(start, end)
    return np.unique(np.concatenate([round_times, quantiles, [start, end]]))


def _say_extent(n_paths: int, summaries: pd.DataFrame, sample: Trajectories, results: Results) -> None:
    """Say how many paths there are, over which times and in which states, given the summary of each batch."""
    n_records = int(summaries["records"].sum())
    results.say(f"{n_paths:,} individuals, {n_records:,} records", n_paths=n_paths, n_records=n_records)

    start = summaries["start"].min()
    end = summaries["end"].max()
    all_start_together = summaries["same_start"].all() and (summaries["start"] == start).all()
    all_end_together = summaries["same_end"].all() and (summaries["end"] == end).all()
    has_common_window = bool(all_start_together and all_end_together)
    span = span_text(start, end, records_of(sample).scale)
    sameness = "the same for all" if has_common_window else "not the same for all"
    results.say(f"Times {span}, {sameness}", start=start, end=end, common_window=has_common_window)

    states = list(sample.states)
    results.say(f"{len(states)} states: {listing(states, MAX_LISTED_STATES)}", states=states)
    if not summaries["one_state_at_a_time"].all():
        results.say("Some paths have gaps or overlaps.")


def _write_states(summaries: pd.DataFrame, total_times: pd.Series, scale: TimeScale, results: Results) -> None:
    """Write and print each state's visitors, and its total and mean times."""
    visitors_by_batch = (pd.Series(list(counts.values()), list(counts)) for counts in summaries["visitors"])
    visitors = _sum_by_label(visitors_by_batch).reindex(total_times.index)
    totals = pd.DataFrame({"visitors": visitors, "time": total_times})
    means = mean_times(total_times, totals["visitors"], summaries["total_weight"].sum())
    has_unit = bool(scale.unit) and not scale.logged

    written = totals.join(means.rename(columns=lambda name: name.replace(" ", "_")))
    if has_unit:
        written["unit"] = unit_name(scale)
    results.add_rows("states.csv", written)

    times = totals[["time"]].join(means)
    if has_unit:
        times = times.map(duration_text, scale=scale, digits=3)
    printed = totals[["visitors"]].join(times).rename_axis(None).head(MAX_PRINTED_ROWS)
    lines = ["Time seen in each state", table_text(printed, ",.10g")]
    if len(totals) > MAX_PRINTED_ROWS:
        lines.append(f"The other {len(totals) - MAX_PRINTED_ROWS:,} states are in states.csv.")
    if not has_unit:
        lines.append(unit_sentence(scale).strip())
    results.say("\n".join(lines), time_spent={str(state): float(time) for state, time in total_times.items()})


def write_log(log: Log, results: Results) -> None:
    """Write a log's tables, and put its findings at the head of the summary."""
    unit_column = {"unit": unit_name(log.scale)} if log.scale.unit else {}
    routes = log.routes.assign(route=log.routes["route"].map(route_text))
    results.add_rows("waits.csv", log.waits.assign(**unit_column))
    results.add_rows("routes.csv", routes.assign(**unit_column), index=False)
    results.add_rows("endings.csv", log.endings.assign(**unit_column))
    periods = log.calendar.table
    if periods is not None:
        results.add_rows("by_period.csv", periods.set_axis(periods.index.astype(str)).assign(**unit_column))
    findings = log.findings()
    results.lines = [*findings, "", *results.lines]
    results.facts["findings"] = findings
    results.facts |= log.facts()


def _write_estimate(estimate: "cf.AalenJohansen", times: np.ndarray, results: Results) -> None:
    """Write a censored cohort's state probabilities with their errors, its expected times, and the model."""
    results.add_rows("state_probabilities.csv", estimate.probabilities(times))
    results.add_rows("standard_errors.csv", estimate.standard_errors(times))
    results.add_rows("expected_time.csv", estimate.expected_time())
    results.facts["losses"] = estimate.losses_
    results.lines += choices.losses(estimate.losses_)
    estimate.save(results.draft(MODEL))
