"""The time-varying chain of a cohort of whole paths, from the jumps that its occupancy has counted."""

import numpy as np

from cfda_jax.aliases import States
from cfda_jax.arrays import ratio
from cfda_jax.follow_up.occupancy import Occupancy
from cfda_jax.follow_up.overview import Grid
from cfda_jax.follow_up.product_limit import ProductLimit, StepChain
from cfda_jax.follow_up.strands import Strands
from cfda_jax.kernels.censoring.grid import STEPS, rounding_breaks
from cfda_jax.kernels.censoring.product_integral import ROUNDING


def chain_of_whole_paths(occupancy: Occupancy, states: States, weight: float) -> ProductLimit | None:
    if occupancy.jumps is None:
        return None
    # No state moves from the first place to the last.
    jumps, times = np.roll(occupancy.jumps, (-1, -1), axis=(1, 2)) * (1 - np.eye(len(states) + 1)), occupancy.times
    with_none = bool(jumps[:, :, -1].any() or jumps[0, -1].sum() < weight * (1 - 1e-12))
    size, grid = len(states) + with_none, Grid(times, times)
    net = jumps.sum(axis=1) - jumps.sum(axis=2)
    levels = (np.cumsum(net, axis=0) + weight * np.eye(len(states) + 1)[-1]).clip(0)[:, :size]
    jumps = jumps[:, :size, :size]
    if len(times) > STEPS:
        lasts = np.unique(np.linspace(0, len(times) - 1, STEPS).round().astype(int))
        jumps = np.add.reduceat(jumps, np.append(0, lasts[:-1] + 1))
        levels = levels[lasts]
        grid = Grid(times[lasts], rounding_breaks(times[lasts]))
    # Where more leave a state in a step than were in it, those who enter it leave with the same chance.
    passing = levels[:-1] + jumps[1:].sum(axis=1)
    moves = ratio(jumps[1:], passing[..., None]) * (1 - 1e-12)
    matrices = np.linalg.inv(np.eye(size) - moves) * (1 - moves.sum(axis=2)).clip(0)[:, None]
    flows = np.zeros((len(levels), size + 1, size + 1))
    direct = (jumps[1:].sum(axis=2) <= levels[:-1] + ROUNDING * weight).all(axis=1)[:, None, None]
    flows[0, -1, :-1] = levels[0]
    flows[1:, :-1, :-1] = np.where(direct, jumps[1:], levels[:-1, :, None] * matrices * (1 - np.eye(size)))
    return ProductLimit(Strands(states, (states,), with_none), grid, [StepChain(flows)], None)
