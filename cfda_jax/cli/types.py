"""The types that --clusters asks for in `encode`, `mfpca` and the demo."""

from argparse import Namespace
from typing import Any

import numpy as np

import cfda_jax.describe as describe
from cfda_jax.cli.result_names import TYPOLOGY, WARD
from cfda_jax.cli.results import Results
from cfda_jax.cli.settings import compute_from, missing_from
from cfda_jax.cli.summary import json_rows, table_text
from cfda_jax.cli.tables import write_labels
from cfda_jax.clustering.typology import Typology
from cfda_jax.clustering.ward import Ward
from cfda_jax.cohort.trajectories import Trajectories
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.report.types import Types
from cfda_jax.saving.files import save

# Without --components, Ward's clusters take the components that hold this share of the variance.
CLUSTERED_SHARE = 0.9


def _n_clusters(flags: Namespace) -> int | list[int]:
    return flags.clusters[0] if len(flags.clusters) == 1 else flags.clusters


def fit_typology(flags: Namespace, basis: Any, data: Any, results: Results, preparation: Any = None) -> Typology:
    """Fit and save the typology of a cohort or a stream."""
    typology = Typology(_n_clusters(flags), basis, flags.seed, compute_from(flags)).fit(data)
    save(typology, results.draft(TYPOLOGY), preparation)
    return typology


def fit_ward(flags: Namespace, model: Decomposition, sample: Trajectories, results: Results) -> Ward:
    """Fit and save Ward's clusters of a model's scores. Those who were seen for no time have no weight in them."""
    if model.n_components:
        n_clustered = model.n_components_
    else:
        cumulative_shares = model.eigenvalues_.cumsum() / model.eigenvalues_.sum()
        n_clustered = int(np.searchsorted(cumulative_shares, CLUSTERED_SHARE)) + 1
    scores = model.transform(sample)[:, :n_clustered]
    weights = np.where(sample.observed > 0, sample.weights, 0)
    ward = Ward(_n_clusters(flags), random_state=flags.seed).fit(scores, sample_weight=weights)
    save(ward, results.draft(WARD))
    return ward


def _nearest_types(clusterer: Typology | Ward, model: Decomposition, paths: Trajectories) -> np.ndarray:
    """Give each path the type with the nearest centre, or -1 if it was seen for no time."""
    if isinstance(clusterer, Typology):
        return clusterer.predict(paths)
    nearest = clusterer.predict(model.transform(paths)[:, : clusterer.n_features_in_])
    return np.where(paths.observed > 0, nearest, -1)


def _write_batch(labels: np.ndarray, paths: Trajectories, results: Results) -> int:
    """Write the types of a batch, and count those who have a type but no weight."""
    write_labels(labels, paths, results)
    return int(np.count_nonzero(paths.weights[labels >= 0] == 0))


def write_types(
    flags: Namespace,
    clusterer: Typology | Ward,
    model: Decomposition,
    data: Any,
    sample: Trajectories,
    results: Results,
) -> Types:
    """Write everyone's type and the types' tables, and open the summary with them.

    `data` is a cohort or a stream, `sample` is that cohort or a sample of the stream, and `model` gave Ward's scores.
    """
    if isinstance(data, Trajectories):
        labels = sample_labels = np.where(data.observed > 0, clusterer.labels_, -1)
        n_without_weight = _write_batch(labels, data, results)
    else:
        labels_by_batch = []
        n_without_weight = 0
        for paths in data:
            labels_by_batch.append(_nearest_types(clusterer, model, paths))
            n_without_weight += _write_batch(labels_by_batch[-1], paths, results)
        labels = np.concatenate(labels_by_batch)
        sample_labels = _nearest_types(clusterer, model, sample)

    # The demo has no --membership.
    formula = getattr(flags, "membership", None)
    odds_ratios = describe.membership(sample, sample_labels, formula, missing=missing_from(flags)) if formula else None
    table = describe.types(data, labels)
    n_without_type = int(np.count_nonzero(labels < 0))
    types = Types(clusterer, sample, sample_labels, table, n_without_type, n_without_weight, formula, odds_ratios)

    results.add_rows("types.csv", types.public_table(flags.show_ids))
    sentences = [types.headline(), *map(types.sentence, table.index)]
    results.say_first("\n".join(sentences), types=sentences, cluster_sizes=np.bincount(labels[labels >= 0]).tolist())
    if formula:
        _write_membership(types, flags.show_ids, results)
    return types


def _write_membership(types: Types, show_ids: bool, results: Results) -> None:
    odds_ratios = types.public_odds_ratios(show_ids)
    results.add_rows("membership.csv", odds_ratios)
    printed = odds_ratios[["odds_ratio", "lower", "upper", "p_value"]]
    if len(printed):
        text = f"Odds of each type against type {odds_ratios['against'].iloc[0]}:\n{table_text(printed, '.4g')}"
    else:
        text = "All odds ratios are of tiny types or of levels that stand for few individuals. --show-ids gives them."
    results.say(text, membership=json_rows(printed))
