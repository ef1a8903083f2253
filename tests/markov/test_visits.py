import warnings

import jax
import numpy as np
import pytest
from scipy.linalg import expm
from support import ROOT, answers, assert_close, paths_of, plain_log_densities, reference, two_chains

import cfda_jax as cf
from benchmarks.studies import markov as study

ALLOWED = [(1, 2), (2, 1), (2, 3), (3, 2), (1, 4), (2, 4), (3, 4)]


@pytest.fixture(scope="module")
def cav():
    return cf.read(reference("data/cav.csv"), id="PTNUM", time="years", covariates=["dage"])


def fit(paths, formula=None, allowed=ALLOWED, **options):
    return cf.MarkovChain(formula=formula, observation="visits", allowed=allowed, exact_states=[4], **options).fit(
        paths
    )


def test_cav_agrees_with_msm(cav):
    expected, model = answers("cav"), fit(cav, errors="model")
    assert -2 * model.log_likelihood_ == pytest.approx(expected["minus_2_log_likelihood"], abs=1e-3)
    np.testing.assert_allclose(model.generator_, expected["generator"]["estimates"], rtol=1e-3)
    np.testing.assert_allclose(model.generator_errors_, expected["generator"]["SE"], rtol=0.03)
    expected, model, places = (
        expected["with_dage"],
        fit(cav, "dage", errors="model"),
        tuple(np.transpose(sorted(ALLOWED)) - 1),
    )
    assert -2 * model.log_likelihood_ == pytest.approx(expected["minus_2_log_likelihood"], abs=1e-3)
    np.testing.assert_allclose(model.generator_, expected["generator_at_0"], rtol=1e-3)
    np.testing.assert_allclose(model.effects_["estimate"], np.array(expected["log_hazard_ratios"])[places], rtol=1e-3)
    np.testing.assert_allclose(
        model.effects_["standard_error"], np.array(expected["standard_errors"])[places], rtol=0.03
    )
    assert model.score(cav) * len(cav) == pytest.approx(model.log_likelihood_)


def test_the_panel_case():
    model = cf.MarkovChain(observation="visits", allowed=[(1, 2), (2, 3)]).fit(
        cf.read(ROOT / "tests/io/cases/panel.csv")
    )
    np.testing.assert_allclose(model.rates_, [0.691, 0.608, 0], atol=5e-4)


def test_prothr_has_its_closed_form():
    with warnings.catch_warnings(action="ignore", category=cf.DataWarning):
        paths = cf.read(reference("data/prothr.csv"), covariates=["treat"])
    effects = cf.MarkovChain(formula="treat", errors="model").fit(paths).effects_
    plain = cf.MarkovChain().fit(paths)
    for name, expected in answers("prothr").items():
        jump = tuple(map(int, name.split("-")))
        np.testing.assert_allclose(
            effects.loc[jump].iloc[0], [expected["log_hazard_ratio_prednisone"], expected["standard_error"]], rtol=1e-6
        )
        assert plain.generator_.loc[jump] == pytest.approx(expected["rate"], rel=1e-6)


def test_units_streams_and_memory_change_nothing(cav):
    model, other = fit(cav, "dage"), cav.warp_time(lambda years: 365.25 * years).with_covariates(cav.covariates * 1e6)
    scaled = fit([other[:200], other[200:]], "dage", compute=cf.Compute(memory="100kB"))
    assert_close(scaled.generator_ * 365.25, model.generator_, 1e-5)
    assert_close(scaled.effects_ * 1e6, model.effects_, 1e-5)


@pytest.mark.parametrize("rates", [[1, 1, 1, 1], [5e2, 1e3, 1e-3, 2e-3], [0.3, 0.5, 0.2, 0.1]])
def test_the_kernel_and_its_gradient(rates, x64):
    paths = paths_of("0 a, 1 b, 1.5 c; 0 a, 0.7 a, 3 c; 0 b, 2 a")

    def generator(logs):
        flows = jax.numpy.zeros((3, 3)).at[[0, 1, 1, 0], [1, 0, 2, 2]].set(jax.numpy.exp(logs))
        return flows - jax.numpy.diag(flows.sum(axis=1))

    def plain(logs):
        Q = np.asarray(generator(logs))
        dated = [expm(Q * time)[state, :2] @ Q[:2, 2] for state, time in ((1, 0.5), (0, 2.3))]
        return np.log([expm(Q)[0, 1], expm(0.7 * Q)[0, 0], expm(2 * Q)[1, 0], *dated]).sum()

    logs = np.log(rates)
    value, gradient = jax.value_and_grad(
        lambda own: cf.kernels.visit_log_likelihood(generator(own), paths.pad(), (2,))
    )(logs)
    assert value == pytest.approx(plain(logs), rel=1e-10)
    assert_close(gradient, [(plain(logs + step) - plain(logs - step)) / 2e-4 for step in 1e-4 * np.eye(4)], 1e-6)


@pytest.mark.parametrize(("kind", "repeats"), [("visits", 8), ("membership", 25)])
@pytest.mark.slow
def test_intervals_cover(kind, repeats):
    scores = study.standardised_errors(kind, repeats, 1000)
    assert 0.89 <= (np.abs(scores) < 1.96).mean() <= 0.99
    assert abs(scores.mean()) < 0.3


def test_forecasts_of_a_two_state_chain():
    model = cf.MarkovChain().fit(cf.simulate.markov(400, [[0, 1], [0, 0]], [0.5, 0], 3, random_state=0))
    rate, error = model.rates_[0], model.standard_errors().rates[0]
    times, (lower, upper) = model.expected_time(2).loc[0], model.confidence_band([2])
    assert times["time"] == pytest.approx((1 - np.exp(-2 * rate)) / rate)
    assert times["standard_error"] == pytest.approx((times["time"] - 2 * np.exp(-2 * rate)) / rate * error)
    assert (upper - lower).loc[2, 0] == pytest.approx(2 * 1.96 * 2 * np.exp(-2 * rate) * error, rel=0.01)


def test_forecasts_at_covariates(cav):
    model = fit(cav, "dage")
    flows = model.generator_.to_numpy().clip(0)
    flows[flows > 0] *= model.hazard_ratios()["hazard_ratio"] ** 40
    assert_close(
        model.state_probabilities([5], {"dage": 40}, start=2).iloc[0], expm(5 * (flows - np.diag(flows.sum(axis=1))))[1]
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 a, 1 b; 0 b, 1 a", r"'b' is followed by 'a' \(id 1\).*cannot join"),
        ("0 a, 1 b; 0 a, 1 a, 1 b", r"Two states are seen at one time.*id 1"),
    ],
)
def test_impossible_visits(text, message):
    with warnings.catch_warnings(action="ignore", category=cf.DataWarning), pytest.raises(cf.DataError, match=message):
        cf.MarkovChain(observation="visits", allowed=[("a", "b")]).fit(paths_of(text))


def test_what_the_data_do_not_determine_is_named(cav):
    with pytest.warns(cf.DataWarning, match="rate from 1 to 3 runs to 0"):
        errors = fit(cav, allowed=[*ALLOWED, (1, 3)]).generator_errors_
    assert (np.isinf(errors).to_numpy().sum(), errors.loc[1, 3]) == (1, np.inf)
    paths = paths_of("0 a, 1 a, 2 c; 0 a, 1 a, 2 a; 0 a, 1 c; 0 a, 1 a, 3 a; 0 a, 2 a").with_covariates(
        {"x": [0, 0, 0, 1, 1]}
    )
    with pytest.warns(cf.DataWarning, match="'a' to 'c'"):
        assert np.isinf(cf.MarkovChain(formula="x").fit(paths).effects_["standard_error"]).all()
    with pytest.warns(cf.DataWarning, match="rate from 'a' to 'b'"):
        assert np.isinf(
            cf.MarkovChain(observation="visits").fit(paths_of("0 a, 1 b; 0 a, 2 b")).standard_errors().rates["a"]
        )


def with_weights(paths, weights):
    return cf.Trajectories.from_events(paths.to_events().assign(w=lambda table: weights[table["id"]]), weight="w")


def results(paths, errors="robust"):
    chain = cf.MarkovChain(errors=errors).fit(paths)
    mixture = cf.MarkovMixture(2, n_init=2, random_state=0, tol=1e-13, errors=errors).fit(paths)
    return [
        *chain.standard_errors(),
        *mixture.standard_errors(paths)[:3],
        mixture.selection_["bic"],
        [mixture.bic(paths)],
    ]


def test_the_design_sets_the_errors_and_bic():
    paths, weights = two_chains(1500, end=4.0), np.random.default_rng(0).uniform(0.5, 2, 1500)
    copies = paths[np.arange(4500) // 3].with_covariates({"subject": np.arange(4500) // 3}).with_design(unit="subject")
    alone = results(paths)
    scaled = (results(with_weights(paths, factor * weights)) for factor in (1, 1000))
    for first, second in (*zip(*scaled, strict=True), *zip(results(copies), alone, strict=True)):
        assert_close(first, second, 1e-4)
    # Where the model holds, the sandwich and the Hessian agree.
    for first, second in zip(alone[3:], results(paths, "model")[3:], strict=True):
        assert_close(first, second, 0.15)


@pytest.mark.parametrize(("solver", "sojourn"), [("em", "exponential"), ("gradient", "exponential"), ("em", "weibull")])
def test_membership_is_at_a_maximum_and_enters_predictions(solver, sojourn):
    paths = study.members(500, np.random.default_rng(0))
    model = cf.MarkovMixture(2, sojourn, 2, solver, 0, tol=1e-12, membership="x + treated").fit(paths)
    X = np.column_stack([np.ones(500), paths.covariates])
    odds = np.exp(np.outer(X @ model.membership_effects_["estimate"], [0, 1]))
    prior, plain = (
        odds / odds.sum(axis=1, keepdims=True),
        plain_log_densities(paths[np.argsort(paths.ids)], np.ones(2), *model.parameters_[1:], sojourn),
    )
    joint = prior * np.exp(plain[paths.ids])
    assert model.log_likelihood_ == pytest.approx(np.log(joint.sum(axis=1)).sum(), rel=1e-10)
    assert_close(model.predict_proba(paths), joint / joint.sum(axis=1, keepdims=True), 1e-9)
    assert np.abs(X.T @ (model.predict_proba(paths) - prior)).max() < 1e-3
    assert model.bic(paths) == pytest.approx(model.selection_["bic"].item())


@pytest.mark.parametrize("inclusive", [False, True])
def test_every_cell_of_a_wide_table_is_a_visit(inclusive):
    wide = cf.simulate.markov(200, [[0, 1], [1, 0]], 0.3, 4, random_state=0).to_wide([0, 1, 2.5, 4]).astype(float)
    wide = wide.mask(np.arange(200)[:, None] % 7 == np.arange(4))
    long = cf.Trajectories.from_events(wide.stack().dropna().astype(int).reset_index(name="state"))
    paths, model = cf.Trajectories.from_wide(wide, inclusive=inclusive), cf.MarkovChain(observation="visits")
    assert_close(model.fit(paths.warp_time(lambda time: 2 * time)).generator_ * 2, model.fit(long).generator_, 1e-6)
    for edited in (long.merge_repeats(), long.cut(3, prolong="all"), paths.censor(4)):
        with pytest.raises(cf.DataError, match="not their visits"):
            model.fit(edited)
