"""A log by the calendar: its periods, and the batches, timers and trends that a report names."""

import numpy as np
import pandas as pd
import pytest

import cfda_jax as cf
from cfda_jax.report.calendar import Calendar

pytestmark = pytest.mark.filterwarnings("ignore:.*have the same time as the one before")
START = pd.Timestamp("2024-01-01")


def log_of(arrived, solved, closed, resolution="s", n_days=120, **options):
    """Make a log from the days on which its cases entered each state."""
    days = np.column_stack([arrived, solved, closed]).ravel()
    columns = {
        "id": np.arange(len(arrived)).repeat(3),
        "time": START + pd.to_timedelta(days, "D").floor(resolution),
        "state": ["new", "solved", "closed"] * len(arrived),
        "w": (1 + np.arange(len(arrived)) % 3).repeat(3),
    }
    return cf.Trajectories.from_events(pd.DataFrame(columns)[days < n_days], unit="days", **options)


def steady(seed=0, n_cases=1500):
    rng = np.random.default_rng(seed)
    arrived = rng.uniform(0, 120, n_cases)
    solved = arrived + rng.lognormal(0.5, 1, n_cases)
    return arrived, solved, solved + rng.gamma(4, 0.25, n_cases)


def findings(*days, **options):
    return " ".join(Calendar(log_of(*days, **options), "closed").findings())


def test_counts_and_medians_are_those_of_the_dates():
    arrived, solved, closed = steady()
    table = cf.describe.by_period(log_of(arrived, solved, closed, weight="w"), "closed")
    weights = 1 + np.arange(len(arrived)) % 3
    ends = np.minimum(7 * np.arange(1, 19), 120)
    assert table["arrived"].tolist() == np.bincount((arrived // 7).astype(int), weights).tolist()
    assert table["open"].tolist() == [weights @ ((arrived < end) & (closed >= end)) for end in ends]
    assert table["done"].sum() == weights @ (closed < 120)
    assert table["is_partial"].tolist() == [False] * 17 + [True]
    first_week = (closed - arrived)[arrived < 7].repeat(weights[arrived < 7])
    assert table["median"].iloc[0] == pytest.approx(np.median(first_week), abs=1e-4)
    assert np.isnan(table["median"].iloc[-1])


def test_years_are_told_apart_and_empty_periods_have_rows():
    paths = log_of([0, 366], [1, 367], [2, 368], n_days=400, until="2025-02-01")
    table = cf.describe.by_period(paths, "closed", "month")
    assert table["arrived"].tolist() == [1, *[0] * 11, 1]
    assert table.index[[0, -1]].astype(str).tolist() == ["2024-01", "2025-01"]
    assert table["median"].count() == 2
    assert not table["is_partial"].any()


def test_a_closure_after_midnight_in_summer_time_is_on_the_new_day():
    dates = pd.to_datetime(["2024-03-30 12:00", "2024-04-01 00:30"]).tz_localize("Europe/Paris")
    paths = cf.Trajectories.from_events({"id": [1, 1], "time": dates, "state": ["new", "closed"]})
    assert cf.describe.by_period(paths, "closed", "month")["done"].tolist() == [0, 1]


def test_a_cohort_that_does_not_tell_the_dates_is_refused():
    paths = log_of(*steady())
    with pytest.raises(cf.DataError, match="cut or censored"):
        cf.describe.by_period(paths.censor(5), "closed")
    with pytest.raises(cf.DataError, match="need dates"):
        cf.describe.by_period(paths.to_events(), "closed")


def test_the_plot_draws_the_table():
    paths = log_of(*steady())
    _, backlog, medians = cf.plot.backlog(paths, "closed")
    table = cf.describe.by_period(paths, "closed")
    np.testing.assert_array_equal(backlog.patches[0].get_data().values, table["open"])
    np.testing.assert_allclose(medians.lines[0].get_ydata(), table["median"])


@pytest.mark.parametrize("resolution", ["s", "D"])
def test_a_steady_log_has_no_findings(resolution):
    assert [findings(*steady(seed), resolution=resolution) for seed in range(5)] == [""] * 5


@pytest.mark.parametrize("resolution", ["s", "D"])
def test_a_batch_and_a_timer_are_named(resolution):
    arrived, solved, _ = steady()
    is_held = (solved > 30) & (solved < 44)
    text = findings(arrived, solved, np.where(is_held, 50.75, solved + 5), resolution=resolution)
    assert "A batch was closed on 2024-02-20" in text
    assert ("timer" in text) == (resolution == "s")
    assert "100% of these waits last almost exactly 5 days" in findings(
        arrived, solved, solved + 5, resolution=resolution
    )


def test_a_log_that_slows_down_is_said_to():
    arrived, solved, closed = steady()
    text = findings(arrived, solved, closed + arrived / 10)
    assert "The backlog grew" in text
    assert "become slower" in text
    assert "become quicker" in findings(arrived, solved, closed + (120 - arrived) / 20)
