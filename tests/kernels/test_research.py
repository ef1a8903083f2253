"""EM's fixed point, hidden states, and soft states."""

from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import logsumexp, softmax
from support import TWO_CHAINS, assert_close, awkward_cohort, cohort, plain_log_densities, two_chains

import cfda_jax as cf
from benchmarks.studies import censoring, follow_up
from cfda_jax import kernels
from cfda_jax.kernels.markov import hidden

pytestmark = pytest.mark.usefixtures("x64")
START = kernels.MixtureParameters(*(np.array(own, float) for own in TWO_CHAINS.values()))
RNG = np.random.default_rng(0)


def start_of(sojourn):
    pieces = np.tile([0, 0.2, 0.7], (4, 1)), np.ones((2, 4, 3))
    return START._replace(shapes={"exponential": None, "piecewise": pieces}.get(sojourn, np.ones((2, 4))))


def test_each_paths_likelihood_is_the_plain_one_without_weights():
    paths = two_chains(80, end=3.0)
    expected = plain_log_densities(paths, np.ones(2), *start_of("weibull")[1:3], np.full((2, 4), 1.3), "weibull")
    packed = paths.pack().with_weights(RNG.random(80))
    assert_close(kernels.path_log_likelihoods(START._replace(shapes=np.full((2, 4), 1.3)), packed, "weibull"), expected)


@pytest.mark.parametrize(
    "sojourn",
    [
        "exponential",
        *(pytest.param(own, marks=pytest.mark.slow) for own in ("gamma", "weibull", "lognormal", "piecewise")),
    ],
)
def test_em_ends_at_a_fixed_point_and_has_its_gradient(sojourn):
    padded, start = two_chains(300, end=3.0).pad(), start_of(sojourn)
    by_weight, by_time = RNG.normal(size=(2, 300))

    def summary(step):
        data = padded._replace(weights=1 + step[0] * by_weight, times=padded.times * (1 + step[1] * by_time[:, None]))
        found = kernels.em(start, data, sojourn, 1e-13)
        return sum(jnp.sin(leaf).sum() for leaf in jax.tree.leaves(found)), found

    function = jax.jit(jax.value_and_grad(summary, has_aux=True))
    (_, found), gradient = function(np.zeros(2))
    for own, moved in zip(*map(jax.tree.leaves, (found, kernels.em_step(found, padded, sojourn))), strict=True):
        # The last state is never left.
        assert_close(*(each[:, :3] if each.ndim > 1 else each for each in (moved, own)), 1e-8)
    assert_close(gradient, [(function(own)[0][0] - function(-own)[0][0]) / 2e-6 for own in 1e-6 * np.eye(2)], 1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The exponential law misses")
def test_em_ends_by_itself_where_a_probability_drifts_to_zero():
    letters = cf.simulate.discharge_letters()
    start = cf.MarkovMixture(4, "exponential", random_state=0, tol=1e-4).fit(letters[:20_000]).parameters_
    packed = letters.pack()
    soon, late = (kernels.em(start, packed, max_iter=most) for most in (200, 220))
    np.testing.assert_array_equal(soon.rates, late.rates)
    np.testing.assert_allclose(kernels.em_step(soon, packed).weights, soon.weights, rtol=1e-8)


@pytest.mark.slow
def test_em_in_single_precision_and_cut_short():
    paths = two_chains(300, end=3.0)
    packed = paths.pack()

    def share(weights, max_iter, start=START):
        return kernels.em(start, packed.with_weights(weights), max_iter=max_iter).weights[0]

    function = jax.jit(jax.value_and_grad(share))
    value, gradient = function(packed.weights * 1e6, 1000)
    assert_close(value, cf.MarkovMixture(2, tol=1e-14, random_state=0).fit(paths).weights_[0], 1e-5)
    assert np.isnan(function(packed.weights, 1)[1]).all()
    with jax.enable_x64(False):
        packed = paths.pack(cf.Compute("float32"))
        single = jax.value_and_grad(share)(np.full(300, 1e6, np.float32), 1000, jax.tree.map(np.float32, START))
    jax.tree.map(lambda *pair: assert_close(*pair, 2e-3), single, (value, gradient))


GENERATOR = np.array([[-1.2, 1, 0.2], [0, -0.5, 0.5], [0, 0, 0]])
TIMES = np.cumsum(RNG.exponential(size=(7, 4)) * (RNG.random((7, 4)) < 0.8), axis=1)
INITIAL = np.array([0.6, 0.4, 0])


def by_enumeration(times, log_emissions):
    routes = np.array(list(product(range(3), repeat=len(times))))
    with np.errstate(divide="ignore"):
        logs = np.log(INITIAL)[routes[:, 0]] + log_emissions[np.arange(len(times)), routes].sum(axis=1)
        for visit, length in enumerate(np.diff(times)):
            logs += np.log(np.triu(expm(GENERATOR * length)))[routes[:, visit], routes[:, visit + 1]]
    return logsumexp(logs), np.tensordot(softmax(logs), np.eye(3)[routes], 1)


@pytest.mark.parametrize("tile_numbers", [hidden.TILE_NUMBERS, 100])
def test_hidden_states_are_those_of_all_routes_enumerated(tile_numbers, monkeypatch):
    monkeypatch.setattr(hidden, "TILE_NUMBERS", tile_numbers)
    monkeypatch.setattr(hidden, "BLOCK_NUMBERS", tile_numbers // 2)
    logs = RNG.normal(-400, 3, (7, 4, 3))
    logs[::2, 1:3, 2] = logs[1, 2, 0] = -np.inf
    # What was seen speaks by far most for a state in which nobody starts.
    logs[3, 0, 2] = 1000

    def total(logs):
        found = kernels.hidden_states.__wrapped__(GENERATOR, TIMES, logs, INITIAL)
        return found.log_likelihoods.sum(), found

    gradient, found = jax.jit(jax.grad(total, has_aux=True))(logs)
    expected = list(zip(*map(by_enumeration, TIMES, logs), strict=True))
    assert_close(found.log_likelihoods, expected[0], 1e-13)
    assert_close(found.probabilities, expected[1])
    assert_close(gradient, expected[1])


@pytest.mark.parametrize(
    ("times", "favoured", "strength"),
    [
        ([0, 1, 2, 3], [0, 2, 0, 0], 140),
        ([0, 1, 2, 3, 4, 5], [0, 2, 2, 0, 0, 0], 500),
        ([0, 200, 400, 401], [0, 0, 1, 2], 900),
    ],
    ids=["an outlier", "a run", "a long stay"],
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_path_keeps_its_likelihood_where_its_chances_underflow(times, favoured, strength, dtype):
    times, logs = np.array(times, float), strength * (np.eye(3)[favoured] - 1)

    def total(generator, logs):
        found = kernels.hidden_states(generator, times[None].astype(dtype), logs[None], INITIAL.astype(dtype))
        return found.log_likelihoods[0], found.probabilities[0]

    both = jax.value_and_grad(total, (0, 1), has_aux=True)
    (value, probabilities), (by_rates, by_logs) = both(GENERATOR.astype(dtype), logs.astype(dtype))
    expected, expected_probabilities = by_enumeration(times, logs)
    tolerance = 1000 * float(np.finfo(dtype).eps)
    assert value.dtype == dtype
    assert value == pytest.approx(expected, rel=tolerance)
    assert_close(probabilities, expected_probabilities, tolerance)
    assert_close(by_logs, expected_probabilities, tolerance)
    # Faster rates are the same as longer times.
    slope = (by_enumeration(times * (1 + 1e-6), logs)[0] - by_enumeration(times * (1 - 1e-6), logs)[0]) / 2e-6
    assert (by_rates * GENERATOR).sum() == pytest.approx(slope, rel=1e-4)


def test_paths_that_cannot_be_and_shapes_that_do_not_fit():
    logs = np.zeros((7, 4, 3))
    logs[0, 0, :2] = -np.inf
    found = kernels.hidden_states(GENERATOR, np.vstack([TIMES[:6], [3, 2, 1, 0]]), logs, INITIAL)
    np.testing.assert_allclose(found.log_likelihoods, [-np.inf, 0, 0, 0, 0, 0, np.nan], atol=1e-14)
    assert not found.probabilities[0].any()
    with pytest.raises(ValueError, match=r"initial has shape \(2,\).*the shape \(state=3\)"):
        kernels.hidden_states(GENERATOR, TIMES, logs, INITIAL[:2])


def soft(padded):
    return padded._replace(states=jax.nn.one_hot(padded.states, 4))


@pytest.mark.parametrize(
    ("paths", "last"), [(cohort(weighted=True), 6), (awkward_cohort(0), 5.9)], ids=["plain", "ties"]
)
def test_soft_states_that_are_certain_give_the_plain_shares(paths, last):
    times = np.array([last, 0, 1.5, 2.2, 3, 7])
    assert_close(*(kernels.state_probabilities(own, 4, times) for own in (soft(paths.pad()), paths.pad())))


def test_what_cannot_work_says_why():
    padded = soft(cohort().pad())
    for call in (kernels.mixture_log_likelihood, kernels.em, kernels.path_log_likelihoods):
        with pytest.raises(ValueError, match="cannot take soft states"):
            call(START, padded)
    with pytest.raises(ValueError, match=r"states has shape \(.*, 4\), while .*n_states is 3"):
        kernels.state_probabilities(padded, 3, np.ones(1))
    packed = two_chains(50, end=np.linspace(1, 4, 50)).censor(3).pack()
    with pytest.raises(ValueError, match="censored cohort has no derivative in its times"):
        jax.grad(lambda scale: kernels.state_probabilities(packed.map_times(scale.__mul__), 4, 1.0).sum())(1.0)


@pytest.mark.slow
@pytest.mark.parametrize("design", [*censoring.DESIGNS, "strata"])
def test_batches_with_expected_states_have_the_predictors_integrals(design):
    rng = np.random.default_rng(0)
    if design == "strata":
        paths = follow_up.censored(follow_up.cohort("arm", 600, rng), "treated")
    else:
        paths = censoring.censored(censoring.hidden(censoring.whole_cohort(600, True, rng), design, rng))
    size = len(paths.states)
    basis = cf.BSpline(5).bind(paths._records.censoring.window)
    expected = kernels.basis_integrals(paths.pack(), basis, size)
    batches = list(paths.batches(256, 0, unknown="expected"))
    assert len({padded.states.shape for _, padded in batches}) <= 2
    for rows, padded in batches:
        assert_close(kernels.basis_integrals(padded, basis, size), expected[rows], 1e-6)
        assert_close(padded.weights, rows >= 0)
