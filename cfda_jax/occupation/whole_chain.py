"""The time-varying chain of a cohort of whole paths, from the jumps that its occupancy has counted."""

import numpy as np

from cfda_jax.data.aliases import States
from cfda_jax.engine.runner import Runner
from cfda_jax.follow_up.grid import Grid
from cfda_jax.follow_up.occupancy import Occupancy
from cfda_jax.follow_up.processes import Processes
from cfda_jax.follow_up.product_limit import ProductLimit, StepChain
from cfda_jax.kernels.censoring.grid import STEPS, rounding_breaks
from cfda_jax.kernels.censoring.product_integral import ROUNDING, flows_of_jumps


def chain_of_whole_paths(runner: Runner, occupancy: Occupancy, states: States, weight: float) -> ProductLimit | None:
    """Estimate the chain with which a model of whole paths scores incomplete ones, or give None if it kept no jumps."""
    if occupancy.jumps is None:
        return None
    # The occupancy has "no state" at its first index, and a chain has it at the last.
    is_jump = 1 - np.eye(len(states) + 1)
    jumps = np.roll(occupancy.jumps, (-1, -1), axis=(1, 2)) * is_jump
    any_enter_none = jumps[:, :, -1].any()
    any_start_in_none = jumps[0, -1].sum() < weight * (1 - ROUNDING)
    with_none = bool(any_enter_none or any_start_in_none)
    processes = Processes(states, (states,), with_none)

    times = occupancy.times
    grid = Grid(times, times)
    if len(times) > STEPS:
        # Each time that is kept takes the jumps since the one before.
        kept = np.unique(np.linspace(0, len(times) - 1, STEPS).round().astype(int))
        jumps = np.add.reduceat(jumps, np.append(0, kept[:-1] + 1))
        grid = Grid(times[kept], rounding_breaks(times[kept]))

    n_steps = len(jumps)
    n_spare_steps = len(grid.steps().times) - n_steps
    padded_jumps = np.pad(jumps, ((0, n_spare_steps), (0, 0), (0, 0)))
    flows = runner.solve(flows_of_jumps, padded_jumps, weight, side=0, n_states=processes.sizes[0])
    return ProductLimit(processes, grid, [StepChain(flows[:n_steps])], censoring=None)
