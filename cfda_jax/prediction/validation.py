"""How well a predictor does on individuals that it has not seen, beside a constant guess."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from cfda_jax.cohort.sources import as_records
from cfda_jax.covariates.groups import error_weights, unit_keys
from cfda_jax.data.records import Records
from cfda_jax.engine.sources import Rereading, is_stream
from cfda_jax.errors import DataError
from cfda_jax.follow_up.overview import overview_of
from cfda_jax.kernels.linear.design import N_FOLDS
from cfda_jax.prediction.classifier import EncodingClassifier, OneClass
from cfda_jax.prediction.predictor import Predictor
from cfda_jax.prediction.training import fold_assigner

# A probability counts as at least this, so that one surprise does not make the mean loss infinite.
LEAST_PROBABILITY = 1e-12


def predictions(model: Predictor | OneClass, records: Records, classes: np.ndarray | None = None) -> pd.DataFrame:
    """With a column for each of these classes, or of the model's own. A fit that met one class predicts that."""
    if isinstance(model, OneClass):
        table = pd.DataFrame({model.label: 1.0}, records.ids)
    elif isinstance(model, EncodingClassifier):
        table = pd.DataFrame(model._probabilities(model._scores(records)), records.ids, model.classes_)
    else:
        return pd.DataFrame({"predicted": model._scores(records)[:, 0]}, records.ids)
    table = table if classes is None else table.reindex(columns=classes, fill_value=0.0)
    best = table.columns[table.to_numpy().argmax(axis=1)]
    table = table.add_prefix("p_")
    table.insert(0, "predicted", best)
    return table


def held_out(model: Predictor, data: object, outcome: str, seed: int) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """For each batch, the outcomes with their predictions by fits without the path's fold, and how the paths count.

    Each of these fits chooses its own penalty.
    """
    data = as_records(data)
    outcomes = model._outcomes(data, outcome)
    model._join_units(outcomes, needs_folds=True)
    overview = overview_of(outcomes.paths)

    def batches_with_folds() -> Iterator[tuple[Records, pd.Series, np.ndarray]]:
        assign_folds = fold_assigner(overview, N_FOLDS, [seed])
        return ((records, own, assign_folds(records)) for records, own in outcomes)

    def without(fold: int) -> Predictor | OneClass:
        def others() -> Iterator[Records]:
            return (
                records.take(np.flatnonzero(folds != fold))
                for records, _, folds in batches_with_folds()
                if (folds != fold).any()
            )

        try:
            return clone(model).fit(Rereading(others) if is_stream(data) else next(others()), outcome)
        except OneClass as found:
            return found
        except DataError as error:
            raise error.within(
                f"To judge the model, it is fitted without each of {N_FOLDS} folds. Without one"
            ) from None

    fits = list(map(without, range(N_FOLDS)))
    for records, own, folds in batches_with_folds():
        classes = getattr(model, "classes_", None)
        parts = (
            predictions(fits[fold], records.take(np.flatnonzero(folds == fold)), classes) for fold in np.unique(folds)
        )
        table = pd.concat(parts).iloc[np.argsort(np.argsort(folds, kind="stable"))]
        table.insert(0, "outcome", np.asarray(own))
        counting = {"weight": records.weights, "error_weight": error_weights(records), "unit": unit_keys(records)}
        yield table.assign(fold=folds), pd.DataFrame(counting)


class Skill(NamedTuple):
    table: pd.DataFrame
    """A row for each measure, with the model's value and the constant guess's."""
    gain: float
    gain_error: float
    """By how much the model's loss is below the constant guess's, and the standard error of that."""
    confusion: pd.DataFrame | None


def skill_of(table: pd.DataFrame, counting: pd.DataFrame, classes: np.ndarray | None) -> Skill:
    """The constant guess is the mean outcome, or the classes' shares."""
    weights = counting["weight"].to_numpy()
    confusion = None
    if classes is None:
        outcomes = table["outcome"].to_numpy(float)
        errors = outcomes - np.stack([table["predicted"], np.full(len(table), np.average(outcomes, weights=weights))])
        losses = errors**2
        means = np.average(losses, axis=1, weights=weights)
        rows = {"root mean squared error": np.sqrt(means), "R squared": 1 - means / (means[1] or np.nan)}
    else:
        is_true = table["outcome"].to_numpy()[:, None] == classes
        shares = np.average(is_true, axis=0, weights=weights)
        chances = np.stack(
            [(table[[f"p_{own}" for own in classes]].to_numpy() * is_true).sum(axis=1), is_true @ shares]
        )
        losses = -np.log(chances.clip(LEAST_PROBABILITY))
        accuracy = np.average(table["predicted"] == table["outcome"], weights=weights)
        rows = {"accuracy": np.array([accuracy, shares.max()]), "log loss": np.average(losses, axis=1, weights=weights)}
        counts = (is_true.T * weights) @ (table["predicted"].to_numpy()[:, None] == classes)
        confusion = pd.DataFrame(counts, pd.Index(classes, name="outcome"), classes)
    gain = np.average(losses[1] - losses[0], weights=weights)
    parts = counting["error_weight"] * (losses[1] - losses[0] - gain)
    if counting["unit"].notna().all():
        parts = parts.groupby(counting["unit"]).sum()
    error = np.linalg.norm(parts) / weights.sum()
    measures = pd.DataFrame.from_dict(rows, "index", columns=["model", "constant guess"]).rename_axis("measure")
    return Skill(measures, float(gain), float(error), confusion)
