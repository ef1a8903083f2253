"""Working time equals a count of the working minutes."""

import json

import numpy as np
import pandas as pd
import pytest

import cfda_jax as cf
from cfda_jax.cli.app import main

HOLIDAYS = ["2024-03-29", "2024-04-01"]
EXPORT = "2024-04-13 12:00"


def tickets(n=40):
    """Simulate a log across the start of summer time. No date falls in the hour that is skipped."""
    rng = np.random.default_rng(0)
    minutes = rng.integers(0, 14 * 1440, (n, 1)) + rng.integers(1, 8 * 1440, (n, 3)).cumsum(axis=1)
    dates = pd.Timestamp("2024-03-15") + pd.to_timedelta(minutes.ravel(), "min")
    log = pd.DataFrame({"id": np.arange(n).repeat(3), "time": dates, "state": ["new", "open", "done"] * n})
    return log[(log["time"] < EXPORT) & (log["time"].dt.floor("h") != "2024-03-31 02:00")]


def minutes_worked(start, end, opens=8, closes=18, weekdays=range(5)):
    minutes = pd.date_range(start, end, freq="min")[:-1]
    if opens < closes:
        is_open = (minutes.hour >= opens) & (minutes.hour < closes)
        days = minutes.normalize()
    else:
        is_open = (minutes.hour >= opens) | (minutes.hour < closes)
        days = minutes.normalize() - pd.to_timedelta((minutes.hour < closes).astype(int), "D")
    return np.sum(is_open & days.day_of_week.isin(weekdays) & ~days.isin(pd.to_datetime(HOLIDAYS)))


def expected_minutes(log, **calendar):
    starts = log.groupby("id")["time"].transform("min")
    return [minutes_worked(start, end, **calendar) for start, end in zip(starts, log["time"], strict=True)]


@pytest.mark.parametrize(
    ("hours", "days", "calendar"),
    [
        (("08:00", "18:00"), "Mon Tue Wed Thu Fri", {}),
        (("22:00", "06:00"), "Sun-Thu", {"opens": 22, "closes": 6, "weekdays": [6, 0, 1, 2, 3]}),
        (("00:00", "24:00"), ["Monday", "sat"], {"opens": 0, "closes": 24, "weekdays": [0, 5]}),
    ],
)
def test_times_are_the_minutes_worked(hours, days, calendar):
    log = tickets()
    paths = cf.Trajectories.from_events(log, unit="minutes").working_time(hours, days, HOLIDAYS)
    np.testing.assert_allclose(paths.to_events()["time"], expected_minutes(log, **calendar), atol=1e-9)


@pytest.mark.parametrize("written", ["zone", "offsets", "timezone"])
def test_the_clock_is_as_written_across_summer_time(written, tmp_path):
    log = tickets()
    zoned = log.assign(time=log["time"].dt.tz_localize("Europe/Paris"))
    if written == "zone":
        paths = cf.Trajectories.from_events(zoned, unit="minutes")
    elif written == "offsets":
        zoned.to_csv(tmp_path / "log.csv", index=False)
        paths = cf.read(tmp_path / "log.csv", unit="minutes")
    else:
        log.to_csv(tmp_path / "log.csv", index=False)
        paths = cf.read(tmp_path / "log.csv", unit="minutes", timezone="Europe/Paris")
    times = paths.working_time(holidays=HOLIDAYS).to_events()["time"]
    np.testing.assert_allclose(times, expected_minutes(log), atol=1e-9)


def test_a_day_is_a_working_day_and_open_cases_last_until_the_export():
    paths = cf.Trajectories.from_events(tickets(), unit="days", until=EXPORT)
    working = paths.working_time(holidays=HOLIDAYS)
    expected = [minutes_worked(start, EXPORT) / 600 for start in paths.began]
    np.testing.assert_allclose(working.durations, expected)
    pd.testing.assert_series_equal(working.began, paths.began)
    assert "a working day has 10 hours" in working.notes[-1]


def test_spells_and_changing_covariates_come_along():
    dates = pd.to_datetime(["2024-01-05 17:00", "2024-01-08 09:00", "2024-01-08 08:30", "2024-01-09 10:00"])
    spells = pd.DataFrame({"id": 1, "start": dates[::2], "end": dates[1::2], "state": ["a", "b"]})
    working = cf.Trajectories.from_spells(spells, unit="hours").working_time().to_spells()
    assert working[["start", "end"]].to_numpy().tolist() == [[0, 2], [1.5, 13]]

    events = pd.DataFrame({"id": 1, "time": dates.sort_values(), "state": list("aabc"), "load": [1, 1, 2, 2]})
    changing = cf.Trajectories.from_events(events, unit="hours", changing=["load"]).working_time().changing
    assert changing.index[changing["load"] == 2][0] == (1, 2)


def test_periods_keep_the_true_dates():
    paths = cf.Trajectories.from_events(tickets(), unit="days", until=EXPORT)[5:]
    counts = ["arrived", "done", "open", "is_partial"]
    working = cf.describe.by_period(paths.working_time(), "done", "day")
    pd.testing.assert_frame_equal(working[counts], cf.describe.by_period(paths, "done", "day")[counts])
    with pytest.raises(cf.DataError, match="edited in working time"):
        cf.describe.by_period(paths.working_time().warp_time(np.log1p), "done")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda paths: paths.working_time(hours=("8am", "6pm")), "times of day"),
        (lambda paths: paths.working_time(hours=("08:00", "08:00")), "times of day"),
        (lambda paths: paths.working_time(days="Mo Di"), "days of the week"),
        (lambda paths: paths.working_time(holidays=["01/05/2024"]), "year first"),
        (lambda paths: paths.working_time().working_time(), "already"),
        (lambda paths: paths.censor(3).working_time(), "first"),
        (lambda paths: cf.Trajectories.from_events(paths.to_events()).working_time(), "needs the date"),
    ],
)
def test_what_is_unclear_is_refused(call, message):
    with pytest.raises(cf.DataError, match=message):
        call(cf.Trajectories.from_events(tickets(), unit="days"))


def test_the_flags_work_on_a_stream_and_are_remembered(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tickets().to_csv("log.csv", index=False)
    flags = f"--unit days --working-hours 09:00-17:00 --holidays {','.join(HOLIDAYS)} --no-report"
    findings = []
    for streaming in ("", "--stream --batch-size 30"):
        assert main(f"describe log.csv --done done --json {flags} {streaming} --out described".split()) == 0
        findings.append(json.loads(capsys.readouterr().out)["findings"])
    assert findings[0] == findings[1]
    assert "working days" in findings[0][0]

    assert main(f"mfpca log.csv {flags} --cut 3 --prolong all --basis step:3 --out fit".split()) == 0
    (model,) = (tmp_path / "fit").glob("*.cfda")
    assert main(["transform", str(model), "log.csv", "--out", "again"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv("again/scores.csv"), pd.read_csv("fit/scores.csv"))
