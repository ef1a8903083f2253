"""Reopened cases stay in the absorbing state that they entered first."""

import pandas as pd
import pytest

import cfda_jax as cf


def test_a_reopened_case_stays_done():
    rows = [(case, time, state) for case in range(10) for time, state in [(0, "new"), (1, "done")]]
    table = pd.DataFrame([*rows, (0, 2, "new"), (0, 4, "done")], columns=["id", "time", "state"])
    paths = cf.Trajectories.from_events(table).censor(5, absorbing=["done"])
    assert cf.describe.time_spent(paths)["done"].tolist() == [4] * 10
    assert any("Of the 10 paths that enter an absorbing state, 1 went on" in note for note in paths.notes)
    with pytest.raises(cf.DataError, match="said to be absorbing"):
        cf.Trajectories.from_events(table).censor(5, absorbing=["new"])


def test_a_dated_log_stays_in_the_first_of_its_absorbing_states():
    days = pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-04"])
    table = {"id": [1, 1, 1], "time": days, "state": ["new", "resolved", "closed"]}
    paths = cf.Trajectories.from_events(table, until="2024-02-01").censor(5, absorbing=["resolved", "closed"])
    assert cf.describe.time_spent(paths).loc[1].to_dict() == {"new": 1, "resolved": 4, "closed": 0}


def test_a_reopened_case_stays_done_among_overlapping_spells():
    rows = [(case, *spell) for case in range(10) for spell in [(0, 2, "a"), (1, 2, "b"), (2, 3, "done")]]
    table = pd.DataFrame([*rows, (0, 3, 4, "a")], columns=["id", "start", "end", "state"])
    time_spent = cf.describe.time_spent(cf.Trajectories.from_spells(table).censor(5, absorbing=["done"]))
    assert time_spent.drop_duplicates().to_dict("records") == [{"a": 2, "b": 1, "done": 3}]
