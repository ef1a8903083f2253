"""Which jumps of a fitted predictor set individuals apart most, and whether those who were held out bear that out."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import stdtr

from cfda_jax.data.aliases import Label
from cfda_jax.prediction.outcomes import Outcomes
from cfda_jax.prediction.predictor import Predictor
from cfda_jax.prediction.validation import HeldOut, Skill, compare, mean_with_error, measure_skill

# At most so many jumps are tested, and only those with this share of the strongest one's strength.
MAX_TESTED = 10
LEAST_RELATIVE_STRENGTH = 0.25


class JumpFinding(NamedTuple):
    """What making a jump often, in place of seldom, does to the prediction."""

    source: Label
    target: Label
    few: int
    """The lower quartile of the jump's count."""
    many: int
    """Its upper quartile. If the two are equal, one of them is moved by 1."""
    change: float
    """What `many` jumps in place of `few` add to the number, or to the log odds of the first of `classes`."""
    classes: tuple[Label, Label] | None
    """The two classes whose odds are meant. Of more than two, they are those that the jump sets furthest apart."""
    p_value: float
    """It tests that the count says nothing of the errors of a model without jumps, allowing for all the jumps."""


class JumpEvidence(NamedTuple):
    """How a model with jumps compares with one without, on the same folds."""

    gain: float
    """By how much the jumps lower the mean held-out loss."""
    gain_error: float
    """The standard error of that."""
    skill_without: Skill
    """The skill of the model without jumps."""
    findings: list[JumpFinding]
    """The strongest jumps, from the strongest down."""


def _counts(model: Predictor, data: object, outcome: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the weights of each batch's paths, and their counts of the model's jumps."""
    for records, _ in Outcomes(data, outcome, model.formula, model.missing):
        yield records.weights, model._jump_counts(model._conform(records))


def _strongest(model: Predictor, data: object, outcome: str) -> Int[np.ndarray, " tested"]:
    """Rank the jumps by their effect times the standard deviation of their feature, and give the leading ones."""
    effects = model.jump_effects_.to_numpy()
    sums = np.zeros((3, len(effects)))
    for weights, counts in _counts(model, data, outcome):
        sums += [weights @ np.log1p(counts) ** power for power in range(3)]
    means, mean_squares = sums[1:] / sums[0]
    sizes = np.abs(effects[:, 0]) if effects.shape[1] == 1 else np.ptp(effects, axis=1)
    strengths = sizes * np.sqrt((mean_squares - means**2).clip(0))
    leading = np.argsort(-strengths, kind="stable")[:MAX_TESTED]
    return leading[strengths[leading] > LEAST_RELATIVE_STRENGTH * strengths.max()]


def _quartiles(counts: Float[np.ndarray, " path"], weights: Float[np.ndarray, " path"]) -> tuple[int, int]:
    """Give two different whole counts that stand for seldom and for often."""
    order = np.argsort(counts)
    shares = np.cumsum(weights[order]) / weights.sum()
    few, many = (round(counts[order[place]]) for place in np.searchsorted(shares, [0.25, 0.75]))
    if few < many:
        return few, many
    if np.average(counts, weights=weights) < few:
        return few - 1, few
    return few, few + 1


def _contrast(
    effects: pd.Series, table: pd.DataFrame, classes: np.ndarray | None
) -> tuple[float, tuple[Label, Label] | None, Float[np.ndarray, " path"]]:
    """Give one jump's effect, the pair of classes that it is for, and the held-out residuals on that scale."""
    if classes is None:
        return effects.item(), None, table["outcome"].to_numpy(float) - table["predicted"].to_numpy()
    if len(classes) == 2:
        effect = effects.item()
        other, favoured = classes.tolist()
    else:
        effect = effects.max() - effects.min()
        other, favoured = classes[[effects.argmin(), effects.argmax()]].tolist()
    residuals = {label: (table["outcome"] == label) - table[f"p_{label}"] for label in (favoured, other)}
    return effect, (favoured, other), (residuals[favoured] - residuals[other]).to_numpy()


def _p_value(features: np.ndarray, residuals: np.ndarray, weighting: pd.DataFrame) -> float:
    """Test that a feature and the residuals have no covariance, against a positive one."""
    weights = weighting["weight"].to_numpy()
    centred_features = features - np.average(features, weights=weights)
    centred_residuals = residuals - np.average(residuals, weights=weights)
    covariance, error = mean_with_error(centred_features * centred_residuals, weighting)
    n_independent = weighting["unit"].nunique() or np.count_nonzero(weights)
    return float(stdtr(n_independent - 1, -covariance / error)) if error else 1.0


def judge_jumps(model: Predictor, data: object, outcome: str, with_jumps: HeldOut, without: HeldOut) -> JumpEvidence:
    """Judge a model's jumps, given the whole cohort's held-out predictions by that model and by one without jumps."""
    classes = getattr(model, "classes_", None)
    weighting = with_jumps.weighting
    weights = weighting["weight"].to_numpy()
    losses_without, losses_with = (compare(fit.table, weights, classes).losses[0] for fit in (without, with_jumps))
    gain, gain_error = mean_with_error(losses_without - losses_with, weighting)

    effects = model.jump_effects_
    # Any jump could have been the strongest, in either direction, and for any two classes.
    n_contrasts = 2 if classes is None else len(classes) * (len(classes) - 1)
    n_tests = len(effects) * n_contrasts
    tested = _strongest(model, data, outcome)
    tested_counts = np.concatenate([counts[:, tested] for _, counts in _counts(model, data, outcome)])

    findings = []
    for jump, counts in zip(tested, tested_counts.T, strict=True):
        effect, pair, residuals = _contrast(effects.iloc[jump], without.table, classes)
        p_value = _p_value(np.sign(effect) * np.log1p(counts), residuals, weighting)
        few, many = _quartiles(counts, weights)
        change = effect * (np.log1p(many) - np.log1p(few))
        source, target = effects.index[jump]
        findings.append(JumpFinding(source, target, few, many, change, pair, min(1.0, n_tests * p_value)))
    return JumpEvidence(gain, gain_error, measure_skill(without.table, weighting, classes), findings)
