"""Rare states: imagined individuals who steady F, their number by cross-validation, and scores that needed them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from cfda_jax.arrays import ratio
from cfda_jax.basis.base import BoundBasis
from cfda_jax.components.functions import ComponentFunctions
from cfda_jax.components.rare import rare_directions
from cfda_jax.components.resampling import N_GROUPS, Frame, Resampled, resampled_sums
from cfda_jax.components.summary import Summary
from cfda_jax.data.records import Records
from cfda_jax.engine.passes import added_in_all
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of
from cfda_jax.errors import DataError, listing, warn
from cfda_jax.estimator.groups import DEAL_SEED, random_groups, unit_keys
from cfda_jax.estimator.projection import project
from cfda_jax.kernels.eigen import all_eigenpairs, inner_products, times_blocks
from cfda_jax.kernels.sums import Sums, merge, moments_of

N_FOLDS = 5
CHOICES = 1.0, 3.0, 10.0, 30.0, 100.0
JUDGED_COMPONENTS = 10
FAR = 4.0


def fold_sums(runner: Runner, data: object, summary: Summary) -> Sums:
    """Of random fifths of the cohort, along the leading axis."""
    if data is None or isinstance(data, Iterator):
        raise DataError(
            'smoothing="auto" reads all the data twice, which partial_fit and iterators cannot.',
            "Give a number, such as smoothing=1.",
        )
    frame, counts = (
        Frame(np.asarray(summary.sums.mean[0])),
        1.0 * (np.arange(N_GROUPS) % N_FOLDS == np.arange(N_FOLDS)[:, None]),
    )

    def parts() -> Iterator[Resampled]:
        seen = 0
        for records in batches_of(data):
            keys = unit_keys(records)
            groups = (
                random_groups(DEAL_SEED, seen, len(records), N_FOLDS)
                if keys is None
                else (keys % np.uint64(N_FOLDS)).astype(int)
            )
            records, seen = replace(records.in_states(summary.states), design=None), seen + len(records)
            yield resampled_sums(runner, records, summary.basis, tqdm(disable=True), groups, counts, 1, frame)

    return added_in_all(parts()).centred(frame)[0]


def best_smoothing(folds: Sums, basis: BoundBasis, n_individuals: float, n_components: int | float | None) -> float:
    """The choice whose components explain most of the variance in the folds that they were not fitted on."""
    count = min(n_components, JUDGED_COMPONENTS) if isinstance(n_components, int) else JUDGED_COMPONENTS
    parts, explained = [jax.tree.map(itemgetter(own), folds) for own in range(N_FOLDS)], np.zeros(len(CHOICES))
    for number, part in enumerate(parts):
        fitted, held = moments_of(reduce(merge, parts[:number] + parts[number + 1 :]), basis), moments_of(part, basis)
        for place, choice in enumerate(CHOICES):
            vectors = all_eigenpairs(fitted.G, fitted.F + choice / n_individuals * basis.gram(), fitted.noise).vectors[
                :count
            ]
            explained[place] += explained_variance(vectors, held.G, held.F)
    return CHOICES[explained.argmax()]


def explained_variance(vectors: Any, G: Any, F: Any) -> float:
    return float(ratio(((vectors @ G) * vectors).sum(axis=-1), inner_products(vectors, F, vectors)).sum())


def warn_of_barely_seen(runner: Runner, model: ComponentFunctions, records: Records, scores: np.ndarray) -> None:
    """Of far scores that come from a rare direction, along which the path goes further than all of the fit together."""
    limits, vectors = FAR * np.sqrt(model.eigenvalues_), model._vectors
    if len(records) == model.n_paths_ and (np.abs(records.weights @ scores) <= 1e-9 * model._weight * limits).all():
        return  # These are the paths of the fit, none of which can be beyond it.
    rare = rare_directions(model._blocks, model.basis_, 3 / model.n_paths_)
    rare = rare[(norms := inner_products(rare, model._blocks, rare)) > 0] / np.sqrt(norms[norms > 0, None])
    far = (
        np.flatnonzero((np.abs(scores) > limits) @ np.ones(len(limits), np.float32)) if len(rare) else np.empty(0, int)
    )
    if not len(far):
        return
    along = project(runner, records.take(far), model.basis_, np.zeros(vectors.shape[1]), rare)
    reach = 1.01 * model.n_paths_ * (((rare @ model.G_) * rare).sum(axis=1) + (rare @ model._mean) ** 2)
    reach += 1e-13 * model.n_paths_ * model.basis_.length / norms[norms > 0]
    # One of little weight can go that much further.
    shares = ratio(records.weights[far], records.weights.mean())
    beyond = along**2 * np.where(shares > 0, shares.clip(max=1), 1)[:, None] > reach
    parts = (along * beyond) @ times_blocks(rare, model._blocks) @ vectors.T
    if (shaky := (np.abs(parts) > limits * 0.75).any(axis=1)).any():
        codes = np.abs(rare[beyond[shaky].any(axis=0)]).argmax(axis=1) // model.basis_.size
        warn(
            f"The scores of {shaky.sum():,} paths ({records.name(far[shaky])}) rest on times when the fit barely saw "
            f"state {listing([model.states_[code] for code in np.unique(codes)])}, and may be far too large. "
            'Fit with smoothing="auto" (--smoothing auto).'
        )
