from itertools import accumulate, pairwise, product

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from support import answers, assert_close, paths_of, reference

import cfda_jax as cf
from benchmarks.panels import cav_model, read_cav
from benchmarks.studies import panels as study


@pytest.fixture(scope="module")
def cav():
    return read_cav(reference("data/cav.csv"))


def fitted_as_by_msm(name, paths):
    model = cav_model(name).fit(paths)
    expected = answers("cav_changing")[name]
    assert model.converged_
    assert -2 * model.log_likelihood_ == pytest.approx(expected["minus_2_log_likelihood"], abs=1e-4)
    assert model.score(paths) * len(paths) == pytest.approx(model.log_likelihood_)
    return model, expected


def test_age_agrees_with_msm(cav):
    model, expected = fitted_as_by_msm("age", cav)
    assert list(model.effects_.index) == [(1, 2, "age"), (1, 2, "dage"), (1, 4, "age")]
    ages = np.array(expected["age_effects"])[0]
    assert_close(model.effects_["estimate"], [ages[1], expected["dage_effects"][0][1], ages[3]], 1e-4)
    assert_close(model.effects_["standard_error"].iloc[[0, 2]], np.array(expected["age_errors"])[0, [1, 3]], 1e-3)
    np.testing.assert_allclose(model.generator_, expected["generator"], rtol=1e-3)


def test_a_change_of_rates_agrees_with_msm(cav):
    model, expected = fitted_as_by_msm("change_at_5", cav)
    for time, name in ((0, "before"), (4.99, "before"), (5, "after")):
        assert_close(model.generator(time), expected[name], 1e-4)
    assert_close(model.generator_, model.generator())


def plain_posteriors(fit, patient, is_dated):
    """From msm's estimates, for a patient whose last record is death."""
    generator, emissions = np.array(fit["generator"]), np.array(fit["misclassification"])
    seen = np.array(patient["seen"]) - 1
    matrices = [expm(generator * gap) for gap in np.diff(patient["times"])]
    transfers = [matrix * emissions[:, state] for matrix, state in zip(matrices, seen[1:], strict=True)]
    if is_dated:
        transfers[-1] = matrices[-1] @ generator * np.eye(4)[3]
    forward = accumulate(transfers, np.matmul, initial=np.eye(4)[seen[0]])
    backward = accumulate(transfers[::-1], lambda later, transfer: transfer @ later, initial=np.ones(4))
    joint = np.array(list(forward)) * list(backward)[::-1]
    return joint / joint.sum(axis=1, keepdims=True)


def test_misclassification_agrees_with_msm(cav):
    model, expected = fitted_as_by_msm("misclassified", cav)
    assert_close(model.generator_, expected["generator"], 1e-4)
    assert_close(model.misclassification_, expected["misclassification"], 1e-4)
    found = model.true_states(cav).loc[100103]
    patient = expected["patient_100103"]
    assert_close(found.index, patient["times"], 1e-8)
    assert found["most_likely"].tolist() == patient["most_likely"]
    # msm's probabilities, unlike its likelihood, take the dated death for an ordinary visit.
    assert_close(plain_posteriors(expected, patient, is_dated=False), patient["probabilities"], 1e-7)
    assert_close(found[[1, 2, 3, 4]], plain_posteriors(expected, patient, is_dated=True), 1e-4)


def test_first_passage_agrees_with_msm(cav):
    model = cav_model("age").set_params(formula=None).fit(cav)
    expected = answers("cav_changing")["plain"]
    assert_close(model.first_passage(4), expected["mean_time_to_death"], 1e-4)
    assert_close(model.first_passage(3, within=10), expected["reaches_3_within_10"], 1e-4)
    with pytest.warns(cf.DataWarning, match="nobody gets there from 4"):
        assert model.first_passage(3).tolist() == [np.inf, np.inf, 0, np.inf]
    assert (model.first_passage([3, 4])[:2] < model.first_passage(4)[:2]).all()


def plain_routes(model, visits):
    """The chance of each sequence of true states together with what was seen, by SciPy."""
    emissions = model.misclassification_.to_numpy()
    transfers = []
    for earlier, later in pairwise(visits.itertuples()):
        cuts = [earlier.time, *(time for time in model.change_times if earlier.time < time < later.time), later.time]
        matrix = np.eye(4)
        for start, end in pairwise(cuts):
            generator = model.generator(start, {"dose": earlier.dose}).to_numpy()
            matrix = matrix @ expm(generator * (end - start))
        if later.state == study.DEAD:
            transfers.append(np.outer(matrix @ generator[:, study.DEAD], np.eye(4)[study.DEAD]))
        else:
            transfers.append(matrix * emissions[:, later.state])
    # Everyone enters the study by being seen in the first state, so that reading is given.
    routes = np.array(list(product(range(4), repeat=len(visits))))
    chances = [np.prod([own[step] for own, step in zip(transfers, pairwise(route), strict=True)]) for route in routes]
    return routes, model.initial_.to_numpy()[routes[:, 0]] * chances


@pytest.fixture(scope="module")
def everything():
    paths = study.patients("misread", 1500, np.random.default_rng(0), 6)
    return paths, study.chain("misread").set_params(formula={(0, 1): "dose"}, change_times=[2.0])


@pytest.mark.slow
def test_all_cases_together_against_every_route(everything):
    paths, model = everything
    model.fit(paths)
    some = paths[:12]
    events = some.to_events().assign(dose=some.changing["dose"].to_numpy()).astype({"state": int})
    found = model.true_states(some)
    total = 0
    for person, visits in events.groupby("id"):
        routes, chances = plain_routes(model, visits)
        total += np.log(chances.sum())
        assert found.loc[person, "most_likely"].tolist() == routes[chances.argmax()].tolist()
        assert_close(found.loc[person].iloc[:, 1:], np.tensordot(chances / chances.sum(), np.eye(4)[routes], 1))
    assert model.score(some) * len(some) == pytest.approx(total, rel=1e-10)


@pytest.mark.slow
def test_weights_units_and_streams(everything):
    paths, model = everything
    events = paths.to_events().assign(dose=paths.changing["dose"].to_numpy(), w=lambda table: 1 + table["id"] % 2)
    weighted = cf.Trajectories.from_events(events, weight="w", changing=["dose"]).with_design("frequency")

    def results(data, errors="robust", **options):
        model.set_params(errors=errors, compute=cf.Compute(**options)).fit(data)
        return model.generator(3), model.misclassification_, model.generator_errors(3), model.misclassification_errors_

    for first, second in zip(results(weighted), results([paths, paths[1::2]], memory="200kB"), strict=True):
        assert_close(first, second, 1e-5)
    twice = paths[np.arange(3000) // 2].with_covariates({"home": np.arange(3000) // 2}).with_design(unit="home")
    by_sandwich = results(paths)
    for first, second, by_hessian in zip(results(twice), by_sandwich, results(paths, "model"), strict=True):
        assert_close(first, second, 1e-5)
        assert_close(second, by_hessian, 0.15)


@pytest.mark.slow
def test_the_kernel_with_misclassification_and_its_gradient(x64):
    paths = paths_of("0 a, 1 b, 1.5 a, 2 c; 0 a, 0.7 a; 0 b, 2 a, 2.5 b")

    def parts(point):
        flows = jax.numpy.zeros((3, 3)).at[[0, 0, 1], [1, 2, 2]].set(point[:3])
        emissions = jax.numpy.array([[1 - point[3], point[3], 0], [point[4], 1 - point[4], 0], [0, 0, 1]])
        return flows - jax.numpy.diag(flows.sum(axis=1)), emissions

    def plain(point):
        Q, E = map(np.asarray, parts(point))
        first = ((expm(Q)[0] * E[:, 1]) @ expm(Q / 2) * E[:, 0]) @ expm(Q / 2) @ Q[:, 2]
        return np.log(first * (expm(0.7 * Q)[0] @ E[:, 0]) * ((expm(2 * Q)[1] * E[:, 0]) @ expm(Q / 2) @ E[:, 1]))

    def kernel(point, data):
        generator, emissions = parts(point)
        return cf.kernels.visit_log_likelihood(generator, data, (2,), emissions)

    point = np.array([0.5, 0.1, 0.3, 0.05, 0.2])
    for data in (paths.pad(), paths.pack()):
        value, gradient = jax.value_and_grad(kernel)(point, data)
        assert value == pytest.approx(plain(point), rel=1e-10)
        assert_close(gradient, [(plain(point + step) - plain(point - step)) / 2e-6 for step in 1e-6 * np.eye(5)], 1e-6)


@pytest.fixture(scope="module")
def periods():
    return study.chain("periods").fit(study.patients("periods", 1500, np.random.default_rng(0)))


def test_forecasts_follow_the_periods(periods):
    def matrix(time, absorbed=()):
        before, after = (periods.generator(own).to_numpy() * ~np.isin(range(4), absorbed)[:, None] for own in (0, 3))
        return expm(before * min(time, study.CHANGE)) @ expm(after * max(time - study.CHANGE, 0))

    def time_in(states, start, end):
        return sum(quad(lambda time: matrix(time)[start, states].sum(), *own)[0] for own in ((0, 2.5), (2.5, end)))

    assert_close(periods.state_probabilities([1, 2.5, 4]), [matrix(time)[0] for time in (1, 2.5, 4)])
    assert_close(periods.expected_time(4)["time"], [time_in([state], 0, 4) for state in range(4)], 1e-8)
    assert_close(periods.first_passage(3), [time_in([0, 1, 2], start, 300) for start in range(4)], 1e-8)
    assert_close(periods.first_passage(2, within=4), matrix(4, [2])[:, 2])
    sampled = periods.sample(40_000, 4, random_state=0).cut(4, prolong="all")
    assert_close(cf.describe.state_probabilities(sampled, [1, 3.5]), [matrix(1)[0], matrix(3.5)[0]], 0.02)
    assert periods.sample(40_000, random_state=0).ends.mean() == pytest.approx(periods.first_passage(3)[0], rel=0.02)


def test_periods_of_exact_times_have_the_closed_form():
    paths = paths_of("0 a, 1.3 b, 4.1 a, 5 a; 0.2 a, 3.4 b, 5 b; 0 b, 0.6 a, 4.7 b")
    model = cf.MarkovChain(change_times=[2]).fit(paths)
    for time, expected, counts in ((0, [1 / 4.5, 1 / 1.3], [1, 1]), (2, [2 / 5.0, 1 / 3.7], [2, 1])):
        assert_close(-np.diag(model.generator(time)), expected, 1e-6)
        assert_close(np.diag(model.generator_errors(time)), expected / np.sqrt(counts), 1e-5)


@pytest.mark.parametrize("kind", study.KINDS)
@pytest.mark.slow
def test_intervals_cover(kind):
    scores, converged = study.standardised_errors(kind, 10, 1000)
    assert converged.all()
    assert (np.abs(scores) < 1.96).mean() >= 0.88
    assert 0.75 < scores.std() < 1.25


@pytest.mark.parametrize("observation", ["exact", "visits"])
def test_a_period_with_no_jump_is_named(observation):
    paths = paths_of("0 a, 1.1 b, 7 b; 0 a, 0.4 a, 2.3 b; 0 a, 1 a, 6.2 a; 0 a, 3 a, 8.5 a")
    with pytest.warns(cf.DataWarning, match="'a' to 'b' from time 3 on runs to 0"):
        model = cf.MarkovChain(observation=observation, change_times=[3]).fit(paths)
    assert np.isinf(model.generator_errors(3).loc["a", "b"])
    assert np.isfinite([model.generator(3), model.generator_errors_]).all()
    with pytest.warns(cf.DataWarning, match="from time 20 on is not determined"):
        assert np.isfinite(model.set_params(change_times=[20]).fit(paths).state_probabilities([30])).all(axis=None)


def test_a_state_that_is_misread_as_often_as_not_is_named():
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.choice(["a", "b"], (300, 6)))
    model = cf.MarkovChain(observation="visits", misclassification=[("a", "b"), ("b", "a")])
    with pytest.warns(cf.DataWarning) as caught:
        model.fit(cf.Trajectories.from_wide(wide))
    assert any("may be misread as often as not" in str(own.message) for own in caught)
    assert not np.isnan([model.generator_, model.misclassification_, model.misclassification_errors_]).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"misclassification": [("a", "b")], "observation": "exact"}, "misclassification is for visits"),
        ({"misclassification": [("a", "z")]}, "misclassification names 'z'"),
        ({"misclassification": [("a", "a")]}, "pairs of different states"),
        ({"misclassification": [("a", "c")], "exact_states": ["c"]}, "'c' is dated exactly"),
        ({"misclassification": [("a", "b")], "allowed": [("a", "b"), ("b", "c")], "exact_first_visit": True}, "id 1"),
        ({"errors": "sandwich"}, "errors is 'sandwich'"),
        ({"change_times": [2, 1]}, "change_times"),
        ({"change_times": [np.nan]}, "change_times"),
        ({"formula": {("c", "a"): "x"}}, r"formula for the jump \('c', 'a'\)"),
        ({"formula": {("c", "a"): "1"}}, r"formula for the jump \('c', 'a'\)"),
        ({"formula": {"a": "x"}}, "formula has the key 'a'"),
        ({"formula": {("a", "b"): "y"}}, "needs 'y'"),
    ],
)
def test_bad_models(options, message):
    paths = paths_of("0 a, 1 b, 2 c; 0 b, 1 a, 3 c; 0 a, 2 a").with_covariates({"x": [1, 2, 4]})
    with pytest.raises(cf.DataError, match=message):
        cf.MarkovChain(observation="visits").set_params(**options).fit(paths)


def test_bad_questions(periods):
    for ask, message in (
        (lambda: periods.true_states(paths_of("0 a, 1 b")), "Fit it with misclassification"),
        (lambda: periods.first_passage(9), "no state 9"),
        (lambda: periods.first_passage(3, within=-1), "within"),
        (lambda: periods.generator(0, {"x": 1}), "no covariates"),
    ):
        with pytest.raises(cf.DataError, match=message):
            ask()
