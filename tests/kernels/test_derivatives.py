from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special, stats
from support import TWO_CHAINS, assert_close, cohort, plain_log_densities, two_chains

import cfda_jax as cf
from cfda_jax.kernels.markov.laws import LAWS

pytestmark = pytest.mark.usefixtures("x64")


def differences(function, step):
    """The derivative at 0, by central differences of eighth order."""
    values = [function(multiple * step) for multiple in (-4, -3, -2, -1, 1, 2, 3, 4)]
    weights = np.array([3, -32, 168, -672, 672, -168, 32, -3]) / (840 * step)
    return jax.tree.map(lambda *leaves: np.tensordot(weights, np.array(leaves), 1), *values)


@pytest.mark.parametrize(
    ("name", "kernel", "basis"),
    [
        ("care", cf.kernels.encode, cf.BSpline(9)),  # knots at 3, 6, ..., where jumps fall
        ("biofam", cf.kernels.encode, cf.BSpline(8)),
        ("care", cf.kernels.mfpca, cf.BSpline(9)),
    ],
)
@pytest.mark.slow
def test_components_match_finite_differences(name, kernel, basis, request):
    paths, rng = request.getfixturevalue(name), np.random.default_rng(0)
    padded, bound = paths.pad(), basis.bind((paths.starts[0], paths.ends[0]))
    padded = cf.Padded(*(np.concatenate([own, own[:1] * (place < 2)]) for place, own in enumerate(padded)))
    inner = (padded.times > bound.window[0]) & (padded.times < bound.window[1])
    directions = (
        rng.normal(size=inner.shape) * inner,
        rng.normal(size=len(inner)) * padded.weights,
        rng.normal(size=len(bound.knots)),
    )

    def moved(steps):
        times, weights, knots = (step * direction for step, direction in zip(steps, directions, strict=True))
        changed = padded._replace(times=padded.times + times, weights=padded.weights + weights)
        return kernel(changed, replace(bound, knots=bound.knots + knots), len(paths.states), 3)

    forward = jax.jit(jax.jacfwd(moved))(jnp.zeros(3))
    # Weights move the results least, so their differences need a longer step to stand above rounding.
    for place, (unit, size) in enumerate(zip(np.eye(3), (1e-3, 2e-2, 1e-3), strict=True)):
        for found, expected in zip(forward, differences(lambda step, unit=unit: moved(step * unit), size), strict=True):
            assert_close(found[..., place], expected, 1e-6)
    backward = jax.jit(jax.grad(lambda steps: sum(own.ravel()[:40].sum() for own in moved(steps))))(jnp.zeros(3))
    assert_close(backward, sum(own.reshape(-1, 3)[:40].sum(axis=0) for own in forward), 1e-8)


@pytest.mark.parametrize(
    ("kernel", "estimator"), [(cf.kernels.encode, cf.OptimalEncoding), (cf.kernels.mfpca, cf.CategoricalMFPCA)]
)
def test_kernels_equal_the_estimators_with_hard_and_soft_states_and_under_vmap(kernel, estimator):
    paths = cohort(weighted=True)
    model, padded = estimator(cf.BSpline(7), 3).fit(paths), paths.pad()
    soft = padded._replace(states=jax.nn.one_hot(padded.states, 4))
    batched = jax.vmap(lambda weights: kernel(padded._replace(weights=weights), model.basis_, 4, 3))(
        np.outer([1, 5], padded.weights)
    )
    for found in (kernel(soft, model.basis_, 4, 3), jax.tree.map(lambda own: own[1], batched)):
        for own, expected in zip(found, (model.eigenvalues_, model.coefficients_, model.transform(paths)), strict=True):
            assert_close(own, expected, 1e-9)
    single = kernel(padded._replace(times=padded.times.astype(np.float32)), model.basis_, 4, 3)
    assert {own.dtype for own in single} == {np.dtype(np.float32)}
    assert_close(single.eigenvalues, model.eigenvalues_, 1e-4)


def test_gradients_reach_what_is_in_front_of_soft_states():
    padded, basis = cohort().pad(), cf.BSpline(7).bind((0, 6))

    @jax.jit
    def top(sharpness):
        states = jax.nn.softmax(sharpness * jax.nn.one_hot(padded.states, 4)) * (padded.states >= 0)[..., None]
        return cf.kernels.encode(padded._replace(states=states), basis, 4, 2).eigenvalues.sum()

    assert_close(jax.grad(top)(2.0), differences(lambda step: top(2 + step), 1e-3), 1e-7)


def test_whole_matrices_singular_or_with_equal_eigenvalues():
    rng = np.random.default_rng(0)
    F, G = (own @ own.T for own in (rng.normal(size=(5, 9)), rng.normal(size=(5, 3))))
    values, vectors = cf.kernels.top_eigenpairs(np.pad(G, (0, 2)), np.pad(F, (0, 2)), 2)
    assert_close(values, linalg.eigvalsh(G, F)[:-3:-1])
    assert_close(vectors[:, :5] @ F @ vectors[:, :5].T, np.eye(2))

    def projector(step):
        found = cf.kernels.top_eigenpairs(np.diag([2.0, 2, 1, 0, 0]) + step * G, np.eye(5) + step * F, 2).vectors
        return found.T @ found

    assert_close(jax.jacfwd(projector)(0.0), differences(projector, 1e-5), 1e-6)


def test_markov_statistics_are_the_descriptive_ones():
    paths = cohort()
    found = cf.kernels.markov_statistics(paths.pad(), 4)
    assert_close(found.transitions.sum(axis=0), cf.describe.transition_counts(paths))
    assert_close(found.times, cf.describe.time_spent(paths))


@pytest.mark.parametrize("sojourn", ["exponential", "gamma", "lognormal"])
@pytest.mark.slow
def test_the_mixture_likelihood_and_em_are_differentiable(sojourn):
    paths, rng = two_chains(40, end=2.0), np.random.default_rng(0)
    start = cf.kernels.MixtureParameters(*(np.array(own, float) for own in TWO_CHAINS.values()), np.full((2, 4), 1.3))
    padded, steps = paths.pad(), 0 if sojourn == "gamma" else 2
    plain = plain_log_densities(paths, *start[: 3 if sojourn == "exponential" else 4], sojourn=sojourn)
    assert_close(cf.kernels.mixture_log_likelihood(start, padded, sojourn), special.logsumexp(plain, axis=1).sum())

    def heights(parameters, times, weights):
        changed = padded._replace(times=times, weights=weights)

        def step(current, _):
            return cf.kernels.em_step(current, changed, sojourn), None

        parameters = jax.lax.scan(step, parameters, length=steps)[0] if steps else parameters
        return cf.kernels.mixture_log_likelihood(parameters, changed, sojourn)

    point, function = (start, padded.times, padded.weights), jax.jit(jax.value_and_grad(heights, (0, 1, 2)))
    height, gradient = function(*point)
    assert all(np.isfinite(own).all() for own in jax.tree.leaves(gradient))
    assert height >= special.logsumexp(plain, axis=1).sum() + (1 if steps else -1e-9)
    direction = jax.tree.map(lambda own: own * rng.normal(size=own.shape), (start, np.ones(40), padded.weights))
    direction = direction[0], padded.times * direction[1][:, None], direction[2]
    expected = differences(lambda step: function(*jax.tree.map(lambda a, b: a + step * b, point, direction))[0], 1e-4)
    assert_close(sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, direction))), expected, 1e-6)


def test_the_gamma_survival_function_is_scipys():
    shape, x = np.meshgrid([0.01, 0.5, 1, 7, 40, 100], np.geomspace(1e-8, 500, 400))
    law = LAWS["gamma"]
    found = law.log_survival(jnp.log(x), jnp.asarray(shape), jax.scipy.special.gammaln(shape))
    np.testing.assert_allclose(found, stats.gamma.logsf(x, shape), rtol=1e-9, atol=1e-9)
