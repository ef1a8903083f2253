"""Open cases are censored: `time_to`, waits, routes and endings beside plain loops and known answers."""

import numpy as np
import pandas as pd
import pytest
from support import paths_of

import cfda_jax as cf
from benchmarks.studies import durations as study
from cfda_jax import describe

START = pd.Timestamp("2024-01-01")


def letters(steps_of, until="2024-01-31", n=300):
    """Ten letters arrive each day, and take the (day, state) steps that `steps_of` gives for their number."""
    rows = [
        (case, START + pd.Timedelta(days=(case + 0.5) / 10 + day), state)
        for case in range(n)
        for day, state in steps_of(case)
    ]
    return cf.Trajectories.from_events(pd.DataFrame(rows, columns=["id", "time", "state"]), until=until, unit="days")


def random_cases(n=120):
    """Cases wait, and leave by "a" or by the slower "b" unless the export comes first. Whole numbers make ties."""
    rng = np.random.default_rng(0)
    exits = rng.choice(["a", "b"], n)
    lengths = np.ceil(rng.exponential(np.where(exits == "a", 3, 8)))
    seen = rng.integers(1, 25, n)
    columns = {"length": np.minimum(lengths, seen), "exit": np.where(lengths <= seen, exits, "waiting")}
    return pd.DataFrame(columns).assign(id=range(n), w=rng.integers(1, 4, n), group=rng.choice(["x", "y"], n), start=0)


def cohort_of(cases, **options):
    rows = [cases.assign(time=cases["start"], state="waiting"), cases.assign(time=cases["length"], state=cases["exit"])]
    return cf.Trajectories.from_events(pd.concat(rows), covariates=["group"], **options)


def plain_curve(cases, weights=None):
    """Give Kaplan-Meier, Greenwood's terms and the cumulative incidences on the days 1 to 30, by a loop."""
    weights = np.ones(len(cases)) if weights is None else weights
    starts, lengths, exits = (cases[name].to_numpy() for name in ("start", "length", "exit"))
    survival, chances, rows = 1.0, {"a": 0.0, "b": 0.0}, []
    for day in range(1, 31):
        at_risk = weights[(starts < day) & (lengths >= day)].sum()
        ended = {way: weights[(lengths == day) & (exits == way)].sum() for way in chances}
        n_ended = sum(ended.values())
        if n_ended:
            chances = {way: chances[way] + survival * ended[way] / at_risk for way in chances}
            survival *= 1 - n_ended / at_risk
        greenwood = n_ended / at_risk / (at_risk - n_ended) if at_risk > n_ended else 0
        rows.append({"survival": survival, "greenwood": greenwood, **chances})
    return pd.DataFrame(rows, range(1, 31))


def plain_mean(cases, horizon, weights=None):
    return 1 + plain_curve(cases, weights)["survival"].loc[: horizon - 1].sum()


@pytest.mark.parametrize("is_late", [False, True])
def test_time_to_is_kaplan_meier_with_the_error_of_its_derivatives(is_late):
    cases = random_cases()
    cases = cases.assign(start=is_late * (cases["id"] % 3) * 2).query("length > start")
    table = describe.time_to(cohort_of(cases).censor(30), ["a", "b"], by="group", horizon=12)
    for group, members in cases.groupby("group"):
        curve = plain_curve(members)
        mean = plain_mean(members, 12)
        nudged_weights = 1 + 1e-7 * np.eye(len(members))
        variance = sum(((plain_mean(members, 12, weights) - mean) / 1e-7) ** 2 for weights in nudged_weights)
        if not is_late:
            areas = curve["survival"].loc[:11][::-1].cumsum()
            assert variance == pytest.approx((areas**2 * curve["greenwood"]).sum())
        expected = {
            "count": len(members),
            "open": (members["exit"] == "waiting").sum(),
            "median": (curve["survival"] < 0.5).idxmax(),
            "mean": mean,
            "standard_error": np.sqrt(variance * len(members) / (len(members) - 1)),
        }
        assert table.loc[group, list(expected)].to_dict() == pytest.approx(expected)
    assert table["difference"].to_numpy() == pytest.approx(table["mean"] - table["mean"][table["count"].idxmax()])


def test_a_frequency_counts_as_so_many_cases():
    cases = random_cases()
    repeated = cases.loc[cases.index.repeat(cases["w"])].assign(id=lambda table: range(len(table)))
    weighted = cohort_of(cases, weight="w").with_design(weights="frequency")
    tables = [describe.time_to(paths, ["a", "b"], "group") for paths in (weighted, cohort_of(repeated))]
    pd.testing.assert_frame_equal(*tables, check_dtype=False)


def test_copies_within_a_unit_add_no_precision():
    cases = random_cases()
    copies = pd.concat([cases, cases.assign(id=cases["id"] + 1000)])
    paths = cohort_of(copies)
    paths = paths.with_covariates(pd.DataFrame({"unit": paths.ids % 1000}, paths.ids)).with_design(unit="unit")
    tables = [describe.time_to(cohort, ["a", "b"], "group").iloc[:, 2:] for cohort in (paths, cohort_of(cases))]
    pd.testing.assert_frame_equal(*tables)


def test_the_day_is_the_unit_for_a_term_of_the_calendar():
    paces = np.random.default_rng(0).lognormal(0, 0.5, 70)
    paths = letters(lambda case: [(0, "new"), (paces[case // 10], "sent")], until="2024-04-01", n=700)
    paths = paths.with_covariates(pd.DataFrame({"weekday": pd.DatetimeIndex(paths.began).day_name()}, paths.ids))
    mondays = paces[::7]
    error = describe.time_to(paths, "sent", "weekday").loc["Monday", "standard_error"]
    assert error == pytest.approx(mondays.std(ddof=1) / np.sqrt(len(mondays)), rel=1e-4)


def test_the_intervals_cover():
    results = study.coverage("units", 60)
    assert min(results["median"], results["q90"], results["difference"]) >= 0.85


def test_two_open_cases_show_no_difference():
    cases = random_cases().assign(group="x")
    cases.loc[:1, ["group", "exit", "length"]] = "y", "waiting", 20
    row = describe.time_to(cohort_of(cases), ["a", "b"], "group", horizon=10).loc["y"]
    assert row["difference_lower"] < 0 < row["difference"]


def test_labels_may_be_missing_and_bad_arguments_are_named():
    paths = paths_of("0 a, 1 b; 0 a, 3 b; 0 a, 9 b")
    assert describe.time_to(paths, "b", ["x", "x", None])["median"].to_dict() == {"x": 2}
    with pytest.raises(cf.DataError, match="states names 'z'"):
        describe.time_to(paths, "z")
    with pytest.raises(cf.DataError, match="the covariates are none"):
        describe.time_to(paths, "b", "ward")
    with pytest.raises(cf.DataError, match="The horizon is -1"):
        describe.time_to(paths, "b", horizon=-1)


@pytest.mark.parametrize("done", ["sent", None])
def test_open_letters_do_not_shorten_anything(done):
    paths = letters(lambda _: [(0, "dictated"), (2, "signing"), (20, "sent")])
    row = describe.time_to(paths, done).loc["all"]
    assert row[["count", "open", "median", "q90", "mean"]].tolist() == pytest.approx([300, 200, 20, 20, 20])
    waits = describe.waits(paths, done=done)
    assert waits.loc[("signing", "sent"), ["count", "median", "chance"]].tolist() == pytest.approx([100, 18, 1])
    assert waits.loc[("signing", "(open)"), "count"] == 180
    assert describe.routes(paths, done=done).iloc[:, 1:].to_numpy() == pytest.approx(np.array([[100, 1, 20]]))
    assert describe.endings(paths, done).index.tolist() == ["sent"]


def test_a_log_is_censored_at_its_latest_record_without_until():
    paths = letters(lambda case: [(0, "new"), (1, "sent")] if case % 3 == 0 else [(0, "new")], until=None)
    row = describe.time_to(paths, "sent", horizon=20).loc["all"]
    assert np.isnan(row["median"])
    assert row["mean"] == pytest.approx(1 + 19 * 2 / 3, rel=0.01)


def test_exits_are_aalen_johansens():
    cases = random_cases()
    paths = cohort_of(cases, weight="w")
    expected = plain_curve(cases, cases["w"]).iloc[-1][["a", "b"]].to_dict()
    waits = describe.waits(paths, done=["a", "b"]).loc["waiting"]
    assert waits["chance"].drop("(open)").to_dict() == pytest.approx(expected)
    assert describe.endings(paths, ["a", "b"])["share"].to_dict() == pytest.approx(expected)
    routes = describe.routes(paths, done=["a", "b"])
    assert dict(zip(routes["route"].str[-1], routes["share"], strict=True)) == pytest.approx(expected)
    times = (cases["length"] * cases["w"]).groupby(cases["exit"].replace("waiting", "(open)")).sum()
    assert waits["share"].to_dict() == pytest.approx((times / times.sum()).to_dict())


def test_a_wait_that_nobody_has_finished_is_the_bottleneck():
    def steps(case):
        return [(0, "typed"), (1, "consultant")] if case % 5 < 2 else [(0, "typed"), (1, "sent")]

    paths = letters(steps, until="2024-02-15")
    waits = describe.waits(paths, done="sent")
    assert waits.index[0] == ("consultant", "(open)")
    assert waits["share"].iloc[0] > 0.9
    assert describe.routes(paths, done="sent")["share"].item() == pytest.approx(0.6)
    assert "still waiting" in [text.get_text() for text in cf.plot.flow(paths, done="sent").texts]


def test_a_queue_that_has_stopped_is_not_final_but_a_reopened_state_is():
    def steps(case):
        if case >= 20:
            return [(0, "new"), (1, "signing")]
        reopening = [(3, "new"), (4, "sent")] if case == 5 else []
        return [(0, "new"), (1, "signing"), (2, "sent"), *reopening]

    paths = letters(steps)
    assert describe.endings(paths)["count"].to_dict() == {"sent": 20}
    assert ("sent", "new") in describe.waits(paths).index
    assert ("sent", "new") not in describe.waits(paths, done="sent").index


def test_steps_that_close_a_case_together_are_all_final():
    orders = [
        ("approved", "registered", "paid"),
        ("paid", "approved", "registered"),
        ("registered", "paid", "approved"),
    ]
    paths = letters(lambda case: [(0, "new"), *zip(1 + np.arange(3) * 1e-5, orders[case % 3], strict=True)], n=90)
    assert describe.endings(paths)["count"].to_dict() == dict.fromkeys(orders[0], 30)


def test_a_last_stay_with_an_end_counts():
    days = [
        (case, case + start, case + end, ward)
        for case in range(20)
        for start, end, ward in [(0, 1, "ED"), (1, 10, "ICU")]
    ]
    table = pd.DataFrame(days, columns=["id", "start", "end", "state"])
    table[["start", "end"]] = table[["start", "end"]].map(lambda day: START + pd.Timedelta(days=day))
    paths = cf.Trajectories.from_spells(table, unit="days")
    assert describe.waits(paths)["share"].to_dict() == pytest.approx({("ICU", "(end)"): 0.9, ("ED", "ICU"): 0.1})
    assert describe.time_to(paths, None)["median"].item() == 10

    live = cf.Trajectories.from_spells(table, unit="days", until="2024-01-18 12:00")
    assert describe.time_to(live, None).loc["all", ["count", "open", "median"]].tolist() == [18, 10, 10]


def test_a_wait_that_began_before_the_window_is_left_out():
    paths = paths_of("0 new, 10 typed, 12 sent; 0 start, 9 new, 13 typed, 15 sent")
    for edited in (paths.censor(20, start=9), paths.cut(20, 9, "all"), paths.cut(20, 9, "all")[::-1].cut(18)):
        assert describe.waits(edited).loc[("new", "typed"), ["count", "mean"]].tolist() == [1, 4]


def test_each_overlapping_row_of_a_log_is_a_step(tmp_path):
    rows = [("A", 8, 14), ("B", 9, 10), ("A", 11, 13), ("C", 15, 16)]
    lines = [f"1,{step},2024-01-01 {start:02}:00,2024-01-01 {end:02}:00" for step, start, end in rows]
    (tmp_path / "log.csv").write_text("\n".join(["case_id,activity,start,complete", *lines]))
    paths = cf.read(tmp_path / "log.csv", unit="hours")
    assert describe.routes(paths, repeats=True)["route"].item() == tuple("ABAC")
    assert describe.time_spent(paths).iloc[0].to_dict() == {"A": 6, "B": 1, "C": 1}


def test_a_panel_has_no_open_cases_unless_states_are_named():
    paths = paths_of("0 a, 1 b, 5 b; 0 b, 2 a, 5 a; 0 a, 5 a")
    assert describe.endings(paths)["count"].to_dict() == {"a": 2, "b": 1}
    assert describe.endings(paths, "b")["count"].to_dict() == {"b": 2}
    assert describe.waits(paths)["count"]["a"].to_dict() == {"(open)": 2, "b": 1}
