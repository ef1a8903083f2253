"""The commands `encode` and `mfpca`."""

from argparse import Namespace

import numpy as np
import pandas as pd

from cfda_jax.cli.inputs import Input
from cfda_jax.cli.result_names import MODEL
from cfda_jax.cli.results import Results
from cfda_jax.cli.settings import basis_from, compute_from, word_or_numbers
from cfda_jax.cli.summary import table_text
from cfda_jax.cli.tables import curve_times, write_labels
from cfda_jax.clustering.ward import Ward
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.components.encoding import OptimalEncoding
from cfda_jax.components.mfpca import CategoricalMFPCA
from cfda_jax.errors import DataError
from cfda_jax.estimator.component_model import component_names
from cfda_jax.report.content import Content
from cfda_jax.saving.files import save

# Without --components, Ward's clusters take the components that hold this share of the variance.
CLUSTERED_SHARE = 0.9
N_PRINTED_EIGENVALUES = 5


def run(flags: Namespace, source: Input, results: Results) -> Content:
    """Fit the encoding or the MFPCA, score everyone, and cluster the scores if that is asked for."""
    model = _unfitted_model(flags).fit(source.data)
    write_components(model, results, flags.simultaneous)
    save(model, results.draft(MODEL), source.preparation)

    ward = None
    if flags.clusters is not None:
        ward = _fit_ward(model, source.sample(), flags)
        save(ward, results.draft("ward.cfda"))

    results.stages.begin("Scoring the individuals")
    if ward is None:
        for paths in source.batches:
            write_scores(model, paths, results)
    else:
        _write_scores_and_clusters(model, ward, source, results)
    return Content(source.sample(), decomposition=model, ward=ward, simultaneous=flags.simultaneous)


def _unfitted_model(flags: Namespace) -> Decomposition:
    settings = {"n_bootstrap": flags.bootstrap, "random_state": flags.seed, "compute": compute_from(flags)}
    if flags.simultaneous and not flags.bootstrap:
        raise DataError("--simultaneous needs resamples.", "Give --bootstrap 200 too.")
    basis = basis_from(flags)
    if flags.command == "encode":
        return OptimalEncoding(basis, flags.components, smoothing=flags.smoothing, **settings)
    return CategoricalMFPCA(basis, flags.components, state_weights=word_or_numbers(flags.state_weights), **settings)


def _eigenvalue_table(model: Decomposition) -> pd.DataFrame:
    shares = model.explained_variance_ratio_
    columns = {"eigenvalue": model.eigenvalues_, "explained_variance_ratio": shares, "cumulative": shares.cumsum()}
    table = pd.DataFrame(columns, component_names(model.n_components_))
    return table.join(model.eigenvalue_intervals()) if model.n_bootstrap else table


def write_components(model: Decomposition, results: Results, simultaneous: bool = False) -> None:
    """Write the eigenvalues and the components' functions, and summarise the fit."""
    eigenvalues = _eigenvalue_table(model)
    results.add_rows("eigenvalues.csv", eigenvalues)
    times = curve_times(model.basis_.window)
    functions = model.component_table(times, simultaneous=simultaneous)
    if isinstance(model, CategoricalMFPCA):
        results.add_rows("eigenfunctions.csv", functions.rename(columns={"value": "eigenfunction"}))
        results.add_rows("importance.csv", model.importance_)
        results.add_rows("mean.csv", model.mean(times))
        results.say(f"Total variance {model.total_variance_:.6f}", total_variance=model.total_variance_)
    else:
        results.add_rows("encodings.csv", functions.rename(columns={"value": "encoding"}))

    sizes = f"{model.n_paths_:,} paths, {len(model.states_)} states, {model.n_components_} components"
    results.say(sizes, n_paths=model.n_paths_, states=list(model.states_), eigenvalues=model.eigenvalues_.tolist())
    if model.observed_ < 1:
        results.say(f"{model.observed_:.1%} of the window was observed", observed=model.observed_)
    printed = eigenvalues.head(N_PRINTED_EIGENVALUES).rename_axis(None)
    results.say(table_text(printed, ".6f"), explained_variance_ratio=model.explained_variance_ratio_.tolist())


def write_scores(model: Decomposition, paths: Trajectories, results: Results) -> np.ndarray:
    """Write and give the scores of a batch. Censored paths get errors too, and whole ones an MFPCA's outlyingness."""
    names = model.get_feature_names_out()
    scores = pd.DataFrame(np.asarray(model.transform(paths)), paths.ids, names, copy=False)
    if records_of(paths).censoring:
        errors = pd.DataFrame(np.asarray(model.score_errors(paths)), paths.ids, names).add_suffix("_error")
        results.add_rows("scores.csv", pd.concat([scores, errors], axis=1).assign(observed=paths.observed))
    else:
        results.add_rows("scores.csv", scores)
        if isinstance(model, CategoricalMFPCA):
            results.add_rows("outlyingness.csv", pd.DataFrame({"outlyingness": model.outlyingness(paths)}, paths.ids))
    return scores.to_numpy()


def _fit_ward(model: Decomposition, sample: Trajectories, flags: Namespace) -> Ward:
    if flags.components:
        n_clustered = model.n_components_
    else:
        cumulative_shares = model.eigenvalues_.cumsum() / model.eigenvalues_.sum()
        n_clustered = int(np.searchsorted(cumulative_shares, CLUSTERED_SHARE)) + 1
    scores = model.transform(sample)[:, :n_clustered]
    return Ward(flags.clusters, random_state=flags.seed).fit(scores, sample_weight=sample.weights)


def _write_scores_and_clusters(model: Decomposition, ward: Ward, source: Input, results: Results) -> None:
    """Write everyone's scores and cluster. A stream's tree has only a sample, so each path gets the nearest centre."""
    n_clustered = ward.n_features_in_
    sizes = np.zeros(ward.n_clusters_, int)
    for paths in source.batches:
        scores = write_scores(model, paths, results)
        clusters = ward.predict(scores[:, :n_clustered]) if source.is_streamed else ward.labels_
        write_labels(clusters, paths, results)
        sizes += np.bincount(clusters, minlength=len(sizes))
    sizes_text = ", ".join(f"{size:,}" for size in sizes)
    results.say(f"Ward clusters on {n_clustered} components: {sizes_text}", cluster_sizes=sizes.tolist())
