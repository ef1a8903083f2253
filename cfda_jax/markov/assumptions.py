"""Warnings for cohorts on which a Markov model would give a wrong answer in silence."""

from collections.abc import Collection
from copy import deepcopy
from functools import partial

import numpy as np
from jaxtyping import Bool

from cfda_jax.aliases import Label
from cfda_jax.covariates.groups import DEAL_SEED
from cfda_jax.data.drop_outs import DropOuts
from cfda_jax.data.records import Records, run_starts
from cfda_jax.data.subsample import Subsample
from cfda_jax.engine.resident import remembered
from cfda_jax.errors import listing, show, warn

# The grid is looked for in so many paths.
SAMPLE = 2000
# It matters if its step is over this share of the mean sojourn in a state that is left so often.
COARSE = 0.1
LEAST_JUMPS = 30
# Times are shared if each has so many jumps on average.
SHARED = 8
# This share of the gaps of up to so many steps must lie so near a multiple of the step. Months differ by a tenth.
ON_GRID = 0.8
MOST_STEPS = 12
NEAR = 0.11
# On a grid, the gaps of one step have at most so many lengths, as those of months do.
MOST_LENGTHS = 6


def _shared_step(times: np.ndarray, jumps: np.ndarray) -> float:
    """If the paths share their times, the usual distance from a jump back to the time before. Otherwise 0."""
    distinct = np.unique(times)
    if len(jumps) < SHARED * len(np.unique(jumps)):
        return 0.0
    return float(np.median(jumps - distinct[np.maximum(np.searchsorted(distinct, jumps) - 1, 0)]))


def _own_step(gaps: np.ndarray) -> float:
    """The step of grids that start anew with each path, as on a birthday. 0 if there is none."""
    for step in np.quantile(gaps, [0.25, 0.1, 0.02], method="lower") if len(gaps) else ():
        single = gaps[np.abs(gaps / step - 1) < 2 * NEAR]
        lengths, counts = np.unique(np.round(single / step, 6), return_counts=True)
        common = np.argsort(-counts)[:MOST_LENGTHS]
        if counts[common].sum() < max(LEAST_JUMPS, ON_GRID * len(single)):
            continue
        step = step * np.average(lengths[common], weights=counts[common])
        multiples = gaps[gaps < MOST_STEPS * step] / step
        if np.mean(np.abs(multiples - np.maximum(multiples.round(), 1)) < NEAR) >= ON_GRID:
            return float(step)
    return 0.0


def _warn_of_grid(records: Records) -> None:
    is_later = ~run_starts(records.owners)
    sources = np.roll(records.codes, 1)
    is_jump = is_later & (records.codes != sources) & (records.codes >= 0) & (sources >= 0)
    if is_jump.sum() < LEAST_JUMPS:
        return
    gaps = np.diff(records.times, prepend=0)[is_jump]
    step = max(_shared_step(records.times, records.times[is_jump]), _own_step(gaps[gaps > 0]))
    exits = np.bincount(sources[is_jump], minlength=len(records.states))
    sojourns = np.where(exits >= LEAST_JUMPS, records.time_in_states().sum(axis=0) / exits.clip(1), np.inf)
    if step > COARSE * sojourns.min():
        warn(
            f"The jumps lie on a grid with a step of about {step:.3g}, and a stay in state "
            f"{show(records.states[sojourns.argmin()])} lasts only {sojourns.min():.3g} on average. This model takes "
            "the times as exact and misses the stays between them, so its rates are too low, it counts direct jumps "
            "that went by way of other states, and a mixture may find clusters that only fit the grid. If the states "
            'were noted at these times, give observation="visits" (--visits).'
        )


class Assumptions:
    """`observe` sees each batch of a fit, whose model holds these `covariates`."""

    def __init__(self, covariates: Collection[str], takes_exact_times: bool = True) -> None:
        self._covariates = covariates
        self._sample = Subsample(SAMPLE, [*DEAL_SEED, 3]) if takes_exact_times else None
        self._drop_outs = DropOuts()
        self._omitted: dict[Label, None] = {}

    def _look_at(self, records: Records) -> tuple[Subsample, DropOuts]:
        assert self._sample is not None
        self._sample.observe(records)
        self._drop_outs.observe(records)
        return self._sample, self._drop_outs

    def observe(self, records: Records) -> None:
        if self._sample and self._sample.kept is None:
            first_look = remembered(records, "assumptions", None, partial(self._look_at, records))
            self._sample, self._drop_outs = deepcopy(first_look)
        elif self._sample:
            self._look_at(records)
        for name in records.censoring.depends_on if records.censoring else ():
            if str(name) not in self._covariates:
                self._omitted[name] = None

    def warn(self) -> None:
        if self._sample and self._sample.kept:
            _warn_of_grid(self._sample.kept)
        self._drop_outs.warn()
        if self._omitted:
            warn(
                f"Being observed may depend on {listing(self._omitted)}, which this model lacks. If the rates depend "
                "on that too, they lean towards those who were followed for longest. Add it to the chain's formula, "
                "or to the mixture's membership."
            )


def warn_of_new_jumps(records: Records, is_new: Bool[np.ndarray, "from to"]) -> None:
    """For the jumps that these paths make, and the fit never saw."""
    if not is_new.any():
        return
    sources = np.roll(records.codes, 1)
    made = ~run_starts(records.owners) & (np.minimum(sources, records.codes) >= 0) & is_new[sources, records.codes]
    owners = records.owners_of(made)
    jumps = [
        f"{show(records.states[before])} to {show(records.states[after])}" for before, after in np.argwhere(is_new)
    ]
    warn(
        f"{len(owners):,} paths make a jump that the fit never saw: from {'; '.join(jumps[:5])} "
        f"({records.name(owners)}). The model gives it no chance, so their log-likelihood holds an arbitrary penalty, "
        "and their cluster rests on the rest of their path. Check these paths, or fit again with them."
    )
