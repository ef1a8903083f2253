"""States that may be misread at a visit: the chances of that, and the true states behind what was seen."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from cfda_jax.data.changes import by_id_and_time
from cfda_jax.data.labels import label_index
from cfda_jax.data.ragged import run_starts
from cfda_jax.data.records import NO_STATE, Records
from cfda_jax.engine.passes import map_rows
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, listing
from cfda_jax.kernels.markov.rates import FirstStates, Intervals, Misreadings, RateModel, TrueStates, true_states
from cfda_jax.markov.chain.interval_rows import PADDING, in_rows, row_layout
from cfda_jax.markov.chain.intervals import IntervalRules, cut_into_intervals, seen_states
from cfda_jax.markov.chain.jumps import NO_MISREADINGS, Jumps, coded_pairs
from cfda_jax.markov.uncertainty import Uncertainty

# A fit starts from these log odds of each misreading.
START_LOGIT = -2.5
# These are the log odds of a first state that no first visit can stand for. A new path may yet start there.
UNSEEN_LOGIT = -30.0
# If the first visits of so many all show one state, they were chosen for it.
LEAST_ENTRANTS = 30
# The true states are inferred for so many rows of intervals at a time.
ROWS_AT_ONCE = 256


class Misclassification(NamedTuple):
    """The fitted misreadings."""

    misreadings: Misreadings
    matrix: Float[np.ndarray, "true seen"]
    """The emission matrix E."""
    errors: Float[np.ndarray, "true seen"]
    """The standard errors of E, which are infinite for a misreading that the data do not determine."""
    first_states: FirstStates | None = None
    """None if first visits are taken as rightly read."""


def fitted_misclassification(runner: Runner, model: RateModel, logit_uncertainty: Uncertainty) -> Misclassification:
    """Compute a fitted chain's emission matrix, and its errors by the delta method."""
    misreadings = model.misreadings
    matrix = runner.run(Misreadings.emission_matrix, misreadings, n_states=model.n_states)

    # The logit of reading x as y moves only row x of log E: the entry y by 1 - E[x, y], and the others by -E[x, y].
    codes = np.arange(model.n_states)
    is_its_row = codes[:, None, None] == misreadings.true_states
    is_its_column = codes[:, None] == misreadings.seen_states
    log_gradients = is_its_row * (is_its_column - matrix[misreadings.true_states, misreadings.seen_states])

    is_misreading = (matrix > 0) & ~np.eye(model.n_states, dtype=bool)
    is_undetermined = np.isinf(logit_uncertainty.errors(log_gradients)) & is_misreading
    errors = np.where(is_undetermined, np.inf, matrix * logit_uncertainty.finite_errors(log_gradients))
    return Misclassification(misreadings, matrix, errors, model.first_states)


def starting_misreadings(jumps: Jumps, pairs: Any) -> Misreadings:
    """Check the user's pairs of true and seen states, and give them the logits from which a fit starts."""
    if pairs is None:
        return NO_MISREADINGS
    true_codes, seen_codes = np.nonzero(coded_pairs(jumps.states, pairs, "misclassification"))
    exact_states = [jumps.states[code] for code in np.union1d(true_codes, seen_codes) if jumps.is_exact[code]]
    if exact_states:
        raise DataError(
            f"State {listing(exact_states)} is dated exactly, so it cannot be misread or be seen by mistake.",
            "Take it out of misclassification= or of exact_states=.",
            "Take it out of --misclassification or of --exact-states.",
        )
    return Misreadings(true_codes, seen_codes, logits=np.full(len(true_codes), START_LOGIT))


def starting_first_states(
    seen_weights: Float[np.ndarray, " state"], misreadings: Misreadings, n_individuals: float
) -> tuple[FirstStates, Bool[np.ndarray, " state"]]:
    """Guess the true first states from the weight of those that were seen, and mark the logits that are free."""
    # A state is possible if it was seen, or may have been misread as one that was.
    is_possible = seen_weights > 0
    leads_to_seen = seen_weights[misreadings.seen_states] > 0
    is_possible[np.asarray(misreadings.true_states)[leads_to_seen]] = True
    odds = seen_weights / seen_weights.max() + np.exp(START_LOGIT)
    logits = np.where(is_possible, np.log(odds), UNSEEN_LOGIT)

    commonest = int(seen_weights.argmax())
    was_chosen_for_it = np.count_nonzero(seen_weights) == 1 and n_individuals >= LEAST_ENTRANTS
    entry = commonest if was_chosen_for_it else NO_STATE
    # The commonest state is the reference, whose logit stays.
    is_free = is_possible & (np.arange(len(seen_weights)) != commonest)
    return FirstStates(logits, entry=np.array(entry)), is_free


def _infer_in_order(runner: Runner, intervals: Intervals, model: RateModel) -> TrueStates:
    """Run the recursions on rows of intervals, and put their results back in the intervals' order."""
    layout = row_layout(intervals)
    by_row = map_rows(runner, true_states, in_rows(intervals, layout), model, ROWS_AT_ONCE)
    is_interval = layout != PADDING
    order = np.argsort(layout[is_interval])
    return TrueStates._make(field[is_interval][order] for field in by_row)


def infer_true_states(runner: Runner, records: Records, intervals: Intervals, model: RateModel) -> TrueStates:
    """Infer the true state at the end of each interval, or raise if the model cannot explain what was seen."""
    inferred = _infer_in_order(runner, intervals, model)
    if inferred.is_possible.all():
        return inferred
    owners = np.unique(intervals.owners[~inferred.is_possible])
    cause = f"The allowed jumps and misreadings cannot explain what was seen of {records.name(owners)}."
    if model.first_states is None:
        cause += " A path's first state is taken as true."
    raise DataError(
        cause,
        "Add to allowed= or misclassification=, or correct these paths.",
        "Add to --allowed or --misclassification, or correct these paths.",
    )


def true_state_table(runner: Runner, records: Records, rules: IntervalRules, model: RateModel) -> pd.DataFrame:
    """Tabulate the most likely state and the probability of each at all visits, also of paths without weight."""
    records = replace(records, weights=np.ones(len(records)))
    seen = seen_states(records)

    # A first visit that cannot be misread keeps the state that was seen.
    most_likely = seen.codes
    probabilities = np.eye(len(records.states))[seen.codes]
    is_inferred = ~run_starts(seen.owners) | rules.misreads_first
    if is_inferred.any():
        intervals = cut_into_intervals(records, rules)
        inferred = infer_true_states(runner, records, intervals, model)
        ends_at_visit = intervals.after >= 0
        most_likely[is_inferred] = inferred.most_likely[ends_at_visit]
        probabilities[is_inferred] = inferred.probabilities[ends_at_visit]

    index = by_id_and_time(records.ids[seen.owners], seen.times)
    table = pd.DataFrame(probabilities, index, label_index(records.states, None))
    table.insert(0, "most_likely", label_index(records.states)[most_likely])
    return table
