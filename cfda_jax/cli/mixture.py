"""The command `mixture`."""

from argparse import Namespace

import numpy as np
import pandas as pd

from cfda_jax.cli.inputs import Input
from cfda_jax.cli.result_names import MODEL
from cfda_jax.cli.results import Results
from cfda_jax.cli.settings import compute_from, markov_settings, missing_from
from cfda_jax.cli.summary import json_rows, say_errors, say_observation, table_text
from cfda_jax.cohort.trajectories import Cohorts, Trajectories, records_as_read
from cfda_jax.covariates.cases import complete_cases
from cfda_jax.data.labels import label_index
from cfda_jax.kernels.markov.laws import PIECEWISE
from cfda_jax.kernels.markov.pieces import bin_hazards
from cfda_jax.markov.mixture.model import MarkovMixture
from cfda_jax.report import choices
from cfda_jax.report.content import Content
from cfda_jax.saving.files import save


def run(flags: Namespace, source: Input, results: Results) -> Content:
    """Fit a mixture of chains, and cluster everyone who has the covariates of its membership."""
    model = MarkovMixture(
        n_clusters=flags.clusters,
        sojourn=flags.sojourn,
        n_init=flags.starts,
        solver=flags.solver,
        random_state=flags.seed,
        max_iter=flags.max_iter,
        compute=compute_from(flags),
        membership=flags.membership,
        missing=missing_from(flags),
        **markov_settings(flags, source.sample()),
    )
    fit_mixture(model, source.data, has_report=not flags.no_report)
    write_mixture(model, results)
    save(model, results.draft(MODEL), source.preparation)
    for paths in source.batches:
        complete = complete_cases(records_as_read(paths), model.membership)
        if len(complete):
            write_clusters(model, Trajectories(complete), results)
    return Content(source.sample(), mixture=model)


def fit_mixture(model: MarkovMixture, data: Cohorts, has_report: bool) -> None:
    """Fit a mixture, and for a report also the single cluster with which that compares it."""
    if has_report:
        model.fit_with_baseline(data)
    else:
        model.fit(data)


def _parameter_table(model: MarkovMixture) -> pd.DataFrame:
    """Tabulate the chains, with a row for each cluster and state."""
    clusters = pd.RangeIndex(model.n_clusters_, name="cluster")
    index = pd.MultiIndex.from_product([clusters, label_index(model.states_)])
    # The piecewise law has many shapes, which get a table to themselves.
    shapes = np.full(len(index), np.nan) if model.sojourn_ == PIECEWISE else model.shapes_.ravel()
    columns = {
        "weight": model.weights_.repeat(len(model.states_)),
        "rate": model.rates_.ravel(),
        "shape": shapes,
        "mean_sojourn": model.mean_sojourns_.ravel(),
    }
    jump_probabilities = model.transition_matrices_.reshape(len(index), -1)
    jump_names = [f"to {state}" for state in model.states_]
    return pd.DataFrame(np.column_stack([*columns.values(), jump_probabilities]), index, [*columns, *jump_names])


def _hazard_table(model: MarkovMixture) -> pd.DataFrame:
    """Tabulate the piecewise law, with a row for each cluster, state that it leaves, and bin of length."""
    starts = model.shapes_.starts
    ends = np.pad(starts[:, 1:], ((0, 0), (0, 1)), constant_values=np.inf)
    # A state's spare bins start at infinity.
    clusters, codes, bins = np.nonzero(np.isfinite(starts) & (model.rates_[..., None] > 0))
    hazards = bin_hazards(model.rates_, model.shapes_)[clusters, codes, bins]
    index = pd.MultiIndex.from_arrays([pd.Index(clusters, name="cluster"), label_index(model.states_)[codes]])
    return pd.DataFrame({"from": starts[codes, bins], "to": ends[codes, bins], "hazard": hazards}, index)


def write_mixture(model: MarkovMixture, results: Results) -> None:
    """Write a mixture's parameters and criteria, and summarise the fit."""
    results.add_rows("parameters.csv", _parameter_table(model))
    if model.sojourn_ == PIECEWISE:
        results.add_rows("hazards.csv", _hazard_table(model))
    say_observation(model, results)
    results.lines += choices.sojourn_law(model)
    say_errors(model, results)

    selection = model.selection_
    results.add_rows("selection.csv", selection)
    results.say(table_text(selection, ",.1f"), selection=selection.reset_index().to_dict("records"))
    if model.formula_terms_ is not None:
        effects = model.membership_effects_
        results.add_rows("membership.csv", effects)
        text = table_text(effects, ".4g") if len(effects) else "One cluster has no odds to explain."
        results.say(text, membership=json_rows(effects))
    results.say(
        model.headline_,
        n_paths=model.n_paths_,
        states=list(model.states_),
        n_clusters=model.n_clusters_,
        sojourn=model.sojourn_,
        weights=model.weights_.tolist(),
        log_likelihood=model.log_likelihood_,
    )


def write_clusters(
    model: MarkovMixture, paths: Trajectories, results: Results, labels_name: str = "labels.csv"
) -> np.ndarray:
    """Write and give the likeliest cluster of each path of a batch, and write the posterior probabilities."""
    posterior = model.predict_proba(paths)
    clusters = posterior.argmax(axis=1)
    results.add_rows(labels_name, pd.DataFrame({"cluster": clusters}, paths.ids))
    results.add_rows("posterior.csv", pd.DataFrame(posterior, paths.ids).add_prefix("cluster_"))
    return clusters
