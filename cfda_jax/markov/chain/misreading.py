"""States that may be misread at a visit: the chances of that, and the true states behind what was seen."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from cfda_jax.data.changes import by_id_and_time
from cfda_jax.data.labels import label_index
from cfda_jax.data.ragged import run_starts
from cfda_jax.data.records import Records
from cfda_jax.engine.passes import map_rows
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, listing, show
from cfda_jax.kernels.markov.rates import FirstStates, Intervals, Misreadings, RateModel, TrueStates, true_states
from cfda_jax.markov.bfgs import Uncertainty
from cfda_jax.markov.chain.intervals import Reading, in_rows, intervals_of, places_in_rows, seen_states
from cfda_jax.markov.chain.jumps import NO_MISREADINGS, Jumps, coded_pairs

# A fit starts from these log odds of each misreading.
FIRST_LOGIT = -2.5
# These are the log odds of a first state that no first visit can stand for. A new path may yet start there.
UNSEEN_LOGIT = -30.0
# If the first visits of so many all show one state, they were chosen for it.
LEAST_ENTRANTS = 30
ROWS_AT_ONCE = 256


class Misclassification(NamedTuple):
    misreadings: Misreadings
    matrix: Float[np.ndarray, "true seen"]
    errors: Float[np.ndarray, "true seen"]
    first_states: FirstStates | None = None
    """None if first visits are taken as rightly read."""

    @classmethod
    def of(cls, runner: Runner, found: Misreadings, size: int, uncertainty: Uncertainty) -> "Misclassification":
        matrix = runner.run(Misreadings.emission_matrix, found, n_states=size)
        trues, seens, _ = found
        log_slopes = (np.arange(size)[:, None, None] == trues) * (
            (np.arange(size)[:, None] == seens) - matrix[trues, seens]
        )
        is_loose = np.isinf(uncertainty.errors(log_slopes)) & (matrix > 0) & ~np.eye(size, dtype=bool)
        return cls(found, matrix, np.where(is_loose, np.inf, matrix * uncertainty.finite_errors(log_slopes)))

    def assumptions(self, jumps: Jumps) -> list[str]:
        said = []
        for true, seen in np.argwhere(np.isinf(self.errors)):
            fate = "runs to 0" if self.matrix[true, seen] < 1e-4 else "is not determined"
            said.append(f"the chance of reading {show(jumps.states[true])} as {show(jumps.states[seen])} {fate}")
        return said

    def often_misread(self) -> np.ndarray:
        """The states of which the data do not show that they are more often read rightly than not."""
        return np.flatnonzero(np.diagonal(self.matrix - 2 * self.errors) <= 0.5)


def first_misreadings(jumps: Jumps, pairs: Any) -> Misreadings:
    if pairs is None:
        return NO_MISREADINGS
    trues, seens = np.nonzero(coded_pairs(jumps.states, pairs, "misclassification"))
    if dated := [jumps.states[code] for code in np.union1d(trues, seens) if jumps.dated[code]]:
        raise DataError(
            f"State {listing(dated)} is dated exactly, so it cannot be misread or be seen by mistake.",
            "Take it out of misclassification= or of exact_states=.",
            "Take it out of --misclassification or of --exact-states.",
        )
    return Misreadings(trues, seens, np.full(len(trues), FIRST_LOGIT))


def first_states_of(
    seen: Float[np.ndarray, " state"], misreadings: Misreadings, n_individuals: float
) -> tuple[FirstStates, Bool[np.ndarray, " state"]]:
    """Guess the true first states from the weight of those that were seen, and mark the logits that are free."""
    is_possible = seen > 0
    is_possible[np.asarray(misreadings.true_states)[seen[misreadings.seen_states] > 0]] = True
    commonest = int(seen.argmax())
    logits = np.where(is_possible, np.log(seen / seen.max() + np.exp(FIRST_LOGIT)), UNSEEN_LOGIT)
    is_entry = np.count_nonzero(seen) == 1 and n_individuals >= LEAST_ENTRANTS
    first_states = FirstStates(logits, np.array(commonest if is_entry else -1))
    return first_states, is_possible & (np.arange(len(seen)) != commonest)


def _decoded(runner: Runner, intervals: Intervals, model: RateModel) -> TrueStates:
    """In the intervals' order."""
    places = places_in_rows(intervals)
    decoded = map_rows(runner, true_states, in_rows(intervals, places), model, ROWS_AT_ONCE)
    order = np.argsort(places[places >= 0])
    return TrueStates(*(field[places >= 0][order] for field in decoded))


def refuse_impossible(runner: Runner, records: Records, intervals: Intervals, model: RateModel) -> TrueStates:
    found = _decoded(runner, intervals, model)
    if not found.is_possible.all():
        raise DataError(
            f"The allowed jumps and misreadings cannot explain what was seen of "
            f"{records.name(np.unique(intervals.owners[~found.is_possible]))}."
            + " A path's first state is taken as true."
            * (model.first_states is None),
            "Add to allowed= or misclassification=, or correct these paths.",
            "Add to --allowed or --misclassification, or correct these paths.",
        )
    return found


def true_state_table(runner: Runner, records: Records, reading: Reading, model: RateModel) -> pd.DataFrame:
    records = replace(records, weights=np.ones(len(records)))
    owners, times, best = seen_states(records)
    probabilities = np.eye(len(records.states))[best]
    if (is_inferred := ~run_starts(owners) | reading.misreads_first).any():
        intervals = intervals_of(records, reading)[0]
        found = refuse_impossible(runner, records, intervals, model)
        best[is_inferred] = found.most_likely[intervals.after >= 0]
        probabilities[is_inferred] = found.probabilities[intervals.after >= 0]
    index = by_id_and_time(records.ids[owners], times)
    table = pd.DataFrame(probabilities, index, label_index(records.states, None))
    table.insert(0, "most_likely", label_index(records.states)[best])
    return table
