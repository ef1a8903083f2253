"""Null cohorts: paths that move as a cohort's Aalen-Johansen chain says, and are followed up as its members were."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from cfda_jax.data.censoring import censor
from cfda_jax.data.ragged import offsets_of, ranges, run_starts
from cfda_jax.data.records import CODE, NO_STATE, Records, Spells
from cfda_jax.data.spells import lay_out, merge_spells, with_closing_spells
from cfda_jax.engine.runner import Runner
from cfda_jax.follow_up.overview import Grid
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.kernels.censoring.product_integral import step_matrices
from cfda_jax.simulate.walk import draw_outcomes

# The chance of staying through a step is taken to be at least this, so that its hazard is finite.
LEAST_STAYING_PROBABILITY = 1e-20


def _walk_on_grid(
    rng: np.random.Generator, matrices: Float[np.ndarray, "step from to"], grid: Grid, first_spells: Spells
) -> Spells:
    """Simulate a chain with a matrix for each step of a grid, from each first spell's start and state to the end.

    A stay ends at the step where its cumulative hazard passes an exponential draw.
    """
    n_steps, n_states, _ = matrices.shape
    hazards = -np.log(matrices.diagonal(axis1=1, axis2=2).clip(LEAST_STAYING_PROBABILITY))
    # The states' cumulative hazards follow one another, so that one search serves all.
    cumulative_hazards = np.cumsum(hazards.T)
    jump_probabilities = (matrices * (1 - np.eye(n_states))).reshape(-1, n_states)
    step_times = np.append(grid.breaks, np.inf)

    # These four hold the latest spell of each path that is still under way.
    owners = first_spells.owners
    starts = first_spells.starts
    codes = first_spells.codes.astype(int)
    entry_steps = grid.step_at(starts)
    rounds = []
    while len(owners):
        thresholds = cumulative_hazards[codes * n_steps + entry_steps] + rng.standard_exponential(len(owners))
        exit_steps = np.minimum(cumulative_hazards.searchsorted(thresholds, "right") - codes * n_steps, n_steps)
        rounds.append(Spells(owners, starts, step_times[exit_steps], codes))

        jumps = exit_steps < n_steps
        owners = owners[jumps]
        entry_steps = exit_steps[jumps]
        starts = step_times[entry_steps]
        codes = draw_outcomes(rng, jump_probabilities, entry_steps * n_states + codes[jumps])
    spells = Spells.joined(*rounds)
    return spells.take(np.argsort(spells.owners, kind="stable"))


def _observed_periods(spells: Spells) -> Spells:
    """Merge each path's spells, whatever their states, into the periods in which it was observed, in order."""
    periods = merge_spells(spells._replace(codes=np.zeros_like(spells.codes)), touching=True)
    return periods.take(np.lexsort((periods.starts, periods.owners)))


def _censoring_times(
    rng: np.random.Generator, last_times: Float[np.ndarray, " path"], absorbed: Spells, window_end: float
) -> Float[np.ndarray, " path"]:
    """Give the time at which each path was lost to follow-up, or draw one if its absorption hides that.

    An absorbed path takes the time of a random donor who was followed for longer. If the donor was absorbed too, it
    draws again from there. With no donor left it is followed to the window's end.
    """
    n_paths = len(last_times)
    exit_times = last_times.copy()
    np.minimum.at(exit_times, absorbed.owners, absorbed.starts)
    is_absorbed = np.isin(np.arange(n_paths), absorbed.owners)
    order = np.argsort(exit_times, kind="stable")

    censoring_times = exit_times.copy()
    needs_donor = is_absorbed.copy()
    while needs_donor.any():
        recipients = np.flatnonzero(needs_donor)
        first_later = exit_times[order].searchsorted(censoring_times[recipients], "right")
        has_donor = first_later < n_paths
        donors = order[rng.integers(np.minimum(first_later, n_paths - 1), n_paths)]
        censoring_times[recipients] = np.where(has_donor, exit_times[donors], window_end)
        needs_donor[recipients] = has_donor & is_absorbed[donors]
    return censoring_times


def _within_periods(spells: Spells, periods: Spells, includes_end: Bool[np.ndarray, " period"]) -> Spells:
    """Cut the spells to the periods in which their paths are observed. Both are in the order of their owners.

    A jump at the very end of a period is seen only if the period includes its end.
    """
    offsets = offsets_of(np.bincount(spells.owners))
    n_spells = np.diff(offsets)[periods.owners]
    # Each period is paired with every spell of its path.
    paired = spells.take(ranges(offsets[periods.owners], n_spells))
    starts = np.maximum(paired.starts, periods.starts.repeat(n_spells))
    ends = np.minimum(paired.ends, periods.ends.repeat(n_spells))
    closes_path = includes_end.repeat(n_spells) & (starts == ends) & (paired.ends > ends)
    return paired._replace(starts=starts, ends=ends).take((starts < ends) | closes_path)


def draw_null_cohort(rng: np.random.Generator, runner: Runner, chains: ProductLimit, records: Records) -> Records:
    """Draw, for each of these paths, one that is first seen when and where it was, and is followed up as it was.

    All of them must have been seen for some time.
    """
    grid = chains.grid
    states = chains.processes.states
    censoring = records.censoring
    (process,) = chains.processes.split(records)
    real = process.spells()
    matrices = runner.run(step_matrices, *chains.tensors)[: len(grid.times), 0]
    spells = _walk_on_grid(rng, matrices, grid, first_spells=real.take(run_starts(real.owners)))

    periods = _observed_periods(real)
    is_first = run_starts(periods.owners)
    is_last = np.roll(is_first, -1)
    if censoring is not None:
        absorbing_codes = [states.index(label) for label in censoring.absorbing]
        absorbed = real.take(np.isin(real.codes, absorbing_codes))
        periods.ends[is_last] = _censoring_times(rng, periods.ends[is_last], absorbed, window_end=grid.window[1])
    spells = _within_periods(spells, periods, includes_end=is_last & (not records.open_ends))

    starts, ends = periods.starts[is_first], periods.ends[is_last]
    spells = with_closing_spells(spells._replace(codes=spells.codes.astype(CODE)), ends)
    simulated = lay_out(replace(records, states=states), spells, starts, ends)
    # A chain may have one more state, which stands for none.
    simulated = simulated.recoded([*range(len(states)), NO_STATE], states)
    if censoring is None:
        return simulated
    window_start, window_end = censoring.window
    return censor(replace(simulated, censoring=None), window_end, window_start, censoring.absorbing, censoring.gaps)
