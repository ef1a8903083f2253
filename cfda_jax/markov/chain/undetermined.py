"""Names what the data do not determine of a chain."""

from collections.abc import Iterator

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from cfda_jax.errors import listing, show, warn
from cfda_jax.markov.chain.rates import Rates

# A log rate that lies so far from the others' median is running off.
FAR = 5.0


def loose_rates(rates: Rates, are_jumps_guessed: bool) -> Iterator[str]:
    """Say what has no finite error.

    States that follow one another at visits are only a guess at the jumps, so the fit may well find some needless.
    """
    jumps, terms = rates.jumps, rates.terms
    usual = rates.in_periods(np.eye(len(terms.names))[0])
    logs = rates.coefficients @ usual.T
    is_loose = np.isinf(rates.uncertainty.errors(rates.gradients(usual)))
    loose_effects = np.isinf(rates.uncertainty.errors(rates.gradients(rates.contrasts)))
    middle = None if is_loose.all() else np.median(logs[~is_loose])
    for jump, effects in enumerate(loose_effects):
        has_effect = rates.is_free[jump, 1 : len(terms.names)]
        if effects.any() and not (is_loose[jump].all() and effects[has_effect].all()):
            names = [name for name, own in zip(terms.names[1:], effects, strict=True) if own]
            yield f"the effect of {listing(names)} on the jump from {jumps.name(jump)} is not determined"
            continue
        for period in np.flatnonzero(is_loose[jump]):
            gap = 0 if middle is None else logs[jump, period] - middle
            fate = "runs to 0" if gap < -FAR else "runs to infinity" if gap > FAR else "is not determined"
            if are_jumps_guessed and gap < -FAR and is_loose[jump].all():
                continue
            when = f" {rates.period_names[period]}" if rates.change_times else ""
            yield f"the rate from {jumps.name(jump)}{when} {fate}"


def warn_of_undetermined(rates: Rates, converged: bool, are_jumps_guessed: bool) -> None:
    misread = rates.misclassification
    if said := [*loose_rates(rates, are_jumps_guessed), *(misread.assumptions(rates.jumps) if misread else ())]:
        more = ", or use fewer periods" * bool(rates.change_times) + ", or fewer misreadings" * bool(misread)
        warn(
            f"In these data {'; '.join(said)}. There is no finite error for that. Allow fewer jumps, use fewer "
            f"terms, or merge states or levels{more}."
        )
    for code in misread.often_misread() if misread else ():
        assert misread is not None
        warn(
            f"State {show(rates.jumps.states[code])} may be misread as often as not: the chance of reading it rightly "
            f"is {misread.matrix[code, code]:.2f}, with an error of {misread.errors[code, code]:.2f}. Its "
            "misclassification and the rates into and out of it are then hardly determined. Allow fewer misreadings, "
            "or merge the states."
        )
    if not converged:
        warn(
            "The fit has not converged, so its estimates and errors cannot be trusted. Allow fewer jumps, or use "
            "fewer terms.",
            ConvergenceWarning,
        )
