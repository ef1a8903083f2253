"""The kernels that research builds on: what their gradients cost, in time and in memory."""

import subprocess
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np

import cfda_jax as cf
from benchmarks.measure import compare, in_turn, on_log_time, peak_memory, report, warm
from benchmarks.peers import peer_python


def encoding(letters: cf.Trajectories) -> None:
    def value(packed: cf.Packed, weights: jax.Array, times: list[jax.Array], basis: object) -> jax.Array:
        buckets = tuple(paths._replace(times=own) for paths, own in zip(packed.buckets, times, strict=True))
        return cf.kernels.encode(replace(packed, buckets=buckets).with_weights(weights), basis, 8, 5).eigenvalues.sum()

    packed = on_log_time(letters).pack()
    point = packed, packed.weights, [own.times for own in packed.buckets], cf.BSpline(8).bind((0, 18.5))
    alone, both = (partial(jax.jit(own), *point) for own in (value, jax.value_and_grad(value, (1, 2, 3))))
    _, before, peak = peak_memory(both)
    compare("encode with its gradient, over its value", *in_turn(both, alone, 5), 3.5, "times")
    report("its working memory, with the compiler's", peak - before, "GiB", 1)


def fixed_point(letters: cf.Trajectories) -> None:
    """From a rough fit to a few of the letters."""
    start = cf.MarkovMixture(4, "exponential", random_state=0, tol=1e-4).fit(letters[:20_000]).parameters_
    packed = letters.pack()

    def share(weights: jax.Array, power: float, packed: cf.Packed) -> jax.Array:
        warped = packed.with_weights(weights).map_times(lambda times: power * times)
        return cf.kernels.em(start, warped).weights[0]

    alone, both = (
        partial(jax.jit(own), packed.weights, 1.0, packed) for own in (share, jax.value_and_grad(share, (0, 1)))
    )
    compare("em with its gradient, over its value", *in_turn(both, alone, 1), 3, "times")
    busy = (cf.describe.jump_counts(letters).to_numpy() > 1).astype(float)
    higher, lower = (alone.func(packed.weights + step * busy, 1.0, packed) for step in (1e-3, -1e-3))
    np.testing.assert_allclose(both()[1][0] @ busy, (higher - lower) / 2e-3, rtol=1e-5)


def hidden(n_paths: int = 100_000, n_visits: int = 10, n_states: int = 5) -> None:
    rng = np.random.default_rng(0)
    times = rng.exponential(size=(n_paths, n_visits)).cumsum(axis=1)
    emissions = rng.normal(size=(n_paths, n_visits, n_states))

    @jax.jit
    @partial(jax.value_and_grad, argnums=(0, 1))
    def both(generator: jax.Array, emissions: jax.Array, times: jax.Array) -> jax.Array:
        return cf.kernels.hidden_states(generator, times, emissions, np.ones(n_states) / n_states).log_likelihoods.sum()

    generator = rng.random((n_states, n_states))
    whole, tenth = (partial(both, generator, emissions[:size], times[:size]) for size in (n_paths, n_paths // 10))
    report("hidden states with their gradient: peak memory of the process", peak_memory(whole)[2], "GiB", 1)
    compare("the same, over a tenth of the paths", *in_turn(whole, tenth, 1), 12, "times")


def _dynamax_results(**inputs: np.ndarray) -> dict[str, np.ndarray]:
    """Run Dynamax 1.0.3 in an environment of its own, on the same JAX."""
    python = peer_python("dynamax", "dynamax==1.0.3", f"jax=={jax.__version__}")
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "inputs.npz"), **inputs)
        subprocess.run([python, Path(__file__).with_name("dynamax_peer.py"), folder], check=True)
        with np.load(Path(folder, "results.npz")) as results:
            return dict(results)


def beside_dynamax(n_paths: int, n_visits: int, n_states: int = 5) -> None:
    """Time the summed log-likelihood on an even grid, alone and with its gradient in the rates and the emissions.

    Dynamax takes one exponential for all steps. `hidden_states` does not know that the grid is even.
    """
    rng = np.random.default_rng(0)
    rates = rng.random((n_states, n_states)) * (1 - np.eye(n_states))
    log_emissions = rng.normal(size=(n_paths, n_visits, n_states))
    initial = np.ones(n_states) / n_states
    theirs = _dynamax_results(rates=rates, log_emissions=log_emissions, initial=initial)

    def log_likelihood(rates: jax.Array, log_emissions: jax.Array, times: jax.Array) -> jax.Array:
        return cf.kernels.hidden_states(rates, times, log_emissions, initial).log_likelihoods.sum()

    arguments = jax.device_put((rates, log_emissions, np.tile(np.arange(n_visits, dtype=float), (n_paths, 1))))
    alone = partial(jax.jit(log_likelihood), *arguments)
    both = partial(jax.jit(jax.value_and_grad(log_likelihood, (0, 1))), *arguments)
    value, (by_rate, by_emission) = both()
    np.testing.assert_allclose(value, theirs["value"], rtol=1e-11)
    np.testing.assert_allclose(by_rate, theirs["by_rate"], atol=1e-9 * np.abs(by_rate).max())
    np.testing.assert_allclose(by_emission, theirs["by_emission"], atol=1e-11)

    their_seconds_alone, their_seconds = theirs["seconds"]
    name = f"{n_paths:,} x {n_visits:,} visits with the gradient, over Dynamax's"
    compare(name, warm(both), their_seconds, 4, "times")
    compare("the same, the value alone", warm(alone), their_seconds_alone, 4, "times")


def main() -> None:
    warnings.simplefilter("ignore", cf.DataWarning)
    with jax.enable_x64(True):
        hidden()
        beside_dynamax(100_000, 10)
        beside_dynamax(80, 1300)
        letters = cf.simulate.discharge_letters()
        encoding(letters)
        fixed_point(letters)


if __name__ == "__main__":
    main()
