"""With unequal follow-up, the descriptions invent no future and lose no death."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close, paths_of

import cfda_jax as cf


def survival_paths(death, lost):
    times = np.column_stack([np.zeros(len(death)), np.minimum(death, lost)])
    states = np.column_stack([np.full(len(death), "alive"), np.where(death < lost, "dead", "alive")])
    table = {"id": np.repeat(np.arange(len(death)), 2), "time": times.ravel(), "state": states.ravel()}
    return cf.Trajectories.from_events(table)


def kaplan_meier(death, lost, time):
    seen_deaths = death[(death < lost) & (death <= time)]
    return np.prod([1 - 1 / (np.minimum(death, lost) >= moment).sum() for moment in seen_deaths])


@pytest.fixture(scope="module")
def lives():
    rng = np.random.default_rng(0)
    return rng.exponential(10, 500), rng.uniform(1, 14, 500)


def test_shares_are_those_of_kaplan_and_meier(lives):
    death, lost = lives
    paths, times = survival_paths(death, lost), [10, 3]
    assert_close(cf.describe.state_probabilities(paths, times)["alive"], [kaplan_meier(*lives, time) for time in times])
    prolonged = cf.describe.state_probabilities(paths, [10], prolong=True)
    assert prolonged["dead"].item() == pytest.approx((death < np.minimum(lost, 10)).mean())


def test_joint_shares_and_entropy_allow_for_the_lost(lives):
    paths = survival_paths(*lives)
    early, late = kaplan_meier(*lives, 3), kaplan_meier(*lives, 10)
    assert_close(cf.describe.joint_probabilities(paths, 3, 10), [[late, early - late], [0, 1 - early]])
    entropy = -(late * np.log2(late) + (1 - late) * np.log2(1 - late))
    assert cf.describe.entropy(paths, [10]).item() == pytest.approx(entropy)


def test_the_dead_stay_in_the_shares_and_nothing_is_known_after_follow_up(lives):
    death = lives[0]
    shares = cf.describe.state_probabilities(survival_paths(death, np.full(len(death), 10)), [10, 11])
    assert shares.loc[10, "dead"] == pytest.approx((death < 10).mean())
    assert shares.loc[11].isna().all()


def test_only_states_that_nobody_leaves_are_prolonged():
    paths = paths_of("0 ill, 1 dead; 0 ill, 1 well, 2 ill; 0 ill, 4 ill")
    states = cf.describe.state_at(paths, 3)
    assert states.astype(object).where(states.notna(), None).tolist() == ["dead", None, "ill"]
    assert cf.describe.state_at(paths, 3, prolong=True).tolist() == ["dead", "ill", "ill"]


def test_overlapping_spells_with_unequal_follow_up():
    spells = [(person, 0, 4 + 4 * (person % 2), "sweet") for person in range(40)]
    spells += [(person, 1, 3 + 4 * (person % 4 == 1), "sour") for person in range(40)]
    paths = cf.Trajectories.from_spells(pd.DataFrame(spells, columns=["id", "start", "end", "state"]))
    assert_close(cf.describe.state_probabilities(paths, [2, 6])[["sweet", "sour"]], [[1, 1], [1, 0.25]])


def staggered(starts, ends):
    """Paths that start in a or b in turn. Every third goes to c after one unit of time."""
    rows = []
    for person, (start, end) in enumerate(zip(starts, ends, strict=True)):
        first = "ab"[person % 2]
        last = "c" if person % 3 == 0 else first
        rows += [(person, start, first), (person, start + 1, last), (person, end, last)]
    return cf.Trajectories.from_events(pd.DataFrame(rows, columns=["id", "time", "state"]))


def test_without_a_common_start_the_shares_are_among_those_who_have_begun():
    starts = np.linspace(0, 3, 120)
    for ends in (np.full(120, 10), np.where(np.arange(120) < 60, 6, 10)):
        paths = staggered(starts, ends)
        shares = cf.describe.state_probabilities(paths, [2, 8])
        assert_close(shares.loc[2], cf.describe.state_at(paths, 2).value_counts(normalize=True, sort=False))
        assert_close(shares.loc[8], [1 / 3] * 3)


def test_late_entrants_do_not_dilute_the_share_of_the_dead():
    early = "0 alive, 1 dead; " * 20 + "0 alive, 5 alive; " * 20
    paths = paths_of(early + "; ".join(["2 alive, 5 alive"] * 40))
    assert cf.describe.state_probabilities(paths, [4])["dead"].item() == pytest.approx(0.5)
