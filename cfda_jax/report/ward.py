"""What a report says and shows of Ward's clusters."""

from collections.abc import Iterator

import numpy as np

import cfda_jax.plot as plot
from cfda_jax.clustering.one_population import RESAMPLES, against_one_population
from cfda_jax.clustering.ward import Ward
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.errors import DataError
from cfda_jax.report.blocks import Block, picture, table
from cfda_jax.report.clusters import Verdict, descriptions, member_blocks, uneven_follow_up
from cfda_jax.report.distinct import Scores
from cfda_jax.report.evidence import ALPHA

N_DRAWN_BRANCHES = 20


def findings(ward: Ward, model: Decomposition, paths: Trajectories, scores: Scores, show_ids: bool) -> Iterator[str]:
    """Say whether the clusters of a model's scores are more than one population, and describe each."""
    if ward.n_clusters_ == 1:
        return
    verdict = _against_one_chain(ward, model, paths)
    yield verdict.text
    clustered_scores = scores[:, : ward.n_features_in_]
    yield from descriptions(ward, clustered_scores, ward.labels_, paths, verdict.are_sharp, show_ids)
    consequence = "Short paths get scores near the centre, so a cluster there may gather those of whom little is known."
    yield from uneven_follow_up(ward.labels_, paths, consequence)


def _against_one_chain(ward: Ward, model: Decomposition, paths: Trajectories) -> Verdict:
    """Compare the clusters' silhouette with those of cohorts that are simulated from a single Markov chain."""
    records = records_of(paths)
    rng = np.random.default_rng(0)
    try:
        test = against_one_population(records, model, ward, RESAMPLES, rng)
    except DataError as error:
        text = f"The clusters were not tested against one population, and may only divide it. {error.cause}"
        return Verdict(are_sharp=False, text=text)
    comparison = (
        f"Their silhouette is {test.silhouette:.2f}, against {test.null.min():.2f} to {test.null.max():.2f} in "
        f"{len(test.null)} cohorts that were simulated from a single Markov chain with the same state probabilities "
        f"and flows (p = {test.p_value:.2f})."
    )
    if test.p_value <= ALPHA:
        text = (
            f"The {ward.n_clusters_} clusters are sharper than those that one population gives. {comparison} So the "
            "past matters beyond the present state, as it does if there are types. That does not say how many there "
            "are."
        )
        return Verdict(are_sharp=True, text=text)
    text = (
        f"The {ward.n_clusters_} clusters are not clearly sharper than those that one population gives. {comparison} "
        "They may only divide a continuum, which can be a useful summary but is no evidence of types."
    )
    return Verdict(are_sharp=False, text=text)


def section(ward: Ward, paths: Trajectories) -> Iterator[Block]:
    """Yield the tree, the criteria for the number of clusters, and the clusters' members."""
    caption = "Branches that join high up differ most. The dotted line is where the tree is cut."
    yield picture("Ward's tree", caption, plot.dendrogram(ward, N_DRAWN_BRANCHES))
    caption = "A large gap in height and a high silhouette speak for a number of clusters."
    yield table("How many clusters", caption, ward.selection_)
    yield from member_blocks(paths, ward.labels_)
