"""Whether clusters are sharper than those that one population gives, after Studer."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import pdist, squareform
from sklearn.base import clone

from cfda_jax.clustering.ward import cut_tree
from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_of
from cfda_jax.covariates.groups import has_frequencies
from cfda_jax.data.aliases import RandomState
from cfda_jax.data.censoring import observed
from cfda_jax.data.concatenation import concatenate
from cfda_jax.data.records import Records
from cfda_jax.engine.runner import Runner, serial_blas
from cfda_jax.engine.sampling import seed_of
from cfda_jax.engine.totals import as_separate_cohort
from cfda_jax.errors import DataError, DataWarning, check_count
from cfda_jax.follow_up.subcohorts import FollowUp
from cfda_jax.imports import IMPORTING
from cfda_jax.kernels.censoring.grid import STEPS
from cfda_jax.simulate.lookalikes import lookalikes

# So many individuals are clustered, and as many in each simulated cohort.
SAMPLE = 600
RESAMPLES = 19
SPARE_COMPONENTS = 20


class ClusterTest(NamedTuple):
    silhouette: float
    null: Float[np.ndarray, " resample"]
    p_value: float


def _sample(records: Records, rng: np.random.Generator) -> Records:
    """Individuals who were seen, with chances in proportion to their weights, and no more than these are worth."""
    weights = records.weights * (observed(records) > 0)
    worth = weights.sum() ** 2 / np.square(weights).sum()
    if has_frequencies(records) or (records.design is None and (weights % 1 == 0).all()):
        worth = weights.sum()
    count = min(SAMPLE, round(worth))
    order = rng.permutation(len(records))
    marks = (rng.random() + np.arange(count)) * weights.sum() / count
    rows = order[np.cumsum(weights[order])[:-1].searchsorted(marks, "right")]
    return replace(records.take(rows), weights=np.ones(count))


def _silhouette(scores: Float[np.ndarray, "path direction"], n_components: int, n_clusters: int) -> float:
    """On the cohort's own main axes, since components sharpen the clusters of the paths that they were fitted to."""
    with IMPORTING:
        from sklearn.metrics import silhouette_score

    left, sizes, _ = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)
    distances = pdist((left * sizes)[:, :n_components])
    labels = cut_tree(linkage(distances, "ward"), n_clusters, np.ones(len(scores)))
    return float(silhouette_score(squareform(distances), labels, metric="precomputed"))


def _with_spare_components(model: Any, records: Records, count: int) -> Any:
    """Each cohort finds its own components among so many."""
    if model.n_components_ >= min(count, most := model.coefficients_[0].size):
        return model
    settings = {"n_components": min(count, most), "n_bootstrap": 0}
    if hasattr(model, "smoothing_"):
        settings["smoothing"] = model.smoothing_
    return clone(model).set_params(**settings).fit(Trajectories(records))


def against_one_population(
    records: Records, model: Any, n_clusters: int, n_resamples: int, rng: np.random.Generator, n_components: int
) -> ClusterTest:
    """On so many components of a model that has been fitted to these records."""
    if records.has_overlaps:
        raise DataError(
            "The test draws paths from one chain, which is in one state at a time, and these paths overlap.",
            "Test each channel alone, or make each combination of states a state of its own.",
        )
    runner = Runner(model.compute)
    sample = _sample(records, rng)
    check_count(f"n_clusters (for {len(sample):,} individuals)", n_clusters, 2, len(sample) - 1)
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the fit itself has given them
        count = n_components + SPARE_COMPONENTS
        model = _with_spare_components(model, records, count)
        if (chains := model._kept_chains()) is None:
            with as_separate_cohort():
                follow_up = FollowUp(runner, records, "never")
                chains = follow_up.chains(follow_up.overview.grid(STEPS), strict=False)[0]
        copies = sample.take(np.tile(np.arange(len(sample)), n_resamples))
        simulated = lookalikes(rng, runner, chains, copies)
        # In one call, so that one program scores them all.
        cohorts = concatenate([sample.in_states(simulated.states), simulated])
        scores = np.asarray(model.transform(Trajectories(cohorts)))[:, :count]
    parts = np.split(scores, 1 + n_resamples)
    with serial_blas():
        own, *null = runner.map(partial(_silhouette, part, n_components, n_clusters) for part in parts)
    return ClusterTest(own, np.array(null), (1 + sum(other >= own - 1e-9 for other in null)) / (1 + n_resamples))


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
