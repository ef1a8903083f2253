"""What a report says and shows of a regression of the states on covariates."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import cfda_jax.plot as plot
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.data.time_text import period_in_one_unit, unit_sentence
from cfda_jax.regression.differences import Period
from cfda_jax.regression.state_regression import StateRegression
from cfda_jax.report import totals
from cfda_jax.report.blocks import Block, picture, table
from cfda_jax.report.columns import ColumnWording
from cfda_jax.report.evidence import ALPHA, are_clear
from cfda_jax.report.phrases import inflected, state_text
from cfda_jax.wording import fine_percent, joined

MAX_DRAWN_COLUMNS = 20
MAX_LISTED_TOTALS = 200
# Of a column's periods, the largest so many are put in words.
MAX_TOLD_PERIODS = 6


def findings(model: StateRegression, paths: Trajectories) -> Iterator[str]:
    """Say which totals are clear, and then for each term whether the paths differ by it, and in which periods."""
    terms = model.formula_terms_
    wording = ColumnWording(terms, records_of(paths))
    evidence = model.evidence(1 - ALPHA)
    p_values = model.anova_["p_value"].reindex(list(terms.columns))
    clear_totals = totals.clear_totals(model)
    yield from totals.findings(model, clear_totals, wording)

    for term, columns in terms.columns.items():
        # Columns are known by their positions. Those that rest on too few individuals get no periods.
        periods_by_column = {
            column: _periods_in(column, evidence.periods) for column in columns if evidence.is_judged[column]
        }
        names = {column: terms.names[column] for column in columns if not wording.names_somebody(terms.names[column])}

        if any(periods_by_column.values()):
            yield f"The paths differ by {term} ({_test_text(model, term)})."
            for column, name in names.items():
                if column in periods_by_column:
                    yield _effects_sentence(model, wording.subject(name), periods_by_column[column])
        elif clear_totals["term"].isin([terms.names[column] for column in columns]).any():
            yield f"The paths differ by {term} ({_test_text(model, term)}), but no single period stands out."
        elif periods_by_column:
            yield _sentence_without_periods(model, term, p_values)

        for column, name in names.items():
            if column not in periods_by_column:
                yield wording.too_few_sentence(name)
        if len(names) < len(columns):
            yield f"The effects of the single levels of {term} would name individuals. They are in effects.csv."


def _periods_in(column: int, periods: list[Period]) -> list[Period]:
    return [period for period in periods if period.column == column]


def _test_text(model: StateRegression, term: str) -> str:
    """Word a term's share of the variance, and its test if it has one."""
    share = model.anova_.loc[term, "pseudo_r2"]
    p_value = model.anova_.loc[term, "p_value"]
    text = f"it explains {fine_percent(max(share, 0))} of their variance"
    if not np.isnan(p_value):
        text += f"; p = {p_value:.2g} for the paths as a whole"
    return text


def _sentence_without_periods(model: StateRegression, term: str, p_values: pd.Series) -> str:
    """Judge a term that is clear in no period by its test, with an allowance for the tests of all terms."""
    is_clear = pd.Series(are_clear(p_values.to_numpy()), p_values.index)
    test = _test_text(model, term)
    if is_clear[term]:
        return f"The paths differ by {term} ({test}), but no single state and period stands out."
    text = f"There is no clear evidence that the paths differ by {term} ({test})."
    if p_values[term] <= ALPHA:
        text += f" Among {p_values.count()} tests, such a p-value may be chance."
    return text


def _area(period: Period) -> float:
    return abs(period.effect) * (period.end - period.start)


def _period_phrase(model: StateRegression, period: Period) -> str:
    state = state_text(model.states_[period.code])
    when = period_in_one_unit(period.start, period.end, model.basis_.window[0], model.time_scale_)
    points = np.format_float_positional(abs(100 * period.effect), precision=2, fractional=False, trim="-")
    return f"in {state} {when} (by {points} {inflected('percentage point', float(points))})"


def _effects_sentence(model: StateRegression, subject: str, periods: list[Period]) -> str:
    """Say in which of its largest periods a column goes with a higher chance of a state, and in which with a lower."""
    if not periods:
        return f"{subject} makes no clear difference in any period."
    largest = sorted(periods, key=_area, reverse=True)[:MAX_TOLD_PERIODS]
    told = [period for period in periods if period in largest]
    higher = [_period_phrase(model, period) for period in told if period.effect > 0]
    lower = [_period_phrase(model, period) for period in told if period.effect < 0]
    clauses = []
    if higher:
        clauses.append(f"a higher chance of being {joined(higher)}")
    if lower:
        clauses.append(f"a lower chance of being {joined(lower)}")

    verb = "goes, other covariates being equal," if len(model.formula_terms_.variables) > 1 else "goes"
    text = f"{subject} {verb} with {', and with '.join(clauses)}. Each size is the mean over its period."
    n_untold = len(periods) - len(largest)
    if n_untold:
        text += f" differences.csv has {n_untold} smaller {inflected('period', n_untold)} too."
    return text


def section(model: StateRegression, paths: Trajectories) -> Iterator[Block]:
    """Yield the tests of the terms, and a picture of each column's effect."""
    yield table("Tests", "The share of the variance that each term adds to all the others, and its test.", model.anova_)
    wording = ColumnWording(model.formula_terms_, records_of(paths))
    names = [name for name in model.terms_[1:] if not wording.names_somebody(name)]
    if not model.evidence().lacks_totals and not model.time_scale_.logged:
        caption = (
            "What one unit of a term adds to the whole time in each state, with its 95% interval, and the time at the "
            "reference level. A blank row's levels were not all followed to the window's end."
        )
        shown = model.totals().loc[names, ["effect", "lower", "upper", "reference"]]
        yield table("Totals", caption + unit_sentence(model.time_scale_), shown, MAX_LISTED_TOTALS)
    for name in names[:MAX_DRAWN_COLUMNS]:
        caption = (
            f"{wording.subject(name)} goes with this change in each state's probability. A curve is thick in the "
            "periods of clear difference. Elsewhere it may ripple around a sharp change, and so may its simultaneous "
            "95% band."
        )
        yield picture(f"Effect of {name}", caption, plot.effects(model, name))
