"""The commands `encode` and `mfpca`."""

from argparse import Namespace

import numpy as np
import pandas as pd

from cfda_jax.cli.inputs import Input
from cfda_jax.cli.result_names import MODEL
from cfda_jax.cli.results import Results
from cfda_jax.cli.settings import basis_from, compute_from, word_or_numbers
from cfda_jax.cli.summary import table_text
from cfda_jax.cli.tables import curve_times
from cfda_jax.cli.types import fit_typology, fit_ward, write_types
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.components.encoding import OptimalEncoding
from cfda_jax.components.mfpca import CategoricalMFPCA
from cfda_jax.errors import DataError
from cfda_jax.estimator.component_model import component_names
from cfda_jax.report.content import Content
from cfda_jax.saving.files import save

N_PRINTED_EIGENVALUES = 5


def run(flags: Namespace, source: Input, results: Results) -> Content:
    """Fit the encoding or the MFPCA, score everyone, and find the types if that is asked for."""
    if flags.clusters is None and (flags.ward or flags.membership):
        raise DataError("--ward and --membership go with --clusters.", "Give --clusters 4 or --clusters 2-8 too.")
    model = _unfitted_model(flags)
    typology = None
    if flags.clusters is not None and not flags.ward:
        typology = fit_typology(flags, basis_from(flags), source.data, results, source.preparation)
    model = typology.mfpca_ if typology is not None and _is_plain_mfpca(flags) else model.fit(source.data)
    write_components(model, results, flags.simultaneous)
    save(model, results.draft(MODEL), source.preparation)

    results.stages.begin("Scoring the individuals")
    for paths in source.batches:
        write_scores(model, paths, results)

    types = None
    if flags.clusters is not None:
        results.stages.begin("Describing the types")
        clusterer = fit_ward(flags, model, source.sample(), results) if typology is None else typology
        types = write_types(flags, clusterer, model, source.data, source.sample(), results)
    return Content(source.sample(), decomposition=model, types=types, simultaneous=flags.simultaneous)


def _is_plain_mfpca(flags: Namespace) -> bool:
    """Tell whether the command's model is the one that a typology fits for itself."""
    has_defaults = flags.components is None and not flags.bootstrap
    return flags.command == "mfpca" and has_defaults and flags.state_weights == "equal"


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


def write_scores(model: Decomposition, paths: Trajectories, results: Results) -> None:
    """Write the scores of a batch. Censored paths get errors too, and whole ones an MFPCA's outlyingness."""
    names = model.get_feature_names_out()
    scores = pd.DataFrame(np.asarray(model.transform(paths)), paths.ids, names, copy=False)
    if records_of(paths).censoring:
        errors = pd.DataFrame(np.asarray(model.score_errors(paths)), paths.ids, names).add_suffix("_error")
        results.add_rows("scores.csv", pd.concat([scores, errors], axis=1).assign(observed=paths.observed))
    else:
        results.add_rows("scores.csv", scores)
        if isinstance(model, CategoricalMFPCA):
            results.add_rows("outlyingness.csv", pd.DataFrame({"outlyingness": model.outlyingness(paths)}, paths.ids))
