"""Tests whether clusters are sharper than those that one population gives, after Studer."""

import warnings
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import pdist, squareform
from sklearn.base import clone

from cfda_jax.clustering.tree import cut_tree
from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_of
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
from cfda_jax.imports import IMPORTING
from cfda_jax.kernels.censoring.grid import STEPS
from cfda_jax.simulate.null_cohorts import draw_null_cohorts

# So many individuals are clustered, and as many in each null cohort.
SAMPLE_SIZE = 600
# With so many null cohorts, the least p-value is 0.05.
RESAMPLES = 19
# All cohorts are scored on so many more components than are used, among which each finds its main axes.
SPARE_COMPONENTS = 20
# Silhouettes that differ by no more than this are tied.
TIE = 1e-9


class ClusterTest(NamedTuple):
    """The mean silhouette of a sample's clusters, those of the null cohorts, and the p-value of its rank."""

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


def _silhouette(scores: Float[np.ndarray, "path direction"], n_components: int, n_clusters: int) -> float:
    """Compute the mean silhouette of Ward's clusters of one cohort, on that cohort's principal components.

    Each cohort needs its own, since components sharpen the clusters of the paths that they were fitted to.
    """
    with IMPORTING:
        from sklearn.metrics import silhouette_score

    left_vectors, singular_values, _ = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)
    principal_scores = (left_vectors * singular_values)[:, :n_components]
    distances = pdist(principal_scores)
    labels = cut_tree(linkage(distances, "ward"), n_clusters, np.ones(len(scores)))
    return float(silhouette_score(squareform(distances), labels, metric="precomputed"))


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


def against_one_population(
    records: Records, model: Any, n_clusters: int, n_resamples: int, rng: np.random.Generator, n_components: int
) -> ClusterTest:
    """Run the test of `cluster_test`, on so many components of a model that has been fitted to these records."""
    if records.has_overlaps:
        raise DataError(
            "The test draws paths from one chain, which is in one state at a time, and these paths overlap.",
            "Test each channel alone, or make each combination of states a state of its own.",
        )
    runner = Runner(model.compute)
    sample = _draw_sample(records, rng)
    check_count(f"n_clusters (for {len(sample):,} individuals)", n_clusters, 2, len(sample) - 1)

    n_scored = n_components + SPARE_COMPONENTS
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the fit itself has given them
        model = _with_components(model, records, n_scored)
        chains = _null_chain(model, records, runner)
        batches = chain([sample], draw_null_cohorts(rng, runner, chains, sample, n_resamples))
        scores = np.asarray(model.transform(map(Trajectories, batches)))[:, :n_scored]

    scores_by_cohort = np.split(scores, 1 + n_resamples)
    tasks = (partial(_silhouette, cohort_scores, n_components, n_clusters) for cohort_scores in scores_by_cohort)
    with serial_blas():
        silhouette, *null_silhouettes = runner.map(tasks)
    n_as_sharp = sum(null_silhouette >= silhouette - TIE for null_silhouette in null_silhouettes)
    return ClusterTest(silhouette, np.array(null_silhouettes), p_value=(1 + n_as_sharp) / (1 + n_resamples))


def cluster_test(
    paths: Cohort, model: Any, n_clusters: int, n_resamples: int = RESAMPLES, random_state: RandomState = None
) -> ClusterTest:
    """Test whether Ward's clusters of a model's scores are sharper than those of one population.

    Ward always finds clusters, and they are often stable too. So a sample of at most 600 individuals is compared with
    cohorts that are drawn from the cohort's own Aalen-Johansen chain. That chain has the same state probabilities
    and flows, and no other memory. Each drawn path has the follow-up of a real one, and each cohort gets its own
    components. A small p-value says that the past matters beyond the present state, as it does if there are types.
    Otherwise the clusters may only divide a continuum, which can still be a useful summary.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort, whole or censored, in one state at a time.
    model : OptimalEncoding or CategoricalMFPCA
        A copy is fitted to the paths, and all its components are used.
    n_clusters : int
        The number of clusters.
    n_resamples : int
        The number of simulated cohorts. The p-value is at least 1 over one more than this.
    random_state : int, Generator or None
        The seed of the random draws.

    Returns
    -------
    ClusterTest
        The sample's mean `silhouette`, those of the simulated cohorts in `null`, and the `p_value`.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.markov_mixture(300, [0.5, 0.5], [[0, 1], [1, 0]], [[1, 9], [9, 1]], 10, random_state=0)
    >>> cf.cluster_test(paths, cf.OptimalEncoding(cf.BSpline(5), 2), 2, random_state=0).p_value
    0.05
    """
    check_count("n_resamples", n_resamples)
    if not hasattr(model, "_kept_chains"):
        raise DataError(f"The model is a {type(model).__name__}.", "Give cf.OptimalEncoding or cf.CategoricalMFPCA.")
    records = records_of(paths)
    model = clone(model).set_params(n_bootstrap=0).fit(Trajectories(records))
    rng = np.random.default_rng(seed_of(random_state))
    return against_one_population(records, model, n_clusters, n_resamples, rng, model.n_components_)
