"""Dates, clocks, zones, durations and the times that stand for none. All values are invented."""

import datetime

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import offered

import cfda_jax as cf
from cfda_jax.cli.app import main
from cfda_jax.data.concatenation import concatenate

STAGES = np.repeat(["W", "N2", "N3", "R", "N2", "N3", "R", "W"], 12)


def whole(paths):
    if isinstance(paths, cf.Trajectories):
        return paths
    return cf.Trajectories(concatenate([batch._records for batch in paths]))


def spent(paths):
    return cf.describe.time_spent(whole(paths)).sum().round(6).to_dict()


@pytest.fixture
def file(tmp_path):
    def file(table):
        text = table.replace(" / ", "\n") + "\n" if isinstance(table, str) else table.to_csv(index=False)
        (tmp_path / "table.csv").write_text(text)
        return tmp_path / "table.csv"

    return file


@pytest.fixture(params=["read", "scan"])
def read(request):
    if request.param == "read":
        return cf.read
    return lambda path, **options: whole(cf.scan(path, batch_size=2, **options))


def night(start):
    return pd.date_range(start, periods=len(STAGES), freq="5min", tz="Europe/Paris").tz_localize(None)


SPELLS = "id,start,end,state / 1,2024-01-01,2024-01-05,a / 1,2024-01-05,{},b / 2,2024-01-01,2024-01-11,a"
EVENTS = "id,time,state / 1,2024-01-01,a / 1,2024-01-05,b / 1,{},c / 2,2024-01-01,a / 2,2024-01-11,c"
HOURS = {"unit": "hours"}
PLAIN = [
    ("id,Date,Time,state / 1,2024-03-01,09:00,a / 1,2024-03-04,10:00,b", HOURS, {"a": 73, "b": 0}),
    ("id,Date,Time,state / 1,3/13/2024,9:00 AM,a / 1,3/13/2024,1:30 PM,b", HOURS, {"a": 4.5, "b": 0}),
    (
        "id,d,t,state / 1,01.03.2024,930,a / 1,02.03.2024,2400,b",
        {"time": ["d", "t"], "time_format": "%d.%m.%Y %H%M", **HOURS},
        {"a": 38.5, "b": 0},
    ),
    ("id,date,start,end,state / 1,2024-03-01,09:00,10:00,a / 1,2024-03-02,09:00,11:00,b", HOURS, {"a": 1, "b": 2}),
    ("id,time,state / 1,11:00:00 AM,a / 1,1:00:00 PM,b", HOURS, {"a": 2, "b": 0}),
    (SPELLS.format("9999-12-31"), {}, {"a": 14, "b": 6}),
    (SPELLS.format("9999-12-31 23:59:59"), {}, {"a": 14, "b": 6}),
    (SPELLS.format("4712-12-31"), {"until": "2024-01-21"}, {"a": 14, "b": 16}),
    (EVENTS.format("9999-12-31"), {}, {"a": 14, "b": 6, "c": 0}),
    ("id,time,state / 1,1700000000000000000,a / 1,1700000000000000100,b", {}, {"a": 100, "b": 0}),
    ("id,time,state / 1,1 day 02:00:00,a / 1,2 days 02:00:00,b", HOURS, {"a": 24, "b": 0}),
    (
        "id,s,t,st / 1,2024-01-01,9999-12-31,0 / 2,2024-01-01,2024-01-05,1",
        {"start": "s", "milestones": {"b": ("t", "st")}, "initial": "a"},
        {"a": 8, "b": 0},
    ),
    ("id,time,state / 1,0,a / 1,30,b / 1,100,b", {}, {"a": 30, "b": 70}),
    ("id,time,state / 1,0,a / 1,1,b / 1,99,b", {}, {"a": 1, "b": 98}),
    ("id,time,state / 1,2000.1,a / 1,2001.3,b", {}, {"a": 1.2, "b": 0}),
    ("id,time,state / 1,1970-01-01,a / 1,1971-01-01,b", {}, {"a": 365, "b": 0}),
    ("id,time,state / 1,01/03/24,a / 1,15/03/24,b", {}, {"a": 14, "b": 0}),
    ("id,start,end,state / 1,2015-6-1,2015-6-11,b / 1,2015-5-1,2015-6-1,a", {"overnight": True}, {"a": 31, "b": 10}),
    ("id,state,start,duration (min) / 1,a,2021-05-01 22:00,10 / 1,b,2021-05-01 23:00,30", {}, {"a": 600, "b": 1800}),
    ("id,state,start,duration / 1,a,2021-05-01 22:00,10 / 1,b,2021-05-01 22:10,30", {}, {"a": 10, "b": 30}),
    ("id,state,start,duration / 1,a,2021-05-01 22:00,2 / 1,b,2021-05-02 22:00,3", HOURS, {"a": 2, "b": 3}),
    ("id,state,end,duration_h / 1,a,2021-05-01 22:00,2 / 1,b,2021-05-02 01:00,3", HOURS, {"a": 2, "b": 3}),
    ("id,state,start,duration_months / 1,a,2021-01-01,2 / 1,b,2021-03-01,1", {}, {"a": 59, "b": 31}),
    ("id,state,start (s),duration (min) / 1,a,0,2 / 1,b,120,1", {}, {"a": 120, "b": 60}),
    ("id,state,duration (min) / 1,a,90 / 1,b,30", HOURS, {"a": 1.5, "b": 0.5}),
    ("id,state,duration (min) / 1,a,90 / 1,b,30", {}, {"a": 90, "b": 30}),
    ("Epoch,Stage / 1,W / 2,W / 3,R / 9,W / 10,R", {}, {"R": 2, "W": 3}),
    ("Epoch,Time,Stage / 1,23:59:00,W / 2,23:59:30,W / 3,0:00:00,R / 4,0:00:30,R / 9,0:03:00,W",
     {}, {"R": 60, "W": 90}),
    ("frame,walk,eat / 1,1,0 / 2,1,0 / 3,1,1 / 9,0,1 / 10,0,1", {}, {"walk": 3, "eat": 3}),
    ("id,t1,age,t2,t3 / 1,a,40,b,b", {}, {"a": 1, "b": 1}),
]  # fmt: skip


@pytest.mark.parametrize(("text", "options", "expected"), PLAIN)
def test_plain_times_are_read(file, read, text, options, expected):
    assert spent(read(file(text), **options)) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("id,time,state / 1,199311,b / 1,199312,a / 1,199402,b", [2, 90]),
        ("id,199311,199312,199401 / 1,b,a,b", [1, 89]),
        ("id,Timestamp,state / 1,45352.5,a / 1,45353,b", [43200, 0.5]),
        ("id,Date,Time,state / 1,45352,0.25,a / 1,45353,0.5,b", [108000]),
        ("id,Date,Time,state / 1,20240301,09:00,a / 1,20240302,10:00,b", [90000]),
        ("id,time,state / 1,23:00:00,a / 1,23:30:00,b / 1,06:30:00,b", [1800, 1800]),
        ("id,Date,Time,state / 1,2024-03-01,22:00,b / 1,2024-03-01,23:00,a / 1,2024-03-01,01:00,b", [7200, 0]),
        ("id,date,start,end,state / 1,2024-03-01,23:00,01:00,a / 1,2024-03-02,09:00,11:00,b", [7200]),
        ("id,start,end,state / 1,0,4,b / 1,4,9999,a / 2,0,10,b", [6, 9995]),
        (SPELLS.replace(",a", ",c").replace(",b", ",a").format("1900-01-01"), [6, None]),
        ("id,time,state / 1,2024-01-01,a / 1,2024-01-03,b / 1,1900-01-01,a", [2, 45292]),
        ("id,time,state / 1,24-03-01,a / 1,24-03-15,b", [14, 5113]),
        ("id,time,state / 1,01/02/24,a / 1,03/02/24,b", [2, 60, 730]),
        ("id,state,start,duration / 1,a,2021-05-01 08:00,2 / 1,b,2021-05-01 18:00,3", [2, 2, 2]),
        ("id,act_1,act_2,place_1,place_2 / 1,a,b,b,a", [1, 0]),
        ("id,Jan.93,Feb.93,Mrz.93,Apr.93 / 1,b,a,b,b", [1, 2]),
    ],
)
def test_each_reading_of_ambiguous_times(file, read, text, expected):
    if expected[-1] is None:
        # The other reading has a spell that ends before it starts.
        with pytest.raises(cf.DataError, match=r"missing_time=\['1900-01-01'\]"):
            read(file(text))
        assert spent(read(file(text), missing_time="1900-01-01"))["a"] == expected[0]
    else:
        assert [spent(paths)["a"] for paths in offered(read, file(text))] == expected


def test_an_open_end_is_unfinished_in_memory_too():
    dates = np.array(["2024-01-01", "2024-01-01", "9999-12-31", "2024-01-11"], "M8[s]")
    paths = cf.Trajectories.from_spells({"id": [1, 2], "start": dates[:2], "end": dates[2:], "state": ["a", "b"]})
    assert paths.durations.tolist() == [10, 10]
    assert paths._records.unfinished.tolist() == [True, False]


CLOCKS = [datetime.time(9), datetime.time(10)]


@pytest.mark.parametrize(
    ("suffix", "clocks"),
    [("parquet", CLOCKS), ("parquet", pd.to_timedelta(["9h", "10h"])), ("xlsx", CLOCKS), ("sav", CLOCKS)],
)
def test_a_typed_date_beside_its_clock(tmp_path, suffix, clocks):
    dates = [datetime.date(2024, 3, 1), datetime.date(2024, 3, 4)]
    table = pd.DataFrame({"id": 1, "Date": dates, "Time": clocks, "state": ["a", "b"]})
    path = tmp_path / f"log.{suffix}"
    if suffix == "sav":
        pyreadstat.write_sav(table, path)
    else:
        getattr(table, "to_excel" if suffix == "xlsx" else "to_parquet")(path, index=False)
    assert spent(cf.read(path, unit="hours"))["a"] == 73


@pytest.mark.parametrize("start", ["2024-10-26 23:00", "2024-03-30 23:00"])
def test_a_night_in_which_the_clocks_change(file, read, start):
    table = pd.DataFrame({"id": 1, "time": night(start), "state": STAGES})
    right = {"N2": 120, "N3": 120, "R": 120, "W": 120}
    zoned = read(file(table), unit="minutes", timezone="Europe/Paris", inclusive=True)
    assert spent(zoned) == right
    assert zoned.began.iloc[0] == pd.Timestamp(start)
    assert spent(read(file(table.assign(Epoch=range(len(table)))), unit="minutes")) == right


def test_a_clock_that_goes_back_is_refused(file, read):
    path = file(pd.DataFrame({"id": 1, "time": night("2024-10-26 23:00"), "state": STAGES}))
    with pytest.raises(cf.DataError, match=r"(?s)goes back.*row 50.*timezone='Europe/Paris'"):
        read(path)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id,time,state / 1,2024-01-03,a / 1,2024-04-03,b / 1,15/03/2024,c", {}, "'time' mixes dates"),
        ("id,time,state / 1,2024-03-31 02:30,a", {"timezone": "Europe/Paris"}, "skipped.*row 2"),
        ("id,time,state / 1,2024-03-31 02:30,a", {"timezone": "Paris"}, "'Paris' is unknown"),
        ("id,Date,Time,state / 1,2024-03-01,09:00,a / 1,2024-03-04,,b", {}, "no clock.*row 3"),
    ],
)
def test_wrong_times(file, read, text, options, message):
    with pytest.raises(cf.DataError, match=message):
        read(file(text), **options)


def test_the_flag_for_placeholders(file, capsys):
    path = str(file("id,start,end,state / 1,0,4,b / 1,4,9999,a / 2,0,10,b"))
    assert main(["describe", path])
    assert "--missing-time 9999" in capsys.readouterr().err
