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
    """Give a grid of each size 2^h + 1 that a kernel may ask for, where an even one would not serve."""
    grids = {}
    for exponent in range(LEAST_ROOM.bit_length() - 1, MAX_TIMES.bit_length()):
        n_steps = 2**exponent + 1
        grid = overview.grid_at_jumps(n_steps)
        if grid is not None:
            grids[n_steps] = grid
    return grids


def pack_cohort(runner: Runner, records: Records) -> Packed:
    """Pack a cohort for the kernels. If it has unknown time, add its grids, its strata and the weights for losses."""
    if not hides_time(records):
        return packed(runner, records)
    with as_separate_cohort():
        follow_up = FollowUp(runner, records, "if evident")
        longest_closed = follow_up.longest_closed
    overview = follow_up.overview
    processes = overview.processes
    losses = stacked(subcohort.losses for subcohort in follow_up.subcohorts)
    strata = None if follow_up.strata is None else follow_up.strata.of_paths(records).astype(np.int32)
    unknown = UnknownTime(
        coding=processes.coding(records.open_ends),
        distinct_times=overview.distinct_times,
        loss_knots=losses.log_weights.knots[0],
        log_weights=losses.log_weights.values,
        by_state=losses.is_evident,
        strata=strata,
        grids=_grids_at_jumps(overview),
        longest_closed=longest_closed,
        sizes=tuple(processes.sizes),
        n_bridges=most_bridges(records, processes, overview.window),
    )
    return packed(runner, laid_out(runner, records, processes), unknown)
