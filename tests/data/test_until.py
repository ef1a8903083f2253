"""A log is observed until its export, and its paths know the dates on which they began."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from support import text_of

import cfda_jax as cf

MARCH = pd.Timestamp("2021-03-01")
EVENTS = pd.DataFrame({"id": [1, 1, 1, 2, 3], "time": [0, 2, 7, 3, 6], "state": list("abcab")})
DATED = EVENTS.assign(time=MARCH + pd.to_timedelta(EVENTS["time"], "D"))
SPELLS = pd.DataFrame({"id": [1, 1, 2, 3], "start": [0, 2, 1, 6], "end": [2, None, 3, 8], "state": list("abab")})


def reworked():
    """All are done on day 2, and one in twenty is redone from day 5 to day 12."""
    rows = [
        (case, MARCH + pd.Timedelta(days=case % 7 + day), state)
        for case in range(400)
        for day, state in [(0, "open"), (2, "done")] + [(5, "redo"), (12, "done")] * (case < 20)
    ]
    return pd.DataFrame(rows, columns=["id", "time", "state"])


@pytest.mark.parametrize(
    ("table", "until", "expected"),
    [
        (EVENTS, "last", "0 a, 2 b, 7 c; 3 a, 7 a; 6 b, 7 b"),
        (EVENTS, 5, "0 a, 2 b, 5 b; 3 a, 5 a"),
        (EVENTS, "3", "0 a, 2 b, 3 b; 3 a"),
        (DATED, "last", "0 a, 2 b, 7 c; 0 a, 4 a; 0 b, 1 b"),
        (DATED, "2021-03-06 12:00", "0 a, 2 b, 5.5 b; 0 a, 2.5 a"),
        (DATED, datetime.date(2021, 3, 11), "0 a, 2 b, 7 c, 10 c; 0 a, 7 a; 0 b, 4 b"),
        (DATED.assign(time=DATED["time"].dt.tz_localize("Asia/Tokyo")), "2021-03-06", "0 a, 2 b, 5 b; 0 a, 2 a"),
        (EVENTS.assign(time=pd.to_timedelta(EVENTS["time"], "s")), "5s", "0 a, 2 b, 5 b; 3 a, 5 a"),
    ],
)
def test_events_stay_in_their_last_state(table, until, expected):
    unit = "days" if table["time"].dtype.kind == "M" else None
    paths = cf.Trajectories.from_events(table, until=until, unit=unit)
    assert (text_of(paths), paths.states) == (expected, ("a", "b", "c"))
    assert any("all those of 1 individuals" in note for note in paths.notes) == (len(paths) == 2)


def test_open_spells_go_on():
    assert text_of(cf.Trajectories.from_spells(SPELLS, until="last")) == "0 a, 2 b, 8 b; 1 a, 3 -, 8 -; 6 b, 8 b"
    assert text_of(cf.Trajectories.from_spells(SPELLS, until=2.5)) == "0 a, 2 b, 2.5 b; 1 a, 2.5 a"
    assert cf.Trajectories.from_spells(SPELLS, until="last", inclusive=True).ends.tolist() == [9] * 3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cf.Trajectories.from_events(DATED, until=5), "until is 5.*a date"),
        (lambda: cf.Trajectories.from_events(DATED, until="01/04/2021"), "such as 2024-03-01"),
        (lambda: cf.Trajectories.from_events(DATED, until="2021-04-01T00:00Z"), "zone"),
        (lambda: cf.Trajectories.from_events(DATED, until="2020-01-01"), "Nobody had begun by 2020-01-01"),
        (lambda: cf.Trajectories.from_events(EVENTS, until="2021-04-01"), "a number"),
        (lambda: cf.Trajectories.from_events(EVENTS, missing_id="keep"), "'refuse', 'drop'"),
        (lambda: cf.Trajectories.from_spells(SPELLS), "until="),
        (lambda: cf.Trajectories.from_spells(SPELLS, until=9, window=(0, 9)), "one of them"),
        (lambda: cf.Trajectories.from_events(EVENTS).with_calendar(), "no dates"),
        (lambda: cf.Trajectories.from_events(reworked()).censor(10, absorbing="done"), "absorbing=.*until="),
        (lambda: cf.OptimalEncoding().fit(reworked()), "until="),
    ],
)
def test_refusals(build, message):
    with pytest.raises(cf.DataError, match=message):
        build()


def test_finished_cases_are_no_drop_outs():
    for model in (cf.AalenJohansen(), cf.MarkovChain()):
        with pytest.warns(cf.DataWarning) as caught:
            model.fit(cf.Trajectories.from_events(reworked()).censor(10))
        assert any(all(word in str(own.message) for word in ("380 of 400", "until=", "absorbing=")) for own in caught)
    paths = cf.Trajectories.from_events(reworked(), until="2021-04-01").censor(10)
    assert cf.AalenJohansen().fit(paths).probabilities([8])["done"].item() == pytest.approx(0.95, abs=1e-9)


@pytest.mark.parametrize("end", [1, 3, 18, 50])
def test_patients_who_drop_out_draw_no_warning(care_uncut, end, recwarn):
    cf.describe.state_probabilities(care_uncut.censor(end), [end])
    assert not [own for own in recwarn if "until=" in str(own.message)]


def test_began_survives_edits_and_selection():
    paths = cf.Trajectories.from_events(DATED.iloc[::-1], until="2021-03-11")
    expected = pd.Series(MARCH + pd.to_timedelta([6, 3, 0], "D"), [3, 2, 1]).to_dict()
    edits = (
        paths.censor(3),
        paths.cut(3, 1),
        paths.normalize_time().warp_time(np.sqrt),
        paths.recode({"a": "b"}).merge_repeats().pool_rare(0.5, "rare"),
        cf.Trajectories.combine({"x": paths, "y": paths[::-1]}),
        pickle.loads(pickle.dumps(paths)),
    )
    for edited in edits:
        assert edited.began.to_dict() == expected
    assert paths.select([1, 3]).with_calendar().covariates["weekday"].tolist() == ["Monday", "Sunday"]
    assert cf.Trajectories.from_events(EVENTS).began is None


def test_began_in_other_layouts_and_zones():
    late = pd.Timestamp("2021-03-01 23:30")
    rows = pd.DataFrame({"id": 1, "start": [late], "end": late + pd.Timedelta(days=1), "state": "a", "to": "b"})
    zoned = rows.assign(**{name: rows[name].dt.tz_localize("America/Lima") for name in ("start", "end")})
    for table in (rows, zoned):
        for paths in (
            cf.Trajectories.from_spells(table),
            cf.Trajectories.from_transitions(table, state="state"),
            cf.Trajectories.from_milestones(table, {"b": "end"}, "a", start="start"),
        ):
            assert paths.began.item() == late
    with pytest.warns(cf.DataWarning, match="'year' is replaced"):
        assert paths.with_covariates({"year": [1]}).with_calendar().covariates["year"].item() == 2021
