"""Runs in FDApy's environment, and prints its warm time and its eigenvalues."""

import json
import sys
import time

import numpy as np
from FDApy.preprocessing import MFPCA
from FDApy.representation import DenseArgvals, DenseFunctionalData, DenseValues, MultivariateFunctionalData


def fit(values: np.ndarray, count: int) -> MFPCA:
    grid = DenseArgvals({"input_dim_0": np.linspace(0, 1, values.shape[-1])})
    data = MultivariateFunctionalData([DenseFunctionalData(grid, DenseValues(part)) for part in values])
    expansions = [{"method": "UFPCA", "n_components": count} for _ in values]
    model = MFPCA(n_components=count, method="covariance", univariate_expansions=expansions)
    model.fit(data)
    return model


if __name__ == "__main__":
    curves, components = np.load(sys.argv[1]), int(sys.argv[2])
    fit(curves[:, :50], components)
    started = time.perf_counter()
    eigenvalues = fit(curves, components).eigenvalues
    print(json.dumps({"seconds": time.perf_counter() - started, "eigenvalues": list(map(float, eigenvalues))}))
