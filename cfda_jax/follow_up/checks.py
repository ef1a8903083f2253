"""Checks that enough individuals are under observation for an Aalen-Johansen estimate to mean something."""

import numpy as np
from jaxtyping import Bool, Float

from cfda_jax.data.time_text import instant_text
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError, identifying, show, warn
from cfda_jax.follow_up.grid import Grid
from cfda_jax.follow_up.overview import Overview
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.follow_up.strata import show_rounded
from cfda_jax.follow_up.tally import Tally

# A fit warns if fewer individuals than this are under observation, while over this share of all may still move.
FEW_OBSERVED = 10
NEGLIGIBLE_SHARE = 0.01
# It matters that nobody is seen if this share of a cohort or stratum may still move.
UNSEEN_SHARE = 0.05
# A gap that hides everyone for over this share of the window gets a warning.
LONG_GAP = 1 / 3
# Numbers of individuals are sums of floats, so they are compared with this margin.
HALF_AN_INDIVIDUAL = 0.5


def _moving_states(counts: Float[np.ndarray, "step *process source target"]) -> Bool[np.ndarray, "*process state"]:
    """Mark the states from which individuals may still move.

    These are all but the ones that are entered and never left, whose occupants say nothing about the others.
    """
    jumps = counts.sum(axis=0)[..., :-1, :-1]
    is_left = jumps.any(axis=-1)
    is_entered = jumps.any(axis=-2)
    return is_left | ~is_entered


def check_follow_up(runner: Runner, overview: Overview, estimate: ProductLimit, tally: Tally, strict: bool) -> None:
    """Raise if nobody is observed at the window's start, and warn once if few are observed later.

    `strict` also refuses a time at which nobody is observed, through which the probabilities would only be carried on.
    """
    grid = estimate.grid
    later_steps = slice(1, len(grid.times))
    for process in range(len(estimate.chains)):
        counts = tally.counts[:, process]
        _require_observed_start(grid, counts)
        if not overview.hidden:
            continue

        is_moving = _moving_states(counts)
        moving_shares = estimate.occupation(runner).by_process[:-1, process] @ is_moving
        at_risk = tally.at_risk[later_steps, process]
        n_followed = at_risk @ is_moving + tally.in_bridges[later_steps, process]
        if _warn_of_few_at_risk(overview, grid, moving_shares, n_followed, strict):
            break

        exits = counts[later_steps, :-1, -1]
        n_seen_before = (at_risk + exits) @ is_moving
        are_all_in_gaps = (n_seen_before < HALF_AN_INDIVIDUAL) & (n_followed > HALF_AN_INDIVIDUAL)
        if _warn_of_long_gap(grid, are_all_in_gaps & (moving_shares > UNSEEN_SHARE)):
            break


def _require_observed_start(grid: Grid, counts: Float[np.ndarray, "step source target"]) -> None:
    if counts[0].any():
        return
    first_seen = grid.times[counts.any(axis=(1, 2)).argmax()]
    raise DataError(
        f"Nobody is observed at {show(grid.times[0])}, where the window starts.",
        f"Start it later, as with paths.censor(end, start={show(first_seen)}).",
        f"Start it later, as with --censor-start {show(first_seen)}.",
    )


def _warn_of_few_at_risk(
    overview: Overview,
    grid: Grid,
    moving_shares: Float[np.ndarray, " step-1"],
    n_followed: Float[np.ndarray, " step-1"],
    strict: bool,
) -> bool:
    """Warn if a few individuals stand for many more in some step, and tell whether they do.

    `moving_shares` holds the share of the cohort that may still move before each step, and `n_followed` the number of
    these who are followed in it.
    """
    are_some_missing = moving_shares * overview.n_individuals > n_followed + HALF_AN_INDIVIDUAL
    has_few = (n_followed < FEW_OBSERVED) & are_some_missing & (moving_shares > NEGLIGIBLE_SHARE)
    if not has_few.any():
        return False

    has_nobody = has_few & (n_followed < HALF_AN_INDIVIDUAL)
    few_after = instant_text(grid.times[has_few.argmax()], overview.scale)
    nobody_after = instant_text(grid.times[has_nobody.argmax()], overview.scale)
    remedy = "Choose a window with more of them by paths.censor(end, start) (--censor)."
    if strict and (has_nobody & (moving_shares > UNSEEN_SHARE)).any():
        raise DataError(f"Nobody who may still move is observed after {nobody_after}.", remedy)
    and_nobody = f", and nobody after {nobody_after}" if has_nobody.any() else ""
    warn(
        f"Under {FEW_OBSERVED} individuals who may still move are observed after {few_after}"
        f"{and_nobody}, so estimates are unreliable there. {remedy}"
    )
    return True


def _warn_of_long_gap(grid: Grid, is_unseen: Bool[np.ndarray, " step-1"]) -> bool:
    """Warn of the first long run of steps in which nobody is seen, and tell whether there is one."""
    run_bounds = np.flatnonzero(np.diff(is_unseen, prepend=False, append=False))
    starts = grid.times[run_bounds[0::2]]
    ends = grid.times[run_bounds[1::2]]
    is_long = ends - starts > LONG_GAP * (grid.times[-1] - grid.times[0])
    if not is_long.any():
        return False
    first_long = is_long.argmax()
    warn(
        f"Nobody who may still move is seen between times {show(starts[first_long])} and {show(ends[first_long])}. "
        "The changes across that gap count, but the data cannot tell when they were made."
    )
    return True


def warn_of_unseen_strata(runner: Runner, estimate: ProductLimit, pooled: Tally, tallies: list[Tally]) -> None:
    """Warn of the strata in which, for a while, nobody who may still move is seen."""
    times = estimate.grid.times
    is_moving = _moving_states(pooled.counts)
    unseen = []
    for name, stratum, tally in zip(estimate.strata, estimate.stratum_estimates, tallies, strict=True):
        n_at_risk = (tally.at_risk[1 : len(times)] * is_moving).sum(axis=-1)
        moving_shares = (stratum.occupation(runner).by_process[:-1] * is_moving).sum(axis=-1)
        is_unseen = (n_at_risk < HALF_AN_INDIVIDUAL) & (moving_shares > UNSEEN_SHARE)
        unseen_steps = np.flatnonzero(is_unseen.any(axis=1))
        if len(unseen_steps):
            start = show_rounded(times[unseen_steps[0]])
            end = show_rounded(times[unseen_steps[-1] + 1])
            unseen.append(f"those with {identifying(name)} between times {start} and {end}")
    if unseen:
        warn(
            f"Being observed depends on covariates, and nobody who may still move is seen among {'; '.join(unseen)}. "
            "There the data cannot confirm the estimate, which rests on the others and on later records. Choose "
            "a window in which all are seen by paths.censor(end, start) (--censor), or leave them out."
        )
