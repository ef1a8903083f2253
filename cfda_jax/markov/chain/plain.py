"""The closed forms of a chain with exact times and no covariates."""

import numpy as np
from jaxtyping import Float

from cfda_jax.arrays import ratio
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.aliases import States
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import listing, show, warn
from cfda_jax.kernels.markov.mixture import MixtureParameters, Statistics, joint_log_densities
from cfda_jax.markov.bfgs import Uncertainty
from cfda_jax.markov.chain.jumps import Jumps
from cfda_jax.markov.chain.rates import Rates
from cfda_jax.markov.counts import Counts
from cfda_jax.markov.sandwich import LEAST_INDIVIDUALS


def closed_form_chain(counts: Counts, ended: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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


def plain_rates(
    states: States,
    rates: Float[np.ndarray, "from to"],
    counts: Float[np.ndarray, "from to"],
    covariance: Float[np.ndarray, "jump jump"] | None,
) -> Rates:
    """Without a `covariance` of the log rates, they have the model's, which rests on these counts of jumps."""
    origins, targets = np.nonzero(rates > 0)
    jumps = Jumps(states, origins, targets, np.zeros(len(states), bool))
    if covariance is None:
        covariance = np.diag(1 / counts[origins, targets])
    uncertainty = Uncertainty(covariance, np.zeros((len(origins), 0)))
    return Rates(jumps, Terms.intercept(), np.log(rates[origins, targets, None]), uncertainty)


def robust_covariance(counts: Counts, scale: float) -> Float[np.ndarray, "jump jump"]:
    """Compute the sandwich of the log rates. Weights times `scale` count independent individuals.

    A path's influence on a log rate is its share of those jumps, less its share of the time in their origin. A jump
    that few make has at least the model's variance, since their influences may cancel.
    """
    assert counts.products is not None
    n_states = len(counts.states)
    origins, targets = np.nonzero(counts.jumps)
    made = counts.jumps[origins, targets]
    sums = counts.products.on(np.append(origins * n_states + targets, n_states**2 + np.arange(n_states)))
    influences = np.hstack([np.diag(1 / made), -np.diag(ratio(1, counts.times))[origins]])
    covariance = influences @ sums.products @ influences.T
    is_rare = sums.individuals[: len(made)] < LEAST_INDIVIDUALS
    return covariance + np.diag(is_rare * (1 / (made * scale) - np.diag(covariance)).clip(0))


def robust_initial_errors(counts: Counts) -> Float[np.ndarray, " state"]:
    shares, squares = counts.initial_distribution.to_numpy(), counts.initial_squares
    return np.sqrt(squares * (1 - shares) ** 2 + (squares.sum() - squares) * shares**2) / counts.initial.sum()


def log_likelihood_of_counts(runner: Runner, matrix: np.ndarray, rates: np.ndarray, counts: Counts) -> float:
    """The chain is a mixture of one, and the pooled counts stand for one path."""
    sums = np.append(counts.jumps, counts.times)
    pooled = Statistics(np.ones(1), sums[:, None], np.arange(len(sums)))
    chain = MixtureParameters._make([np.ones(1), matrix[None], rates[None], None])
    return runner.run(joint_log_densities, chain, pooled, sojourn="exponential").item()
