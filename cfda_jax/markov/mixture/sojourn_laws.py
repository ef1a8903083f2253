"""The laws of a mixture's sojourns: the bins of the piecewise one, what a fitted law says, and whether it fits."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import stats
from scipy.special import chdtrc

from cfda_jax.arrays import ratio
from cfda_jax.data.aliases import States
from cfda_jax.data.recoding import merge_repeats
from cfda_jax.data.records import Records
from cfda_jax.data.time_text import length_text
from cfda_jax.engine.chunks import Footprint
from cfda_jax.engine.feeds import cohort_feed
from cfda_jax.engine.passes import total
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import listing, show, warn
from cfda_jax.kernels.markov import pieces
from cfda_jax.kernels.markov.laws import LAWS, PIECEWISE
from cfda_jax.kernels.markov.mixture import MixtureParameters
from cfda_jax.kernels.markov.pieces import LENGTHS, Notches, Pieces, mean_stays, pooled_hazards
from cfda_jax.markov.counts import Counts
from cfda_jax.wording import joined

# A state has as many bins as the cube root of the number of its exits, up to so many.
MAX_BINS = 24
# A law is checked in so many ranges of length.
CHECKED_RANGES = 8


class Miss(NamedTuple):
    """A law misses if this share of the exits would have to move to another range, and chance would rarely do that."""

    share: float
    by_chance: float


PLAIN_MISS = Miss(0.15, 1e-5)
# Clusters make up for most of a wrong law's miss, so what they leave of it counts sooner. A false alarm only costs
# time, since BIC then compares the laws.
MISS_OF_CLUSTERS = Miss(0.01, 0.05)


def _bin_notches(lengths: Float[np.ndarray, " notch"], n_bins: int) -> Int[np.ndarray, " cut"]:
    """At quantiles that lie closer together in the tails, where a hazard changes most.

    Each is halfway to the next length that occurs, so tied lengths share a bin and no bin is empty.
    """
    occupied = np.flatnonzero(lengths)
    levels = (1 - np.cos(np.pi * np.arange(1, n_bins) / n_bins)) / 2
    lasts = np.unique(np.cumsum(lengths[occupied]).searchsorted((levels - 1e-9) * lengths.sum()))
    lasts = lasts[lasts < len(occupied) - 1]
    return (occupied[lasts] + 1 + occupied[lasts + 1]) // 2


def pooled_pieces(
    runner: Runner, batches: Iterable[Records], counts: Counts, rates: np.ndarray, scale: float
) -> Pieces:
    """The law of one cluster with these rates. Weights times `scale` count independent individuals."""
    notches = Notches(np.float64(counts.instant_length), np.zeros(len(rates)))
    feeds = (cohort_feed(records, Footprint(8, 1)) for records in batches)
    lengths = total(runner, feeds, LENGTHS, notches)
    sizes = np.cbrt(lengths[1].sum(axis=1) * scale).round().clip(1, MAX_BINS).astype(int)
    # Cohorts of a like size then share their programs.
    starts = np.full((len(rates), min(MAX_BINS, -(-sizes.max() // 8) * 8)), np.inf)
    starts[:, 0] = 0
    for row, ended, size in zip(starts, lengths[1], sizes, strict=True):
        cuts = _bin_notches(ended, size)
        row[1 : 1 + len(cuts)] = notches.start_of(cuts)
    return Pieces(starts, ratio(runner.run(pooled_hazards, lengths, notches, starts), rates[:, None])[None])


class ListedStays(NamedTuple):
    """The stays of some paths, one after the other."""

    owners: Int[np.ndarray, " stay"]
    codes: Int[np.ndarray, " stay"]
    lengths: Float[np.ndarray, " stay"]
    ended: Bool[np.ndarray, " stay"]

    @classmethod
    def of(cls, records: Records) -> "ListedStays":
        records = merge_repeats(records)
        following = np.roll(records.codes, -1)
        ended = (following != records.codes) & (following >= 0)
        ended[records.lasts] = False
        lengths = records.next_times - records.times
        return cls(records.owners, records.codes, lengths, ended).take((records.codes >= 0) & (ended | (lengths > 0)))

    def take(self, rows: np.ndarray) -> "ListedStays":
        return ListedStays(*(field[rows] for field in self))


class FittedLaw(NamedTuple):
    name: str
    parameters: MixtureParameters

    @property
    def _scipy(self) -> Any:
        return getattr(stats, LAWS[self.name].scipy_name if self.name in LAWS else "weibull_min")

    @property
    def _scales(self) -> Float[np.ndarray, "cluster state"]:
        return 1 / np.where(self.parameters.rates > 0, self.parameters.rates, 1)

    @property
    def means(self) -> Float[np.ndarray, "cluster state"]:
        """Infinite for a state that is never left."""
        _, _, rates, shapes = self.parameters
        with np.errstate(over="ignore", invalid="ignore"):
            means = mean_stays(rates, shapes) if self.name == PIECEWISE else self._scipy.mean(shapes, 0, self._scales)
        return np.where(rates > 0, means, np.inf)

    def cumulative_hazards(
        self, code: int, lengths: Float[np.ndarray, " length"]
    ) -> Float[np.ndarray, "cluster length"]:
        _, _, rates, shapes = self.parameters
        if self.name == PIECEWISE:
            return np.asarray(pieces.cumulative_hazards(rates, shapes, np.full(len(lengths), code), lengths))
        logs = self._scipy.logsf(lengths, shapes[:, code, None], 0, self._scales[:, code, None])
        return -logs.clip(np.log(np.finfo(float).tiny)) * (rates[:, code, None] > 0)


class _Misfit(NamedTuple):
    share: float
    code: int
    between: tuple[float, float]
    seen: float
    expected: float


def _miss_of(
    law: FittedLaw, code: int, stays: ListedStays, posterior: Float[np.ndarray, "cluster stay"], miss: Miss
) -> _Misfit | None:
    """Exits are expected as the hazard accumulates while each stay lasts, so censoring does no harm."""
    weights = posterior.sum(axis=0)
    levels = np.arange(1, CHECKED_RANGES) / CHECKED_RANGES
    # Lengths that differ by rounding stay together.
    cuts = np.unique(np.quantile(stays.lengths[stays.ended], levels, method="lower").astype(np.float32)) * (1 + 1e-6)
    cuts = cuts[cuts < stays.lengths[stays.ended].max()].astype(float)
    if not len(cuts):
        return None
    seen = np.bincount(cuts.searchsorted(stays.lengths), weights * stays.ended, len(cuts) + 1)
    reached = law.cumulative_hazards(code, stays.lengths)
    limits = [*law.cumulative_hazards(code, cuts).T[..., None], np.inf]
    expected = np.diff([(posterior * np.minimum(reached, limit)).sum() for limit in limits], prepend=0)
    terms = ratio((seen - expected) ** 2, np.maximum(seen, expected)) * weights.sum() / np.square(weights).sum()
    share = np.abs(seen - expected).sum() / (seen + expected).sum()
    if share < miss.share or chdtrc(len(seen), terms.sum()) > miss.by_chance:
        return None
    worst = terms[:-1].argmax()
    between = np.append(0, cuts)[worst], cuts[worst]
    return _Misfit(share, code, between, seen[worst] / seen.sum(), expected[worst] / seen.sum())


def misfit(
    law: FittedLaw, records: Records, posterior: Float[np.ndarray, "path cluster"], instant: float, miss: Miss
) -> str | None:
    """A sentence on the states whose sojourns the law plainly misses in these paths."""
    stays = ListedStays.of(records)
    stays = stays._replace(lengths=np.where(stays.lengths > 0, stays.lengths, instant))
    weighted = posterior.T * records.weights
    misses = []
    for code in np.flatnonzero(np.bincount(stays.codes[stays.ended]) >= 2 * CHECKED_RANGES):
        own = stays.take(stays.codes == code)
        if of_state := _miss_of(law, int(code), own, weighted[:, own.owners], miss):
            misses.append(of_state)
    if not misses:
        return None
    misses.sort(reverse=True)
    _, worst, between, seen, expected = misses[0]
    low, high = (length_text(own, records.scale, 3) for own in between)
    when = f"after more than {low} and within {high}" if between[0] else f"within {high}"
    states = f"state{'s' * (len(misses) > 1)} {listing([records.states[own.code] for own in misses])}"
    return (
        f"The {law.name} law misses the sojourns in {states}. For instance, of the stays in state "
        f"{show(records.states[worst])} that end, {seen:.0%} do so {when}, where the fit expects {expected:.0%}."
    )


def warn_of_open_tails(
    parameters: MixtureParameters, exits: Float[np.ndarray, "cluster state bin"], states: States
) -> None:
    """Where no stay is seen to end in a piecewise law's last bin, the hazard there is 0 but for rounding."""
    _, _, rates, law = jax.tree.map(np.asarray, parameters)
    last = np.s_[:, np.arange(len(states)), np.isfinite(law.starts).sum(axis=1) - 1]
    beyond = ratio(np.exp(-pieces.hazards_passed(rates, law)[last]), pieces.hazards_of(rates, law)[last])
    is_open = (exits[last] < 0.01) & (beyond * rates > 0.5) & (exits.sum(axis=-1) >= 1)
    if places := [f"state {show(states[code])} of cluster {cluster}" for cluster, code in np.argwhere(is_open)]:
        warn(
            f"The data do not determine the mean sojourn in {joined(places[:5])}{' and more' * (len(places) > 5)}, "
            "because the longest stays there are all cut off. That mean, and the rate that is 1 over it, are "
            "arbitrary. The hazards of shorter stays hold, and so do the clusters."
        )
