"""Cohorts that move as a cohort's Aalen-Johansen chain says, and are watched as its members were."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from cfda_jax.data.censoring import censor
from cfda_jax.data.ragged import offsets_of, ranges, run_starts
from cfda_jax.data.records import CODE, NO_STATE, Records, Spells
from cfda_jax.data.spells import lay_out, merge_spells, with_closing_spells
from cfda_jax.engine.runner import Runner
from cfda_jax.follow_up.grid import Grid
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.kernels.censoring.product_integral import step_matrices
from cfda_jax.simulate.walk import draw


def _walks(rng: np.random.Generator, matrices: Float[np.ndarray, "step from to"], grid: Grid, first: Spells) -> Spells:
    """From the start and the state of each first spell, to the window's end."""
    n_steps, size, _ = matrices.shape
    hazards = -np.log(matrices.diagonal(axis1=1, axis2=2).clip(1e-20))
    # The states' cumulative hazards follow one another, so that one search serves all.
    reached = np.cumsum(hazards.T)
    jumps = (matrices * (1 - np.eye(size))).reshape(-1, size)
    breaks = np.append(grid.breaks, np.inf)
    owners, starts, codes = first.owners, first.starts, first.codes.astype(int)
    steps = grid.step_at(starts)
    found = []
    while len(owners):
        limits = reached[codes * n_steps + steps] + rng.standard_exponential(len(owners))
        steps = np.minimum(reached.searchsorted(limits, "right") - codes * n_steps, n_steps)
        found.append(Spells(owners, starts, breaks[steps], codes))
        owners, codes, steps = (field[steps < n_steps] for field in (owners, codes, steps))
        starts = breaks[steps]
        codes = draw(rng, jumps, steps * size + codes)
    spells = found[0].joined(*found[1:])
    return spells.take(np.argsort(spells.owners, kind="stable"))


def _follow_up(
    rng: np.random.Generator, stops: np.ndarray, is_absorbed: Bool[np.ndarray, " path"], end: float
) -> np.ndarray:
    """When each would have been lost. One who was absorbed takes the time of a random one who was followed longer."""
    order = np.argsort(stops, kind="stable")
    found, is_open = stops.copy(), is_absorbed.copy()
    while is_open.any():
        rows = np.flatnonzero(is_open)
        firsts = stops[order].searchsorted(found[rows], "right")
        has_donor = firsts < len(stops)
        donors = order[rng.integers(np.minimum(firsts, len(stops) - 1), len(stops))]
        found[rows] = np.where(has_donor, stops[donors], end)
        is_open[rows] = has_donor & is_absorbed[donors]
    return found


def _while_seen(spells: Spells, seen: Spells, closes: Bool[np.ndarray, " seen"]) -> Spells:
    """Both are in the order of their owners. A jump at the very end of a watch is seen if that `closes` the path."""
    edges = offsets_of(np.bincount(spells.owners))
    counts = np.diff(edges)[seen.owners]
    own = spells.take(ranges(edges[seen.owners], counts))
    starts = np.maximum(own.starts, seen.starts.repeat(counts))
    ends = np.minimum(own.ends, seen.ends.repeat(counts))
    is_last = closes.repeat(counts) & (starts == ends) & (own.ends > ends)
    return own._replace(starts=starts, ends=ends).take((starts < ends) | is_last)


def lookalikes(rng: np.random.Generator, runner: Runner, chains: ProductLimit, records: Records) -> Records:
    """For each of these paths, one that is first seen when and where it was. All must have been seen for some time."""
    grid = chains.grid
    (process,) = chains.processes.split(records)
    real = process.spells()
    matrices = runner.run(step_matrices, *chains.tensors)[: len(grid.times), 0]
    spells = _walks(rng, matrices, grid, real.take(run_starts(real.owners)))

    seen = merge_spells(real._replace(codes=np.zeros_like(real.codes)), touching=True)
    seen = seen.take(np.lexsort((seen.starts, seen.owners)))
    is_last = np.roll(run_starts(seen.owners), -1)
    if records.censoring:
        absorbed = real.take(
            np.isin(real.codes, [chains.processes.states.index(own) for own in records.censoring.absorbing])
        )
        stops = seen.ends[is_last]
        np.minimum.at(stops, absorbed.owners, absorbed.starts)
        seen.ends[is_last] = _follow_up(rng, stops, np.isin(np.arange(len(records)), absorbed.owners), grid.window[1])
    spells = _while_seen(spells, seen, is_last & (not records.open_ends))

    starts, ends = seen.starts[run_starts(seen.owners)], seen.ends[is_last]
    # A chain may have one more state, which stands for none.
    states = chains.processes.states
    spells = with_closing_spells(spells._replace(codes=spells.codes.astype(CODE)), ends)
    found = lay_out(replace(records, states=states), spells, starts, ends).recoded(
        [*range(len(states)), NO_STATE], states
    )
    if (censoring := records.censoring) is None:
        return found
    return censor(replace(found, censoring=None), *censoring.window[::-1], censoring.absorbing, censoring.gaps)
