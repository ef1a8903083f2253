"""Chooses the optimal encoding's smoothing by cross-validation.

A smoothing of s adds s M / n to each block of F, as if s imagined individuals were in every state at all times.
"""

import numpy as np

from cfda_jax.engine.runner import Runner
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.components.spectrum import held_out_variances
from cfda_jax.kernels.components.sums import Sums

N_FOLDS = 5
CANDIDATES = 1.0, 3.0, 10.0, 30.0, 100.0
# A candidate is judged by at most this many first components.
MAX_JUDGED = 10


def best_smoothing(
    runner: Runner, folds: Sums, features: Features, n_individuals: float, n_components: int | float | None
) -> float:
    """Find the candidate whose components explain most of the variance in the folds that they were not fitted on."""
    n_judged = min(n_components, MAX_JUDGED) if isinstance(n_components, int) else MAX_JUDGED
    ridges = np.array(CANDIDATES) / n_individuals
    explained = runner.solve(held_out_variances, folds, features, ridges, side=features.size, n_components=n_judged)
    return CANDIDATES[explained.argmax()]
