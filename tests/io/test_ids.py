"""Rows that belong to no individual, marks of missing values, and files that share ids."""

import itertools
import shlex
import string

import pandas as pd
import pytest
from support import offered, text_of

import cfda_jax as cf
from cfda_jax.cli.app import main
from cfda_jax.data.concatenation import concatenate
from cfda_jax.io import inference, pieces, scan


def whole(cohort):
    if isinstance(cohort, cf.Trajectories):
        return cohort
    return cf.Trajectories(concatenate([batch._records for batch in cohort]))


def streamed(path, **options):
    return whole(cf.scan(path, batch_size=2, **options))


@pytest.fixture(params=[cf.read, streamed])
def read(request):
    return request.param


@pytest.fixture
def file(tmp_path):
    def write(text, name="table.csv"):
        (tmp_path / name).write_text(text.replace(" / ", "\n") + "\n" * bool(text))
        return tmp_path / name

    return write


def readings(read, path):
    return [whole(cohort) for cohort in offered(read, path)]


@pytest.mark.parametrize(
    "text",
    [
        "id,0,1,2 / x,1,1,0 / y,1,0,0 / Total,2,1,0",
        "id,0,1,2 / GRAND TOTAL,2,1,0 / x,1,1,0 / y,1,0,0",
        ",0,1,2 / x,1,1,0 / y,1,0,0 / sum,2,1,0",
        ",id,0,1,2 / 0,1,1,1,0 / 1,2,1,0,0 / Total,3,2,1,0",
        "id,time,state / 1,0,1 / 1,2,0 / 2,0,1 / 2,1,0 / 2,2,0 / Mean,1,0",
    ],
)
def test_a_total_is_refused_with_both_calls(read, file, text):
    without, with_total = readings(read, file(text))
    assert (len(without), without.states, without.ends.tolist()) == (2, (0, 1), [2, 2])
    assert len(with_total) == 3


def test_a_total_has_no_say_in_the_layout_or_in_missing_cells(read, file):
    paths = read(file("id,state,0,1,2 / x,a,1,0,0 / x,b,0,1,1 / y,a,1,1,1 / Total,,2,2,2"), totals=True)
    assert text_of(paths) == "0 a, 1 b, 2 b; 0 a, 2 a"
    for paths in readings(read, file("id,0,1,2 / x,a,b,NA / Total,a,a,a")):
        assert paths.states == ("a", "b")


def test_lettered_cases_are_individuals(read, file):
    ids = ["".join(letters) for letters in itertools.product(["N", "SU"], string.ascii_uppercase)]
    paths = read(file(" / ".join(["id,0,1", *(f"{name},a,b" for name in ids)])))
    assert paths.ids.tolist() == ids


@pytest.mark.filterwarnings("ignore:The id is missing")
def test_missing_ids(read, file):
    (paths,) = readings(read, file("id,time,state / 1,0,a / 1,2,b / ,Total,2"))
    assert text_of(paths) == "0 a, 2 b"
    without, with_na = readings(read, file("id,time,state / 1,0,a / 1,2,b / NA,0,a / NA,1,b"))
    assert (without.ids.tolist(), with_na.ids.tolist()) == ([1], ["1", "NA"])


@pytest.mark.parametrize("mark", ["NA", "NULL", "*", "%", ".", "?"])
def test_a_mark_among_events_may_be_a_state(read, file, mark):
    path = file(f"id,time,state / 1,0,a / 1,1,a / 2,0,a / 2,1,{mark} / 2,2,NaN / 2,3,a")
    as_missing, as_state = readings(read, path)
    assert (as_missing.states, set(as_state.states)) == (("a",), {"a", mark})
    assert text_of(read(path, states=["a"])) == text_of(as_missing)


@pytest.mark.parametrize("mark", ["NA", "N/A", "NULL", "*", "%"])
def test_a_mark_in_a_wide_table_is_missing(read, file, mark):
    path = file(f"id,t0,t1,t2 / 1,None,a,a / 2,a,a,a / 3,None,a,{mark}")
    assert read(path).states == ("None", "a")
    assert read(path).ends.tolist() == [2, 2, 1]
    assert "is read as missing" in " ".join(cf.read(path).notes)
    assert mark in read(path, missing=[]).states


def test_a_half_unknown_lifecycle_is_refused(read, file):
    steps = ["start", "complete", "begonnen", "fertig"]
    rows = [f"1,{time},a,{step}" for time, step in enumerate(steps)]
    (paths,) = readings(read, file(" / ".join(["id,time,state,lifecycle", *rows])))
    assert paths.durations.tolist() == [3]


@pytest.mark.filterwarnings("ignore::cfda_jax.DataWarning")
def test_the_printed_flags_work(file, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = ["describe", str(file("id,time,state / 1,0,a / 1,1,? / 1,2,b / Total,0,a / Total,2,b"))]
    for _ in range(2):
        assert main(command)
        command += shlex.split(capsys.readouterr().err.rsplit("add: ", 1)[1])
    assert command[2:] == ["--no-totals", "--missing", ""]
    assert not main(command)


def test_two_sites_that_share_ids(read, file):
    file("id,time,state / 1,0,a / 1,4,b / 2,0,a / 2,5,b", "north.csv")
    folder = file("id,time,state / 1,0,b / 1,2,a / 2,0,b / 2,9,a", "south.csv").parent
    with pytest.raises(cf.DataError, match=r"(?s)'?north'? and in '?south.*id=\['file', 'id'\]"):
        read(folder)
    assert read(folder, id=["file", "id"]).durations.tolist() == [4, 5, 2, 9]


def test_monthly_parts_of_one_log(read, file):
    file("id,time,state / 1,2024-01-03,a / 1,2024-01-05,b / 2,2024-01-30,a", "2024-01.csv")
    folder = file("id,time,state / 2,2024-02-02,b / 3,2024-02-05,a / 3,2024-02-06,b", "2024-02.csv").parent
    assert read(folder, unit="days").durations.tolist() == [2, 3, 1]


def test_files_without_rows(read, file):
    with pytest.raises(cf.DataError, match="column names but no rows"):
        read(file("id,time,state", "a.csv"))
    folder = file("id,time,state / 1,0,a / 1,1,b", "b.csv").parent
    assert len(read(folder)) == 1
    file("", "c.csv")
    with pytest.raises(cf.DataError, match=r"c\.csv.*empty"):
        read(folder)


def test_a_stream_is_matched_and_inferred_once(file, monkeypatch):
    calls = []

    def counted(function):
        return lambda *arguments: calls.append(function.__name__) or function(*arguments)

    monkeypatch.setattr(scan, "infer", counted(inference.infer))
    monkeypatch.setattr(pieces, "schema_of", counted(pieces.schema_of))
    stream = cf.scan(file(pd.DataFrame({"id": [1, 1], "time": [0, 2], "state": "a"}).to_csv(index=False)))
    assert stream.map(lambda paths: paths.cut(1)).window == (0, 1)
    assert stream.window == (0, 2)
    assert calls == ["infer", "schema_of"]
