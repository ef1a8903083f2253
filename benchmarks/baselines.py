"""The same exact computations in vectorised NumPy and SciPy, from flat arrays."""

import numpy as np
from scipy import linalg, sparse
from scipy.interpolate import BSpline, PPoly


def encoding(times: np.ndarray, codes: np.ndarray, owners: np.ndarray, n_states: int, n_basis: int) -> np.ndarray:
    """The eigenvalues for cubic B-splines: V from antiderivatives, G by BLAS, and F from power sums."""
    count, cells = owners[-1] + 1, n_basis - 3
    breaks = np.linspace(0, 1, cells + 1)
    splines, times = BSpline(np.pad(breaks, 3, mode="edge"), np.eye(n_basis), 3), times / times.max()
    starts = np.flatnonzero(owners[1:] == owners[:-1])
    # Row (path, state) of this matrix takes each sojourn's end minus its start.
    rows, signs = np.tile(owners[starts] * n_states + codes[starts], 2), np.repeat([1.0, -1.0], len(starts))
    sojourns = sparse.coo_array((signs, (rows, np.concatenate([starts + 1, starts]))), (count * n_states, len(times)))
    taylor = np.stack([splines(breaks[:-1], order) / [1, 1, 2, 6][order] for order in range(4)])
    V = (sojourns.tocsr() @ PPoly(taylor[::-1], breaks).antiderivative()(times)).reshape(count, -1)
    V -= V.mean(axis=0)
    G = V.T @ V / count

    cell = np.minimum((times * cells).astype(int), cells - 1)
    elapsed, power, sums = times - breaks[cell], np.ones(len(times)), []
    opening, closing = np.full((2, len(times)), n_states * cells)
    opening[starts], closing[starts + 1] = (
        codes[starts] * cells + cell[starts],
        codes[starts] * cells + cell[starts + 1],
    )
    for _ in range(8):
        net = np.bincount(closing, power, n_states * cells + 1) - np.bincount(opening, power, n_states * cells + 1)
        sums.append(net[:-1].reshape(n_states, cells))
        power *= elapsed
    through = sums[0][:, ::-1].cumsum(axis=1)[:, ::-1] - sums[0]
    integrals = np.stack([(sums[k] + through / cells**k) / k for k in range(1, 8)])
    hankel = integrals[np.add.outer(range(4), range(4))]
    F = linalg.block_diag(*np.einsum("pci,pqxc,qcj->xij", taylor, hankel, taylor, optimize=True)) / count
    sizes, directions = np.linalg.eigh(F)
    whitening = directions[:, sizes > 1e-13] / np.sqrt(sizes[sizes > 1e-13])
    return np.linalg.eigvalsh(whitening.T @ G @ whitening)[::-1]


def em_iteration(
    features: np.ndarray, origins: np.ndarray, weights: np.ndarray, jumps: np.ndarray, rates: np.ndarray
) -> tuple:
    """`features` has a column for each jump that occurs, from the states `origins`, and then each state's time."""
    joint = np.hstack([np.log(jumps * rates[:, origins]), -rates]) @ features.T + np.log(weights)[:, None]
    top = joint.max(axis=0)
    posterior = np.exp(joint - top, out=joint)
    evidence = posterior.sum(axis=0)
    posterior /= evidence
    totals = posterior @ features
    exits = totals[:, : len(origins)] @ np.eye(rates.shape[1])[origins]
    new = posterior.mean(axis=1), totals[:, : len(origins)] / exits[:, origins], exits / totals[:, len(origins) :]
    return (top + np.log(evidence)).sum(), *new
