"""What a report says of the number of types, and of whether they are more than one population."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import cfda_jax.plot as plot
from cfda_jax.clustering.one_population import RESAMPLES, against_one_population
from cfda_jax.clustering.ward import Ward
from cfda_jax.cohort.trajectories import records_of
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.errors import DataError
from cfda_jax.report.blocks import Block, picture, table
from cfda_jax.report.clusters import Verdict, jaccard_indices, stability_word, uneven_follow_up
from cfda_jax.report.distinct import Scores
from cfda_jax.report.evidence import ALPHA
from cfda_jax.report.types import Types
from cfda_jax.wording import joined, percent

N_DRAWN_BRANCHES = 20


def findings(types: Types, model: Decomposition, scores: Scores) -> Iterator[str]:
    """Say how the types were found, and how far they are borne out. `model` and its `scores` are those of Ward."""
    yield _number_sentence(types)
    verdict = _against_one_chain(types, model)
    yield verdict.text

    clusterer = types.clusterer
    has_type = types.labels >= 0
    paths = types.paths[has_type]
    labels = types.labels[has_type]
    data = scores[has_type, : clusterer.n_features_in_] if isinstance(clusterer, Ward) else paths
    indices = jaccard_indices(clusterer, data, labels, paths)
    if len(types.shown_types):
        yield _stability_sentences(indices.reindex(types.shown_types), verdict.are_sharp)
    consequence = "A short path is placed by what is expected of it, so its type is less certain."
    yield from uneven_follow_up(labels, paths, "types", consequence)


def _stability_sentences(indices: pd.Series, are_sharp: bool) -> str:
    """Give the Jaccard index of each type, and name the types of each degree of stability together."""
    if indices.isna().any():
        return "The types' stability is unknown, since resamples were too small."
    figures = joined(f"{index:.2f} for type {cluster}" for cluster, index in indices.items())
    sentences = [f"In resamples the types come back with a Jaccard index of {figures}."]
    if not are_sharp:
        sentences.append("The parts of one population may come back well too.")
    words = indices.map(lambda index: stability_word(index, are_sharp))
    for word, group in indices.groupby(words, sort=False):
        names = joined(map(str, group.index))
        sentences.append(f"Type {names} is {word}." if len(group) == 1 else f"Types {names} are {word}.")
    return " ".join(sentences)


def _number_sentence(types: Types) -> str:
    """Say by which method the types were found, who chose their number, and how well they fit."""
    clusterer = types.clusterer
    n_types = clusterer.n_clusters_
    if isinstance(clusterer, Ward):
        method = f"Ward's method on the first {clusterer.n_features_in_} of the components below"
    else:
        method = "k-means on the time that two paths spend in different states"
    asked = np.unique(np.asarray(clusterer.n_clusters))
    if len(asked) == 1:
        text = f"The types come from {method}, and their number was given."
    else:
        text = (
            f"The types come from {method}. Their number was chosen from {asked[0]} to {asked[-1]}, as the one with "
            "the best silhouette among those that add no tiny type."
        )
    explained = percent(clusterer.selection_.loc[n_types, "explained"])
    return f"{text} They explain {explained} of the variance of the scores that were clustered."


def _against_one_chain(types: Types, model: Decomposition) -> Verdict:
    """Compare the types' sharpness with that of cohorts that are simulated from a single Markov chain."""
    clusterer = types.clusterer
    scoring_model = model if isinstance(clusterer, Ward) else clusterer.mfpca_
    rng = np.random.default_rng(0)
    try:
        test = against_one_population(records_of(types.paths), scoring_model, clusterer, RESAMPLES, rng)
    except DataError as error:
        text = f"The types were not tested against one population, and may only divide it. {error.cause}"
        return Verdict(are_sharp=False, text=text)
    comparison = (
        f"Their silhouette is {test.silhouette:.2f}, against {test.null.min():.2f} to {test.null.max():.2f} in "
        f"{len(test.null)} cohorts that were simulated from a single Markov chain with the same state probabilities "
        f"and flows (p = {test.p_value:.2f})."
    )
    subject = f"The {clusterer.n_clusters_} types"
    if test.p_value <= ALPHA:
        text = (
            f"{subject} are sharper than those that one population gives. {comparison} So the past matters beyond the "
            "present state, as it does if there are several populations. That does not say how many there are."
        )
        return Verdict(are_sharp=True, text=text)
    text = (
        f"{subject} are not clearly sharper than those that one population gives. {comparison} They may only divide a "
        "continuum, which can be a useful summary but is no evidence of several populations."
    )
    return Verdict(are_sharp=False, text=text)


def blocks(types: Types, sentences: list[str]) -> Iterator[Block]:
    """Yield the criteria for the number of types under the `findings`, and Ward's tree if there is one."""
    clusterer = types.clusterer
    selection = clusterer.selection_.rename_axis("types")
    formats = {"explained": percent, "smallest": percent, "silhouette": "{:.2f}".format}
    for name in selection.columns.intersection(list(formats)):
        selection[name] = selection[name].map(formats[name], na_action="ignore")
    caption = (
        "The silhouette runs from 0, where types overlap, to 1, where they lie far apart. The Jaccard index, from 0 to "
        "1, is how well a type comes back in 10 resamples of at most 3,000 individuals."
    )
    block = table("How many types", caption, selection.rename(columns={"smallest": "smallest type"}))
    yield block._replace(findings=tuple(sentences))
    if isinstance(clusterer, Ward):
        caption = "Branches that join high up differ most. The dotted line is where the tree is cut."
        yield picture("Ward's tree", caption, plot.dendrogram(clusterer, N_DRAWN_BRANCHES))
