"""Checks the parameters of a simulation, and gives them their full shapes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from cfda_jax.data.aliases import Label
from cfda_jax.data.reach import reaches
from cfda_jax.errors import DataError
from cfda_jax.kernels.markov.pieces import Pieces

# Probabilities may miss a sum of 1 by so much.
SUM_TOLERANCE = 1e-6


def checked_numbers(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    """Broadcast some numbers to a shape, and raise unless they are finite and not negative."""
    try:
        numbers = np.broadcast_to(np.asarray(values, float), shape)
    except (TypeError, ValueError):
        raise DataError(f"{name} has the wrong shape.", f"Give numbers of shape {shape}.") from None
    if not (np.isfinite(numbers) & (numbers >= 0)).all():
        raise DataError(f"{name} has entries that are negative or not finite.", "Give numbers of 0 or more.")
    return numbers


def checked_distribution(name: str, values: ArrayLike, size: int) -> Float[np.ndarray, " outcome"]:
    """Raise unless some probabilities sum to about 1, and make them do so exactly."""
    probabilities = checked_numbers(name, values, (size,))
    total = probabilities.sum()
    if abs(total - 1) > SUM_TOLERANCE:
        raise DataError(f"{name} sums to {total:g}.", "Give probabilities that sum to 1.")
    return probabilities / total


def check_jump_rows(matrices: Float[np.ndarray, "cluster from to"]) -> None:
    """Raise unless each row is 0, or a distribution over the other states."""
    totals = matrices.sum(axis=-1)
    misses_one = (totals > 0) & (np.abs(totals - 1) > SUM_TOLERANCE)
    jumps_to_itself = matrices.diagonal(axis1=1, axis2=2) != 0
    wrong_rows = np.argwhere(misses_one | jumps_to_itself)
    if len(wrong_rows):
        _, row = wrong_rows[0]
        raise DataError(
            f"Row {row} of the transition matrix is no law of the next state.",
            "Make it sum to 1 with 0 on the diagonal. An absorbing state has rate 0, or a row of zeros.",
        )


def checked_labels(states: Sequence[Label] | None, n_states: int) -> list[Label]:
    """Give a distinct label for each state, by default its number."""
    labels = list(range(n_states) if states is None else states)
    n_distinct = len(set(labels))
    if n_distinct != n_states or len(labels) != n_states:
        raise DataError(f"There are {n_distinct} distinct labels for {n_states} states.", "Give one for each.")
    return labels


def checked_pieces(shapes: Any, rates: Float[np.ndarray, "cluster state"]) -> Pieces:
    """Read the pair (starts, factors) of a piecewise law, and raise unless its bins rise from 0 and its stays end."""
    n_states = rates.shape[1]
    remedy = "Give shapes=(starts, factors), such as ([0, 1, 2], [0.1, 3, 0.5])."
    try:
        starts, factors = shapes
        starts = np.broadcast_to(np.asarray(starts, float), (n_states, np.shape(starts)[-1]))
    except (TypeError, ValueError, IndexError):
        raise DataError("The piecewise law needs the starts of its bins, and a factor for each.", remedy) from None
    rises_or_is_spare = (starts[:, 1:] > starts[:, :-1]) | (starts[:, 1:] == np.inf)
    if starts[:, 0].any() or not rises_or_is_spare.all():
        raise DataError("The starts of the bins do not rise from 0.", remedy)

    pieces = Pieces(starts, checked_numbers("The factors", factors, (*rates.shape, starts.shape[1])))
    last_factors = pieces.factors[:, np.arange(n_states), pieces.open_bins]
    if ((last_factors == 0) & (rates > 0)).any():
        raise DataError("The factor of a last bin is 0, so some stays would never end.", "Give a positive one.")
    return pieces


def _require_absorption(matrices: Float[np.ndarray, "cluster from to"], initial: Float[np.ndarray, " state"]) -> None:
    """Raise unless, in every cluster, each state that can be visited leads to an absorbing one."""
    for matrix in matrices:
        leads_to = reaches(matrix > 0)
        is_absorbing = ~matrix.any(axis=1)
        leads_to_absorption = np.count_nonzero(leads_to[:, is_absorbing], axis=1) > 0
        can_be_visited = leads_to[initial > 0].any(axis=0)
        if not leads_to_absorption[can_be_visited].all():
            raise DataError("Some paths would never reach an absorbing state.", "Give end=, the time when they stop.")


def checked_ends(
    end: ArrayLike | None,
    n_paths: int,
    matrices: Float[np.ndarray, "cluster from to"],
    initial: Float[np.ndarray, " state"],
) -> Float[np.ndarray, " path"]:
    """Give the time at which each path stops. Without an `end` it is infinite, and all paths must be absorbed."""
    if end is not None:
        return checked_numbers("end", end, (n_paths,))
    _require_absorption(matrices, initial)
    return np.full(n_paths, np.inf)
