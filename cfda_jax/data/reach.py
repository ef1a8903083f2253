"""Which states lead to which."""

import numpy as np
from scipy.sparse.csgraph import shortest_path


def reaches(direct: np.ndarray) -> np.ndarray:
    """From a mask of the direct jumps, that of the pairs which any number of them join, or none."""
    return np.isfinite(shortest_path(np.ascontiguousarray(direct, float), unweighted=True))
