"""Names what the data do not determine of a chain."""

from collections.abc import Iterator

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from cfda_jax.data.aliases import States
from cfda_jax.errors import listing, show, warn
from cfda_jax.markov.chain.misreading import Misclassification
from cfda_jax.markov.chain.rates import LogLinearRates

# A log rate that lies so far from the median of the determined ones is running off.
RUNAWAY_DISTANCE = 5.0
# An undetermined misreading whose probability is below this is running to 0.
VANISHING_PROBABILITY = 1e-4


def _fate_of_rate(distance_from_median: float) -> str:
    """Say what becomes of an undetermined log rate."""
    if distance_from_median < -RUNAWAY_DISTANCE:
        return "runs to 0"
    if distance_from_median > RUNAWAY_DISTANCE:
        return "runs to infinity"
    return "is not determined"


def undetermined_rates(rates: LogLinearRates, are_jumps_guessed: bool) -> Iterator[str]:
    """Give a clause for each rate or effect that has no finite error.

    States that follow one another at visits are only a guess at the jumps, so the fit may well find some needless.
    If the jumps are such a guess, a rate that runs to 0 is not named.
    """
    n_terms = len(rates.terms.names)
    # The columns are centred, so the intercept alone stands for an average individual.
    average_columns = rates.in_periods(np.eye(n_terms)[0])
    log_rates = rates.coefficients @ average_columns.T
    is_rate_undetermined = np.isinf(rates.uncertainty.errors(rates.gradients(average_columns)))
    is_effect_undetermined = np.isinf(rates.uncertainty.errors(rates.gradients(rates.contrasts)))
    median_log_rate = None if is_rate_undetermined.all() else np.median(log_rates[~is_rate_undetermined])

    for jump, undetermined_effects in enumerate(is_effect_undetermined):
        jump_name = rates.jumps.name(jump)
        in_all_periods = is_rate_undetermined[jump].all()
        is_fitted_effect = rates.is_free[jump, 1:n_terms]
        # If nothing of a jump is determined, its rate is named and not each of its effects.
        nothing_is_determined = in_all_periods and undetermined_effects[is_fitted_effect].all()
        if undetermined_effects.any() and not nothing_is_determined:
            names = [rates.terms.names[1 + effect] for effect in np.flatnonzero(undetermined_effects)]
            yield f"the effect of {listing(names)} on the jump from {jump_name} is not determined"
            continue

        for period in np.flatnonzero(is_rate_undetermined[jump]):
            distance = 0 if median_log_rate is None else log_rates[jump, period] - median_log_rate
            is_needless = are_jumps_guessed and in_all_periods and distance < -RUNAWAY_DISTANCE
            if not is_needless:
                when = f" {rates.period_names[period]}" if rates.change_times else ""
                yield f"the rate from {jump_name}{when} {_fate_of_rate(distance)}"


def _undetermined_misreadings(misclassification: Misclassification, states: States) -> Iterator[str]:
    """Give a clause for each misreading that has no finite error."""
    for true, seen in np.argwhere(np.isinf(misclassification.errors)):
        fate = "runs to 0" if misclassification.matrix[true, seen] < VANISHING_PROBABILITY else "is not determined"
        yield f"the chance of reading {show(states[true])} as {show(states[seen])} {fate}"


def _warn_of_infinite_errors(rates: LogLinearRates, are_jumps_guessed: bool) -> None:
    clauses = list(undetermined_rates(rates, are_jumps_guessed))
    if rates.misclassification:
        clauses += _undetermined_misreadings(rates.misclassification, rates.jumps.states)
    if not clauses:
        return
    remedies = "Allow fewer jumps, use fewer terms, or merge states or levels"
    if rates.change_times:
        remedies += ", or use fewer periods"
    if rates.misclassification:
        remedies += ", or fewer misreadings"
    warn(f"In these data {'; '.join(clauses)}. There is no finite error for that. {remedies}.")


def _warn_of_states_often_misread(misclassification: Misclassification, states: States) -> None:
    """Warn of each state of which the data do not show that it is more often read rightly than not."""
    chances = np.diagonal(misclassification.matrix)
    errors = np.diagonal(misclassification.errors)
    lower_bounds = chances - 2 * errors
    for code in np.flatnonzero(lower_bounds <= 0.5):
        warn(
            f"State {show(states[code])} may be misread as often as not: the chance of reading it rightly "
            f"is {chances[code]:.2f}, with an error of {errors[code]:.2f}. Its "
            "misclassification and the rates into and out of it are then hardly determined. Allow fewer misreadings, "
            "or merge the states."
        )


def warn_of_undetermined(rates: LogLinearRates, converged: bool, are_jumps_guessed: bool) -> None:
    """Warn of all that a fit has left undetermined."""
    _warn_of_infinite_errors(rates, are_jumps_guessed)
    if rates.misclassification:
        _warn_of_states_often_misread(rates.misclassification, rates.jumps.states)
    if not converged:
        warn(
            "The fit has not converged, so its estimates and errors cannot be trusted. Allow fewer jumps, or use "
            "fewer terms.",
            ConvergenceWarning,
        )
