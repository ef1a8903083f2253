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


def test_typologies():
    def stability(rates, n_clusters):
        paths = cf.simulate.markov_mixture(200, [0.5, 0.5], [[0, 1], [1, 0]], rates, 10, random_state=0)
        return cf.cluster_stability(cf.Typology(n_clusters), paths, 8, 0)

    two_chains = stability([[0.3, 3], [3, 0.3]], range(2, 5))
    assert len(two_chains) == 2
    assert two_chains.min() > 0.95
    assert stability([[3, 3], [3, 3]], 4).mean() < 0.6


def test_a_typology_resamples_the_individuals_that_frequencies_count():
    events = cf.simulate.birth_death(12, random_state=0).to_events().assign(count=1000)
    paths = cf.Trajectories.from_events(events, weight="count")
    typology = cf.Typology(3, random_state=0)
    assert cf.cluster_stability(typology, paths.with_design("frequency"), 10, 0).min() > 0.99
    assert cf.cluster_stability(typology, paths.with_design("sampling"), 10, 0).min() < 0.9
