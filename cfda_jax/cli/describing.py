"""The `describe` command, which needs JAX only where some states are unknown."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

import cfda_jax as cf
import cfda_jax.describe as describe
from cfda_jax.cli.inputs import Input, typed_label
from cfda_jax.cli.results import Results
from cfda_jax.cohort.trajectories import Trajectories, records_as_read, records_of
from cfda_jax.data.implied import until_latest_record
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.time_text import duration_text, span_text, unit_name, unit_sentence
from cfda_jax.describe.basics import MAX_DEFAULT_TIMES, mean_times
from cfda_jax.describe.cases import is_log
from cfda_jax.engine.compute import Compute
from cfda_jax.errors import listing
from cfda_jax.report.blocks import unless_refused
from cfda_jax.report.log import Log, route_text
from cfda_jax.report.taken import of_losses

MAX_PRINTED = 30
N_QUANTILES = 200


def _added(first: Any, second: Any) -> Any:
    return first.add(second, fill_value=0)


def table_times(paths: Trajectories) -> np.ndarray:
    """Give each time in the data, or if these are many, 100 to 1,000 round times and the quantiles of the records'."""
    records = until_latest_record(records_as_read(paths))
    start, end = records.censoring.window if records.censoring else (records.starts.min(), records.ends.max())
    times = np.union1d(records.times.clip(start, end), [start, end])
    if len(times) <= MAX_DEFAULT_TIMES:
        return times
    decimals = -int(np.floor(np.log10((end - start) / 100)))
    round_times = np.unique(np.linspace(start, end, 4001).round(decimals).clip(start, end))
    quantiles = np.quantile(records_as_read(paths).times, np.linspace(0, 1, N_QUANTILES + 1), method="lower")
    return np.unique(np.concatenate([round_times, quantiles.clip(start, end), [start, end]]))


def write_estimates(source: Input, compute: Compute, results: Results) -> "cf.AalenJohansen":
    """Of a censored cohort."""
    model = cf.AalenJohansen(compute=compute).fit(source.data)
    times = table_times(source.sample())
    results.add_rows("state_probabilities.csv", model.probabilities(times))
    results.add_rows("standard_errors.csv", model.standard_errors(times))
    results.add_rows("expected_time.csv", model.expected_time())
    results.facts["losses"] = model.losses_
    results.lines += of_losses(model.losses_)
    model.save(results.draft("model.cfda"))
    return model


def write_log(log: Log, results: Results) -> None:
    """Its findings open the summary."""
    unit = {"unit": unit_name(log.scale)} if log.scale.unit else {}
    results.add_rows("waits.csv", log.waits.assign(**unit))
    results.add_rows("routes.csv", log.routes.assign(route=log.routes["route"].map(route_text), **unit), index=False)
    results.add_rows("endings.csv", log.endings.assign(**unit))
    findings = log.findings()
    results.lines[:0] = [*findings, ""]
    results.facts |= {"findings": findings} | log.facts()


def _say_extent(parts: pd.DataFrame, sample: Trajectories, results: Results) -> None:
    """`parts` has the summary of each batch."""
    count, records = int(parts["individuals"].sum()), int(parts["records"].sum())
    results.say(f"{count:,} individuals, {records:,} records", n_paths=count, n_records=records)
    start, end = parts["start"].min(), parts["end"].max()
    is_shared = parts["same_start"] & parts["same_end"] & (parts["start"] == start) & (parts["end"] == end)
    results.say(
        f"Times {span_text(start, end, records_of(sample).scale)}, {'not ' * (not is_shared.all())}the same for all",
        start=start,
        end=end,
        common_window=bool(is_shared.all()),
    )
    results.say(f"{len(sample.states)} states: {listing(sample.states, 20)}", states=list(sample.states))
    if not parts["one_state_at_a_time"].all():
        results.say("Some paths have gaps or overlaps.")


def _say_states(parts: pd.DataFrame, totals: pd.Series, scale: TimeScale, results: Results) -> None:
    visitors = reduce(_added, (pd.Series(list(own.values()), list(own)) for own in parts["visitors"]))
    table = pd.DataFrame({"visitors": visitors.reindex(totals.index), "time": totals})
    means = mean_times(totals, table["visitors"], parts["total_weight"].sum())
    unit = {"unit": unit_name(scale)} if scale.unit and not scale.logged else {}
    results.add_rows("states.csv", table.join(means.rename(columns=lambda name: name.replace(" ", "_"))).assign(**unit))
    times = table[["time"]].join(means)
    if unit:
        times = times.map(duration_text, scale=scale, digits=3)
    shown = table[["visitors"]].join(times).rename_axis(None).head(MAX_PRINTED)
    text = shown.to_string(float_format="{:,.10g}".format)
    if len(table) > MAX_PRINTED:
        text += f"\nThe other {len(table) - MAX_PRINTED:,} states are in states.csv."
    if not unit:
        text += f"\n{unit_sentence(scale).strip()}"
    results.say(
        f"Time seen in each state\n{text}", time_spent={str(state): float(time) for state, time in totals.items()}
    )


def write_description(source: Input, absorbing: list[str], results: Results) -> Log | None:
    sample, summaries, totals, jumps = source.sample(), [], [], list[Any]()
    for paths in source.batches:
        spent = describe.time_spent(Trajectories(records_of(paths).in_states(sample.states)))
        results.add_rows("time_spent.csv", spent)
        summaries.append(describe.summary(paths))
        totals.append(spent.mul(paths.weights, axis=0).sum())
        jumps.append(None if records_of(paths).has_overlaps else describe.transition_counts(paths))
    if all(table is not None for table in jumps):
        results.add_rows("transitions.csv", reduce(_added, jumps).fillna(0))
    if not records_as_read(sample).censoring:
        with unless_refused("The state probabilities"):
            results.add_rows("state_probabilities.csv", describe.state_probabilities(sample, table_times(sample)))
    parts = pd.DataFrame(summaries)
    _say_extent(parts, sample, results)
    _say_states(parts, reduce(_added, totals), records_of(sample).scale, results)
    if not is_log(records_of(whole := source.without_window())):
        return None
    log = Log(whole, [typed_label(text, whole) for text in absorbing], results.facts["n_paths"])
    write_log(log, results)
    return log
