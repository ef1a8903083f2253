"""The closed forms of a plain chain, which has exact times, and neither covariates nor periods.

With N[x, y] jumps from x to y, N[x] from x in all, and the time T[x] in x, the estimates are

    P[x, y] = N[x, y] / N[x]        λ[x] = N[x] / T[x]
"""

import numpy as np
from jaxtyping import Float

from cfda_jax.arrays import ratio
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.aliases import States
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import listing, show, warn
from cfda_jax.kernels.markov.mixture import MixtureParameters, Statistics, joint_log_densities
from cfda_jax.markov.chain.jumps import Jumps
from cfda_jax.markov.chain.rates import EmbeddedChain, LogLinearRates
from cfda_jax.markov.counts import Counts
from cfda_jax.markov.products import statistic_columns
from cfda_jax.markov.sandwich import LEAST_INDIVIDUALS
from cfda_jax.markov.uncertainty import Uncertainty


def closed_form_chain(counts: Counts, ended: Float[np.ndarray, " state"]) -> EmbeddedChain:
    """Estimate P and λ, when so many sojourns in each state count as ended."""
    # Sojourns of no length must not make a rate infinite.
    least_times = ended * counts.instant_length
    is_too_short = (counts.times < least_times) & (counts.instant > 0)
    if is_too_short.any():
        states = [counts.states[code] for code in np.flatnonzero(is_too_short)]
        warn(
            f"The sojourns in state {listing(states)} mostly last no time. They count as "
            f"{show(counts.instant_length)} on average, half the shortest that has a length."
        )
    times = np.where(is_too_short, least_times, counts.times)
    return EmbeddedChain(
        transition_matrix=ratio(counts.jumps, counts.jumps.sum(axis=1, keepdims=True)),
        exit_rates=ratio(ended, times),
    )


def as_log_linear(
    states: States,
    jump_rates: Float[np.ndarray, "from to"],
    jump_counts: Float[np.ndarray, "from to"],
    covariance: Float[np.ndarray, "jump jump"] | None,
) -> LogLinearRates:
    """Write a plain chain as log rates with an intercept alone.

    Without a `covariance` they have the model's, in which each log rate has the variance 1 / N[x, y].
    """
    origins, targets = np.nonzero(jump_rates > 0)
    jumps = Jumps(states, origins, targets, is_exact=np.zeros(len(states), bool))
    if covariance is None:
        covariance = np.diag(1 / jump_counts[origins, targets])
    uncertainty = Uncertainty(covariance, flat_directions=np.zeros((jumps.n_jumps, 0)))
    coefficients = np.log(jump_rates[origins, targets, None])
    return LogLinearRates(jumps, Terms.intercept(), coefficients, uncertainty)


def robust_covariance(counts: Counts, scale: float) -> Float[np.ndarray, "jump jump"]:
    """Compute the sandwich of the log rates. Weights times `scale` count independent individuals.

    A path's influence on a log rate is its share of those jumps, less its share of the time in their origin. A jump
    that few make has at least the model's variance, since their influences may cancel.
    """
    assert counts.products is not None
    origins, targets = np.nonzero(counts.jumps)
    jump_counts = counts.jumps[origins, targets]
    sums = counts.products.select(statistic_columns(counts.jumps > 0))

    # This matrix turns a path's counts and times into its influences.
    to_influences = np.hstack([np.diag(1 / jump_counts), -np.diag(ratio(1, counts.times))[origins]])
    covariance = to_influences @ sums.products @ to_influences.T

    is_rare = sums.individuals[: len(jump_counts)] < LEAST_INDIVIDUALS
    model_variances = 1 / (jump_counts * scale)
    shortfalls = (model_variances - np.diag(covariance)).clip(0)
    return covariance + np.diag(is_rare * shortfalls)


def robust_initial_errors(counts: Counts) -> Float[np.ndarray, " state"]:
    """Compute the sandwich errors of the shares that start in each state."""
    shares = counts.initial_distribution.to_numpy()
    squares_inside = counts.initial_squares
    squares_outside = squares_inside.sum() - squares_inside
    return np.sqrt(squares_inside * (1 - shares) ** 2 + squares_outside * shares**2) / counts.initial.sum()


def model_errors(
    chain: EmbeddedChain, exits: Float[np.ndarray, " state"], ended: Float[np.ndarray, " state"]
) -> tuple[Float[np.ndarray, "from to"], Float[np.ndarray, " state"]]:
    """Compute the multinomial errors of P from the number of exits, and Poisson's of λ from that of ended sojourns."""
    probabilities = chain.transition_matrix
    matrix_errors = np.sqrt(probabilities * (1 - probabilities) * ratio(1, exits)[:, None])
    return matrix_errors, chain.exit_rates * np.sqrt(ratio(1, ended))


def counts_log_likelihood(runner: Runner, chain: EmbeddedChain, counts: Counts) -> float:
    """Compute Σ N[x, y] log(λ[x] P[x, y]) - Σ T[x] λ[x].

    A mixture's kernel has this formula. The chain is a mixture of one, and the pooled counts stand for one path.
    """
    sums = np.append(counts.jumps, counts.times)
    one_path = Statistics(weights=np.ones(1), features=sums[:, None], columns=np.arange(len(sums)))
    one_cluster = MixtureParameters._make([np.ones(1), chain.transition_matrix[None], chain.exit_rates[None], None])
    return runner.run(joint_log_densities, one_cluster, one_path, sojourn="exponential").item()
