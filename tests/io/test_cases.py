"""Small files as other tools save them, each with its right reading. All their values are invented."""

import re
from contextlib import nullcontext
from dataclasses import fields
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest
from support import events, offered, reference, text_of

import cfda_jax as cf
from cfda_jax.cli.app import main
from cfda_jax.cli.arguments import build_parser
from cfda_jax.cli.input_flags import PREPARING, READING
from cfda_jax.io.options import Options

FOLDER = Path(__file__).parent / "cases"
TWO = "0 a, 5 b; 0 a, 3 b"
CLEAN = [
    ("int96.parquet", {}, "0 a, 2 b"),
    ("yyyymm_header.csv", {"time_format": "%Y%m"}, "0 a, 1 b, 2 c, 3 c"),
    ("yyyymm_column.csv", {"time_format": "%Y%m"}, "0 a, 1 b, 2 c, 3 c"),
    ("hhmm_header.csv", {"time_format": "%H%M"}, "0 a, 1800 b, 3600 a, 5400 b, 7200 b"),
    (
        "inclusive_years.csv",
        {"inclusive": True},
        "2001 school, 2004 jobless, 2005 work, 2009 work; 2001 school, 2006 work, 2009 work",
    ),
    ("midnight_events.csv", {"overnight": True}, "82800 wake, 84600 light, 88200 deep, 90000 wake"),
    ("midnight_spells.csv", {"overnight": True}, "14400 sleep, 25200 up, 79200 sleep, 100800 sleep"),
    ("over_24h.xlsx", {}, "0 a, 43200 b, 108000 b"),
    ("period.parquet", {}, "0 a, 5 b"),
    ("period.parquet", {"unit": "days"}, "0 a, 152 b"),
    ("monthly.dta", {"unit": "months"}, "0 a, 18 b; 0 b, 18 a"),
    ("int64_time.rds", {}, "0 a, 5 b; 0 b, 3 a"),
    ("posixlt.rds", {}, "0 a, 5 b; 0 b, 3 a"),
    ("two_families.csv", {"columns": ["act1_1", "act1_2", "act1_3"]}, "1 sleep, 2 eat, 3 work"),
    ("weights.csv", {"weight": "weights"}, "1 a, 3 b; 1 b, 3 b"),
    ("onset_duration.csv", {}, "100 wake, 130 light, 190 -, 400 deep, 430 deep"),
    (
        "onset_duration.csv",
        {"start": "onset", "duration": "duration"},
        "100 wake, 130 light, 190 -, 400 deep, 430 deep",
    ),
    ("start_stop_rows.csv", {}, "1 groom, 3 -, 10 groom, 11 groom"),
    (
        "start_stop_rows.csv",
        {"layout": "switches", "id": "Subject", "state": "Behavior", "status": "Status"},
        "1 groom, 3 -, 10 groom, 11 groom",
    ),
    ("start_stop_rows.csv", {"id": "Subject", "state": "Behavior"}, "1 groom, 3 -, 10 groom, 11 groom"),
    ("from_to_rows.csv", {}, "0 1, 4 2, 10 3; 0 1, 6 3"),
    ("from_to_rows.csv", {"start": "Tstart", "end": "Tstop", "state": "from"}, "0 1, 4 2, 10 3; 0 1, 6 3"),
    ("by_site", {"id": ["site", "id"]}, None),
    ("unnamed_index.parquet", {}, "0 a, 1 b; 0 b, 1 a"),
    ("range_index.parquet", {}, "0 a, 1 b; 0 b, 1 a"),
    ("int_rownames.rds", {}, "0 a, 1 b; 0 b, 1 a"),
    ("void_marks.csv", {"missing": ["*", "%"]}, "1 a, 2 -, 3 b, 4 b; 1 a, 2 b"),
    ("spss_missing.rds", {"missing": [], "value_labels": False}, "0 1, 1 -, 2 2; 0 2, 2 1"),
    ("partly_labelled.dta", {}, "1 school, 2 work, 4 work; 1 school, 3 work, 4 work"),
    ("spss.sav", {}, "1 school, 2 work, 4 work; 1 school, 3 work, 4 work"),
    ("label_order.dta", {}, "0 mid, 1 low; 0 high, 1 mid"),
    ("merged.xlsx", {}, "0 a, 2 b, 3 b"),
    ("open_spell.csv", {"window": (0, 6)}, "0 a, 2 b, 6 b; 0 a, 6 a"),
    ("two_column_header.csv", {"layout": "sequences"}, "0 x, 1 y, 2 y; 0 x, 1 y, 2 z, 3 z"),
    ("two_column_header.csv", {}, "0 x, 1 y, 2 y; 0 x, 1 y, 2 z, 3 z"),
    ("inch.csv", {}, "0 a, 1 b; 0 a, 1 b"),
    *(
        (name, {}, None)
        for name in (
            "bzip2_level6.csv.bz2",
            "repeated_label.dta",
            "unused_9999.rds",
            "unused_matrix.rds",
            "with_function.rda",
        )
    ),
]


def scanned(path, **options):
    parts = list(cf.scan(path, batch_size=2, **options))
    assert len({part.states for part in parts}) == 1
    return pd.concat([part.to_spells() for part in parts], ignore_index=True)


@pytest.mark.parametrize(("name", "options", "expected"), CLEAN)
def test_read_and_scan_give_the_right_paths_without_a_warning(name, options, expected, monkeypatch):
    paths = cf.read(FOLDER / name, **options)
    assert text_of(paths) == expected if expected else len(paths) == 2
    monkeypatch.setattr("cfda_jax.io.formats.arrow.PIECE", 1)
    monkeypatch.setattr("cfda_jax.io.formats.compressed.BLOCK", 56 if name == "inch.csv" else 1000)
    pd.testing.assert_frame_equal(scanned(FOLDER / name, **options), paths.to_spells())


@pytest.mark.filterwarnings("ignore::cfda_jax.errors.DataWarning")
@pytest.mark.parametrize("path", sorted(set(FOLDER.iterdir()) - {FOLDER / "by_site"}), ids=lambda path: path.name)
def test_read_and_scan_agree_on_every_file(path):
    try:
        expected = cf.read(path).to_spells()
    except cf.DataError:
        with pytest.raises(cf.DataError):
            scanned(path)
    else:
        pd.testing.assert_frame_equal(scanned(path), expected)


def test_ids_and_orders():
    ids = [
        cf.read(FOLDER / name).ids.tolist()
        for name in ("unnamed_index.parquet", "int_rownames.rds", "range_index.parquet")
    ]
    assert ids == [["P42", "P17"], [205, 101], [1000, 1001]]
    assert cf.read(FOLDER / "label_order.dta").states == ("low", "mid", "high")
    assert len(cf.read(FOLDER / "polars.arrow")) == 1


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("weights.csv", {}, '"weights" is ignored'),
    ],
)
@pytest.mark.filterwarnings("ignore::cfda_jax.errors.DataWarning")
def test_doubtful_files_draw_a_warning(name, options, message):
    with pytest.warns(cf.DataWarning, match=message):
        cf.read(FOLDER / name, **options)


@pytest.mark.parametrize("name", ["long_missing.csv", "missing_inside.csv"])
def test_missing_states_are_unknown_time(name):
    paths = cf.read(FOLDER / name)
    assert any(note.endswith("That time is unknown.") for note in paths.notes)
    assert paths.observed.min() < 1


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("yyyymm_header.csv", "%Y%m"),
        ("yyyymm_column.csv", "%Y%m"),
        ("hhmm_header.csv", "%H%M"),
        ("two_families.csv", "(?s)place_1.*act1_1.*columns="),
        ("columns_skipped.csv", "Mrz.93.*Mai.93"),
        ("midnight_events.csv", "overnight=True"),
        ("midnight_spells.csv", "overnight=True"),
        ("error_duration.xlsx", "#VALUE!.*row 3"),
        ("open_spell.csv", "window="),
        ("by_site", r"id=\['site', 'id'\]"),
    ],
)
def test_refusals(name, message):
    with pytest.raises(cf.DataError, match=message):
        cf.read(FOLDER / name)


@pytest.mark.parametrize(
    ("content", "options", "expected", "refusal"),
    [
        ("id,y98,y99,y00,y01\n1,a,b,c,c\n", {"time_format": "%y"}, "0 a, 1 b, 2 c, 3 c", "%y"),
        ("id,time,state\n1,20013,a\n1,20014,b\n1,20021,b\n", {"time_format": "%Y%q"}, "0 a, 1 b, 2 b", "%Y%q"),
        ("id,time,state\n1,9311,a\n1,9312,b\n1,9401,b\n", {"time_format": "%y%m"}, "0 a, 1 b, 2 b", "%y%m"),
        ("id,d20010131,d20010201\n1,a,b\n", {"time_format": "%Y%m%d"}, "0 a, 1 b", "%Y%m%d"),
        ("id,visit_date,status\n1,45306,a\n1,45310,b\n", {"time_format": "excel"}, "0 a, 4 b", "2024-01-15.*excel"),
        ("id,t1,t2,t3\n1,a,b,c\n2,a,a,\n", {"inclusive": True}, "1 a, 2 b, 3 c, 4 c; 1 a, 3 a", None),
        ("id,23:30,00:00,00:30\n1,a,b,b\n", {}, "0 a, 1800 b, 3600 b", None),
        ("id,2001Q4,2002Q1\n1,a,b\n", {}, "0 a, 1 b", None),
        ('id,seq\n1,"(A,1)-(B-x,2)"\n', {}, "0 A, 1 B-x, 3 B-x", None),
        ("patient_id,start_date,end_date,status\n1,2020-01-01,2020-01-03,a\n", {}, "0 a, 2 a", None),
        (
            "case:concept:name,concept:name,time:timestamp\nx,a,2020-01-01T10:00:00Z\nx,b,2020-01-01T10:00:09Z\n",
            {},
            "0 a, 9 b",
            None,
        ),
        (
            "id,time,state\n1,2020-01-01,a\n1,2020-01-02,b\n2,2020-01-01,a\n2,2020-01-01 00:00:05,b\n",
            {},
            "0 a, 86400 b; 0 a, 5 b",
            None,
        ),
        (
            "id,time,state\n1,01/02/2020,a\n1,02/02/2020,b\nx,01/02/2020,a\nx,13/02/2020,b\n",
            {},
            "0 a, 1 b; 0 a, 12 b",
            None,
        ),
    ],
)
def test_other_files_of_the_same_kinds(content, options, expected, refusal, tmp_path):
    (path := tmp_path / "x.csv").write_text(content)
    paths = cf.read(path, **options)
    assert text_of(paths) == expected
    pd.testing.assert_frame_equal(scanned(path, **options), paths.to_spells())
    with pytest.raises(cf.DataError, match=refusal) if refusal else nullcontext():
        cf.read(path)


def test_a_file_for_each_individual(tmp_path):
    for name, end in (("p10", 3), ("p2", 5)):
        (tmp_path / f"{name}.csv").write_text(f"time,state\n0,a\n{end},b\n")
    paths = cf.read(tmp_path)
    assert (text_of(paths), paths.ids.tolist()) == (TWO, ["p2", "p10"])
    pd.testing.assert_frame_equal(scanned(tmp_path), paths.to_spells())


def test_ids_that_differ_in_outer_spaces(tmp_path):
    (tmp_path / "x.csv").write_text('id,time,state\nA,0,a\n" A",1,b\n')
    paths = cf.read(tmp_path / "x.csv")
    assert len(paths) == 1
    assert "outer spaces are one individual" in " ".join(paths.notes)


def test_spss_missing_codes_and_sas(tmp_path):
    table = pd.DataFrame({"id": [1.0], "t1": 1.0, "t2": 2.0, "t3": 99.0})
    pyreadstat.write_sav(
        table, tmp_path / "x.sav", variable_value_labels={"t1": {1: "a", 2: "b"}}, missing_ranges={"t3": [99]}
    )
    pyreadstat.write_xport(table, tmp_path / "x.xpt")
    assert [text_of(cf.read(tmp_path / name)) for name in ("x.sav", "x.xpt")] == ["1 a, 2 b", "1 1, 2 2, 3 99"]


def test_a_formula_without_a_value_is_refused(tmp_path):
    pd.DataFrame({"id": 1, "duration": [3, "=1+1"], "state": ["a", "b"]}).to_excel(tmp_path / "x.xlsx", index=False)
    with pytest.raises(cf.DataError, match=r"#FORMULA!.*row 3"):
        cf.read(tmp_path / "x.xlsx")


@pytest.mark.parametrize(
    ("name", "count"), [("cav", 622), ("heart", 103), ("crisps_tds", 280), ("orange_juice_tcata", 300)]
)
@pytest.mark.filterwarnings("ignore::cfda_jax.errors.DataWarning")
def test_a_refusal_prints_a_call_that_works(name, count):
    assert {len(paths) for paths in offered(cf.read, reference(f"data/{name}.csv"))} == {count}


def test_traminers_files():
    spells, wide = (cf.read(reference(f"data/{name}.csv"), inclusive=True) for name in ("bfspell20", "biofam_wide"))
    assert (cf.describe.time_spent(spells).sum().sum(), set(wide.durations), len(wide)) == (320, {16}, 2000)
    assert any("row number" in note for note in wide.notes)


LONG = "id,time,state\n1,{0},a\n1,{1},b\n1,{2},b\n2,{0},b\n2,{2},a\n3,{0},a\n3,{2},a\n"
PLAIN, WIDE = LONG.format(0, 1, 4), "id,w1,w2,w3,w4\n1,a,a,b,b\n2,a,b,b,b\n3,b,b,a,a\n"
SPELLS = "id,x,y,state\n1,0,1,a\n1,1,4,b\n2,0,4,b\n3,0,4,a\n"
FLAGGED = [
    (WIDE, "--times 1,6,12,24 --cut 24"),
    (WIDE + "Total,a,a,a,a\n", "--totals"),
    (WIDE, "--columns w1,w2,w3 --inclusive --layout wide"),
    (WIDE.replace("1,a,a", "1,a,x"), "--missing x --fill-gaps none --states b,a"),
    (WIDE.replace(",a", ",1").replace(",b", ",7"), "--bins 0,5,inf --labels low,high"),
    (SPELLS, "--start x --end y --window 0,4 --min-duration 1 --log-time"),
    (SPELLS.replace("id,", "who,").replace(",state", ",what"), "--id who --duration y --state what --normalize-time"),
    (
        LONG.format("01/01/2020", "01/02/2020", "01/05/2020").replace("time", "when"),
        "--time when --dayfirst --unit weeks --origin calendar",
    ),
    (LONG.format(200111, 200112, 200203), "--time-format %Y%m --cut 5 --cut-start 1 --prolong all"),
    (LONG.format("23:00:00", "23:30:00", "01:00:00"), "--overnight"),
    (
        LONG.format("2024-03-30 12:00", "2024-03-31 12:00", "2024-04-01 12:00") + "3,1900-01-01,a\n",
        "--timezone Europe/Paris --missing-time 1900-01-01",
    ),
    (
        "id;time;state\nid;time;state\n" + LONG.replace(",", ";").format(0, "1.500", "4.000")[14:].replace("b", "ł"),
        "--sep ; --decimal , --header 2 --encoding cp1250",
    ),
    (
        "id,t0,t1,t2,w,g\n1,a,b,b,2,x\n2,b,b,a,1,y\n3,a,a,a,1,y\n",
        "--weight w --group g --covariates g --design frequency --design-unit g",
    ),
    (
        "id,start,end,next,s\n1,0,1,b,1\n2,0,4,b,0\n3,0,2,b,1\n",
        "--to next --status s --initial a --censor 4 --censor-start 0 --absorbing b --gaps empty",
    ),
    ("id,t,s\n1,1,1\n2,4,0\n3,2,1\n", "--milestones b=t:s --initial a --cut 4"),
    (
        "id,time,cause,g\n1,1,b,x\n1,1,c,x\n2,4,no,y\n3,2,b,y\n",
        "--censored no --initial a --value-labels --drop-instants --censor 4 --absorbing b,c --censor-depends-on g",
    ),
    ("id,time,state,dose\n1,0,a,1\n1,1,b,2\n1,4,b,2\n2,0,a,3\n2,4,a,1\n", "--changing dose"),
    ("id,time,state,dose\n1,0,a,1\n1,1,b,2\n1,4,b,2\n2,0,a,3\n2,4,a,1\n", "--group dose --first-value"),
    ("id,time,state,next_state\n1,0,a,b\n1,4,b,a\n2,0,b,a\n2,4,a,b\n", "--ignore next_state"),
    (
        "id,time,state,step\n1,0,a,start\n1,2,a,complete\n,1,b,start\n2,0,b,start\n3,0,a,start\n3,9,a,complete\n",
        "--lifecycle step --until 4 --missing-id drop --fill-gaps idle",
    ),
    (
        LONG.format("2024-01-01 09:00", "2024-01-02 12:00", "2024-01-09 17:00"),
        "--working-hours 08:00-18:00 --working-days Mon,Tue,Wed --holidays 2024-01-03",
    ),
    (PLAIN, "--sheet second"),
]


def test_no_reading_flag_is_forgotten():
    assert set(READING) == {option.name for option in fields(Options)} - {"class_column"}
    assert {word[2:].replace("-", "_") for _, flags in FLAGGED for word in flags.split() if word[:2] == "--"} >= {
        *READING,
        *PREPARING,
    }
    assert set(vars(build_parser().parse_args(["describe", "x"]))) - {*READING, *PREPARING} == {
        "command",
        "files",
        "done",
        "stream",
        "batch_size",
        "out",
        "json",
        "no_report",
        "show_ids",
        "seed",
        "device",
        "dtype",
        "memory",
    }


@pytest.mark.parametrize(("content", "flags"), FLAGGED)
def test_transform_gives_a_fitted_file_its_scores_whole_or_streamed(content, flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("x").write_text(content, "cp1250")
    if "--sheet" in flags:
        with pd.ExcelWriter("x.xlsx") as book:
            events(3).to_excel(book, sheet_name="first")
            pd.read_csv("x").to_excel(book, sheet_name="second")
        Path("x.xlsx").replace("x")
    assert main(["encode", "x", "--basis=step:2", "--no-report", *flags.split()]) == 0
    # A remembered --until is refused where records come later.
    until = re.findall(r"--until \S+", flags)
    for more in ([], ["--stream", "--batch-size=2"]):
        assert main(["transform", "results/model.cfda", "x", "--out=again", *more, *" ".join(until).split()]) == 0
        pd.testing.assert_frame_equal(pd.read_csv("again/scores.csv"), pd.read_csv("results/scores.csv"))


def test_new_files_may_be_written_otherwise(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("old").write_text(PLAIN.replace(",", ";").replace("\n", ";1\n"))
    Path("new").write_text(PLAIN)
    assert main(["encode", "old", "--basis=step:2", "--no-report", "--sep=;", "--weight=1"]) == 0
    assert main(["transform", "results/model.cfda", "new", "--out=again"]) == 0
    assert Path("again/scores.csv").read_text() == Path("results/scores.csv").read_text()


def test_periods_are_read_once_pandas_has_registered_their_type(tmp_path):
    times = pd.PeriodIndex(["2020-01", "2020-06"], freq="M")
    pd.DataFrame({"id": 1, "time": times, "state": ["a", "b"]}).to_parquet(tmp_path / "x.parquet")
    assert text_of(cf.read(tmp_path / "x.parquet", unit="days")) == "0 a, 152 b"
