import numpy as np
import pytest
from scipy.cluster import hierarchy
from sklearn.metrics import adjusted_rand_score
from support import answers, assert_close

import cfda_jax as cf


def test_care_has_rs_clusters(care):
    ward = cf.Ward(4).fit(cf.OptimalEncoding(n_components=0.9).fit_transform(care))
    assert np.bincount(ward.labels_)[::-1].tolist() == answers("care")["ward_4_sizes"] == [219, 323, 347, 428]


def test_the_tree_is_scipys_and_weights_are_duplicates():
    rng = np.random.default_rng(0)
    points, counts = rng.normal(size=(200, 3)), rng.integers(1, 4, 200)
    assert_close(cf.Ward().fit(points).linkage_, hierarchy.ward(points))
    repeated = points.repeat(counts, axis=0)
    expected, ward = hierarchy.ward(repeated), cf.Ward(5).fit(repeated)
    assert_close(hierarchy.cophenet(ward.linkage_), hierarchy.cophenet(expected))
    assert_close(cf.Ward(5).fit(points, sample_weight=counts).linkage_[:, 2], expected[-199:, 2])
    assert adjusted_rand_score(ward.labels_, hierarchy.fcluster(expected, 5, "maxclust")) == 1


def test_a_large_cohort_is_clustered_through_centres():
    rng = np.random.default_rng(0)
    truth = rng.choice(3, 20_000, p=[0.6, 0.3, 0.1])
    points = 8 * np.eye(3)[truth] + rng.normal(size=(20_000, 3))
    ward = cf.Ward(None, max_exact=300).fit(points)
    assert (ward.exact_, ward.n_clusters_, len(ward.linkage_)) == (False, 3, 299)
    assert min((ward.labels_ == truth).mean(), (ward.predict(points) == truth).mean()) > 0.999
    assert ward.selection_["gap"].idxmax() == 3


@pytest.mark.parametrize(
    ("scores", "message"), [([[0.0], [np.nan]], "rows 1"), ([[0.0], [1.0]], "from 1 to 2"), ([1, 2], "no table")]
)
def test_bad_scores(scores, message):
    with pytest.raises(cf.DataError, match=message):
        cf.Ward(3).fit(scores)


def test_a_range_limits_the_choice():
    points = np.repeat([0.0, 10, 20], 30)[:, None] + np.random.default_rng(0).normal(size=(90, 1))
    assert cf.Ward(range(2, 7)).fit(points).n_clusters_ == 3
    ward = cf.Ward([4, 14]).fit(points)
    assert ward.selection_.index.tolist() == [4, 14]
    assert ward.labels_.tolist() == cf.Ward(ward.selection_["silhouette"].idxmax()).fit(points).labels_.tolist()
    with pytest.raises(cf.DataError, match="n_clusters"):
        cf.Ward(range(1, 4)).fit(points)
