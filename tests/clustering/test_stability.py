import numpy as np
import pytest

import cfda_jax as cf


def test_ward():
    noise = np.random.default_rng(0).normal(size=(240, 3))
    assert cf.cluster_stability(cf.Ward(3), noise + 8 * np.eye(3)[np.arange(240) % 3], 10, 0).min() > 0.95
    assert cf.cluster_stability(cf.Ward(3).fit(noise), noise, 10, 0).mean() < 0.7


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_mixtures():
    def stability(rates):
        paths = cf.simulate.markov_mixture(400, [0.5, 0.5], [[0, 1], [1, 0]], rates, 3, random_state=0)
        return cf.cluster_stability(cf.MarkovMixture(2, n_init=2), paths, 8, 0)

    assert stability([[0.3, 0.3], [4, 4]]).min() > 0.9
    assert stability([[1, 1], [1, 1]]).min() < 0.7
