"""The table that describes the types of a cohort, with a row for each."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.cohort.sources import as_records
from cfda_jax.cohort.trajectories import Cohorts, records_as_read
from cfda_jax.covariates.columns import as_numbers, covariates_of, is_factor
from cfda_jax.data.censoring import hides_time, observed
from cfda_jax.data.records import Records
from cfda_jax.data.window import common_window
from cfda_jax.describe.completeness import is_seen_whole
from cfda_jax.describe.expected_paths import cohort_chains, expected_times
from cfda_jax.describe.grouping import as_categories, check_one_each, groups_of, is_typology
from cfda_jax.describe.type_routes import CommonestRoute, commonest_routes
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of, is_stream, require_rereadable
from cfda_jax.errors import DataError
from cfda_jax.follow_up.product_limit import ProductLimit

# A factor with more levels than these, such as a postcode, has no place in the table.
MAX_LEVELS = 12


def types(paths: Cohorts, labels: Any) -> pd.DataFrame:
    """Describe each type: how many belong to it, where they spend their time, by which route, and who they are.

    All shares and means are weighted. Under censoring the times and the routes are those expected of the whole paths,
    given what was seen of them, and so the times add up to the window. For groups that do not follow from the paths,
    such as the sexes, fit an `AalenJohansen` to each instead.

    Parameters
    ----------
    paths : Trajectories, events table or iterable of these
        The cohort, or a stream of cohorts such as `cf.scan` gives.
    labels : Typology, array-like or Series
        A fitted typology, or the type of each individual. Those with the label -1 or with none are left out. A Series
        is matched by id, but for a stream the labels go by position.

    Returns
    -------
    DataFrame
        A row for each `type`, with these columns.

        - `count` is the number of its members, and `share` their share of the weight.
        - `observed`, only where some time is unknown, is the mean share of the window in which they were seen.
        - `time in A`, for each state A, is their mean time in it.
        - `route` is the commonest order of states, and `route_share` the share that takes it. A stay that is wholly
          inside a gap is missed, and with overlaps or channels a route counts as far as it was seen.
        - `mean age`, for a covariate age that is a number, and `sex = woman`, for each level of a factor sex, are the
          mean and the share among those who have a value. Dates, the design's unit and factors with more than 12
          levels are left out.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> is_early = cf.describe.time_spent(paths)[1] > 0.5
    >>> list(cf.describe.types(paths, is_early))
    ['count', 'share', 'time in 0', 'time in 1', 'route', 'route_share']
    """
    require_rereadable(paths)
    data = as_records(paths)
    _refuse_unfinished(data)
    grouping = _grouping(paths, data, labels)
    runner = Runner(None)
    has_unknown_time = any(hides_time(records) for records in batches_of(data))
    chains = cohort_chains(runner, data) if has_unknown_time else None

    n_types = len(grouping.categories)
    batches = partial(_batches_with_codes, data, grouping, chains)
    sums = _TypeSums(n_types)
    for records, codes in batches():
        if chains is None:
            times = records.time_in_states()
        else:
            times = expected_times(runner, chains, records)
            sums.paths.add("observed", observed(records), records.weights, codes)
        sums.add(records, times, codes)
    routes = commonest_routes(runner, batches, n_types, chains)
    return sums.table(pd.Index(grouping.categories, name="type"), routes)


def _refuse_unfinished(data: Any) -> None:
    """Raise if some paths stop short in a state that others leave, unless they have been censored."""
    for records in batches_of(data):
        if not is_seen_whole(records, until=records.ends.max()):
            # This refusal gives the call for each reason why a path may have stopped.
            common_window(records)


def _grouping(paths: Cohorts, data: Any, labels: Any) -> pd.Categorical:
    """Give the type of each path of a cohort or of a stream."""
    if not is_stream(data):
        return groups_of(records_as_read(paths), labels)
    grouping = as_categories(labels.predict(paths) if is_typology(labels) else labels)
    check_one_each(grouping, sum(len(records) for records in batches_of(data)))
    return grouping


def _batches_with_codes(
    data: Any, grouping: pd.Categorical, chains: ProductLimit | None
) -> Iterator[tuple[Records, np.ndarray]]:
    """Yield the members of any type in each batch, with the codes of their types. Paths without weight are none."""
    n_before = 0
    for batch in batches_of(data):
        records = batch if chains is None else batch.in_states(chains.processes.states)
        codes = grouping.codes[n_before : n_before + len(records)].astype(np.intp)
        n_before += len(records)
        members = np.flatnonzero((codes >= 0) & (records.weights > 0))
        if len(members) == len(records):
            yield records, codes
        elif len(members):
            yield records.take(members), codes[members]


class _Totals(dict[Any, np.ndarray]):
    """Weighted sums by type, under a key each. A key that a batch lacks adds nothing."""

    def __init__(self, n_types: int) -> None:
        self._n_types = n_types

    def add(self, key: Any, values: Any, weights: np.ndarray, codes: np.ndarray) -> None:
        self[key] = self.get(key, 0) + np.bincount(codes, values * weights, self._n_types)


class _CovariateSums:
    """The sums of one covariate by type: of its values if it is a number, and of each level's weight if not."""

    def __init__(self, name: Any, n_types: int) -> None:
        self._name = name
        self._totals = _Totals(n_types)
        self._levels = _Totals(n_types)

    def add(self, column: pd.Series, weights: np.ndarray, codes: np.ndarray) -> None:
        is_known = column.notna().to_numpy()
        if not is_known.any() or len(self._levels) > MAX_LEVELS:
            return
        values = as_numbers(column[is_known])
        weights = weights[is_known]
        codes = codes[is_known]
        self._totals.add("weight", 1, weights, codes)
        if not is_factor(values):
            self._totals.add("value", values.to_numpy(float), weights, codes)
            return
        factor = pd.Categorical(values).remove_unused_categories()
        for code, level in enumerate(factor.categories[: MAX_LEVELS + 1]):
            self._levels.add(level, factor.codes == code, weights, codes)

    def columns(self) -> dict[str, np.ndarray]:
        """Give the mean or the levels' shares. They are NaN in a type in which nobody has a value."""
        if not self._totals or len(self._levels) > MAX_LEVELS:
            return {}
        if self._levels and "value" in self._totals:
            raise DataError(
                f"Covariate {self._name!r} is a number in some batches and text in others.", "Mend the cells with text."
            )
        weights = np.where(self._totals["weight"] > 0, self._totals["weight"], np.nan)
        if not self._levels:
            return {f"mean {self._name}": self._totals["value"] / weights}
        return {f"{self._name} = {level}": total / weights for level, total in self._levels.items()}


class _TypeSums:
    """All that the table needs, summed over the batches."""

    def __init__(self, n_types: int) -> None:
        self._n_types = n_types
        self._counts = np.zeros(n_types, int)
        self._weights = np.zeros(n_types)
        self._covariates: dict[Any, _CovariateSums] = {}
        self.paths = _Totals(n_types)
        """The sums of what every path has a value of, by the name of its column."""

    def add(self, records: Records, times: np.ndarray, codes: np.ndarray) -> None:
        """Take in a batch, with each path's time in each state and the code of its type."""
        weights = records.weights
        are_frequencies = records.design is not None and records.design.weights == "frequency"
        self._counts = self._counts + np.bincount(codes, weights if are_frequencies else None, self._n_types)
        self._weights += np.bincount(codes, weights, self._n_types)
        for state, times_in_state in zip(records.states, times.T, strict=True):
            self.paths.add(f"time in {state}", times_in_state, weights, codes)

        unit = None if records.design is None else records.design.unit
        for name, column in covariates_of(records).items():
            if name != unit and column.dtype.kind not in "mM":
                self._covariates.setdefault(name, _CovariateSums(name, self._n_types)).add(column, weights, codes)

    def table(self, index: pd.Index, routes: list[CommonestRoute]) -> pd.DataFrame:
        """Turn the sums into means and shares. A type without any weight gets no row."""
        has_weight = self._weights > 0
        if not has_weight.any():
            raise DataError("Nobody with a type has a positive weight.", "Check the labels and the weights.")
        weights = np.where(has_weight, self._weights, np.nan)

        columns: dict[str, Any] = {"count": self._counts, "share": weights / self._weights.sum()}
        columns |= {name: total / weights for name, total in self.paths.items()}
        columns["route"] = [commonest.route for commonest in routes]
        columns["route_share"] = np.array([commonest.weight for commonest in routes]) / weights
        for covariate in self._covariates.values():
            columns |= covariate.columns()
        return pd.DataFrame(columns, index)[has_weight]
