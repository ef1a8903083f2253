"""The errors of a large cohort's bootstrap, over those of resampling individuals and solving each resample in full."""

import sys
import warnings

import jax
import numpy as np
from scipy.linalg import eigh

import cfda_jax as cf

BASIS, TOP = cf.Step(6), 3


def cohort(kind: str, n: int) -> cf.Trajectories:
    """Two states are nearly alike, so that two eigenvalues are close, or a sixth state is entered by about 40."""
    jumps = np.pad((1 - np.eye(5)) / 4, ((0, 1), (0, 1)))
    rates = {"close": [0.3, 0.31, 0.32, 2, 3, 0], "rare": [0.2, 0.5, 0.9, 2, 3, 0.7]}[kind]
    if kind == "rare":
        jumps[:5], jumps[5, 0] = jumps[:5] * (1 - 8 / n) + np.eye(6)[5] * 8 / n, 1
    return cf.simulate.markov(n, jumps, rates, 6, [0.2] * 5 + [0], random_state=1)


def ratios(kind: str, n: int, n_resamples: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The eigenvalues, and the ratios for them and for the encodings by component and state."""
    paths, rng = cohort(kind, n), np.random.default_rng(0)
    with warnings.catch_warnings(action="ignore", category=cf.DataWarning):  # the eigenvalues are meant to be close
        model = cf.OptimalEncoding(BASIS, TOP, n_resamples, random_state=0).fit(paths)
    with jax.enable_x64(True):
        V = np.asarray(cf.kernels.basis_integrals(paths.pad(), model.basis_, 6)).reshape(n, -1)
    fitted, values, vectors = model.coefficients_.reshape(TOP, -1), [], []
    for _ in range(n_resamples):
        resample = V[rng.integers(n, size=n)]
        mean = resample.mean(axis=0)
        scale = np.divide(1, np.sqrt(mean), out=np.zeros_like(mean), where=mean > 0)  # F is diagonal for steps
        own, found = eigh((resample.T @ resample / n - np.outer(mean, mean)) * np.outer(scale, scale))
        found = found.T[: -TOP - 1 : -1] * scale
        values.append(own[: -TOP - 1 : -1])
        vectors.append(found * np.sign((found * fitted) @ V.mean(axis=0))[:, None])
    theirs = np.var(vectors, axis=0).reshape(TOP, 6, -1).sum(axis=2)
    ours, seen = np.trace(model.coefficient_covariances_, axis1=2, axis2=3), theirs.any(axis=0)
    return (
        model.eigenvalues_,
        model.eigenvalue_errors_ / np.std(values, axis=0),
        np.sqrt(ours[:, seen] / theirs[:, seen]),
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or ["close", "rare"]:
        print(name, *(own.round(3) for own in ratios(name, 20_000, 4000)), sep="\n")
