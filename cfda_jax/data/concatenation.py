"""Joins cohorts of different individuals into one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data.changes import Changes
from cfda_jax.data.metadata import Zone
from cfda_jax.data.ragged import offsets_of
from cfda_jax.data.records import OPTIONAL_BY_PATH, Records


def concatenate(cohorts: Sequence[Records]) -> Records:
    """Join cohorts with the same states, one after the other. What holds for a whole cohort is taken from the first."""
    first = cohorts[0]
    groups = covariates = changing = None
    if first.groups is not None:
        groups = pd.api.types.union_categoricals([cohort.groups for cohort in cohorts])
    if first.covariates is not None:
        covariates = pd.concat([cohort.covariates for cohort in cohorts])
    if first.changing is not None:
        changing = _concatenate_changes(cohorts)
    optional: dict[str, Any] = {name: _concatenate_optional(cohorts, name) for name in OPTIONAL_BY_PATH}
    calendar_times = [cohort.calendar_times for cohort in cohorts if cohort.calendar_times is not None]
    return replace(
        first,
        times=np.concatenate([cohort.times for cohort in cohorts]),
        codes=np.concatenate([cohort.codes for cohort in cohorts]),
        offsets=offsets_of(np.concatenate([cohort.lengths for cohort in cohorts])),
        ids=first.ids.append([cohort.ids for cohort in cohorts[1:]]),
        weights=np.concatenate([cohort.weights for cohort in cohorts]),
        calendar_times=np.concatenate(calendar_times) if calendar_times else None,
        zone=_joint_zone(cohorts),
        groups=groups,
        covariates=covariates,
        changing=changing,
        **optional,
    )


def _joint_zone(cohorts: Sequence[Records]) -> Zone | None:
    """Join the offsets that each cohort's dates were written with. A named zone is the same for all."""
    offsets = [cohort.zone for cohort in cohorts if isinstance(cohort.zone, pd.Series)]
    return pd.concat(offsets).sort_index() if offsets else cohorts[0].zone


def _concatenate_optional(cohorts: Sequence[Records], name: str) -> np.ndarray | None:
    """Join the optional array of this name, with its default for the cohorts that lack it. Give None if all do."""
    if all(getattr(cohort, name) is None for cohort in cohorts):
        return None
    arrays = []
    for cohort in cohorts:
        array = getattr(cohort, name)
        arrays.append(np.full(len(cohort), OPTIONAL_BY_PATH[name]) if array is None else array)
    return np.concatenate(arrays)


def _concatenate_changes(cohorts: Sequence[Records]) -> Changes:
    """Join the covariates that change, with their owners numbered through all cohorts."""
    all_changes = [cohort.changing for cohort in cohorts if cohort.changing is not None]
    first_owners = offsets_of(np.array([len(cohort) for cohort in cohorts]))[:-1]
    owners = [changes.owners + first for changes, first in zip(all_changes, first_owners, strict=True)]
    return Changes(
        owners=np.concatenate(owners),
        times=np.concatenate([changes.times for changes in all_changes]),
        table=pd.concat([changes.table for changes in all_changes], ignore_index=True),
    )
