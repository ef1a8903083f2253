"""The jumps that a chain may make."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cfda_jax.data.aliases import Label, States
from cfda_jax.data.labels import labels_of
from cfda_jax.data.reach import reaches
from cfda_jax.data.records import Records
from cfda_jax.errors import DataError, listing, show
from cfda_jax.kernels.markov.rates import FirstStates, Intervals, Misreadings, RateModel
from cfda_jax.markov.chain.intervals import Spans

NO_MISREADINGS = Misreadings(true_states=np.zeros(0, int), seen_states=np.zeros(0, int), logits=np.zeros(0))
# A refusal names so many states at most.
MAX_NAMED_STATES = 12


class Jumps(NamedTuple):
    """The jumps of a chain, each from its origin to its target."""

    states: States
    origins: Int[np.ndarray, " jump"]
    targets: Int[np.ndarray, " jump"]
    is_exact: Bool[np.ndarray, " state"]
    """Whether a record of the state gives the exact time at which it was entered, even among visits."""

    @property
    def n_jumps(self) -> int:
        return len(self.origins)

    @property
    def labels(self) -> list[tuple[Label, Label]]:
        """The labels of each jump's origin and target."""
        codes = zip(self.origins, self.targets, strict=True)
        return [(self.states[origin], self.states[target]) for origin, target in codes]

    def name(self, jump: int) -> str:
        """Name a jump for a message, as in "1 to 2"."""
        return f"{show(self.states[self.origins[jump]])} to {show(self.states[self.targets[jump]])}"

    def matrix(self, values: Float[np.ndarray, "*batch jump"] | float) -> Float[np.ndarray, "*batch from to"]:
        """Put a value for each jump in a matrix, which is 0 elsewhere."""
        n_states = len(self.states)
        batch_shape = np.shape(values)[:-1]
        matrix = np.zeros((*batch_shape, n_states, n_states))
        matrix[..., self.origins, self.targets] = values
        return matrix

    def kernel_model(
        self,
        coefficients: Float[np.ndarray, "jump column"],
        at_visits: bool,
        misreadings: Misreadings = NO_MISREADINGS,
        first_states: FirstStates | None = None,
    ) -> RateModel:
        """Make the chain with these jumps and parameters, in the form that the kernels take."""
        return RateModel(self.origins, self.targets, self.is_exact, coefficients, misreadings, first_states, at_visits)

    def possible_pairs(self, at_visits: bool) -> Bool[np.ndarray, "from to"]:
        """Tell which state a record can have after which. Any number of jumps may lie between two visits."""
        stays_or_jumps = self.matrix(1.0) + np.eye(len(self.states)) > 0
        return reaches(stays_or_jumps) if at_visits else stays_or_jumps

    def refuse_impossible_pairs(self, records: Records, intervals: Intervals | Spans, at_visits: bool) -> None:
        """Raise if these jumps cannot lead from some record's state to that of the next."""
        is_impossible = ~self.possible_pairs(at_visits)[intervals.before, intervals.after] & (intervals.after >= 0)
        if not is_impossible.any():
            return
        before = intervals.before[is_impossible][0]
        after = intervals.after[is_impossible][0]
        owners = np.unique(intervals.owners[(intervals.before == before) & (intervals.after == after)])
        cause = (
            f"State {show(self.states[before])} is followed by {show(self.states[after])} "
            f"({records.name(owners)}), which the allowed jumps cannot join."
        )
        if is_impossible.sum() > len(owners):
            cause += f" So it is with {is_impossible.sum():,} pairs of records in all."
        raise DataError(
            cause, "Add a jump to allowed=, or correct these paths.", "Add a jump to --allowed, or correct these paths."
        )


def name_the_states(states: States) -> str:
    """Word the way out of a refusal of an unknown state."""
    return f"The states are {listing(states, MAX_NAMED_STATES)}."


def _refuse_unknown_states(states: States, labels: list[Label], parameter: str) -> None:
    unknown = [label for label in dict.fromkeys(labels) if label not in states]
    if unknown:
        raise DataError(f"{parameter} names {listing(unknown)}, which is no state.", name_the_states(states))


def _is_pair_of_different_labels(pair: Any) -> bool:
    if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
        return False
    return bool(pair[0] != pair[1])


def coded_pairs(states: States, given: Any, parameter: str) -> Bool[np.ndarray, "from to"]:
    """Check the pairs of states that the user gave as a parameter of this name, and mark them in a matrix."""
    pairs = list(given) if np.iterable(given) else [given]
    if not all(map(_is_pair_of_different_labels, pairs)):
        raise DataError(f"{parameter} is {show(given)}.", "Give pairs of different states, such as [(1, 2), (2, 3)].")
    _refuse_unknown_states(states, [label for pair in pairs for label in pair], parameter)
    is_given = np.zeros((len(states), len(states)), bool)
    for before, after in pairs:
        is_given[states.index(before), states.index(after)] = True
    return is_given


def choose_jumps(states: States, seen_pairs: Float[np.ndarray, "from to"], allowed: Any, exact_states: Any) -> Jumps:
    """Take the `allowed` jumps, or by default those between the states that were seen to follow one another."""
    if allowed is None:
        is_allowed = (seen_pairs > 0) & ~np.eye(len(states), dtype=bool)
    else:
        is_allowed = coded_pairs(states, allowed, "allowed")
    exact_labels = labels_of(exact_states)
    _refuse_unknown_states(states, exact_labels, "exact_states")
    origins, targets = np.nonzero(is_allowed)
    return Jumps(states, origins, targets, is_exact=np.array([label in exact_labels for label in states]))
