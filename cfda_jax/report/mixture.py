"""What a report says and shows of a Markov mixture: whether it has types, and what tells them apart."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

import cfda_jax.describe as describe
import cfda_jax.plot as plot
from cfda_jax.arrays import ratio
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.time_text import length_text, unit_sentence
from cfda_jax.kernels.markov.laws import PIECEWISE
from cfda_jax.markov.mixture.contrasts import Contrast, nearest_contrasts
from cfda_jax.markov.mixture.model import MarkovMixture
from cfda_jax.markov.mixture.sojourn_laws import FittedLaw
from cfda_jax.report.blocks import MAX_DRAWN_STATES, Block, picture, table, unless_refused
from cfda_jax.report.clusters import (
    Labels,
    Verdict,
    jaccard_indices,
    mean_time_table,
    paths_picture,
    stability_word,
    typical_sentence,
    uneven_follow_up,
)
from cfda_jax.report.columns import ColumnWording
from cfda_jax.report.evidence import judged_ratios, ratio_text, unclear_ratios_sentence
from cfda_jax.report.phrases import state_text
from cfda_jax.report.privacy import are_outside_tiny_clusters, are_tiny
from cfda_jax.report.times import durations_with_units, on_readable_scale, unit_remark
from cfda_jax.wording import fine_percent, individuals, joined, percent

# Routes or waits are named if they hold this share of what tells two clusters apart.
MIN_NAMED_SHARE = 0.25
MAX_DRAWN_CLUSTERS = 20


def findings(model: MarkovMixture, paths: Trajectories, labels: Labels, show_ids: bool) -> Iterator[str]:
    """Say whether the clusters are more than one population, describe each, and say how they differ."""
    if model.n_clusters_ == 1:
        yield _one_cluster_sentence(model)
        return
    is_tiny = are_tiny(labels, paths, model.n_clusters_)
    contrasts = _contrasts(model, clusters=np.flatnonzero(~is_tiny).tolist())
    verdict = _against_one_cluster(model, contrasts)
    yield verdict.text
    yield from _descriptions(model, paths, labels, verdict.are_sharp, show_ids)

    bic_gain = _bic_gain(model)
    if bic_gain is None or bic_gain > 0:
        for contrast in contrasts:
            yield _contrast_sentence(model, contrast, records_of(paths).scale)
        yield from _membership_findings(model, paths, is_tiny)
    consequence = "Short paths say little of their cluster, and so go to the large ones."
    yield from uneven_follow_up(labels, paths, "clusters", consequence)


def _descriptions(
    model: MarkovMixture, paths: Trajectories, labels: Labels, are_sharp: bool, show_ids: bool
) -> Iterator[str]:
    """Describe each cluster by its size, its most typical path and its stability."""
    readable_paths = on_readable_scale(paths)
    indices = jaccard_indices(model, paths, labels, paths)
    for cluster, is_tiny in enumerate(are_tiny(labels, paths, model.n_clusters_)):
        is_member = labels == cluster
        if not paths.weights[is_member].any():
            yield f"Cluster {cluster} is the most likely one for nobody."
            continue
        size = _size_sentence(model, cluster, is_member, paths)
        if is_tiny:
            yield f"{size} Cluster {cluster} is tiny: so few are no type, and may be outliers. Its paths are not shown."
            continue
        typical = typical_sentence(readable_paths[is_member], show_ids)
        stability = _stability_sentence(indices.get(cluster, np.nan), are_sharp)
        yield f"{size} {typical} {stability}"


def _stability_sentence(jaccard_index: float, are_sharp: bool) -> str:
    if np.isnan(jaccard_index):
        return "Its stability is unknown, since resamples were too small."
    word = stability_word(jaccard_index, are_sharp)
    verdict = (
        f"It is {word}" if word else "Resamples draw much the same border around it, which does not make it a type"
    )
    return f"{verdict} (Jaccard index {jaccard_index:.2f})."


def _size_sentence(
    model: MarkovMixture, cluster: int, is_member: Bool[np.ndarray, " path"], paths: Trajectories
) -> str:
    records = records_of(paths)
    share = percent(np.average(is_member, weights=paths.weights))
    if records.is_weighted:
        share += " by weight"
    size = f"{individuals(int(is_member.sum()))} ({share})"
    estimate = fine_percent(model.weights_[cluster])
    text = f"Cluster {cluster} has an estimated share of {estimate}, and is the most likely one for {size}."
    if records.censoring:
        observed = np.average(paths.observed[is_member], weights=paths.weights[is_member])
        text += f" On average {percent(observed)} of their window was observed."
    return text


def _one_cluster_sentence(model: MarkovMixture) -> str:
    text = f"The paths are fitted as one population, a single chain with {model.sojourn_} sojourns."
    larger_sizes = model.selection_.index[1:]
    if len(larger_sizes):
        text += f" BIC prefers that to {joined(map(str, larger_sizes))} clusters."
    return text


def _bic_gain(model: MarkovMixture) -> float | None:
    """Give by how much the clusters' BIC is below that of a single one, or None if that was not fitted."""
    bic_of_one = model.diagnostics_.bic_of_one
    return None if bic_of_one is None else bic_of_one - model.selection_["bic"].min()


def _against_one_cluster(model: MarkovMixture, contrasts: list[Contrast]) -> Verdict:
    """Compare the clusters with one population by BIC, and doubt a gain that a wrong law of the sojourns could give."""
    clusters = f"The {model.n_clusters_} clusters"
    one_population = f"one population, a single chain with {model.sojourn_} sojourns"
    bic_gain = _bic_gain(model)
    if bic_gain is None:
        return Verdict(are_sharp=False, text=f"{clusters} were not compared with {one_population}.")
    if bic_gain <= 0:
        text = f"{clusters} are no evidence of types: {one_population}, has a BIC that is better by {-bic_gain:,.0f}."
        return Verdict(are_sharp=False, text=text)

    text = f"{clusters} fit better than {one_population}: their BIC is lower by {bic_gain:,.0f}."
    has_exact_times = model.observation_ == "exact"
    is_law_chosen_by_data = model.sojourn == "auto" and has_exact_times
    is_law_imposed = not is_law_chosen_by_data and model.sojourn_ != PIECEWISE
    some_differ_in_waits_alone = any(contrast.share_of_routes < MIN_NAMED_SHARE for contrast in contrasts)
    if model.diagnostics_.misfit:
        doubt = "the law misses the sojourns"
    elif is_law_imposed and some_differ_in_waits_alone:
        doubt = "some differ in their waits alone"
    else:
        return Verdict(are_sharp=True, text=text)

    text += f" But {doubt}, so they may only make up for the shape of that law."
    if is_law_imposed and has_exact_times:
        text += " Without --sojourn the law is chosen."
    return Verdict(are_sharp=False, text=text)


def _contrasts(model: MarkovMixture, clusters: list[int]) -> list[Contrast]:
    """Find what tells the most alike of these clusters apart."""
    exits = model.diagnostics_.exits
    # Visits do not show the exits, so a member is taken to leave each state once, unless it is absorbing.
    exits_per_member = (model.rates_ > 0).astype(float) if exits is None else ratio(exits, model.weights_[:, None])
    law = FittedLaw(model.sojourn_, model.parameters_)
    return list(nearest_contrasts(law, exits_per_member, clusters))


def _chances_text(chances: Float[np.ndarray, " 2"], pair: tuple[int, int]) -> str:
    return f"{percent(chances[0])} in cluster {pair[0]} and {percent(chances[1])} in cluster {pair[1]}"


def _route_example(model: MarkovMixture, contrast: Contrast) -> str:
    before = state_text(model.states_[contrast.routes.code])
    after = state_text(model.states_[int(contrast.routes.outcome)])
    chances = _chances_text(contrast.routes.chances, contrast.pair)
    return f"The chance that {before} is followed by {after} is {chances}."


def _wait_example(model: MarkovMixture, contrast: Contrast, scale: TimeScale) -> str:
    state = state_text(model.states_[contrast.waits.code])
    length = length_text(contrast.waits.outcome, scale)
    chances = _chances_text(contrast.waits.chances, contrast.pair)
    return f"The chance that a stay in {state} ends within {length} is {chances}."


def _contrast_sentence(model: MarkovMixture, contrast: Contrast, scale: TimeScale) -> str:
    """Say whether two clusters differ in where their members go next or in how long they wait, with examples."""
    first, second = contrast.pair
    opening = f"Clusters {first} and {second} differ"
    if contrast.share_of_routes < MIN_NAMED_SHARE:
        return f"{opening} mainly in their waits. {_wait_example(model, contrast, scale)}"
    if contrast.share_of_routes > 1 - MIN_NAMED_SHARE:
        return f"{opening} mainly in their routes. {_route_example(model, contrast)}"
    examples = f"{_route_example(model, contrast)} {_wait_example(model, contrast, scale)}"
    return f"{opening} in both their routes and their waits. {examples}"


def _membership_findings(
    model: MarkovMixture, paths: Trajectories, is_tiny: Bool[np.ndarray, " cluster"]
) -> Iterator[str]:
    """Say which covariates clearly change the odds of a cluster."""
    if model.formula_terms_ is None:
        return
    wording = ColumnWording(model.formula_terms_, records_of(paths))
    ratios = judged_ratios(model.membership_effects_.drop(index="Intercept", level="term"))
    for row in ratios[ratios["is_clear"]].itertuples():
        cluster, column = row.Index
        if not is_tiny[cluster] and not wording.names_somebody(column):
            factor = ratio_text(row.ratio, row.lower, row.upper)
            yield f"{wording.subject(column)} multiplies the odds of cluster {cluster}, against cluster 0, by {factor}."
    if not ratios["is_clear"].all():
        yield unclear_ratios_sentence(ratios, "odds ratios of membership")


def _member_blocks(paths: Trajectories, labels: Labels, at_visits: bool) -> Iterator[Block]:
    """Yield the paths of each cluster that is not tiny, and its mean time in each state."""
    is_shown = are_outside_tiny_clusters(labels, paths)
    if not is_shown.any():
        return
    remark = "" if is_shown.all() else " Tiny clusters are left out."
    yield paths_picture(paths, labels, is_shown, "cluster", remark)
    if at_visits:
        remark += " A visit's state is counted until the next visit."
    if not records_of(paths).censoring:
        yield _seen_time_table(paths[is_shown], labels[is_shown], remark)
        return
    with unless_refused("The clusters' mean times"):
        described = describe.types(paths, labels).loc[np.unique(labels[is_shown])]
        yield mean_time_table(described.rename(index="Cluster {}".format), paths, remark)


def _seen_time_table(paths: Trajectories, labels: Labels, remark: str) -> Block:
    """Tabulate each cluster's mean time in each state, for paths that need not share a window."""
    total_times = describe.time_spent(paths).mul(paths.weights, axis=0).groupby(labels).sum()
    total_weights = np.bincount(labels, paths.weights)[total_times.index]
    mean_times = total_times.div(total_weights, axis=0).rename(index="Cluster {}".format)
    scale = records_of(paths).scale
    caption = "The time that was seen, over all members of a cluster, whether or not they visit the state."
    times = durations_with_units(mean_times.T, scale)
    return table("Mean time in each state", caption + remark + unit_remark(scale), times)


def section(model: MarkovMixture, paths: Trajectories, labels: Labels) -> Iterator[Block]:
    """Yield the choice of the number of clusters, their members, their chains and the fit of the sojourns."""
    if len(model.selection_) > 1:
        yield picture("How many clusters", "The lowest BIC is chosen. ICL also penalises overlap.", plot.bic(model))
    yield table("Fits", "The likelihood and the criteria for each number of clusters.", model.selection_)
    if model.formula_terms_ is not None and model.n_clusters_ > 1:
        caption = "The log odds of each cluster against cluster 0, for one unit of each term."
        yield table("Membership", caption, model.membership_effects_)
    yield from _member_blocks(paths, labels, at_visits=model.observation_ == "visits")

    if len(model.states_) > MAX_DRAWN_STATES or model.n_clusters_ > MAX_DRAWN_CLUSTERS:
        return
    caption = "Arrows give the probability of the next state, if it is 2% or more. Brackets give the mean sojourn."
    caption += unit_sentence(records_of(paths).scale)
    yield picture("Each cluster's chain", caption, plot.cluster_graphs(model))
    if model.observation_ == "exact":
        caption = f"Where the dashed line misses the bars, the {model.sojourn_} law fits poorly."
        yield picture("Sojourns", caption, plot.sojourns(model, paths))
