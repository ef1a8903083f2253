"""The exports of pm4py, Disco and bupaR open unaided. All values here are invented."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import rdata
from support import answers, reference, text_of

import cfda_jax as cf

pytestmark = pytest.mark.filterwarnings("ignore:.*records have the same time")
STEPS = [(f"c{case}", step, f"2021-01-0{case + 1} 0{hour}:00") for case in range(3) for hour, step in enumerate("abc")]
THREE = "; ".join(["0 a, 1 b, 2 c"] * 3)


@pytest.fixture
def read(tmp_path):
    """Whole, once it is sure that a stream of small batches gives the same."""

    def both(content, **options):
        path = tmp_path / "log.csv"
        path.write_text(content if isinstance(content, str) else content.to_csv(index=False))
        paths = cf.read(path, **{"unit": "hours"} | options)
        with warnings.catch_warnings(action="ignore", category=cf.DataWarning):
            parts = list(cf.scan(path, batch_size=2, **{"unit": "hours"} | options))
        spells = pd.concat([own.to_spells() for own in parts], ignore_index=True)
        pd.testing.assert_frame_equal(spells, paths.to_spells())
        assert np.concatenate([own.ends for own in parts]).tolist() == paths.ends.tolist()
        return paths

    return both


def lifecycle(text, column="lifecycle:transition"):
    """From "a start 1, a complete 2; ...", with the hours of one day."""
    rows = [(case, *own.split(" ")) for case, path in enumerate(text.split("; ")) for own in path.split(", ")]
    table = pd.DataFrame(rows, columns=["case_id", "activity", column, "timestamp"])
    return table.assign(timestamp="2020-06-15 " + table["timestamp"].str.zfill(2) + ":00")


def spent(paths):
    return cf.describe.time_spent(paths).sum().to_dict()


@pytest.mark.parametrize(
    "names",
    [
        ["case:concept:name", "concept:name", "time:timestamp"],
        ["case.concept.name", "concept.name", "time.timestamp"],
        ["Case ID", "Activity", "Complete Timestamp"],
    ],
)
@pytest.mark.parametrize(
    "extra",
    [
        {"customer": "north", "year": 2021},
        {"state": list("xyzxyzxyz"), "days": 3},
        {"id": 1, "time": 2, "state": "x"},
        {"start": 1, "end": 2, "duration": 3, "status": 1},
        {"from": "x", "to": "y", "1": 0, "2": 0},
    ],
)
def test_standard_names_win(read, names, extra):
    assert text_of(read(pd.DataFrame(STEPS, columns=names).assign(**extra))) == THREE


def test_our_own_names_keep_their_meaning_beside_ordinary_ones(read):
    table = pd.DataFrame(STEPS, columns=["case_id", "activity", "timestamp"])
    assert text_of(read(table.assign(id=range(9), state="Ohio", customer="north"))) == THREE
    own = table.assign(id=1, time=range(9), state="x")
    assert read(own, unit=None).durations.tolist() == [8]
    with pytest.raises(cf.DataError, match="'activity' could play a role"):
        read(table.assign(state=list("xyyxyyxyy")))
    assert read(table.assign(state=list("xyyxyyxyy")), state="state").states == ("x", "y")


@pytest.mark.parametrize(
    "header",
    [
        "case:concept:name,concept:name,start_timestamp,time:timestamp",
        "Case ID,Activity,Start Timestamp,Complete Timestamp",
        "case_id,activity,start,complete",
        "ticket_id,stage,start_time,completion_time",
    ],
)
def test_a_row_with_a_start_and_an_end_is_a_stay(read, header):
    rows = "1,a,2023/05/02 08:00,2023/05/02 09:00\n1,b,2023/05/02 12:00,2023/05/02 14:00\n"
    assert text_of(read(f"{header}\n{rows}")) == "0 a, 1 -, 4 b, 6 b"


def test_stays_without_a_start_or_an_end(read):
    table = pd.DataFrame(STEPS, columns=["Case ID", "Activity", "Complete Timestamp"])
    table["Start Timestamp"] = table["Complete Timestamp"]
    assert text_of(read(table)) == THREE
    table.iloc[0, 3] = table.iloc[1, 2] = None
    assert spent(read(table)) == {"a": 0, "b": 1, "c": 0}
    assert any(note.startswith("1 activities have no end (row 3") for note in read(table).notes)
    assert spent(read(table).censor(100, gaps="empty")) == {"a": 0, "b": 49, "c": 0}
    assert spent(read(table, until="last")) == {"a": 0, "b": 49, "c": 0}


def test_a_second_timestamp_is_not_passed_over_in_silence(read):
    table = pd.DataFrame(STEPS, columns=["id", "state", "time"])
    assert text_of(read(table.assign(start_date="2020-01-01"))) == THREE
    begun = pd.to_datetime(table["time"]) - pd.Timedelta(minutes=30)
    assert spent(read(table.assign(begin_time=begun))) == {"a": 1.5, "b": 1.5, "c": 1.5}
    with pytest.raises(cf.DataError, match="'stamp' is the start of each row"):
        read(table.assign(stamp=begun))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a schedule 7, a START 8, a Complete 10, b assign 10, b start 13, b complete 14", "0 -, 1 a, 3 -, 6 b, 7 b"),
        ("a start 1, a suspend 2, a resume 4, a ate_abort 7", "0 a, 1 -, 3 a, 6 a"),
        ("a start 1, a suspend 2, a pi_abort 4", "0 a, 1 -, 3 -"),
        ("a complete 1, b start 2, b  3", "0 a, 0 -, 1 b, 2 b"),
        ("a complete 1, a start 1, b start 2, b complete 3", "0 a, 0 -, 1 b, 2 b"),
        ("a start 1, a complete 2, a start 2, a complete 3", "0 a, 1 a, 2 a"),
        ("a complete 1, b COMPLETE 3", "0 a, 2 b"),
        ("a queued 1, b accepted 3, c complete 4", "0 a, 2 b, 3 c"),
    ],
)
def test_lifecycle_steps(read, text, expected):
    assert text_of(read(lifecycle(text))) == expected


def test_steps_without_work_are_counted_in_the_notes(read):
    paths = read(lifecycle("a schedule 7, a start 8, a complete 10, b Assign 10"))
    assert any(note.startswith("In 2 of 4 rows the step is no work") for note in paths.notes)
    assert not any("no work" in note for note in read(lifecycle("a start 8, a complete 10")).notes)


def test_unfinished_and_overlapping_activities(read):
    table = lifecycle("a start 1, b start 2, a complete 4, c complete 6; a start 3, a complete 9", "status")
    assert spent(read(table)) == {"a": 9, "b": 4, "c": 0}
    assert spent(read(table).censor(100, gaps="empty")) == {"a": 9, "b": 7, "c": 0}
    assert spent(read(table, until=False).censor(100, gaps="empty")) == {"a": 9, "b": 4, "c": 0}
    assert spent(read(table, until="last")) == {"a": 9, "b": 7, "c": 0}
    assert spent(read(table, until="2020-06-15 05:00")) == {"a": 5, "b": 3}
    assert spent(read(table, lifecycle=False)) == {"a": 9, "b": 2, "c": 0}
    assert spent(read(table.rename(columns={"status": "x"}), lifecycle="x", until="last"))["b"] == 7


def test_a_lifecycle_that_is_half_unknown_is_refused(read):
    with pytest.raises(cf.DataError, match="lifecycle=False"):
        read(lifecycle("a start 1, a fertig 2"))
    assert text_of(read(lifecycle("a start 1, a fertig 2"), lifecycle=False)) == "0 a, 1 a"


def test_stays_without_any_state_are_refused(read):
    with pytest.raises(cf.DataError, match="state is missing in row 2"):
        read("id,start,end,state\n1,0,1,\n", unit=None)


def test_a_few_starts_leave_the_rows_events_unless_the_column_is_named(read):
    table = lifecycle("; ".join(["a complete 1, b complete 2"] * 20 + ["a start 1, a complete 4"]), "lifecycle")
    paths = read(table)
    assert (spent(paths)["a"], "lifecycle='lifecycle'" in " ".join(paths.notes)) == (23, True)
    assert spent(read(table, lifecycle="lifecycle"))["a"] == 3
    with pytest.raises(cf.DataError, match=r"'begun' in row 42.*lifecycle=False"):
        read(table.replace("start", "begun"), lifecycle="lifecycle")


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("20210914T0630", "20210914T0800"),
        ("20210914T063000", "20210914T080000.000"),
        ("20210914T063000Z", "20210914T100000+0200"),
        ("20210914T0630-05", "20210914T08-05"),
        ("20210914 06:30", "20210914 08:00"),
    ],
)
def test_iso_times_need_no_separators(read, first, second):
    paths = read(f"id,time,state\n1,{first},a\n1,{second},b\n")
    assert (paths.durations.item(), paths.began.item()) == (1.5, pd.Timestamp("2021-09-14 06:30"))


def test_fourteen_digits_are_refused(read):
    with pytest.raises(cf.DataError, match="%Y%m%d%H%M%S"):
        read("id,time,state\n1,20210914063000,a\n1,20210914080000,b\n", unit=None)


@pytest.mark.parametrize("column", ["case:size", "(case) size", "size"])
def test_a_cases_attributes_and_the_calendar_are_covariates(read, column):
    table = pd.DataFrame(STEPS, columns=["Case ID", "Activity", "Complete Timestamp"])
    table = table.assign(**{column: np.repeat([4, 5, 6], 3), "year": 1999})
    found = read(table, covariates=["size", "weekday", "year"]).covariates.to_dict("list")
    assert found == {"size": [4, 5, 6], "year": [1999] * 3, "weekday": ["Friday", "Saturday", "Sunday"]}


def test_dates_follow_the_clock_as_it_was_written(read):
    rows = "1,2021-03-28T00:30+01:00,a\n1,2021-03-28T03:30+02:00,b\n2,2021-07-05T00:30+02:00,a\n"
    paths = read(f"id,time,state\n{rows}", until="2021-07-05 01:30").with_calendar()
    assert paths.covariates.to_numpy().tolist() == [["Sunday", 0, 3, 2021], ["Monday", 0, 7, 2021]]
    assert paths.durations.tolist() == [99 * 24, 1]
    assert read(f"id,time,state\n{rows}", until="2021-07-05 01:30Z").durations[1] == 3


def test_rows_without_an_id(read):
    table = pd.DataFrame([*STEPS, (" ", "z", "2030-01-01 00:00")], columns=["case_id", "activity", "timestamp"])
    with pytest.raises(cf.DataError, match=r"(?s)row 11.*missing_id='drop'"):
        read(table)
    with pytest.warns(cf.DataWarning, match="row 11, which is left out"):
        paths = read(table, missing_id="drop", until="last")
    assert (paths.states, paths.durations.tolist()) == (("a", "b", "c"), [50, 26, 2])


@pytest.mark.parametrize("by_time", [False, True])
@pytest.mark.parametrize("blank", [False, True])
def test_a_suggested_call_is_checked_against_the_data(tmp_path, by_time, blank):
    rows = [
        (
            f"t{case}",
            step,
            f"2021-01-{1 + case % 9 + day:02}",
            "complete",
            "ward",
            f"k{case % 12}",
            f"u{(case + day) % 3}",
        )
        for case in range(60)
        for step, day in [("in", 0), ("work", 0), ("out", 10)]
    ]
    table = pd.DataFrame(rows, columns=["ticket", "what", "when", "phase2", "site_id", "customer", "user"])
    table = table.sort_values("when", kind="stable") if by_time else table
    table = table.assign(counter=range(len(table)), ticket=table["ticket"].mask(blank & (table["ticket"] == "t5")))
    table.drop(columns="user").to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(cf.DataError) as refusal:
        cf.read(tmp_path / "log.csv")
    assert refusal.value.flags.endswith("--id ticket --time when --state what" + " --missing-id drop" * blank)
    with warnings.catch_warnings(action="ignore"):
        assert eval(refusal.value.remedy.split("this reads it: ")[1]).durations.tolist() == [10] * (60 - blank)


@dataclass
class WithAttributes:
    value: object
    attributes: dict

    def to_r(self, converter):
        found = converter.convert_to_r_object(self.value)
        attributes = converter.convert_to_r_attributes({name: np.array(own) for name, own in self.attributes.items()})
        return replace(found, info=replace(found.info, attributes=True, object=True), attributes=attributes)


def instants(seconds, zone="UTC"):
    return WithAttributes(np.array(seconds, float), {"class": ["POSIXct", "POSIXt"], "tzone": [zone]})


def as_bupar(folder, columns, **attributes):
    values = [own if isinstance(own, WithAttributes) else np.array(own) for own in columns.values()]
    frame = {"names": list(columns), "row.names": np.arange(1, len(columns["who"]) + 1, dtype=np.int32)}
    log = WithAttributes(values, frame | {"class": ["log", "tbl_df", "data.frame"]} | attributes)
    rdata.write_rds(folder / "log.rds", log, constructor_dict={WithAttributes: WithAttributes.to_r})
    return cf.read(folder / "log.rds", unit="hours")


def test_bupar_names_its_roles_in_attributes(tmp_path):
    roles = {"case_id": ["who"], "activity_id": ["handling"]}
    events = {"who": ["x"] * 3, "handling": list("bac"), "at": instants([0, 0, 7200], "America/New_York")}
    paths = as_bupar(tmp_path, events | {"id": [1.0] * 3, ".order": [2.0, 1, 3]}, timestamp=["at"], **roles)
    assert (text_of(paths), paths.began.item()) == ("0 a, 0 b, 2 c", pd.Timestamp("1969-12-31 19:00"))
    steps = {"who": ["x"] * 2, "handling": ["a"] * 2, "at": instants([0, 3600]), "kind": ["start", "complete"]}
    assert spent(as_bupar(tmp_path, steps, timestamp=["at"], lifecycle_id=["kind"], **roles)) == {"a": 1}
    stays = {"who": ["x"] * 2, "handling": list("ab"), "start": instants([0, 7200]), "complete": instants([3600, 18e3])}
    assert spent(as_bupar(tmp_path, stays, timestamps=["start", "complete"], **roles)) == {"a": 1, "b": 3}


@pytest.mark.filterwarnings("ignore:The id is missing")
@pytest.mark.parametrize("name", ["sepsis.csv", "helpdesk.xes.gz", "hospital_billing.rda"])
def test_real_logs_give_the_answers_of_pm4py(name):
    paths, expected = cf.read(reference(f"data/{name}"), missing_id="drop", until="last"), answers("workflows")[name]
    routes = cf.describe.routes(paths, None, repeats=True, done=False)
    waits = cf.describe.waits(paths, repeats=True, completed=True)
    assert (len(paths), len(paths.states), len(routes)) == (expected["cases"], expected["states"], expected["n_routes"])
    assert waits["count"].sum() + len(paths) == expected["events"]
    for found, route in zip(routes.to_dict("records"), expected["routes"], strict=False):
        assert (list(found["route"]), found["count"]) == (route["route"], route["count"])
    for wait in expected["waits_in_seconds"]:
        jump = wait.pop("from"), wait.pop("to")
        assert waits.loc[jump][list(wait)].to_dict() == pytest.approx(wait, rel=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The id is missing")
@pytest.mark.parametrize("until", ["last", "2013-09-01"])
def test_billing_has_its_shares_until_the_export(until):
    expected = answers("workflows")["hospital_billing.rda"]["until"][until]
    paths = cf.read(reference("data/hospital_billing.rda"), missing_id="drop", until=until, unit="days")
    shares = cf.AalenJohansen("independent").fit(paths.censor(expected["day"] + 30)).probabilities([expected["day"]])
    assert shares.iloc[0].to_dict() == pytest.approx(expected["shares"], abs=1e-3)


@pytest.mark.slow
def test_the_loan_applications_have_their_steps():
    paths = cf.read(reference("data/bpic2012.xes.gz"), covariates=["AMOUNT_REQ"])
    assert any(note.startswith("3 activities have no end") for note in paths.notes)
    assert (len(paths), len(paths.states), paths.covariates["AMOUNT_REQ"].iloc[0]) == (13_087, 24, 20_000)
    assert all((time > 0) == state.startswith("W_") for state, time in spent(paths).items() if "Wijzigen" not in state)
