import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_close, cohort, events, paths_of, text_of

import cfda_jax as cf

T = cf.Trajectories


def test_order_of_individuals_and_states():
    table = pd.DataFrame({"id": ["z", "y", "z", "y"], "time": [2, 3, 0, 0], "state": [10, 2, 2, 10]})
    paths = T.from_events(table)
    assert (paths.ids.tolist(), paths.states, text_of(paths)) == (["z", "y"], (2, 10), "0 2, 2 10; 0 10, 3 2")
    assert T.from_events(table.astype({"state": pd.CategoricalDtype([10, 7, 2])})).states == (10, 7, 2)
    assert T.from_events(table, states=[10, 2]).states == (10, 2)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_polars_and_arrow_tables(convert):
    assert text_of(T.from_events(convert(events(5)))) == text_of(T.from_events(events(5)))


def test_ties_keep_their_row_order_with_one_warning():
    with pytest.warns(cf.DataWarning, match="2 records have the same time.*ids 0, 1") as caught:
        paths = paths_of("2 a, 1 c, 1 b, 0 a; 0 b, 0 a, 2 a")
    assert (len(caught), text_of(paths)) == (1, "0 a, 1 c, 1 b, 2 a; 0 b, 0 a, 2 a")


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("time", np.nan, "time is missing in row 3 .id 8.*Fill in"),
        ("id", np.nan, "id is missing in row 3"),
        ("time", np.inf, "no finite number: inf in row 3"),
        ("w", -1, "negative.*id 8.*weight of 0 or more"),
        ("w", np.nan, "weight is missing in row 3"),
        ("w", 2, "weight varies within id 8"),
    ],
)
def test_bad_cells_are_named(column, value, message):
    table = pd.DataFrame({"id": [7.0, 7, 8, 8], "time": [0.0, 1, 0, 1], "state": list("abab"), "w": 1.0})
    table.loc[3, column] = value
    with pytest.raises(cf.DataError, match=message):
        T.from_events(table, weight="w")


def test_a_weight_column_is_not_ignored_in_silence():
    with pytest.warns(cf.DataWarning, match="'weight' is ignored"):
        cf.describe.summary(cohort(weighted=True).to_events())


def test_selection_and_immutability():
    paths = paths_of("0 a, 1 b; 0 b, 2 b; 0 a, 3 a")
    assert paths[paths.durations > 1].ids.tolist() == paths[1:].ids.tolist() == [1, 2]
    assert text_of(paths.select([2, 0])) == text_of(paths[[-1, 0]]) == "0 a, 3 a; 0 a, 1 b"
    with pytest.raises(cf.DataError, match="no individual with id 9"):
        paths.select([9])
    with pytest.raises(ValueError, match="read-only"):
        paths.weights[0] = 2


@pytest.mark.parametrize(
    ("edit", "expected"),
    [
        (lambda p: p.cut(3, prolong="all"), "0 a, 1 a, 2 b, 3 b; 0 b, 1 a, 3 a"),
        (lambda p: p.cut(2, prolong="all"), "0 a, 1 a, 2 b; 0 b, 1 a, 2 a"),
        (lambda p: p.cut(3, 1.5, "all"), "1.5 a, 2 b, 3 b; 1.5 a, 3 a"),
        (lambda p: p.cut(3, prolong=["b"]), "0 a, 1 a, 2 b, 3 b; 0 b, 1 a, 1 Not observed, 3 Not observed"),
        (lambda p: p.normalize_time(), "0 a, 0.25 a, 0.5 b, 1 b; 0 b, 1 a"),
        (lambda p: p.warp_time(np.square), "0 a, 1 a, 4 b, 16 b; 0 b, 1 a"),
        (lambda p: p.merge_repeats(), "0 a, 2 b, 4 b; 0 b, 1 a"),
        (lambda p: p.recode({"b": "a"}), "0 a, 1 a, 2 a, 4 a; 0 a, 1 a"),
        (lambda p: p.recode({"b": None}).fill_gaps("x"), "0 a, 1 a, 2 x, 4 x; 0 x, 1 a"),
    ],
)
def test_edits(edit, expected):
    assert text_of(edit(paths_of("0 a, 1 a, 2 b, 4 b; 0 b, 1 a"))) == expected


def test_a_warp_must_be_finite_and_increasing():
    for warp, message in ((np.log, "not finite at 0"), (np.negative, "reverses")):
        with pytest.raises(cf.DataError, match=message):
            cohort(3).warp_time(warp)


def test_padding_repeats_the_last_time():
    padded = paths_of("0 a, 1 b, 4 b; 0 b, 2 a").pad()
    assert (padded.times.tolist(), padded.states.tolist()) == ([[0, 1, 4], [0, 2, 2]], [[0, 1, 1], [1, 0, -1]])


def test_durations_and_wide_tables():
    table = {"id": [1, 2, 1, 1], "duration": [2, 5, 1, None], "state": list("abbc")}
    assert text_of(T.from_durations(table)) == "0 a, 2 b, 3 c; 0 b, 5 b"
    wide = pd.DataFrame(
        [["a", "a", "b", "b"], [None, "a", "a", None], ["a", None, "b", "a"]], columns=["a15", "a16", "a17", "a18"]
    )
    paths = T.from_wide(wide)
    assert text_of(paths) == "15 a, 17 b, 18 b; 16 a, 17 a; 15 a, 16 -, 17 b, 18 a"
    assert (
        paths.to_wide([15, 16, 17, 18]).astype(object).fillna("").to_numpy().tolist()
        == wide.fillna("").to_numpy().tolist()
    )


def test_indicators_keep_who_never_clicked_and_name_who_is_missing():
    rows = [(1, "x", 1, 1, 0), (1, "y", 0, 1, 1), (2, "x", 0, 0, 0), (2, "y", 0, 0, 0), (3, "x", None, None, None)]
    with pytest.warns(cf.DataWarning, match="only missing cells and are left out: 3"):
        paths = T.from_indicators(pd.DataFrame(rows, columns=["id", "state", "0", "1", "3"]))
    assert cf.describe.time_spent(paths).to_dict("index") == {1: {"x": 3, "y": 2}, 2: {"x": 0, "y": 0}}


SPELLS = st.lists(
    st.tuples(st.integers(0, 2), st.integers(0, 9), st.integers(0, 5), st.sampled_from("xyz")), min_size=1, max_size=12
)


@given(SPELLS, st.integers(0, 5), st.integers(6, 14))
@pytest.mark.filterwarnings("ignore:Most spells start one period")
def test_spells_with_gaps_and_overlaps_keep_their_time_through_every_edit(spells, low, high):
    table = pd.DataFrame([(i, s, s + d, x) for i, s, d, x in spells], columns=["id", "start", "end", "state"])
    paths = T.from_spells(table, window=(0, 14), states="xyz")
    on = np.zeros((len(paths), 3, 14))
    for i, start, length, state in spells:
        on[paths.ids.get_loc(i), "xyz".index(state), start : start + length] = 1
    again = T.from_spells(paths.to_spells(), window=(0, 14), states="xyz")
    for same in (paths, again, paths.merge_repeats()):
        assert_close(cf.describe.time_spent(same), on.sum(axis=2))
    assert_close(cf.describe.time_spent(paths.cut(high, low)), on[..., low:high].sum(axis=2))
    assert_close(cf.describe.time_spent(paths.recode({"y": "x"}))["x"], on[:, :2].max(axis=1).sum(axis=1))
    assert_close(cf.describe.state_probabilities(paths, np.arange(14)), on.mean(axis=0).T)


def test_channels_combine_by_id():
    job, home = cohort(seed=1), cohort(seed=2)
    both = T.combine({"job": job, "home": home[::-1]})
    assert both.states[3:5] == ("job:d", "home:a")
    assert_close(cf.describe.time_spent(both), np.hstack([cf.describe.time_spent(job), cf.describe.time_spent(home)]))
    with pytest.raises(cf.DataError, match="'home' lacks ids 0"):
        T.combine({"job": job, "home": home[1:]})
