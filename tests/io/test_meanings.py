"""What rows mean: censoring, ends, ties, steps and separators, whole and streamed. All values are invented."""

import pandas as pd
import pytest
from support import offered, text_of

import cfda_jax as cf
from cfda_jax.cli.app import main
from cfda_jax.data.concatenation import concatenate
from cfda_jax.data.layouts import row_order

pytestmark = pytest.mark.filterwarnings("error::cfda_jax.DataWarning", "ignore:.*have the same time")
OUTCOMES = {"layout": "outcomes", "initial": "well"}


def cohort(paths):
    return paths if isinstance(paths, cf.Trajectories) else cf.Trajectories(concatenate([p._records for p in paths]))


def spent(paths):
    return cf.describe.time_spent(paths).to_dict("list")


@pytest.fixture
def file(tmp_path):
    def write(text, name="table.csv"):
        (tmp_path / name).write_text(text.replace(" / ", "\n") + "\n")
        return tmp_path / name

    return write


@pytest.fixture(params=["read", "scan"])
def reader(request):
    if request.param == "read":
        return cf.read
    return lambda path, **options: cohort(cf.scan(path, batch_size=1, **options))


@pytest.fixture
def read(reader, file):
    return lambda text, **options: reader(file(text), **options)


@pytest.fixture
def readings(reader, file):
    return lambda text, **options: list(map(cohort, offered(reader, file(text), **options)))


@pytest.mark.parametrize("label", ["Alive", "0:LIVING", "No event", "event-free", "censored", "0"])
def test_labels_for_no_event_are_censoring(read, label):
    outcomes = read(f"id,time,status / a,1,dead / b,3,{label}", **OUTCOMES)
    stays = read(f"id,start,stop,ev / a,0,1,dead / b,0,3,{label}", to="ev", initial="well")
    assert text_of(outcomes) == text_of(stays) == "0 well, 1 dead; 0 well, 3 well"
    assert outcomes.states == stays.states == ("well", "dead")


def test_such_a_label_gets_a_note_unless_it_is_a_state():
    table = {"time": [1, 3], "state": ["dead", "Alive"]}
    assert "'Alive' in column 'state' is censoring" in cf.Trajectories.from_outcomes(table, initial="ill").notes[-1]
    listed = cf.Trajectories.from_outcomes(table, initial="ill", states=["ill", "Alive", "dead"])
    assert text_of(listed) == "0 ill, 1 dead; 0 ill, 3 Alive"
    stays = {"id": [1, 1], "start": [0, 2], "end": [2, 5], "from": ["Alive", "ill"], "to": ["ill", "Alive"]}
    assert text_of(cf.Trajectories.from_transitions(stays)) == "0 Alive, 2 ill, 5 Alive"


def test_whole_codes_stay_whole_beside_censoring():
    paths = cf.Trajectories.from_outcomes({"time": [1, 2, 3], "state": [0, 2, 1]}, initial="well")
    assert repr(paths.states) == "('well', 1, 2)"


def test_another_spelling_of_a_censored_label_is_censoring(read):
    paths = read("id,time,cause / a,1,Moved away / b,2,moved away / c,3,x", **OUTCOMES, censored="moved away")
    assert text_of(paths) == "0 well, 1 well; 0 well, 2 well; 0 well, 3 x"


@pytest.mark.parametrize(
    ("text", "options", "last_states"),
    [
        (
            "id,time,status / a,1,dead / b,3,disease-free / c,4,Alive",
            OUTCOMES,
            ["dead well well", "dead disease-free well"],
        ),
        (
            "id,start,stop,ev / a,0,1,x / b,0,3,Alive with disease",
            {"to": "ev", "initial": "w"},
            ["x w", "x Alive with disease"],
        ),
        ("id,time,cens / a,1,0 / b,3,1", OUTCOMES, ["event well", "well cens"]),
        (
            "id,t,cens,u,dead / a,1,0,5,0 / b,3,1,4,1",
            {"milestones": {"ill": ("t", "cens"), "dead": ("u", "dead")}, "initial": "w"},
            ["ill dead", "w dead"],
        ),
        ("id,time,cause / a,1,x / b,3,y", OUTCOMES | {"censored": "z"}, ["well y", "x well", "x y"]),
        ("id,time,cause / a,1,0 / b,3,1 / c,4,2", OUTCOMES | {"censored": 2}, ["well 1 well", "0 1 well"]),
        ("id,start,stop,from,event / a,0,1,0,1 / b,0,3,1,0", {"to": "event"}, ["after event 1", "1 0"]),
        ("id,start,stop,ev / a,0,1,1 / a,1,3,0 / b,0,2,0", {"to": "ev", "initial": 0}, ["1 0", "0 0"]),
        ("id,time,cause / a,1,2 / a,3,0 / b,2,0", OUTCOMES | {"initial": 0}, ["2 0", "0 0"]),
    ],
)
def test_each_meaning_of_a_doubtful_outcome_has_its_call(readings, text, options, last_states):
    def ending(paths):
        return " ".join(map(str, paths.to_events().groupby("id", sort=False)["state"].last()))

    assert list(map(ending, readings(text, **options))) == last_states


def test_the_commands_can_say_that_0_is_a_return(file, tmp_path, capsys):
    table = file("id,start,stop,ev / a,0,1,1 / a,1,3,0 / a,3,7,0")
    command = ["describe", str(table), "--to", "ev", "--initial", "0", "--no-report", "--out", str(tmp_path)]
    assert main(command)
    assert "add: --censored ''" in capsys.readouterr().err
    assert not main([*command, "--censored", ""])
    assert pd.read_csv(tmp_path / "time_spent.csv")["0"].tolist() == [5]


def test_unused_columns_in_memory_are_refused_until_they_have_a_role():
    table = {"entry": [0, 3], "time": [2, 9], "state": ["x", "y"], "CNSR": [0, 1]}
    with pytest.raises(cf.DataError, match=r"start='entry'.*covariates=\['entry'\]"):
        cf.Trajectories.from_outcomes(table, initial="w")
    with pytest.raises(cf.DataError, match="start='entry'"):
        cf.Trajectories.from_milestones(table, {"x": ("time", "CNSR")}, "w")
    with pytest.raises(cf.DataError, match="status='CNSR'"):
        cf.Trajectories.from_outcomes(table, initial="w", start="entry")
    paths = cf.Trajectories.from_outcomes(table, initial="w", start="entry", status="CNSR")
    assert text_of(paths) == "0 w, 2 x; 3 w, 9 w"
    assert text_of(cf.Trajectories.from_outcomes(table, initial="w", covariates=["entry", "CNSR"])).endswith("9 y")


def test_milestones_need_the_follow_up_of_those_who_reach_none():
    table = {"ill": [2, None], "seen": [5, 8]}
    with pytest.raises(cf.DataError, match=r"time at risk is unknown.*end='ill'"):
        cf.Trajectories.from_milestones(table, {"ill": "ill"}, "w")
    assert cf.Trajectories.from_milestones(table, {"ill": "ill"}, "w", end="ill").ends.tolist() == [2, 0]
    assert cf.Trajectories.from_milestones(table, {"ill": "ill"}, "w", end="seen").ends.tolist() == [5, 8]


@pytest.mark.parametrize(
    ("rows", "times_in_b"),
    [
        ("1,2000,2001,a / 1,2002,2002,b / 1,2003,2005,a / 2,2000,2000,b / 2,2001,2005,a", [[1, 1], [0, 0]]),
        ("1,2024-01-01,2024-01-31,a / 1,2024-02-01,2024-02-10,b", [[10], [9]]),
        ("1,2020-01-01,2020-01-31,a / 1,2020-02-01,2020-02-01,b", [[1], [0]]),
        ("1,2020-01,2020-03,a / 1,2020-04,2020-04,b", [[1], [0]]),
    ],
)
def test_ends_that_seem_inclusive_are_refused(readings, rows, times_in_b):
    assert [spent(paths)["b"] for paths in readings(f"id,start,end,state / {rows}")] == times_in_b


@pytest.mark.parametrize(
    "rows",
    [
        "1,0,2,a / 1,3,5,b / 1,6,7,a / 2,0,2,a / 2,2,4,b / 3,0,1,a / 3,1,4,b",
        "1,0,2,a / 1,3,5,b / 1,6,7,a / 1,9,12,b / 1,15,20,a",
        "1,0,2.5,a / 1,3.5,5.5,b / 1,6.5,7,a",
        "1,0,99999,a / 1,100000,199999,b / 1,200000,300000,a",
    ],
)
def test_real_gaps_and_tiny_ones_are_read(read, rows):
    assert read(f"id,start,end,state / {rows}").states == ("a", "b")


def test_a_spell_without_an_end_may_last_until_the_latest_time(readings):
    (paths,) = readings("id,start,end,state / 1,0,2,a / 1,2,,b / 2,0,9,a")
    assert spent(paths) == {"a": [2, 9], "b": [7, 0]}


NEWEST_FIRST = "id,time,state,dose / 7,5,c,3 / 7,5,b,2 / 7,0,a,1 / 2,0,b,2 / 2,0,a,1 / 3,4,b,2 / 3,0,a,1"


def test_tied_rows_follow_the_sense_of_their_table(read, file, monkeypatch):
    monkeypatch.setattr(row_order, "N_LEADING_ROWS", 4)
    paths = read(NEWEST_FIRST, changing="dose")
    in_memory = cf.Trajectories.from_events(pd.read_csv(file(NEWEST_FIRST)), changing="dose")
    for history in (paths, in_memory):
        assert text_of(history) == "0 a, 5 b, 5 c; 0 a, 0 b; 0 a, 4 b"
        assert history.ids.tolist() == [7, 2, 3]
        assert history._records.changing.table["dose"].tolist() == [1, 2, 3, 1, 2, 1, 2]
    assert row_order.NEWEST_FIRST_NOTE in in_memory.notes


def test_one_individual_out_of_order_does_not_turn_a_table(read):
    paths = read("id,time,state / 1,5,b / 1,5,c / 1,0,a / 2,0,a / 2,1,b / 2,2,c")
    assert text_of(paths) == "0 a, 5 b, 5 c; 0 a, 1 b, 2 c"


def test_steps_that_are_listed_newest_first(read):
    steps = "1,9,B,complete / 1,4,A,complete / 1,4,A,start / 1,2,A,complete / 1,0,A,start"
    stays = read(f"id,time,state,lifecycle / {steps}").to_spells()
    assert stays[["start", "end"]].to_numpy().tolist() == [[0, 2], [4, 4], [9, 9]]


@pytest.mark.parametrize(
    "marks",
    [
        ("State start", "State stop", "State point"),
        ("StateStart", "StateEnd", "Point event"),
        ("starts", "finished", "POINT"),
    ],
)
def test_spellings_of_switches(read, marks):
    text = "id,time,state,status / 1,0,a,{0} / 1,4,a,{1} / 1,5,c,{2} / 1,6,b,{0} / 1,9,b,{1}".format(*marks)
    assert spent(read(text)) == {"a": [4], "b": [3], "c": [0]}


def xes(keys, *traces):
    """A log of one activity. Each event is its hour, and then its values for the keys."""
    text = "<log>"
    for events in traces:
        text += "<trace>"
        for hour, *values in events:
            attributes = {"concept:name": "A", "time:timestamp": f"2024-01-05T{hour:02}:00:00Z"}
            attributes |= dict(zip(keys, values, strict=True))
            tags = "".join(f'<string key="{key}" value="{value}"/>' for key, value in attributes.items())
            text += f"<event>{tags}</event>"
        text += "</trace>"
    return text + "</log>"


def test_the_second_lifecycle_of_xes(reader, file):
    steps = {
        0: "Open.NotRunning.Assigned",
        1: "Open.Running",
        2: "Open.Running.InProgress",
        4: "Open.Running.Suspended",
        7: "Open.Running.InProgress",
        9: "Closed.Completed",
    }
    log = xes(["lifecycle:state"], steps.items())
    assert spent(reader(file(log, "log.xes"), unit="hours")) == {"A": [5]}


def test_a_step_ends_only_its_own_instance(reader, file):
    traces = (
        [(0, "start", 1), (1, "complete", 2), (9, "complete", 1)],
        [(0, "start", 3), (1, "suspend", 3), (2, "start", 4), (3, "ate_abort", 3), (9, "complete", 4)],
        [(0, "start", 5), (2, "complete", 6), (5, "start", 7), (9, "complete", 8)],
        [(0, "start", 9), (3, "complete", ""), (5, "start", 10), (9, "complete", 10)],
    )
    log = xes(["lifecycle:transition", "concept:instance"], *traces)
    assert spent(reader(file(log, "log.xes"), unit="hours")) == {"A": [9, 8, 6, 7]}


@pytest.mark.parametrize("separator", [" > ", ">", "->", " -> ", "=>", "→", "|", " >> "])
def test_separators_of_sequences(read, separator):
    paths = read("id,path / 1,e-mail_ads_ads / 2,ads_e-mail / 3,e-mail".replace("_", separator))
    assert spent(paths) == {"ads": [2, 1, 0], "e-mail": [1, 1, 1]}


@pytest.mark.parametrize("sequence", ["a;b;b", "a b b", '"a,b,b"', "a/1 > b/2", '"(a,1)->(b,2)"'])
def test_sequences_that_are_asked_for(read, sequence):
    assert spent(read(f"id,path / 1,{sequence}", layout="sequences")) == {"a": [1], "b": [2]}


def test_a_sign_in_a_label_is_no_separator(read):
    assert set(read("id,path / 1,low->50->50 / 2,>50-low").states) == {"low", ">50"}


FOLLOWED = {"layout": "events", "end": "exit"}


def test_an_end_of_follow_up_and_an_export(read, readings):
    text = "id,time,state,exit / a,0,x,9 / a,1,y, / b,0,x,3 / c,0,x, / c,2,y,"
    until_last, as_written = readings(text, **FOLLOWED)
    assert text_of(until_last) == "0 x, 1 y, 9 y; 0 x, 3 x; 0 x, 2 y, 9 y"
    assert text_of(as_written) == "0 x, 1 y, 9 y; 0 x, 3 x; 0 x, 2 y"
    assert read(text, **FOLLOWED, until=5).ends.tolist() == [5, 3, 5]


@pytest.mark.parametrize(
    ("rows", "fault"), [("a,0,x,9 / a,1,y,8", "a second end"), ("a,0,x,2 / a,3,y,2", "before the last row")]
)
def test_bad_ends_of_follow_up(read, rows, fault):
    with pytest.raises(cf.DataError, match=fault):
        read(f"id,time,state,exit / {rows}", **FOLLOWED)


def test_dated_events_with_an_end_of_follow_up_are_no_log(read):
    rows = "a,2024-01-01,x,2024-01-03 / a,2024-01-03,y,2024-01-03 / b,2024-02-01,x,2024-02-09 / b,2024-02-09,y,"
    paths = read(f"id,time,state,exit / {rows}", **FOLLOWED)
    assert paths.ends.tolist() == [2, 8]
    assert paths._records.observed_until is None
