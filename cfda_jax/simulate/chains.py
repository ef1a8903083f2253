"""Markov chains, their mixtures, and the birth-and-death process."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from cfda_jax.arrays import ratio
from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.data.aliases import Label, RandomState
from cfda_jax.data.reach import reaches
from cfda_jax.data.recoding import merge_repeats
from cfda_jax.errors import DataError, check_choice, check_count
from cfda_jax.kernels.markov.laws import PIECEWISE
from cfda_jax.kernels.markov.pieces import Pieces, bin_hazards, hazards_before_bins
from cfda_jax.simulate.walk import simulated, walk, walk_from

# Each law at rate 1.
_DRAWS = {
    "exponential": lambda rng, shapes: rng.standard_exponential(len(shapes)),
    "gamma": lambda rng, shapes: rng.standard_gamma(shapes),
    "weibull": lambda rng, shapes: rng.weibull(shapes),
    "lognormal": lambda rng, shapes: rng.lognormal(0, shapes),
}


def _numbers(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.broadcast_to(np.asarray(values, float), shape)
    except (TypeError, ValueError):
        raise DataError(f"{name} has the wrong shape.", f"Give numbers of shape {shape}.") from None
    if not (np.isfinite(array) & (array >= 0)).all():
        raise DataError(f"{name} has entries that are negative or not finite.", "Give numbers of 0 or more.")
    return array


def _law(name: str, values: ArrayLike, size: int) -> np.ndarray:
    law = _numbers(name, values, (size,))
    if abs(law.sum() - 1) > 1e-6:
        raise DataError(f"{name} sums to {law.sum():g}.", "Give probabilities that sum to 1.")
    return law / law.sum()


def _pieces(shapes: Any, rates: np.ndarray) -> Pieces:
    remedy = "Give shapes=(starts, factors), such as ([0, 1, 2], [0.1, 3, 0.5])."
    try:
        starts, factors = shapes
        starts = np.broadcast_to(np.asarray(starts, float), (rates.shape[1], np.shape(starts)[-1]))
    except (TypeError, ValueError, IndexError):
        raise DataError("The piecewise law needs the starts of its bins, and a factor for each.", remedy) from None
    if starts[:, 0].any() or not ((starts[:, 1:] > starts[:, :-1]) | (starts[:, 1:] == np.inf)).all():
        raise DataError("The starts of the bins do not rise from 0.", remedy)
    factors = _numbers("The factors", factors, (*rates.shape, starts.shape[1]))
    lasts = factors[:, np.arange(len(starts)), np.isfinite(starts).sum(axis=1) - 1]
    if ((lasts == 0) & (rates > 0)).any():
        raise DataError("The factor of a last bin is 0, so some stays would never end.", "Give a positive one.")
    return Pieces(starts, factors)


def _draw_in_pieces(
    rng: np.random.Generator, rates: np.ndarray, pieces: Pieces, cluster: np.ndarray, state: np.ndarray
) -> np.ndarray:
    """A stay ends when its cumulative hazard reaches an exponential draw."""
    draws = rng.standard_exponential(len(state))
    passed = np.where(np.isfinite(pieces.starts), hazards_before_bins(rates, pieces), np.inf)
    bins = (passed[cluster, state, 1:] <= draws[:, None]).sum(axis=1)
    rests = (draws - passed[cluster, state, bins]) / bin_hazards(rates, pieces)[cluster, state, bins]
    return pieces.starts[state, bins] + rests


def _require_absorption(matrices: np.ndarray, initial: np.ndarray) -> None:
    for matrix in matrices:
        leads_to = reaches(matrix > 0)
        is_visited = leads_to[initial > 0].any(axis=0)
        if not leads_to[is_visited][:, ~matrix.any(axis=1)].any(axis=1).all():
            raise DataError("Some paths would never reach an absorbing state.", "Give end=, the time when they stop.")


def checked_ends(end: ArrayLike | None, n: int, matrices: np.ndarray, initial: np.ndarray) -> np.ndarray:
    if end is None:
        _require_absorption(matrices, initial)
    return np.full(n, np.inf) if end is None else _numbers("end", end, (n,))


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
    check_choice("sojourn", sojourn, (*_DRAWS, PIECEWISE))
    n_clusters, n_states = np.size(weights), np.shape(transition_matrices)[-1]
    matrices = _numbers("The transition matrix", transition_matrices, (n_clusters, n_states, n_states))
    speeds = _numbers("rates", rates, matrices.shape[:2])
    forms = _pieces(shapes, speeds) if sojourn == PIECEWISE else _numbers("shapes", shapes, speeds.shape)
    matrices = matrices * (speeds > 0)[..., None]
    totals = matrices.sum(axis=-1)
    wrong = ((np.abs(totals - 1) > 1e-6) & (totals > 0)) | matrices.diagonal(axis1=1, axis2=2).astype(bool)
    if wrong.any():
        raise DataError(
            f"Row {np.argwhere(wrong)[0, 1]} of the transition matrix is no law of the next state.",
            "Make it sum to 1 with 0 on the diagonal. An absorbing state has rate 0, or a row of zeros.",
        )
    start = np.eye(n_states)[0] if initial is None else _law("initial", initial, n_states)
    labels = list(range(n_states) if states is None else states)
    if len(set(labels)) != n_states or len(labels) != n_states:
        raise DataError(f"There are {len(set(labels))} distinct labels for {n_states} states.", "Give one for each.")
    ends = checked_ends(end, n, matrices, start)
    rng = np.random.default_rng(random_state)
    clusters = rng.choice(n_clusters, n, p=_law("weights", weights, n_clusters))

    def sojourns(cluster: np.ndarray, state: np.ndarray) -> np.ndarray:
        if isinstance(forms, Pieces):
            return _draw_in_pieces(rng, speeds, forms, cluster, state)
        return _DRAWS[sojourn](rng, forms[cluster, state]) / speeds[cluster, state]

    paths = simulated(*walk(rng, clusters, start, matrices, sojourns, ends), labels, "paths")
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
    times = np.column_stack([np.zeros(n), np.random.default_rng(random_state).random(n), np.ones(n)])
    return simulated(times.ravel(), np.tile([0, 1, 1], n), np.full(n, 3), (0, 1), "birth-and-death paths")


def through_periods(
    n: int,
    flows: Float[np.ndarray, "period from to"],
    starts: Float[np.ndarray, " period"],
    end: ArrayLike | None,
    initial: np.ndarray,
    states: Sequence[Label],
    random_state: RandomState,
) -> Trajectories:
    """From the first period's start. Sojourns have no memory, so each period goes on from where the last one ended."""
    check_count("n", n)
    rates = flows.sum(axis=-1)
    matrices = ratio(flows, rates[..., None])
    ends = checked_ends(end, n, matrices[-1:], np.ones(len(states)))
    if (ends < starts[0]).any():
        raise DataError(f"end is before {starts[0]:g}, where the paths of the fit start.", "Give a later one.")
    rng = np.random.default_rng(random_state)
    now = rng.choice(len(states), n, p=initial)
    who = np.arange(n)
    parts = []
    for period, (start, stop) in enumerate(zip(starts, [*starts[1:], np.inf], strict=True)):

        def sojourns(clusters: np.ndarray, state: np.ndarray) -> np.ndarray:
            return rng.standard_exponential(len(state)) / rates[clusters, state]

        stops = np.minimum(ends[who], stop)
        times, codes, lengths = walk_from(rng, np.full(len(who), period), now, matrices, sojourns, stops, start)
        parts.append((who.repeat(lengths), times, codes))
        now = codes[np.cumsum(lengths) - 1]
        goes_on = (ends[who] > stop) & (np.isfinite(ends[who]) | rates[period:].any(axis=0)[now])
        if end is None:
            # Whoever has been absorbed for good ends then.
            is_kept = (times != stop) | goes_on.repeat(lengths)
            parts[-1] = tuple(field[is_kept] for field in parts[-1])
        who, now = who[goes_on], now[goes_on]
        if not len(who):
            break
    owners, times, codes = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(owners, kind="stable")
    paths = simulated(times[order], codes[order], np.bincount(owners), states, "paths")
    return Trajectories(merge_repeats(paths._records))
