"""Which components the data tell apart from their neighbours."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from cfda_jax.arrays import ratio
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.covariates.groups import error_weights, unit_keys


def _errors(model: Decomposition, paths: Trajectories, scores: np.ndarray) -> Float[np.ndarray, " component"]:
    """The bootstrap's. Else those of the scores' variances, which for the encoding are on the high side."""
    if model.eigenvalue_errors_ is not None:
        return model.eigenvalue_errors_
    records = records_of(paths)
    squares = ratio(scores**2, np.average(scores**2, axis=0, weights=records.weights))
    parts = (squares - 1) * (error_weights(records) / records.weights.sum())[:, None]
    if (units := unit_keys(records)) is not None:
        parts = pd.DataFrame(parts).groupby(units).sum().to_numpy()
    # The paths may be a sample of a stream, and unknown time says nothing.
    return model.eigenvalues_ * np.linalg.norm(parts, axis=0) * np.sqrt(len(paths) / model.n_paths_ / model.observed_)


def close_to_next(model: Decomposition, paths: Trajectories, scores: np.ndarray) -> Bool[np.ndarray, " component"]:
    return model.is_close_to_next(_errors(model, paths, scores))


def is_distinct(close: Bool[np.ndarray, " component"]) -> Bool[np.ndarray, " component"]:
    return ~close & ~np.append(False, close[:-1])
