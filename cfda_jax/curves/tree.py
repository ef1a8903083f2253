"""Grows fCUBT's binary tree on the coordinates of individuals, and joins its leaves into clusters.

A node is named by its way from the root, such as "" or "01". A cluster is a tuple of leaves.
"""

import warnings
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy.special import softmax
from scipy.stats import multivariate_normal
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from cfda_jax.curves.principal_axes import NULL_SHARE, principal_axes
from cfda_jax.errors import DataError

# A share of variance keeps at most so many scores. Mixtures in more have so many parameters that BIC never splits.
MAX_SCORES_FOR_A_SHARE = 5
# The mixture of two Gaussians makes the split, so it gets several random starts. The others get one.
N_STARTS_FOR_SPLIT = 3
ROOT = ""

Cluster: TypeAlias = tuple[str, ...]
Points: TypeAlias = Float[np.ndarray, "individual coordinate"]


class Split(NamedTuple):
    """A node's principal axes, and the mixture of two Gaussians for the scores on them."""

    centre: Float[np.ndarray, " coordinate"]
    axes: Float[np.ndarray, "coordinate score"]
    weights: Float[np.ndarray, " 2"]
    means: Float[np.ndarray, "2 score"]
    covariances: Float[np.ndarray, "2 score score"]

    def probabilities(self, points: Points) -> Float[np.ndarray, "individual 2"]:
        """Compute each individual's posterior probabilities of the two children."""
        scores = (points - self.centre) @ self.axes
        log_densities = [
            np.atleast_1d(multivariate_normal.logpdf(scores, mean, covariance))
            for mean, covariance in zip(self.means, self.covariances, strict=True)
        ]
        return softmax(np.column_stack(log_densities) + np.log(self.weights), axis=1)


class Verdict(NamedTuple):
    """What the Gaussian mixtures say of a set of individuals."""

    split: Split | None
    """The split in two, or None if one Gaussian is best."""
    single_gaussian_bic: float


@dataclass(frozen=True)
class SplitRule:
    """The rule that decides whether individuals are split. Its first three fields are parameters of `FCUBT`."""

    n_components: int | float | None
    min_size: int
    max_clusters: int
    largest_eigenvalue: float
    """The variance of all individuals along their first principal axis, which sets the scale."""
    seed: int

    def judge(self, points: Points, *, force: bool = False) -> Verdict:
        """Compare mixtures for the points' principal scores by BIC. With `force`, split even if one Gaussian wins."""
        n_points = len(points)
        centre = points.mean(axis=0)
        eigenvalues, all_axes = principal_axes((points - centre).T @ (points - centre) / n_points)
        if not eigenvalues[0] > NULL_SHARE * self.largest_eigenvalue:
            return Verdict(None, -np.inf)

        n_scores = self._count_scores(eigenvalues)
        # The mixtures' floor on the variances is absolute, so the scores are given a common scale.
        axes = all_axes[:n_scores].T / np.sqrt(eigenvalues[0])
        scores = (points - centre) @ axes
        mixtures = self._fit_mixtures(scores)
        # A Gaussian on a handful of points fits them perfectly and means nothing.
        min_members = max(2 * n_scores + 2, self.min_size / 2)
        bics = {
            n_gaussians: mixture.bic(scores)
            for n_gaussians, mixture in mixtures.items()
            if n_gaussians == 1 or mixture.weights_.min() * n_points >= min_members
        }
        # This undoes the scaling of the scores, so that the BICs of different sets can be compared.
        single_gaussian_bic = bics[1] + n_points * n_scores * np.log(eigenvalues[0] / self.largest_eigenvalue)

        prefers_several = min(bics, key=lambda n_gaussians: bics[n_gaussians]) > 1
        if prefers_several or (force and 2 in mixtures):
            pair = mixtures[2]
            return Verdict(Split(centre, axes, pair.weights_, pair.means_, pair.covariances_), single_gaussian_bic)
        return Verdict(None, single_gaussian_bic)

    def _count_scores(self, eigenvalues: np.ndarray) -> int:
        """Count the scores that `n_components` asks for, leaving out those without variance."""
        n_wanted = self.n_components or len(eigenvalues)
        if n_wanted < 1:
            explained_shares = np.cumsum(eigenvalues) / eigenvalues.sum()
            n_wanted = min(MAX_SCORES_FOR_A_SHARE, int(np.searchsorted(explained_shares, n_wanted)) + 1)
        return min(int(n_wanted), int(np.count_nonzero(eigenvalues)))

    def _fit_mixtures(self, scores: np.ndarray) -> dict[int, GaussianMixture]:
        """Fit mixtures of 1, 2, ... Gaussians, as far as there are points enough for each Gaussian."""
        n_points, n_scores = scores.shape
        max_gaussians = min(self.max_clusters, max(1, n_points // (n_scores + 2)))
        mixtures = {}
        with warnings.catch_warnings():
            # Most of these mixtures have too many Gaussians, converge slowly, and lose to a smaller one.
            warnings.simplefilter("ignore", ConvergenceWarning)
            for n_gaussians in range(1, max_gaussians + 1):
                n_starts = N_STARTS_FOR_SPLIT if n_gaussians == 2 else 1
                mixture = GaussianMixture(n_gaussians, n_init=n_starts, random_state=self.seed)
                mixtures[n_gaussians] = mixture.fit(scores)
        return mixtures


class _Division(NamedTuple):
    """A split, and the rows that it sends to each of the two children."""

    split: Split
    child_rows: tuple[np.ndarray, np.ndarray]


def children(node: str) -> tuple[str, str]:
    """Give the names of a node's two children."""
    return f"{node}0", f"{node}1"


class GrowingTree:
    """A tree during the fit, while it still knows the rows of `points` that each leaf holds."""

    def __init__(self, points: Points, rule: SplitRule) -> None:
        self.points = points
        self.rule = rule
        self.splits: dict[str, Split] = {}
        self.node_sizes: dict[str, int] = {}
        self.leaf_rows: dict[str, np.ndarray] = {}

    def grow(self) -> None:
        """Split nodes from the root down, depth first, for as long as the rule finds several Gaussians."""
        pending = [(ROOT, np.arange(len(self.points)))]
        while pending:
            node, rows = pending.pop()
            self.node_sizes[node] = len(rows)
            division = self._divide(rows, force=False)
            if division is None:
                self.leaf_rows[node] = rows
            else:
                self.splits[node] = division.split
                named_rows = list(zip(children(node), division.child_rows, strict=True))
                pending.extend(reversed(named_rows))

    def split_widest_leaf(self) -> None:
        """Split the leaf with the largest sum of squares among those that can be split, whatever BIC says."""
        for leaf in sorted(self.leaf_rows, key=lambda leaf: -self._sum_of_squares((leaf,))):
            division = self._divide(self.leaf_rows[leaf], force=True)
            if division is None:
                continue
            del self.leaf_rows[leaf]
            self.splits[leaf] = division.split
            for child, rows in zip(children(leaf), division.child_rows, strict=True):
                self.leaf_rows[child] = rows
                self.node_sizes[child] = len(rows)
            return
        raise DataError(
            f"The tree cannot be split into more than {len(self.leaf_rows)} clusters.", "Lower n_clusters or min_size."
        )

    def join_by_bic(self, clusters: list[Cluster], min_clusters: int) -> list[Cluster]:
        """Join pairs of clusters whose union is one Gaussian, the pair with the least BIC first, while there is one."""

        @cache
        def judge_union(first: Cluster, second: Cluster) -> Verdict:
            return self.rule.judge(self._points_in(first + second))

        while len(clusters) > min_clusters:
            joinable = [pair for pair in combinations(clusters, 2) if judge_union(*pair).split is None]
            if not joinable:
                break
            best_pair = min(joinable, key=lambda pair: judge_union(*pair).single_gaussian_bic)
            clusters = _with_pair_joined(clusters, best_pair)
        return clusters

    def join_by_ward(self, clusters: list[Cluster], n_clusters: int) -> list[Cluster]:
        """Join the pair of clusters that adds least to the sum of squares, until `n_clusters` are left."""
        while len(clusters) > n_clusters:
            best_pair = min(combinations(clusters, 2), key=self._ward_cost)
            clusters = _with_pair_joined(clusters, best_pair)
        return clusters

    def cluster_size(self, cluster: Cluster) -> int:
        """Count the individuals in a cluster."""
        return sum(len(self.leaf_rows[leaf]) for leaf in cluster)

    def _divide(self, rows: np.ndarray, *, force: bool) -> _Division | None:
        """Divide these rows between two children. Give None if they are few, are one Gaussian, or all go one way."""
        if len(rows) < self.rule.min_size:
            return None
        points = self.points[rows]
        split = self.rule.judge(points, force=force).split
        if split is None:
            return None
        sides = split.probabilities(points).argmax(axis=1)
        if sides.min() == sides.max():
            return None
        return _Division(split, child_rows=(rows[sides == 0], rows[sides == 1]))

    def _points_in(self, cluster: Cluster) -> Points:
        return self.points[np.concatenate([self.leaf_rows[leaf] for leaf in cluster])]

    def _sum_of_squares(self, cluster: Cluster) -> float:
        """Add up the squared distances of a cluster's points from their mean."""
        points = self._points_in(cluster)
        return float(points.var(axis=0).sum() * len(points))

    def _ward_cost(self, pair: tuple[Cluster, Cluster]) -> float:
        first, second = pair
        return self._sum_of_squares(first + second) - (self._sum_of_squares(first) + self._sum_of_squares(second))


def _with_pair_joined(clusters: list[Cluster], pair: tuple[Cluster, Cluster]) -> list[Cluster]:
    first, second = pair
    untouched = [cluster for cluster in clusters if cluster not in pair]
    return [*untouched, first + second]
