"""The commands that fit or apply a model."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import cfda_jax as cf
from cfda_jax.cli import tables
from cfda_jax.cli.inputs import Input, compute_of, typed_jump, typed_label
from cfda_jax.cli.results import Results
from cfda_jax.clustering.ward import Ward
from cfda_jax.cohort.trajectories import Trajectories, records_as_read, records_of
from cfda_jax.components.decomposition import Decomposition
from cfda_jax.covariates.cases import complete_cases
from cfda_jax.data.aliases import Label
from cfda_jax.errors import DataError, show
from cfda_jax.kernels.markov.laws import PIECEWISE
from cfda_jax.markov.chain.model import MarkovChain
from cfda_jax.markov.mixture.model import MarkovMixture
from cfda_jax.prediction.predictor import Predictor
from cfda_jax.prediction.validation import predictions
from cfda_jax.report import taken
from cfda_jax.saving.files import save

WARD_SHARE = 0.9


def missing_of(flags: Namespace) -> str:
    return "drop" if flags.drop_missing else "raise"


def say_unit(unit: Label, results: Results) -> None:
    results.facts["design_unit"] = unit
    results.lines += taken.of_unit(unit)


def say_taken(model: MarkovChain | MarkovMixture, results: Results) -> None:
    results.facts |= {"observation": model.observation_, "errors": model.errors_}
    results.lines += taken.of_observation(model)
    if isinstance(model, MarkovMixture):
        results.lines += taken.of_law(model)
    results.lines += taken.of_errors(model)
    say_unit(model.unit_, results)


def observation_of(flags: Namespace, paths: Trajectories) -> dict[str, Any]:
    """The arguments that a chain and a mixture share."""
    if flags.exact_states and flags.observation == "exact":
        raise DataError("--exact-states is for visits, and with --exact-times all jumps are dated.", "Give only one.")
    return {
        "observation": flags.observation,
        "errors": flags.errors,
        "allowed": flags.allowed and [typed_jump(text, paths, "--allowed") for text in flags.allowed],
        "exact_states": [typed_label(text, paths) for text in flags.exact_states],
    }


def basis_of(flags: Namespace) -> Any:
    name, *sizes = flags.basis.lower().split(":")
    family: Any = {"bspline": cf.BSpline, "fourier": cf.Fourier, "polynomial": cf.Polynomial, "step": cf.Step}.get(name)
    allowed = (0, 1, 2) if name == "bspline" else (1,)
    if family is None or len(sizes) not in allowed or not all(size.isdecimal() for size in sizes):
        raise DataError(f"--basis is {show(flags.basis)}.", "Give bspline:10, fourier:5, polynomial:4 or step:20.")
    basis = family(*map(int, sizes))
    if flags.knots is None:
        return basis
    if name != "bspline":
        raise DataError("--knots goes with B-splines.", "Give --basis bspline, or leave --knots out.")
    return basis.set_params(knots=flags.knots if flags.knots.isalpha() else flags.knots.split(","))


def write_components(model: Decomposition, results: Results, simultaneous: bool = False) -> None:
    table = tables.eigenvalues(model)
    results.add_rows("eigenvalues.csv", table)
    if isinstance(model, cf.OptimalEncoding):
        results.add_rows("encodings.csv", tables.functions(model, "encoding", simultaneous))
    else:
        results.add_rows("eigenfunctions.csv", tables.functions(model, "eigenfunction", simultaneous))
        results.add_rows("importance.csv", model.importance_)
        results.add_rows("mean.csv", model.mean(tables.times_of(model)))
        results.say(f"Total variance {model.total_variance_:.6f}", total_variance=model.total_variance_)
    sizes = f"{model.n_paths_:,} paths, {len(model.states_)} states, {model.n_components_} components"
    results.say(sizes, n_paths=model.n_paths_, states=list(model.states_), eigenvalues=model.eigenvalues_.tolist())
    if model.observed_ < 1:
        results.say(f"{model.observed_:.1%} of the window was observed", observed=model.observed_)
    text = table.head(5).rename_axis(None).to_string(float_format="{:.6f}".format)
    results.say(text, explained_variance_ratio=model.explained_variance_ratio_.tolist())


def write_individuals(model: Any, paths: Trajectories, results: Results) -> np.ndarray:
    """Scores, predictions, or posterior probabilities and labels."""
    if isinstance(model, Predictor):
        results.add_rows("predictions.csv", table := predictions(model, records_of(paths)))
        return table["predicted"].to_numpy()
    if isinstance(model, cf.MarkovMixture):
        posterior = model.predict_proba(paths)
        results.add_rows("labels.csv", tables.labels(posterior.argmax(axis=1), paths))
        results.add_rows("posterior.csv", pd.DataFrame(posterior, paths.ids).add_prefix("cluster_"))
        return posterior
    scores = tables.scores(model, paths)
    if records_of(paths).censoring:
        errors = pd.DataFrame(np.asarray(model.score_errors(paths)), paths.ids, scores.columns).add_suffix("_error")
        results.add_rows("scores.csv", pd.concat([scores, errors], axis=1).assign(observed=paths.observed))
        return scores.to_numpy()
    results.add_rows("scores.csv", scores)
    if isinstance(model, cf.CategoricalMFPCA):
        results.add_rows("outlyingness.csv", pd.DataFrame({"outlyingness": model.outlyingness(paths)}, paths.ids))
    return scores.to_numpy()


def write_true_states(model: MarkovChain, paths: Trajectories, results: Results) -> int:
    """For those who have the covariates, or whom the model does not drop. It gives their number."""
    if not len(paths) or not len(known := model.complete_cases(paths)):
        return 0
    table = model.true_states(known)
    results.add_rows("true_states.csv", table.set_axis(["most_likely", *map("in {}".format, model.states_)], axis=1))
    return len(known)


def write_mixture(model: MarkovMixture, results: Results) -> None:
    results.add_rows("parameters.csv", tables.mixture_parameters(model))
    if model.sojourn_ == PIECEWISE:
        results.add_rows("hazards.csv", tables.hazards(model))
    say_taken(model, results)
    results.add_rows("selection.csv", model.selection_)
    results.say(
        model.selection_.to_string(float_format="{:,.1f}".format),
        selection=model.selection_.reset_index().to_dict("records"),
    )
    facts = {
        "n_clusters": model.n_clusters_,
        "sojourn": model.sojourn_,
        "weights": model.weights_.tolist(),
        "log_likelihood": model.log_likelihood_,
    }
    if model.formula_terms_ is not None:
        results.add_rows("membership.csv", effects := model.membership_effects_)
        text = (
            effects.to_string(float_format="{:.4g}".format) if len(effects) else "One cluster has no odds to explain."
        )
        results.say(text, membership=tables.records(effects))
    results.say(model.headline_, n_paths=model.n_paths_, states=list(model.states_), **facts)


def decompose(flags: Namespace, source: Input, results: Results) -> tuple[Decomposition, Ward | None]:
    """The encoding or the MFPCA, and Ward's clusters if they are asked for."""
    settings = {"n_bootstrap": flags.bootstrap, "random_state": flags.seed, "compute": compute_of(flags)}
    if flags.command == "mfpca":
        settings["state_weights"] = (
            flags.state_weights if flags.state_weights.isalpha() else flags.state_weights.split(",")
        )
    else:
        settings["smoothing"] = flags.smoothing
    if flags.simultaneous and not flags.bootstrap:
        raise DataError("--simultaneous needs resamples.", "Give --bootstrap 200 too.")
    kind: Any = cf.OptimalEncoding if flags.command == "encode" else cf.CategoricalMFPCA
    model, ward = kind(basis_of(flags), flags.components, **settings).fit(source.data), None
    write_components(model, results, flags.simultaneous)
    save(model, results.draft("model.cfda"), source.preparation)
    shares = model.eigenvalues_.cumsum() / model.eigenvalues_.sum()
    used = model.n_components_ if flags.components else int(np.searchsorted(shares, WARD_SHARE)) + 1
    if flags.clusters is not None:
        sample = source.sample()
        ward = cf.Ward(flags.clusters, random_state=flags.seed).fit(
            model.transform(sample)[:, :used], sample_weight=sample.weights
        )
        save(ward, results.draft("ward.cfda"))
    results.stages.begin("Scoring the individuals")
    sizes = np.zeros(flags.clusters or 0, int)
    for paths in source.batches:
        scores = write_individuals(model, paths, results)
        if ward is not None:
            clusters = ward.predict(scores[:, :used]) if source.streamed else ward.labels_
            results.add_rows("labels.csv", tables.labels(clusters, paths))
            sizes += np.bincount(clusters, minlength=len(sizes))
    if ward is not None:
        results.say(
            f"Ward clusters on {used} components: {', '.join(f'{size:,}' for size in sizes)}",
            cluster_sizes=sizes.tolist(),
        )
    return model, ward


def cluster(flags: Namespace, source: Input, results: Results) -> MarkovMixture:
    settings = flags.clusters, flags.sojourn, flags.starts, flags.solver, flags.seed, flags.max_iter
    model = cf.MarkovMixture(
        *settings,
        compute=compute_of(flags),
        membership=flags.membership,
        missing=missing_of(flags),
        **observation_of(flags, source.sample()),
    )
    fit = model.fit if flags.no_report else model.fit_with_baseline
    fit(source.data)
    write_mixture(model, results)
    save(model, results.draft("model.cfda"), source.preparation)
    for paths in source.batches:
        if len(members := complete_cases(records_as_read(paths), model.membership)):
            write_individuals(model, Trajectories(members), results)
    return model


def apply(model: Any, flags: Namespace, source: Input, results: Results) -> None:
    is_hidden = isinstance(model, MarkovChain) and model.misclassification is not None
    if not is_hidden and not isinstance(model, cf.OptimalEncoding | cf.CategoricalMFPCA | cf.MarkovMixture | Predictor):
        raise DataError(
            f"{flags.model} holds a {type(model).__name__}, which gives no scores or clusters for paths.",
            "Give the model.cfda of encode, mfpca, mixture, predict or chain --misclassification, or use this one from "
            "Python.",
        )
    model.set_params(compute=compute_of(flags, model.compute.dtype if model.compute else "float64"))
    if is_hidden:
        count = sum(write_true_states(model, paths, results) for paths in source.batches)
    else:
        count = sum(len(write_individuals(model, paths, results)) for paths in source.batches)
    if not count:
        raise DataError("The files hold no individuals.", "Check --min-duration.")
    results.say(f"{type(model).__name__} applied to {count:,} paths", n_paths=count)
