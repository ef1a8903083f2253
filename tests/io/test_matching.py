"""Tables with the columns that real systems export, and the reading that each gets. All values are invented."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from support import offered

import cfda_jax as cf
from cfda_jax.cli.app import main

pytestmark = pytest.mark.filterwarnings("ignore::cfda_jax.errors.DataWarning")
N = 6


def table(header, *rows):
    """Repeat the rows for six individuals. `{i}` numbers these, `{key}` the rows, and `{day}` is a date of theirs."""
    lines = [
        row.format(i=i, key=f"{i}{place}", day=f"2024-03-{12 + i}", site=i % 2, age=40 + 3 * i)
        for i in range(1, N + 1)
        for place, row in enumerate(rows)
    ]
    return "\n".join([header, *lines]) + "\n"


def history(header, row):
    """A ticket that spends 3 hours in work and 10 in review."""
    steps = ("09:00", "open", "work"), ("12:00", "work", "review"), ("22:00", "review", "done")
    return table(
        header, *(row.replace("AT", f"{{day}} {at}").replace("OLD", old).replace("NEW", new) for at, old, new in steps)
    )


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text)
        return tmp_path / "table.csv"

    return write


def first_path(paths):
    spent = cf.describe.time_spent(paths).iloc[0]
    return len(paths), spent[spent > 0].to_dict()


HOURS = {"work": 3 * 3600, "review": 10 * 3600}
BOUTS = (0, "groom", "start"), (3, "groom", "stop"), (5, "feed", "start"), (15, "feed", "stop")
UNAIDED = {
    "old and new status": (history("ticket_id,changed_at,old_status,new_status", "T{i},AT,OLD,NEW"), HOURS),
    "from and to": (table("ID,Time,From,To", "{i},1,AA,A", "{i},6,A,B", "{i},8,B,D"), {"A": 5, "B": 2}),
    "Salesforce case history": (
        history("Id,CaseId,CreatedById,CreatedDate,Field,OldValue,NewValue", "h{key},c{i},u1,AT,Status,OLD,NEW"),
        HOURS,
    ),
    "Salesforce opportunity history": (
        history("Id,OpportunityId,CreatedById,CreatedDate,StageName,CloseDate", "h{key},o{i},u1,AT,NEW,2024-06-30"),
        HOURS,
    ),
    "a site's id": (history("patient_id,hospital_id,event_time,status", "{i},{site},AT,NEW"), HOURS),
    "events within admissions": (
        table(
            "patient_id,event_time,status,admission_date,discharge_date",
            "{i},2024-01-02,a,2024-01-01,2024-01-09",
            "{i},2024-01-05,b,2024-01-01,2024-01-09",
            "{i},2024-02-02,a,2024-02-01,2024-02-09",
            "{i},2024-02-03,c,2024-02-01,2024-02-09",
        ),
        {"a": 4, "b": 28},
    ),
    "REDCap": (
        table(
            "record_id,redcap_event_name,visit_date,disease_status,visit_complete",
            "{i},baseline_arm_1,2024-01-15,mild,2",
            "{i},month_1_arm_1,2024-02-15,severe,2",
            "{i},month_2_arm_1,2024-03-15,mild,2",
        ),
        {"mild": 31, "severe": 29},
    ),
    "BORIS, tabular": (
        table(
            "Observation id,Time,Total length,FPS,Subject,Behavior,Comment,Status",
            *(f"o{{i}},{time},60,25,rat,{behaviour},,{step.upper()}" for time, behaviour, step in BOUTS),
        ),
        {"groom": 3, "feed": 10},
    ),
    "bupaR": (
        table(
            "CASE_concept_name,activity_id,lifecycle_id,resource_id,timestamp,activity_instance_id,.order",
            "{i},A,start,r,{day} 00:00:00,{i}1,{key}",
            "{i},A,complete,r,{day} 00:00:07,{i}1,{key}",
        ),
        {"A": 7},
    ),
    "mstate": (
        table(
            "id,from,to,trans,Tstart,Tstop,time,status", "{i},1,2,1,0,4,4,1", "{i},1,3,2,0,4,4,0", "{i},2,3,3,4,9,5,1"
        ),
        {1: 4, 2: 5},
    ),
    "survival": (
        table("id,age,tstart,tstop,event,istate", "{i},{age},0,4,pcm,entry", "{i},{age},4,9,death,pcm"),
        {"entry": 4, "pcm": 5},
    ),
    "TraMineR": (table("id,index,from,until,status", "{i},1,1,4,single", "{i},2,4,9,wed"), {"single": 3, "wed": 5}),
    "a panel with working hours": (
        table("id,year,state,hours", "{i},2001,work,40", "{i},2002,home,0", "{i},2003,work,35"),
        {"work": 1, "home": 1},
    ),
    "a time beside a duration": (
        table("id,time,behavior,Duration (s)", "{i},0,groom,2", "{i},10,feed,3", "{i},20,groom,4"),
        {"groom": 6, "feed": 3},
    ),
    "a timestamp beside a duration": (
        table("id,timestamp,state,duration", "{i},0,groom,2", "{i},10,feed,3", "{i},20,groom,4"),
        {"groom": 6, "feed": 3},
    ),
    "a date beside a clock": (
        table("Case ID,Activity,Date,Time", "{i},Open,2024-03-01,09:00:00", "{i},Close,2024-03-04,10:00:00"),
        {"Open": 73 * 3600},
    ),
}
# The first call that the refusal prints is the right one, and the refusal names this column.
REFUSED = {
    "Jira": (
        history("issue_key,author,created,field,fromString,toString", "P-{i},ann,AT,status,OLD,NEW"),
        HOURS,
        "toString",
    ),
    "Jira's tables": (
        history("id,issue_id,author_id,created,from_status,to_status", "{key},{i},7,AT,OLD,NEW"),
        HOURS,
        "issue_id",
    ),
    "ServiceNow": (history("number,incident_state,caller_id,sys_updated_at", "INC{i},NEW,C{site},AT"), HOURS, "number"),
    "the next state": (history("id,time,state,next_state", "{i},AT,OLD,NEW"), HOURS, "next_state"),
    "MIMIC services": (
        history("ROW_ID,SUBJECT_ID,HADM_ID,TRANSFERTIME,PREV_SERVICE,CURR_SERVICE", "{key},1{i},2{i},AT,OLD,NEW"),
        HOURS,
        "CURR_SERVICE",
    ),
    "Synthea": (
        table(
            "Id,START,STOP,PATIENT,ORGANIZATION,PROVIDER,ENCOUNTERCLASS",
            "e{key},{day}T09:00:00Z,{day}T12:00:00Z,p{i},o1,d1,work",
            "e{key},{day}T12:00:00Z,{day}T22:00:00Z,p{i},o1,d2,review",
        ),
        HOURS,
        "PATIENT",
    ),
    "Observer XT": (
        table(
            "Time_Relative_sf,Observation,Behavior,Event_Type",
            *(f"{time},o{{i}},{behaviour},State {step}" for time, behaviour, step in BOUTS),
        ),
        {"groom": 3, "feed": 10},
        "Time_Relative_sf",
    ),
    "SOEP": (
        table("pid,hid,spellnr,spelltyp,begin,end", "{i}01,{i},1,school,1,4", "{i}01,{i},2,work,4,9"),
        {"school": 3, "work": 5},
        "spelltyp",
    ),
    "SHARE": (
        table("mergeid,year,age,situation", "AT-{i},1970,20,school", "AT-{i},1971,21,work", "AT-{i},1972,22,work"),
        {"school": 1, "work": 1},
        "situation",
    ),
    "CDISC": (
        table(
            "STUDYID,USUBJID,SESEQ,ETCD,SESTDTC,SEENDTC",
            "S,S-{i},1,SCR,2020-01-15,2020-02-15",
            "S,S-{i},2,TRT,2020-02-15,2020-02-20",
        ),
        {"SCR": 31, "TRT": 5},
        "SEENDTC",
    ),
    "an American state": (
        table("customer_id,date,state,status", "{i},2020-01-15,TX,trial", "{i},2020-02-15,TX,paid"),
        {"trial": 31},
        "status",
    ),
}


@pytest.mark.parametrize("export", UNAIDED)
def test_exports_that_are_read_unaided(export, file):
    text, spent = UNAIDED[export]
    assert first_path(cf.read(file(text), until=False)) == (N, spent)


@pytest.mark.parametrize("export", REFUSED)
def test_a_refusal_prints_the_right_call_and_flags_first(export, file, tmp_path):
    text, spent, column = REFUSED[export]
    with pytest.raises(cf.DataError, match=f"If .*'{column}'") as refusal:
        cf.read(file(text), until=False)
    assert first_path(offered(cf.read, file(text), until=False)[0]) == (N, spent)
    flags = shlex.split(re.search("add: (.*)", refusal.value.flags)[1])
    assert not main(["describe", str(file(text)), *flags, "--until=none", "--no-report", f"--out={tmp_path}"])
    assert pd.read_csv(tmp_path / "time_spent.csv").loc[0, list(spent)].to_dict() == spent


def test_a_rows_key_is_no_id_beside_the_patient(file):
    text = table("Id,START,STOP,PATIENT,CLASS", "e{key},0,4,p{i},home", "e{key},4,9,p{i},ward")
    assert first_path(cf.read(file(text), state="CLASS")) == (N, {"home": 4, "ward": 5})


def test_one_recording_needs_no_id(file):
    night = "onset,duration,stage\n0,600,W\n600,90,N1\n690,1200,N2\n"
    expected = 1, {"W": 600, "N1": 90, "N2": 1200}
    assert first_path(cf.read(file(night))) == expected
    assert list(map(first_path, offered(cf.read, file(night.replace("stage", "description"))))) == [expected]


@pytest.mark.parametrize(
    "text", ["sequence,freq\nA-A-B,900\nA-B-B,60\nB-B-A,40\n", "t0,t1,t2,count\nA,A,B,900\nA,B,B,60\nB,B,A,40\n"]
)
def test_a_count_of_each_sequence_is_a_weight_or_is_ignored(text, file):
    shares = [cf.describe.state_probabilities(paths, [1.5])["A"].item() for paths in offered(cf.read, file(text))]
    assert shares == pytest.approx([0.9, 1 / 3])


@pytest.mark.parametrize(
    "text",
    [
        "inst,time,status\n3,306,2\n3,45,2\n3,1010,1\n5,210,2\n5,88,2\n12,1022,1\n",
        "id,ptime,pstat,futime,death\n1,9,1,306,1\n2,45,0,45,1\n3,7,1,1010,0\n4,2,1,210,1\n5,88,0,88,1\n6,3,1,1022,0\n",
    ],
)
def test_survival_times_are_offered_as_outcomes(text, file):
    (paths,) = offered(cf.read, file(text))
    assert paths.ends.tolist() == [306, 45, 1010, 210, 88, 1022]
    assert (paths.to_events().groupby("id")["state"].last() == "event-free").tolist() == [0, 0, 1, 0, 0, 1]


def test_a_reading_that_fails_is_still_named(file):
    text = table("id,time,state,left", "{i},{day} 09:00,a,{day} 10:00", "{i},{day} 12:00,b,{day} 13:00")
    with pytest.raises(cf.DataError, match=r"If 'left' is the end of each row, the table has a fault.*'soon'"):
        cf.read(file(text.replace("2024-03-18 13:00", "soon")))


def test_a_table_without_a_header_is_refused(file):
    with pytest.raises(cf.DataError, match="no column names"):
        cf.read(file(table("", "10{i},0,well", "10{i},3,ill", "10{i},9,dead").lstrip()))


def test_a_survey_weight_draws_a_warning(file):
    with pytest.warns(cf.DataWarning, match="survey_weight"):
        cf.read(file(table("id,time,state,survey_weight", "{i},0,a,2.5", "{i},3,b,2.5")))


@pytest.mark.parametrize("name", ["x", "end", "status", "count", "patient_id"])
def test_odd_columns_are_passed_over(name, tmp_path):
    events = pd.DataFrame({"id": [1, 1, 2, 2], "time": [0, 1, 0, 2], "state": list("abab")})
    for cells in ([["a"], ["b", "c"], [], None], [b"\xff", b"a", b"", None], [{"a": "b"}] * 4):
        events.assign(**{name: cells}).to_parquet(tmp_path / "x.parquet")
        assert cf.read(tmp_path / "x.parquet").ends.tolist() == [1, 2]


@pytest.mark.parametrize("name", ["id", "time", "state"])
def test_lists_play_no_role(name, tmp_path):
    events = pd.DataFrame({"id": [1, 1], "time": [0, 1], "state": ["a", "b"]} | {name: [[1], [2, 3]]})
    events.to_parquet(tmp_path / "x.parquet")
    with pytest.raises(cf.DataError, match=f"'{name}' has several values in a cell"):
        cf.read(tmp_path / "x.parquet")


def test_thousands_of_covariates_are_passed_over(file):
    genes = pd.DataFrame(np.random.default_rng(0).integers(3, size=(4, 2000))).add_prefix("g").add_suffix("x")
    events = pd.DataFrame({"id": [1, 1, 2, 2], "time": [0, 1, 0, 2], "state": list("abab")})
    assert cf.read(file(events.join(genes).to_csv(index=False))).ends.tolist() == [1, 2]


def test_ids_may_be_bytes(tmp_path):
    events = pd.DataFrame({"id": [b"\xff", b"\xff", b"\xfe", b"\xfe"], "time": [0, 1, 0, 2], "state": list("abab")})
    events.to_parquet(tmp_path / "x.parquet")
    assert cf.read(tmp_path / "x.parquet").ends.tolist() == [1, 2]


def test_the_first_stays_of_etm_are_not_lost(file):
    rows = "id,from,to,time\n1,well,ill,3\n1,ill,dead,7\n2,{},cens,4\n"
    from_zero = offered(cf.read, file(rows.format("well")))[0]
    assert cf.describe.time_spent(from_zero).sum().to_dict() == {"well": 7, "dead": 0, "ill": 4}
    with pytest.raises(cf.DataError, match=r"'from' could play a role.*no start column"):
        cf.read(file(rows.format("ill")))
