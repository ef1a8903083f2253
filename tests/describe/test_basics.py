import numpy as np
import pandas as pd
import pytest
from support import answers, assert_close, cohort, paths_of, reference

import cfda_jax as cf


def assert_totals_are_rs(paths, expected):
    assert cf.describe.transition_counts(paths).to_dict("index") == expected["transitions"]
    assert cf.describe.time_spent(paths).sum().to_dict() == expected["total_time_spent"]


@pytest.mark.parametrize("name", ["care", "biofam"])
def test_descriptions_agree_with_r(name, request):
    paths, expected = request.getfixturevalue(name), answers(name)["describe"]
    assert_totals_are_rs(paths, expected)
    assert cf.describe.jump_counts(paths).value_counts().rename(str).to_dict() == expected["jump_counts"]
    shares = cf.describe.state_probabilities(paths, prolong=True)
    assert shares.index.tolist() == expected["probability_times"]
    assert_close(shares, pd.DataFrame(expected["probabilities"])[list(paths.states)])


def test_probabilities_among_the_observed_agree_with_r(care_uncut):
    expected, shares = (
        answers("care")["uncut_among_observed"],
        cf.describe.state_probabilities(care_uncut, prolong=False),
    )
    assert shares.index.tolist() == expected["times"]
    assert_close(shares, pd.DataFrame(expected["probabilities"]))


def test_summary_is_the_papers(care_uncut):
    summary = cf.describe.summary(care_uncut)
    assert summary[["records", "individuals", "start", "end", "same_start", "same_end"]].tolist() == [
        10017,
        2929,
        0,
        50,
        True,
        False,
    ]
    assert summary["visitors"] == {"D": 2905, "C": 1154, "T": 1014, "S": 1063}


def test_binned_flours_agree_with_r():
    table, expected = (
        pd.read_csv(reference("data/flours.csv"), index_col="id").drop(columns="quality"),
        answers("flours"),
    )
    bins = [-np.inf, 150, 300, 450, 600, np.inf]
    paths = cf.Trajectories.from_curves(table, table.columns.astype(float), bins, list("abcde"))
    assert len(paths.to_events()) == expected["records"]
    assert_totals_are_rs(paths, expected)


def test_repeats_and_states_at_a_time():
    paths = paths_of("0 a, 1 a, 2 b, 4 b; 1 b, 2 a")
    assert cf.describe.jump_counts(paths).tolist() == [1, 1]
    assert cf.describe.jump_counts(paths, repeats=True).tolist() == [3, 1]
    assert cf.describe.transition_counts(paths, repeats=True).to_numpy().tolist() == [[1, 1], [1, 1]]
    assert cf.describe.state_at(paths, 3, prolong=True).tolist() == ["b", "a"]
    assert cf.describe.state_at(paths, 3, prolong=False).isna().tolist() == [False, True]
    assert cf.describe.state_at(paths, 0.5).isna().tolist() == [False, True]


def test_weighted_probabilities_are_weighted_means_of_indicators():
    paths, times = cohort(weighted=True), [4.5, 0, 2.2, 6]
    wide = paths.to_wide(times)
    expected = np.column_stack([np.average(wide == state, axis=0, weights=paths.weights) for state in paths.states])
    assert_close(cf.describe.state_probabilities(paths, times), expected)


@pytest.mark.parametrize("prolong", [True, False])
def test_probabilities_of_overlapping_states_are_the_files_column_means(tcata, prolong):
    table = pd.read_csv(reference("data/orange_juice_tcata.csv"))
    expected = table.groupby("attribute").mean().filter(like="time_").T
    assert_close(cf.describe.state_probabilities(tcata, np.arange(21), prolong), expected)
