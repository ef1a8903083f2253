"""What a report says of clusters: whether there are any, what each holds, and what tells them apart."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

import cfda_jax.describe as describe
from cfda_jax.arrays import ratio
from cfda_jax.clustering.one_population import RESAMPLES, against_one_population
from cfda_jax.clustering.stability import mean_jaccard
from cfda_jax.clustering.ward import Ward
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.data.time_text import instant_text, length_text
from cfda_jax.errors import DataError, DataWarning, identifying, show
from cfda_jax.kernels.markov.laws import PIECEWISE
from cfda_jax.markov.mixture.contrasts import Contrast, nearest_contrasts
from cfda_jax.markov.mixture.model import MarkovMixture
from cfda_jax.markov.mixture.search import AUTO
from cfda_jax.markov.mixture.sojourn_laws import FittedLaw
from cfda_jax.report.columns import Columns
from cfda_jax.report.evidence import LEVEL, judged_ratios, of_the_unclear, ratio_text
from cfda_jax.report.findings import readable, state_text
from cfda_jax.report.privacy import are_tiny
from cfda_jax.wording import fine_percent, individuals, joined, percent

MAX_STAYS = 8
# Clusters are said to differ in their observed shares if these lie further apart.
UNEVEN = 0.1
STABILITY_RESAMPLES, STABILITY_SIZE = 10, 3000
STABLE, FAIRLY_STABLE, DOUBTFUL = 0.85, 0.75, 0.6
# Routes or waits are named if they hold this share of what tells two clusters apart.
NOTABLE = 0.25


def _typical(paths: Trajectories, show_ids: bool) -> str:
    """Of paths that end at different times, those that end early count in their last state."""
    records = records_of(paths)
    if records.has_overlaps:
        shares = describe.frequent_states(paths, 0).head(3)
        return f"Its commonest states are {joined(map(show, shares.index))}."
    even = paths if records.censoring else paths.cut(float(paths.ends.max()), float(paths.starts.min()), "all", None)
    try:
        row = int(np.argmax(paths.ids.to_flat_index().isin([describe.representatives(even)["id"].iloc[0]])))
    except DataError:
        return "None of its paths is whole, so none is shown as typical."
    own = records_of(paths[row].merge_repeats())
    stays = [
        (code, time)
        for place, (code, time) in enumerate(zip(own.codes, own.times, strict=True))
        if not place or code != own.codes[place - 1]
    ]
    # Somebody's dates would tell who it is.
    with_times = show_ids or not own.scale.calendar
    names = [
        (state_text(own.states[code]) if code >= 0 else "no state")
        + (f" at {instant_text(time, own.scale)}" if place and with_times else "")
        for place, (code, time) in enumerate(stays)
    ]
    entered = names[1:MAX_STAYS] + ["more"] * (len(names) > MAX_STAYS)
    route = f"starts in {names[0]}, and enters {joined(entered)}" if entered else f"stays in {names[0]}"
    who = f" (id {identifying(show(paths.ids[row]))})" if show_ids else ""
    return f"Its most typical path{who} {route}."


def _size(clusterer: Ward | MarkovMixture, label: int, members: np.ndarray, paths: Trajectories) -> str:
    share = percent(np.average(members, weights=paths.weights)) + " by weight" * records_of(paths).is_weighted
    size = f"{individuals(members.sum())} ({share})"
    text = f"Cluster {label} has {size}."
    if isinstance(clusterer, MarkovMixture):
        estimated = fine_percent(clusterer.weights_[label])
        text = f"Cluster {label} has an estimated share of {estimated}, and is the most likely one for {size}."
    if records_of(paths).censoring:
        seen = np.average(paths.observed[members], weights=paths.weights[members])
        text += f" On average {percent(seen)} of their window was observed."
    return text


def _stability(index: float, are_sharp: bool) -> str:
    """One population has stable borders too, so the word is kept for clusters that are more than that."""
    if np.isnan(index):
        return "Its stability is unknown, since resamples were too small."
    if index < FAIRLY_STABLE:
        verdict = "It is doubtful" if index >= DOUBTFUL else "It is unstable"
    elif are_sharp:
        verdict = "It is stable" if index >= STABLE else "It is fairly stable"
    else:
        verdict = "Resamples draw much the same border around it, which does not make it a type"
    return f"{verdict} (Jaccard index {index:.2f})."


def _each(
    clusterer: Ward | MarkovMixture, data: Any, labels: np.ndarray, paths: Trajectories, are_sharp: bool, show_ids: bool
) -> Iterator[str]:
    weights = paths.weights if isinstance(clusterer, Ward) else None
    rng = np.random.default_rng(0)
    shown = readable(paths)
    try:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            indices = mean_jaccard(clusterer, data, labels, STABILITY_RESAMPLES, rng, weights, STABILITY_SIZE)
    except DataError:
        indices = pd.Series()
    for label, is_tiny in enumerate(are_tiny(labels, paths, clusterer.n_clusters_)):
        members = labels == label
        if not paths.weights[members].any():
            yield f"Cluster {label} is the most likely one for nobody."
            continue
        size = _size(clusterer, label, members, paths)
        if is_tiny:
            yield f"{size} Cluster {label} is tiny: so few are no type, and may be outliers. Its paths are not shown."
            continue
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # the whole cohort has drawn them
            typical = _typical(shown[members], show_ids)
        verdict = _stability(indices.get(label, np.nan), are_sharp)
        yield f"{size} {typical} {verdict}"


def _uneven_follow_up(labels: np.ndarray, paths: Trajectories, effect: str) -> Iterator[str]:
    totals = np.bincount(labels, paths.weights)
    seen = np.bincount(labels, paths.weights * paths.observed)[totals > 0] / totals[totals > 0]
    if records_of(paths).censoring and np.ptp(seen) > UNEVEN:
        span = f"from {percent(seen.min())} to {percent(seen.max())}"
        yield f"The clusters differ in how much of their window was observed, {span}. {effect}"


def _against_one_chain(ward: Ward, model: Decomposition, paths: Trajectories) -> tuple[bool, str]:
    """Whether Ward's clusters are sharper than one population's, and the sentences that say so."""
    records, rng = records_of(paths), np.random.default_rng(0)
    try:
        sizes = ward.n_clusters_, RESAMPLES
        test = against_one_population(records, model, *sizes, rng, ward.n_features_in_)
    except DataError as error:
        return False, f"The clusters were not tested against one population, and may only divide it. {error.cause}"
    facts = (
        f"Their silhouette is {test.silhouette:.2f}, against {test.null.min():.2f} to {test.null.max():.2f} in "
        f"{len(test.null)} cohorts that were simulated from a single Markov chain with the same state probabilities "
        f"and flows (p = {test.p_value:.2f})."
    )
    if test.p_value <= LEVEL:
        return True, (
            f"The {ward.n_clusters_} clusters are sharper than those that one population gives. {facts} So the past "
            "matters beyond the present state, as it does if there are types. That does not say how many there are."
        )
    return False, (
        f"The {ward.n_clusters_} clusters are not clearly sharper than those that one population gives. {facts} They "
        "may only divide a continuum, which can be a useful summary but is no evidence of types."
    )


def of_ward(ward: Ward, model: Decomposition, paths: Trajectories, scores: np.ndarray, show_ids: bool) -> Iterator[str]:
    if ward.n_clusters_ == 1:
        return
    are_sharp, verdict = _against_one_chain(ward, model, paths)
    yield verdict
    yield from _each(ward, scores[:, : ward.n_features_in_], ward.labels_, paths, are_sharp, show_ids)
    effect = "Short paths get scores near the centre, so a cluster there may gather those of whom little is known."
    yield from _uneven_follow_up(ward.labels_, paths, effect)


def _against_one_cluster(model: MarkovMixture, are_waits_alone: bool) -> tuple[bool, str]:
    """Whether a mixture's clusters are more than one population, and the sentences that say so."""
    clusters = f"The {model.n_clusters_} clusters"
    one = f"one population, a single chain with {model.sojourn_} sojourns"
    diagnostics = model.diagnostics_
    if diagnostics.bic_of_one is None:
        return False, f"{clusters} were not compared with {one}."
    gain = diagnostics.bic_of_one - model.selection_["bic"].min()
    if gain <= 0:
        return False, f"{clusters} are no evidence of types: {one}, has a BIC that is better by {-gain:,.0f}."
    text = f"{clusters} fit better than {one}: their BIC is lower by {gain:,.0f}."
    is_checked = model.sojourn == AUTO and model.observation_ == "exact"
    is_rigid = not is_checked and model.sojourn_ != PIECEWISE
    if diagnostics.misfit or (is_rigid and are_waits_alone):
        doubt = "the law misses the sojourns" if diagnostics.misfit else "some differ in their waits alone"
        remedy = " Without --sojourn the law is chosen." * (is_rigid and model.observation_ == "exact")
        return False, f"{text} But {doubt}, so they may only make up for the shape of that law.{remedy}"
    return True, text


def _contrast(model: MarkovMixture, contrast: Contrast, paths: Trajectories) -> str:
    (first, second), routes, waits = contrast

    def shares(chances: np.ndarray) -> str:
        return f"{percent(chances[0])} in cluster {first} and {percent(chances[1])} in cluster {second}"

    examples = {}
    if contrast.share_of_routes >= NOTABLE:
        before, after = (state_text(model.states_[int(code)]) for code in (routes.code, routes.outcome))
        examples["routes"] = f"The chance that {before} is followed by {after} is {shares(routes.chances)}."
    if contrast.share_of_routes <= 1 - NOTABLE:
        state, length = state_text(model.states_[waits.code]), length_text(waits.outcome, records_of(paths).scale)
        examples["waits"] = f"The chance that a stay in {state} ends within {length} is {shares(waits.chances)}."
    what = f"mainly in their {next(iter(examples))}" if len(examples) == 1 else "in both their routes and their waits"
    return f"Clusters {first} and {second} differ {what}. {' '.join(examples.values())}"


def _membership(model: MarkovMixture, paths: Trajectories, is_tiny: np.ndarray) -> Iterator[str]:
    assert model.formula_terms_ is not None
    columns = Columns(model.formula_terms_, records_of(paths))
    ratios = judged_ratios(model.membership_effects_.drop(index="Intercept", level="term"))
    for (cluster, term), (*bounded, _) in ratios[ratios["is_clear"]].iterrows():
        if not is_tiny[cluster] and not columns.names_somebody(term):
            odds = f"the odds of cluster {cluster}, against cluster 0,"
            yield f"{columns.subject(term)} multiplies {odds} by {ratio_text(*bounded)}."
    if not ratios["is_clear"].all():
        yield of_the_unclear(ratios, "odds ratios of membership")


def of_mixture(model: MarkovMixture, paths: Trajectories, labels: np.ndarray, show_ids: bool) -> Iterator[str]:
    if model.n_clusters_ == 1:
        text = f"The paths are fitted as one population, a single chain with {model.sojourn_} sojourns."
        others = list(map(str, model.selection_.index[1:]))
        yield f"{text} BIC prefers that to {joined(others)} clusters." if others else text
        return
    is_tiny = are_tiny(labels, paths, model.n_clusters_)
    diagnostics = model.diagnostics_
    law = FittedLaw(model.sojourn_, model.parameters_)
    exits = (model.rates_ > 0) * 1.0 if diagnostics.exits is None else ratio(diagnostics.exits, model.weights_[:, None])
    contrasts = list(nearest_contrasts(law, exits, np.flatnonzero(~is_tiny).tolist()))
    are_sharp, verdict = _against_one_cluster(model, any(own.share_of_routes < NOTABLE for own in contrasts))
    yield verdict
    yield from _each(model, paths, labels, paths, are_sharp, show_ids)
    if diagnostics.bic_of_one is None or model.selection_["bic"].min() < diagnostics.bic_of_one:
        yield from (_contrast(model, own, paths) for own in contrasts)
        yield from _membership(model, paths, is_tiny) if model.formula_terms_ is not None else ()
    effect = "Short paths say little of their cluster, and so go to the large ones."
    yield from _uneven_follow_up(labels, paths, effect)
