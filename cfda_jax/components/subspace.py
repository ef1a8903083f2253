"""Chooses the axes on which the resamples of a large cohort are solved exactly.

They are the kept eigenvectors, those with eigenvalues near theirs, and the directions that rest on few individuals.
kernels/components/subspace.py has the formulas.
"""

import numpy as np
from jaxtyping import Float

from cfda_jax.components.bootstrap import Problem
from cfda_jax.components.summary import Summary
from cfda_jax.data.sizes import ceil_divide, next_power_of_two
from cfda_jax.engine.runner import Runner
from cfda_jax.kernels.components.eigen import Eigenpairs
from cfda_jax.kernels.components.group_sums import Frame
from cfda_jax.kernels.components.spectrum import StateShares
from cfda_jax.kernels.components.subspace import (
    ChangingDirections,
    FullFit,
    Subspace,
    changing_directions,
    cohort_state_shares,
    full_fit,
)

# A direction is rare if it rests on fewer individuals than this.
RARE_INDIVIDUALS = 50
# Besides the kept eigenvectors, the leading axes are at most this many near ones, and as many strong rare ones.
EXTRA_LEADING = 2
# A rare axis is strong if its eigenvalue is above this share of the last kept one.
STRONG = 0.25
# Beyond this share of all directions, solving in all of them is as quick.
MAX_AXES_SHARE = 0.8
# So that similar fits share a program, there is room for at least this many rare directions, and for a multiple of
# this many axes.
LEAST_RARE_ROWS = 8
AXES_MULTIPLE = 4


def rare_directions(by_state: StateShares, max_share: float) -> Float[np.ndarray, "direction feature"]:
    """Pick the functions of one state over whose times its probability is below `max_share`, as feature vectors."""
    n_states, n_basis = by_state.shares.shape
    states, directions = np.nonzero(by_state.shares < max_share)
    n_rare = len(states)
    rare = np.zeros((n_rare, n_states, n_basis))
    rare[np.arange(n_rare), states] = by_state.directions[states, directions]
    return rare.reshape(n_rare, n_states * n_basis)


def pad_rows(rows: Float[np.ndarray, "row feature"], count: int) -> Float[np.ndarray, "count feature"]:
    """Add rows of zeros until there are `count`, so that similar fits share a program."""
    return np.pad(rows, ((0, count - len(rows)), (0, 0)))


def _choose_frame(fit: FullFit, changing: ChangingDirections, n_components: int, centre: np.ndarray) -> Frame | None:
    """Put first the axes of which a resample's components may largely consist. Give None if there are too many axes."""
    eigenvalues, vectors = fit.pairs
    rare_eigenvalues = changing.rare.eigenvalues[changing.is_new]
    rare_vectors = changing.rare.vectors[changing.is_new]
    # The rare eigenpairs come smallest first.
    is_among_largest = np.arange(len(rare_vectors))[::-1] < EXTRA_LEADING
    is_strong = (rare_eigenvalues >= STRONG * eigenvalues[n_components - 1]) & is_among_largest

    n_near = int(changing.n_near)
    n_leading_near = min(n_near, n_components + EXTRA_LEADING)
    leading_axes = np.vstack([vectors[:n_leading_near], rare_vectors[is_strong]])
    axes = np.vstack([leading_axes, vectors[n_leading_near:n_near], rare_vectors[~is_strong]])
    if len(axes) > MAX_AXES_SHARE * len(centre):
        return None

    n_leading_rows = n_components + 2 * EXTRA_LEADING
    n_rows = ceil_divide(max(len(axes), n_leading_rows), AXES_MULTIPLE) * AXES_MULTIPLE
    return Frame(centre, pad_rows(axes, n_rows), pad_rows(leading_axes, n_leading_rows))


def choose_subspace(runner: Runner, summary: Summary, problem: Problem) -> Subspace | None:
    """Choose the subspace for a cohort's resamples, or give None if it would not pay."""
    n_components, size = problem.reference.vectors.shape
    fit = runner.solve(full_fit, summary.sums, problem.features, problem.metric, side=size)
    rank = int(fit.pairs.vectors.any(axis=1).sum())
    if n_components > rank:
        return None

    by_state = runner.solve(cohort_state_shares, summary.sums, problem.features, side=problem.features.n_basis)
    rare = rare_directions(by_state, RARE_INDIVIDUALS / summary.n_counted)
    rare = pad_rows(rare, min(size, next_power_of_two(max(LEAST_RARE_ROWS, len(rare)))))
    changing = runner.solve(changing_directions, fit, rare, n_components, side=size)
    frame = _choose_frame(fit, changing, n_components, summary.sums.centred.mean)
    if frame is None:
        return None

    correcting = Eigenpairs(
        np.concatenate([fit.pairs.eigenvalues, changing.rare.eigenvalues]),
        np.concatenate([fit.pairs.vectors, changing.rare.vectors]),
    )
    is_far = np.arange(size) >= changing.n_near
    signs = np.append(is_far, -1.0 * changing.is_new)
    return Subspace(frame, correcting, signs, fit.pairs.eigenvalues[:n_components], fit.noise)
