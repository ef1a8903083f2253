"""Runs in Dynamax's environment, and saves the warm times and the results of its filter beside the inputs."""

import sys
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.hidden_markov_model import hmm_filter

REPEATS = 7


def log_likelihood(rates: jax.Array, log_emissions: jax.Array, initial: jax.Array) -> jax.Array:
    """Filter paths whose visits are 1 apart. The compiler drops the filtered probabilities, which are not returned."""
    transition_matrix = jax.scipy.linalg.expm(rates - jnp.diag(rates.sum(axis=1)))
    return jax.vmap(hmm_filter, (None, None, 0))(initial, transition_matrix, log_emissions).marginal_loglik.sum()


def warm_seconds(function: Callable[..., object], arguments: list[jax.Array]) -> float:
    """Give the median time, after a first call."""
    seconds = []
    for _ in range(REPEATS + 1):
        started = time.perf_counter()
        jax.block_until_ready(function(*arguments))
        seconds.append(time.perf_counter() - started)
    return float(np.median(seconds[1:]))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = Path(sys.argv[1])
    inputs = np.load(folder / "inputs.npz")
    arguments = [jnp.asarray(inputs[name]) for name in ("rates", "log_emissions", "initial")]
    alone = jax.jit(log_likelihood)
    both = jax.jit(jax.value_and_grad(log_likelihood, (0, 1)))
    value, (by_rate, by_emission) = both(*arguments)
    seconds = [warm_seconds(function, arguments) for function in (alone, both)]
    np.savez(folder / "results.npz", seconds=seconds, value=value, by_rate=by_rate, by_emission=by_emission)
