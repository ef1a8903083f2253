"""What is regressed: each individual's V or, under censoring, its pseudo-value, in orthonormal coordinates."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from cfda_jax.basis.base import BoundBasis
from cfda_jax.data.records import Records
from cfda_jax.engine.runner import Runner
from cfda_jax.estimator.projection import features_of, project
from cfda_jax.kernels.scores import Projection
from cfda_jax.occupation.events import events_on
from cfda_jax.occupation.influence import Influence
from cfda_jax.occupation.losses import LogWeights
from cfda_jax.occupation.product_limit import estimate_chains
from cfda_jax.occupation.rewards import feature_rewards, grid_for, step_integrals
from cfda_jax.occupation.survey import Survey

Responses = Callable[[Records], Float[np.ndarray, "path feature"]]


def whole_responses(runner: Runner, basis: BoundBasis, whitening: np.ndarray, n_states: int) -> Responses:
    vectors = np.kron(np.eye(n_states), whitening)
    onto = Projection(features_of(basis, n_states, runner.dtype), np.zeros(len(vectors)), vectors)
    return lambda records: project(runner, records, onto)


def pseudo_values(
    runner: Runner, data: object, survey: Survey, basis: BoundBasis, whitening: np.ndarray, log_weights: LogWeights
) -> Responses:
    """The estimated mean, plus the total weight times the mean's derivative in the individual's weight."""
    grid = grid_for(survey, basis)
    logs, gains = log_weights.for_chain(grid), step_integrals(grid, basis) @ whitening.T
    estimate = estimate_chains(runner, data, survey, grid, True, logs)[0]
    mean = (estimate.laws.T @ gains).ravel()
    influences = [
        Influence(chain, chain.expected(feature_rewards(gains, size)))
        for chain, size in zip(estimate.chains, survey.processes.sizes, strict=True)
    ]

    def responses(records: Records) -> np.ndarray:
        found = np.zeros((len(records), len(survey.states), basis.size))
        for influence, part, selector in zip(
            influences, survey.processes.split(records), survey.processes.selectors(), strict=True
        ):
            events = events_on(part, grid.times).carrying(logs)
            own = influence.summed(events, events.owners, len(records), np.full(len(events.owners), survey.weight))
            found += selector.T @ own.reshape(len(records), len(selector), -1)
        return found.reshape(len(records), -1) + mean

    return responses
