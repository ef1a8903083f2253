"""Checks a mixture's law of the sojourns: do the stays end at the lengths at which the fit expects them to?"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import chdtrc

from cfda_jax.arrays import ratio
from cfda_jax.data.recoding import merge_repeats
from cfda_jax.data.records import Records
from cfda_jax.data.time_text import length_text
from cfda_jax.errors import listing, show
from cfda_jax.markov.mixture.sojourn_laws import FittedLaw

# A state's exits are counted in so many ranges of length, if there are at least two exits for each.
N_RANGES = 8
LEAST_EXITS = 2 * N_RANGES


class MisfitThreshold(NamedTuple):
    """A law misses if this share of the exits would have to move to another range, with a p-value no higher."""

    share: float
    p_value: float


PLAIN_MISFIT = MisfitThreshold(share=0.15, p_value=1e-5)
# Clusters make up for most of a wrong law's misfit, so what they leave of it counts sooner. A false alarm only costs
# time, since BIC then compares the laws.
MISFIT_AFTER_CLUSTERING = MisfitThreshold(share=0.01, p_value=0.05)


class ListedStays(NamedTuple):
    """The stays of some paths, one after the other."""

    owners: Int[np.ndarray, " stay"]
    """The number of each stay's path."""
    codes: Int[np.ndarray, " stay"]
    lengths: Float[np.ndarray, " stay"]
    ended: Bool[np.ndarray, " stay"]
    """Whether a jump ends the stay. Otherwise it is censored."""

    @classmethod
    def of(cls, records: Records) -> "ListedStays":
        """List the stays that a jump ends, and the censored ones that have a length."""
        records = merge_repeats(records)
        next_codes = np.roll(records.codes, -1)
        ended = (next_codes != records.codes) & (next_codes >= 0)
        ended[records.lasts] = False
        lengths = records.next_times - records.times
        is_stay = (records.codes >= 0) & (ended | (lengths > 0))
        return cls(records.owners, records.codes, lengths, ended).take(is_stay)

    def take(self, rows: np.ndarray) -> "ListedStays":
        """Select some of the stays."""
        return ListedStays(*(field[rows] for field in self))


class _StateMisfit(NamedTuple):
    """How a law misses in one state, and the range of length in which that shows most clearly."""

    share: float
    """The share of the exits that would have to move to another range."""
    code: int
    lower: float
    upper: float
    observed_share: float
    expected_share: float


def _range_limits(lengths: Float[np.ndarray, " exit"]) -> Float[np.ndarray, " cut"]:
    """Cut the lengths of whole sojourns at their quantiles. Those that differ by rounding stay together."""
    quantiles = np.quantile(lengths, np.arange(1, N_RANGES) / N_RANGES, method="lower")
    cuts = np.unique(quantiles.astype(np.float32)) * (1 + 1e-6)
    return cuts[cuts < lengths.max()].astype(float)


def _expected_exits(
    law: FittedLaw,
    code: int,
    stays: ListedStays,
    posterior: Float[np.ndarray, "cluster stay"],
    cuts: Float[np.ndarray, " cut"],
) -> Float[np.ndarray, " range"]:
    """Sum the hazard that the stays accumulate in each range while they last, so that censoring does no harm."""
    at_ends = law.cumulative_hazards(code, stays.lengths)
    at_cuts = law.cumulative_hazards(code, cuts).T[..., None]
    up_to_limits = [(posterior * np.minimum(at_ends, at_limit)).sum() for at_limit in [*at_cuts, np.inf]]
    return np.diff(up_to_limits, prepend=0)


def _state_misfit(
    law: FittedLaw,
    code: int,
    stays: ListedStays,
    posterior: Float[np.ndarray, "cluster stay"],
    threshold: MisfitThreshold,
) -> _StateMisfit | None:
    """Compare a state's exits with the expected ones by a chi-squared test. The posterior carries the case weights."""
    cuts = _range_limits(stays.lengths[stays.ended])
    if not len(cuts):
        return None
    weights = posterior.sum(axis=0)
    observed = np.bincount(cuts.searchsorted(stays.lengths), weights * stays.ended, len(cuts) + 1)
    expected = _expected_exits(law, code, stays, posterior, cuts)

    # The last factor scales the weights to Kish's effective size.
    pearson_terms = ratio((observed - expected) ** 2, np.maximum(observed, expected))
    chi_squares = pearson_terms * weights.sum() / np.square(weights).sum()
    share = np.abs(observed - expected).sum() / (observed + expected).sum()
    if share < threshold.share or chdtrc(len(observed), chi_squares.sum()) > threshold.p_value:
        return None

    worst = chi_squares[:-1].argmax()  # the last range has no end to name
    return _StateMisfit(
        share=share,
        code=code,
        lower=np.append(0, cuts)[worst],
        upper=cuts[worst],
        observed_share=observed[worst] / observed.sum(),
        expected_share=expected[worst] / observed.sum(),
    )


def _misfit_text(law: FittedLaw, misfits: list[_StateMisfit], records: Records) -> str:
    """Name the states in which the law misses, the worst first, and give an example from that one."""
    misfits = sorted(misfits, reverse=True)
    worst = misfits[0]
    noun = "states" if len(misfits) > 1 else "state"
    labels = listing([records.states[misfit.code] for misfit in misfits])
    when = f"within {length_text(worst.upper, records.scale, 3)}"
    if worst.lower:
        when = f"after more than {length_text(worst.lower, records.scale, 3)} and {when}"
    return (
        f"The {law.name} law misses the sojourns in {noun} {labels}. For instance, of the stays in state "
        f"{show(records.states[worst.code])} that end, {worst.observed_share:.0%} do so {when}, where the fit expects "
        f"{worst.expected_share:.0%}."
    )


def describe_misfit(
    law: FittedLaw,
    records: Records,
    posterior: Float[np.ndarray, "path cluster"],
    instant_length: float,
    threshold: MisfitThreshold,
) -> str | None:
    """Say in which states the law misses the sojourns of these paths, or give None if it fits in all."""
    stays = ListedStays.of(records)
    stays = stays._replace(lengths=np.where(stays.lengths > 0, stays.lengths, instant_length))
    weighted_posterior = posterior.T * records.weights
    n_exits = np.bincount(stays.codes[stays.ended])
    misfits = []
    for code in np.flatnonzero(n_exits >= LEAST_EXITS):
        state_stays = stays.take(stays.codes == code)
        misfit = _state_misfit(law, int(code), state_stays, weighted_posterior[:, state_stays.owners], threshold)
        if misfit is not None:
            misfits.append(misfit)
    return _misfit_text(law, misfits, records) if misfits else None
