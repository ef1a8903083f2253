"""Types of paths, by k-means in the distance of the MFPCA."""

from collections.abc import Iterable
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted

from cfda_jax.basis.base import BasisChoice
from cfda_jax.clustering.k_means import check_distinct, refine, silhouettes, start_on_sample
from cfda_jax.clustering.scored import ScoredCohort
from cfda_jax.clustering.selection import choose_count
from cfda_jax.cohort.sources import as_records
from cfda_jax.cohort.trajectories import Cohorts
from cfda_jax.components.mfpca import CategoricalMFPCA
from cfda_jax.data.aliases import RandomState
from cfda_jax.engine.compute import Compute
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sampling import seed_of_fit
from cfda_jax.engine.sources import is_rereadable
from cfda_jax.errors import DataError, check_count, show
from cfda_jax.estimator.model import Model

DEFAULT_COUNTS = range(2, 9)
MAX_TYPES = 256


class BoundedMFPCA(CategoricalMFPCA):
    """An MFPCA that keeps no jumps, so that its memory does not grow with the cohort. Its scores are the same."""

    _needs_state_integrals = False


def _checked_counts(n_clusters: int | Iterable[int]) -> list[int]:
    """Give the numbers of types to compare, in ascending order."""
    is_several = isinstance(n_clusters, range | list | tuple | np.ndarray)
    counts = list(n_clusters) if is_several else [n_clusters]  # type: ignore[arg-type]
    if not counts:
        raise DataError(f"n_clusters is {show(n_clusters)}, which is empty.", "Give a number, or range(2, 9).")
    for count in counts:
        check_count("n_clusters", count, 1, MAX_TYPES)
    if 1 in counts:
        raise DataError(
            "One type has no silhouette, so it cannot be compared with several.",
            "Give n_clusters from 2 on, and ask cf.cluster_test whether there are types at all.",
            "Give --clusters from 2 on, as in 2-8.",
        )
    return sorted(set(map(int, counts)))  # type: ignore[arg-type]


class Typology(ClusterMixin, Model):
    """Sort paths into types, within which individuals spend the most time in the same state.

    This is k-means on all the scores of a `CategoricalMFPCA`. It takes the cohort itself, with its weights, censoring
    and channels. A path with unknown time is placed by its expected scores, given what was seen.

    Parameters
    ----------
    n_clusters : int, range or list of int
        The number of types, or the numbers to choose from. The choice is the one with the best silhouette, among those
        that add no tiny type to the number before. A type is tiny below 5% of the cohort and a fifth of an equal share.
    basis : BSpline, Step, Fourier, Polynomial, FunctionBasis or None
        The functions of time. None stands for `BSpline(10)`.
    random_state : int, Generator or None
        The seed of the random draws.
    compute : Compute or None
        The precision, the devices and the memory to use.

    Attributes
    ----------
    labels_ : ndarray of shape (individual,)
        The types in the order of the paths, numbered from the heaviest. Someone who was seen for no time has -1. A
        saved model holds them, without ids.
    n_clusters_ : int
        The number of types.
    shares_ : ndarray of shape (type,)
        Each type's share of the weight of those who have a type.
    cluster_centers_ : ndarray of shape (type, component)
        The centres, in the scores of `mfpca_`.
    silhouette_ : float
        The mean silhouette of the types. Above 4,096 distinct paths it is that of a sample of this size.
    selection_ : DataFrame
        By number of types, the share of the scores' variance that is `explained`, the `silhouette`, and the share of
        the `smallest` type.
    mfpca_ : CategoricalMFPCA
        The fitted components, whose `transform` gives the scores that are clustered. If the paths have over 8,193
        distinct times, its `total_variance_` is taken on so many even ones.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> types = cf.Typology(2, random_state=0).fit(cf.simulate.birth_death(1000, random_state=0))
    >>> types.shares_.round(1)
    array([0.5, 0.5])
    """

    _has_default_basis = True
    _saved: ClassVar[tuple[str, ...]] = ("labels_", "shares_", "cluster_centers_", "selection_", "mfpca_")

    def __init__(
        self,
        n_clusters: int | Iterable[int] = DEFAULT_COUNTS,
        basis: BasisChoice = None,
        random_state: RandomState = None,
        compute: Compute | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.basis = basis
        self.random_state = random_state
        self.compute = compute

    def fit(self, X: Cohorts, y: object = None) -> Self:
        """Find the types of a cohort.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts that can be read several times, such as `cf.scan` gives.
        y : None
            It is ignored, and is there for scikit-learn.

        Returns
        -------
        self
            The fitted model.
        """
        counts = _checked_counts(self.n_clusters)
        is_choosing = len(counts) > 1
        runner = Runner(self.compute)
        seed = seed_of_fit(self.random_state)
        data = as_records(X)
        if not is_rereadable(data):
            raise DataError(
                "An iterator can be read only once, and types need several passes.", "Give a list or cf.scan(...)."
            )

        mfpca = BoundedMFPCA(self.basis, compute=self.compute).fit(data)
        cohort = ScoredCohort(runner, mfpca, data)
        sample = cohort.sample(seed)
        check_distinct(sample, counts[0])
        counts = [count for count in counts if count <= sample.n_distinct]
        partitions = start_on_sample(runner, sample, counts, mfpca.n_components_, seed)
        if not sample.is_whole:
            partitions = refine(runner, partitions, cohort.total)

        columns = {
            "explained": [partition.explained for partition in partitions],
            "silhouette": silhouettes(runner, sample, partitions),
            "smallest": [partition.shares.min() for partition in partitions],
        }
        selection = pd.DataFrame(columns, pd.Index(counts, name="n_clusters"))
        n_clusters = counts[0]
        if is_choosing:
            shares = {len(partition.shares): partition.shares for partition in partitions}
            n_clusters = choose_count(selection["silhouette"], shares)
        chosen = partitions[counts.index(n_clusters)]

        self.labels_ = cohort.labels(chosen.centres)
        self.shares_ = chosen.shares
        self.cluster_centers_ = chosen.centres
        self.selection_ = selection
        self.mfpca_ = mfpca
        return self

    def predict(self, X: Cohorts) -> np.ndarray:
        """Find the type with the nearest centre. On the paths of the fit this gives `labels_`.

        Parameters
        ----------
        X : Trajectories, events table or iterable of these
            The cohort, or a stream of cohorts such as `cf.scan` gives.

        Returns
        -------
        ndarray of shape (individual,)
            The types, counted from 0. Someone who was seen for no time has -1.
        """
        check_is_fitted(self)
        return ScoredCohort(Runner(self.compute), self.mfpca_, as_records(X)).labels(self.cluster_centers_)

    @property
    def n_clusters_(self) -> int:
        check_is_fitted(self)
        return len(self.cluster_centers_)

    @property
    def silhouette_(self) -> float:
        check_is_fitted(self)
        return float(self.selection_.loc[self.n_clusters_, "silhouette"])

    def _headline(self) -> str:
        shares = ", ".join(f"{share:.0%}" for share in self.shares_)
        return f"types of {shares}"
