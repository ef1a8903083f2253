"""The search for a classifier's two penalties, one at a time, since each pair that is tried costs five fits."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from cfda_jax.prediction.multinomial import Coordinates, Minimum, MultinomialSolver
from cfda_jax.prediction.penalties import LEAST_JUMP_GAIN, Penalty

# A search ends when so many penalties in a row have a loss of more than this multiple of the best.
PATIENCE = 2
CLEARLY_WORSE = 1.001


class PenaltySearch(NamedTuple):
    """The penalties that cross-validation has tried along one line."""

    penalties: list[Penalty]
    losses: Float[np.ndarray, " penalty"]
    """The mean held-out loss of each."""
    best_fits: Coordinates
    """The fits without each fold that have the least loss."""

    @property
    def best(self) -> Penalty:
        """The penalties with the least loss."""
        return self.penalties[self.losses.argmin()]

    @property
    def start(self) -> Coordinates:
        """The mean of the best fits, from which the final fit can start."""
        return self.best_fits.mean(axis=1, keepdims=True)


def _try_in_turn(solver: MultinomialSolver, candidates: list[Penalty], start: Coordinates | None) -> PenaltySearch:
    """Try the penalties in turn, each from the solution of the one before, until they clearly get worse."""
    minima: list[Minimum] = []
    for penalty in candidates:
        minima.append(solver.fit_folds(penalty, start))
        start = minima[-1].coordinates
        losses = np.array([minimum.held_out_loss for minimum in minima])
        if len(losses) > PATIENCE and (losses[-PATIENCE:] > CLEARLY_WORSE * losses.min()).all():
            break
    return PenaltySearch(candidates[: len(losses)], losses, minima[losses.argmin()].coordinates)


def choose_penalties(
    solver: MultinomialSolver, strengths: Float[np.ndarray, " penalty"], jump_strengths: Float[np.ndarray, " other"]
) -> PenaltySearch:
    """Choose lambda without the jumps, then mu, and lambda again if the jumps help. Give the last line of lambdas."""
    without_jumps = _try_in_turn(solver, [Penalty(strength) for strength in strengths.tolist()], start=None)
    if not len(jump_strengths):
        return without_jumps

    candidates = [without_jumps.best._replace(on_jumps=strength) for strength in jump_strengths.tolist()]
    with_jumps = _try_in_turn(solver, candidates, without_jumps.best_fits)
    gain = solver.n_individuals * (without_jumps.losses.min() - with_jumps.losses.min())
    if gain < LEAST_JUMP_GAIN:
        return without_jumps

    candidates = [with_jumps.best._replace(strength=strength) for strength in strengths.tolist()]
    return _try_in_turn(solver, candidates, start=None)
