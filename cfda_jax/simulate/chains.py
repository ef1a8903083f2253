"""Simulates Markov chains, their mixtures, and the birth-and-death process."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.data.aliases import Label, RandomState
from cfda_jax.errors import check_choice, check_count
from cfda_jax.kernels.markov.laws import PIECEWISE
from cfda_jax.kernels.markov.pieces import Pieces, bin_hazards, hazards_before_bins
from cfda_jax.simulate.checks import (
    check_jump_rows,
    checked_distribution,
    checked_ends,
    checked_labels,
    checked_numbers,
    checked_pieces,
)
from cfda_jax.simulate.walk import Walks, walk

# Each of these draws a sojourn at the rate 1 for each shape.
_STANDARD_DRAWS = {
    "exponential": lambda rng, shapes: rng.standard_exponential(len(shapes)),
    "gamma": lambda rng, shapes: rng.standard_gamma(shapes),
    "weibull": lambda rng, shapes: rng.weibull(shapes),
    "lognormal": lambda rng, shapes: rng.lognormal(0, shapes),
}


def _draw_sojourns(
    rng: np.random.Generator,
    sojourn: str,
    rates: Float[np.ndarray, "cluster state"],
    shapes: Float[np.ndarray, "cluster state"] | Pieces,
    clusters: Int[np.ndarray, " stay"],
    codes: Int[np.ndarray, " stay"],
) -> Float[np.ndarray, " stay"]:
    """Draw the length of a stay in each of these clusters and states."""
    if not isinstance(shapes, Pieces):
        return _STANDARD_DRAWS[sojourn](rng, shapes[clusters, codes]) / rates[clusters, codes]
    # Under the piecewise law, a stay ends when its cumulative hazard reaches an exponential draw.
    thresholds = rng.standard_exponential(len(codes))
    before_bins = np.where(np.isfinite(shapes.starts), hazards_before_bins(rates, shapes), np.inf)
    bins = (before_bins[clusters, codes, 1:] <= thresholds[:, None]).sum(axis=1)
    time_in_bin = (thresholds - before_bins[clusters, codes, bins]) / bin_hazards(rates, shapes)[clusters, codes, bins]
    return shapes.starts[codes, bins] + time_in_bin


def markov_mixture(
    n: int,
    weights: ArrayLike,
    transition_matrices: ArrayLike,
    rates: ArrayLike,
    end: ArrayLike | None = None,
    initial: ArrayLike | None = None,
    states: Sequence[Label] | None = None,
    *,
    sojourn: str = "exponential",
    shapes: Any = 1.0,
    random_state: RandomState = None,
    return_labels: bool = False,
) -> Any:
    """Simulate a mixture of Markov or semi-Markov chains from time 0.

    Parameters
    ----------
    n : int
        The number of paths.
    weights : array-like of shape (cluster,)
        The share of each cluster.
    transition_matrices : array-like of shape (cluster, from, to)
        The probability of each next state.
    rates : array-like of shape (cluster, state)
        The rates, as in `MarkovMixture`.
    end : float, array-like or None
        When the paths stop. By default they go on until they are absorbed.
    initial : array-like or None
        The probability of each first state. By default all start in the first.
    states : list or None
        The labels, by default 0, 1, and so on.
    sojourn : {"exponential", "gamma", "weibull", "lognormal", "piecewise"}
        The law of the time spent in a state.
    shapes : array-like of shape (cluster, state), or a pair of arrays
        The shapes, as in `MarkovMixture`. For the piecewise law they are the starts of the bins, from 0, and the
        factors that multiply the rate in each.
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
    >>> len(markov_mixture(5, [0.5, 0.5], [[0, 1], [1, 0]], [[1, 1], [9, 9]], end=2, random_state=0))
    5
    """
    check_count("n", n)
    check_choice("sojourn", sojourn, (*_STANDARD_DRAWS, PIECEWISE))
    n_clusters = np.size(weights)
    n_states = np.shape(transition_matrices)[-1]
    matrices = checked_numbers("The transition matrix", transition_matrices, (n_clusters, n_states, n_states))
    rates = checked_numbers("rates", rates, (n_clusters, n_states))
    shapes = checked_pieces(shapes, rates) if sojourn == PIECEWISE else checked_numbers("shapes", shapes, rates.shape)
    matrices = matrices * (rates > 0)[..., None]
    check_jump_rows(matrices)
    initial = np.eye(n_states)[0] if initial is None else checked_distribution("initial", initial, n_states)
    labels = checked_labels(states, n_states)
    ends = checked_ends(end, n, matrices, initial)

    rng = np.random.default_rng(random_state)
    clusters = rng.choice(n_clusters, n, p=checked_distribution("weights", weights, n_clusters))
    walks = walk(rng, clusters, initial, matrices, partial(_draw_sojourns, rng, sojourn, rates, shapes), ends)
    paths = Trajectories(walks.to_records(labels, "paths"))
    return (paths, clusters) if return_labels else paths


def markov(
    n: int,
    transition_matrix: ArrayLike,
    rates: ArrayLike,
    end: ArrayLike | None = None,
    initial: ArrayLike | None = None,
    states: Sequence[Label] | None = None,
    *,
    random_state: RandomState = None,
) -> Trajectories:
    """Simulate a Markov jump process from time 0.

    Parameters
    ----------
    n : int
        The number of paths.
    transition_matrix : array-like of shape (from, to)
        The probability of each next state.
    rates : array-like
        The rate at which each state is left. A state with rate 0 is absorbing.
    end : float, array-like or None
        When the paths stop. By default they go on until they are absorbed.
    initial : array-like or None
        The probability of each first state. By default all start in the first.
    states : list or None
        The labels, by default 0, 1, and so on.
    random_state : int, Generator or None
        The seed of the random draws.

    Returns
    -------
    Trajectories
        The simulated cohort.

    Examples
    --------
    >>> markov(3, [[0, 1], [1, 0]], [1.0, 2.0], end=10, random_state=0).durations
    array([10., 10., 10.])
    """
    return markov_mixture(n, [1], transition_matrix, rates, end, initial, states, random_state=random_state)


def birth_death(n: int, random_state: RandomState = None) -> Trajectories:
    """Simulate paths on [0, 1] that jump once from state 0 to state 1, at a uniform time.

    Parameters
    ----------
    n : int
        The number of paths.
    random_state : int, Generator or None
        The seed of the random draws.

    Returns
    -------
    Trajectories
        The simulated cohort.

    Examples
    --------
    >>> birth_death(3, random_state=0).states
    (0, 1)
    """
    check_count("n", n)
    jump_times = np.random.default_rng(random_state).random(n)
    times = np.column_stack([np.zeros(n), jump_times, np.ones(n)])
    walks = Walks(times.ravel(), codes=np.tile([0, 1, 1], n), lengths=np.full(n, 3))
    return Trajectories(walks.to_records((0, 1), "birth-and-death paths"))
