"""No difference is claimed for a time at which a level was not seen."""

import numpy as np
import pandas as pd
import pytest

import cfda_jax as cf

pytestmark = [
    pytest.mark.filterwarnings("ignore:Being observed depends"),
    pytest.mark.filterwarnings("ignore:Under 10 individuals"),
]
ALL = [(0, 20)]


def cohort(watched, means=(8, 2, 2), absorbing=()):
    """Each group is open for an exponential time, then done, and is seen in its stretches of time."""
    rng, rows = np.random.default_rng(0), []
    for person in range(600):
        place = person % len(watched)
        wait = rng.exponential(means[place])
        covariates = "abc"[place], place + 1, rng.normal(), person % 5 < 2
        for start, end in watched[place]:
            spells = [(start, min(wait, end), "open"), (max(wait, start), end, "done")]
            rows += [(person, *spell, *covariates) for spell in spells if spell[0] < spell[1]]
    table = pd.DataFrame(rows, columns=["id", "start", "end", "state", "g", "code", "age", "sex"])
    return cf.Trajectories.from_spells(table, covariates=list(table)[4:]).censor(20, 0, absorbing)


def periods(data, formula="g"):
    table = cf.StateRegression(formula, cf.Step(10), 0).fit(data).differences()
    return table[table["state"] == "done"]


def is_claimed(table, start, end):
    return ((table["start"] < end) & (table["end"] > start)).any()


@pytest.mark.parametrize(
    ("watched", "unseen"),
    [
        ([ALL, [(0, 4)]], (4, 20)),
        ([[(0, 4)], ALL], (4, 20)),
        ([ALL, [(3, 20)]], (0, 3)),
        ([ALL, [(0, 3), (5, 20)]], (3, 5)),
    ],
)
def test_a_period_stops_where_either_side_is_not_seen(watched, unseen):
    table = periods(cohort(watched))
    assert not is_claimed(table, *unseen)
    start, end = unseen
    assert start == 0 or start in table["end"].tolist()
    assert end == 20 or is_claimed(table, end, end + 1)


def test_other_levels_are_still_compared_unless_the_reference_is_lost():
    paths = cohort([ALL, [(0, 4)], ALL])
    table = periods(paths).set_index("term")
    assert table.loc[["g[T.b]"], "end"].max() == 4
    assert table.loc[["g[T.c]"], "end"].max() > 10
    assert periods(paths, 'C(g, Treatment("b"))')["end"].max() == 4


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["code", "g * age", "g * sex", "I(code > 1) + age"])
def test_numbers_and_interactions_have_levels_too(formula):
    assert periods(cohort([ALL, [(0, 4)]]), formula)["end"].max() == 4


def test_the_finished_stand_for_their_level_only_if_nearly_all_are():
    assert periods(cohort([ALL, [(0, 4)]], absorbing="done"))["end"].max() == 4
    assert periods(cohort([ALL, [(0, 4)]], (8, 0.5), "done"))["end"].max() > 10


def test_streams_and_saved_models_agree(tmp_path):
    paths = cohort([ALL, [(0, 3), (5, 20)]])
    cf.StateRegression("g", cf.Step(10), 0).fit([paths[::2], paths[1::2]]).save(tmp_path / "model.cfda")
    table = cf.load(tmp_path / "model.cfda").differences()
    pd.testing.assert_frame_equal(table[table["state"] == "done"], periods(paths))


@pytest.mark.slow
def test_each_channel_is_judged_by_itself():
    short = cohort([ALL, [(0, 4)]])
    paths = cf.Trajectories.combine({"short": short, "long": cohort([ALL, ALL])})
    table = cf.StateRegression("g", cf.Step(10), 0).fit(paths).differences()
    is_short = table["state"].astype(str).str.contains("short")
    assert table.loc[is_short, "end"].max() == 4
    assert table.loc[~is_short, "end"].max() > 10
