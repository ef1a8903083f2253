"""The command `predict`."""

import warnings
from argparse import Namespace
from copy import copy

import pandas as pd

from cfda_jax.cli.inputs import Input
from cfda_jax.cli.labels import column_named
from cfda_jax.cli.result_names import MODEL
from cfda_jax.cli.results import Results
from cfda_jax.cli.settings import basis_from, compute_from, missing_from
from cfda_jax.cli.summary import json_rows, say_design_unit, table_text
from cfda_jax.cli.tables import curve_times
from cfda_jax.cohort.sources import as_records
from cfda_jax.covariates.columns import as_numbers
from cfda_jax.data.labels import label_index
from cfda_jax.errors import DataWarning, show, warn
from cfda_jax.prediction.classifier import EncodingClassifier
from cfda_jax.prediction.jump_evidence import JumpEvidence, judge_jumps
from cfda_jax.prediction.outcomes import FEW_CLASSES
from cfda_jax.prediction.predictor import Predictor
from cfda_jax.prediction.regressor import EncodingRegressor
from cfda_jax.prediction.validation import HeldOut, Skill, held_out, measure_skill
from cfda_jax.report.content import Content, Prediction
from cfda_jax.saving.files import save
from cfda_jax.wording import individuals, joined

MAX_NAMED_CLASSES = 5


def run(flags: Namespace, source: Input, results: Results) -> Content:
    """Fit a classifier or a regressor, write its effects, and judge it by cross-validation."""
    sample = source.sample()
    column = column_named(flags.outcome, sample)
    outcomes = sample.covariates[column]
    kind = flags.kind or _infer_kind(outcomes, results)
    estimator = EncodingClassifier if kind == "class" else EncodingRegressor
    model = estimator(
        basis=basis_from(flags),
        penalty=flags.penalty,
        formula=flags.formula,
        compute=compute_from(flags),
        missing=missing_from(flags),
        jumps=flags.jumps,
    )
    outcome = str(column)
    model.fit(source.data, outcome)

    results.add_rows("effects.csv", _effect_table(model))
    if flags.jumps:
        results.add_rows("jump_effects.csv", model.jump_effects_)
    if flags.formula:
        results.add_rows("covariate_effects.csv", model.covariate_effects_)
    # New files need no outcome.
    covariates = [name for name in flags.covariates if name != flags.outcome]
    save(model, results.draft(MODEL), source.preparation | {"covariates": covariates})

    results.stages.begin("Predicting those who are held out")
    validated = _predict_held_out(model, source, outcome, flags.seed)
    skill = _write_skill(model, validated, results)
    jumps = None
    if not flags.no_report and model.jump_effects_.to_numpy().any():
        jumps = _judge_jumps(model, source, outcome, flags.seed, validated)

    headline = f"{estimator.__name__} for {outcome}: {model.headline_}"
    results.say(headline, n_paths=model.n_paths_, states=list(model.states_), penalty=model.penalty_)
    say_design_unit(model.unit_, results)
    printed_skill = table_text(skill.table.rename_axis(None), ".4g")
    results.say(f"On paths that were held out\n{printed_skill}", skill=json_rows(skill.table))
    return Content(sample, prediction=Prediction(model, outcome, skill, jumps))


def _infer_kind(outcomes: pd.Series, results: Results) -> str:
    """Take text and a few whole numbers for classes, and other outcomes for numbers. Say so where that is a guess."""
    values = as_numbers(outcomes.dropna())
    are_numbers = values.dtype.kind in "if"
    if not are_numbers:
        return "class"
    n_values = values.nunique()
    if n_values > FEW_CLASSES or not (values % 1 == 0).all():
        return "number"
    if n_values > 2:
        results.say(f"The outcome's {n_values} values are taken for classes. For a number, give --kind number.")
    return "class"


def _effect_table(model: Predictor) -> pd.DataFrame:
    """Tabulate what time in a state adds to the prediction, with a row for each time and state, and for any class."""
    times = curve_times(model.basis_.window)
    curves = model.effect_curves(times)
    keys = [pd.Index(curves.score_names, name="class"), pd.Index(times, name="time"), label_index(model.states_)]
    table = pd.DataFrame({"effect": curves.effects.ravel()}, pd.MultiIndex.from_product(keys))
    return table if isinstance(model, EncodingClassifier) else table.droplevel("class")


def _predict_held_out(model: Predictor, source: Input, outcome: str, seed: int) -> HeldOut:
    """Predict each path by a fit without its fold."""
    # The fit to the whole cohort has already given any such warning.
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        batches = list(held_out(model, source.data, outcome, seed))
    predictions = pd.concat([batch.table for batch in batches])
    return HeldOut(predictions, pd.concat([batch.weighting for batch in batches], ignore_index=True))


def _judge_jumps(model: Predictor, source: Input, outcome: str, seed: int, with_jumps: HeldOut) -> JumpEvidence:
    """Predict the same folds without the jumps, to see what these add."""
    without = _predict_held_out(copy(model).set_params(jumps=False), source, outcome, seed)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return judge_jumps(model, as_records(source.data), outcome, with_jumps, without)


def _write_skill(model: Predictor, validated: HeldOut, results: Results) -> Skill:
    """Write the held-out predictions, and write and give their skill."""
    predictions, weighting = validated
    results.add_rows("predictions.csv", predictions)

    classes = None
    if isinstance(model, EncodingClassifier):
        classes = model.classes_
        _warn_of_rare_classes(predictions)
    skill = measure_skill(predictions, weighting, classes)
    results.add_rows("skill.csv", skill.table)
    return skill


def _warn_of_rare_classes(predictions: pd.DataFrame) -> None:
    """Warn of the classes whose members are all in one fold, so that the fit without that fold never meets them."""
    folds_by_class = predictions.groupby("outcome", observed=True)["fold"]
    rare_sizes = folds_by_class.size()[folds_by_class.nunique() == 1]
    if len(rare_sizes):
        phrases = [
            f"{show(label)} has {individuals(size)}" for label, size in rare_sizes.head(MAX_NAMED_CLASSES).items()
        ]
        warn(
            f"Class {joined(phrases)}, which is too rare to be learnt while they are held out. So they count as "
            "wrongly predicted. Merge a rare class with another one."
        )
