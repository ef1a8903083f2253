"""Exponentials from shared tables, and the hidden chains that take them, against arithmetic with 100 digits."""

import decimal
import math
from decimal import Decimal
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close

from cfda_jax import kernels
from cfda_jax.kernels.markov import hidden
from cfda_jax.kernels.markov.shared_exponential import shared_exponential, tables_for

DIGITS = decimal.Context(prec=100, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)
STEP = Decimal("1e-25")
as_decimals = np.vectorize(lambda number: Decimal(float(number)), otypes=[object])


@pytest.fixture(autouse=True)
def many_digits(x64):
    with decimal.localcontext(DIGITS):
        yield


def exact_exponential(rates, length):
    """Sum Taylor's series of the generator itself, for a tiny step, and square it back."""
    intensities = (rates - np.diag(rates.sum(axis=1))) * length
    n_halvings = int(abs(intensities).max()).bit_length() + 12
    matrix = term = as_decimals(np.eye(len(rates)))
    for order in range(1, len(rates) + 16):
        term = term @ intensities / (order * 2**n_halvings)
        matrix = matrix + term
    for _ in range(n_halvings):
        matrix = matrix @ matrix
    return matrix


def exact_log_likelihood(rates, times, log_emissions, initial):
    probs = initial
    for length, logs in zip(np.diff(times, prepend=times[0]), log_emissions, strict=True):
        probs = probs @ exact_exponential(rates, length) * np.exp(logs)
    return probs.sum().ln()


def exact_derivatives(function):
    """Give the value of a function of one number at 0, and its first two derivatives."""
    below, value, above = (function(step) for step in (-STEP, 0, STEP))
    return np.array([value, (above - below) / (2 * STEP), (above - 2 * value + below) / STEP**2], float)


@jax.jit
def from_tables(rates, lengths):
    return jnp.moveaxis(shared_exponential(tables_for(rates, lengths), lengths), -1, 0)


GENERATORS = {
    "plain": np.array([[0, 0.7, 0.3, 0.1], [0.4, 0, 0.6, 0], [0.5, 0.5, 0, 0.2], [0.1, 0, 2, 0]]),
    "stiff": np.array([[0, 1e8, 1e-8, 0], [3e7, 0, 1, 0], [1e-4, 0, 0, 1e-8], [0, 1e-6, 0, 0]]),
    "stiff and absorbing": np.array([[0, 1e8, 0, 1], [0, 0, 1e-8, 0], [0, 1e3, 0, 1e-3], [0, 0, 0, 0]]),
    "defective": np.eye(4, k=1),
    "still": np.zeros((4, 4)),
}
# The tables are large for so many lengths, of which the first few are checked.
LENGTHS = np.resize([0, 1e-14, 1e-9, 3e-7, 0.01, 0.25, 1, 7.3, 255.9, 1e4, 1e9], 70_000)


@pytest.mark.parametrize("name", GENERATORS)
@pytest.mark.parametrize("n_lengths", [11, len(LENGTHS)])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_entry_has_a_small_relative_error(name, n_lengths, dtype):
    rates, lengths = GENERATORS[name].astype(dtype), LENGTHS[:n_lengths].astype(dtype)
    matrices = from_tables(rates, lengths)[:11]
    expected = np.array([exact_exponential(as_decimals(rates), Decimal(float(t))) for t in lengths[:11]], float)
    assert matrices.dtype == dtype
    # A probability exp(-x) moves by x roundings when its length moves by one.
    allowed = 30 * np.finfo(dtype).eps * (1 - np.log(expected.clip(1e-300))) * expected
    assert (abs(matrices - expected) <= allowed + 1e6 * np.finfo(dtype).tiny).all()
    assert (matrices[0] == np.eye(4)).all()


def test_a_long_run_of_jumps_in_a_short_time_has_its_poisson_probability():
    lengths = np.array([1e-6, 0.01, 0.24, 0.26, 3])
    expected = [[math.exp(-t) * t**n_jumps / math.factorial(n_jumps) for n_jumps in range(29)] for t in lengths]
    np.testing.assert_allclose(from_tables(np.eye(30, k=1), lengths)[:, 0, :29], expected, rtol=1e-13)


@jax.jit
@jax.value_and_grad
@jax.grad
def reverse_twice(step, rates, lengths, by_rate, by_length, weights):
    return (from_tables(rates + step * by_rate, lengths + step * by_length) * weights).sum()


@pytest.mark.parametrize("name", ["plain", "defective", "still"])
def test_two_derivatives_hold_at_rates_and_lengths_of_zero_and_beyond_the_table(name):
    rng = np.random.default_rng(0)
    lengths, by_length = np.array([0, 0.125, 0.25, 0.6, 40]), rng.normal(size=5)
    by_rate, weights = rng.random((4, 4)) * (1 - np.eye(4)), rng.normal(size=(5, 4, 4))

    direction = lengths, by_rate, by_length, weights

    def exact_total(step):
        rates = as_decimals(GENERATORS[name]) + step * as_decimals(by_rate)
        moved = as_decimals(lengths) + step * as_decimals(by_length)
        return (np.array([exact_exponential(rates, length) for length in moved]) * as_decimals(weights)).sum()

    _, slope, curvature = exact_derivatives(exact_total)
    assert_close(reverse_twice(0.0, GENERATORS[name], *direction), [slope, curvature], 1e-12)


RNG = np.random.default_rng(1)
GAPS = np.array([[0, 1e-9, 0, 2e-3, 1], [0, 0.5, 1.5, 0, 0], [0, 1e-5, 40, 3, 900]])
LOG_EMISSIONS = RNG.normal(0, 3, (3, 5, 4)) - 800 * (RNG.random((3, 5, 4)) < 0.3)
INITIAL = np.array([0.6, 0.4, 0, 0])
BY_LOG_RATE, BY_EMISSION = RNG.normal(size=(4, 4)), RNG.normal(size=(3, 5, 4))


def moved_log_likelihoods(step, rates, n_copies):
    times = jnp.tile(GAPS.cumsum(axis=1) * (1 + step), (n_copies, 1))
    log_emissions = jnp.tile(LOG_EMISSIONS + step * BY_EMISSION, (n_copies, 1, 1))
    return kernels.hidden_states(rates * (1 + step * BY_LOG_RATE), times, log_emissions, INITIAL).log_likelihoods[:3]


@partial(jax.jit, static_argnums=1)
def two_derivatives(rates, n_copies):
    log_likelihoods = partial(moved_log_likelihoods, rates=rates, n_copies=n_copies)
    return jnp.stack([log_likelihoods(0.0), *jax.jvp(jax.jacrev(log_likelihoods), (0.0,), (1.0,))])


@pytest.mark.parametrize("name", GENERATORS)
@pytest.mark.parametrize("n_copies", [1, 20], ids=["directly", "from tables"])
def test_hidden_chains_are_right_to_second_order_for_any_rates_and_lengths(name, n_copies):
    expected = []
    for times, log_emissions, by_emission in zip(GAPS.cumsum(axis=1), LOG_EMISSIONS, BY_EMISSION, strict=True):

        def moved(step, times=times, log_emissions=log_emissions, by_emission=by_emission):
            rates = as_decimals(GENERATORS[name]) * (1 + step * as_decimals(BY_LOG_RATE))
            logs = as_decimals(log_emissions) + step * as_decimals(by_emission)
            return exact_log_likelihood(rates, as_decimals(times) * (1 + step), logs, as_decimals(INITIAL))

        expected.append(exact_derivatives(moved))
    np.testing.assert_allclose(two_derivatives(GENERATORS[name], n_copies).T, expected, rtol=1e-11, atol=1e-11)


def test_shared_and_separate_generators_agree_in_tiles_and_under_vmap(monkeypatch):
    rng = np.random.default_rng(2)
    times, log_emissions = rng.exponential(size=(7, 11)).cumsum(axis=1), rng.normal(size=(7, 11, 4))
    generators = np.stack([GENERATORS["plain"], 300 * GENERATORS["defective"]])

    def total(generator):
        posterior = kernels.hidden_states.__wrapped__(generator, times, log_emissions, INITIAL)
        return posterior.log_likelihoods.sum() + jnp.sin(posterior.probabilities).sum(), posterior

    def with_separate(generator):
        return total(jnp.broadcast_to(generator, (7, 4, 4)))

    separate = jax.jit(jax.grad(with_separate, has_aux=True))
    expected = jax.tree.map(lambda *leaves: np.stack(leaves), *map(separate, generators))
    monkeypatch.setattr(hidden, "TILE_NUMBERS", 400)
    monkeypatch.setattr(hidden, "BLOCK_NUMBERS", 100)
    jax.tree.map(assert_close, jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(generators), expected)


@pytest.mark.parametrize("is_shared", [True, False])
def test_a_path_with_nan_or_no_end_leaves_the_others_alone(is_shared):
    times, log_emissions = np.tile([0, 1, 30.0], (30, 1)), np.tile(LOG_EMISSIONS[0, :3], (30, 1, 1))
    times[1, 2], times[2, 2], log_emissions[3, 1, 0] = np.nan, np.inf, np.nan
    rates = GENERATORS["plain"]
    posterior = kernels.hidden_states(rates if is_shared else np.tile(rates, (30, 1, 1)), times, log_emissions, INITIAL)
    expected = exact_log_likelihood(*map(as_decimals, (rates, times[0], log_emissions[0], INITIAL)))
    assert_close(posterior.log_likelihoods[0], float(expected), 1e-13)
    assert np.isnan(posterior.log_likelihoods[1:4]).all()
    assert np.isnan(posterior.probabilities[1:4]).all()
