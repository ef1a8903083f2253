"""Chooses the directions in which the resamples of a large cohort are solved exactly.

They are the kept eigenvectors, those with eigenvalues near theirs, and the directions that rest on few individuals.
"""

import numpy as np
from jaxtyping import Float

from cfda_jax.components.bootstrap import Problem
from cfda_jax.components.summary import Summary
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.engine.runner import Runner
from cfda_jax.kernels.components.eigen import Eigenpairs
from cfda_jax.kernels.components.resamples import Frame
from cfda_jax.kernels.components.spectrum import StateShares
from cfda_jax.kernels.components.subspace import Subspace, changing_directions, cohort_shares, full_fit

# A direction is rare if it rests on fewer individuals.
RARE = 50
# Beyond the kept ones, so many near axes have their residuals followed, and so many of the rare ones that are strong:
# those whose eigenvalue is above this share of the last kept one.
FOLLOWED, STRONG = 2, 0.25
# Beyond this share of all directions, solving in all of them is as quick.
MOST = 0.8


def rare_directions(found: StateShares, share: float) -> Float[np.ndarray, "direction feature"]:
    """Functions of one state, over whose times its probability is below this."""
    states, numbers = np.nonzero(found.shares < share)
    rare = np.zeros((len(states), *found.shares.shape))
    rare[np.arange(len(states)), states] = found.directions[states, numbers]
    return rare.reshape(len(states), found.shares.size)


def _filled(rows: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([rows, np.zeros((count - len(rows), *rows.shape[1:]))])


def subspace_for(runner: Runner, summary: Summary, problem: Problem) -> Subspace | None:
    """None if it would not pay."""
    count, size = problem.reference.vectors.shape
    fit, F, noise = runner.solve(full_fit, summary.sums, problem.features, problem.metric, side=size)
    spanned = int(fit.vectors.any(axis=1).sum())
    if count > spanned:
        return None
    shares = runner.solve(cohort_shares, summary.sums, problem.features, side=problem.features.n_basis)
    rare = rare_directions(shares, RARE / summary.n_counted)
    rare = _filled(rare, min(size, next_power_of_two(max(8, len(rare)))))
    near, turned, is_new = runner.solve(changing_directions, fit, F, noise, rare, count, side=size)
    rare_values, rare = (own[is_new] for own in turned)

    # The axes that a resample's components may largely consist of come first.
    strong = (rare_values >= STRONG * fit.eigenvalues[count - 1]) & (np.arange(len(rare))[::-1] < FOLLOWED)
    first = min(near, count + FOLLOWED)
    followed = np.vstack([fit.vectors[:first], rare[strong]])
    axes = np.vstack([followed, fit.vectors[first:near], rare[~strong]])
    if len(axes) > MOST * size:
        return None
    n_followed = count + 2 * FOLLOWED
    axes = _filled(axes, -(-max(len(axes), n_followed) // 4) * 4)
    frame = Frame(summary.sums.spread.mean, axes, _filled(followed, n_followed))
    others = Eigenpairs(*map(np.concatenate, zip(fit, turned, strict=True)))
    signs = np.append(np.arange(size) >= near, -1.0 * is_new)
    return Subspace(frame, others, signs, fit.eigenvalues[:count], noise)
