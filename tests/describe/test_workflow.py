"""Waits, routes and endings beside plain loops over each path."""

from collections import defaultdict
from itertools import groupby, pairwise

import numpy as np
import pandas as pd
import pytest
from support import events, paths_of

import cfda_jax as cf
from cfda_jax import describe

TABLE = events(300, most=3).assign(w=lambda table: table["id"] % 4)


def plain_entries(repeats):
    """A path of weight 2 comes twice."""
    for _, path in TABLE.groupby("id"):
        rows = list(zip(path["state"], path["time"], strict=True))
        yield from [rows if repeats else [next(run) for _, run in groupby(rows, lambda row: row[0])]] * path["w"].iloc[
            0
        ]


def weighted(scale=1, **options):
    return cf.Trajectories.from_events(TABLE.assign(w=TABLE["w"] * scale), weight="w", **options)


@pytest.mark.parametrize("repeats", [False, True])
@pytest.mark.parametrize(("scale", "until"), [(1, None), (1e-7 / 3, 9)])
def test_waits_and_routes(repeats, scale, until):
    waits, routes = defaultdict(list), defaultdict(list)
    for path in plain_entries(repeats):
        routes[tuple(state for state, _ in path)].append(path[-1][1])
        for (before, entered), (after, left) in pairwise(path):
            waits[before, after].append(left - entered)
    paths, total = weighted(scale, until=until), sum(map(sum, waits.values()))
    found = describe.waits(paths, repeats, completed=True)
    assert (set(found.index), found["share"].is_monotonic_decreasing) == (set(waits), True)
    for jump, own in waits.items():
        ninth = np.quantile(own, 0.9, method="averaged_inverted_cdf")
        expected = [len(own) * scale, np.mean(own), np.median(own), ninth, sum(own) / total]
        np.testing.assert_allclose(found.loc[jump, "count":"share"], expected, rtol=1e-12)
    found = describe.routes(paths, None, repeats, done=False)
    assert (len(found), found["count"].is_monotonic_decreasing) == (len(routes), True)
    for route, *numbers in found.itertuples(index=False):
        own = routes[route]
        np.testing.assert_allclose(numbers, [len(own) * scale, len(own) / 450, np.median(own)], rtol=1e-12)
    assert len(describe.routes(paths, done=False)) == 10


def test_endings():
    paths = list(plain_entries(False))
    for state, row in describe.endings(weighted(), done=False).iterrows():
        times = [path[-1][1] for path in paths if path[-1][0] == state]
        visits = sum(own == state for path in paths for own, _ in path)
        np.testing.assert_allclose(row, [len(times), len(times) / len(paths), np.median(times), len(times) / visits])


def test_time_between():
    paths = paths_of("0 b, 1 a, 2 a, 3 c, 4 a, 6 b, 7 b; 0 b, 1 a, 5 a; 0 c, 1 b")
    np.testing.assert_equal(describe.time_between(paths, "a", "b").to_numpy(), [5, np.nan, np.nan])
    np.testing.assert_equal(describe.time_between(paths, "a", "a").to_numpy(), [3, np.nan, np.nan])
    with pytest.raises(cf.DataError, match="then names 'z'"):
        describe.time_between(paths, "a", "z")


def test_what_only_closes_a_path_is_no_repeat():
    paths = paths_of("0 a, 1 b, 2 b; 0 a, 5 b", until=6)
    for edited in (paths, paths.cut(9, prolong="all"), paths.censor(5.5), paths.cut(9, prolong="all").cut(7)[::-1]):
        assert set(describe.routes(edited, repeats=True)["route"]) == {("a", "b", "b"), ("a", "b")}
    assert set(describe.routes(paths.censor(1.5), repeats=True, done=False)["route"]) == {("a", "b"), ("a",)}


def test_spells_follow_one_another_by_their_starts():
    table = {"id": 1, "start": [0, 2, 4, 12], "end": [10, 2, 5, 15], "state": list("abca")}
    for rows, route in ((slice(None), "abca"), (slice(3), "abc")):
        paths = cf.Trajectories.from_spells(pd.DataFrame(table).iloc[rows])
        assert describe.routes(paths, repeats=True)["route"].item() == tuple(route)
    assert describe.waits(paths)["mean"].to_dict() == {("a", "b"): 2, ("b", "c"): 2}


def test_a_wait_that_touches_unknown_time_is_not_completed():
    table = {"id": 1, "start": [0, 1, 4, 6, 9], "end": [1, 2, 6, 9, 10], "state": list("abcde")}
    paths = cf.Trajectories.from_spells(table)
    assert len(describe.waits(paths)) == 4
    assert set(describe.waits(paths.censor(10)).index) == {("a", "b"), ("b", "(open)"), ("d", "e")}


def test_paths_without_jumps():
    paths = paths_of("0 a, 1 a")
    assert (describe.waits(paths).index.item(), describe.routes(paths)["route"].item()) == (("a", "(open)"), ("a",))


def test_pool_rare():
    rows = [(case, time, state) for case in range(200) for time, state in enumerate(["z", f"s{min(case, 49)}", "end"])]
    table = pd.DataFrame(rows, columns=["id", "time", "state"])
    paths = cf.Trajectories.from_events(table.assign(w=1 + 9 * (table["id"] == 7)), weight="w")
    pooled = paths.pool_rare()
    assert pooled.states == ("end", "s49", "s7", "z", "other")
    assert describe.summary(pooled)["visitors"]["other"] == 48
    assert "'s0', 's1'" in pooled.notes[-1]
    assert paths.pool_rare(1 / 209).states == paths.states
    assert any("'z' was a state already" in note for note in paths.pool_rare(label="z").notes)
