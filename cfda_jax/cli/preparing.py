"""The edits that the preparing flags make to a cohort, or to each batch of a stream."""

from argparse import Namespace
from typing import Any

import numpy as np

from cfda_jax.cli.labels import column_named, state_named, states_named
from cfda_jax.cohort.trajectories import Trajectories, records_as_read
from cfda_jax.data.cutting import PROLONG_ALL
from cfda_jax.errors import DataError, show

# With this as --design-unit, all paths are independent.
NO_UNIT = "none"


def check_preparing_flags(flags: Namespace) -> None:
    """Raise if a flag is given without the one that it qualifies."""
    if flags.cut is None and (flags.cut_start is not None or flags.prolong):
        raise DataError("--cut-start and --prolong go with --cut.", "Give --cut END too.")
    if flags.censor is None and (flags.censor_start is not None or flags.absorbing or flags.gaps):
        raise DataError("--censor-start, --absorbing and --gaps go with --censor.", "Give --censor END too.")
    if flags.censor is None and flags.censor_depends_on:
        raise DataError("--censor-depends-on goes with --censor.", "Give --censor END too.")


def tidied(paths: Trajectories, flags: Namespace) -> Trajectories:
    """Make the first edits, which set no window."""
    if flags.drop_instants:
        paths = paths.merge_repeats(drop_instants=True)
    if flags.min_duration is not None:
        paths = _without_short_paths(paths, flags.min_duration)
    if flags.fill_gaps is not None and len(paths):
        paths = paths.fill_gaps(state_named(flags.fill_gaps, paths))
    calendar = {"hours": flags.working_hours, "days": flags.working_days, "holidays": flags.holidays}
    given = {name: value for name, value in calendar.items() if value is not None}
    if given and len(paths):
        paths = paths.working_time(**given)
    return paths


def changes_times(flags: Namespace) -> bool:
    """Tell whether `in_window` will censor, cut or warp the paths."""
    return any(flag is not None for flag in (flags.censor, flags.cut, flags.log_time, flags.normalize_time))


def in_window(paths: Trajectories, flags: Namespace) -> Trajectories:
    """Make the remaining edits, which give the paths their window, their scale of time and their design."""
    if not len(paths):
        return paths
    if flags.censor is not None:
        paths = _censored(paths, flags)
    if flags.cut is not None:
        paths = paths.cut(flags.cut, flags.cut_start, _prolonged_states(flags.prolong, paths))
    if flags.log_time:
        paths = paths.warp_time(np.log1p)
    if flags.design or flags.design_unit:
        paths = paths.with_design(flags.design or "sampling", _design_unit(flags.design_unit, paths))
    if flags.normalize_time:
        paths = paths.normalize_time()
    return paths


def _without_short_paths(paths: Trajectories, min_duration: float) -> Trajectories:
    is_kept = paths.durations >= min_duration
    n_dropped = np.count_nonzero(~is_kept)
    notes = [f"{n_dropped:,} of {len(paths):,} paths last less than {show(min_duration)} and are left out."]
    if n_dropped:
        notes.append("The results hold for the longer paths only.")
    with_notes = Trajectories(records_as_read(paths).noted(*notes))
    return with_notes[is_kept]


def _censored(paths: Trajectories, flags: Namespace) -> Trajectories:
    absorbing = states_named(flags.absorbing, paths)
    if getattr(flags, "absorbing_remembered", False):
        # New individuals need not have reached all the states of the fit.
        absorbing = [state for state in absorbing if state in paths.states]
    depends_on = [column_named(text, paths) for text in flags.censor_depends_on or ()]
    return paths.censor(flags.censor, flags.censor_start, absorbing, flags.gaps or "unobserved", depends_on)


def _prolonged_states(texts: list[str] | None, paths: Trajectories) -> Any:
    """Convert --prolong into the argument of `cut`."""
    if not texts:
        return PROLONG_ALL
    if texts == ["all"]:
        return "all"
    if texts == ["none"]:
        return None
    return states_named(texts, paths)


def _design_unit(text: str | None, paths: Trajectories) -> Any:
    """Convert --design-unit into the argument of `with_design`."""
    if text == NO_UNIT:
        return False
    return column_named(text, paths) if text else text
