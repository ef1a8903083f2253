"""What a report says about a Markov chain."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import cfda_jax.plot as plot
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.data.time_text import unit_sentence
from cfda_jax.errors import show
from cfda_jax.markov.chain.misreading import seen_states
from cfda_jax.markov.chain.model import MarkovChain
from cfda_jax.report import taken
from cfda_jax.report.blocks import Block, picture, table
from cfda_jax.report.columns import Columns
from cfda_jax.report.evidence import judged_ratios, of_the_unclear, ratio_text
from cfda_jax.report.sections import MAX_DRAWN_STATES
from cfda_jax.wording import fine_percent, joined

# The misread path that is shown is sought among so many.
SEARCHED = 2000


def _misreadings(model: MarkovChain, paths: Trajectories) -> Iterator[Block]:
    reading = "The chance that the row's true state is seen as the column's."
    yield table("Misclassification", reading, model.misclassification_)
    first_visit = "A path's first state " + ("is taken as true." if model.exact_first_visit else "may be misread too.")
    yield table("Its standard errors", first_visit, model.misclassification_errors_)
    known = model.complete_cases(paths)
    some = known[np.flatnonzero(known.weights > 0)[:SEARCHED]]
    owners, _, codes = seen_states(records_of(some).in_states(model.states_))
    is_misread = pd.Index(model.states_, tupleize_cols=False)[codes] != model.true_states(some)["most_likely"].array
    row = np.bincount(owners, is_misread).argmax()
    reading = (
        f"Of {len(owners):,} visits of {len(some):,} individuals, {is_misread.sum():,} were most likely misread. "
        "This individual has the most. A dot's area is the probability of that true state."
    )
    yield picture("As seen, and as it probably was", reading, plot.true_states(model, some[[row]]))


def section(model: MarkovChain, paths: Trajectories, passage: tuple[str, pd.DataFrame] | None) -> Iterator[Block]:
    has_changes = len(model.periods_) > 1
    scale = records_of(paths).scale
    for_whom = f" They are for {model.describe_profile()}." * bool(model.formula)
    for name, time in model.periods_:
        when = f" {name}" * has_changes
        reading = f"The rate of the jump from the row's state to the column's.{for_whom}{unit_sentence(scale)}"
        yield table(f"Rates{when}", reading, model.generator(time))
        reading = "A rate that the data do not determine has none that is finite."
        yield table(f"Their standard errors{when}", reading, model.generator_errors(time))
    if len(ratios := model.hazard_ratios()):
        reading = "By how much one unit of a term multiplies the rate of each jump, with its 95% interval."
        columns = Columns(model.formula_terms_, records_of(paths))
        if not any(map(columns.names_somebody, ratios.index.unique("term"))):
            yield picture("Hazard ratios", reading, plot.hazard_ratios(model))
        yield table("Hazard ratios in numbers", "The bounds are those of the 95% intervals.", ratios, 200)
    if model.misclassification is not None:
        yield from _misreadings(model, paths)
    if passage:
        reading = "By first state, the mean time until then, which is infinite if it may never come."
        reading += unit_sentence(scale)
        reading += " The other columns give the chance within a time." * (passage[1].shape[1] > 1)
        yield table(passage[0], reading, passage[1].rename(columns=lambda name: name.replace("_", " ")))
    if len(model.states_) <= MAX_DRAWN_STATES:
        reading = "Where a dashed line leaves its band, the model fits poorly."
        lag = " The state at the last visit lags behind the true one." * (model.observation_ == "visits")
        yield picture("Fit", reading + lag, plot.chain_fit(model, paths))
        reading = f"Arrows give the probability of the next state, and brackets the mean sojourn.{for_whom}"
        reading += unit_sentence(scale)
        reading += f" They hold {model.periods_[0].name}." * has_changes
        yield picture("The chain", reading, plot.transition_graph(model))


def _ratios(model: MarkovChain, paths: Trajectories) -> Iterator[str]:
    """All hazard ratios and changes are judged together."""
    columns = Columns(model.formula_terms_, records_of(paths))
    by_term = model.effects_.groupby(level="term", sort=False)
    logs = {columns.subject(str(term)): own.droplevel("term") for term, own in by_term}
    logs |= {f"The change at time {show(time)}": effects for time, effects in model.change_effects_.items()}
    personal = {columns.subject(str(term)) for term, _ in by_term if columns.names_somebody(str(term))}
    if not logs:
        return
    ratios = judged_ratios(pd.concat(logs))
    for subject in logs:
        if subject in personal:
            continue
        own = ratios.loc[subject]
        parts = [
            f"from {show(before)} to {show(after)} by {ratio_text(*bounded)}"
            for (before, after), (*bounded, _) in own[own["is_clear"]].iterrows()
        ]
        yield f"{subject} multiplies the rate {joined(parts)}." if parts else f"{subject} changes no rate clearly."
    if not ratios["is_clear"].all():
        yield of_the_unclear(ratios, "ratios of rates")


def findings(model: MarkovChain, paths: Trajectories) -> Iterator[str]:
    fitted = f"A Markov chain was fitted, with -2 log-likelihood {-2 * model.log_likelihood_:,.3f}."
    fitted += " It has not converged." * (not model.converged_)
    yield " ".join([fitted, *taken.of_observation(model)])
    yield " ".join([*taken.of_errors(model), *taken.of_unit(model.unit_)])
    if model.formula:
        yield f"Rates and forecasts are for {model.describe_profile()}, unless they name other covariates."
    yield from _ratios(model, paths)
    if model.misclassification is not None:
        parts = [f"{show(true)} as {show(seen)} at {fine_percent(chance)}" for true, seen, chance in model.misreadings_]
        yield f"By this model, states are misread: {joined(parts)} of the visits in the true state."
