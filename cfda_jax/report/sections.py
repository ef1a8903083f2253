"""What a report says about a cohort, its components and its clusters."""

import warnings
from collections.abc import Iterator
from functools import reduce
from operator import add

import numpy as np
import pandas as pd

import cfda_jax.describe as describe
import cfda_jax.plot as plot
from cfda_jax.clustering.ward import Ward
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.components.encoding import OptimalEncoding
from cfda_jax.data.final_states import ends_in_passing
from cfda_jax.data.implied import until_latest_record
from cfda_jax.data.labels import label_index
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.time_text import duration_text, seconds_in, time_text, unit_sentence
from cfda_jax.data.visits import as_visits
from cfda_jax.describe.basics import mean_times
from cfda_jax.describe.shares import are_arrivals, is_seen_whole
from cfda_jax.errors import DataWarning
from cfda_jax.markov.mixture.model import MarkovMixture
from cfda_jax.markov.observation import Observation
from cfda_jax.occupation.aalen_johansen import AalenJohansen
from cfda_jax.plot.style import shows_ids
from cfda_jax.report.blocks import Block, picture, table, unless_refused
from cfda_jax.report.findings import WHOLE, readable
from cfda_jax.report.privacy import are_tiny, shown_groups

SHOWN_COMPONENTS = 3
EXTREMES = 8
MAX_DRAWN_STATES = 30


def _in_words(times: pd.DataFrame, paths: Trajectories) -> pd.DataFrame:
    """Durations with their units, where the times have one."""
    scale = records_of(paths).scale
    return times if scale.logged or seconds_in(scale) is None else times.map(duration_text, scale=scale, digits=3)


def _unit(paths: Trajectories) -> str:
    """For a table in which `_in_words` leaves the numbers as they are."""
    scale = records_of(paths).scale
    return unit_sentence(scale) * (scale.logged or seconds_in(scale) is None)


def _overview(facts: pd.Series, scale: TimeScale) -> pd.DataFrame:
    facts = facts.drop(["states", "visitors"])
    if seconds_in(scale) is not None and not scale.logged:
        facts["mean_duration"] = duration_text(facts["mean_duration"], scale, 3)
    for name in ("start", "end") if scale.logged or seconds_in(scale) is not None else ():
        is_duration = not (scale.logged or scale.calendar)
        facts[name] = duration_text(facts[name], scale, 3) if is_duration else time_text(facts[name], scale)
    if scale.logged:
        facts = facts.rename({"mean_duration": "mean duration on the log scale"})
    return facts.rename(lambda name: name.replace("_", " ")).to_frame("")


def _estimates(paths: Trajectories, estimate: AalenJohansen, observed: float) -> Iterator[Block]:
    is_whole = observed >= WHOLE
    reading = f"{observed:.1%} of the window was observed, and the Aalen-Johansen estimate allows for the rest."
    if estimate.losses_ == "state":
        reading += " It also allows for losses that depend on the state."
    if is_whole:
        reading = "The share of individuals in each state at each time."
    yield picture("State probabilities", f"{reading} The bands are 95%.", plot.aalen_johansen(estimate))
    reading = f"The mean time in each state over all individuals{', unknown time included' * (not is_whole)}."
    times = estimate.expected_time().rename(columns=lambda name: name.replace("_", " "))
    yield table("Expected time", reading + _unit(paths), _in_words(times, paths))


def _shares(paths: Trajectories) -> Block:
    records = records_of(paths)
    followed = until_latest_record(records)
    reading = "The share of individuals in each state at each time"
    reading += ", of those who have begun." if are_arrivals(followed) else "."
    if followed is not records:
        reading += " A case stays as it was last recorded until the log's latest record."
    elif np.ptp(records.ends) > 0 and not ends_in_passing(records).all():
        reading += " Those who end in a state that nobody leaves stay in it."
    if not is_seen_whole(followed, float(followed.ends.max())):
        reading += " The Aalen-Johansen estimate allows for those who are not observed, and is rough where few are."
    # At the head of the page, a warning about this picture's last times would seem to be about the model.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        ax = plot.state_probabilities(readable(paths), ribbon=not records.has_overlaps)
    return picture("State probabilities", reading, ax)


def cohort(paths: Trajectories, observation: Observation, estimate: AalenJohansen | None) -> Iterator[Block]:
    facts, records = describe.summary(paths), records_of(paths)
    overview = _overview(facts, records.scale)
    reading = "The cohort as it was analysed. A record gives a path's state at one time, and may repeat the one before."
    yield table("Summary", reading, overview)
    groups = shown_groups(paths, shows_ids())
    if observation.at_visits:
        visits = [Trajectories(as_visits(part)) for part in observation.fill_in_batch(records)]
        pairs = reduce(add, (describe.transition_counts(part, repeats=True) for part in visits))
        yield table("Pairs of visits", "From the row's state to the column's at the next visit.", pairs)
        yield picture(
            "Paths",
            "Each line is an individual, in the state of their last visit.",
            plot.paths(paths, groups=groups, sort=True),
        )
        return
    visitors = pd.Series(list(facts["visitors"].values()), label_index(records.states))
    totals = describe.time_spent(paths).mul(paths.weights, axis=0).sum()
    by_state = _in_words(mean_times(totals, visitors, facts["total_weight"]), paths)
    by_state.insert(0, "visitors", visitors.to_numpy())
    reading = "How many were ever in each state, and the time seen in it, divided by these visitors and by everyone."
    reading += " A last state counts for as long as its case is observed." * (
        records.observed_until_export and records.unfinished is None
    )
    ends_at_last_records = records.observed_until is not None
    reading += " The time after a case's last record is not counted here." * ends_at_last_records
    yield table("States", reading + _unit(paths), by_state)
    blank = "the time after a case's last record" if ends_at_last_records else "unknown"
    reading = f"Each line is an individual, sorted by their first states. White is no state, or {blank}. "
    reading += "Colours mix where states overlap, or where many individuals share a line."
    yield picture("Paths", reading, plot.paths(readable(paths), groups=groups, sort=True))
    with unless_refused("The state probabilities"):
        if records.censoring:
            yield from _estimates(paths, estimate or AalenJohansen().fit(paths), facts["observed"])
        else:
            yield _shares(paths)
    if len(paths.states) <= 2 * MAX_DRAWN_STATES:
        reading = "The time that was seen. Boxes hold the middle half of the individuals and whiskers 90%. "
        reading += "The diamond is the mean."
        yield picture("Time spent", reading, plot.time_spent(paths))
    if np.ptp(paths.durations) > 0:
        reading = "How long the individuals were observed."
        if ends_at_last_records:
            reading = "The time from each case's first record to its last."
        yield picture("Durations", reading, plot.durations(paths))
    if not records.is_exclusive and not records.gaps_are_unknown:
        reading = (
            "A state above the dashed line is chosen more often than chance would have it, if one is chosen at a time."
        )
        yield picture("Dominance", reading, plot.dominance(paths))
        yield picture(
            "States at once", "The mean number of states that an individual is in.", plot.states_chosen(paths)
        )
    if not records.has_overlaps:
        yield picture("Jumps", "How often the individuals change state.", plot.jump_counts(paths))
        yield table("Transitions", "Jumps from the row's state to the column's.", describe.transition_counts(paths))


def _extremes(paths: Trajectories, scores: np.ndarray, name: str, may_be_shown: np.ndarray) -> Block:
    paths = paths[may_be_shown]
    scores = scores[may_be_shown]
    count, order = min(EXTREMES, len(paths) // 2), np.argsort(-scores, kind="stable")
    ax = plot.paths(paths[np.concatenate([order[:count], order[len(order) - count :]])])
    ax.axhline(count, color="black")
    ax.set_ylabel("Lowest scores          Highest scores")
    reading = f"The {count} highest scores, above the line, and the {count} lowest: the paths that {name} opposes."
    if not may_be_shown.all():
        reading += " Members of tiny clusters are left out."
    return picture(f"Extreme individuals on {name}", reading, ax)


def components(
    model: Decomposition,
    paths: Trajectories,
    scores: np.ndarray,
    simultaneous: bool,
    distinct: np.ndarray,
    may_be_shown: np.ndarray,
) -> Iterator[Block]:
    """Yield the blocks on the components. `may_be_shown` says of each path whether it may be drawn as an extreme."""
    encoded = hasattr(model, "encoding")
    reading = "Each bar is a component's share of the variance. Those before the bars level off are worth reading."
    yield picture("Explained variance", reading, plot.eigenvalues(model, normalize=True))
    values = pd.DataFrame(
        {"eigenvalue": model.eigenvalues_, "cumulative share": model.explained_variance_ratio_.cumsum()},
        model.get_feature_names_out(),
    )
    if model.n_bootstrap:
        values = values.join(model.eigenvalue_intervals().add_suffix(" 95%"))
    yield table("Eigenvalues", "An eigenvalue is the variance of its component's scores.", values.head(10))
    if not encoded:
        yield picture("Importance", "The share that each state has in each component.", plot.importance(model))
    if model.n_components_ > 1:
        reading = "Individuals with similar paths lie close together."
        yield picture("Scores", reading, plot.scores(model, scores, groups=shown_groups(paths, shows_ids())))
    if isinstance(model, OptimalEncoding):
        reading = "A component is decided at the times when its curve is high."
        yield picture("When each component is decided", reading, plot.correlation_ratio(model))
    for number in range(min(SHOWN_COMPONENTS, model.n_components_)):
        name = f"PC{number + 1}"
        caution = (
            "" if distinct[number] else f"{name} is not told apart from a neighbour, so this shape may be chance. "
        )
        if encoded:
            reading = f"{caution}Time in a state raises the score where its curve is above 0, and lowers it below. "
            reading += "A thin line rests on few individuals" + (
                f", and shading is a {'simultaneous' if simultaneous else 'pointwise'} 95% band."
                if model.n_bootstrap
                else "."
            )
            yield picture(
                f"Encoding of {name}",
                reading,
                plot.encoding(model, number, band=bool(model.n_bootstrap), simultaneous=simultaneous),
            )
        else:
            reading = "Each main state's probability on average, and one standard deviation up and down the component."
            yield picture(f"Variation along {name}", caution + reading, plot.variation(model, number))
        if distinct[number] and may_be_shown.sum() > 1:
            yield _extremes(paths, scores[:, number], name, may_be_shown)


def _members(paths: Trajectories, labels: np.ndarray, at_visits: bool = False) -> Iterator[Block]:
    is_shown = ~are_tiny(labels, paths)[labels]
    if not is_shown.any():
        return
    left_out = "" if is_shown.all() else " Tiny clusters are left out."
    paths = paths[is_shown]
    groups = pd.Categorical(labels[is_shown]).rename_categories(lambda label: f"Cluster {label}")
    reading = "The individuals of each cluster, with their number in brackets." + left_out
    yield picture("Paths by cluster", reading, plot.paths(readable(paths), groups=groups, sort=True))
    totals = describe.time_spent(paths).mul(paths.weights, axis=0).groupby(groups).sum()
    means = totals.div(pd.Series(paths.weights).groupby(groups).sum(), axis=0)
    reading = "The time that was seen, over all members of a cluster, whether or not they visit the state."
    reading += left_out + _unit(paths)
    reading += " A visit's state is counted until the next visit." * at_visits
    yield table("Mean time in each state", reading, _in_words(means.T, paths))


def ward_clusters(ward: Ward, paths: Trajectories) -> Iterator[Block]:
    reading = "Branches that join high up differ most. The dotted line is where the tree is cut."
    yield picture("Ward's tree", reading, plot.dendrogram(ward, 20))
    reading = "A large gap in height and a high silhouette speak for a number of clusters."
    yield table("How many clusters", reading, ward.selection_)
    yield from _members(paths, ward.labels_)


def mixture_clusters(model: MarkovMixture, paths: Trajectories, labels: np.ndarray) -> Iterator[Block]:
    if len(model.selection_) > 1:
        yield picture("How many clusters", "The lowest BIC is chosen. ICL also penalises overlap.", plot.bic(model))
    yield table("Fits", "The likelihood and the criteria for each number of clusters.", model.selection_)
    if model.formula_terms_ is not None and model.n_clusters_ > 1:
        yield table(
            "Membership",
            "The log odds of each cluster against cluster 0, for one unit of each term.",
            model.membership_effects_,
        )
    yield from _members(paths, labels, model.observation_ == "visits")
    if len(model.states_) <= MAX_DRAWN_STATES and model.n_clusters_ <= 20:
        reading = "Arrows give the probability of the next state, if it is 2% or more. Brackets give the mean sojourn."
        reading += unit_sentence(records_of(paths).scale)
        yield picture("Each cluster's chain", reading, plot.cluster_graphs(model))
        if model.observation_ == "exact":
            reading = f"Where the dashed line misses the bars, the {model.sojourn_} law fits poorly."
            yield picture("Sojourns", reading, plot.sojourns(model, paths))
