"""How well a predictor does on individuals that it has not seen, beside a constant guess."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from sklearn.base import clone, is_classifier

from cfda_jax.cohort.sources import as_records
from cfda_jax.covariates.groups import error_weights, unit_keys
from cfda_jax.data.records import Records
from cfda_jax.engine.sources import Rereading, is_stream
from cfda_jax.errors import DataError
from cfda_jax.follow_up.overview import overview_of
from cfda_jax.kernels.linear.design import N_FOLDS
from cfda_jax.prediction.classes import OneClass
from cfda_jax.prediction.classifier import EncodingClassifier
from cfda_jax.prediction.outcomes import OutcomeBatch, Outcomes
from cfda_jax.prediction.predictor import Predictor
from cfda_jax.prediction.training import fold_assigner

# A probability counts as at least this, so that one surprise does not make the mean loss infinite.
LEAST_PROBABILITY = 1e-12


def predictions(model: Predictor | OneClass, records: Records, classes: np.ndarray | None = None) -> pd.DataFrame:
    """Tabulate what is `predicted` for each path and, for a classifier, the probability `p_<class>` of each class.

    The `classes` are by default the model's. A fit that met only one class predicts that.
    """
    if isinstance(model, OneClass):
        probabilities = pd.DataFrame({model.label: 1.0}, records.ids)
    elif isinstance(model, EncodingClassifier):
        probabilities = pd.DataFrame(model.predict_proba(records), records.ids, model.classes_)
    else:
        return pd.DataFrame({"predicted": model.predict(records)}, records.ids)
    if classes is not None:
        probabilities = probabilities.reindex(columns=classes, fill_value=0.0)
    table = probabilities.add_prefix("p_")
    table.insert(0, "predicted", probabilities.columns[probabilities.to_numpy().argmax(axis=1)])
    return table


class _Folds:
    """A stream of batches, each with the fold of each path. Every pass gives the same folds."""

    def __init__(self, outcomes: Outcomes, seed: int) -> None:
        self._outcomes = outcomes
        self._overview = overview_of(outcomes.paths)
        self._seed = seed

    def __iter__(self) -> Iterator[tuple[OutcomeBatch, Int[np.ndarray, " path"]]]:
        assign_folds = fold_assigner(self._overview, N_FOLDS, [self._seed])
        for batch in self._outcomes:
            yield batch, assign_folds(batch.records)

    def without(self, fold: int) -> Iterator[Records]:
        """Yield the paths of all other folds."""
        for batch, path_folds in self:
            kept = np.flatnonzero(path_folds != fold)
            if len(kept):
                yield batch.records.take(kept)


def _fit_without(model: Predictor, folds: _Folds, fold: int, outcome: str, as_stream: bool) -> Predictor | OneClass:
    """Fit a copy of the model to the other folds. If these have only one class, give the refusal that names it."""
    try:
        paths = Rereading(lambda: folds.without(fold)) if as_stream else next(folds.without(fold))
        return clone(model).fit(paths, outcome)
    except OneClass as one_class:
        return one_class
    except DataError as error:
        raise error.within(f"To judge the model, it is fitted without each of {N_FOLDS} folds. Without one") from None


class HeldOut(NamedTuple):
    """Two tables with a row for each path of a batch, or of the whole cohort."""

    table: pd.DataFrame
    """The `outcome`, the `predictions` of the fit without the path's fold, and that `fold`."""
    weighting: pd.DataFrame
    """How the path counts: its `weight`, its `error_weight`, and the hash of its `unit`, if it has one."""


def held_out(model: Predictor, data: object, outcome: str, seed: int) -> Iterator[HeldOut]:
    """Predict the covariate `outcome` of each batch by cross-validation.

    Each fold's fit chooses its penalties anew, and which jumps it counts, if any.
    """
    data = as_records(data)
    outcomes = Outcomes(data, outcome, model.formula, model.missing)
    outcomes.join_units(are_classes=is_classifier(model), needs_folds=True)
    folds = _Folds(outcomes, seed)
    fits = [_fit_without(model, folds, fold, outcome, as_stream=is_stream(data)) for fold in range(N_FOLDS)]
    classes = getattr(model, "classes_", None)

    for batch, path_folds in folds:
        records = batch.records
        by_fold = []
        for fold in np.unique(path_folds):
            by_fold.append(predictions(fits[fold], records.take(np.flatnonzero(path_folds == fold)), classes))
        # The rows are sorted by fold, and the inverse of that permutation puts them back in the batch's order.
        fold_order = np.argsort(path_folds, kind="stable")
        table = pd.concat(by_fold).iloc[np.argsort(fold_order)]
        table.insert(0, "outcome", np.asarray(batch.outcomes))
        weighting = {"weight": records.weights, "error_weight": error_weights(records), "unit": unit_keys(records)}
        yield HeldOut(table.assign(fold=path_folds), pd.DataFrame(weighting))


class Skill(NamedTuple):
    """How a model compares with the constant guess, which is the mean outcome or the classes' shares."""

    table: pd.DataFrame
    """A row for each measure, with the model's value and the constant guess's."""
    gain: float
    """By how much the model's mean loss is below the constant guess's."""
    gain_error: float
    """The standard error of that."""
    confusion: pd.DataFrame | None
    """The weight of each pair of true and predicted class, or None if the outcome is a number."""


class Comparison(NamedTuple):
    """The losses and the measures of the model, and then of the constant guess."""

    losses: Float[np.ndarray, "2 path"]
    measures: dict[str, Float[np.ndarray, "2"]]
    confusion: pd.DataFrame | None = None


def _compare_numbers(table: pd.DataFrame, weights: Float[np.ndarray, " path"]) -> Comparison:
    """Compare by the squared error."""
    outcomes = table["outcome"].to_numpy(float)
    constant_guess = np.full(len(table), np.average(outcomes, weights=weights))
    losses = (outcomes - np.stack([table["predicted"], constant_guess])) ** 2
    mean_squares = np.average(losses, axis=1, weights=weights)
    variance = mean_squares[1] if mean_squares[1] else np.nan
    measures = {"root mean squared error": np.sqrt(mean_squares), "R squared": 1 - mean_squares / variance}
    return Comparison(losses, measures)


def _compare_classes(table: pd.DataFrame, weights: Float[np.ndarray, " path"], classes: np.ndarray) -> Comparison:
    """Compare by minus the log of the probability that the true class was given."""
    is_true = table["outcome"].to_numpy()[:, None] == classes
    class_shares = np.average(is_true, axis=0, weights=weights)
    probabilities = table[[f"p_{label}" for label in classes]].to_numpy()
    true_class_probabilities = np.stack([(probabilities * is_true).sum(axis=1), is_true @ class_shares])
    losses = -np.log(true_class_probabilities.clip(LEAST_PROBABILITY))

    accuracy = np.average(table["predicted"] == table["outcome"], weights=weights)
    measures = {
        "accuracy": np.array([accuracy, class_shares.max()]),
        "log loss": np.average(losses, axis=1, weights=weights),
    }
    is_predicted = table["predicted"].to_numpy()[:, None] == classes
    confusion = pd.DataFrame((is_true.T * weights) @ is_predicted, pd.Index(classes, name="outcome"), classes)
    return Comparison(losses, measures, confusion)


def compare(table: pd.DataFrame, weights: Float[np.ndarray, " path"], classes: np.ndarray | None) -> Comparison:
    """Compare held-out predictions with the constant guess, by the loss that suits the outcome."""
    return _compare_numbers(table, weights) if classes is None else _compare_classes(table, weights, classes)


def mean_with_error(values: Float[np.ndarray, " path"], weighting: pd.DataFrame) -> tuple[float, float]:
    """Give a weighted mean and its standard error. That is the sandwich's, in which a unit's paths count as one."""
    weights = weighting["weight"].to_numpy()
    mean = np.average(values, weights=weights)
    influences = weighting["error_weight"] * (values - mean)
    if weighting["unit"].notna().all():
        influences = influences.groupby(weighting["unit"]).sum()
    return float(mean), float(np.linalg.norm(influences) / weights.sum())


def measure_skill(table: pd.DataFrame, weighting: pd.DataFrame, classes: np.ndarray | None) -> Skill:
    """Compare the model with the constant guess, given the tables of `held_out` for the whole cohort."""
    comparison = compare(table, weighting["weight"].to_numpy(), classes)
    model_losses, constant_losses = comparison.losses
    gain, gain_error = mean_with_error(constant_losses - model_losses, weighting)
    measures = pd.DataFrame.from_dict(comparison.measures, "index", columns=["model", "constant guess"])
    return Skill(measures.rename_axis("measure"), gain, gain_error, comparison.confusion)
