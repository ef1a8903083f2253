"""The `describe` command, which needs JAX only for a censored cohort."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

import cfda_jax as cf
from cfda_jax import describe
from cfda_jax.cli.inputs import Input
from cfda_jax.cli.results import Results
from cfda_jax.data.trajectories import Trajectories, records_of
from cfda_jax.describe.basics import MAX_DEFAULT_TIMES
from cfda_jax.errors import listing


def _added(first: Any, second: Any) -> Any:
    return first.add(second, fill_value=0)


def _write_estimates(source: Input, results: Results) -> None:
    model = cf.AalenJohansen().fit(source.data)
    times = model._estimate.grid.times
    times = times if len(times) <= MAX_DEFAULT_TIMES else np.linspace(*model.window_, 513)
    results.add_rows("state_probabilities.csv", model.probabilities(times))
    results.add_rows("standard_errors.csv", model.standard_errors(times))
    results.add_rows("expected_time.csv", model.expected_time())
    model.save(results.draft("model.cfda"))


def write_description(source: Input, results: Results) -> None:
    sample, summaries, totals, jumps = source.sample(), [], [], list[Any]()
    for paths in source.batches:
        spent = describe.time_spent(Trajectories(records_of(paths).in_states(sample.states)))
        results.add_rows("time_spent.csv", spent)
        summaries.append(describe.summary(paths))
        totals.append(spent.mul(paths.weights, axis=0).sum())
        jumps.append(None if records_of(paths).has_overlaps else describe.transition_counts(paths))
    if all(table is not None for table in jumps):
        results.add_rows("transitions.csv", reduce(_added, jumps).fillna(0))
    if records_of(sample).censoring:
        _write_estimates(source, results)
    else:
        results.add_rows("state_probabilities.csv", describe.state_probabilities(sample, prolong=False))
    parts, total = pd.DataFrame(summaries), reduce(_added, totals)
    count, records, start, end = (
        int(parts["individuals"].sum()),
        int(parts["records"].sum()),
        parts["start"].min(),
        parts["end"].max(),
    )
    shared = bool(
        parts["same_start"].all()
        and parts["same_end"].all()
        and (parts["start"] == start).all()
        and (parts["end"] == end).all()
    )
    results.say(f"{count:,} individuals, {records:,} records", n_paths=count, n_records=records)
    results.say(
        f"Times {start:g} to {end:g}, {'the same' if shared else 'not the same'} for all",
        start=start,
        end=end,
        common_window=shared,
    )
    results.say(f"{len(total)} states: {listing(sample.states, 20)}", states=list(sample.states))
    if not parts["one_state_at_a_time"].all():
        results.say("Some paths have gaps or overlaps.")
    visitors = reduce(_added, (pd.Series(list(own.values()), list(own)) for own in parts["visitors"]))
    table = pd.DataFrame({"visitors": visitors.reindex(total.index), "time": total}).rename_axis(None)
    text = table.head(30).to_string(float_format="{:,.10g}".format)
    results.say(text, time_spent={str(state): float(time) for state, time in total.items()})
