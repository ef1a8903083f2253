"""The parameters of a chain with log-linear rates, and the vector of the free ones that the optimiser moves."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from cfda_jax.errors import DataError, show
from cfda_jax.kernels.markov.rates import FirstStates, RateModel
from cfda_jax.markov.bfgs import Point
from cfda_jax.markov.chain.intervals import IntervalRules
from cfda_jax.markov.chain.jumps import Jumps
from cfda_jax.markov.chain.misreading import starting_first_states, starting_misreadings
from cfda_jax.markov.counts import MAX_PARAMETERS
from cfda_jax.markov.uncertainty import Uncertainty

# A refusal names so many jumps at most.
MAX_NAMED_JUMPS = 20


class Structure(NamedTuple):
    """What the user has said of the jumps, in the states' labels."""

    allowed: Any = None
    exact_states: Any = ()
    columns_by_jump: dict[Any, list[int]] | None = None
    """If the jumps have formulas of their own, the numbers of the columns in each."""
    misclassification: Any = None


class Uncertainties(NamedTuple):
    """The uncertainty of each kind of parameter. A parameter that is not free has none."""

    coefficients: Uncertainty
    misreading_logits: Uncertainty
    first_logits: Uncertainty


def _free_coefficients(
    jumps: Jumps, rules: IntervalRules, columns_by_jump: dict[Any, list[int]] | None
) -> Bool[np.ndarray, "jump column"]:
    """Mark the coefficients that are fitted. Whatever its formula, a jump has a rate of its own in each period."""
    n_terms = len(rules.terms.names)
    is_free = np.ones((jumps.n_jumps, n_terms + len(rules.change_times)), bool)
    if columns_by_jump is None:
        return is_free
    is_free[:, 1:n_terms] = False
    labels = jumps.labels
    for jump, columns in columns_by_jump.items():
        if jump not in labels:
            names = map(jumps.name, range(min(MAX_NAMED_JUMPS, jumps.n_jumps)))
            raise DataError(
                f"There is a formula for the jump {show(jump)}, which the model does not have.",
                f"Its jumps are from {'; '.join(names)}.",
            )
        is_free[labels.index(jump), columns] = True
    return is_free


class Parameters:
    """The map between the optimiser's points and chains.

    All parameters are, in order, the coefficients, the logits of the misreadings, and those of the first states. A
    point holds the free ones. The others stay at their starting values.
    """

    def __init__(
        self,
        jumps: Jumps,
        rules: IntervalRules,
        structure: Structure,
        seen_first: Float[np.ndarray, " state"],
        n_individuals: float,
    ) -> None:
        self._jumps = jumps
        self._at_visits = rules.at_visits
        self._misreadings = starting_misreadings(jumps, structure.misclassification)
        self.is_free_coefficient = _free_coefficients(jumps, rules, structure.columns_by_jump)

        self._first_states: FirstStates | None = None
        first_logits = np.zeros(0)
        is_free_first_logit = np.zeros(0, bool)
        if rules.misreads_first:
            self._first_states, is_free_first_logit = starting_first_states(
                seen_first, self._misreadings, n_individuals
            )
            first_logits = self._first_states.logits

        self._n_coefficients = self.is_free_coefficient.size
        self._n_misreadings = len(self._misreadings.logits)
        self._starting_values = np.concatenate([np.zeros(self._n_coefficients), self._misreadings.logits, first_logits])
        is_free = [self.is_free_coefficient.ravel(), np.ones(self._n_misreadings, bool), is_free_first_logit]
        self.free = np.flatnonzero(np.concatenate(is_free))
        """The positions of the free parameters among all."""
        self._refuse_too_many()

    def _refuse_too_many(self) -> None:
        if len(self.free) <= MAX_PARAMETERS:
            return
        n_jumps, n_columns = self.is_free_coefficient.shape
        cause = f"{n_jumps:,} jumps x {n_columns} columns are over {MAX_PARAMETERS:,} parameters."
        remedy = "Allow fewer jumps, or use fewer terms."
        if self._at_visits:
            raise DataError(cause, f'{remedy} Or give observation="exact".', f"{remedy} Or give --exact-times.")
        raise DataError(cause, remedy, remedy)

    def _split(self, all_parameters: np.ndarray) -> list[np.ndarray]:
        """Split the first axis into the coefficients, the logits of the misreadings, and those of the first states."""
        return np.split(all_parameters, [self._n_coefficients, self._n_coefficients + self._n_misreadings])

    def start(self, log_rates: Float[np.ndarray, " jump"]) -> Point:
        """Give the point with these log rates, no effects, and the starting logits."""
        coefficients = np.zeros(self.is_free_coefficient.shape)
        coefficients[:, 0] = log_rates
        return np.append(coefficients, self._starting_values[self._n_coefficients :])[self.free]

    def model_at(self, point: Point) -> RateModel:
        """Give the chain at a point, in the form that the kernels take."""
        all_parameters = self._starting_values.copy()
        all_parameters[self.free] = point
        coefficients, misreading_logits, first_logits = self._split(all_parameters)
        return self._jumps.kernel_model(
            coefficients.reshape(self.is_free_coefficient.shape),
            self._at_visits,
            self._misreadings._replace(logits=misreading_logits),
            self._first_states._replace(logits=first_logits) if self._first_states else None,
        )

    def among_free(self, matrix: Float[np.ndarray, "all all"]) -> Float[np.ndarray, "parameter parameter"]:
        """Keep the rows and the columns of the free parameters."""
        return matrix[np.ix_(self.free, self.free)]

    def uncertainties(self, uncertainty: Uncertainty) -> Uncertainties:
        """Split the uncertainty of a point by the kinds of parameter."""
        point_to_all = np.zeros((len(self._starting_values), len(self.free)))
        point_to_all[self.free, np.arange(len(self.free))] = 1
        return Uncertainties._make(map(uncertainty.transformed, self._split(point_to_all)))
