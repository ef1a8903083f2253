"""Finds out which states lead to which."""

import numpy as np
from scipy.sparse.csgraph import shortest_path


def reaches(direct: np.ndarray) -> np.ndarray:
    """Mask the pairs of states that are joined by zero or more jumps, given the mask of the `direct` jumps."""
    return np.isfinite(shortest_path(np.ascontiguousarray(direct, float), unweighted=True))
