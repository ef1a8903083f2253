"""Null cohorts: paths that move as a cohort's Aalen-Johansen chain says, and are followed up as its members were."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cfda_jax.data.censoring import censor
from cfda_jax.data.ragged import offsets_of, ranges, run_ends, run_starts
from cfda_jax.data.records import CODE, NO_STATE, Records, Spells
from cfda_jax.data.spells import lay_out, with_closing_spells
from cfda_jax.engine.runner import Runner
from cfda_jax.follow_up.overview import Grid
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.kernels.censoring.product_integral import step_matrices
from cfda_jax.simulate.walk import Outcomes

# The chance of staying through a step is taken to be at least this, so that its hazard is finite.
LEAST_STAYING_PROBABILITY = 1e-20
# Paths are drawn in batches of about so many records, each of which takes about 200 bytes meanwhile.
BATCH_RECORDS = 1 << 19


class _GridChain:
    """A chain with a transition matrix for each step of a grid."""

    def __init__(self, matrices: Float[np.ndarray, "step from to"], grid: Grid) -> None:
        self._n_steps, self._n_states, _ = matrices.shape
        self._grid = grid
        self._step_times = np.append(grid.breaks, np.inf)
        hazards = -np.log(matrices.diagonal(axis1=1, axis2=2).clip(LEAST_STAYING_PROBABILITY))
        # The states' cumulative hazards follow one another, so that one search serves all.
        self._cumulative_hazards = np.cumsum(hazards.T)
        jump_probabilities = matrices * (1 - np.eye(self._n_states))
        self._next_states = Outcomes(jump_probabilities.reshape(-1, self._n_states))

    def walk(
        self,
        rng: np.random.Generator,
        starts: Float[np.ndarray, " path"],
        codes: Int[np.ndarray, " path"],
        ends: Float[np.ndarray, " path"],
    ) -> Spells:
        """Simulate paths from these times and states, until each has a spell that outlasts its end.

        A stay ends at the step where its cumulative hazard passes an exponential draw.
        """
        # These, with `starts` and `codes`, hold the latest spell of each path that is still under way.
        owners = np.arange(len(starts))
        entry_steps = self._grid.step_at(starts)
        rounds = []
        while len(owners):
            state_offsets = codes * self._n_steps
            thresholds = self._cumulative_hazards[state_offsets + entry_steps] + rng.standard_exponential(len(owners))
            exit_steps = self._cumulative_hazards.searchsorted(thresholds, "right") - state_offsets
            exit_times = self._step_times[np.minimum(exit_steps, self._n_steps)]
            rounds.append(Spells(owners, starts, exit_times, codes.astype(CODE)))

            jumps = exit_times <= ends[owners]
            owners = owners[jumps]
            entry_steps = exit_steps[jumps]
            starts = exit_times[jumps]
            codes = self._next_states.draw(rng, entry_steps * self._n_states + codes[jumps])
        spells = Spells.joined(*rounds)
        return spells.take(np.argsort(spells.owners, kind="stable"))


class _Observation(NamedTuple):
    """When some real paths were observed."""

    periods: Spells
    """The unbroken periods, by path and in order. Each has the state in which it begins."""
    absorption_times: Float[np.ndarray, " path"]
    """These are infinite for paths that were not absorbed."""

    @classmethod
    def of(cls, chains: ProductLimit, records: Records, batch_size: int) -> "_Observation":
        """Summarise the paths, so many at a time."""
        absorbing = records.censoring.absorbing if records.censoring else ()
        absorbing_codes = [chains.processes.states.index(label) for label in absorbing]
        absorption_times = np.full(len(records), np.inf)
        periods = []
        for rows in records.slices(batch_size):
            (process,) = chains.processes.split(records.take(rows))
            spells = process.spells()
            spells = spells._replace(owners=spells.owners + rows.start)
            absorbed = spells.take(np.isin(spells.codes, absorbing_codes))
            np.minimum.at(absorption_times, absorbed.owners, absorbed.starts)
            begins_period = run_starts(spells.owners) | (spells.starts > np.roll(spells.ends, 1))
            periods.append(spells.take(begins_period)._replace(ends=spells.ends[np.roll(begins_period, -1)]))
        return cls(Spells.joined(*periods), absorption_times)

    def draw_ends(
        self, rng: np.random.Generator, rows: Int[np.ndarray, " copy"], window_end: float
    ) -> Float[np.ndarray, " copy"]:
        """Give the time at which each of these paths was lost to follow-up, or draw one if its absorption hides that.

        An absorbed path takes the time of a random donor who was followed for longer. If the donor was absorbed too,
        it draws again from there. With no donor left it is followed to the window's end.
        """
        is_absorbed = np.isfinite(self.absorption_times)
        exit_times = np.minimum(self.periods.ends[run_ends(self.periods.owners)], self.absorption_times)
        n_paths = len(exit_times)
        order = np.argsort(exit_times, kind="stable")

        ends = exit_times[rows]
        needs_donor = is_absorbed[rows]
        while needs_donor.any():
            recipients = np.flatnonzero(needs_donor)
            first_later = exit_times[order].searchsorted(ends[recipients], "right")
            has_donor = first_later < n_paths
            donors = order[rng.integers(np.minimum(first_later, n_paths - 1), n_paths)]
            ends[recipients] = np.where(has_donor, exit_times[donors], window_end)
            needs_donor[recipients] = has_donor & is_absorbed[donors]
        return ends

    def copied_periods(self, rows: Int[np.ndarray, " copy"], ends: Float[np.ndarray, " copy"]) -> Spells:
        """Give the periods of these paths, with the last of each ending at the given time."""
        offsets = offsets_of(np.bincount(self.periods.owners))
        n_periods = np.diff(offsets)[rows]
        periods = self.periods.take(ranges(offsets[rows], n_periods))
        periods = periods._replace(owners=np.arange(len(rows)).repeat(n_periods))
        periods.ends[run_ends(periods.owners)] = ends
        return periods


def _within_periods(spells: Spells, periods: Spells, includes_end: Bool[np.ndarray, " period"]) -> Spells:
    """Cut the spells to the periods in which their paths are observed. Both are in order, by path and by time.

    A jump at the very end of a period is seen only if the period includes its end.
    """
    # Complex numbers are ordered by their real parts first, so one search serves all paths.
    keys = spells.owners + 1j * spells.starts
    first_spells = keys.searchsorted(periods.owners + 1j * periods.starts, "right") - 1
    n_spells = keys.searchsorted(periods.owners + 1j * periods.ends, "right") - first_spells
    paired = spells.take(ranges(first_spells, n_spells))
    starts = np.maximum(paired.starts, periods.starts.repeat(n_spells))
    ends = np.minimum(paired.ends, periods.ends.repeat(n_spells))
    closes_path = includes_end.repeat(n_spells) & (starts == ends) & (paired.ends > ends)
    return paired._replace(starts=starts, ends=ends).take((starts < ends) | closes_path)


def _draw_paths(rng: np.random.Generator, chain: _GridChain, individuals: Records, periods: Spells) -> Records:
    """Give these individuals new paths, which are observed in these periods and start in the state of the first."""
    first_periods = periods.take(run_starts(periods.owners))
    is_last = run_ends(periods.owners)
    ends = periods.ends[is_last]
    spells = chain.walk(rng, first_periods.starts, first_periods.codes.astype(int), ends)
    spells = _within_periods(spells, periods, includes_end=is_last & (not individuals.open_ends))
    simulated = lay_out(individuals, with_closing_spells(spells, ends), first_periods.starts, ends)
    # A chain may have one more state, which stands for none.
    simulated = simulated.recoded([*range(len(individuals.states)), NO_STATE], individuals.states)
    censoring = individuals.censoring
    if censoring is None:
        return simulated
    window_start, window_end = censoring.window
    return censor(replace(simulated, censoring=None), window_end, window_start, censoring.absorbing, censoring.gaps)


def draw_null_cohorts(
    rng: np.random.Generator, runner: Runner, chains: ProductLimit, records: Records, n_cohorts: int
) -> Iterator[Records]:
    """Yield the paths of so many null cohorts, one cohort after the other, in batches of bounded memory.

    For each real path a cohort has one that is first seen when and where it was, and is followed up as it was. All real
    paths must have been seen for some time.
    """
    grid = chains.grid
    batch_size = max(1, int(BATCH_RECORDS / records.lengths.mean()))
    observation = _Observation.of(chains, records, batch_size)
    chain = _GridChain(runner.run(step_matrices, *chains.tensors)[: len(grid.times), 0], grid)
    # Only what describes the individuals is copied, and not their paths.
    is_first_record = np.zeros(len(records.times), bool)
    is_first_record[records.firsts] = True
    individuals = replace(records.keep(is_first_record), states=chains.processes.states)

    all_rows = np.tile(np.arange(len(records)), n_cohorts)
    for first in range(0, len(all_rows), batch_size):
        rows = all_rows[first : first + batch_size]
        ends = observation.draw_ends(rng, rows, window_end=grid.window[1])
        yield _draw_paths(rng, chain, individuals.take(rows), observation.copied_periods(rows, ends))
