"""Whether clusters come back in resamples, after Hennig."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils import _safe_indexing

from cfda_jax.arrays import ratio
from cfda_jax.clustering.ward import Ward
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.covariates.groups import unit_keys
from cfda_jax.data.aliases import RandomState
from cfda_jax.data.selection import by_id
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sampling import seed_of
from cfda_jax.errors import DataError, DataWarning, check_count

# Mixtures of resamples with up to so many paths are fitted side by side.
SIDE_BY_SIDE = 1 << 15


def _labels(clusterer: Any, data: Any, weights: np.ndarray | None) -> np.ndarray:
    if isinstance(clusterer, Ward):
        return clusterer._fit(data, weights, with_selection=False).labels_
    return np.asarray(
        clusterer.fit_predict(data) if weights is None else clusterer.fit_predict(data, sample_weight=weights)
    )


def mean_jaccard(
    clusterer: Any,
    data: Any,
    labels: np.ndarray,
    n_resamples: int,
    rng: np.random.Generator,
    sample_weight: np.ndarray | None = None,
    most: int | None = None,
) -> pd.Series:
    """Resamples hold at most `most` individuals or units."""
    records = records_of(data) if isinstance(data, Trajectories) else None
    count = int(labels.max()) + 1
    keys = records and unit_keys(records)
    units = np.arange(len(labels)) if keys is None else pd.factorize(keys)[0]
    n_units = units.max() + 1
    weights = sample_weight if records is None else records.weights

    def indices_of(drawn: np.ndarray, seed: int) -> np.ndarray:
        rows = np.repeat(np.arange(len(labels)), drawn)
        model = clone(clusterer)
        chosen: dict[str, Any] = {"n_clusters": count, "random_state": seed}
        if hasattr(clusterer, "sojourn_"):
            chosen["sojourn"] = clusterer.sojourn_
        if getattr(clusterer, "observation_", None) == "exact":
            chosen["observation"] = "exact"
        model.set_params(**{name: value for name, value in chosen.items() if name in model.get_params()})
        found = _labels(model, _safe_indexing(data, rows), None if sample_weight is None else sample_weight[rows])
        # Each individual counts once, however often drawn.
        shared = np.zeros((count, found.max() + 1))
        np.add.at(shared, (labels[rows], found), (1 if weights is None else weights[rows]) / drawn[rows])
        sizes = shared.sum(axis=1, keepdims=True)
        return np.where(sizes[:, 0] > 0, ratio(shared, sizes + shared.sum(axis=0) - shared).max(axis=1), np.nan)

    def tasks() -> Iterator[Callable[[], np.ndarray]]:
        for _ in range(n_resamples):
            drawn = np.bincount(rng.integers(n_units, size=min(n_units, most or len(units))), minlength=n_units)
            yield partial(indices_of, drawn[units], int(rng.integers(2**31)))

    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the fit itself has given them
        # EM keeps to one core. Large resamples take turns, since each has the whole budget of memory.
        if hasattr(clusterer, "sojourn") and min(len(labels), most or len(labels)) <= SIDE_BY_SIDE:
            runner = Runner(clusterer.compute)
            indices = list(runner.map(tasks(), n_threads=None if runner.can_overlap_totals else 1))
        else:
            indices = [task() for task in tasks()]
    return pd.DataFrame(indices).mean().rename_axis("cluster").rename("jaccard")


def cluster_stability(
    clusterer: Any,
    data: Any,
    n_resamples: int = 50,
    random_state: RandomState = None,
    sample_weight: ArrayLike | None = None,
) -> pd.Series:
    """Measure how well each cluster comes back when the individuals are resampled and clustered anew.

    Above 0.85 a cluster is stable, and below 0.6 it should not be trusted. But one population can give stable clusters
    too, which `cluster_test` tells from types. Paths of one unit are resampled together.

    Parameters
    ----------
    clusterer : Ward or MarkovMixture
        The model. If it is fitted, its own clusters are judged.
    data : array-like or Trajectories
        The scores for Ward, or the paths for a mixture.
    n_resamples : int
        The number of resamples, each of which costs a fit.
    random_state : int, Generator or None
        The seed of the random draws.
    sample_weight : array-like or None
        The case weights of scores. Paths carry their own.

    Returns
    -------
    Series
        Each cluster's mean Jaccard index with its best match in a resample.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> cf.cluster_stability(cf.Ward(2), [[0.0], [0.1], [0.2], [9.0], [9.1]] * 9, 5, 0).tolist()
    [1.0, 1.0]
    """
    check_count("n_resamples", n_resamples)
    if not hasattr(clusterer, "fit_predict"):
        raise DataError(
            f"{type(clusterer).__name__} finds no clusters.",
            "Give cf.Ward with scores, or cf.MarkovMixture with paths.",
        )
    data = Trajectories(records_of(data)) if hasattr(clusterer, "sojourn") else data
    sample_weight = by_id(sample_weight, data.index if isinstance(data, pd.DataFrame) else None, "sample_weight")
    weights, rng = (
        None if sample_weight is None else np.asarray(sample_weight, float),
        np.random.default_rng(seed_of(random_state)),
    )
    if weights is not None and weights.shape != (len(data),):
        raise DataError(f"There are {weights.size:,} weights for {len(data):,} individuals.", "Give one for each.")
    if weights is not None and isinstance(data, Trajectories):
        raise DataError("Paths carry their own weights.", "Leave sample_weight out.")
    if len(getattr(clusterer, "labels_", ())) == len(data):
        labels = clusterer.labels_
    elif hasattr(clusterer, "n_clusters_"):
        labels = clusterer.predict(data)
    else:
        model = clone(clusterer)
        if model.get_params().get("random_state", 0) is None:
            model.set_params(random_state=int(rng.integers(2**31)))
        labels = _labels(model, data, weights)
    return mean_jaccard(clusterer, data, np.asarray(labels), n_resamples, rng, weights)
