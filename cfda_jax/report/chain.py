"""What a report says and shows of a Markov chain."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import cfda_jax.plot as plot
from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.time_text import length_text, unit_sentence
from cfda_jax.errors import show
from cfda_jax.markov.chain.intervals import seen_states
from cfda_jax.markov.chain.model import MarkovChain
from cfda_jax.report import choices
from cfda_jax.report.blocks import MAX_DRAWN_STATES, Block, picture, table
from cfda_jax.report.columns import ColumnWording
from cfda_jax.report.content import FirstPassage
from cfda_jax.report.evidence import judged_ratios, ratio_text, unclear_ratios_sentence
from cfda_jax.report.phrases import spaced, state_text
from cfda_jax.wording import fine_percent, joined

# The misread path that is shown is sought among so many.
MAX_SEARCHED_PATHS = 2000
MAX_LISTED_RATIOS = 200
MAX_TOLD_SHARES = 3


def findings(model: MarkovChain, paths: Trajectories, passage: FirstPassage | None = None) -> Iterator[str]:
    """Say how the chain was fitted, what clearly changes its rates, and how its states are misread."""
    sentences = [f"A Markov chain was fitted, with -2 log-likelihood {-2 * model.log_likelihood_:,.3f}."]
    if not model.converged_:
        sentences.append("It has not converged.")
    yield " ".join([*sentences, *choices.observation(model)])
    yield " ".join([*choices.standard_errors(model), *choices.design_unit(model.unit_)])
    if model.formula:
        yield f"Rates and forecasts are for {model.describe_profile()}, unless they name other covariates."
    if passage is not None and passage.contradictions:
        yield _contradiction_sentences(model, passage, records_of(paths).scale)
    yield from _ratio_findings(model, paths)
    if model.misclassification is not None:
        misreadings = joined(
            f"{show(misreading.true)} as {show(misreading.seen)} at {fine_percent(misreading.probability)}"
            for misreading in model.misreadings_
        )
        yield f"By this model, states are misread: {misreadings} of the visits in the true state."


def _contradiction_sentences(model: MarkovChain, passage: FirstPassage, scale: TimeScale) -> str:
    """Give the observed shares in place of the chances that they contradict, and say what follows for the chain."""
    usual_first = sorted(passage.contradictions, key=lambda contradiction: -model.initial_[contradiction.origin])
    at_least = "at least " if model.observation_ == "visits" else ""
    shares = [
        f"{at_least}{fine_percent(share)} within {length_text(within, scale, digits=4)} from {state_text(origin)}"
        for origin, within, share, _ in usual_first[:MAX_TOLD_SHARES]
    ]
    sides = dict.fromkeys("lower" if contradiction.is_too_low else "higher" for contradiction in usual_first)
    targets = " or ".join(map(state_text, passage.targets))
    cohort = ", whatever their covariates" if model.formula else ""
    return (
        f"The chain misjudges how soon {targets} is reached. Of those who were observed{cohort}, the share that got "
        f"there was {joined(shares)}, with unfinished paths allowed for. The chain's chances are clearly "
        f"{' or '.join(sides)}, so they are not quoted. It takes the rate of leaving a state to be the same however "
        "long someone has waited, which fails where some are quick and others slow, or where waits have a set length. "
        "Quote the observed shares, and treat its other forecasts with care."
    )


def _ratio_findings(model: MarkovChain, paths: Trajectories) -> Iterator[str]:
    """Say which rates each covariate and each change time clearly multiplies. All these are judged together."""
    wording = ColumnWording(model.formula_terms_, records_of(paths))
    log_ratios_by_subject = {}
    personal_subjects = set()
    for column, effects in model.effects_.groupby(level="term", sort=False):
        subject = wording.subject(str(column))
        log_ratios_by_subject[subject] = effects.droplevel("term")
        if wording.names_somebody(str(column)):
            personal_subjects.add(subject)
    for time, effects in model.change_effects_.items():
        log_ratios_by_subject[f"The change at time {show(time)}"] = effects
    if not log_ratios_by_subject:
        return

    ratios = judged_ratios(pd.concat(log_ratios_by_subject))
    for subject in log_ratios_by_subject:
        if subject not in personal_subjects:
            yield _ratio_sentence(subject, ratios.loc[subject])
    if not ratios["is_clear"].all():
        yield unclear_ratios_sentence(ratios, "ratios of rates")


def _ratio_sentence(subject: str, ratios_by_jump: pd.DataFrame) -> str:
    phrases = []
    for row in ratios_by_jump[ratios_by_jump["is_clear"]].itertuples():
        before, after = row.Index
        phrases.append(f"from {show(before)} to {show(after)} by {ratio_text(row.ratio, row.lower, row.upper)}")
    if not phrases:
        return f"{subject} changes no rate clearly."
    return f"{subject} multiplies the rate {joined(phrases)}."


def section(model: MarkovChain, paths: Trajectories, passage: FirstPassage | None) -> Iterator[Block]:
    """Yield the rates, the hazard ratios, any misreadings and first passage, and pictures of the chain and its fit."""
    scale = records_of(paths).scale
    yield from _rate_tables(model, scale)
    yield from _hazard_ratio_blocks(model, paths)
    if model.misclassification is not None:
        yield from _misclassification_tables(model)
        yield _most_misread_picture(model, paths)
    if passage is not None:
        yield _passage_table(passage, scale)
    if len(model.states_) <= MAX_DRAWN_STATES:
        yield _fit_picture(model, paths)
        yield _graph_picture(model, scale)


def _profile_and_unit(model: MarkovChain, scale: TimeScale) -> str:
    """Give the sentences that end a caption on rates: for which covariates they hold, and in which unit of time."""
    profile = f" They are for {model.describe_profile()}." if model.formula else ""
    return profile + unit_sentence(scale)


def _rate_tables(model: MarkovChain, scale: TimeScale) -> Iterator[Block]:
    rates_caption = f"The rate of the jump from the row's state to the column's.{_profile_and_unit(model, scale)}"
    errors_caption = "A rate that the data do not determine has none that is finite."
    periods = model.periods_
    for period in periods:
        when = f" {period.name}" if len(periods) > 1 else ""
        yield table(f"Rates{when}", rates_caption, model.generator(period.time))
        yield table(f"Their standard errors{when}", errors_caption, model.generator_errors(period.time))


def _hazard_ratio_blocks(model: MarkovChain, paths: Trajectories) -> Iterator[Block]:
    ratios = model.hazard_ratios()
    if not len(ratios):
        return
    wording = ColumnWording(model.formula_terms_, records_of(paths))
    # The page withholds names from its text, but cannot from a picture.
    if not any(wording.names_somebody(column) for column in ratios.index.unique("term")):
        caption = "By how much one unit of a term multiplies the rate of each jump, with its 95% interval."
        yield picture("Hazard ratios", caption, plot.hazard_ratios(model))
    yield table("Hazard ratios in numbers", "The bounds are those of the 95% intervals.", ratios, MAX_LISTED_RATIOS)


def _misclassification_tables(model: MarkovChain) -> Iterator[Block]:
    caption = "The chance that the row's true state is seen as the column's."
    yield table("Misclassification", caption, model.misclassification_)
    first_state = "is taken as true" if model.exact_first_visit else "may be misread too"
    yield table("Its standard errors", f"A path's first state {first_state}.", model.misclassification_errors_)


def _most_misread_picture(model: MarkovChain, paths: Trajectories) -> Block:
    """Draw the individual with the most visits whose likeliest true state is not the one that was seen."""
    complete = model.complete_cases(paths)
    searched = complete[np.flatnonzero(complete.weights > 0)[:MAX_SEARCHED_PATHS]]
    owners, _, seen_codes = seen_states(records_of(searched).in_states(model.states_))
    seen = pd.Index(model.states_, tupleize_cols=False)[seen_codes]
    is_misread = seen != model.true_states(searched)["most_likely"].array
    most_misread = np.bincount(owners, is_misread).argmax()
    caption = (
        f"Of {len(owners):,} visits of {len(searched):,} individuals, {is_misread.sum():,} were most likely misread. "
        "This individual has the most. A dot's area is the probability of that true state."
    )
    return picture("As seen, and as it probably was", caption, plot.true_states(model, searched[[most_misread]]))


def _passage_table(passage: FirstPassage, scale: TimeScale) -> Block:
    caption = f"By first state, the mean time until then, which is infinite if it may never come.{unit_sentence(scale)}"
    if len(passage.table.columns) > 1:
        caption += " The other columns give the chance within a time."
    if passage.contradictions:
        caption += (
            " Where the data contradict a chance, it is blank, and the observed share stands in a further column."
        )
    return table(passage.title, caption, passage.table.rename(columns=spaced))


def _fit_picture(model: MarkovChain, paths: Trajectories) -> Block:
    caption = "Where a dashed line leaves its band, the model fits poorly."
    if model.observation_ == "visits":
        caption += " The state at the last visit lags behind the true one."
    return picture("Fit", caption, plot.chain_fit(model, paths))


def _graph_picture(model: MarkovChain, scale: TimeScale) -> Block:
    caption = "Arrows give the probability of the next state, and brackets the mean sojourn."
    caption += _profile_and_unit(model, scale)
    periods = model.periods_
    if len(periods) > 1:
        caption += f" They hold {periods[0].name}."
    return picture("The chain", caption, plot.transition_graph(model))
