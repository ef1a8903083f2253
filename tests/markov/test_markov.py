import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning
from support import TWO_CHAINS, answers, assert_close, paths_of, plain_log_densities, two_chains

import cfda_jax as cf
from cfda_jax.markov.mixture.likelihood import Likelihood

TRUTH = [np.array(value, float) for value in TWO_CHAINS.values()]


@pytest.mark.parametrize("name", ["care", "biofam"])
def test_ignoring_censoring_gives_rs_chain(name, request):
    chain = cf.MarkovChain("ignore").fit(request.getfixturevalue(name))
    expected = answers(name)["describe"]
    assert_close(chain.transition_matrix_, pd.DataFrame(expected["markov_P"], dtype=float).T.fillna(0))
    assert_close(chain.rates_, pd.Series(expected["markov_lambda"]))


def test_exact_times_give_maximum_likelihood(care):
    rates = cf.MarkovChain(observation="exact").fit(care).rates_[list("DCTS")]
    np.testing.assert_allclose(rates, [0.091715, 0.216036, 0.218824, 0.023260], atol=1e-6)


def test_a_chain_by_hand():
    chain = cf.MarkovChain().fit(paths_of("0 a, 1 a, 2 b, 3 c; 0 a, 2 c; 0 b, 3 a, 7 a", states="abcd"))
    assert_close(chain.generator_.iloc[:3, :3], [[-1 / 4, 1 / 8, 1 / 8], [1 / 4, -1 / 2, 1 / 4], [0, 0, 0]])
    assert_close(chain.initial_, [2 / 3, 1 / 3, 0, 0])
    assert_close(chain.standard_errors().rates, np.array([1 / 4, 1 / 2, 0, 0]) / np.sqrt(2))
    times = [0, 1, 5]
    sampled = cf.describe.state_probabilities(chain.sample(50_000, random_state=0), times)
    assert_close(chain.state_probabilities(times), sampled, 0.015)


@pytest.fixture(scope="module", params=[None, 4.0], ids=["absorbed", "censored"])
def searched(request):
    paths, labels = two_chains(3000, end=request.param, return_labels=True)
    return paths, labels, cf.MarkovMixture(range(1, 5), random_state=0).fit(paths)


@pytest.fixture(scope="module")
def small():
    table = two_chains(400, end=4.0).to_events()
    return cf.Trajectories.from_events(table.assign(w=1 + table["id"] % 3), weight="w").with_design("frequency")


def test_a_simulated_mixture_is_recovered(searched):
    paths, labels, model = searched
    assert model.n_clusters_ == 2
    assert model.selection_.index.tolist() == [1, 2, 3, 4]
    assert (model.selection_["icl"] >= model.selection_["bic"]).all()
    assert model.selection_["n_parameters"].tolist() == [size * 9 + size - 1 for size in range(1, 5)]
    assert_close(model.bic(paths), model.selection_["bic"][2])
    for found, truth, error in zip(model.parameters_, TRUTH, model.standard_errors(paths), strict=False):
        assert (np.abs(found - truth) <= 3 * error).all()
        assert (error <= 0.05 * np.maximum(truth, 1)).all()
    oracle = plain_log_densities(paths, *TRUTH).argmax(axis=1)
    assert (model.predict(paths) == labels).mean() >= (oracle == labels).mean() - 0.01


def test_one_cluster_is_the_chain(small):
    mixture, chain = cf.MarkovMixture(1, random_state=0).fit(small), cf.MarkovChain().fit(small)
    assert_close(mixture.transition_matrices_[0], chain.transition_matrix_)
    assert_close(mixture.rates_[0], chain.rates_)
    assert_close(mixture.log_likelihood_, chain.log_likelihood_)
    errors = mixture.standard_errors(small)
    assert_close(errors.rates[0], chain.standard_errors().rates, 1e-8)
    assert_close(errors.transition_matrices[0], chain.standard_errors().transition_matrix, 1e-8)


@pytest.mark.parametrize("sojourn", ["exponential", "gamma", "weibull", "lognormal"])
def test_the_likelihood_is_the_plain_one_and_never_falls(small, sojourn):
    model = cf.MarkovMixture(2, sojourn, n_init=3, random_state=0).fit(small)
    plain = logsumexp(plain_log_densities(small, *model.parameters_, sojourn), axis=1)
    assert_close(model.score_samples(small), plain)
    assert_close(model.log_likelihood_, small.weights @ plain)
    trace = model.log_likelihood_trace_
    assert trace[-1] > trace[0]
    assert (np.diff(trace) >= 1e-14 * trace[1:]).all()


def test_the_fit_is_where_the_exported_step_comes_to_rest(small, x64):
    model = cf.MarkovMixture(2, n_init=3, random_state=0).fit(small)
    moved = model.parameters_._replace(rates=model.rates_ * 1.2)
    for start, least, most in (model.parameters_, 0, 1e-4), (moved, 0.1, 1):
        change = cf.kernels.em_step(start, small.pack()).rates[:, :3] / start.rates[:, :3] - 1
        assert least <= np.abs(change).max() < most


@pytest.mark.parametrize("sojourn", ["exponential", "weibull"])
def test_both_solvers_reach_one_optimum(small, sojourn):
    em, gradient = (cf.MarkovMixture(2, sojourn, 3, solver, 0).fit(small) for solver in ("em", "gradient"))
    assert gradient.log_likelihood_trace_[-1] > gradient.log_likelihood_trace_[0]
    assert_close(gradient.log_likelihood_, em.log_likelihood_, 1e-8)
    assert_close(gradient.rates_, em.rates_, 1e-3)


@pytest.mark.parametrize(("truth", "shape"), [("gamma", 3.0), ("weibull", 3.0), ("lognormal", 0.8)])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The .* law misses the sojourns")
def test_bic_prefers_the_true_law_and_finds_its_shape(truth, shape):
    paths = two_chains(500, end=8.0, sojourn=truth, shapes=shape)
    fits = {
        law: cf.MarkovMixture(2, law, 3, random_state=0).fit(paths)
        for law in ("exponential", "gamma", "weibull", "lognormal")
    }
    assert min(fits, key=lambda law: fits[law].selection_["bic"][2]) == truth
    model = fits[truth]
    assert (np.abs(model.shapes_ - shape) <= 3 * model.standard_errors(paths).shapes)[:, :3].all()


@pytest.mark.parametrize("sojourn", ["exponential", "weibull"])
def test_the_unit_of_time_changes_no_label(small, sojourn):
    labels = [
        cf.MarkovMixture(2, sojourn, 3, random_state=0).fit_predict(small.warp_time(lambda t, k=k: t * k))
        for k in (1, 86400, 1e-6)
    ]
    assert (np.array(labels) == labels[0]).all()


def test_jumps_that_the_fit_never_saw_stay_finite(small):
    model = cf.MarkovMixture(2, n_init=3, random_state=0).fit(small)
    strange = paths_of("0 a, 1 d, 2 a, 3 a; 0 d")
    with pytest.warns(cf.DataWarning, match="never saw: from 'd' to 'a'"):
        assert np.isfinite(model.score_samples(strange)).all()
        assert_close(model.predict_proba(strange)[1], model.weights_)
    assert (model.sample(50, end=2, random_state=0).durations == 2).all()


@pytest.mark.filterwarnings("ignore::cfda_jax.DataWarning")
@pytest.mark.parametrize("sojourn", ["exponential", "lognormal"])
def test_empty_clusters_and_instant_sojourns_stay_finite(sojourn):
    paths = paths_of(";".join(["0 a, 0 b, 1 c"] * 6 + ["0 a, 1 b, 2 c"] * 6))
    model = cf.MarkovMixture(4, sojourn, 3, random_state=0).fit(paths)
    assert all(np.isfinite(own).all() for own in (*model.parameters_, model.predict_proba(paths)))
    assert abs(model.log_likelihood_) < 200


def test_an_unconverged_fit_warns(small):
    with pytest.warns(ConvergenceWarning, match="2 clusters has not converged in 1 iterations"):
        assert not cf.MarkovMixture(2, n_init=3, max_iter=1, random_state=0).fit(small).converged_


def test_bad_requests(small):
    for model, paths, message in [
        (cf.MarkovMixture(0), small, "n_clusters is 0"),
        (cf.MarkovMixture(sojourn="normal"), small, "'gamma'"),
        (cf.MarkovChain(), paths_of("0 a, 1 a; 0 b, 1 b", states="abcd"), "No path.*changes state"),
        (cf.MarkovChain(), small.recode({"a": None}), "fill_gaps"),
    ]:
        with pytest.raises(cf.DataError, match=message):
            model.fit(paths)


def test_many_paths_whose_third_record_is_a_jump():
    times = np.cumsum(np.random.default_rng(0).exponential(1, (5000, 3)), axis=1)
    table = pd.DataFrame({"id": np.arange(15_000) // 3, "time": times.ravel(), "state": list("abc") * 5000})
    assert cf.MarkovMixture(1).fit(table).log_likelihood_ == pytest.approx(
        cf.MarkovChain().fit(table).log_likelihood_, rel=1e-9
    )


@pytest.mark.parametrize("sojourn", ["exponential", "lognormal"])
@pytest.mark.filterwarnings("ignore:The exponential law misses")
def test_condensed_paths_have_the_likelihood_of_all(sojourn, monkeypatch):
    letters = cf.simulate.discharge_letters(50_000)
    sizes, condense = [], Likelihood._condensed
    monkeypatch.setattr(Likelihood, "_condensed", lambda *given: (sizes.append(len(own := condense(*given))), own)[1])
    model = cf.MarkovMixture(2, sojourn, n_init=2, random_state=0).fit(letters)
    assert 0 < sum(sizes) < 20_000
    assert model.log_likelihood_ == pytest.approx(model.score_samples(letters).sum(), rel=1e-11)
