"""Times that differ by rounding meet, and a tiny gap is no gap."""

import numpy as np
import pandas as pd
import pytest
from support import text_of

import cfda_jax as cf


def stays(starts, ends):
    return pd.DataFrame({"id": 1, "start": starts, "end": ends, "state": list("abc"), "to": list("bcd")})


def both_layouts(table):
    return cf.Trajectories.from_spells(table), cf.Trajectories.from_transitions(table, state="state")


def test_ends_that_differ_from_the_next_start_by_rounding_meet_it():
    ends = [0.1 + 0.2, 0.7 + 0.1, 1]
    assert ends[0] > 0.3 and ends[1] < 0.8
    table = stays([0, 0.3, 0.8], ends)
    for paths in (*both_layouts(table), *both_layouts(table[::-1])):
        assert paths.to_events()["time"].tolist() == [0, 0.3, 0.8, 1]


def test_stays_that_end_a_second_before_midnight_keep_their_jumps():
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta([0, 1, 30, 31], "D")
    for paths in both_layouts(stays(days[:-1], days[1:] - pd.Timedelta(seconds=1))):
        assert (paths.to_events()["time"][:3] / 86400).tolist() == [0, 1, 30]
        assert cf.describe.transition_counts(paths.censor(31 * 86400)).loc["a", "b"] == 1
        assert any(note.startswith("2 gaps are tiny") for note in paths.notes)


@pytest.mark.parametrize(
    ("starts", "ends", "expected"),
    [
        ([0, 10.5, 20], [10, 20, 30], "0 a, 10 -, 10.5 b, 20 c, 30 c"),
        ([0, 1000.5, 1001], [1000, 1001, 2000], "0 a, 1000 -, 1000.5 b, 1001 c, 2000 c"),
        ([0, 2001, 5000], [2000, 5000, 9000], "0 a, 2000 -, 2001 b, 5000 c, 9000 c"),
    ],
)
def test_a_gap_stays_if_it_matters_beside_either_stay_or_is_a_whole_period(starts, ends, expected):
    assert text_of(cf.Trajectories.from_spells(stays(starts, ends))) == expected


def test_a_missing_day_between_long_stays_is_a_gap():
    starts, ends = (np.datetime64("1980-01-01") + np.array(days) for days in ([0, 4001, 9000], [4000, 9000, 9900]))
    assert text_of(cf.Trajectories.from_spells(stays(starts, ends))) == "0 a, 4000 -, 4001 b, 9000 c, 9900 c"
