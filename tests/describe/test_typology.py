import numpy as np
import pandas as pd
from support import answers, assert_close, cohort, reference

import cfda_jax as cf
from benchmarks.studies import groups


def test_biofam_agrees_with_traminer():
    expected, lives = answers("biofam_wide"), cf.read(reference("data/biofam_wide.csv"), inclusive=True)
    np.testing.assert_allclose(cf.describe.diversity(lives)[:10].T, list(expected["first_ten"].values()), rtol=1e-8)
    np.testing.assert_allclose(cf.describe.entropy(lives, range(15, 31)), expected["entropy_by_age"], rtol=1e-8)
    assert cf.describe.representatives(lives)["id"].item() == lives.ids[expected["medoid_row"] - 1]


def test_representatives_are_those_of_the_distance_matrix():
    paths, labels = cohort(40, weighted=True), np.resize(["y", "x"], 40)
    times = np.unique(paths.to_events()["time"])
    wide = paths.to_wide(times[:-1]).to_numpy()
    distances, alike = (wide[:, None] != wide) @ np.diff(times), (labels[:, None] == labels) * paths.weights
    expected = pd.DataFrame(
        {"id": paths.ids, "distance": (distances * alike).sum(axis=1) / alike.sum(axis=1), "label": labels}
    )
    expected = expected.sort_values(["label", "distance"]).groupby("label").head(3).reset_index(drop=True)
    pd.testing.assert_frame_equal(cf.describe.representatives(paths, labels, 3), expected)


def test_joint_probabilities_have_their_closed_form():
    paths = cf.simulate.birth_death(20_000, 0)
    assert_close(cf.describe.joint_probabilities(paths, 0.7, 0.2), [[0.3, 0], [0.5, 0.2]], 0.02)
    censored, law = groups.cohort("censored", np.random.default_rng(0), 20_000), np.array([0.5, 0.3, 0.2])
    assert_close(
        cf.describe.joint_probabilities(censored, 7, 8),
        np.exp(-0.8) * np.diag(law) + (1 - np.exp(-0.8)) * np.outer(law, law),
        0.04,
    )
    assert censored.select(cf.describe.representatives(censored, n=5)["id"]).observed.min() == 1


def test_sensory_summaries():
    table = pd.DataFrame({"id": [1, 1, 2, 2], "start": [0, 1, 2, 0], "end": [3, 4, 4, 0.2], "state": list("abac")})
    paths = cf.Trajectories.from_spells(table)
    assert cf.describe.states_chosen(paths, [0.5, 1.5, 2.5]).tolist() == [0.5, 1, 1.5]
    assert cf.describe.frequent_states(paths).to_dict() == {"a": 5 / 8, "b": 3 / 8}
    assert_close(cf.describe.dominance_levels(paths), [1 / 3, 1 / 3 + 1.6448536 / 3], 1e-7)
