from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.base import clone
from support import assert_close, cohort

import cfda_jax as cf
from benchmarks import prediction

MONOMIALS = cf.FunctionBasis(lambda _, u: u ** jnp.arange(4))
TIMES = np.linspace(0, 6, 13)


def decays(rates, u):
    return jnp.exp(-rates * u)


@pytest.mark.parametrize("kind", [cf.OptimalEncoding, cf.CategoricalMFPCA])
def test_the_monomials_are_the_polynomials(kind):
    paths = cohort(weighted=True)
    ours, theirs = (kind(basis, 3).fit(paths) for basis in (MONOMIALS, cf.Polynomial(4)))
    assert_close(ours.eigenvalues_, theirs.eigenvalues_, 1e-8)
    assert_close(np.abs(ours.transform(paths)), np.abs(theirs.transform(paths)), 1e-8)


def test_it_serves_a_regression_and_real_curves():
    paths = cohort().with_covariates({"x": np.arange(60) % 2})
    ours, theirs = (cf.StateRegression("x", basis, 0).fit(paths) for basis in (MONOMIALS, cf.Polynomial(4)))
    assert_close(ours.standard_errors("x", TIMES), theirs.standard_errors("x", TIMES), 1e-8)
    curves = cf.curves.DenseCurves(np.random.default_rng(0).normal(size=(30, 20)).cumsum(axis=1))
    ours, theirs = (cf.curves.UFPCA(2, basis=basis).fit(curves) for basis in (MONOMIALS, cf.Polynomial(4)))
    assert_close(ours.eigenvalues_, theirs.eigenvalues_, 1e-8)
    with pytest.raises(cf.DataError, match="follow from the others"):
        cf.StateRegression("x", cf.FunctionBasis(lambda _, u: jnp.stack([u, 2 * u]))).fit(paths)


def test_jumps_between_cells_are_exact():
    halves = cf.FunctionBasis(lambda _, u: jnp.stack([u < 0.25, u >= 0.25]))
    ours, theirs = (cf.OptimalEncoding(basis, 2).fit(cohort()) for basis in (halves, cf.Step([0, 1.5, 6])))
    assert_close(ours.G_, theirs.G_)


def test_gradients_in_the_parameters(x64):
    padded, rates = cohort().pad(), np.array([0.0, 2.0, -3.0])
    bound = cf.FunctionBasis(decays, rates).bind((0, 6))
    assert jax.tree.leaves(bound) == [rates]

    def first(basis):
        return cf.kernels.encode(padded, basis, 4, 1).eigenvalues[0]

    def refit(own):
        return cf.OptimalEncoding(replace(bound, parameters=own), 1).fit(cohort()).eigenvalues_[0]

    slopes = [(refit(rates + step) - refit(rates - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    assert_close(jax.grad(first)(bound).parameters, slopes, 1e-5)
    assert_close(jax.grad(lambda own: first(cf.FunctionBasis(decays, own).bind((0, 6))))(rates), slopes, 1e-5)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda _, u: jnp.stack([u, jnp.log(u - 0.5)]), "function 1 is nan at u = 0.001"),
        (lambda _, u: u, r"of shape \(\)"),
        (lambda _, u: jnp.eye(2) * u, r"of shape \(2, 2\)"),
        (lambda _, u: np.array([1, np.sin(u)]), "jax.numpy"),
        (3, "function is 3"),
    ],
)
def test_bad_functions(function, message):
    with pytest.raises(cf.DataError, match=message):
        cf.OptimalEncoding(cf.FunctionBasis(function)).fit(cohort())


def test_more_detail_than_the_cells_hold():
    basis = cf.FunctionBasis(lambda _, u: jnp.stack([u, jnp.sin(300 * u)]))
    places = np.linspace(0, 1, 1000)
    assert np.std(basis.bind((0, 1))(places)[:, 1] - np.sin(300 * places)) < 5e-3
    with pytest.warns(cf.DataWarning, match="function 1 has more detail than 32 cells"):
        basis.set_params(cells=32).bind((0, 1))
    assert_close(basis.set_params(cells=256).bind((0, 6))(TIMES)[:, 1], np.sin(50 * TIMES), 1e-5)


def test_a_saved_model_needs_no_function(tmp_path):
    model = clone(cf.OptimalEncoding(cf.FunctionBasis(decays, jnp.array([0.0, 2.0])), 2)).fit(cohort())
    model.save(tmp_path / "m")
    loaded = cf.load(tmp_path / "m")
    np.testing.assert_array_equal(loaded.transform(cohort(seed=1)), model.transform(cohort(seed=1)))
    assert_close(loaded.encoding(TIMES), model.encoding(TIMES))
    assert_close(clone(loaded).fit(cohort()).eigenvalues_, model.eigenvalues_)


@pytest.mark.slow
def test_six_learned_functions_beat_twelve_splines():
    assert prediction.learned_over_splines(1000) > 1.01


@pytest.mark.slow
def test_any_optimizer_of_optax_and_bad_requests():
    paths, start = cf.simulate.birth_death(300, random_state=0), cf.FunctionBasis(decays, np.array([6.0]))
    learned = cf.learn_basis(paths, start, 1, 6, optax.lbfgs())
    before, after = (cf.OptimalEncoding(basis, 1).fit(paths).eigenvalues_[0] for basis in (start, learned))
    assert after > 1.1 * before
    with pytest.raises(cf.DataError, match="no parameters to learn"):
        cf.learn_basis(paths, MONOMIALS, 1)


@pytest.mark.slow
def test_a_single_step_of_learning_is_used():
    paths = cf.simulate.birth_death(300, random_state=0)
    start = cf.FunctionBasis(lambda rates, u: jnp.exp(-rates * u), jnp.array([0.0, 2.0]))
    bases = start, cf.learn_basis(paths, start, 1, steps=1)
    before, after = (cf.OptimalEncoding(basis, 1).fit(paths).eigenvalues_[0] for basis in bases)
    assert after > before
