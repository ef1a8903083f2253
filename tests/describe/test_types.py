import numpy as np
import pandas as pd
import pytest

import cfda_jax as cf
from benchmarks.studies import membership as study
from tests.support import cohort, paths_of


@pytest.fixture(scope="module")
def whole():
    return study.whole_cohort("one chain", 4000)


@pytest.fixture(scope="module")
def censored(whole):
    return study.lose_paths(whole, np.random.default_rng(1))


@pytest.fixture(scope="module")
def typology(censored):
    return cf.Typology(4, random_state=0).fit(censored)


def times_of(table):
    return table.filter(like="time in ").to_numpy()


def test_the_table_has_weighted_means_and_shares():
    rng = np.random.default_rng(0)
    age = np.where(rng.random(60) < 0.2, np.nan, rng.normal(50, 10, 60))
    sex = rng.choice(["f", "m"], 60)
    paths = cohort(weighted=True).with_covariates({"age": age, "sex": sex, "name": [f"n{i}" for i in range(60)]})
    labels = rng.integers(-1, 3, 60)
    table = cf.describe.types(paths, labels)
    assert table.index.tolist() == [0, 1, 2]
    assert list(table)[-3:] == ["mean age", "sex = f", "sex = m"]
    for label, row in table.iterrows():
        is_member = labels == label
        weights = paths.weights * is_member
        commonest = cf.describe.routes(paths[is_member]).iloc[0]
        assert row["count"] == is_member.sum()
        assert row["share"] == pytest.approx(weights.sum() / paths.weights[labels >= 0].sum())
        assert times_of(table)[label] == pytest.approx(
            weights @ cf.describe.time_spent(paths).to_numpy() / weights.sum()
        )
        assert (row["route"], row["route_share"]) == (commonest["route"], pytest.approx(commonest["share"]))
        assert row["mean age"] == pytest.approx(np.ma.average(np.ma.masked_invalid(age), weights=weights))
        assert row["sex = f"] == pytest.approx(np.average(sex == "f", weights=weights))


@pytest.mark.filterwarnings("ignore:Under 10 individuals")
def test_a_lost_path_is_completed_by_the_chain():
    # Of the four who are followed, one moves on at 2 and one at 3. The fifth is lost at 1.
    paths = paths_of("0 a, 2 b, 4 b; 0 a, 3 b, 4 b; 0 a, 4 a; 0 a, 4 a; 0 a, 1 a").censor(4)
    table = cf.describe.types(paths, [1, 1, 0, 0, 0])
    assert times_of(table) == pytest.approx(np.array([[(8 + 3.25) / 3, 0.75 / 3], [2.5, 1.5]]))
    assert table["route"].tolist() == [("a",), ("a", "b")]
    assert table["route_share"].tolist() == pytest.approx([2.5 / 3, 1])
    assert table["observed"].tolist() == pytest.approx([0.75, 1])
    together = cf.describe.types(paths, [0, 0, 1, 1, 0])
    assert (together.loc[0, "route"], together.loc[0, "route_share"]) == (("a", "b"), pytest.approx(2.5 / 3))


def test_censored_types_have_the_times_and_routes_of_their_whole_paths(whole, censored, typology):
    table = cf.describe.types(censored, typology)
    truth = cf.describe.time_spent(whole).groupby(typology.labels_).mean().to_numpy()
    assert times_of(table).sum(axis=1) == pytest.approx(study.END)
    assert np.abs(times_of(table) - truth).max() < 0.25
    for row in table.itertuples():
        assert row.route_share == pytest.approx(
            study.route_share(whole[typology.labels_ == row.Index], row.route), abs=0.04
        )


def test_the_types_together_are_the_aalen_johansen_estimate(censored, typology):
    table = cf.describe.types(censored, typology)
    estimate = cf.AalenJohansen().fit(censored).expected_time()["time"]
    assert table["share"].to_numpy() @ times_of(table) == pytest.approx(estimate.to_numpy(), abs=0.01)


def test_a_stream_gives_the_table_of_the_cohort(censored, typology):
    expected = cf.describe.types(censored, typology.labels_)
    pd.testing.assert_frame_equal(cf.describe.types([censored[:1500], censored[1500:]], typology), expected)


def test_a_typology_is_asked_for_the_types_of_the_paths_at_hand(censored, typology):
    reverse = censored[np.arange(len(censored))[::-1]]
    assert times_of(cf.describe.types(reverse, typology)) == pytest.approx(
        times_of(cf.describe.types(censored, typology))
    )
    typical = cf.describe.representatives(censored, typology)
    assert typical.equals(cf.describe.representatives(censored, typology.labels_))


def test_the_panels_of_censored_types_agree_with_their_table(censored, typology):
    times = (np.arange(200) + 0.5) * study.END / 200
    axes = cf.plot.state_probabilities(censored, times, ribbon=False, groups=typology)
    areas = [[line.get_ydata().mean() * study.END for line in ax.lines] for ax in axes]
    assert np.array(areas) == pytest.approx(times_of(cf.describe.types(censored, typology)), abs=0.02)
    assert axes[0].get_title().startswith(f"Type 0\nn = {(typology.labels_ == 0).sum():,} (")


def test_the_panel_of_a_plain_group_has_its_own_estimate(censored):
    groups = np.resize([0, 1, -1], len(censored))
    axes = cf.plot.state_probabilities(censored, [1, 5, 9], ribbon=False, groups=groups)
    drawn = np.array([line.get_ydata() for line in axes[1].lines]).T
    assert len(axes) == 2
    assert drawn == pytest.approx(cf.describe.state_probabilities(censored[groups == 1], [1, 5, 9]).to_numpy())


def test_those_without_a_type_are_left_out():
    paths = cohort()
    labels = np.resize([0, 1, -1], 60)
    expected = cf.describe.representatives(paths[labels >= 0], labels[labels >= 0])
    assert cf.describe.representatives(paths, labels).equals(expected)
    assert "20 without a group" in cf.plot.paths(paths, groups=labels).get_ylabel()
    assert cf.describe.types(paths, np.resize([-1, 1], 60)).index.tolist() == [-1, 1]


@pytest.mark.filterwarnings("ignore:Under 10 individuals")
def test_the_channels_of_a_censored_cohort_each_fill_the_window():
    first = paths_of("0 a, 2 b, 4 b; 0 a, 4 a; 0 a, 1 a").censor(4)
    second = paths_of("0 x, 4 x; 0 x, 3 y, 4 y; 0 x, 2 x").censor(4)
    table = cf.describe.types(cf.Trajectories.combine({"one": first, "two": second}), [0, 0, 1])
    assert times_of(table)[1] == pytest.approx([3, 1, 3.5, 0.5])


@pytest.mark.parametrize(
    ("labels", "message"), [([0, 1], "2 labels for 60"), ([-1] * 60, "nobody is in a group"), ("sex", "are a str")]
)
def test_labels_that_do_not_fit_are_refused(labels, message):
    with pytest.raises(cf.DataError, match=message):
        cf.describe.types(cohort(), labels)


def test_unequal_follow_up_is_refused_unless_all_paths_are_finished():
    assert times_of(cf.describe.types(paths_of("0 a, 2 b; 0 a, 1 b"), [0, 1])).tolist() == [[2, 0], [1, 0]]
    with pytest.raises(cf.DataError, match="censor"):
        cf.describe.types(paths_of("0 a, 2 b, 4 b; 0 a, 1 a"), [0, 1])
