"""Warns of new paths whose scores are extrapolated from times when the fit barely saw a state.

Without smoothing, the encoding of a rare state can be huge. A score is suspect if it is far from 0 because the path
goes further along a rare direction b than all the fitted paths together: (V b)^2 exceeds the sum of theirs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import block_diag

from cfda_jax.arrays import ratio
from cfda_jax.components.subspace import pad_rows, rare_directions
from cfda_jax.data.aliases import States
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.errors import listing, warn
from cfda_jax.estimator.projection import project
from cfda_jax.kernels.components.scores import Projection
from cfda_jax.kernels.components.spectrum import state_shares

# A score is far from this many standard deviations on, and is suspect if rare directions give this share of that.
FAR_DEVIATIONS = 4.0
RARE_PART = 0.75
# A direction is barely seen if it rests on fewer individuals than this.
BARELY_SEEN = 3
# The fitted paths' sum of squares is raised by this factor and by this much rounding, so that none of them exceeds it.
MARGIN = 1.01
ROUNDING = 1e-13


class FittedEncoding(NamedTuple):
    """What the check needs of a fitted model."""

    projection: Projection
    eigenvalues: Float[np.ndarray, " component"]
    G: Float[np.ndarray, "feature feature"]
    F_blocks: Float[np.ndarray, "state basis basis"]
    states: States
    n_paths: int
    weight: float


class _RareDirections(NamedTuple):
    """The directions b that the fit barely saw, scaled so that b' F b = 1."""

    vectors: Float[np.ndarray, "direction feature"]
    shares: Float[np.ndarray, " direction"]
    """The mean probability of each one's state over its times, which is b' F b / b' M b."""


def _are_fitted_paths(fit: FittedEncoding, records: Records, scores: np.ndarray, far_limits: np.ndarray) -> bool:
    """Recognise the paths of the fit by their number, and by scores that add up to 0."""
    with serial_blas():
        totals = records.weights @ scores
    return len(records) == fit.n_paths and bool((np.abs(totals) <= 1e-9 * fit.weight * far_limits).all())


def _barely_seen_directions(runner: Runner, fit: FittedEncoding, F: np.ndarray) -> _RareDirections:
    """Find the directions that rest on hardly anyone. Those in which nobody was add nothing to the scores."""
    features = fit.projection.features
    by_state = runner.solve(state_shares, fit.F_blocks, features.gram, side=features.n_basis)
    vectors = rare_directions(by_state, BARELY_SEEN / fit.n_paths)
    shares = ((vectors @ F) * vectors).sum(axis=1)
    is_seen = shares > 0
    return _RareDirections(vectors[is_seen] / np.sqrt(shares[is_seen, None]), shares[is_seen])


def _uncentred_scores(
    runner: Runner, fit: FittedEncoding, records: Records, rare: _RareDirections
) -> Float[np.ndarray, "path direction"]:
    """Compute V b for each path and rare direction."""
    features = fit.projection.features
    n_rare = len(rare.vectors)
    projection = Projection(features, np.zeros(features.size), pad_rows(rare.vectors, next_power_of_two(n_rare)))
    return project(runner, records, projection)[:, :n_rare]


def _is_beyond_fit(
    fit: FittedEncoding, rare: _RareDirections, rare_scores: np.ndarray, relative_weights: np.ndarray
) -> Bool[np.ndarray, "path direction"]:
    """Tell whether each path's (V b)^2 exceeds the sum of those of all the fitted paths."""
    variances = ((rare.vectors @ fit.G) * rare.vectors).sum(axis=1)
    means = rare.vectors @ fit.projection.mean
    fitted_squares = MARGIN * fit.n_paths * (variances + means**2)
    fitted_squares += ROUNDING * fit.n_paths * fit.projection.features.length / rare.shares
    # A path of little weight would have added that much less to the sum, so it can go that much further.
    discounts = np.where(relative_weights > 0, relative_weights.clip(max=1), 1)
    return rare_scores**2 * discounts[:, None] > fitted_squares


def warn_of_extrapolation(
    runner: Runner, fit: FittedEncoding, records: Records, scores: Float[np.ndarray, "path component"]
) -> None:
    """Warn of far scores that come from a rare direction, along which the path goes beyond the fit."""
    far_limits = FAR_DEVIATIONS * np.sqrt(fit.eigenvalues)
    if _are_fitted_paths(fit, records, scores, far_limits):
        return
    F = block_diag(*fit.F_blocks)
    rare = _barely_seen_directions(runner, fit, F)
    if len(rare.vectors) == 0:
        return
    # This product counts each path's far scores faster than a reduction over so short an axis.
    far_rows = np.flatnonzero((np.abs(scores) > far_limits) @ np.ones(len(far_limits), np.float32))
    if len(far_rows) == 0:
        return

    rare_scores = _uncentred_scores(runner, fit, records.take(far_rows), rare)
    relative_weights = ratio(records.weights[far_rows], records.weights.mean())
    is_beyond = _is_beyond_fit(fit, rare, rare_scores, relative_weights)
    # Direction b adds (V b) (b' F a) to the score on a.
    extrapolated = (rare_scores * is_beyond) @ (rare.vectors @ F) @ fit.projection.vectors.T
    is_suspect = (np.abs(extrapolated) > far_limits * RARE_PART).any(axis=1)
    if not is_suspect.any():
        return

    suspect_directions = rare.vectors[is_beyond[is_suspect].any(axis=0)]
    codes = np.abs(suspect_directions).argmax(axis=1) // fit.projection.features.n_basis
    states = [fit.states[code] for code in np.unique(codes)]
    warn(
        f"The scores of {is_suspect.sum():,} paths ({records.name(far_rows[is_suspect])}) rest on times when the fit "
        f"barely saw state {listing(states)}, and may be far too large. "
        'Fit with smoothing="auto" (--smoothing auto).'
    )
