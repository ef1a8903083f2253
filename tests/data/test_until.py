"""A log is observed until its export, and its paths know the dates on which they began."""

import datetime
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from support import reference, text_of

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


def undated(log):
    return log.assign(time=(log["time"] - log.groupby("id")["time"].transform("min")).dt.days)


def with_dates(paths, days=1.0):
    """Let simulated paths begin at random within three years. Their unit of time is so many days."""
    table = paths.to_events()
    beginnings = np.random.default_rng(0).uniform(0, 1000, table["id"].max() + 1)[table["id"]]
    return table.assign(time=MARCH + pd.to_timedelta(beginnings + days * table["time"], "D").dt.round("s"))


def done_on_day_8(paths):
    return cf.AalenJohansen().fit(paths).probabilities([8])["done"].item()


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
    assert (text_of(paths), paths.states) == (expected, tuple(state for state in "abc" if state in expected))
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
        (lambda: cf.Trajectories.from_events(undated(reworked())).censor(10, absorbing="open"), "absorbing=.*until="),
        (lambda: cf.OptimalEncoding().fit(reworked()), r"paths.censor\(end\)"),
        (lambda: cf.OptimalEncoding().fit(undated(reworked())), "until="),
    ],
)
def test_refusals(build, message):
    with pytest.raises(cf.DataError, match=message):
        build()


def test_a_dated_log_is_observed_until_its_latest_record():
    paths = cf.Trajectories.from_events(reworked())
    exported = cf.Trajectories.from_events(reworked(), until="last")
    assert done_on_day_8(paths.censor(10)) == pytest.approx(0.95, abs=1e-9)
    assert cf.describe.state_probabilities(paths, [8])["done"].item() == pytest.approx(0.95, abs=1e-9)
    assert cf.describe.state_at(paths, 8).value_counts().to_dict() == {"done": 380, "redo": 20, "open": 0}
    assert text_of(paths.cut(10)) == text_of(exported.cut(10))


def test_a_chain_counts_the_time_until_the_latest_record():
    log = reworked()
    log["time"] += pd.to_timedelta(np.random.default_rng(0).integers(80_000, size=len(log)), "s")
    stays = log.groupby("id")["time"].shift(-1).fillna(log["time"].max()) - log["time"]
    days_done = stays[log["state"] == "done"].sum() / pd.Timedelta(days=1)
    paths = cf.Trajectories.from_events(log, unit="days")
    for cohort in (paths, paths.to_device(), [paths[:100], paths[100:]], pickle.loads(pickle.dumps(paths))):
        assert cf.MarkovChain().fit(cohort).rates_["done"] == pytest.approx(20 / days_done)
    chain = cf.MarkovChain().fit(paths)
    assert chain.score(paths) == pytest.approx(chain.log_likelihood_ / len(paths))


def test_durations_of_a_log_end_at_the_last_row():
    paths = cf.Trajectories.from_events(reworked())
    for cohort in (paths, paths.to_device(), paths.merge_repeats()):
        assert cohort.durations.tolist() == [12] * 20 + [2] * 380
    assert text_of(paths.normalize_time()[-1].censor(1)) == "0 open, 1 done"


def test_a_selection_keeps_the_latest_record_of_the_whole_log():
    paths = cf.Trajectories.from_events(reworked())
    assert text_of(paths.select([21, 27]).censor(30)) == "0 open, 2 done, 18 done; 0 open, 2 done, 12 done"
    assert text_of(paths.warp_time(lambda days: 2 * days).select(21).censor(50)) == "0 open, 4 done, 36 done"


@pytest.mark.filterwarnings("ignore:Under 10 individuals")
@pytest.mark.parametrize("until", [None, False])
def test_a_stream_keeps_the_latest_record_of_all_batches(tmp_path, until):
    reworked().to_csv(file := tmp_path / "log.csv", index=False)
    batches = [text_of(batch.censor(30)) for batch in cf.scan(file, batch_size=100, until=until)]
    assert len(batches) > 5
    assert "; ".join(batches) == text_of(cf.read(file, until=False if until is False else "last").censor(30))


def test_until_false_ends_each_path_at_its_last_row():
    for table in (reworked(), undated(reworked())):
        paths = cf.Trajectories.from_events(table, until=False).censor(10)
        assert paths.observed.tolist() == [1] * 20 + [0.2] * 380
        assert done_on_day_8(paths) == 0


def test_a_log_without_dates_is_refused_until_its_ends_are_settled():
    paths = cf.Trajectories.from_events(undated(reworked()))
    with pytest.raises(cf.DataError, match=r"380 of 400.*until=.*until=False"):
        cf.AalenJohansen().fit(paths.censor(10))
    with pytest.raises(cf.DataError, match=r"380 of 400.*until="):
        cf.describe.state_probabilities(paths)
    exported = cf.Trajectories.from_events(undated(reworked()), until="last")
    assert done_on_day_8(exported.censor(10)) == pytest.approx(0.95, abs=1e-9)


def follow_up():
    """Patients whose last row is their death, or says that they were last seen."""
    jumps, ends = [[0, 0.8, 0.2], [0.7, 0, 0.3], [0, 0, 0]], np.random.default_rng(1).uniform(1, 20, 300)
    return with_dates(cf.simulate.markov(300, jumps, [0.2, 0.2, 0], ends, random_state=0), 30)


def visits():
    paths = cf.simulate.markov(200, [[0, 1], [1, 0]], [0.2, 0.2], 10, random_state=0)
    table = paths.to_wide(range(10)).stack().rename("state").reset_index()
    return with_dates(cf.Trajectories.from_events(table[table["time"] <= 2 + table["id"] % 8]), 30)


def nights():
    """Hypnograms with a row for each change of stage, and none that closes a night."""
    table = with_dates(cf.simulate.markov(40, (1 - np.eye(4)) / 3, [8] * 4, 8, random_state=0), 1 / 24)
    return table[table.duplicated("id", keep="last")].drop_duplicates(["id", "time"])


@pytest.mark.parametrize("make", [follow_up, visits, nights])
def test_dated_rows_that_are_no_log_are_not_prolonged(make):
    paths = cf.Trajectories.from_events(make(), unit="days")
    assert paths.censor(5000).observed * 5000 == pytest.approx(paths.durations)
    assert any(note.startswith("Each path ends at its last row") for note in paths.notes)


def test_dated_stays_and_outcomes_are_not_prolonged():
    days = MARCH + pd.to_timedelta([0, 3, 5, 40], "D")
    stays = pd.DataFrame({"id": [1, 2], "start": days[:2], "end": days[2:], "state": "ill", "to": "well"})
    for paths in (
        cf.Trajectories.from_spells(stays),
        cf.Trajectories.from_transitions(stays, state="state"),
        cf.Trajectories.from_milestones(stays, {"well": "end"}, "ill", start="start"),
    ):
        assert paths.censor(100).observed.tolist() == [0.05, 0.37]


def test_visits_are_not_prolonged_even_if_they_look_like_a_log():
    fits = [
        cf.MarkovChain(observation="visits").fit(cf.Trajectories.from_events(reworked(), until=until)).log_likelihood_
        for until in (None, False)
    ]
    assert fits[0] == fits[1]


def test_bills_are_counted_without_until():
    with warnings.catch_warnings(action="ignore", category=cf.DataWarning):
        paths = cf.read(reference("data/hospital_billing.rda"), missing_id="drop", unit="days")
    for cohort in (paths, paths.censor(730)):
        assert cf.describe.state_probabilities(cohort, [700])["BILLED"].item() == pytest.approx(0.688, abs=5e-4)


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
    covariates = paths.with_covariates({"year": [1]}).with_calendar().covariates
    assert covariates[["year", "weekday"]].iloc[0].tolist() == [1, "Monday"]
