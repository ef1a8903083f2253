"""Ward's hierarchical clustering of scores."""

from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.data.aliases import RandomState
from cfda_jax.data.selection import by_id
from cfda_jax.engine.sampling import seed_of
from cfda_jax.errors import DataError, check_count, listing
from cfda_jax.estimator.model import Model
from cfda_jax.imports import IMPORTING

# A cohort too large for the exact tree has so many k-means centres as its leaves.
N_CENTRES = 1000
SILHOUETTE_SAMPLE = 1500
CHOICES = range(2, 13)


def ward_linkage(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By the nearest-neighbour chain, which needs the distances from one cluster at a time."""
    count = len(points)
    centres, inverse_weights, nodes = np.array(points, order="C"), 1 / weights, np.arange(count)
    merges, chain = [], [0]
    # The clusters that are left fill the first rows.
    for alive in range(count, 1, -1):
        while True:
            here = chain[-1]
            costs = cdist(centres[here, None], centres[:alive], "sqeuclidean")[0]
            costs /= inverse_weights[:alive] + inverse_weights[here]
            costs[here] = np.inf
            nearest = int(costs.argmin())
            if len(chain) > 1 and costs[chain[-2]] <= costs[nearest]:
                break
            chain.append(nearest)
        cost, (kept, freed), last = costs[chain[-2]], sorted(chain[-2:]), alive - 1
        merges.append((nodes[kept], nodes[freed], np.sqrt(2 * cost)))
        share = inverse_weights[kept] / (inverse_weights[kept] + inverse_weights[freed])
        centres[kept] += share * (centres[freed] - centres[kept])
        inverse_weights[kept], nodes[kept] = share * inverse_weights[freed], 2 * count - alive
        centres[freed], inverse_weights[freed], nodes[freed] = centres[last], inverse_weights[last], nodes[last]
        chain = [freed if place == last else place for place in chain[:-2]] or [kept]
    return _in_order_of_height(np.array(merges).reshape(-1, 3))


def _in_order_of_height(merges: np.ndarray) -> np.ndarray:
    count, pairs = len(merges) + 1, merges[:, :2].astype(int)
    heights, sizes = np.zeros(2 * count - 1), np.ones(2 * count - 1)
    for node, (pair, height) in enumerate(zip(pairs, merges[:, 2], strict=True), count):
        # Rounding must not put a merge below those that it builds on.
        heights[node], sizes[node] = max(height, *heights[pair]), sizes[pair].sum()
    order = np.argsort(heights[count:], kind="stable")
    names = np.concatenate([np.arange(count), count + np.argsort(order)])
    return np.column_stack([np.sort(names[pairs], axis=1), heights[count:], sizes[count:]])[order]


def cut_tree(linkage: np.ndarray, n_clusters: int, weights: np.ndarray) -> np.ndarray:
    """Each leaf's cluster, numbered from the largest."""
    count = len(linkage) + 1
    parents = np.arange(2 * count - 1)
    parents[linkage[: count - n_clusters, :2].astype(int)] = count + np.arange(count - n_clusters)[:, None]
    while (parents != parents[parents]).any():
        parents = parents[parents]
    labels = pd.factorize(parents[:count])[0]
    return np.argsort(np.argsort(-np.bincount(labels, weights), kind="stable"))[labels]


def with_duplicates(linkage: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    """The tree with a leaf per individual: equal rows first merge at height 0."""
    count, order = len(leaves), np.argsort(leaves, kind="stable")
    repeated = np.diff(leaves[order], prepend=-1) == 0
    tops = np.where(repeated, count + np.cumsum(repeated) - 1, order)
    ties = np.column_stack([np.roll(tops, 1), order, np.zeros(count)])[repeated]
    names = np.concatenate([tops[~np.roll(repeated, -1)], count + len(ties) + np.arange(len(linkage))])
    return _in_order_of_height(np.vstack([ties, np.column_stack([names[linkage[:, :2].astype(int)], linkage[:, 2]])]))


def _as_points(model: "Ward", scores: ArrayLike, fitting: bool) -> np.ndarray:
    if isinstance(scores, Trajectories):
        raise DataError("Ward clusters scores, not paths.", "Give model.transform(paths).")
    try:
        points = validate_data(
            model, scores, reset=fitting, dtype=float, ensure_all_finite=False, ensure_min_samples=1 + fitting
        )
    except ValueError as error:
        raise DataError(
            f"The scores are no table that can be used: {error}",
            "Give a row per individual and a column per component.",
        ) from None
    if not np.isfinite(points).all():
        rows = np.flatnonzero(~np.isfinite(points).all(axis=1))
        raise DataError(
            f"Scores are missing or infinite (NaN or inf) in rows {listing(rows)}.", "Leave these rows out."
        )
    return points


class Leaves(NamedTuple):
    """The leaves of a tree, which are individuals or, in a large cohort, groups of similar ones."""

    labels: np.ndarray
    weights: np.ndarray


class Ward(ClusterMixin, Model):
    """Cluster scores by Ward's method, as R's `hclust(method="ward.D2")` does.

    Parameters
    ----------
    n_clusters : int or None
        The number of clusters, or None for the one from 2 to 12 with the best silhouette.
    max_exact : int
        Up to so many distinct rows the tree is exact. Above, its leaves are 1,000 weighted k-means centres.
    random_state : int, Generator or None
        The seed of the random draws.

    Attributes
    ----------
    labels_ : ndarray of shape (individual,)
        The clusters, numbered from the largest.
    linkage_ : ndarray
        SciPy's linkage matrix, whose leaves are the individuals, or the centres if `exact_` is False.
    cluster_centers_ : ndarray of shape (cluster, component)
        The mean scores.
    selection_ : DataFrame
        By number of clusters, the `height` at which one more is lost, the `gap` to the height before, the share of
        variance `explained`, and the `silhouette` on a sample.
    n_clusters_ : int
        The number of clusters.
    exact_ : bool
        Whether the tree is exact.

    Examples
    --------
    >>> Ward(2).fit([[0.0], [0.1], [5.0], [0.2]]).labels_
    array([0, 0, 1, 0])
    """

    _saved: ClassVar[tuple[str, ...]] = (
        *("labels_", "linkage_", "cluster_centers_", "selection_", "exact_"),
        *("_leaf_labels", "_leaf_weights", "_names"),
    )
    _added_later: ClassVar[dict[str, object]] = {"_names": None}

    def __init__(self, n_clusters: int | None = 2, max_exact: int = 10_000, random_state: RandomState = 0) -> None:
        self.n_clusters = n_clusters
        self.max_exact = max_exact
        self.random_state = random_state

    @classmethod
    def _from_saved_fields(cls, fields: dict[str, Any]) -> Self:
        model = super()._from_saved_fields(fields)
        if fields["fitted"] is not None:
            model.n_features_in_ = model.cluster_centers_.shape[1]
            if model._names is not None:
                model.feature_names_in_ = model._names
        return model

    def _leaves(self, points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each individual's leaf. Equal rows share one, which changes nothing in the tree above height 0."""
        for rows in (points[: 2 * self.max_exact], points):
            leaves = pd.DataFrame(rows).groupby(list(range(rows.shape[1])), sort=False).ngroup().to_numpy()
            if leaves.max() >= self.max_exact:
                break
        else:
            return leaves
        with IMPORTING:
            from sklearn.cluster import MiniBatchKMeans

        size = min(N_CENTRES, self.max_exact)
        # k-means++ on a sample also puts centres in thin regions, which Ward may want as clusters.
        means = MiniBatchKMeans(size, batch_size=8192, max_iter=3, n_init=1, init_size=10 * size, reassignment_ratio=0)
        sample = rng.choice(len(points), min(len(points), 100 * size), replace=False)
        means.set_params(random_state=int(rng.integers(2**31)), compute_labels=False)
        centred = points - points.mean(axis=0)
        return pd.factorize(means.fit(centred[sample], sample_weight=weights[sample]).predict(centred))[0]

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Build the tree and cut it.

        Parameters
        ----------
        X : array-like of shape (individual, component)
            The scores.
        y : None
            It is ignored, and is there for scikit-learn.
        sample_weight : array-like or None
            The case weights.

        Returns
        -------
        self
            The fitted model.
        """
        return self._fit(X, sample_weight, with_selection=True)

    def _fit(self, X: ArrayLike, sample_weight: ArrayLike | None, with_selection: bool) -> Self:
        points, rng = _as_points(self, X, fitting=True), np.random.default_rng(seed_of(self.random_state))
        check_count("max_exact", self.max_exact, 2)
        sample_weight = by_id(sample_weight, X.index if isinstance(X, pd.DataFrame) else None, "sample_weight")
        weights = np.ones(len(points)) if sample_weight is None else np.asarray(sample_weight, float)
        if weights.shape != (len(points),) or not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
            raise DataError(
                "sample_weight cannot be used.", f"Give {len(points):,} numbers of 0 or more, not all weights zero."
            )
        # Individuals of weight 0 join a cluster without moving it.
        weights = np.maximum(weights, 1e-12 * weights.max())
        self._names = getattr(self, "feature_names_in_", None)
        leaves = self._leaves(points, weights, rng)
        masses = np.bincount(leaves, weights)
        if len(masses) < 2:
            raise DataError("All individuals have the same scores.", "There is nothing to cluster.")
        if self.n_clusters is not None:
            check_count(f"n_clusters (for {len(masses):,} distinct rows)", self.n_clusters, most=len(masses))
        centres = _means(points, weights, leaves)
        linkage = ward_linkage(centres, masses)
        if with_selection or self.n_clusters is None:
            self.selection_ = _selection(linkage, masses, leaves, points, weights, rng)
        size = self.n_clusters or int(self.selection_["silhouette"].fillna(-1).idxmax())
        self.labels_ = cut_tree(linkage, size, masses)[leaves]
        self.cluster_centers_ = _means(points, weights, self.labels_)
        self.exact_ = bool(np.allclose(centres[leaves], points, rtol=1e-12, atol=0))
        if len(points) <= self.max_exact:
            self.linkage_, self._leaf_labels, self._leaf_weights = (
                with_duplicates(linkage, leaves),
                self.labels_,
                weights,
            )
        else:
            self.linkage_, self._leaf_labels, self._leaf_weights = linkage, cut_tree(linkage, size, masses), masses
        return self

    @property
    def leaves_(self) -> Leaves:
        """The cluster (`labels`) and the total case weight (`weights`) of each leaf of `linkage_`."""
        check_is_fitted(self)
        return Leaves(self._leaf_labels, self._leaf_weights)

    @property
    def n_clusters_(self) -> int:
        return len(self.cluster_centers_)

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Find the cluster with the nearest centre. Near a border this can differ from an individual's `labels_`.

        Parameters
        ----------
        X : array-like of shape (individual, component)
            The scores.

        Returns
        -------
        ndarray of shape (individual,)
            The clusters, counted from 0.
        """
        with IMPORTING:
            from sklearn.metrics import pairwise_distances_argmin

        check_is_fitted(self)
        return pairwise_distances_argmin(_as_points(self, X, fitting=False), self.cluster_centers_)

    def _headline(self) -> str:
        return f"clusters of {', '.join(f'{size:,}' for size in np.bincount(self.labels_))}"


def _means(points: np.ndarray, weights: np.ndarray, labels: np.ndarray) -> np.ndarray:
    sums = np.column_stack([np.bincount(labels, weights * column) for column in points.T])
    return sums / np.bincount(labels, weights)[:, None]


def _selection(
    linkage: np.ndarray,
    masses: np.ndarray,
    leaves: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
) -> pd.DataFrame:
    with IMPORTING:
        from sklearn.metrics import silhouette_score

    heights = np.append(linkage[::-1, 2], 0)
    total = weights @ ((points - np.average(points, axis=0, weights=weights)) ** 2).sum(axis=1)
    sample: Any = slice(None)
    if len(points) > SILHOUETTE_SAMPLE or np.ptp(weights):
        sample = rng.choice(len(points), SILHOUETTE_SAMPLE, p=weights / weights.sum())
    rows = {}
    for size in CHOICES[: len(masses) - 1]:
        labels = cut_tree(linkage, size, masses)[leaves[sample]]
        silhouette = silhouette_score(points[sample], labels) if 1 < len(set(labels)) < len(labels) else np.nan
        explained = (heights[: size - 1] ** 2).sum() / 2 / total
        rows[size] = heights[size - 2], heights[size - 2] - heights[size - 1], explained, silhouette
    return pd.DataFrame.from_dict(rows, "index", columns=["height", "gap", "explained", "silhouette"]).rename_axis(
        "n_clusters"
    )
