"""Checks that paths are fit for a task: that they have the named states, are in one at a time, and are whole."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.records import Records
from cfda_jax.errors import DataError, listing, warn


def check_known(records: Records, labels: Iterable[Label], argument: str) -> None:
    """Raise if any of the labels that were given as this `argument` is no state of the cohort."""
    unknown = [label for label in labels if label not in records.states]
    if unknown:
        raise DataError(
            f"{argument} names {listing(unknown)}, which is no state.", f"The states are {listing(records.states, 12)}."
        )


def refuse_overlaps(records: Records, task: str) -> None:
    """Raise if anyone is in several states at once. `task` is the subject of the message."""
    if records.has_overlaps:
        overlapping = records.owners_of(records.next_times < records.times)
        raise DataError(
            f"{task} needs one state at a time, but spells overlap ({records.name(overlapping)}).",
            "CategoricalMFPCA and to_spells() take overlaps; otherwise correct the spells.",
            "The mfpca command takes overlaps; otherwise correct the spells.",
        )


def require_exclusive(records: Records, task: str) -> None:
    """Raise unless everyone is in exactly one state at all times.

    Gaps that are unknown time pass, since there is a state in them, which was only not seen.
    """
    refuse_overlaps(records, task)
    if not records.is_exclusive and not records.gaps_are_unknown:
        with_gaps = records.owners_of(records.codes < 0)
        raise DataError(
            f"{task} needs a state at all times, but {len(with_gaps):,} paths have gaps ({records.name(with_gaps)}).",
            "If the state is unknown there, use paths.censor(end). If there is none, make the gaps a state with "
            'paths.fill_gaps("No state"), or use CategoricalMFPCA.',
            "If the state is unknown there, use --censor END. If there is none, make the gaps a state with "
            "--fill-gaps LABEL, or use the mfpca command.",
        )


def warn_of_single_records() -> None:
    """Warn that no path has more than one record, which suggests that the table was read in the wrong layout."""
    warn(
        "Every path is a single record, so none lasts any time or makes a jump. If a row says what happened at its "
        'time, give layout="outcomes" (--layout), or use Trajectories.from_outcomes. Otherwise check the id column.'
    )


def refuse_split_paths(table: pd.DataFrame) -> None:
    """Raise if an events table looks like a random sample of another's rows, and not of its individuals.

    A shuffled split of the rows leaves holes in the index, inside the run of rows that each individual has.
    """
    if "id" not in table.columns or isinstance(table.index, pd.RangeIndex) or table.index.dtype.kind != "i":
        return
    order = np.argsort(table.index, kind="stable")
    owners = pd.factorize(table["id"])[0][order]
    n_paths = owners.max() + 1
    continues_path = owners[1:] == owners[:-1]
    follows_hole = np.diff(table.index[order]) > 1
    n_with_holes = len(np.unique(owners[1:][continues_path & follows_hole]))
    has_one_run_per_path = (~continues_path).sum() < n_paths
    if has_one_run_per_path and n_with_holes > n_paths / 10:
        raise DataError(
            f"Rows seem to be missing inside {n_with_holes:,} of {n_paths:,} paths, as when cross-validation shuffles "
            "the rows of a table.",
            "To split the individuals, give it Trajectories.from_events(table). If these are all the rows that you "
            "mean, give table.reset_index(drop=True).",
        )
