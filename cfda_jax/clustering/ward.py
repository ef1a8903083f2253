"""Ward's hierarchical clustering of scores."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from cfda_jax.clustering.selection import choose_count
from cfda_jax.clustering.tree import Linkage, cut_tree, ward_linkage, with_duplicates
from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.data.aliases import RandomState
from cfda_jax.data.selection import by_id
from cfda_jax.engine.sampling import seed_of
from cfda_jax.errors import DataError, check_count, listing
from cfda_jax.estimator.model import Model
from cfda_jax.imports import IMPORTING

# A cohort too large for the exact tree has so many k-means centres as its leaves.
N_CENTRES = 1000
# The centres are fitted to so many individuals each, and their starts are chosen among so many.
SAMPLE_PER_CENTRE = 100
INITIAL_SAMPLE_PER_CENTRE = 10
# Silhouettes are taken on at most so many individuals.
SILHOUETTE_SAMPLE = 1500
# `selection_` compares these numbers of clusters.
COMPARED_COUNTS = range(2, 13)
# Individuals of weight 0 get this share of the largest weight, so that they join a cluster without moving it.
LEAST_RELATIVE_WEIGHT = 1e-12

Points = Float[np.ndarray, "individual component"]
Weights = Float[np.ndarray, " individual"]
Groups = Int[np.ndarray, " individual"]


class Leaves(NamedTuple):
    """The leaves of a tree, which are individuals or, in a large cohort, groups of similar ones."""

    labels: np.ndarray
    weights: np.ndarray


class _Tree(NamedTuple):
    """Ward's tree, with the individuals that its leaves stand for."""

    linkage: Linkage
    leaves: Groups
    """The leaf of each individual."""
    leaf_weights: Float[np.ndarray, " leaf"]

    def cut(self, n_clusters: int) -> Int[np.ndarray, " leaf"]:
        """Give the cluster of each leaf."""
        return cut_tree(self.linkage, n_clusters, self.leaf_weights)


def _checked_weights(sample_weight: ArrayLike | None, ids: pd.Index | None, n_individuals: int) -> Weights:
    """Give a positive weight for each individual. A Series of weights is matched to the ids."""
    sample_weight = by_id(sample_weight, ids, "sample_weight")
    weights = np.ones(n_individuals) if sample_weight is None else np.asarray(sample_weight, float)
    are_valid = (np.isfinite(weights) & (weights >= 0)).all()
    if weights.shape != (n_individuals,) or not are_valid or not weights.any():
        raise DataError(
            "sample_weight cannot be used.", f"Give {n_individuals:,} numbers of 0 or more, not all weights zero."
        )
    return np.maximum(weights, LEAST_RELATIVE_WEIGHT * weights.max())


def _group_equal_rows(points: Points) -> Groups:
    """Number the distinct rows in the order in which they first occur."""
    columns = list(range(points.shape[1]))
    return pd.DataFrame(points).groupby(columns, sort=False).ngroup().to_numpy()


def _group_by_k_means(points: Points, weights: Weights, n_centres: int, rng: np.random.Generator) -> Groups:
    """Fit k-means to a sample, and number the centres that are nearest to somebody."""
    with IMPORTING:
        from sklearn.cluster import MiniBatchKMeans

    sample = rng.choice(len(points), min(len(points), SAMPLE_PER_CENTRE * n_centres), replace=False)
    # k-means++ on a sample also puts centres in thin regions, which Ward may want as clusters.
    k_means = MiniBatchKMeans(
        n_centres,
        batch_size=8192,
        max_iter=3,
        n_init=1,
        init_size=INITIAL_SAMPLE_PER_CENTRE * n_centres,
        reassignment_ratio=0,
        compute_labels=False,
        random_state=int(rng.integers(2**31)),
    )
    centred = points - points.mean(axis=0)
    k_means.fit(centred[sample], sample_weight=weights[sample])
    groups, _ = pd.factorize(k_means.predict(centred))
    return groups


def _assign_leaves(points: Points, weights: Weights, max_exact: int, rng: np.random.Generator) -> Groups:
    """Give each individual's leaf. Equal rows share one, which changes nothing in the tree above height 0."""
    # In most large cohorts, the first rows already show that too many are distinct.
    if _group_equal_rows(points[: 2 * max_exact]).max() < max_exact:
        leaves = _group_equal_rows(points)
        if leaves.max() < max_exact:
            return leaves
    return _group_by_k_means(points, weights, min(N_CENTRES, max_exact), rng)


def _group_means(points: Points, weights: Weights, groups: Groups) -> Float[np.ndarray, "group component"]:
    sums = np.column_stack([np.bincount(groups, weights * column) for column in points.T])
    return sums / np.bincount(groups, weights)[:, None]


def _selection_table(
    tree: _Tree, points: Points, weights: Weights, counts: list[int], rng: np.random.Generator
) -> pd.DataFrame:
    """Tabulate what speaks for each number of clusters, as `Ward.selection_` describes it."""
    with IMPORTING:
        from sklearn.metrics import silhouette_score

    # From the top down, so that `heights[k - 1]` is where k + 1 clusters become k.
    heights = np.append(tree.linkage[::-1, 2], 0)
    deviations = points - np.average(points, axis=0, weights=weights)
    total_sum_of_squares = weights @ (deviations**2).sum(axis=1)
    # The silhouette takes no weights, so unequal ones become chances of being sampled.
    sample: Any = slice(None)
    if len(points) > SILHOUETTE_SAMPLE or np.ptp(weights) > 0:
        sample = rng.choice(len(points), SILHOUETTE_SAMPLE, p=weights / weights.sum())

    rows = {}
    for n_clusters in counts:
        labels = tree.cut(n_clusters)[tree.leaves[sample]]
        has_silhouette = 1 < len(set(labels)) < len(labels)
        between_sum_of_squares = (heights[: n_clusters - 1] ** 2).sum() / 2
        rows[n_clusters] = {
            "height": heights[n_clusters - 2],
            "gap": heights[n_clusters - 2] - heights[n_clusters - 1],
            "explained": between_sum_of_squares / total_sum_of_squares,
            "silhouette": silhouette_score(points[sample], labels) if has_silhouette else np.nan,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("n_clusters")


def _chosen_count(tree: _Tree, selection: pd.DataFrame) -> int:
    leaf_shares = tree.leaf_weights / tree.leaf_weights.sum()
    shares = {count: np.bincount(tree.cut(count), leaf_shares) for count in selection.index}
    return choose_count(selection["silhouette"], shares)


class Ward(ClusterMixin, Model):
    """Cluster scores by Ward's method, as R's `hclust(method="ward.D2")` does.

    Scores do not carry their cohort's weights, so give these as `sample_weight`. `Typology` takes the cohort itself.

    Parameters
    ----------
    n_clusters : int, range, list of int or None
        The number of clusters, or those to choose from, for which None is 2 to 12. The choice has the best silhouette
        among those that do not only split off a tiny cluster. The rule is that of `Typology`.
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
    silhouette_ : float
        The mean silhouette of the clusters, which is their row of `selection_`.
    exact_ : bool
        Whether the tree is exact.

    Examples
    --------
    >>> Ward(2).fit([[0.0], [0.1], [5.0], [0.2]]).labels_
    array([0, 0, 1, 0])
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(100, random_state=0)
    >>> scores = cf.OptimalEncoding(n_components=2).fit_transform(paths)
    >>> Ward(3).fit(scores, sample_weight=paths.weights).n_clusters_
    3
    """

    _saved: ClassVar[tuple[str, ...]] = (
        "labels_",
        "linkage_",
        "cluster_centers_",
        "selection_",
        "exact_",
        "_leaf_labels",
        "_leaf_weights",
        "_feature_names",
    )
    _renamed: ClassVar[dict[str, str]] = {"_names": "_feature_names"}
    _added_later: ClassVar[dict[str, object]] = {"_feature_names": None}

    def __init__(
        self, n_clusters: int | Sequence[int] | None = 2, max_exact: int = 10_000, random_state: RandomState = 0
    ) -> None:
        self.n_clusters = n_clusters
        self.max_exact = max_exact
        self.random_state = random_state

    @classmethod
    def _from_saved_fields(cls, fields: dict[str, Any]) -> Self:
        model = super()._from_saved_fields(fields)
        if fields["fitted"] is not None:
            model.n_features_in_ = model.cluster_centers_.shape[1]
            if model._feature_names is not None:
                model.feature_names_in_ = model._feature_names
        return model

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Build the tree and cut it.

        Parameters
        ----------
        X : array-like of shape (individual, component)
            The scores.
        y : None
            It is ignored, and is there for scikit-learn.
        sample_weight : array-like or None
            The case weights, such as `paths.weights`.

        Returns
        -------
        self
            The fitted model.
        """
        return self._fit(X, sample_weight, tabulated=None)

    def _fit(self, X: ArrayLike, sample_weight: ArrayLike | None, tabulated: list[int] | None) -> Self:
        """Fit as `fit` does. If the number of clusters is given, `tabulated` can limit the rows of `selection_`."""
        points = self._checked_points(X, is_fitting=True)
        rng = np.random.default_rng(seed_of(self.random_state))
        check_count("max_exact", self.max_exact, 2)
        weights = _checked_weights(sample_weight, X.index if isinstance(X, pd.DataFrame) else None, len(points))

        leaves = _assign_leaves(points, weights, self.max_exact, rng)
        leaf_weights = np.bincount(leaves, weights)
        self._check_n_leaves(len(leaf_weights))
        leaf_centres = _group_means(points, weights, leaves)
        tree = _Tree(ward_linkage(leaf_centres, leaf_weights), leaves, leaf_weights)
        given_count = None if isinstance(self.n_clusters, range | list | tuple) else self.n_clusters
        if tabulated is None or given_count is None:
            tabulated = self._compared_counts(len(leaf_weights))
        if tabulated:
            self.selection_ = _selection_table(tree, points, weights, tabulated, rng)
        n_clusters = _chosen_count(tree, self.selection_) if given_count is None else cast(int, given_count)
        leaf_labels = tree.cut(n_clusters)

        self._feature_names = getattr(self, "feature_names_in_", None)
        self.labels_ = leaf_labels[leaves]
        self.cluster_centers_ = _group_means(points, weights, self.labels_)
        self.exact_ = bool(np.allclose(leaf_centres[leaves], points, rtol=1e-12, atol=0))
        if len(points) <= self.max_exact:
            self.linkage_ = with_duplicates(tree.linkage, leaves)
            self._leaf_labels = self.labels_
            self._leaf_weights = weights
        else:
            self.linkage_ = tree.linkage
            self._leaf_labels = leaf_labels
            self._leaf_weights = leaf_weights
        return self

    @property
    def leaves_(self) -> Leaves:
        """The cluster (`labels`) and the total case weight (`weights`) of each leaf of `linkage_`."""
        check_is_fitted(self)
        return Leaves(self._leaf_labels, self._leaf_weights)

    @property
    def n_clusters_(self) -> int:
        return len(self.cluster_centers_)

    @property
    def silhouette_(self) -> float:
        check_is_fitted(self)
        return float(self.selection_["silhouette"].get(self.n_clusters_, np.nan))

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
        return pairwise_distances_argmin(self._checked_points(X, is_fitting=False), self.cluster_centers_)

    def _checked_points(self, scores: ArrayLike, is_fitting: bool) -> Points:
        """Give the scores as an array of finite floats. A fit notes their columns, and later calls must match these."""
        if isinstance(scores, Trajectories):
            raise DataError("Ward clusters scores, not paths.", "Give model.transform(paths).")
        least_rows = 2 if is_fitting else 1
        try:
            points = validate_data(
                self, scores, reset=is_fitting, dtype=float, ensure_all_finite=False, ensure_min_samples=least_rows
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

    def _check_n_leaves(self, n_leaves: int) -> None:
        """Raise if there are too few leaves for a tree, or for the clusters that are asked for."""
        if n_leaves < 2:
            raise DataError("All individuals have the same scores.", "There is nothing to cluster.")
        name = f"n_clusters (for {n_leaves:,} distinct rows)"
        if isinstance(self.n_clusters, range | list | tuple):
            for count in self.n_clusters:
                check_count("n_clusters", count, 2)
            check_count(name, min(self.n_clusters, default=0), 2, n_leaves)
        elif self.n_clusters is not None:
            check_count(name, self.n_clusters, most=n_leaves)

    def _compared_counts(self, n_leaves: int) -> list[int]:
        """List the rows of `selection_`: the numbers to choose from, or the usual ones with any that was given."""
        if isinstance(self.n_clusters, range | list | tuple):
            counts = set(self.n_clusters)
        else:
            counts = {*COMPARED_COUNTS, self.n_clusters or COMPARED_COUNTS[0]}
        return sorted(int(count) for count in counts if 2 <= count <= n_leaves)

    def _headline(self) -> str:
        sizes = ", ".join(f"{size:,}" for size in np.bincount(self.labels_))
        return f"clusters of {sizes}"
