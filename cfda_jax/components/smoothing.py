"""Rare states: imagined individuals who steady F, their number by cross-validation, and scores that needed them."""

import numpy as np

from cfda_jax.arrays import ratio
from cfda_jax.components.functions import ComponentFunctions
from cfda_jax.components.subspace import rare_directions
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.errors import listing, warn
from cfda_jax.estimator.projection import project
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.components.scores import Projection
from cfda_jax.kernels.components.spectrum import held_out_variances, state_shares
from cfda_jax.kernels.components.sums import Sums

# "auto" takes the choice whose first components, so many at most, explain most of so many held-out folds.
N_FOLDS = 5
CHOICES = 1.0, 3.0, 10.0, 30.0, 100.0
JUDGED_COMPONENTS = 10
# A score is far from so many standard deviations on.
FAR = 4.0


def best_smoothing(
    runner: Runner, folds: Sums, features: Features, n_individuals: float, n_components: int | float | None
) -> float:
    """The choice whose components explain most of the variance in the folds that they were not fitted on."""
    count = min(n_components, JUDGED_COMPONENTS) if isinstance(n_components, int) else JUDGED_COMPONENTS
    ridges = np.array(CHOICES) / n_individuals
    explained = runner.solve(held_out_variances, folds, features, ridges, side=features.size, n_components=count)
    return CHOICES[explained.argmax()]


def warn_of_barely_seen(runner: Runner, model: ComponentFunctions, records: Records, scores: np.ndarray) -> None:
    """Of far scores that come from a rare direction, along which the path goes further than all of the fit together."""
    limits, vectors = FAR * np.sqrt(model.eigenvalues_), model._vectors
    with serial_blas():
        totals = records.weights @ scores
    if len(records) == model.n_paths_ and (np.abs(totals) <= 1e-9 * model._weight * limits).all():
        return  # These are the paths of the fit, none of which can be beyond it.
    features = model._features(runner)
    shares = runner.solve(state_shares, model._blocks, features.gram, side=features.n_basis)
    rare = rare_directions(shares, 3 / model.n_paths_)
    F = model.F_
    norms = ((rare @ F) * rare).sum(axis=1)
    rare = rare[norms > 0] / np.sqrt(norms[norms > 0, None])
    far = (
        np.flatnonzero((np.abs(scores) > limits) @ np.ones(len(limits), np.float32)) if len(rare) else np.empty(0, int)
    )
    if not len(far):
        return
    # Rows of zeros let similar models share a program.
    filled = np.pad(rare, ((0, next_power_of_two(len(rare)) - len(rare)), (0, 0)))
    along = project(runner, records.take(far), Projection(features, np.zeros(features.size), filled))[:, : len(rare)]
    reach = 1.01 * model.n_paths_ * (((rare @ model.G_) * rare).sum(axis=1) + (rare @ model._mean) ** 2)
    reach += 1e-13 * model.n_paths_ * model.basis_.length / norms[norms > 0]
    # One of little weight can go that much further.
    shares = ratio(records.weights[far], records.weights.mean())
    beyond = along**2 * np.where(shares > 0, shares.clip(max=1), 1)[:, None] > reach
    parts = (along * beyond) @ (rare @ F) @ vectors.T
    if (shaky := (np.abs(parts) > limits * 0.75).any(axis=1)).any():
        codes = np.abs(rare[beyond[shaky].any(axis=0)]).argmax(axis=1) // model.basis_.size
        warn(
            f"The scores of {shaky.sum():,} paths ({records.name(far[shaky])}) rest on times when the fit barely saw "
            f"state {listing([model.states_[code] for code in np.unique(codes)])}, and may be far too large. "
            'Fit with smoothing="auto" (--smoothing auto).'
        )
