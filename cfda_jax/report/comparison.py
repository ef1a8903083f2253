"""What a report says and shows of a regression on covariates."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import cfda_jax.plot as plot
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.data.time_text import period_text
from cfda_jax.regression.differences import Period
from cfda_jax.regression.state_regression import StateRegression
from cfda_jax.report.blocks import Block, picture, table
from cfda_jax.report.columns import Columns
from cfda_jax.report.evidence import LEVEL, are_clear
from cfda_jax.report.findings import state_text
from cfda_jax.wording import fine_percent, joined

MAX_DRAWN_COLUMNS = 20
# Of a column's periods, the largest so many are put in words.
MAX_PERIODS = 6


def _period(model: StateRegression, period: Period) -> str:
    when = period_text(period.start, period.end, model.basis_.window[0], model.time_scale_)
    points = np.format_float_positional(abs(100 * period.effect), 2, fractional=False, trim="-")
    return f"in {state_text(model.states_[period.code])} {when} (by {points} percentage point{'s' * (points != '1')})"


def _effects(model: StateRegression, subject: str, periods: list[Period]) -> str:
    largest = sorted(periods, key=lambda own: -abs(own.effect) * (own.end - own.start))[:MAX_PERIODS]
    clauses = []
    for sign, word in ((1, "higher"), (-1, "lower")):
        if own := [_period(model, period) for period in periods if period in largest and period.effect * sign > 0]:
            clauses.append(f"a {word} chance of being {joined(own)}")
    others = ", other covariates being equal," * (len(model.formula_terms_.variables) > 1)
    text = f"{subject} goes{others} with {', and with '.join(clauses)}. Each size is the mean over its period."
    rest = len(periods) - len(largest)
    return text + f" differences.csv has {rest} smaller period{'s' * (rest > 1)} too." * bool(rest)


def _test(model: StateRegression, term: str) -> str:
    share, _, p_value = model.anova_.loc[term]
    tested = "" if np.isnan(p_value) else f"; p = {p_value:.2g} for the paths as a whole"
    return f"it explains {fine_percent(max(share, 0))} of their variance{tested}"


def findings(model: StateRegression, paths: Trajectories) -> Iterator[str]:
    columns = Columns(model.formula_terms_, records_of(paths))
    periods, is_judged, _ = model.evidence(1 - LEVEL)
    p_values = model.anova_.iloc[:, -1].reindex(list(model.formula_terms_.columns))
    is_clear = pd.Series(are_clear(p_values.to_numpy()), p_values.index)
    for term, places in model.formula_terms_.columns.items():
        judged = {place: [own for own in periods if own.column == place] for place in places if is_judged[place]}
        named = [place for place in places if not columns.names_somebody(model.terms_[place])]
        if any(judged.values()):
            yield f"The paths differ by {term} ({_test(model, term)})."
            for place in named:
                subject = columns.subject(model.terms_[place])
                if judged.get(place):
                    yield _effects(model, subject, judged[place])
                elif place in judged:
                    yield f"{subject} makes no clear difference in any period."
        elif judged and is_clear[term]:
            yield f"The paths differ by {term} ({_test(model, term)}), but no single state and period stands out."
        elif judged:
            among = f" Among {p_values.count()} tests, such a p-value may be chance." * bool(p_values[term] <= LEVEL)
            yield f"There is no clear evidence that the paths differ by {term} ({_test(model, term)}).{among}"
        yield from (columns.too_few(model.terms_[place]) for place in named if not is_judged[place])
        if len(named) < len(places):
            yield f"The effects of the single levels of {term} would name individuals. They are in effects.csv."


def section(model: StateRegression, paths: Trajectories) -> Iterator[Block]:
    yield table("Tests", "The share of the variance that each term adds to all the others, and its test.", model.anova_)
    columns = Columns(model.formula_terms_, records_of(paths))
    reading = (
        "A curve is thick in the periods of clear difference. Elsewhere it may ripple around a sharp change, and so "
        "may its simultaneous 95% band."
    )
    names = [name for name in model.terms_[1:] if not columns.names_somebody(name)]
    for name in names[:MAX_DRAWN_COLUMNS]:
        adds = f"{columns.subject(name)} goes with this change in each state's probability. "
        yield picture(f"Effect of {name}", adds + reading, plot.effects(model, name))
