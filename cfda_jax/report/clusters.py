"""What a report says and shows of each cluster, whether it is a typology's, Ward's or a mixture's."""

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
from cfda_jax.clustering.typology import Typology
from cfda_jax.clustering.ward import Ward
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.data.ragged import run_starts
from cfda_jax.data.records import Records
from cfda_jax.data.time_text import duration_text, instant_text
from cfda_jax.errors import DataError, DataWarning, identifying, show
from cfda_jax.markov.mixture.model import MarkovMixture
from cfda_jax.report.blocks import Block, picture, table
from cfda_jax.report.phrases import state_text
from cfda_jax.report.times import has_clock_unit, in_one_unit, on_readable_scale
from cfda_jax.report.types import mean_times
from cfda_jax.wording import joined, percent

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

Clusterer = Typology | Ward | MarkovMixture
Labels = Int[np.ndarray, " path"]


class Verdict(NamedTuple):
    """The outcome of comparing clusters with one population."""

    are_sharp: bool
    """Whether they are more than a division of it."""
    text: str


def typical_sentence(members: Trajectories, show_ids: bool) -> str:
    """Tell the course of a cluster's medoid. Paths that end early count in their last state."""
    records = records_of(members)
    if records.has_overlaps:
        commonest = describe.frequent_states(members, least=0).head(N_COMMONEST_STATES)
        return f"Its commonest states are {joined(map(show, commonest.index))}."
    on_one_window = members
    if not records.censoring:
        on_one_window = members.cut(float(members.ends.max()), float(members.starts.min()), prolong="all", fill=None)
    try:
        # The whole cohort has already given any such warning.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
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
        entered = [f"{name} at {_entry_time_text(time, path)}" for name, time in zip(entered, times, strict=True)]
    if len(names) > MAX_TOLD_STAYS:
        entered = [*entered[: MAX_TOLD_STAYS - 1], "more"]
    return f"starts in {first_state}, and enters {joined(entered)}"


def _entry_time_text(time: float, path: Records) -> str:
    """Word a time of a path. One that counts from the path's start gets the unit that suits it, as a duration does."""
    counts_from_start = path.times[0] == 0 and not path.scale.calendar
    if counts_from_start and has_clock_unit(path.scale):
        return duration_text(time, path.scale, digits=3)
    return instant_text(time, path.scale)


def jaccard_indices(
    clusterer: Clusterer, data: np.ndarray | Trajectories, labels: Labels, paths: Trajectories
) -> pd.Series:
    """Give each cluster's mean Jaccard index in resamples, or no index if the resamples cannot be clustered."""
    # A mixture or a typology finds the weights in its paths.
    weights = paths.weights if isinstance(clusterer, Ward) else None
    rng = np.random.default_rng(0)
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return mean_jaccard(clusterer, data, labels, N_STABILITY_RESAMPLES, rng, weights, MAX_RESAMPLE_SIZE)
    except DataError:
        return pd.Series()


def stability_word(jaccard_index: float, are_sharp: bool) -> str | None:
    """Judge a cluster's stability. One population has stable borders too, so only sharp clusters are called stable."""
    if jaccard_index < DOUBTFUL:
        return "unstable"
    if jaccard_index < FAIRLY_STABLE:
        return "doubtful"
    if not are_sharp:
        return None
    return "fairly stable" if jaccard_index < STABLE else "stable"


def uneven_follow_up(labels: Labels, paths: Trajectories, plural: str, consequence: str) -> Iterator[str]:
    """Say so if the clusters of a censored cohort differ in how much of them was observed."""
    if not records_of(paths).censoring:
        return
    weights = np.bincount(labels, paths.weights)
    observed_weights = np.bincount(labels, paths.weights * paths.observed)
    observed_shares = observed_weights[weights > 0] / weights[weights > 0]
    if np.ptp(observed_shares) > MAX_EVEN_SPREAD:
        spread = f"from {percent(observed_shares.min())} to {percent(observed_shares.max())}"
        yield f"The {plural} differ in how much of their window was observed, {spread}. {consequence}"


def paths_picture(
    paths: Trajectories, labels: Labels, is_shown: Bool[np.ndarray, " path"], noun: str, remark: str
) -> Block:
    """Draw the paths that may be shown, by cluster. `noun` is what the page calls a cluster."""
    groups = pd.Categorical(labels[is_shown]).rename_categories(lambda cluster: f"{noun.capitalize()} {cluster}")
    caption = f"The individuals of each {noun}, with their number in brackets.{remark}"
    axes = plot.paths(on_readable_scale(paths[is_shown]), groups=groups, sort=True)
    return picture(f"Paths by {noun}", caption, axes)


def mean_time_table(described: pd.DataFrame, paths: Trajectories, remark: str) -> Block:
    """Tabulate the mean times in some rows of `describe.types`, for a cohort with one window."""
    scale = records_of(paths).scale
    caption = "The mean over all members, whether or not they visit the state."
    if "observed" in described:
        caption += " Unknown time counts as expected from what was seen of each path."
    times, unit = in_one_unit(mean_times(described, paths).T.rename_axis(index="state", columns=None), scale)
    return table("Mean time in each state", caption + remark + unit, times)
