"""The most typical paths of a group, which are its medoids in the Hamming distance.

A path's mean distance to its group is the integral of 1 - p_x(t) along it, where x is its state at time t and p_x(t) is
the share of the group in that state. So no matrix of distances is needed.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cfda_jax.cohort.trajectories import Cohort, Trajectories, records_as_read
from cfda_jax.data.censoring import hides_time, observed
from cfda_jax.data.checks import refuse_overlaps
from cfda_jax.data.implied import as_modelled
from cfda_jax.data.records import Records
from cfda_jax.data.window import common_window
from cfda_jax.describe.grouping import groups_of
from cfda_jax.describe.shares import state_probabilities
from cfda_jax.errors import DataError, check_count, show

# Distances tie if, as shares of the window, they agree to so many decimals. The earlier path then comes first.
TIE_DECIMALS = 9
# A group without weight is divided by this and not by 0, and is refused afterwards.
SMALLEST_WEIGHT = 1e-300


def representatives(paths: Cohort, labels: Any = None, n: int = 1) -> pd.DataFrame:
    """Find the most typical paths: those with the least mean time in another state than the rest of their group.

    This is the exact medoid for the Hamming distance, without a matrix of distances. In a censored cohort the whole
    paths are compared with their group's estimated probabilities.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort.
    labels : Typology, array-like, Series or None
        A fitted typology, or the group of each individual. Those with the label -1 or with none are left out. A Series
        is matched by id.
    n : int
        How many to find in each group.

    Returns
    -------
    DataFrame
        The `id` and the `distance`, and the `label` if given. Within a group the most central comes first.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> list(cf.describe.representatives(paths, n=3))
    ['id', 'distance']
    """
    check_count("n", n)
    records = as_modelled(records_as_read(paths))
    refuse_overlaps(records, "The distance between paths")
    records = replace(records, is_censored_unasked=False)
    start, end = common_window(records)
    grouping = groups_of(records_as_read(paths), np.zeros(len(records), int) if labels is None else labels)
    if grouping.isna().any():
        members = np.flatnonzero(grouping.notna())
        records = records.take(members)
        grouping = grouping[members]

    groups = grouping.codes.astype(np.intp)
    group_stops = np.cumsum(np.bincount(groups))
    members_by_group = np.split(np.argsort(grouping.codes, kind="stable"), group_stops[:-1])
    if hides_time(records):
        distances = np.empty(len(records))
        for members in members_by_group:
            distances[members] = _censored_distances(records.take(members))
    else:
        group_weights = np.bincount(groups, records.weights).clip(SMALLEST_WEIGHT)
        time_in_agreement = _shared_time(records, groups) / group_weights[groups]
        distances = (end - start - time_in_agreement).clip(0)

    nearest_by_group = []
    for label, members in zip(grouping.categories, members_by_group, strict=True):
        candidates = members[np.isfinite(distances[members]) & (records.weights[members] > 0)]
        if not len(candidates):
            raise DataError(
                f"Group {show(label)} has no whole path with a positive weight.",
                "Choose a shorter window, or merge groups.",
            )
        rounded = (distances[candidates] / (end - start)).round(TIE_DECIMALS)
        nearest_by_group.append(candidates[pd.Series(rounded).nsmallest(n).index])

    nearest = np.concatenate(nearest_by_group)
    table = pd.DataFrame({"id": records.ids[nearest].to_flat_index(), "distance": distances[nearest]})
    return table if labels is None else table.assign(label=np.asarray(grouping[nearest]))


def _shared_time(records: Records, groups: Int[np.ndarray, " path"]) -> Float[np.ndarray, " path"]:
    """Integrate, along each path, the weight of those in its group who are in the same state.

    Each spell gives two events, its start and its end. A sweep through the events of one group and state, in the order
    of time, gives the weight that is present and the area under it. A spell's integral is the area at its end less
    that at its start.
    """
    next_times = records.next_times
    spells = np.flatnonzero(next_times > records.times)
    owners = records.owners.take(spells)
    # A gap, whose code is -1, counts as a further state.
    sweeps = groups.take(owners) * (len(records.states) + 1) + records.codes.take(spells) + 1

    # The events are all the starts, and then all the ends. A narrow type lets NumPy sort by radix.
    event_times = np.append(records.times.take(spells), next_times.take(spells))
    event_sweeps = np.tile(sweeps.astype(np.min_scalar_type(sweeps.max())), 2)
    order = np.argsort(event_times)
    order = order.take(np.argsort(event_sweeps.take(order), kind="stable"))
    signs = np.where(order < len(spells), 1.0, -1.0)
    event_owners = np.tile(owners, 2).take(order)

    # One running sum serves all sweeps, since the weight is back at 0 when the next begins.
    weight_changes = signs * records.weights.take(event_owners) if records.is_weighted else signs
    weight_present = np.cumsum(weight_changes)
    time_to_next_event = np.diff(event_times.take(order)).clip(0)
    areas = np.append(0, np.cumsum(weight_present[:-1] * time_to_next_event))
    return -np.bincount(event_owners, signs * areas, len(records))


def _censored_distances(records: Records) -> Float[np.ndarray, " path"]:
    """Integrate 1 - p_x(t) along each whole path of one group, with the estimated p. Other paths get infinity."""
    shares = state_probabilities(Trajectories(replace(records, may_be_log=False)))
    starts, ends = records.spans
    grid = np.append(shares.index, ends[0])
    areas = np.cumsum(shares.to_numpy() * np.diff(grid)[:, None], axis=0)
    areas = np.pad(areas, ((1, 0), (0, 0)))

    spells = records.spells()
    time_in_agreement = np.zeros(len(records))
    for code, state_areas in enumerate(areas.T):
        in_state = spells.take(spells.codes == code)
        integrals = np.interp(in_state.ends, grid, state_areas) - np.interp(in_state.starts, grid, state_areas)
        time_in_agreement += np.bincount(in_state.owners, integrals, len(records))
    return np.where(observed(records) == 1, ends - starts - time_in_agreement, np.inf)
