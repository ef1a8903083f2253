"""The sums over paths with unknown time, from which censored.py estimates the moments."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from cfda_jax.data.packed import Paths, WithValues
from cfda_jax.kernels.censoring.events import Clock, find_events_on_clocks
from cfda_jax.kernels.censoring.landmarks import add_pairs, no_pairs
from cfda_jax.kernels.censoring.tallies import TALLY, SeenFlows, add_flows, add_to_tally, no_flows
from cfda_jax.kernels.folds import Fold
from cfda_jax.pytrees import Leaf


class Clocks(NamedTuple):
    """The two grids on which paths are observed: all steps of the Aalen-Johansen chain, and the landmarks."""

    chain: Clock
    landmarks: Clock


class Tables(NamedTuple):
    """The sums of a censored cohort, which are linear in the weights.

    The last axis runs over weightings of the same paths, such as resamples. An ordinary fit has one.
    """

    weight: Float[Leaf, " weighting"]
    seen: SeenFlows
    """The flows between the states at each step."""
    pairs: Float[Leaf, "pair weighting"]
    """The later flows of those who were in each state at each landmark."""


def no_tables(clocks: Clocks, n_weightings: int = 1) -> Tables:
    """Give the tables of no paths."""
    seen = no_flows(clocks.chain, n_weightings)
    return Tables(jnp.zeros(n_weightings, seen.flows.dtype), seen, no_pairs(clocks.landmarks, n_weightings))


def _add_weightings(tables: Tables, paths: Paths, weights: Float[Array, "path weighting"], clocks: Clocks) -> Tables:
    """Add a tile of paths, once with each column of weights."""
    events, landmark_events = find_events_on_clocks(paths, list(clocks))
    seen = add_flows(tables.seen, events, events.leaving[..., None] * weights, clocks.chain)
    weight = tables.weight + weights.sum(axis=0)
    pairs = add_pairs(tables.pairs, landmark_events, weights, clocks.landmarks)
    return Tables(weight, seen, pairs)


def add_tables(tables: Tables, paths: Paths, clocks: Clocks) -> Tables:
    """Add a tile of paths with their case weights."""
    return _add_weightings(tables, paths, paths.weights[:, None], clocks)


TABLES = Fold(no_tables, add_tables)
"""The `Tables` of a cohort. Its input is the `Clocks`."""


def _no_tallied_tables(clocks: Clocks) -> Tables:
    return no_tables(clocks)._replace(seen=TALLY.start(clocks.chain))


def _add_tallied_tables(tables: Tables, paths: Paths, clocks: Clocks) -> Tables:
    events, landmark_events = find_events_on_clocks(paths, list(clocks))
    pairs = add_pairs(tables.pairs, landmark_events, paths.weights[:, None], clocks.landmarks)
    weight = tables.weight + paths.weights.sum()
    seen = add_to_tally(tables.seen, events, paths, clocks.chain)
    return Tables(weight, seen, pairs)


TALLIED_TABLES = Fold(_no_tallied_tables, _add_tallied_tables)
"""The `Tables` with the flows of `TALLY`. Their second kind counts individuals, for an estimator's checks."""


class ResampleInputs(NamedTuple):
    """The inputs of `RESAMPLED_TABLES`."""

    clocks: Clocks
    placeholders: Float[Leaf, " resample"]
    """Only its length is used, which tells the compiled program how many resamples there are."""


def _no_resampled_tables(inputs: ResampleInputs) -> Tables:
    return no_tables(inputs.clocks, len(inputs.placeholders))


def _add_resampled_tables(tables: Tables, tile: WithValues, inputs: ResampleInputs) -> Tables:
    return _add_weightings(tables, tile.paths, tile.values, inputs.clocks)


RESAMPLED_TABLES = Fold(_no_resampled_tables, _add_resampled_tables)
"""The `Tables` of several resamples. Each path comes with its weight in each of them."""
