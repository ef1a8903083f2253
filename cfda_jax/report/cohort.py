"""What a report says and shows of the cohort itself."""

import warnings
from collections.abc import Iterator
from functools import reduce
from operator import add

import numpy as np
import pandas as pd

import cfda_jax.describe as describe
import cfda_jax.plot as plot
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.data.final_states import ends_in_passing
from cfda_jax.data.implied import until_latest_record
from cfda_jax.data.labels import label_index
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.records import COMPLETED, PROLONGED, Records
from cfda_jax.data.time_text import duration_text, length_text, period_text, time_text
from cfda_jax.data.visits import as_visits
from cfda_jax.describe.basics import mean_times
from cfda_jax.describe.completeness import are_arrivals, is_seen_whole
from cfda_jax.errors import DataWarning
from cfda_jax.markov.observation import Observation
from cfda_jax.occupation.aalen_johansen import AalenJohansen
from cfda_jax.plot.style import shows_ids
from cfda_jax.report.blocks import MAX_DRAWN_STATES, Block, picture, table, unless_refused
from cfda_jax.report.phrases import spaced
from cfda_jax.report.privacy import shown_groups
from cfda_jax.report.times import durations_with_units, has_clock_unit, on_readable_scale, unit_remark
from cfda_jax.wording import individuals, percent

# A path is whole if this share of its window was observed.
WHOLE = 1 - 1e-9
MAX_BOX_PLOTS = 2 * MAX_DRAWN_STATES
_LENGTHENINGS = {PROLONGED: "prolonged in their last state", COMPLETED: "completed with a gap or a filler"}


def finding(paths: Trajectories, n_paths: int, at_visits: bool = False) -> str:
    """Say who was analysed, over which time, and how completely they were seen. `paths` may be a sample of so many."""
    records = records_of(paths)
    followed = records if at_visits else until_latest_record(records)
    starts, ends = followed.spans
    span = period_text(starts.min(), ends.max(), None, records.scale)
    sentences = [f"{individuals(n_paths)} in {len(paths.states)} states were analysed, {span}."]
    if records.is_weighted:
        sentences.append("Shares are weighted.")

    is_whole = paths.observed >= WHOLE
    if is_whole.all():
        sentences.append(_how_paths_are_whole(records))
    elif records.censoring:
        observed = percent(np.average(paths.observed, weights=paths.weights))
        sentences.append(
            f"{observed} of that time was observed, and {percent(is_whole.mean())} of the paths are whole."
        )
    else:
        median = length_text(np.median(paths.durations), records.scale, digits=3)
        if followed is records:
            sentences.append(f"The paths differ in their spans: half last at most {median}.")
        else:
            sentences.append(f"Half have their last record within {median}.")
            sentences.append("Each counts as it was last recorded until the log's latest record.")
    return " ".join(sentences)


def _how_paths_are_whole(records: Records) -> str:
    """Say whether the paths span their window by themselves, or were made to."""
    sentences = []
    for lengthening, phrase in _LENGTHENINGS.items():
        count = np.count_nonzero(records.lengthened == lengthening)
        if count:
            sentences.append(f"{count:,} of {len(records):,} paths fell short of that, and were {phrase}.")
    if sentences:
        return " ".join(sentences)
    if records.observed_until_export:
        return "Each counts in its last state after its last record."
    return "No path was lost before the end." if records.censoring else "All paths span that time."


def section(paths: Trajectories, observation: Observation, estimate: AalenJohansen | None) -> Iterator[Block]:
    """Yield the tables and pictures of the data. `estimate` is that of a censored cohort, if it has been fitted."""
    summary = describe.summary(paths)
    records = records_of(paths)
    yield _summary_table(summary, records.scale)

    groups = shown_groups(paths, shows_ids())
    if observation.at_visits:
        yield from _visit_blocks(paths, observation, groups)
        return

    yield _states_table(paths, summary)
    yield _paths_picture(paths, groups)
    with unless_refused("The state probabilities"):
        if records.censoring:
            yield from _aalen_johansen_blocks(
                estimate or AalenJohansen().fit(paths), summary["observed"], records.scale
            )
        else:
            yield _probabilities_picture(paths)
    yield from _duration_pictures(paths)
    if not records.is_exclusive and not records.gaps_are_unknown:
        yield from _tasting_pictures(paths)
    if not records.has_overlaps:
        yield picture("Jumps", "How often the individuals change state.", plot.jump_counts(paths))
        yield table("Transitions", "Jumps from the row's state to the column's.", describe.transition_counts(paths))


def _ends_at_last_records(records: Records) -> bool:
    """Tell whether the paths are a dated log's cases, which are drawn only up to their last records."""
    return records.observed_until is not None


def _summary_table(summary: pd.Series, scale: TimeScale) -> Block:
    facts = summary.drop(["states", "visitors"])
    if scale.logged:
        for name in ("start", "end"):
            facts[name] = time_text(facts[name], scale)
        facts = facts.rename({"mean_duration": "mean duration on the log scale"})
    elif has_clock_unit(scale):
        facts["mean_duration"] = duration_text(facts["mean_duration"], scale, digits=3)
        for name in ("start", "end"):
            time = facts[name]
            facts[name] = time_text(time, scale) if scale.calendar else duration_text(time, scale, digits=3)
    caption = "The cohort as it was analysed. A record gives a path's state at one time, and may repeat the one before."
    return table("Summary", caption, facts.rename(spaced).to_frame(""))


def _visit_blocks(paths: Trajectories, observation: Observation, groups: pd.Categorical | None) -> Iterator[Block]:
    """Yield what can be shown of visits, which tell neither when the jumps were nor how long a stay lasted."""
    batches = [Trajectories(as_visits(batch)) for batch in observation.fill_in_batch(records_of(paths))]
    pairs = reduce(add, (describe.transition_counts(batch, repeats=True) for batch in batches))
    yield table("Pairs of visits", "From the row's state to the column's at the next visit.", pairs)
    caption = "Each line is an individual, in the state of their last visit."
    yield picture("Paths", caption, plot.paths(paths, groups=groups, sort=True))


def _states_table(paths: Trajectories, summary: pd.Series) -> Block:
    records = records_of(paths)
    visitors = pd.Series(list(summary["visitors"].values()), label_index(records.states))
    total_times = describe.time_spent(paths).mul(paths.weights, axis=0).sum()
    by_state = durations_with_units(mean_times(total_times, visitors, summary["total_weight"]), records.scale)
    by_state.insert(0, "visitors", visitors.to_numpy())

    caption = "How many were ever in each state, and the time seen in it, divided by these visitors and by everyone."
    if records.observed_until_export and records.unfinished is None:
        caption += " A last state counts for as long as its case is observed."
    if _ends_at_last_records(records):
        caption += " The time after a case's last record is not counted here."
    return table("States", caption + unit_remark(records.scale), by_state)


def _paths_picture(paths: Trajectories, groups: pd.Categorical | None) -> Block:
    blank = "the time after a case's last record" if _ends_at_last_records(records_of(paths)) else "unknown"
    caption = (
        f"Each line is an individual, sorted by their first states. White is no state, or {blank}. Colours mix where "
        "states overlap, or where many individuals share a line."
    )
    return picture("Paths", caption, plot.paths(on_readable_scale(paths), groups=groups, sort=True))


def _aalen_johansen_blocks(estimate: AalenJohansen, observed_share: float, scale: TimeScale) -> Iterator[Block]:
    """Yield a censored cohort's state probabilities, and its expected time in each state."""
    if observed_share >= WHOLE:
        shares_caption = "The share of individuals in each state at each time."
        times_caption = "The mean time in each state over all individuals."
    else:
        shares_caption = (
            f"{observed_share:.1%} of the window was observed, and the Aalen-Johansen estimate allows for the rest."
        )
        if estimate.losses_ == "state":
            shares_caption += " It also allows for losses that depend on the state."
        times_caption = "The mean time in each state over all individuals, unknown time included."
    yield picture("State probabilities", f"{shares_caption} The bands are 95%.", plot.aalen_johansen(estimate))
    times = durations_with_units(estimate.expected_time().rename(columns=spaced), scale)
    yield table("Expected time", times_caption + unit_remark(scale), times)


def _probabilities_picture(paths: Trajectories) -> Block:
    """Draw the state probabilities of a cohort that has not been censored, and say what they assume."""
    records = records_of(paths)
    followed = until_latest_record(records)
    caption = "The share of individuals in each state at each time"
    caption += ", of those who have begun." if are_arrivals(followed) else "."
    if followed is not records:
        caption += " A case stays as it was last recorded until the log's latest record."
    elif np.ptp(records.ends) > 0 and not ends_in_passing(records).all():
        caption += " Those who end in a state that nobody leaves stay in it."
    if not is_seen_whole(followed, float(followed.ends.max())):
        caption += " The Aalen-Johansen estimate allows for those who are not observed, and is rough where few are."
    # At the head of the page, a warning about this picture's last times would seem to be about the model.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        ax = plot.state_probabilities(on_readable_scale(paths), ribbon=not records.has_overlaps)
    return picture("State probabilities", caption, ax)


def _duration_pictures(paths: Trajectories) -> Iterator[Block]:
    """Yield the distributions of the time in each state and, if they differ, of the paths' durations."""
    if len(paths.states) <= MAX_BOX_PLOTS:
        caption = (
            "The time that was seen. Boxes hold the middle half of the individuals and whiskers 90%. The diamond is "
            "the mean."
        )
        yield picture("Time spent", caption, plot.time_spent(paths))
    if np.ptp(paths.durations) > 0:
        if _ends_at_last_records(records_of(paths)):
            caption = "The time from each case's first record to its last."
        else:
            caption = "How long the individuals were observed."
        yield picture("Durations", caption, plot.durations(paths))


def _tasting_pictures(paths: Trajectories) -> Iterator[Block]:
    """Yield the pictures for paths that may be in no state or in several, as tastings are."""
    caption = (
        "A state above the dashed line is chosen more often than chance would have it, if one is chosen at a time."
    )
    yield picture("Dominance", caption, plot.dominance(paths))
    yield picture("States at once", "The mean number of states that an individual is in.", plot.states_chosen(paths))
