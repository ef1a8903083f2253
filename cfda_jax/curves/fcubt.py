"""Clustering by an unsupervised binary tree, after Golovkine, Klutchnikoff and Patilea."""

from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted

from cfda_jax.cohort.trajectories import records_of
from cfda_jax.covariates.groups import has_frequencies
from cfda_jax.curves.mfpca import MFPCA
from cfda_jax.curves.multivariate import (
    Multivariate,
    MultivariateCurves,
    as_multivariate,
    case_weights,
    categorical_components,
)
from cfda_jax.curves.tree import ROOT, Cluster, GrowingTree, Points, Split, SplitRule, children
from cfda_jax.data.aliases import RandomState
from cfda_jax.engine.sampling import seed_of
from cfda_jax.errors import check_count
from cfda_jax.estimator.component_model import check_components
from cfda_jax.estimator.model import Model

# Frequency weights with a larger sum are scaled down to this one.
MAX_SAMPLE_SIZE = 1_000_000


class FCUBT(ClusterMixin, Model):
    """A tree that splits individuals in two for as long as BIC finds more than one Gaussian in a node's MFPCA scores.

    Then it joins leaves whose union is one Gaussian. Components are expanded once, on all individuals; a node's MFPCA
    is the PCA of its members in that expansion.

    Parameters
    ----------
    n_components : int or float
        The scores that a node keeps: a count, or a share of its variance, which takes at most 5.
    min_size : int
        A node with fewer individuals is a leaf.
    max_clusters : int
        BIC compares mixtures of 1 to so many Gaussians.
    join : bool
        Whether to join leaves.
    expansions : estimator, number, list, dict or None
        For all components or for each: a `UFPCA` for curves, an `FCPTPA` for images, a `CategoricalMFPCA` for paths, or
        just its `n_components`. None is that estimator with its defaults.
    component_weights : str, list or dict
        "equal" for weights of 1, "variance" for 1 over each component's total variance, which suits components in
        different units, or positive numbers.
    random_state : int, Generator or None
        The seed of the random draws.
    n_clusters : int or None
        The number of clusters, or None to let BIC decide. Too many leaves are joined by Ward's criterion, and with too
        few the widest are split.

    Attributes
    ----------
    labels_ : ndarray of shape (individual,)
        The clusters, numbered from the largest.
    node_sizes_ : dict
        The size of each node. A node is named by its way from the root, such as "" or "01".
    leaf_labels_ : dict
        The cluster of each leaf.
    n_clusters_ : int
        The number of clusters.
    mfpca_ : MFPCA
        The expansion of all individuals.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> curves = cf.curves.karhunen_loeve(200, n_functions=2, centers=[[-6, 0], [6, 0]], random_state=0)
    >>> FCUBT(random_state=0).fit(curves).n_clusters_
    2
    """

    _saved: ClassVar[tuple[str, ...]] = ("labels_", "node_sizes_", "leaf_labels_", "mfpca_", "_splits")
    _splits: dict[str, Split]
    """The split of each node that is no leaf."""

    def __init__(
        self,
        n_components: int | float = 0.95,
        min_size: int = 10,
        max_clusters: int = 5,
        join: bool = True,
        expansions: Any = None,
        component_weights: Any = "equal",
        random_state: RandomState = None,
        n_clusters: int | None = None,
    ) -> None:
        self.n_components = n_components
        self.min_size = min_size
        self.max_clusters = max_clusters
        self.join = join
        self.expansions = expansions
        self.component_weights = component_weights
        self.random_state = random_state
        self.n_clusters = n_clusters

    def fit(self, X: Multivariate, y: object = None) -> Self:
        """Grow the tree, and join its leaves.

        Parameters
        ----------
        X : MultivariateCurves, dict or list
            The functional components of the individuals.
        y : None
            It is ignored, and is there for scikit-learn.

        Returns
        -------
        self
            The fitted model.
        """
        check_components(self.n_components)
        check_count("min_size", self.min_size, 2)
        check_count("max_clusters", self.max_clusters, 2)
        if self.n_clusters is not None:
            check_count("n_clusters", self.n_clusters)
        data = as_multivariate(X)
        seed = seed_of(self.random_state) % 2**32  # scikit-learn takes no larger one

        mfpca = MFPCA(None, self.expansions, self.component_weights).fit(data)
        points = np.asarray(mfpca.transform(data))
        rule = SplitRule(self.n_components, self.min_size, self.max_clusters, mfpca.eigenvalues_[0], seed)
        tree = GrowingTree(points[_sample_by_weight(data)], rule)
        tree.grow()
        clusters = self._form_clusters(tree)

        self.mfpca_ = mfpca
        self._splits = tree.splits
        self.node_sizes_ = tree.node_sizes
        self.leaf_labels_ = {leaf: label for label, cluster in enumerate(clusters) for leaf in cluster}
        self.labels_ = self._cluster_probabilities(points).argmax(axis=1)
        return self

    def _form_clusters(self, tree: GrowingTree) -> list[Cluster]:
        """Split further leaves or join them, as `n_clusters` and `join` ask. Give the clusters, largest first."""
        min_clusters = self.n_clusters or 1
        while len(tree.leaf_rows) < min_clusters:
            tree.split_widest_leaf()
        clusters: list[Cluster] = [(leaf,) for leaf in tree.leaf_rows]
        if self.join:
            clusters = tree.join_by_bic(clusters, min_clusters)
        if self.n_clusters is not None:
            clusters = tree.join_by_ward(clusters, self.n_clusters)
        return sorted(clusters, key=tree.cluster_size, reverse=True)

    @property
    def n_clusters_(self) -> int:
        """The number of clusters."""
        return max(self.leaf_labels_.values()) + 1

    def _cluster_probabilities(self, points: Points) -> Float[np.ndarray, "individual cluster"]:
        node_probabilities = {ROOT: np.ones(len(points))}
        # A node's name sorts before its children's.
        for node in sorted(self._splits):
            given_node = self._splits[node].probabilities(points)
            for side, child in enumerate(children(node)):
                node_probabilities[child] = node_probabilities[node] * given_node[:, side]
        probabilities = np.zeros((len(points), self.n_clusters_))
        for leaf, label in self.leaf_labels_.items():
            probabilities[:, label] += node_probabilities[leaf]
        return probabilities

    def predict_proba(self, X: Multivariate) -> np.ndarray:
        """Multiply the probabilities down the tree, and add them over joined leaves.

        Parameters
        ----------
        X : MultivariateCurves, dict or list
            The functional components of the individuals.

        Returns
        -------
        ndarray of shape (individual, cluster)
            The probabilities.
        """
        check_is_fitted(self)
        return self._cluster_probabilities(np.asarray(self.mfpca_.transform(X)))

    def predict(self, X: Multivariate) -> np.ndarray:
        """Find each individual's most likely cluster.

        Parameters
        ----------
        X : MultivariateCurves, dict or list
            The functional components of the individuals.

        Returns
        -------
        ndarray of shape (individual,)
            The clusters, counted from 0.
        """
        return self.predict_proba(X).argmax(axis=1)

    def _headline(self) -> str:
        sizes = ", ".join(f"{size:,}" for size in np.bincount(self.labels_))
        return f"clusters of {sizes}"


def _sample_by_weight(data: MultivariateCurves) -> np.ndarray | slice:
    """Give rows that take individuals in proportion to their weights, since scikit-learn's mixtures take none.

    This is a systematic sample. Its size is the sum of frequencies, or else Kish's effective sample size, so that BIC
    sees no more evidence than there is.
    """
    weights = case_weights(data)
    if weights is None:
        return slice(None)
    total = weights.sum()
    if any(has_frequencies(records_of(paths)) for paths in categorical_components(data)):
        sample_size = round(min(total, MAX_SAMPLE_SIZE))
    else:
        sample_size = round(total**2 / np.square(weights).sum())
    even_positions = (np.arange(sample_size) + 0.5) * total / sample_size
    return np.searchsorted(np.cumsum(weights), even_positions)
