"""Measures whether clusters come back in resamples, after Hennig."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils import _safe_indexing

from cfda_jax.arrays import ratio
from cfda_jax.clustering.k_means import cluster_scores
from cfda_jax.clustering.typology import Typology
from cfda_jax.clustering.ward import Ward
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.covariates.groups import has_frequencies, unit_keys
from cfda_jax.data.aliases import RandomState
from cfda_jax.data.selection import by_id
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sampling import seed_of
from cfda_jax.errors import DataError, DataWarning, check_count

# Mixtures of resamples with up to so many paths are fitted side by side.
MAX_PATHS_SIDE_BY_SIDE = 1 << 15


class _Clustering(NamedTuple):
    """A clusterer, its data, and the clusters that are to be judged."""

    clusterer: Any
    data: Any
    labels: Int[np.ndarray, " individual"]
    sample_weight: Float[np.ndarray, " individual"] | None
    """The weights that the clusterer is given beside scores."""
    case_weights: Float[np.ndarray, " individual"]
    """The same weights, or those that paths carry, or ones."""
    are_frequencies: bool
    """Whether a resample draws the individuals that the weights count, and not whole rows."""
    scores: Float[np.ndarray, "individual component"] | None = None
    """A typology's scores of everyone, unless its resamples together hold fewer individuals than the cohort."""

    @property
    def n_clusters(self) -> int:
        return int(self.labels.max()) + 1


def _is_mixture(clusterer: Any) -> bool:
    """Tell a `MarkovMixture`, which this package may not import, from a clusterer of scores."""
    return hasattr(clusterer, "sojourn")


def _draw_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**31))


def _fit_predict(clusterer: Any, data: Any, sample_weight: np.ndarray | None) -> Int[np.ndarray, " individual"]:
    if isinstance(clusterer, Ward):
        return clusterer._fit(data, sample_weight, tabulated=[]).labels_
    if sample_weight is None:
        return np.asarray(clusterer.fit_predict(data))
    return np.asarray(clusterer.fit_predict(data, sample_weight=sample_weight))


def _clone_with_choices(clusterer: Any, n_clusters: int, seed: int) -> Any:
    """Give an unfitted copy that keeps what the fit has chosen, so that no resample chooses anew."""
    choices: dict[str, Any] = {"n_clusters": n_clusters, "random_state": seed}
    if hasattr(clusterer, "sojourn_"):
        choices["sojourn"] = clusterer.sojourn_
    if getattr(clusterer, "observation_", None) == "exact":
        choices["observation"] = "exact"
    model = clone(clusterer)
    parameters = model.get_params()
    return model.set_params(**{name: choice for name, choice in choices.items() if name in parameters})


def _scores(typology: Typology, paths: Trajectories) -> Float[np.ndarray, "individual component"]:
    """Score the paths of a resample. The distance depends on the basis alone, so the MFPCA need not be fitted again."""
    return np.asarray(typology.mfpca_.transform(paths))


def _cluster_resample(
    clustering: _Clustering, n_draws: Int[np.ndarray, " individual"], seed: int
) -> Int[np.ndarray, " drawn"]:
    """Cluster a resample anew, and give one label for each individual who is in it."""
    clusterer = clustering.clusterer
    drawn = np.flatnonzero(n_draws)
    counts = n_draws[drawn]
    if isinstance(clusterer, Typology):
        scores = _scores(clusterer, clustering.data[drawn]) if clustering.scores is None else clustering.scores[drawn]
        weights = counts.astype(float) if clustering.are_frequencies else counts * clustering.case_weights[drawn]
        return cluster_scores(Runner(clusterer.compute), scores, weights, clustering.n_clusters, seed).labels
    rows = np.repeat(drawn, counts)
    model = _clone_with_choices(clusterer, clustering.n_clusters, seed)
    sample_weight = None if clustering.sample_weight is None else clustering.sample_weight[rows]
    labels = _fit_predict(model, _safe_indexing(clustering.data, rows), sample_weight)
    return labels[np.cumsum(counts) - 1]


def _resample_jaccard(
    clustering: _Clustering, n_draws: Int[np.ndarray, " individual"], seed: int
) -> Float[np.ndarray, " cluster"]:
    """Cluster a resample, and give each cluster's Jaccard index with its best match, or NaN if it was not drawn."""
    new_labels = _cluster_resample(clustering, n_draws, seed)
    # Each individual counts once, however often drawn.
    is_drawn = n_draws > 0
    intersections = np.zeros((clustering.n_clusters, new_labels.max() + 1))
    np.add.at(intersections, (clustering.labels[is_drawn], new_labels), clustering.case_weights[is_drawn])
    sizes = intersections.sum(axis=1)
    unions = sizes[:, None] + intersections.sum(axis=0) - intersections
    return np.where(sizes > 0, ratio(intersections, unions).max(axis=1), np.nan)


def _resample_tasks(
    clustering: _Clustering, units: np.ndarray, n_resamples: int, max_size: int | None, rng: np.random.Generator
) -> Iterator[Callable[[], np.ndarray]]:
    """Draw the units of each resample with replacement, and yield the task that clusters it.

    Those who have no cluster, or no weight, are never drawn.
    """
    is_counted = (clustering.labels >= 0) & (clustering.case_weights > 0)
    weights = clustering.case_weights[is_counted]
    counted_units, _ = pd.factorize(units[is_counted])
    n_units = round(weights.sum()) if clustering.are_frequencies else counted_units.max() + 1
    size = min(n_units, max_size or n_units)
    for _ in range(n_resamples):
        n_draws = np.zeros(len(units), int)
        if clustering.are_frequencies:
            n_draws[is_counted] = rng.multinomial(size, weights / weights.sum())
        else:
            n_draws[is_counted] = np.bincount(rng.integers(n_units, size=size), minlength=n_units)[counted_units]
        yield partial(_resample_jaccard, clustering, n_draws, _draw_seed(rng))


def mean_jaccard(
    clusterer: Any,
    data: Any,
    labels: Int[np.ndarray, " individual"],
    n_resamples: int,
    rng: np.random.Generator,
    sample_weight: np.ndarray | None = None,
    max_size: int | None = None,
) -> pd.Series:
    """Average each cluster's Jaccard index over resamples, which hold at most `max_size` individuals or units.

    `data` is the scores for Ward, and the paths for a mixture or a fitted typology. Labels of -1 are left out.
    """
    n_individuals = len(labels)
    units = np.arange(n_individuals)
    case_weights = np.ones(n_individuals) if sample_weight is None else sample_weight
    are_frequencies = False
    if isinstance(data, Trajectories):
        records = records_of(data)
        case_weights = records.weights
        are_frequencies = isinstance(clusterer, Typology) and has_frequencies(records)
        keys = unit_keys(records)
        if keys is not None:
            units, _ = pd.factorize(keys)
    clustering = _Clustering(clusterer, data, labels, sample_weight, case_weights, are_frequencies)
    resample_size = min(n_individuals, max_size or n_individuals)

    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the fit itself has given them
        if isinstance(clusterer, Typology) and n_resamples * resample_size >= n_individuals:
            clustering = clustering._replace(scores=_scores(clusterer, data))
        tasks = _resample_tasks(clustering, units, n_resamples, max_size, rng)
        # EM keeps to one core. Large resamples take turns, since each has the whole budget of memory.
        if _is_mixture(clusterer) and resample_size <= MAX_PATHS_SIDE_BY_SIDE:
            runner = Runner(clusterer.compute)
            indices = list(runner.map(tasks, n_threads=None if runner.can_overlap_totals else 1))
        else:
            indices = [task() for task in tasks]
    return pd.DataFrame(indices).mean().rename_axis("cluster").rename("jaccard")


def _check_weights(weights: np.ndarray, data: Any) -> None:
    if weights.shape != (len(data),):
        raise DataError(f"There are {weights.size:,} weights for {len(data):,} individuals.", "Give one for each.")
    if isinstance(data, Trajectories):
        raise DataError("Paths carry their own weights.", "Leave sample_weight out.")


def _fit_if_needed(
    clusterer: Any, data: Any, sample_weight: np.ndarray | None, rng: np.random.Generator
) -> tuple[Any, Int[np.ndarray, " individual"]]:
    """Give a fitted clusterer and its clusters of the data, or else fit a copy."""
    is_fitted = hasattr(clusterer, "n_clusters_")
    if is_fitted and isinstance(clusterer, Typology):
        # The paths may come in another order than in the fit.
        return clusterer, clusterer.predict(data)
    if len(getattr(clusterer, "labels_", ())) == len(data):
        return clusterer, np.asarray(clusterer.labels_)
    if is_fitted:
        return clusterer, np.asarray(clusterer.predict(data))
    model = clone(clusterer)
    parameters = model.get_params()
    if "random_state" in parameters and parameters["random_state"] is None:
        model.set_params(random_state=_draw_seed(rng))
    return model, _fit_predict(model, data, sample_weight)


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
    clusterer : Typology, Ward or MarkovMixture
        The model. If it is fitted, its own clusters are judged. Every resample has their number.
    data : array-like or Trajectories
        The scores for Ward, or the paths for a typology or a mixture.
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
            "Give cf.Ward with scores, or cf.Typology or cf.MarkovMixture with paths.",
        )
    if _is_mixture(clusterer) or isinstance(clusterer, Typology):
        data = Trajectories(records_of(data))
    sample_weight = by_id(sample_weight, data.index if isinstance(data, pd.DataFrame) else None, "sample_weight")
    weights = None if sample_weight is None else np.asarray(sample_weight, float)
    rng = np.random.default_rng(seed_of(random_state))
    if weights is not None:
        _check_weights(weights, data)

    clusterer, labels = _fit_if_needed(clusterer, data, weights, rng)
    return mean_jaccard(clusterer, data, labels, n_resamples, rng, weights)
