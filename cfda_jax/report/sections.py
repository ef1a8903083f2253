"""What a report says about a cohort, its components and its clusters."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cfda_jax import describe, plot
from cfda_jax.clustering.ward import Ward
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.data.trajectories import Trajectories, records_of
from cfda_jax.markov.mixture import MarkovMixture
from cfda_jax.occupation.aalen_johansen import AalenJohansen
from cfda_jax.plot.cohort import spans_magnitudes
from cfda_jax.report.blocks import Block, picture, table

SHOWN_COMPONENTS = 3
EXTREMES = 8
MAX_DRAWN_STATES = 30


def _over_time(draw: Callable[..., Axes], paths: Trajectories, **options: Any) -> Axes:
    """On a log scale where durations span magnitudes, and a linear one would show only the longest paths."""
    if paths.starts.min() < 0 or not spans_magnitudes(paths.durations):
        return draw(paths, **options)
    ax = draw(paths.warp_time(np.log1p), **options)
    ax.set_xlabel("log(1 + time)")
    return ax


def cohort(paths: Trajectories) -> Iterator[Block]:
    facts, records = describe.summary(paths), records_of(paths)
    overview = facts.drop(["states", "visitors"]).rename(lambda name: name.replace("_", " ")).to_frame("")
    yield table("Summary", "The cohort as it was analysed. A record is a change of state, or a path's end.", overview)
    spent = describe.time_spent(paths)
    by_state = pd.DataFrame(
        {
            "visitors": list(facts["visitors"].values()),
            "mean time": paths.weights @ spent.to_numpy() / paths.weights.sum(),
        },
        spent.columns,
    )
    yield table("States", "How many individuals were ever in each state, and the mean time seen in it.", by_state)
    reading = "Each line is an individual, sorted by their first states. White is no state, or unknown. "
    reading += "Colours mix where states overlap, or where many individuals share a line."
    yield picture("Paths", reading, _over_time(plot.paths, paths, groups=paths.groups, sort=True))
    if records.censoring:
        estimate = AalenJohansen().fit(paths)
        reading = (
            f"{facts['observed']:.1%} of the window was observed. The estimate allows for the rest; bands are 95%."
        )
        yield picture("State probabilities", reading, plot.aalen_johansen(estimate))
        yield table("Expected time", "The mean time in each state, unknown time included.", estimate.expected_time())
    else:
        reading = "The share of individuals in each state at each time; a path that has ended counts in its last state."
        ax = _over_time(plot.state_probabilities, paths, ribbon=not records.has_overlaps)
        yield picture("State probabilities", reading, ax)
    if len(paths.states) <= 2 * MAX_DRAWN_STATES:
        reading = "Boxes hold the middle half of the individuals and whiskers 90%. The diamond is the mean."
        yield picture("Time spent", reading, plot.time_spent(paths))
    if np.ptp(paths.durations) > 0:
        yield picture("Durations", "How long the individuals were observed.", plot.durations(paths))
    if not records.has_overlaps:
        yield picture("Jumps", "How often the individuals change state.", plot.jump_counts(paths))
        yield table("Transitions", "Jumps from the row's state to the column's.", describe.transition_counts(paths))


def _extremes(paths: Trajectories, scores: np.ndarray, name: str) -> Block:
    count, order = min(EXTREMES, len(paths) // 2), np.argsort(-scores, kind="stable")
    ax = plot.paths(paths[np.concatenate([order[:count], order[len(order) - count :]])])
    ax.axhline(count, color="black")
    ax.set_ylabel("Lowest scores          Highest scores")
    reading = f"The {count} highest scores, above the line, and the {count} lowest: the paths that {name} opposes."
    return picture(f"Extreme individuals on {name}", reading, ax)


def components(model: Decomposition, paths: Trajectories, scores: np.ndarray) -> Iterator[Block]:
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
        yield picture(
            "Scores", reading, plot.scores(model, scores, groups=None if paths.groups is None else paths.groups.array)
        )
    for number in range(min(SHOWN_COMPONENTS, model.n_components_)):
        name = f"PC{number + 1}"
        if encoded:
            reading = "Time in a state raises the score where its curve is above 0, and lowers it below. A thin line "
            reading += "rests on few individuals" + (
                ", and shading is a pointwise 95% band." if model.n_bootstrap else "."
            )
            yield picture(f"Encoding of {name}", reading, plot.encoding(model, number, band=bool(model.n_bootstrap)))
        else:
            reading = "Each main state's probability on average, and one standard deviation up and down the component."
            yield picture(f"Variation along {name}", reading, plot.variation(model, number))
        yield _extremes(paths, scores[:, number], name)


def _members(paths: Trajectories, labels: np.ndarray) -> Iterator[Block]:
    groups = pd.Categorical(labels).rename_categories(lambda label: f"Cluster {label}")
    reading = "The individuals of each cluster, with their number in brackets."
    yield picture("Paths by cluster", reading, _over_time(plot.paths, paths, groups=groups, sort=True))
    totals = describe.time_spent(paths).mul(paths.weights, axis=0).groupby(groups).sum()
    means = totals.div(pd.Series(paths.weights).groupby(groups).sum(), axis=0)
    yield table("Mean time in each state", "What sets the clusters apart.", means.T)


def ward_clusters(ward: Ward, paths: Trajectories) -> Iterator[Block]:
    reading = "Branches that join high up differ most. The dotted line is where the tree is cut."
    yield picture("Ward's tree", reading, plot.dendrogram(ward))
    reading = "A large gap in height and a high silhouette speak for a number of clusters."
    yield table("How many clusters", reading, ward.selection_)
    yield from _members(paths, ward.labels_)


def mixture_clusters(model: MarkovMixture, paths: Trajectories) -> Iterator[Block]:
    if len(model.selection_) > 1:
        yield picture("How many clusters", "The lowest BIC is chosen. ICL also penalises overlap.", plot.bic(model))
    yield table("Fits", "The likelihood and the criteria for each number of clusters.", model.selection_)
    yield from _members(paths, model.predict(paths))
    if len(model.states_) <= MAX_DRAWN_STATES and model.n_clusters_ <= 20:
        reading = "Arrows give the probability of the next state, if it is 2% or more. Brackets give the mean sojourn."
        yield picture("Each cluster's chain", reading, plot.cluster_graphs(model))
        reading = (
            f"Where the dashed line misses the bars, the {model.sojourn} law fits poorly, or many stays are censored."
        )
        yield picture("Sojourns", reading, plot.sojourns(model, paths))
