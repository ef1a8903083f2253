"""The time-varying chain of a cohort of whole paths, from the jumps that its occupancy has counted."""

import numpy as np

from cfda_jax.data.aliases import States
from cfda_jax.engine.runner import Runner
from cfda_jax.follow_up.occupancy import Occupancy
from cfda_jax.follow_up.overview import Grid
from cfda_jax.follow_up.processes import Processes
from cfda_jax.follow_up.product_limit import ProductLimit, StepChain
from cfda_jax.kernels.censoring.grid import STEPS, rounding_breaks
from cfda_jax.kernels.censoring.product_integral import flows_of_jumps


def chain_of_whole_paths(runner: Runner, occupancy: Occupancy, states: States, weight: float) -> ProductLimit | None:
    if occupancy.jumps is None:
        return None
    # No state moves from the first place to the last.
    jumps = np.roll(occupancy.jumps, (-1, -1), axis=(1, 2)) * (1 - np.eye(len(states) + 1))
    times = occupancy.times
    with_none = bool(jumps[:, :, -1].any() or jumps[0, -1].sum() < weight * (1 - 1e-12))
    grid = Grid(times, times)
    if len(times) > STEPS:
        lasts = np.unique(np.linspace(0, len(times) - 1, STEPS).round().astype(int))
        jumps = np.add.reduceat(jumps, np.append(0, lasts[:-1] + 1))
        grid = Grid(times[lasts], rounding_breaks(times[lasts]))
    spare = len(grid.steps().times) - len(jumps)
    flows = runner.solve(
        flows_of_jumps, np.pad(jumps, ((0, spare), (0, 0), (0, 0))), weight, side=0, size=len(states) + with_none
    )
    return ProductLimit(Processes(states, (states,), with_none), grid, [StepChain(flows[: len(jumps)])], None)
