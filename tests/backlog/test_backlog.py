"""`Backlog` against a plain Kaplan-Meier of like visits, against known laws, and at its edges."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close

import cfda_jax as cf

EXPORT = 24


def whole_day_log(n=1500, seed=0):
    """Cases that arrive on whole days, are typed and signed, and are sent within 15 days. Some are reopened."""
    rng = np.random.default_rng(seed)
    arrived = rng.integers(0, EXPORT + 1, n)
    signing = arrived + rng.integers(1, 7, n)
    sent = signing + rng.integers(1, 10, n)
    stages = {"typing": arrived, "signing": signing, "sent": sent, "reopened": sent + 30 * rng.random(n) + 0.5}
    events = pd.DataFrame(stages).rename_axis(index="id", columns="state").stack().reset_index(name="time")
    return events.assign(weight=1.0 + events["id"] % 3), pd.DataFrame(stages)


def kaplan_meier(lengths, is_done, weights, time):
    hazards = [
        weights[(lengths == end) & is_done].sum() / weights[lengths >= end].sum()
        for end in np.unique(lengths[is_done & (lengths <= time)])
    ]
    return np.prod(1 - np.array(hazards))


def log_of(rows, **options):
    return cf.Trajectories.from_events(pd.DataFrame(rows, columns=["id", "time", "state"]), **options)


def test_whole_days_give_the_weighted_kaplan_meier_of_like_visits():
    events, stages = whole_day_log(4000)
    paths = cf.Trajectories.from_events(events, until=EXPORT, weight="weight")
    model = cf.Backlog("sent").fit(paths)
    cases = model.open_cases(paths, deadline=9)
    assert set(cases.index) == set(stages.index[stages["sent"] > EXPORT])
    assert cases["late"].is_monotonic_decreasing
    assert_close(cases["age"], EXPORT - stages["typing"][cases.index])

    weights = 1.0 + stages.index.to_numpy() % 3
    ends = stages["sent"].clip(upper=EXPORT)
    leaves = {"typing": stages["signing"].clip(upper=EXPORT), "signing": ends}

    def still_open(state, waited, ahead):
        is_alike = (leaves[state] - stages[state] > waited).to_numpy()
        rests = (ends - stages[state] - waited).to_numpy()
        return kaplan_meier(rests[is_alike], (stages["sent"] <= EXPORT).to_numpy()[is_alike], weights[is_alike], ahead)

    backlog = 0
    for (state, waited, age), alike in cases.groupby(["state", "waited", "age"]):
        assert_close(alike["late"], np.full(len(alike), still_open(state, waited, 9 - age)))
        backlog += weights[alike.index].sum() * still_open(state, waited, 3)
    assert_close(model.remaining(paths, [0, 3]), [weights[cases.index].sum(), backlog])


@pytest.mark.parametrize("mean", [1e-4, 3.0, 1e7])
def test_exponential_cases_on_any_scale(mean):
    rng = np.random.default_rng(0)
    arrived = rng.uniform(0, 8 * mean, 20_000)
    times = np.r_[arrived, arrived + rng.exponential(mean, 20_000)]
    events = {"id": np.tile(np.arange(20_000), 2), "time": times, "state": np.repeat(["new", "done"], 20_000)}
    paths = cf.Trajectories.from_events(events, until=8 * mean)
    model = cf.Backlog("done").fit(paths)
    young = model.open_cases(paths, 2 * mean).query("age < @mean")
    np.testing.assert_allclose(young["late"], np.exp(young["age"] / mean - 2), atol=0.015)
    np.testing.assert_allclose(young["remaining"], np.log(2) * mean, rtol=0.05)
    arrivals = model.remaining(paths, mean, arrivals=100 / mean) - model.remaining(paths, mean)
    np.testing.assert_allclose(arrivals, 100 * (1 - np.exp(-1)), rtol=0.02)


def test_batches_with_other_states_and_durations_change_nothing():
    rng = np.random.default_rng(0)
    rows = []
    for case in range(300):
        pace = [1e-5, 1.0, 50.0][case // 100]
        times = 100 - pace * rng.random() + pace * np.cumsum(np.r_[0, rng.exponential(0.2, 2)])
        rows += zip([case] * 3, times, [f"queue {case // 30}", "check", "done"], strict=True)
    whole = log_of(rows, until=100)
    batches = [log_of(rows[first : first + 300], until=100) for first in (0, 600, 300)]
    model = cf.Backlog("done").fit(whole)
    streamed = cf.Backlog("done").fit(iter(batches))
    pd.testing.assert_frame_equal(
        streamed.open_cases(batches, 20).sort_index(), model.open_cases(whole, 20).sort_index()
    )
    assert_close(streamed.remaining(iter(batches), [1e-4, 1, 9], 2), model.remaining(whole, [1e-4, 1, 9], 2))


def test_units_and_the_latest_record():
    events, _ = whole_day_log(300)
    events = events[events["time"] <= EXPORT].drop(columns="weight")
    dated = events.assign(time=pd.Timestamp("2024-01-01") + pd.to_timedelta(events["time"], "D").dt.round("s"))
    in_days = cf.Trajectories.from_events(dated, unit="days", until="last")
    in_hours = cf.Trajectories.from_events(dated, unit="hours")
    model = cf.Backlog("sent").fit(in_days)
    assert_close(model.open_cases(in_hours, 9 * 24)["late"], model.open_cases(in_days, 9)["late"])
    assert_close(model.remaining(in_hours, 72, 1), model.remaining(in_days, 3, 24))
    with pytest.raises(cf.DataError, match="no known unit"):
        model.remaining(cf.Trajectories.from_events(events, until=EXPORT), 3)


def test_frequencies_count_as_copies_and_the_scale_of_sampling_weights_does_not_matter():
    events, _ = whole_day_log(40)

    def chances(table, design="sampling"):
        paths = cf.Trajectories.from_events(table, until=EXPORT, weight="weight").with_design(design)
        return cf.Backlog("sent").fit(paths).open_cases(paths, 9)["late"].sort_index()

    copies = pd.concat(events[events["weight"] > k].assign(id=lambda t, k=k: t["id"] + 100 * k) for k in range(3))
    assert_close(chances(events, "frequency"), chances(copies.assign(weight=1.0).reset_index(drop=True)).loc[:99])
    assert_close(chances(events.assign(weight=events["weight"] * 1e-3)), chances(events))


def test_cases_past_the_deadline_in_new_states_and_older_than_any():
    past = log_of([(case, time, state) for case in range(20) for time, state in [(0, "new"), (20, "sent")]], until=50)
    model = cf.Backlog("sent").fit(past)
    rows = [("young", 995, "new"), ("new state", 995, "lost"), ("older", 979, "new"), ("ancient", 0, "new")]
    today = log_of(rows, until=1000)
    cases = model.open_cases(today, 30)
    assert cases["late"].to_dict() == {"ancient": 1, "older": 1, "young": 0, "new state": 0}
    assert cases["remaining"][["ancient", "older"]].isna().all()
    np.testing.assert_allclose(cases["remaining"][["young", "new state"]], 15, atol=0.5)
    assert model.open_cases(today, 5)["late"].eq(1).all()
    assert model.remaining(today, [0, 14, 15, 1e6]).tolist() == [4, 4, 2, 2]

    assert model.open_cases(past, 30).shape == (0, 5)
    np.testing.assert_allclose(model.remaining(past, [0, 10, 100], arrivals=2), [0, 20, 40], rtol=0.02)


def test_a_queue_in_which_all_are_stuck_does_not_borrow_the_pace_of_others():
    rows = [(case, time, state) for case in range(200) for time, state in [(0, "quick"), (2, "sent")]]
    rows += [(200 + case, case / 2, "stuck") for case in range(60)]
    paths = log_of(rows, until=30)
    cases = cf.Backlog("sent").fit(paths).open_cases(paths, 10)
    assert cases["late"].eq(1).all()
    assert cases["remaining"].isna().all()


def test_refusals():
    rows = [(1, 0, "new"), (1, 4, "sent"), (2, 1, "new"), (2, 2, "typed")]
    paths = log_of(rows, until=9)
    model = cf.Backlog("sent").fit(paths)
    calls = {
        "'Sent', which is no state": lambda: cf.Backlog("Sent").fit(paths),
        "No case has reached": lambda: cf.Backlog("sent").fit(log_of(rows, until=3, states=["new", "typed", "sent"])),
        "how long they have waited": lambda: cf.Backlog("sent").fit(log_of(rows)),
        "censored, cut": lambda: model.open_cases(paths.censor(3), 5),
        "cut or put": lambda: model.open_cases(paths.cut(5, 2), 5),
        "deadline is 0": lambda: model.open_cases(paths, 0),
        "horizons has": lambda: model.remaining(paths, [1, -1]),
        "arrivals has": lambda: model.remaining(paths, 1, np.nan),
    }
    for message, call in calls.items():
        with pytest.raises(cf.DataError, match=message):
            call()


def test_the_plot_draws_what_remaining_gives():
    paths = cf.Trajectories.from_events(whole_day_log(200)[0].drop(columns="weight"), until=EXPORT)
    model = cf.Backlog("sent").fit(paths)
    for line, rate in zip(cf.plot.forecast(model, paths, 7, arrivals=8).lines, (0, 8), strict=True):
        assert_close(line.get_ydata(), model.remaining(paths, line.get_xdata(), rate))


def test_new_cases_go_at_the_recent_pace():
    arrived = np.linspace(0, 400, 4000)
    times = np.r_[arrived, arrived + np.where(arrived < 250, 10, 2)]
    events = {"id": np.tile(np.arange(4000), 2), "time": times, "state": np.repeat(["new", "done"], 4000)}
    paths = cf.Trajectories.from_events(events, until=400)
    np.testing.assert_allclose(cf.Backlog("done").fit(paths).remaining(paths, 30, arrivals=10), 20, rtol=0.02)
