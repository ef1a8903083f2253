"""Which components the data tell apart from their neighbours."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from cfda_jax.arrays import ratio
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.covariates.groups import error_weights, unit_keys

Scores = Float[np.ndarray, "path component"]
ComponentMask = Bool[np.ndarray, " component"]


def _eigenvalue_errors(model: Decomposition, paths: Trajectories, scores: Scores) -> Float[np.ndarray, " component"]:
    """Give the standard errors of the eigenvalues, from the bootstrap if the model has one.

    Otherwise they are those of the scores' variances, which for the encoding are on the high side.
    """
    if model.eigenvalue_errors_ is not None:
        return model.eigenvalue_errors_
    records = records_of(paths)
    squares = scores**2
    relative_squares = ratio(squares, np.average(squares, axis=0, weights=records.weights))
    weight_shares = error_weights(records) / records.weights.sum()
    influences = (relative_squares - 1) * weight_shares[:, None]
    units = unit_keys(records)
    if units is not None:
        influences = pd.DataFrame(influences).groupby(units).sum().to_numpy()
    relative_errors = np.linalg.norm(influences, axis=0)
    # The paths may be a sample of a stream, and unknown time says nothing.
    size_correction = np.sqrt(len(paths) / model.n_paths_ / model.observed_)
    return model.eigenvalues_ * relative_errors * size_correction


def close_to_next(model: Decomposition, paths: Trajectories, scores: Scores) -> ComponentMask:
    """Tell of each component whether its eigenvalue is too close to the next for the two to be told apart."""
    return model.is_close_to_next(_eigenvalue_errors(model, paths, scores))


def close_to_previous(is_close_to_next: ComponentMask) -> ComponentMask:
    """Tell of each component whether it is too close to the one before."""
    return np.append(False, is_close_to_next[:-1])


def are_distinct(is_close_to_next: ComponentMask) -> ComponentMask:
    """Tell of each component whether it is told apart from both its neighbours."""
    return ~is_close_to_next & ~close_to_previous(is_close_to_next)
