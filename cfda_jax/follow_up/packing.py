"""`paths.pack()`, which gives the kernels what an estimator would first have found out about unknown time."""

import numpy as np

from cfda_jax.arrays import stacked
from cfda_jax.data.censoring import hides_time
from cfda_jax.data.packed import Packed, UnknownTime
from cfda_jax.data.records import MAX_TIMES, Records
from cfda_jax.engine.resident import packed
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.totals import as_separate_cohort
from cfda_jax.follow_up.overview import Overview
from cfda_jax.follow_up.processes import laid_out, most_bridges
from cfda_jax.follow_up.subcohorts import FollowUp
from cfda_jax.kernels.censoring.grid import LEAST_ROOM, TimesAndBreaks


def _grids_at_jumps(overview: Overview) -> dict[int, TimesAndBreaks]:
    """Give a grid of each size that a kernel may ask for, where an even one would not serve."""
    sizes = (1 << np.arange(LEAST_ROOM.bit_length() - 1, MAX_TIMES.bit_length())) + 1
    grids = {int(size): overview.grid_at_jumps(size) for size in sizes}
    return {size: grid for size, grid in grids.items() if grid is not None}


def pack_cohort(runner: Runner, records: Records) -> Packed:
    if not hides_time(records):
        return packed(runner, records)
    with as_separate_cohort():
        follow_up = FollowUp(runner, records, "if evident")
        longest_closed = follow_up.longest_closed
    overview = follow_up.overview
    processes = overview.processes
    log_weights, is_evident = stacked(part.losses for part in follow_up.subcohorts)
    unknown = UnknownTime(
        processes.coding(records.open_ends),
        overview.distinct_times,
        log_weights.knots[0],
        log_weights.values,
        is_evident,
        follow_up.strata and follow_up.strata.of_paths(records).astype(np.int32),
        _grids_at_jumps(overview),
        longest_closed,
        tuple(processes.sizes),
        most_bridges(records, processes, overview.window),
    )
    return packed(runner, laid_out(runner, records, processes), unknown)
