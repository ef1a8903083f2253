"""The closed forms of a chain with exact times and no covariates."""

import numpy as np
from jaxtyping import Float

from cfda_jax.aliases import States
from cfda_jax.arrays import ratio
from cfda_jax.covariates.terms import Terms
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import listing, show, warn
from cfda_jax.kernels.markov.mixture import MixtureParameters, Statistics, joint_log_densities
from cfda_jax.markov.bfgs import Uncertainty
from cfda_jax.markov.chain.jumps import Jumps
from cfda_jax.markov.chain.rates import Rates
from cfda_jax.markov.counts import Counts


def chain_of(counts: Counts, ended: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The jump matrix and the rates, when so many sojourns in each state count as ended."""
    shortest = ended * counts.instant_length
    capped = (counts.times < shortest) & (counts.instant > 0)
    if capped.any():
        warn(
            f"The sojourns in state {listing([counts.states[code] for code in np.flatnonzero(capped)])} mostly last "
            f"no time. They count as {show(counts.instant_length)} on average, half the shortest that has a length."
        )
    times = np.where(capped, shortest, counts.times)
    return ratio(counts.jumps, counts.jumps.sum(axis=1, keepdims=True)), ratio(ended, times)


def plain_rates(states: States, rates: Float[np.ndarray, "from to"], counts: Float[np.ndarray, "from to"]) -> Rates:
    origins, targets = np.nonzero(rates > 0)
    jumps, size = Jumps(states, origins, targets, np.zeros(len(states), bool)), len(origins)
    uncertainty = Uncertainty(np.diag(1 / counts[origins, targets]), np.zeros((size, 0)))
    return Rates(jumps, Terms.intercept(), np.log(rates[origins, targets, None]), uncertainty)


def log_likelihood_of_counts(runner: Runner, matrix: np.ndarray, rates: np.ndarray, counts: Counts) -> float:
    """The chain is a mixture of one, and the pooled counts stand for one path."""
    sums = np.append(counts.jumps, counts.times)
    pooled = Statistics(np.ones(1), sums[:, None], np.arange(len(sums)))
    chain = MixtureParameters._make([np.ones(1), matrix[None], rates[None], None])
    return runner.run(joint_log_densities, chain, pooled, sojourn="exponential").item()
