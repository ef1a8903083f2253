"""Every kernel, and every program that an estimator launches, lowers for CUDA and stays on the device."""

import re

import jax
import numpy as np
import pytest
from support import TWO_CHAINS, cohort, events, two_chains

import cfda_jax as cf
from benchmarks.studies import follow_up, panels
from cfda_jax.engine import programs
from cfda_jax.engine.runner import Runner
from cfda_jax.kernels import curves, smoothing

K = cf.kernels
PADDED, BASIS = cohort(16).pad(), cf.BSpline(6).bind((0, 6))
CHAINS = K.MixtureParameters(*(np.array(own, float) for own in TWO_CHAINS.values()), np.ones((2, 4)))
ROWS, GRID = np.ones((8, 9)), np.linspace(0, 1, 9)

KERNELS = {
    "basis_integrals": lambda: K.basis_integrals(PADDED, cf.Fourier(3).bind((0, 6)), 4),
    "moments": lambda: K.moments(PADDED, cf.Polynomial(3).bind((0, 6)), 4),
    "top_eigenpairs": lambda: K.top_eigenpairs(np.eye(3), np.eye(3), 1),
    "encode": lambda: jax.grad(lambda basis: K.encode(PADDED, basis, 4, 2).scores.sum())(BASIS),
    "mfpca": lambda: K.mfpca(PADDED, BASIS, 4, 2),
    "bootstrap": lambda: K.bootstrap(cohort(16).pack(), BASIS, 4, 2, np.ones((3, 16))),
    "markov_statistics": lambda: K.markov_statistics(PADDED, 4),
    "mixture_log_likelihood": lambda: K.mixture_log_likelihood(CHAINS, PADDED, "lognormal"),
    "em_step": lambda: K.em_step(CHAINS, PADDED, "weibull"),
    "path_log_likelihoods": lambda: K.path_log_likelihoods(CHAINS, PADDED),
    "em": lambda: jax.grad(lambda w: K.em(CHAINS, PADDED._replace(weights=w)).weights[0])(PADDED.weights),
    "hidden_states": lambda: K.hidden_states(np.ones((3, 3)), ROWS.cumsum(axis=1), np.zeros((8, 9, 3)), np.ones(3) / 3),
    "visit_log_likelihood": lambda: jax.grad(K.visit_log_likelihood)(np.ones((4, 4)), PADDED, (3,)),
    "state_probabilities": lambda: K.state_probabilities(PADDED, 4, GRID),
    "smooth_curves": lambda: smoothing.smooth_curves(GRID, ROWS, ROWS, GRID, 0.3, 1, "tricube"),
    "local_linear_grid": lambda: smoothing.local_linear_grid(GRID, np.eye(9), np.eye(9), 0.3),
    "p_spline_grid": lambda: smoothing.p_spline_grid(ROWS.T, np.eye(9), np.eye(9), 0.3),
    "curve_scores": lambda: curves.curve_scores(ROWS, ROWS, ROWS, GRID, GRID, ROWS, np.ones(8)),
    "smooth_rank_one_fit": lambda: curves.smooth_rank_one_fit(np.ones((3, 4, 5)), GRID),
}


def letters():
    return cf.simulate.discharge_letters(12_000).warp_time(np.log1p).cut(18.5)


def censored():
    table = events(200)
    return cf.Trajectories.from_events(table[(table["time"] < 4) | (table["id"] % 3 > 0)]).censor(6)


def use_encoding():
    paths = cohort()
    model = cf.OptimalEncoding(cf.BSpline(5), 2, 5, smoothing="auto").fit(paths)
    model.transform(cohort(seed=1)), model.score(paths), model.influence(paths)
    cf.OptimalEncoding(cf.BSpline(5), 2).partial_fit(paths).partial_fit(cohort(seed=1))
    cf.learn_knots(paths, cf.BSpline(5), n_steps=1)


def use_mfpca():
    paths = cohort()
    model = cf.CategoricalMFPCA(cf.BSpline(5), 2, "variance", compute=cf.Compute("float32")).fit(paths)
    model.outlyingness(paths), model.influence(paths)


def use_censored():
    paths = censored()
    model = cf.OptimalEncoding(cf.BSpline(5), 2, 3).fit(paths)
    model.score_errors(paths), model.influence(paths)


def use_aalen_johansen():
    stratified = follow_up.censored(follow_up.cohort("arm", 300, np.random.default_rng(0)), "treated")
    for paths in (censored(), stratified):
        model = cf.AalenJohansen().fit(paths)
        model.confidence_band(GRID, simultaneous=True), model.transition_probabilities(1, 2)


def use_regression():
    for paths in (cohort(200), censored()):
        cf.StateRegression("x", cf.Step(2), 9).fit(paths.with_covariates({"x": np.arange(200) % 2}))


def use_chains():
    paths = cohort().with_covariates({"x": np.arange(60) % 2}).with_design("sampling")
    cf.MarkovChain().fit(cohort()).expected_time(3)
    for observation in ("exact", "visits"):
        cf.MarkovChain(formula="x", observation=observation).fit(paths).state_probabilities(GRID, {"x": 1})


def use_panels():
    paths = panels.patients("misread", 100, np.random.default_rng(0), 4)
    model = panels.chain("misread").set_params(formula={(0, 1): "dose"}, change_times=[1]).fit(paths.with_design())
    model.true_states(paths), model.first_passage(3)
    for own in (paths, panels.waves(100, np.random.default_rng(0))[0]):
        cf.MarkovMixture(2, n_init=1, random_state=0, observation="visits").fit(own.with_design()).predict(own)


def use_mixture():
    paths = two_chains(200, end=3.0)
    model = cf.MarkovMixture(2, "gamma", n_init=2, random_state=0).fit(paths)
    model.predict(paths), model.standard_errors(paths)


USES = {
    "encoding": use_encoding,
    "mfpca": use_mfpca,
    "letters": lambda: cf.CategoricalMFPCA(cf.BSpline(6), 2, n_bootstrap=500).fit_transform(letters().to_device()),
    "many states": lambda: cf.OptimalEncoding(cf.Step(25), 2).fit(
        cf.simulate.markov(200, (1 - np.eye(40)) / 39, 0.3, 6, random_state=0)
    ),
    "censored": use_censored,
    "aalen-johansen": use_aalen_johansen,
    "regression": use_regression,
    "prediction": lambda: [
        kind(cf.Step(2)).fit(cohort(), np.arange(60) % 3) for kind in (cf.EncodingClassifier, cf.EncodingRegressor)
    ],
    "chains": use_chains,
    "panels": use_panels,
    "mixture": use_mixture,
}


def check_lowering(function, *arguments):
    text = function.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search(r"stablehlo\.(custom_call @\w*(callback|lapack)|infeed|outfeed|send)", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def test_all_public_kernels_are_listed():
    assert set(K.__all__) - set(KERNELS) == {"MixtureParameters"}


@pytest.mark.parametrize("name", KERNELS)
def test_kernels(name):
    check_lowering(jax.jit(KERNELS[name]))


def test_kernels_with_unknown_time():
    def results(packed):
        return K.encode(packed, BASIS, 4, 2), K.state_probabilities(packed, 4, GRID)

    check_lowering(jax.jit(results), censored().pack())


def test_a_callback_would_be_noticed():
    with pytest.raises((AssertionError, ValueError)):
        check_lowering(jax.jit(lambda x: jax.pure_callback(np.sin, x, x)), np.ones(3, np.float32))


@pytest.mark.filterwarnings("ignore::cfda_jax.DataWarning")
@pytest.mark.parametrize("name", USES)
@pytest.mark.slow
def test_what_estimators_launch(name, launches):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        USES[name]()
    assert launches
    distinct = {(launch.function, str(launch.shapes)): launch for launch in launches}
    with Runner(None).scope():
        for launch in distinct.values():
            check_lowering(launch.function, *launch.shapes)
            # These raise for a program that `keep_programs` would have to trace in each process.
            kernel = launch.function.__wrapped__.__wrapped__
            programs._trace(kernel, launch.shapes, programs._key(kernel, launch.shapes, jax.devices()[0]), "cuda")
