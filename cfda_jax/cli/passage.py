"""A chain's first passage, with a check of its chances against the shares that were observed."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cfda_jax.cohort.trajectories import Trajectories, records_of
from cfda_jax.data.aliases import Label
from cfda_jax.data.labels import state_mask
from cfda_jax.data.records import Records
from cfda_jax.describe.cases import seen_until
from cfda_jax.describe.kaplan_meier import Durations, kaplan_meier
from cfda_jax.estimator.bands import pointwise_quantile
from cfda_jax.markov.chain.model import MarkovChain
from cfda_jax.report.content import Contradiction

# All the chances of a table are tested together, at this level.
ALPHA = 0.01
# A smaller difference from the observed share does not matter, however clear it is.
TOLERANCE = 0.03
# The chain's chances are averaged over the covariates of at most so many individuals.
MAX_PROFILES = 100


def contradictions(
    model: MarkovChain, paths: Trajectories, targets: list[Label], flags: Namespace
) -> list[Contradiction]:
    """List the first states and times for which the chain's chance is clearly not the Aalen-Johansen share.

    With covariates, the chance is the mean over those who were in the state. Visits see an arrival late, so their share
    only contradicts a smaller chance. Misread states and changing covariates give no share to compare with.
    """
    if not flags.within or model.misclassification is not None or len(paths.changing.columns):
        return []
    paths = model.complete_cases(paths)
    records = records_of(paths).in_states(model.states_)
    # With change times, a chance holds only from the time for which it was computed.
    landmark = None
    if len(model.periods_) > 1:
        landmark = records.starts.min() if flags.since is None else flags.since
    origins = [state for state in model.states_ if state not in targets and model.rates_[state] > 0]
    quantile = pointwise_quantile(1 - ALPHA / max(1, len(origins) * len(flags.within)))

    contradicted = []
    for origin in origins:
        owners, durations, has_arrived = _passages(model, records, origin, targets, landmark)
        curve = kaplan_meier(durations) if durations.weights.any() else None
        for time in flags.within:
            if curve is None or not time <= curve.known_until:
                continue
            share = curve.masses(durations)[has_arrived & (durations.lengths <= time)].sum()
            chance = _mean_chance(model, paths, owners, origin, targets, time, flags.since)
            error = np.sqrt(0.25 / _n_known(durations, time))
            excess = share - chance if model.observation_ == "visits" else abs(share - chance)
            if excess > max(TOLERANCE, quantile * error):
                contradicted.append(Contradiction(origin, time, float(share), is_too_low=share > chance))
    return contradicted


def _passages(
    model: MarkovChain, records: Records, origin: Label, targets: list[Label], landmark: float | None
) -> tuple[Int[np.ndarray, " passage"], Durations, np.ndarray]:
    """Follow the paths from their first entry into a state, or from a landmark at which they are in it.

    A passage ends in a target or, as a competing risk, in a state that is never left. Give whose they are, their
    durations, and a mask of those that end in a target.
    """
    is_origin = state_mask(records.states, [origin])[records.codes]
    if landmark is not None:
        is_origin &= (records.times <= landmark) & (landmark < records.next_times)
    entries = np.flatnonzero(is_origin)
    owners, firsts = np.unique(records.owners[entries], return_index=True)
    entries = entries[firsts]

    is_target = state_mask(records.states, targets)[records.codes]
    is_final = state_mask(records.states, list(model.rates_.index[model.rates_ == 0]))[records.codes]
    is_unknown = (records.codes < 0) & (model.observation_ != "visits")
    stops = np.append(np.flatnonzero(is_target | is_final | is_unknown), len(records.codes))
    next_stops = stops[stops.searchsorted(entries)]
    does_stop = next_stops <= records.lasts[owners]
    exits = np.minimum(next_stops, records.lasts[owners])

    ends = np.where(does_stop, records.times[exits], seen_until(records)[owners])
    starts = records.times[entries] if landmark is None else landmark
    is_open = ~(is_target | is_final)[exits]
    return owners, Durations(ends - starts, is_open, records.weights[owners]), is_target[exits]


def _n_known(durations: Durations, time: float) -> float:
    """Give the effective number of the passages whose outcome by a time is known."""
    weights = durations.weights[~durations.is_open | (durations.lengths >= time)]
    return weights.sum() ** 2 / (weights @ weights)


def _mean_chance(
    model: MarkovChain,
    paths: Trajectories,
    owners: Int[np.ndarray, " passage"],
    origin: Label,
    targets: list[Label],
    time: float,
    since: float | None,
) -> float:
    """Average the chain's chance from one state over the covariates of these individuals."""
    profiles, weights = _profiles(model, paths, owners)
    chances = [model.first_passage(targets, time, profile, since)[origin] for profile in profiles]
    return float(np.average(chances, weights=weights))


def _profiles(
    model: MarkovChain, paths: Trajectories, owners: Int[np.ndarray, " passage"]
) -> tuple[list[Any], Float[np.ndarray, " profile"]]:
    """Give the individuals' distinct covariates with their weights, or an even selection if there are many."""
    variables = model.formula_terms_.variables
    if not variables:
        return [None], np.ones(1)
    covariates = pd.MultiIndex.from_frame(paths.covariates[variables].iloc[owners])
    weights = pd.Series(paths.weights[owners], covariates).groupby(variables, observed=True).sum()
    if len(weights) > MAX_PROFILES:
        levels = (np.arange(MAX_PROFILES) + 0.5) / MAX_PROFILES
        selected = weights.cumsum().searchsorted(levels * weights.sum())
        weights = pd.Series(1.0, weights.index[selected])
    return weights.index.to_frame().to_dict("records"), weights.to_numpy()
