"""Seeds and random samples for a cohort that may be split among processes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import RandomState, States
from cfda_jax.data.records import Records
from cfda_jax.data.subsample import Subsample
from cfda_jax.engine.processes import from_first_process, gather, process_index


def seed_of(random_state: RandomState) -> int:
    """Draw one seed from None, a seed, a Generator or a RandomState."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    return int(np.random.default_rng(random_state).integers(2**63))


def seed_of_fit(random_state: RandomState) -> int:
    """Draw the seed of a fit. All processes get the same one, even from `random_state=None`."""
    return from_first_process(seed_of(random_state))


def seed_for_paths(*entropy: int) -> tuple[int, ...]:
    """Make a seed for drawing a number for each path. No two processes draw the same numbers for theirs."""
    return *entropy, process_index()


class _SampledPaths(NamedTuple):
    """The arrays of one process's sample, as they are sent to the others."""

    times: np.ndarray
    codes: np.ndarray
    offsets: np.ndarray
    weights: np.ndarray
    open_ends: bool
    keys: np.ndarray


class Sample(NamedTuple):
    """Some paths of a cohort, without their ids and covariates."""

    records: Records | None
    """It is None if no path has a positive weight."""
    keys: np.ndarray
    """The random number by which each path was chosen. The paths of a unit share theirs."""


class CohortSampler:
    """Draws a random sample of at most `size` paths from a whole cohort, while its batches pass by."""

    def __init__(self, size: int, seed: Sequence[int]) -> None:
        """Take a `seed` from `seed_for_paths`."""
        self._local = Subsample(size, list(seed))

    def observe(self, records: Records, units: np.ndarray | None = None) -> None:
        """Take in a batch. Paths whose `units` have the same hash are drawn together."""
        self._local.observe(records, units)

    def _sampled_paths(self, states: States) -> _SampledPaths | None:
        if not self._local.kept:
            return None
        kept = self._local.kept.in_states(states)
        return _SampledPaths(kept.times, kept.codes, kept.offsets, kept.weights, kept.open_ends, self._local.keys)

    def sample(self, states: States, with_scale: bool = False) -> Sample:
        """Give the sample on the cohort's states, once the pass has ended. `with_scale` keeps the unit of time."""
        joint = Subsample(self._local.size, seed=0)  # it draws nothing, since the paths bring their keys
        for paths in gather(lambda: self._sampled_paths(states)):
            if paths is not None:
                ids = pd.RangeIndex(len(paths.keys))
                records = Records(
                    paths.times, paths.codes, paths.offsets, ids, states, paths.weights, open_ends=paths.open_ends
                )
                joint.add(records, paths.keys)
        if with_scale and joint.kept and self._local.kept:
            return Sample(replace(joint.kept, scale=self._local.kept.scale), joint.keys)
        return Sample(joint.kept, joint.keys)
