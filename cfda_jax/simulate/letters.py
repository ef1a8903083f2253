"""Simulated hospital discharge letters.

The real letters are not public. The transition table, the cluster sizes and the quantiles of duration below are those
published with the slides' study of clustering by mixtures of Markov processes. How the clusters differ is invented.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.data.aliases import RandomState
from cfda_jax.data.metadata import TimeScale
from cfda_jax.errors import check_count
from cfda_jax.simulate.walk import walk

STATES = range(1, 9)
# The number of jumps from each state, in its row, to each other.
TRANSITIONS = np.array(
    [
        [0, 93042, 201, 0, 0, 0, 0, 335306],
        [0, 0, 90453, 2849, 32, 0, 0, 317],
        [0, 0, 0, 100452, 113, 974, 1, 73],
        [0, 0, 0, 0, 92351, 6629, 191, 6694],
        [0, 0, 0, 0, 0, 76523, 887, 15353],
        [0, 0, 0, 0, 0, 0, 81180, 3184],
        [0, 0, 0, 0, 0, 0, 0, 82398],
        [0, 0, 0, 0, 0, 0, 0, 0],
    ]
)
CLUSTER_SIZES = np.array([37783, 23159, 358498, 23844])
# The published deciles up to 70% belong to the three letters in four that go straight from state 1 to state 8.
DICTATION_LEVELS = [0, 0.01, 0.132, 0.264, 0.396, 0.528, 0.660, 0.792, 0.923, 0.99, 0.9999, 1]
DICTATION_SECONDS = [1, 30, 47, 57, 69, 90, 147, 383, 2643, 4e4, 2e6, 8.9e7]
# The median seconds in states 2 to 7. The clusters have a long queue for typing, a long queue for validation, a brisk
# pace, and a late dispatch.
MEDIANS = np.array(
    [
        [4.2e5, 600, 2.0e4, 90, 1.0e4, 60],
        [2.0e4, 2400, 5.5e5, 900, 1.0e4, 60],
        [9.0e4, 200, 1.0e5, 30, 1.5e3, 15],
        [4.0e4, 600, 6.0e4, 90, 4.5e5, 1500],
    ]
)
# The standard deviation of the logarithms of these times.
LOG_SPREAD = 1.0
# The clusters' jumps are rescaled so many times.
N_RESCALINGS = 100
# Divisors are raised to this, so that 0 / 0 gives 0.
TINY = 1e-300


def _normalised(counts: Float[np.ndarray, "cluster from to"]) -> Float[np.ndarray, "cluster from to"]:
    return counts / counts.sum(axis=-1, keepdims=True).clip(TINY)


def _transition_matrices(initial: Float[np.ndarray, " state"]) -> Float[np.ndarray, "cluster from to"]:
    """Let the clusters lean to different routes, and rescale them until together they make the published table."""
    matrices = np.tile(TRANSITIONS.astype(float), (len(CLUSTER_SIZES), 1, 1))
    # The indices are those of the cluster and of two states, whose labels are 1 higher.
    matrices[[0, 1, 3], 0, 7] *= 0.002  # hardly any but brisk letters are sent straight after dictation
    matrices[1, 4, 7] *= 3  # those that queue for validation are more often sent straight after it
    matrices[2, 3, 5:] *= 3  # brisk ones more often skip validation
    matrices[3, 3:6, 7] *= 0.1  # those with a late dispatch seldom skip the preparation
    for _ in range(N_RESCALINGS):
        matrices = _normalised(matrices)
        expected_visits = initial @ np.linalg.inv(np.eye(len(STATES)) - matrices)
        expected_jumps = np.einsum("c,cx,cxy->xy", CLUSTER_SIZES, expected_visits, matrices)
        matrices *= TRANSITIONS / expected_jumps.clip(TINY)
    return _normalised(matrices)


def _draw_seconds(
    rng: np.random.Generator, clusters: Int[np.ndarray, " stay"], codes: Int[np.ndarray, " stay"]
) -> Float[np.ndarray, " stay"]:
    """Draw a dictation from the published quantiles, and any later stay from its cluster's lognormal law."""
    dictations = np.exp(np.interp(rng.random(len(codes)), DICTATION_LEVELS, np.log(DICTATION_SECONDS)))
    later_stays = MEDIANS[clusters, codes - 1] * rng.lognormal(0, LOG_SPREAD, len(codes))
    return np.where(codes == 0, dictations, later_stays.clip(1))


def discharge_letters(n: int = 443_325, random_state: RandomState = 0, *, return_labels: bool = False) -> Any:
    """Simulate hospital discharge letters from four hidden clusters, with times in seconds.

    A letter is dictated (state 1), waits (2), is typed (3), waits (4), is validated (5), waits (6), is prepared (7) and
    is sent (8), which ends its path. Most skip from 1 to 8.

    Parameters
    ----------
    n : int
        The number of paths.
    random_state : int, Generator or None
        The seed of the random draws.
    return_labels : bool
        Whether to return each path's cluster too.

    Returns
    -------
    Trajectories, or (Trajectories, ndarray)
        The simulated cohort, and its clusters if they are asked for.

    Examples
    --------
    >>> discharge_letters(1000).states
    (1, 2, 3, 4, 5, 6, 7, 8)
    """
    check_count("n", n)
    rng = np.random.default_rng(random_state)
    # As many letters start in a state as it has more exits than entries.
    n_starts = (TRANSITIONS.sum(axis=1) - TRANSITIONS.sum(axis=0)).clip(0)
    initial = n_starts / CLUSTER_SIZES.sum()
    clusters = rng.choice(len(CLUSTER_SIZES), n, p=CLUSTER_SIZES / CLUSTER_SIZES.sum())
    matrices = _transition_matrices(initial)
    walks = walk(rng, clusters, initial, matrices, partial(_draw_seconds, rng), ends=np.full(n, np.inf))
    paths = Trajectories(replace(walks.to_records(STATES, "discharge letters"), scale=TimeScale("seconds")))
    return (paths, clusters) if return_labels else paths
