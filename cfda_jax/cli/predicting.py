"""The command that predicts an outcome."""

import warnings
from argparse import Namespace
from typing import Any

import pandas as pd

from cfda_jax.cli import tables
from cfda_jax.cli.fitting import basis_of, missing_of, say_unit
from cfda_jax.cli.inputs import Input, compute_of, typed_column
from cfda_jax.cli.results import Results
from cfda_jax.covariates.columns import as_numbers
from cfda_jax.data.labels import label_index
from cfda_jax.errors import DataWarning, show, warn
from cfda_jax.prediction.classifier import EncodingClassifier
from cfda_jax.prediction.outcomes import FEW_CLASSES
from cfda_jax.prediction.predictor import Predictor
from cfda_jax.prediction.regressor import EncodingRegressor
from cfda_jax.prediction.validation import held_out, measure_skill
from cfda_jax.saving.files import save
from cfda_jax.wording import individuals, joined


def _kind(flags: Namespace, outcomes: pd.Series, results: Results) -> str:
    if flags.kind is not None:
        return flags.kind
    values = as_numbers(outcomes.dropna())
    if values.dtype.kind not in "if":
        return "class"
    is_few = values.nunique() <= FEW_CLASSES and (values % 1 == 0).all()
    if is_few and values.nunique() > 2:
        results.say(f"The outcome's {values.nunique()} values are taken for classes. For a number, give --kind number.")
    return "class" if is_few else "number"


def _effects(model: Predictor) -> pd.DataFrame:
    times = tables.times_of(model)
    effects, _, score_names = model.effect_curves(times)
    keys = [pd.Index(score_names, name="class"), pd.Index(times, name="time"), label_index(model.states_)]
    table = pd.DataFrame({"effect": effects.ravel()}, pd.MultiIndex.from_product(keys))
    return table if isinstance(model, EncodingClassifier) else table.droplevel("class")


def _warn_of_rare_classes(table: pd.DataFrame) -> None:
    folds = table.groupby("outcome", observed=True)["fold"].agg(["nunique", "size"]).query("nunique == 1")
    if len(folds):
        sizes = [f"{show(label)} has {individuals(size)}" for label, size in folds["size"].head(5).items()]
        warn(
            f"Class {joined(sizes)}, which is too rare to be learnt while they are held out. So they count as wrongly "
            "predicted. Merge a rare class with another one."
        )


def predict(flags: Namespace, source: Input, results: Results) -> dict[str, Any]:
    """Gives what the report shows."""
    sample = source.sample()
    column = typed_column(flags.outcome, sample)
    kind = EncodingClassifier if _kind(flags, sample.covariates[column], results) == "class" else EncodingRegressor
    model = kind(basis_of(flags), flags.penalty, flags.formula, compute_of(flags), missing_of(flags))
    model.fit(source.data, outcome := str(column))
    results.add_rows("effects.csv", _effects(model))
    if flags.formula:
        results.add_rows("covariate_effects.csv", model.covariate_effects_)
    # New files need no outcome.
    covariates = [name for name in flags.covariates if name != flags.outcome]
    save(model, results.draft("model.cfda"), source.preparation | {"covariates": covariates})

    results.stages.begin("Predicting those who are held out")
    with warnings.catch_warnings(action="ignore", category=DataWarning):  # the whole cohort has drawn them
        parts, counting = zip(*held_out(model, source.data, outcome, flags.seed), strict=True)
    results.add_rows("predictions.csv", table := pd.concat(parts))
    if isinstance(model, EncodingClassifier):
        _warn_of_rare_classes(table)
    skill = measure_skill(table, pd.concat(counting, ignore_index=True), getattr(model, "classes_", None))
    results.add_rows("skill.csv", skill.table)
    facts = {"n_paths": model.n_paths_, "states": list(model.states_), "penalty": model.penalty_}
    results.say(f"{kind.__name__} for {outcome}: {model.headline_}", **facts)
    say_unit(model.unit_, results)
    text = skill.table.rename_axis(None).to_string(float_format="{:.4g}".format)
    results.say(f"On paths that were held out\n{text}", skill=tables.records(skill.table))
    return {"prediction": (model, outcome, skill)}
