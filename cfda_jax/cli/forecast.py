"""The command `forecast`, which says which open cases will be late, and how the backlog will go on."""

from argparse import Namespace
from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from cfda_jax.backlog.backtest import BackTest, back_test, horizons_until, project
from cfda_jax.backlog.model import Backlog
from cfda_jax.backlog.visits import has_export, is_past
from cfda_jax.cli.inputs import Input
from cfda_jax.cli.labels import states_named
from cfda_jax.cli.preparing import changes_times
from cfda_jax.cli.result_names import MODEL
from cfda_jax.cli.results import Results
from cfda_jax.cli.settings import compute_from
from cfda_jax.cohort.trajectories import Trajectories, records_as_read
from cfda_jax.data.implied import as_modelled
from cfda_jax.data.records import Records
from cfda_jax.data.time_text import day_length, unit_name
from cfda_jax.data.working_time import on_calendar
from cfda_jax.describe.cases import dates_at, seen_until
from cfda_jax.engine.sources import Rereading
from cfda_jax.errors import DataError, check_positive
from cfda_jax.report.content import Content
from cfda_jax.report.forecast import Forecast, findings
from cfda_jax.saving.files import save


def run(flags: Namespace, source: Input, results: Results) -> Content:
    """Fit a `Backlog`, and write the open cases, the backlog ahead, its back-test and the model."""
    _check_flags(flags)
    sample = source.sample()
    batches = _batches(source, flags)
    first_batch = next(iter(batches))
    model = Backlog(states_named(flags.done, sample), compute_from(flags)).fit(batches)
    save(model, results.draft(MODEL), source.preparation)

    cases, weights = _open_cases(model, batches, flags.deadline)
    horizons = horizons_until(flags.ahead, first_batch)
    projection = project(model, batches, horizons)
    results.stages.begin("Testing the forecast")
    forecast = Forecast(
        done=model.done_,
        deadline=flags.deadline,
        scale=first_batch.scale,
        export=_export_date(records_as_read(sample)),
        longest=model.longest_,
        by_state=_count_by_state(cases, weights, flags.deadline),
        projection=projection,
        back_test=back_test(model, batches, horizons, flags.deadline),
    )

    unit_column = {"unit": unit_name(forecast.scale)} if forecast.scale.unit else {}
    results.add_rows("open_cases.csv", cases.sort_values(["late", "age"], ascending=False).assign(**unit_column))
    results.add_rows("backlog.csv", projection.backlog.assign(**unit_column))
    if isinstance(forecast.back_test, BackTest):
        comparison = forecast.back_test.projection.backlog.join(forecast.back_test.observed.add_prefix("actual_"))
        results.add_rows("back_test.csv", comparison.assign(**unit_column))
    paragraphs = findings(forecast)
    results.say_first("\n".join([*paragraphs, ""]), findings=paragraphs, n_paths=model.n_paths_, **_facts(forecast))
    return Content(sample, forecast=forecast)


def _check_flags(flags: Namespace) -> None:
    check_positive("--deadline", flags.deadline)
    check_positive("--ahead", flags.ahead)
    if changes_times(flags):
        raise DataError(
            "A forecast needs each case until the export, and on the log's own clock.",
            "Leave out --censor, --cut, --log-time and --normalize-time. For an earlier export, give --until.",
        )


def _batches(source: Input, flags: Namespace) -> Iterable[Records]:
    """Give the batches that hold anybody, in the unit of --deadline and --ahead."""

    def prepared(paths: Trajectories) -> Records:
        records = records_as_read(paths)
        # Timestamps are read in seconds by default, but nobody means these by --deadline 30.
        if flags.unit is None and records.scale.unit in ("seconds", "working seconds"):
            return _in_days(as_modelled(records))
        return records

    if not source.is_streamed:
        return [prepared(source.data)]
    return Rereading(lambda: (prepared(paths) for paths in source.batches if len(paths)))


def _in_days(records: Records) -> Records:
    """Convert a log's times from seconds to days, or to working days."""
    day = day_length(records.scale)
    observed_until = None if records.observed_until is None else records.observed_until / day
    scale = records.scale._replace(unit=str(records.scale.unit).replace("seconds", "days"))
    return replace(records, times=records.times / day, observed_until=observed_until, scale=scale)


def _export_date(records: Records) -> pd.Timestamp | None:
    """Give the date of the export, if the log has dates."""
    if records.began is None or not has_export(records):
        return None
    dated = on_calendar(records)
    return dates_at(dated, seen_until(dated)).max()


def _open_cases(model: Backlog, batches: Iterable[Records], deadline: float) -> tuple[pd.DataFrame, pd.Series]:
    """Give the open cases of all batches, and their weights in the same order."""
    tables = []
    weights = []
    for records in batches:
        cases = model.open_cases(records, deadline)
        tables.append(cases)
        weights.append(pd.Series(records.weights, records.ids).loc[cases.index])
    return pd.concat(tables), pd.concat(weights)


def _count_by_state(cases: pd.DataFrame, weights: pd.Series, deadline: float) -> pd.DataFrame:
    """Count in each state the open cases, those past the deadline, and the expected misses among the others."""
    has_missed = is_past(cases["age"], deadline)
    chances = cases["late"].mask(has_missed, 0)
    shares = pd.DataFrame({"open": 1.0, "past_deadline": has_missed.astype(float), "expected_late": chances})
    counts = shares.mul(weights.to_numpy(), axis=0).groupby(cases["state"], sort=False).sum()
    return counts[counts["open"] > 0]


def _facts(forecast: Forecast) -> dict[str, object]:
    """Give the numbers of the findings, for --json."""
    backlog, arrivals = forecast.projection
    test = forecast.back_test
    test_facts = None
    if isinstance(test, BackTest):
        test_facts = {
            "n_open": test.observed["still_open"].iloc[0],
            "expected": test.projection.backlog.iloc[-1].to_dict(),
            "actual": test.observed.iloc[-1].to_dict(),
            "n_due": test.n_due,
            "n_late_expected": test.n_late_expected,
            "n_late": test.n_late,
        }
    return {
        "unit": unit_name(forecast.scale),
        **forecast.by_state.sum().add_prefix("n_").to_dict(),
        "arrival_rate": None if arrivals is None else arrivals.rate,
        "backlog": backlog.iloc[-1].to_dict(),
        "back_test": test_facts,
    }
