"""The classes of a classifier's outcomes: finding them, numbering them and weighting them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from cfda_jax.data.aliases import Label
from cfda_jax.data.labels import sort_labels
from cfda_jax.engine.totals import add_by_key, merge_if_any
from cfda_jax.errors import DataError, listing, show
from cfda_jax.prediction.outcomes import OutcomeBatch, Outcomes
from cfda_jax.prediction.penalties import is_finite_nonnegative

MAX_CLASSES = 100
# Numbers with fractions are taken for classes only if each has so many members on average.
LEAST_REPEATS = 5


class OneClass(DataError):
    """All individuals are in the same class, whose `label` is then the only possible prediction."""

    label: Label


class _ClassSize(NamedTuple):
    """The members of a class who have a positive weight."""

    n_members: float
    weight: float


def _batch_class_sizes(batch: OutcomeBatch) -> dict[Label, Float[np.ndarray, "2"]]:
    """Give the fields of each class's size as an array, which adds up. Of too many classes, only some are kept."""
    is_counted = batch.records.weights > 0
    codes, labels = pd.factorize(batch.outcomes[is_counted])
    sizes = np.column_stack([np.bincount(codes), np.bincount(codes, batch.records.weights[is_counted])])
    return dict(zip(labels[: MAX_CLASSES + 1].tolist(), sizes, strict=False))


def _class_sizes(outcomes: Outcomes) -> dict[Label, _ClassSize]:
    sizes = merge_if_any(_batch_class_sizes, outcomes, add_by_key) or {}
    return {label: _ClassSize(float(n_members), float(weight)) for label, (n_members, weight) in sizes.items()}


def find_classes(outcomes: Outcomes) -> np.ndarray:
    """List the classes that have any weight, sorted. Raise if there is only one, or if they look like measurements."""
    sizes = _class_sizes(outcomes)
    labels = sort_labels(sizes)
    if len(labels) < 2:
        error = OneClass(f"Everyone is in the one class {show(labels[0])}.", "Give two or more; check the selection.")
        error.label = labels[0]
        raise error

    has_fractions = any(isinstance(label, float) and not label.is_integer() for label in labels)
    n_members = sum(size.n_members for size in sizes.values())
    # Codes such as 296.2 recur, and measurements hardly do.
    are_measurements = has_fractions and n_members < LEAST_REPEATS * len(labels)
    if len(labels) > MAX_CLASSES or are_measurements:
        raise DataError(
            f"The outcomes are continuous, or over {MAX_CLASSES} classes: {listing(labels, 3)}.",
            "For a number use cf.EncodingRegressor, and give codes of classes as text.",
            "For a number give --kind number.",
        )
    return pd.Series(labels).to_numpy(copy=True)


def encode_classes(outcomes: pd.Series, classes: np.ndarray) -> Float[np.ndarray, " path"]:
    """Give the position of each outcome among the classes. It is -1 for a class without any weight."""
    codes, labels = pd.factorize(outcomes)
    positions = pd.Index(classes, dtype=object).get_indexer(pd.Index(labels.tolist(), dtype=object))
    return positions[codes].astype(float)


def class_weights(class_weight: Any, outcomes: Outcomes) -> dict[Label, float]:
    """Turn a classifier's `class_weight` argument into the factors on the classes' members, and check it."""
    totals = {label: size.weight for label, size in _class_sizes(outcomes).items()}
    if isinstance(class_weight, str) and class_weight == "balanced":
        cohort_weight = sum(totals.values())
        return {label: cohort_weight / (len(totals) * total) for label, total in totals.items()}
    _check_class_weight(class_weight, list(totals))
    return dict(class_weight)


def _check_class_weight(class_weight: Any, classes: list[Label]) -> None:
    if not isinstance(class_weight, Mapping):
        raise DataError(
            f"class_weight is {show(class_weight)}.", 'Give "balanced", or a dict with a weight for each class.'
        )
    for label, factor in class_weight.items():
        if not is_finite_nonnegative(factor):
            raise DataError(f"class_weight[{show(label)}] is {show(factor)}.", "Give a finite number of 0 or more.")

    n_with_weight = sum(class_weight.get(label, 1) > 0 for label in classes)
    if n_with_weight < min(2, len(classes)):
        raise DataError("class_weight leaves fewer than two classes with a weight.", "Give two or more a positive one.")

    # A fold may lack a class, but then no other class is left without a weight by mistake.
    strays = [label for label in class_weight if label not in classes]
    if strays and not set(classes) <= set(class_weight):
        raise DataError(f"class_weight has {listing(strays)}, which is no class.", f"They are {listing(classes, 12)}.")
