"""Hypnograms and ethograms, and the outcomes of trials and registries. All values are invented."""

import numpy as np
import pandas as pd
import pytest
from support import text_of

import cfda_jax as cf
from cfda_jax.data.concatenation import concatenate


@pytest.fixture(params=["read", "scan"])
def read(request, tmp_path):
    def read(*texts, **options):
        for number, text in enumerate(texts):
            (tmp_path / f"night{number}.csv").write_text(text.replace(" / ", "\n") + "\n")
        path = tmp_path if len(texts) > 1 else tmp_path / "night0.csv"
        if request.param == "read":
            return cf.read(path, **options)
        parts = [part._records for part in cf.scan(path, batch_size=3, **options)]
        return cf.Trajectories(concatenate(parts))

    return read


def spent(paths):
    return cf.describe.time_spent(paths).to_dict("list")


def test_the_last_epoch_lasts_as_long_as_the_others(read):
    nights = read(
        "Epoch,Stage,Confidence / 0,W,0.9 / 1,W,0.8 / 2,N1,0.5", "Epoch,Stage,Confidence / 1,W,0.9 / 2,N2,0.6"
    )
    assert nights.ids.tolist() == ["night0", "night1"]
    assert spent(nights) == {"N1": [1, 0], "N2": [0, 1], "W": [2, 1]}


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("epoch_number,sleep_stage / 1,W / 2,W / 3,R", {}, {"R": [1], "W": [2]}),
        ("subject,epoch,stage / a,0,W / a,1,R / b,0,R", {}, {"R": [1, 1], "W": [1, 0]}),
        ("Epoch,Time,Stage / 1,0,W / 2,30,W / 3,60,R", {}, {"R": [30], "W": [60]}),
        ("Epoch,Time,Stage / 1,22:00:00,W / 2,22:00:30,W / 3,22:01:00,R", {}, {"R": [30], "W": [60]}),
        ("id,onset,stage / 1,0,W / 1,30,R", {"time": "onset", "inclusive": True}, {"R": [30], "W": [30]}),
        ("id,epoch,stage / 1,0,W / 1,1,R", {"inclusive": False}, {"R": [0], "W": [1]}),
        ("id,epoch,state / 1,1700000000,a / 1,1700000007,b / 1,1700000100,c", {}, {"a": [7], "b": [93], "c": [0]}),
    ],
)
def test_epochs(read, text, options, expected):
    assert spent(read(text, **options)) == expected


@pytest.mark.parametrize("comma", [",", ", "])
def test_the_aggregated_export_of_boris(read, comma):
    header = (
        "Observation id,Observation date,Total duration,Subject,Behavior,Behavior type,Start (s),Stop (s),Duration (s),"
        "Image index start,Image index stop,Comment start,Comment stop"
    )
    rows = [
        "hen,walk,STATE,1.0,5.0,4.0",
        "hen,peck,POINT,6.0,6.0,NA",
        "hen,sit,STATE,8.0,20.0,12",
        "cock,sit,STATE,0,2,2",
    ]
    paths = read(
        " / ".join([header, *(f"pen,2021-04-13 10:00:00,30,{row},NA,NA,," for row in rows)]).replace(",", comma)
    )
    assert paths.ids.tolist() == [("pen", "hen"), ("pen", "cock")]
    assert spent(paths) == {"peck": [0, 0], "sit": [12, 2], "walk": [4, 0]}


BINARY = "id,time,walk,peck,sex / 1,0,1,0,1 / 1,0.5,1,1,1 / 1,1,0,1,1 / 1,1.5,1,1,1 / 2,0,0,0,0 / 2,0.5,0,0,0"


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (BINARY, {}, {"walk": [1, 0], "peck": [1, 0]}),
        (BINARY.replace("walk,", "walk , "), {}, {"walk": [1, 0], "peck": [1, 0]}),
        (BINARY, {"inclusive": True}, {"walk": [1.5, 0], "peck": [1.5, 0]}),
        (BINARY, {"layout": "binary", "columns": ["peck"]}, {"peck": [1, 0]}),
        ("frame,rest,groom / 1,TRUE,FALSE / 2,FALSE,TRUE / 3,FALSE,TRUE", {}, {"rest": [1], "groom": [2]}),
        ("time,rest,groom / 0:00:00,1,0 / 0:00:10,0,1 / 0:00:20,0,1", {}, {"rest": [10], "groom": [10]}),
    ],
)
def test_binary_tables(read, text, options, expected):
    assert spent(read(text, **options)) == expected


def test_binary_tables_are_matched_by_their_columns_names(read):
    paths = read("time,rest,groom / 0,1,0 / 1,1,0 / 2,0,1", "time,groom,rest / 0,1,0 / 1,1,0")
    assert spent(paths) == {"rest": [2, 0], "groom": [0, 1]}
    assert cf.describe.state_probabilities(paths[[0]], [2]).to_numpy().tolist() == [[0, 1]]
    with pytest.raises(cf.DataError, match="columns differ"):
        read("time,rest,groom / 0,1,0 / 1,1,0", "time,rest,fly / 0,1,0 / 1,1,0")


def test_a_stray_cell_in_a_binary_table_is_found_by_following_the_advice(read):
    text = "id,time,walk,peck / 1,0,1,0 / 1,1,1,1 / 1,2,0,7 / 1,3,0,1"
    with pytest.raises(cf.DataError, match="a column of 0 and 1, name these with columns="):
        read(text)
    with pytest.raises(cf.DataError, match=r"'peck' has an indicator that is neither 0 nor 1.* row 4"):
        read(text, columns=["walk", "peck"], time="time")


def test_survival_times_are_no_binary_table(read):
    with pytest.raises(cf.DataError, match="no state column"):
        read("id,time,dead,treated / 1,1,1,0 / 2,2,0,1 / 3,3,1,1")


OUTCOMES = {"layout": "outcomes", "initial": "well"}


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("id,entry,time,dead / 1,0,2,1 / 2,3,9,0", {"status": "dead"}, "0 well, 2 dead; 3 well, 9 well"),
        ("id,tstart,time,event / 1,1,2,1 / 2,3,9,0", {}, "1 well, 2 event; 3 well, 9 well"),
        ("id,entry,time,event / 1,1995,2,1 / 2,1,9,0", {}, "0 well, 2 event; 0 well, 9 well"),
        ("id,age_at_entry,time,event / 1,50,200,1 / 2,60,900,0", {}, "0 well, 200 event; 0 well, 900 well"),
        ("USUBJID,AVAL,CNSR / a,1,0 / b,3,1 / c,4,2", {}, "0 well, 1 event; 0 well, 3 well; 0 well, 4 well"),
        ("id,entry,time,CNSR / a,1,2,0 / ,,, / b,0,3,1 / ", {}, "1 well, 2 event; 0 well, 3 well"),
        ("id,time,is_censored / a,1,FALSE / b,3,TRUE", {}, "0 well, 1 event; 0 well, 3 well"),
        ("id,time,cens / a,1,0 / b,3,1", {"censored": 1}, "0 well, 1 event; 0 well, 3 well"),
        ("id,time,cens / a,1,0 / b,3,1", {"censored": "0"}, "0 well, 1 well; 0 well, 3 cens"),
        ("id,time,cause,CNSR / a,1,fall,0 / b,3,none given,1", {}, "0 well, 1 fall; 0 well, 3 well"),
        ("id,time,dead / a,1,2 / b,3,1", {"status": "dead", "censored": 1}, "0 well, 1 dead; 0 well, 3 well"),
        ("id,time,status / a,1,DEAD / b,3,LIVING", {"censored": "LIVING"}, "0 well, 1 DEAD; 0 well, 3 well"),
    ],
)
def test_outcomes(read, text, options, expected):
    assert text_of(read(text, **OUTCOMES, **options)) == expected


@pytest.mark.parametrize("cell", ["", "about 1"])
def test_one_bad_cell_does_not_hide_a_column_of_late_entry(read, cell):
    with pytest.raises(cf.DataError, match="entry'"):
        read(f"id,entry,time,event / a,{cell},2,1 / b,3,9,0", **OUTCOMES)


@pytest.mark.parametrize(
    ("text", "options", "column"),
    [
        ("id,start,time,event / a,1,2,0 / b,0,3,1", OUTCOMES, "start"),
        ("id,entry_age,age,event / a,50,60,0 / b,1,3,1", OUTCOMES | {"time": "age"}, "entry_age"),
        ("id,entry,t,d / a,1,2,1", {"milestones": {"dead": ("t", "d")}, "initial": "well"}, "entry"),
        ("id,time,state,exit / a,0,x,9 / a,1,y,9", {}, "exit"),
    ],
)
def test_a_column_that_could_play_a_role_is_refused_until_it_is_ignored(read, text, options, column):
    with pytest.raises(cf.DataError, match=f"'{column}' could play a role"):
        read(text, **options)
    assert read(text, **options, ignore=column).starts.tolist()[0] == 0


def test_events_may_have_an_end_of_follow_up(read):
    text = "id,time,state,exit / a,0,x,9 / a,1,y,9 / b,0,x,3 / b,3,y,3"
    assert text_of(read(text, layout="events", end="exit")) == "0 x, 1 y, 9 y; 0 x, 3 y"


def test_a_flag_of_censoring_is_read_alike_in_every_layout(read):
    stays = read("id,start,stop,CNSR / a,0,2,0 / b,0,3,1", status="CNSR", to="dead", initial="well")
    dated = read("id,t,CNSR / a,2,0 / b,3,1", milestones={"dead": ("t", "CNSR")}, initial="well")
    assert text_of(stays) == text_of(dated) == "0 well, 2 dead; 0 well, 3 well"


def test_a_table_in_memory_names_what_it_passes_over():
    table = {"entry": [0, 3], "time": [2, 9], "dead": [1, 0]}
    with pytest.raises(cf.DataError, match="start='entry'"):
        cf.Trajectories.from_outcomes(table, status="dead", initial="well")


def test_codes_stay_apart_and_measurements_stay_numbers(read):
    rows = [
        f"{who},{time},a,{code},{dose}"
        for who, code, dose in (["1", "01", "1.5"], ["2", "1", "1.50"])
        for time in "012"
    ]
    paths = read(" / ".join(["id,time,state,code,dose", *rows]), covariates=["code", "dose"])
    assert "'01', '1', which are kept apart" in " ".join(paths.notes)
    assert paths.covariates.to_dict("list") == {"code": ["01", "1"], "dose": [1.5, 1.5]}


@pytest.mark.parametrize("kind", [np.int64, np.uint64, object])
def test_whole_nanoseconds_stay_exact(kind):
    times = pd.Series([1_700_000_000 * 10**9 + own for own in (0, 100, 150, 1000)], dtype=kind)
    table = pd.DataFrame({"id": 1, "time": times, "state": list("abcc")})
    with pytest.warns(cf.DataWarning, match="rounded to steps of 256"):
        cf.Trajectories.from_events(table, origin="calendar")
    assert spent(cf.Trajectories.from_events(table)) == {"a": [100], "b": [50], "c": [850]}
