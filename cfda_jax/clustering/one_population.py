"""Tests whether clusters are sharper than those that one population gives, after Studer."""

import warnings
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from sklearn.base import clone

from cfda_jax.clustering.null_silhouettes import k_means_silhouette, ward_silhouette
from cfda_jax.clustering.typology import Typology
from cfda_jax.clustering.ward import Ward
from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_of
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.covariates.groups import has_frequencies
from cfda_jax.data.aliases import RandomState
from cfda_jax.data.censoring import observed
from cfda_jax.data.records import Records
from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.engine.sampling import seed_of
from cfda_jax.engine.totals import as_separate_cohort
from cfda_jax.errors import DataError, DataWarning, check_count
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.follow_up.subcohorts import FollowUp
from cfda_jax.kernels.censoring.grid import STEPS
from cfda_jax.simulate.null_cohorts import draw_null_cohorts

# A null cohort has at most so many individuals.
SAMPLE_SIZE = 600
# With so many null cohorts, the least p-value is 0.05.
RESAMPLES = 19
# For Ward, null cohorts are scored on so many more components than are used, among which each finds its main axes.
SPARE_COMPONENTS = 20
# Silhouettes that differ by no more than this are tied.
TIE = 1e-9


class ClusterTest(NamedTuple):
    """The clusters' `silhouette_`, those of the null cohorts, and the p-value of its rank among them."""

    silhouette: float
    null: Float[np.ndarray, " resample"]
    p_value: float


def _effective_size(records: Records, weights: Float[np.ndarray, " path"]) -> float:
    """Count the individuals for whom some weights stand: their sum if they are frequencies, and else Kish's size."""
    look_like_frequencies = records.design is None and (weights % 1 == 0).all()
    if has_frequencies(records) or look_like_frequencies:
        return weights.sum()
    return weights.sum() ** 2 / np.square(weights).sum()


def _draw_sample(records: Records, rng: np.random.Generator) -> Records:
    """Draw a systematic sample of those who were seen, with chances in proportion to their weights.

    It is no larger than their effective number.
    """
    weights = records.weights * (observed(records) > 0)
    size = min(SAMPLE_SIZE, round(_effective_size(records, weights)))
    order = rng.permutation(len(records))
    marks = (rng.random() + np.arange(size)) * weights.sum() / size
    boundaries = np.cumsum(weights[order])[:-1]
    rows = order[boundaries.searchsorted(marks, "right")]
    return replace(records.take(rows), weights=np.ones(size))


def _with_components(model: Any, records: Records, n_components: int) -> Any:
    """Give the model if it has so many components, or all that its basis allows, and else refit a copy with them."""
    n_components = min(n_components, model.coefficients_[0].size)
    if model.n_components_ >= n_components:
        return model
    settings = {"n_components": n_components, "n_bootstrap": 0}
    if hasattr(model, "smoothing_"):
        settings["smoothing"] = model.smoothing_
    return clone(model).set_params(**settings).fit(Trajectories(records))


def _null_chain(model: Any, records: Records, runner: Runner) -> ProductLimit:
    """Give the cohort's Aalen-Johansen chain, which is estimated here unless the model has kept it."""
    chains = model._kept_chains()
    if chains is not None:
        return chains
    with as_separate_cohort():
        follow_up = FollowUp(runner, records, "never")
        return follow_up.chains(follow_up.overview.grid(STEPS), strict=False)[0]


def _refuse_overlaps(records: Records) -> None:
    if records.has_overlaps:
        raise DataError(
            "The test draws paths from one chain, which is in one state at a time, and these paths overlap.",
            "Test each channel alone, or make each combination of states a state of its own.",
        )


def _compared_counts(clusterer: Typology | Ward) -> list[int]:
    """List the numbers of clusters from which the fit chose, which may be only one."""
    if isinstance(clusterer.n_clusters, Integral):
        return [clusterer.n_clusters_]
    return clusterer.selection_.index.tolist()


def against_one_population(
    records: Records, model: Decomposition, clusterer: Typology | Ward, n_resamples: int, rng: np.random.Generator
) -> ClusterTest:
    """Run the test of `cluster_test` on a fitted clusterer, given the records of its fit or a sample of them.

    `model` is a typology's `mfpca_`, or the fitted model whose first scores Ward has clustered.
    """
    _refuse_overlaps(records)
    runner = Runner(model.compute)
    sample = _draw_sample(records, rng)
    check_count(f"n_clusters (for {len(sample):,} individuals)", clusterer.n_clusters_, 2, len(sample) - 1)
    counts = _compared_counts(clusterer)

    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the fit itself has given them
        if isinstance(clusterer, Typology):
            n_scored = model.n_components_
            null_silhouette = partial(k_means_silhouette, runner, counts, int(rng.integers(2**31)))
        else:
            n_scored = clusterer.n_features_in_ + SPARE_COMPONENTS
            model = _with_components(model, records, n_scored)
            stand_for_many = bool(np.ptp(clusterer.leaves_.weights) > 0)
            null_silhouette = partial(ward_silhouette, counts, clusterer.n_features_in_, stand_for_many)
        batches = draw_null_cohorts(rng, runner, _null_chain(model, records, runner), sample, n_resamples)
        scores = np.concatenate([np.asarray(model.transform(Trajectories(batch)))[:, :n_scored] for batch in batches])

    tasks = (partial(null_silhouette, cohort_scores) for cohort_scores in np.split(scores, n_resamples))
    with serial_blas():
        null = np.array(list(runner.map(tasks)))
    n_as_sharp = np.count_nonzero(null >= clusterer.silhouette_ - TIE)
    return ClusterTest(clusterer.silhouette_, null, p_value=(1 + int(n_as_sharp)) / (1 + n_resamples))


def _fitted_typology(typology: Typology, records: Records, rng: np.random.Generator) -> Typology:
    """Fit a copy of an unfitted typology. Raise if a fitted one has the types of other paths."""
    if not hasattr(typology, "labels_"):
        typology = clone(typology)
        if typology.random_state is None:
            typology.set_params(random_state=int(rng.integers(2**31)))
        return typology.fit(Trajectories(records))
    if len(typology.labels_) != len(records):
        raise DataError(
            f"The typology was fitted to {len(typology.labels_):,} paths, and these are {len(records):,}.",
            "Give the paths of its fit, or a cf.Typology that is not fitted yet.",
        )
    return typology


def _fit_ward(model: Decomposition, records: Records, n_clusters: int | None) -> Ward:
    """Cluster a model's scores. Those who were seen for no time have no weight."""
    weights = np.where(observed(records) > 0, records.weights, 0)
    scores = np.asarray(model.transform(Trajectories(records)))
    return Ward(n_clusters)._fit(scores, weights, tabulated=None if n_clusters is None else [n_clusters])


def cluster_test(
    paths: Cohort,
    model: Typology | Decomposition,
    n_clusters: int | None = None,
    n_resamples: int = RESAMPLES,
    random_state: RandomState = None,
) -> ClusterTest:
    """Test whether a typology's types, or Ward's clusters of a model's scores, are sharper than one population gives.

    Clustering always finds clusters, and they are often stable too. So their silhouette is compared with those of
    cohorts that are drawn from the cohort's own Aalen-Johansen chain. That chain has the same state probabilities
    and flows, and no other memory. Each drawn path has the follow-up of a real one. Each cohort is clustered as the
    real one was, and chooses its own number of clusters if that one did. A small p-value says that the past matters
    beyond the present state, as it does if there are types. Otherwise the clusters may only divide a continuum, which
    can still be a useful summary.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort, whole or censored, in one state at a time. Those who were seen for no time are left out.
    model : Typology, OptimalEncoding or CategoricalMFPCA
        A typology of these paths. If it is not fitted, a copy is. Of an encoding or an MFPCA a copy is always fitted,
        and `Ward` clusters all its scores.
    n_clusters : int or None
        The number of Ward's clusters, or None to let it choose. A typology has its own.
    n_resamples : int
        The number of simulated cohorts, each of at most 600 individuals. The p-value is at least 1 over one more than
        this.
    random_state : int, Generator or None
        The seed of the random draws.

    Returns
    -------
    ClusterTest
        The `silhouette`, which is the typology's or Ward's `silhouette_`, those of the simulated cohorts in `null`, and
        the `p_value`.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.markov_mixture(200, [0.5, 0.5], [[0, 1], [1, 0]], [[1, 9], [9, 1]], 10, random_state=0)
    >>> cf.cluster_test(paths, cf.Typology(2), random_state=0).p_value
    0.05
    """
    check_count("n_resamples", n_resamples)
    if not isinstance(model, Typology | Decomposition):
        raise DataError(
            f"The model is a {type(model).__name__}.",
            "Give cf.OptimalEncoding or cf.CategoricalMFPCA for Ward's clusters of their scores, or a cf.Typology.",
        )
    records = records_of(paths)
    _refuse_overlaps(records)
    rng = np.random.default_rng(seed_of(random_state))
    if isinstance(model, Decomposition):
        model = clone(model).set_params(n_bootstrap=0).fit(Trajectories(records))
        return against_one_population(records, model, _fit_ward(model, records, n_clusters), n_resamples, rng)

    typology = _fitted_typology(model, records, rng)
    if n_clusters not in (None, typology.n_clusters_):
        raise DataError(
            f"n_clusters is {n_clusters}, and the typology has {typology.n_clusters_} types.",
            f"Leave n_clusters out, or test cf.Typology({n_clusters}).",
        )
    return against_one_population(records, typology.mfpca_, typology, n_resamples, rng)
