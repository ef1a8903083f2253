"""What a report says and shows of each cluster, whether it is Ward's or a mixture's."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int
from sklearn.exceptions import ConvergenceWarning

import cfda_jax.describe as describe
import cfda_jax.plot as plot
from cfda_jax.clustering.stability import mean_jaccard
from cfda_jax.clustering.ward import Ward
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.data.ragged import run_starts
from cfda_jax.data.records import Records
from cfda_jax.data.time_text import instant_text
from cfda_jax.errors import DataError, DataWarning, identifying, show
from cfda_jax.markov.mixture.model import MarkovMixture
from cfda_jax.report.blocks import Block, picture, table
from cfda_jax.report.phrases import state_text
from cfda_jax.report.privacy import are_outside_tiny_clusters, are_tiny
from cfda_jax.report.times import durations_with_units, on_readable_scale, unit_remark
from cfda_jax.wording import fine_percent, individuals, joined, percent

# So many stays of a typical path are told. Where states overlap, so many of the commonest are named instead.
MAX_TOLD_STAYS = 8
N_COMMONEST_STATES = 3
# Clusters are said to differ in their observed shares if these lie further apart.
MAX_EVEN_SPREAD = 0.1
# Stability is judged in so many resamples of at most so many individuals, as page.html says too.
N_STABILITY_RESAMPLES = 10
MAX_RESAMPLE_SIZE = 3000
# A cluster needs these mean Jaccard indices for each verdict.
STABLE = 0.85
FAIRLY_STABLE = 0.75
DOUBTFUL = 0.6

Clusterer = Ward | MarkovMixture
Labels = Int[np.ndarray, " path"]


class Verdict(NamedTuple):
    """The outcome of comparing clusters with one population."""

    are_sharp: bool
    """Whether they are more than a division of it."""
    text: str


def descriptions(
    clusterer: Clusterer,
    data: np.ndarray | Trajectories,
    labels: Labels,
    paths: Trajectories,
    are_sharp: bool,
    show_ids: bool,
) -> Iterator[str]:
    """Describe each cluster by its size, its most typical path and its stability. `data` is what was clustered."""
    readable_paths = on_readable_scale(paths)
    jaccard_indices = _jaccard_indices(clusterer, data, labels, paths)
    for cluster, is_tiny in enumerate(are_tiny(labels, paths, clusterer.n_clusters_)):
        is_member = labels == cluster
        if not paths.weights[is_member].any():
            yield f"Cluster {cluster} is the most likely one for nobody."
            continue
        size = _size_sentence(clusterer, cluster, is_member, paths)
        if is_tiny:
            yield f"{size} Cluster {cluster} is tiny: so few are no type, and may be outliers. Its paths are not shown."
            continue
        # The whole cohort has already given any such warning.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            typical = _typical_sentence(readable_paths[is_member], show_ids)
        stability = _stability_sentence(jaccard_indices.get(cluster, np.nan), are_sharp)
        yield f"{size} {typical} {stability}"


def _size_sentence(
    clusterer: Clusterer, cluster: int, is_member: Bool[np.ndarray, " path"], paths: Trajectories
) -> str:
    records = records_of(paths)
    share = percent(np.average(is_member, weights=paths.weights))
    if records.is_weighted:
        share += " by weight"
    size = f"{individuals(int(is_member.sum()))} ({share})"
    if isinstance(clusterer, MarkovMixture):
        estimate = fine_percent(clusterer.weights_[cluster])
        text = f"Cluster {cluster} has an estimated share of {estimate}, and is the most likely one for {size}."
    else:
        text = f"Cluster {cluster} has {size}."
    if records.censoring:
        observed = np.average(paths.observed[is_member], weights=paths.weights[is_member])
        text += f" On average {percent(observed)} of their window was observed."
    return text


def _typical_sentence(members: Trajectories, show_ids: bool) -> str:
    """Tell the course of a cluster's medoid. Paths that end early count in their last state."""
    records = records_of(members)
    if records.has_overlaps:
        commonest = describe.frequent_states(members, least=0).head(N_COMMONEST_STATES)
        return f"Its commonest states are {joined(map(show, commonest.index))}."
    on_one_window = members
    if not records.censoring:
        on_one_window = members.cut(float(members.ends.max()), float(members.starts.min()), prolong="all", fill=None)
    try:
        medoid_id = describe.representatives(on_one_window)["id"].iloc[0]
    except DataError:
        return "None of its paths is whole, so none is shown as typical."
    row = int(np.argmax(members.ids.to_flat_index().isin([medoid_id])))
    # Somebody's dates would tell who it is.
    with_times = show_ids or not records.scale.calendar
    course = _course_text(records_of(members[row].merge_repeats()), with_times)
    if show_ids:
        return f"Its most typical path (id {identifying(show(members.ids[row]))}) {course}."
    return f"Its most typical path {course}."


def _course_text(path: Records, with_times: bool) -> str:
    """Tell in which state a single path starts, and which states it then enters."""
    is_entry = run_starts(path.codes)
    names = [state_text(path.states[code]) if code >= 0 else "no state" for code in path.codes[is_entry]]
    first_state, *entered = names
    if not entered:
        return f"stays in {first_state}"
    if with_times:
        times = path.times[is_entry][1:]
        entered = [f"{name} at {instant_text(time, path.scale)}" for name, time in zip(entered, times, strict=True)]
    if len(names) > MAX_TOLD_STAYS:
        entered = [*entered[: MAX_TOLD_STAYS - 1], "more"]
    return f"starts in {first_state}, and enters {joined(entered)}"


def _jaccard_indices(
    clusterer: Clusterer, data: np.ndarray | Trajectories, labels: Labels, paths: Trajectories
) -> pd.Series:
    """Give each cluster's mean Jaccard index in resamples, or no index if the resamples cannot be clustered."""
    # A mixture finds the weights in its paths.
    weights = paths.weights if isinstance(clusterer, Ward) else None
    rng = np.random.default_rng(0)
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return mean_jaccard(clusterer, data, labels, N_STABILITY_RESAMPLES, rng, weights, MAX_RESAMPLE_SIZE)
    except DataError:
        return pd.Series()


def _stability_sentence(jaccard_index: float, are_sharp: bool) -> str:
    """Word a cluster's stability. One population has stable borders too, so only sharp clusters are called stable."""
    if np.isnan(jaccard_index):
        return "Its stability is unknown, since resamples were too small."
    if jaccard_index < DOUBTFUL:
        verdict = "It is unstable"
    elif jaccard_index < FAIRLY_STABLE:
        verdict = "It is doubtful"
    elif not are_sharp:
        verdict = "Resamples draw much the same border around it, which does not make it a type"
    elif jaccard_index < STABLE:
        verdict = "It is fairly stable"
    else:
        verdict = "It is stable"
    return f"{verdict} (Jaccard index {jaccard_index:.2f})."


def uneven_follow_up(labels: Labels, paths: Trajectories, consequence: str) -> Iterator[str]:
    """Say so if the clusters of a censored cohort differ in how much of them was observed."""
    if not records_of(paths).censoring:
        return
    weights = np.bincount(labels, paths.weights)
    observed_weights = np.bincount(labels, paths.weights * paths.observed)
    observed_shares = observed_weights[weights > 0] / weights[weights > 0]
    if np.ptp(observed_shares) > MAX_EVEN_SPREAD:
        spread = f"from {percent(observed_shares.min())} to {percent(observed_shares.max())}"
        yield f"The clusters differ in how much of their window was observed, {spread}. {consequence}"


def member_blocks(paths: Trajectories, labels: Labels, at_visits: bool = False) -> Iterator[Block]:
    """Yield the paths of each cluster that is not tiny, and its mean time in each state."""
    is_shown = are_outside_tiny_clusters(labels, paths)
    if not is_shown.any():
        return
    omission = "" if is_shown.all() else " Tiny clusters are left out."
    paths = paths[is_shown]
    groups = pd.Categorical(labels[is_shown]).rename_categories(lambda cluster: f"Cluster {cluster}")
    caption = f"The individuals of each cluster, with their number in brackets.{omission}"
    yield picture("Paths by cluster", caption, plot.paths(on_readable_scale(paths), groups=groups, sort=True))

    total_times = describe.time_spent(paths).mul(paths.weights, axis=0).groupby(groups).sum()
    total_weights = pd.Series(paths.weights).groupby(groups).sum()
    mean_times = total_times.div(total_weights, axis=0)
    scale = records_of(paths).scale
    caption = "The time that was seen, over all members of a cluster, whether or not they visit the state."
    caption += omission + unit_remark(scale)
    if at_visits:
        caption += " A visit's state is counted until the next visit."
    yield table("Mean time in each state", caption, durations_with_units(mean_times.T, scale))
