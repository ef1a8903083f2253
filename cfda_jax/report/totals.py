"""What a report says of the effects on the whole time in each state."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.time_text import in_suitable_unit, period_in_one_unit, unit_name
from cfda_jax.errors import show
from cfda_jax.regression.differences import ROUNDING
from cfda_jax.regression.state_regression import StateRegression
from cfda_jax.report.columns import ColumnWording, LevelContrast
from cfda_jax.report.evidence import ALPHA, are_clear
from cfda_jax.report.phrases import state_text
from cfda_jax.wording import joined

# Of a column's clear totals, the largest so many are put in words.
MAX_TOLD_TOTALS = 3


def clear_totals(model: StateRegression) -> pd.DataFrame:
    """Select the totals that are clear once all are allowed for, the largest first. Logged times add up to none."""
    evidence = model.evidence()
    if evidence.lacks_totals or model.time_scale_.logged:
        return pd.DataFrame(columns=["term", "state", "effect"])
    totals = model.totals(1 - ALPHA).reset_index()
    judged = totals[totals["term"].isin(np.array(model.terms_)[evidence.is_judged])]
    clear = judged[are_clear(judged["p_value"].to_numpy())]
    return clear.sort_values("effect", key=np.abs, ascending=False, kind="stable")


def findings(model: StateRegression, totals: pd.DataFrame, wording: ColumnWording) -> Iterator[str]:
    """Say for each column with `clear_totals` how much more or less time it goes with, and in which states."""
    start, end = model.basis_.window
    window = period_in_one_unit(start, end, None, model.time_scale_)
    is_adjusted = len(model.formula_terms_.variables) > 1
    for column in model.terms_:
        rows = list(totals[totals["term"] == column].itertuples())
        if not rows or wording.names_somebody(column):
            continue
        told = rows[:MAX_TOLD_TOTALS]
        # With other covariates, the linear model may put a level's time below 0.
        has_references = all(min(row.reference, row.reference + row.effect) > -ROUNDING * (end - start) for row in told)
        contrast = wording.contrast(column) if has_references else None
        if contrast is None:
            changes = [_change_in_state(row, model.time_scale_) for row in told]
            text = f"{wording.subject(column)} goes with {joined(changes)}."
        else:
            text = _against_reference(column, contrast, told, model.time_scale_)
        text += f" These are means over the window {window}{', other covariates being equal' if is_adjusted else ''}."
        if len(rows) > len(told):
            text += " totals.csv has the smaller differences too."
        yield text


def _against_reference(column: str, contrast: LevelContrast, rows: list[Any], scale: TimeScale) -> str:
    """Give a level's time in some states beside that of the reference level."""
    sentences: list[str] = []
    for row in rows:
        # The levels of a number, such as 1 and 2, need not start at 0.
        is_number = column == contrast.covariate
        reference_time = row.reference + row.effect * contrast.reference if is_number else row.reference
        stay = f"{_length_text(reference_time + row.effect, row, scale)} in {state_text(row.state)}"
        reference = _number_text(reference_time, row, scale)
        change = _change_text(row, scale, _number_text(abs(row.effect), row, scale))
        if sentences:
            sentences.append(f"They spend {stay} against {reference}, which is {change}.")
        else:
            sentences.append(
                f"Those with {contrast.covariate} {show(contrast.level)} spend {stay}, against {reference} for those "
                f"with {show(contrast.reference)}, which is {change}."
            )
    return " ".join(sentences)


def _change_text(row: Any, scale: TimeScale, size: str) -> str:
    """Word a total of this size with its interval, as in "1.9 days more (95% interval 1.0 to 2.8)"."""
    lower, upper = (_number_text(bound, row, scale) for bound in sorted([abs(row.lower), abs(row.upper)]))
    return f"{size} {'more' if row.effect > 0 else 'less'} (95% interval {lower} to {upper})"


def _change_in_state(row: Any, scale: TimeScale) -> str:
    size = _length_text(abs(row.effect), row, scale)
    return f"{_change_text(row, scale, size)} in {state_text(row.state)}"


def _length_text(length: float, row: Any, scale: TimeScale) -> str:
    """Word a length with the unit that all numbers of a total share."""
    _, shown_scale = in_suitable_unit(abs(row.effect), scale)
    return f"{_number_text(length, row, scale)} {unit_name(shown_scale) or 'units of time'}"


def _number_text(length: float, row: Any, scale: TimeScale) -> str:
    """Word a length in the unit of a total, with the decimals that give the total two digits."""
    factor, _ = in_suitable_unit(abs(row.effect), scale)
    decimals = max(0, 1 - int(np.floor(np.log10(abs(row.effect) * factor))))
    return f"{max(length * factor, 0) + 0.0:,.{decimals}f}"
