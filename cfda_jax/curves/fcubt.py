"""Clustering by an unsupervised binary tree, after Golovkine, Klutchnikoff and Patilea."""

import warnings
from collections.abc import Callable
from functools import cache
from itertools import combinations
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import softmax
from scipy.stats import multivariate_normal
from sklearn.base import ClusterMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from sklearn.utils.validation import check_is_fitted

from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.covariates.groups import has_frequencies
from cfda_jax.curves.mfpca import MFPCA, case_weights
from cfda_jax.curves.multivariate import Multivariate, MultivariateCurves, as_multivariate
from cfda_jax.curves.ufpca import principal_axes
from cfda_jax.data.aliases import RandomState
from cfda_jax.engine.sampling import seed_of
from cfda_jax.errors import DataError, check_count
from cfda_jax.estimator.component_model import check_components
from cfda_jax.estimator.model import Model

# Mixtures in many dimensions have so many parameters that BIC never splits.
MAX_FOR_A_SHARE = 5
# Frequencies are scaled down to this sum.
MAX_REPEATS = 1_000_000


class Split(NamedTuple):
    """A node's principal axes, and the two Gaussians in them."""

    centre: np.ndarray
    axes: np.ndarray
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    def probabilities(self, coordinates: np.ndarray) -> np.ndarray:
        scores = (coordinates - self.centre) @ self.axes
        laws = zip(self.means, self.covariances, strict=True)
        densities = np.column_stack([np.atleast_1d(multivariate_normal.logpdf(scores, *law)) for law in laws])
        return softmax(densities + np.log(self.weights), axis=1)


class FCUBT(ClusterMixin, Model):
    """Splits the individuals in two for as long as BIC finds more than one Gaussian in a node's MFPCA scores.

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

    def _examine(self, points: np.ndarray, seed: int, forced: bool = False) -> tuple[Split | None, float]:
        """The split in two, or None where one Gaussian is best, and the BIC of that one."""
        centre = points.mean(axis=0)
        values, vectors = principal_axes((points - centre).T @ (points - centre) / len(points))
        if not values[0] > 1e-12 * self.mfpca_.eigenvalues_[0]:
            return None, -np.inf
        wanted = self.n_components or len(values)
        if wanted < 1:
            wanted = min(MAX_FOR_A_SHARE, int(np.searchsorted(np.cumsum(values) / values.sum(), wanted)) + 1)
        count = min(int(wanted), int(np.count_nonzero(values)))
        # The mixtures' floor on the variances is absolute, so the scores are given a common scale.
        axes = vectors[:count].T / np.sqrt(values[0])
        scores, mixtures, criteria = (points - centre) @ axes, {}, {}
        for size in range(1, min(self.max_clusters, max(1, len(points) // (count + 2))) + 1):
            with warnings.catch_warnings():
                # Most of these mixtures have too many parts, converge slowly, and lose to a smaller one.
                warnings.simplefilter("ignore", ConvergenceWarning)
                mixtures[size] = GaussianMixture(size, n_init=1 + 2 * (size == 2), random_state=seed).fit(scores)
            # A Gaussian on a handful of points fits them perfectly and means nothing.
            if size == 1 or mixtures[size].weights_.min() * len(points) >= max(2 * count + 2, self.min_size / 2):
                criteria[size] = mixtures[size].bic(scores)
        # In the scores' own unit, so that unions can be compared.
        single = criteria[1] + len(points) * count * np.log(values[0] / self.mfpca_.eigenvalues_[0])
        if min(criteria, key=criteria.__getitem__) == 1 and not (forced and 2 in mixtures):
            return None, single
        return Split(centre, axes, mixtures[2].weights_, mixtures[2].means_, mixtures[2].covariances_), single

    def _grow(self, coordinates: np.ndarray, seed: int) -> dict[str, np.ndarray]:
        self._splits: dict[str, Split] = {}
        self.node_sizes_: dict[str, int] = {}
        leaves, waiting = {}, [("", np.arange(len(coordinates)))]
        while waiting:
            node, rows = waiting.pop()
            self.node_sizes_[node] = len(rows)
            split = self._examine(coordinates[rows], seed)[0] if len(rows) >= self.min_size else None
            sides = None if split is None else split.probabilities(coordinates[rows]).argmax(axis=1)
            if split is None or sides is None or np.ptp(sides) == 0:
                leaves[node] = rows
            else:
                self._splits[node] = split
                waiting += [(f"{node}{side}", rows[sides == side]) for side in (1, 0)]
        return leaves

    def _force_split(self, coordinates: np.ndarray, leaves: dict[str, np.ndarray], seed: int) -> None:
        for node in sorted(leaves, key=lambda own: -_squares(coordinates[leaves[own]])):
            rows = leaves[node]
            split = self._examine(coordinates[rows], seed, forced=True)[0] if len(rows) >= self.min_size else None
            if split is not None and np.ptp(sides := split.probabilities(coordinates[rows]).argmax(axis=1)):
                del leaves[node]
                self._splits[node] = split
                for side in (0, 1):
                    leaves[f"{node}{side}"], self.node_sizes_[f"{node}{side}"] = (
                        rows[sides == side],
                        int((sides == side).sum()),
                    )
                return
        raise DataError(
            f"The tree cannot be split into more than {len(leaves)} clusters.", "Lower n_clusters or min_size."
        )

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
        data, seed = as_multivariate(X), seed_of(self.random_state) % 2**32
        self.mfpca_ = MFPCA(None, self.expansions, self.component_weights).fit(data)
        everyone = np.asarray(self.mfpca_.transform(data))
        coordinates = everyone[_rows_by_weight(data)]
        leaves = self._grow(coordinates, seed)
        while len(leaves) < (self.n_clusters or 0):
            self._force_split(coordinates, leaves, seed)
        clusters: list[tuple[str, ...]] = [(leaf,) for leaf in leaves]
        if self.join:
            union = cache(
                lambda members: self._examine(coordinates[np.concatenate([leaves[own] for own in members])], seed)
            )
            clusters = _joined(clusters, union, self.n_clusters or 1)

        def spread(members: tuple[str, ...]) -> float:
            return _squares(coordinates[np.concatenate([leaves[own] for own in members])])

        while len(clusters) > (self.n_clusters or len(clusters)):
            first, second = min(
                combinations(clusters, 2), key=lambda pair: spread(pair[0] + pair[1]) - sum(map(spread, pair))
            )
            clusters = [own for own in clusters if own not in (first, second)] + [first + second]
        clusters.sort(key=lambda members: -sum(len(leaves[leaf]) for leaf in members))
        self.leaf_labels_ = {leaf: label for label, members in enumerate(clusters) for leaf in members}
        self.labels_ = self._probabilities(everyone).argmax(axis=1)
        return self

    @property
    def n_clusters_(self) -> int:
        return max(self.leaf_labels_.values()) + 1

    def _probabilities(self, coordinates: np.ndarray) -> np.ndarray:
        reach, result = {"": np.ones(len(coordinates))}, np.zeros((len(coordinates), self.n_clusters_))
        for node, split in sorted(self._splits.items()):
            reach[f"{node}0"], reach[f"{node}1"] = reach[node] * split.probabilities(coordinates).T
        for leaf, label in self.leaf_labels_.items():
            result[:, label] += reach[leaf]
        return result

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
        return self._probabilities(np.asarray(self.mfpca_.transform(X)))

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
        return f"clusters of {', '.join(f'{size:,}' for size in np.bincount(self.labels_))}"


def _rows_by_weight(data: MultivariateCurves) -> np.ndarray | slice:
    """Take individuals in proportion to their weights, since scikit-learn's mixtures take none.

    This is a systematic sample. Its size is the sum of frequencies, or else Kish's, so BIC sees no more than there is.
    """
    weights = case_weights(data)
    if weights is None:
        return slice(None)
    cohorts = [component for component in data.components.values() if isinstance(component, Trajectories)]
    total = weights.sum()
    is_frequency = any(has_frequencies(records_of(paths)) for paths in cohorts)
    size = round(min(total, MAX_REPEATS) if is_frequency else total**2 / np.square(weights).sum())
    return np.searchsorted(np.cumsum(weights), (np.arange(size) + 0.5) * total / size)


def _squares(points: np.ndarray) -> float:
    return float(points.var(axis=0).sum() * len(points))


def _joined(
    clusters: list[tuple[str, ...]], examine: Callable[[Any], tuple[Split | None, float]], least: int
) -> list[tuple[str, ...]]:
    """Of the pairs whose union is one Gaussian, the one with the best BIC is joined, until none is left."""
    while len(clusters) > least and (
        edges := [pair for pair in combinations(clusters, 2) if examine(pair[0] + pair[1])[0] is None]
    ):
        first, second = min(edges, key=lambda pair: examine(pair[0] + pair[1])[1])
        clusters = [own for own in clusters if own not in (first, second)] + [first + second]
    return clusters
