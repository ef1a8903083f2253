"""Tables of outcomes, wide tables with bands, and R's objects. All values are invented."""

import ast
import re
import shlex
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import offered, paths_of, text_of

import cfda_jax as cf
from cfda_jax.cli.app import main

CASES = Path(__file__).parent / "cases"


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text.replace("|", "\n"))
        return tmp_path / "table.csv"

    return write


def test_a_counting_process():
    with pytest.raises(cf.DataError, match="to='event', initial="):
        cf.read(CASES / "counting_process.csv")
    paths = cf.read(CASES / "counting_process.csv", "transitions", to="event", initial="well")
    assert text_of(paths.merge_repeats()) == "0 well, 7 ill, 12 death; 0 well, 6 well"


@pytest.mark.parametrize("name", ["istate", "init_state", "from_state"])
def test_a_column_of_the_states_that_rows_start_in(name, file):
    table = file((CASES / "with_istate.csv").read_text().replace("istate", name))
    assert text_of(cf.read(table)) == "0 icu, 2 ward, 5 home; 0 ward, 3 icu, 4 home"
    with pytest.raises(cf.DataError, match=f"'{name}' could play a role"):
        cf.read(table, state="state")


def test_spells_that_keep_their_first_state_beside_them_stay_spells(file):
    paths = cf.read(file("id,start,end,state,init_state|1,0,2,a,a|1,2,5,b,a|2,0,3,b,b"))
    assert text_of(paths) == "0 a, 2 b, 5 b; 0 b, 3 b"


@pytest.mark.filterwarnings("ignore:Under 10")
def test_competing_risks():
    with pytest.raises(cf.DataError, match="layout='outcomes'"):
        cf.read(CASES / "competing_risks.csv", state="cause")
    paths = cf.read(CASES / "competing_risks.csv", "outcomes", censored="event-free", initial="well")
    found = cf.AalenJohansen().fit(paths.censor(6, absorbing=["relapse", "death"])).probabilities([6])
    assert found.iloc[0].to_dict() == pytest.approx({"well": 0.2, "relapse": 0.4, "death": 0.4})


@pytest.mark.filterwarnings("ignore:2 records have the same time")
def test_a_row_for_each_kind_of_event(tmp_path):
    with pytest.raises(cf.DataError, match=r"status='status'.*layout='outcomes'"):
        cf.read(CASES / "row_per_event.csv")
    right = "0 well, 30 relapse, 50 death; 0 well, 90 well; 0 well, 20 death"
    assert text_of(cf.read(CASES / "row_per_event.csv", "outcomes", initial="well")) == right
    batches = list(cf.scan(CASES / "row_per_event.csv", "outcomes", initial="well", batch_size=2))
    assert "; ".join(map(text_of, batches)) == right
    assert {own.states for own in batches} == {("well", "death", "relapse")}
    words = f"describe {CASES / 'row_per_event.csv'} --layout outcomes --initial well --no-report --out {tmp_path}"
    assert not main(shlex.split(words))
    assert pd.read_csv(tmp_path / "time_spent.csv")["well"].tolist() == [30, 90, 20]


@pytest.mark.parametrize(
    ("text", "options", "right"),
    [
        ("Trial||ID;Time;Cause|1;1,5;Death|2;3;none", {"censored": "none"}, "0 w, 1.5 Death; 0 w, 3 w"),
        ("futime\tstatus|4\t2|5\t0|6\t1", {"censored": "0"}, "0 w, 4 2; 0 w, 5 w; 0 w, 6 1"),
        ("year,futime,died|1990,4,1|1991,5,0", {"status": "died"}, "0 w, 4 died; 0 w, 5 w"),
        ("id,time,cause|1,4,|2,5,x", {"censored": ""}, "0 w, 4 w; 0 w, 5 x"),
        ("id,in,out,event|1,2020-01-02,2020-01-09,x", {"time": "out", "start": "in"}, "0 w, 7 x"),
    ],
)
def test_spellings_of_outcomes(text, options, right, file):
    assert text_of(cf.read(file(text), "outcomes", initial="w", **options)) == right
    assert "; ".join(map(text_of, cf.scan(file(text), "outcomes", initial="w", batch_size=1, **options))) == right


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,cause|4,x", {"initial": None}, "Give initial="),
        ("time,cause|4,|5,x", {}, "has no outcome"),
        ("time,cause|-4,x", {}, "before the path's start"),
        ("time,cause|2020-01-02,x", {}, "start="),
        ("year,age,cause|1990,50,x", {}, "no time column"),
    ],
)
def test_bad_outcomes(text, options, message, file):
    with pytest.raises(cf.DataError, match=message):
        cf.read(file(text), "outcomes", **{"initial": "w"} | options)


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("id,start,stop,event|1,0,2,0|1,2,5,2|2,0,3,1", "0 w, 5 2; 0 w, 3 1"),
        ("id,duration,status|1,4,censored|2,5,dead", "0 w, 4 w; 0 w, 5 dead"),
        ("id,time,event|1,2,relapse|1,9,censored|2,5,death", "0 w, 2 relapse, 9 relapse; 0 w, 5 death"),
    ],
)
def test_outcomes_are_not_taken_for_states(text, right, file):
    paths = offered(cf.read, file(text))[0]
    assert text_of(paths.merge_repeats()) == right.replace("w", "event-free")


def test_single_records_always_draw_a_warning(file):
    for read in (lambda: paths_of("1 a; 2 b"), lambda: list(cf.scan(file("id,time,state|1,1,a|2,2,b")))):
        with pytest.warns(cf.DataWarning, match="single record"):
            read()
    assert list(map(len, cf.scan(file("id,time,state|1,0,a|1,1,b|2,2,b|3,2,b"), batch_size=1))) == [1, 2]


def test_the_suggested_call_is_a_sensible_one():
    with pytest.raises(cf.DataError) as caught:
        cf.read(CASES / "no_id_outcomes.csv")
    call = ast.parse(re.search(r"cf\.read\(.*\)", str(caught.value))[0], mode="eval").body
    options = {own.arg: ast.literal_eval(own.value) for own in call.keywords}
    assert (options["layout"], options["time"]) == ("outcomes", "futime")
    paths = cf.read(CASES / "no_id_outcomes.csv", **options)
    assert paths.ends.tolist() == [12, 30, 8, 44, 17]
    assert paths.states[1:] == ("death", "transplant")


def test_milestones_on_one_day():
    table = {"a": [5, 9, 0], "b": [9, 5, 4], "both": [9, 9, 6]}
    with pytest.warns(cf.DataWarning, match=r"2 milestones have the same time.*drop_instants=True"):
        paths = cf.Trajectories.from_milestones(table, {name: name for name in table}, "none")
    right = "0 none, 5 a, 9 both; 0 none, 5 b, 9 both; 0 a, 4 b, 6 both"
    assert text_of(paths.merge_repeats(drop_instants=True)) == right


@pytest.mark.filterwarnings("ignore:.*records have the same time")
def test_dropping_an_instant_joins_the_stays_around_it():
    assert text_of(paths_of("0 a, 2 b, 2 a, 5 c").merge_repeats(drop_instants=True)) == "0 a, 5 c"


@pytest.mark.parametrize(
    ("header", "edges"),
    [
        ("15-19,20-24,25-29,30-34", [15, 20, 25, 30, 35]),
        ("age 15-20,age 20-25,age 25-30,age 30-40", [15, 20, 25, 30, 40]),
        ("1980-1982,1983-1985,1986-1988,1989-1991", [1980, 1983, 1986, 1989, 1992]),
        ("1998-99,1999-00,2000-01,2001-02", [1998, 1999, 2000, 2001, 2002]),
        ("X15.19,X20.24,X25.29,X30.34", [15, 20, 25, 30, 35]),
        ("5-9,10-14,15-19,20+", [5, 10, 15, 20, 25]),
    ],
)
def test_bands(header, edges, file):
    paths = cf.read(file(f"id,{header}|1,a,b,c,d"))
    assert paths.starts[0] == edges[0]
    assert cf.describe.time_spent(paths).iloc[0].tolist() == np.diff(edges).tolist()


def test_age_bands():
    totals = cf.describe.time_spent(cf.read(CASES / "age_bands.csv")).sum()
    assert totals.to_dict() == {"school": 15, "work": 20, "home": 5}


def test_a_column_of_names_gives_the_ids():
    assert cf.read(CASES / "named_rows.csv").ids.name == "country"


def test_a_covariate_before_the_months_is_no_month(file):
    assert cf.read(file("id,age00,jan00,feb00,mar00,inc00|1,40,a,b,b,7")).ends.tolist() == [2]
    with pytest.raises(cf.DataError, match="'dez99' among them"):
        cf.read(file("id,dez99,jan00,feb00|1,a,a,b"))


def test_havens_labels():
    paths = cf.read(CASES / "value_labels.rds")
    assert paths.states == (1, 2)
    assert "value_labels=True" in " ".join(paths.notes)
    assert cf.read(CASES / "value_labels.rds", value_labels=False).states == (1, 2)
    assert cf.read(CASES / "value_labels.rds", value_labels=True).states == ("single", "married")


def test_a_matrix_of_sequences():
    paths = cf.read(CASES / "text_matrix.rds")
    assert paths.ids.tolist() == ["a", "b", "c"]
    assert text_of(paths) == "0 S, 1 U, 2 M, 3 M; 0 S, 1 M, 2 M; 0 S, 1 U, 2 U"


def test_a_missing_sequence_is_no_state(tmp_path):
    pd.DataFrame({"id": [1, 2, 3], "sequence": ["a-b", "b-b", None]}).to_parquet(tmp_path / "s.parquet")
    with pytest.raises(cf.DataError, match="empty sequence"):
        cf.read(tmp_path / "s.parquet")


def test_an_r_file_in_the_encoding_that_it_declares(tmp_path):
    def whole(*numbers):
        return struct.pack(f">{len(numbers)}i", *numbers)

    def texts(*cells):
        return whole(16, len(cells)) + b"".join(whole(9, len(own)) + own for own in cells)

    columns = whole(13, 2, 1, 1) + whole(13, 2, 0, 1) + texts("łódź".encode("cp1250"), b"x")
    tags = {b"names": texts(b"id", b"time", b"state"), b"class": texts(b"data.frame")}
    tags[b"row.names"] = whole(13, 2, -(2**31), -2)
    attributes = b"".join(whole(0x402, 1, 0x40009, len(tag)) + tag + value for tag, value in tags.items())
    header = b"X\n" + whole(3, 0x40100, 0x30500, 6) + b"CP1250"
    (tmp_path / "w.rds").write_bytes(header + whole(0x313, 3) + columns + attributes + whole(254))
    assert text_of(cf.read(tmp_path / "w.rds")) == "0 łódź, 1 x"
