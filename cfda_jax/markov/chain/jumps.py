"""The jumps that a chain may make."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cfda_jax.data.aliases import Label, States
from cfda_jax.data.labels import labels_of
from cfda_jax.data.reach import reaches
from cfda_jax.data.records import Records
from cfda_jax.errors import DataError, listing, show
from cfda_jax.kernels.markov.rates import FirstStates, Intervals, Misreadings, RateModel
from cfda_jax.markov.chain.intervals import Spans

NO_MISREADINGS = Misreadings(np.zeros(0, int), np.zeros(0, int), np.zeros(0))


class Jumps(NamedTuple):
    """What a chain may do."""

    states: States
    origins: np.ndarray
    targets: np.ndarray
    dated: np.ndarray
    """By state, whether a record dates the jump into it."""

    def matrix(self, values: np.ndarray | float) -> Float[np.ndarray, "*batch from to"]:
        table = np.zeros((*np.shape(values)[:-1], len(self.states), len(self.states)))
        table[..., self.origins, self.targets] = values
        return table

    @property
    def labels(self) -> list[tuple[Label, Label]]:
        return [
            (self.states[origin], self.states[target])
            for origin, target in zip(self.origins, self.targets, strict=True)
        ]

    def model(
        self,
        coefficients: np.ndarray,
        misreadings: Misreadings | None,
        at_visits: bool,
        first_states: FirstStates | None = None,
    ) -> RateModel:
        misreadings = misreadings or NO_MISREADINGS
        return RateModel(self.origins, self.targets, self.dated, coefficients, misreadings, first_states, at_visits)

    def name(self, jump: int) -> str:
        return f"{show(self.states[self.origins[jump]])} to {show(self.states[self.targets[jump]])}"

    def possible(self, at_visits: bool) -> Bool[np.ndarray, "from to"]:
        """Which state a record can have after which."""
        direct = self.matrix(1.0) + np.eye(len(self.states))
        return reaches(direct > 0) if at_visits else direct > 0

    def check(self, records: Records, intervals: Intervals | Spans, at_visits: bool) -> None:
        if (bad := ~self.possible(at_visits)[intervals.before, intervals.after] & (intervals.after >= 0)).any():
            before, after = intervals.before[bad][0], intervals.after[bad][0]
            who = np.unique(intervals.owners[(intervals.before == before) & (intervals.after == after)])
            raise DataError(
                f"State {show(self.states[before])} is followed by {show(self.states[after])} "
                f"({records.name(who)}), which the allowed jumps cannot join."
                + (f" So it is with {bad.sum():,} pairs of records in all." if bad.sum() > len(who) else ""),
                "Add a jump to allowed=, or correct these paths.",
                "Add a jump to --allowed, or correct these paths.",
            )


def _refuse_unknown(states: States, labels: list[Label], name: str) -> None:
    if unknown := [label for label in dict.fromkeys(labels) if label not in states]:
        raise DataError(
            f"{name} names {listing(unknown)}, which is no state.", f"The states are {listing(states, 12)}."
        )


def coded_pairs(states: States, given: Any, name: str) -> Bool[np.ndarray, "from to"]:
    pairs = list(given) if np.iterable(given) else [given]
    if any(not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2 or pair[0] == pair[1] for pair in pairs):
        raise DataError(f"{name} is {show(given)}.", "Give pairs of different states, such as [(1, 2), (2, 3)].")
    _refuse_unknown(states, [label for pair in pairs for label in pair], name)
    table = np.zeros((len(states), len(states)), bool)
    for before, after in pairs:
        table[states.index(before), states.index(after)] = True
    return table


def jumps_of(states: States, seen: np.ndarray, allowed: Any, exact_states: Any) -> Jumps:
    """By default the jumps between the states that were `seen` to follow one another."""
    table = (
        (seen > 0) & ~np.eye(len(states), dtype=bool) if allowed is None else coded_pairs(states, allowed, "allowed")
    )
    _refuse_unknown(states, dated := labels_of(exact_states), "exact_states")
    origins, targets = np.nonzero(table)
    return Jumps(states, origins, targets, np.array([label in dated for label in states]))
