"""How long cases take, by group, with intervals that follow the design."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import stdtrit

from cfda_jax.cohort.trajectories import Cohort, records_as_read
from cfda_jax.covariates.columns import MAX_LEVELS, covariates_of
from cfda_jax.covariates.groups import error_weights, has_frequencies, unit_keys
from cfda_jax.covariates.units import with_unit
from cfda_jax.data.checks import check_known
from cfda_jax.data.labels import labels_of
from cfda_jax.data.records import Records
from cfda_jax.describe.cases import case_durations
from cfda_jax.describe.grouping import check_one_each, groups_of, is_typology
from cfda_jax.describe.kaplan_meier import Durations, KaplanMeier, kaplan_meier, rows_by_group
from cfda_jax.describe.workflow import as_counts
from cfda_jax.errors import DataError, listing, show

QUANTILES = {"median": 0.5, "q90": 0.9}
CONFIDENCE = 0.95
# A group with fewer cases has no say in the default horizon.
MIN_CASES_FOR_HORIZON = 20


class _Group(NamedTuple):
    """A group's durations and their curve, with what its errors need of the design."""

    durations: Durations
    curve: KaplanMeier
    error_weights: Float[np.ndarray, " case"]
    units: Int[np.ndarray, " case"]
    """Each case's unit, numbered over the whole cohort."""
    n_units: float
    """The effective number of independent units."""

    def contributions(self, loads: Float[np.ndarray, " time"]) -> Float[np.ndarray, " case"]:
        """Give each case's weighted influence on an estimate. The squares of their sums by unit are its variance."""
        correction = np.sqrt(self.n_units / (self.n_units - 1)) if self.n_units > 1 else np.nan
        return correction * self.error_weights * self.curve.influences(self.durations, loads)


def time_to(paths: Cohort, states: Any, by: Any = None, horizon: float | None = None) -> pd.DataFrame:
    """Estimate by Kaplan-Meier how long it takes until a path first enters any of some states.

    A path that has not done so is open. It is censored at the log's export, or else where it ends or where its unknown
    time begins. The clock starts with each path. In a censored cohort that is not on the calendar it starts with the
    window, and a path that begins later enters late.

    Parameters
    ----------
    paths : Trajectories or events table
        The cohort. The errors follow its weights and its design.
    states : label, list of labels or None
        The states that stop the clock. None stands for the final states, as `waits` finds them.
    by : str, labels or None
        The name of a covariate, or a label for each path. Paths without a value are left out. The unit of the errors
        is chosen as in a regression on it, so for a term of the calendar it is the day.
    horizon : float or None
        The mean counts any longer time as this long. By default it is the longest time for which the curves of all
        groups of 20 or more cases are known.

    Returns
    -------
    DataFrame
        A row for each group, or the one row "all". It has the weighted `count` of the cases and of the `open` ones, the
        `median` and `q90`, the `horizon`, the `mean` with its `standard_error`, and the `difference` of this mean from
        that of the largest group. Columns such as `median_lower`, `q90_upper` and `difference_lower` hold 95%
        intervals. What the data do not reach is NaN. `attrs` names the `reference` group and the `unit` of the errors.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> table = {"id": [1, 1, 2, 2, 3], "time": [0, 2, 0, 4, 0], "state": ["new", "sent", "new", "sent", "new"]}
    >>> paths = cf.Trajectories.from_events(table, until=9)
    >>> cf.describe.time_to(paths, "sent")[["count", "open", "median", "q90", "mean"]].round(1).to_dict("records")
    [{'count': 3, 'open': 1, 'median': 4.0, 'q90': nan, 'mean': 5.0}]
    """
    if horizon is not None and not (isinstance(horizon, int | float | np.number) and 0 < horizon < np.inf):
        raise DataError(f"The horizon is {show(horizon)}.", "Give a positive number, in the paths' unit of time.")
    records = records_as_read(paths)
    if states is not None:
        check_known(records, labels_of(states), "states")
    durations = case_durations(records, states)
    grouping, name = _grouping(records, by)
    records, unit = _with_unit_for(records, grouping, name)

    is_counted = (durations.weights > 0) & (grouping.codes >= 0)
    if not is_counted.any():
        raise DataError("No path with a positive weight was seen from its start.", "Check the selection and window.")
    grouping[~is_counted] = np.nan
    grouping = grouping.remove_unused_categories()
    groups = _groups(records, durations, grouping)
    counts = np.array([group.durations.weights.sum() for group in groups])
    open_counts = np.array([group.durations.weights @ group.durations.is_open for group in groups])
    reference = int(counts.argmax())

    index = pd.Index(grouping.categories, name=name)
    table = pd.DataFrame({"count": as_counts(counts, records), "open": as_counts(open_counts, records)}, index)
    for column, level in QUANTILES.items():
        table[[column, f"{column}_lower", f"{column}_upper"]] = [_quantile(group, level) for group in groups]
    horizon = _default_horizon(groups) if horizon is None else float(horizon)
    table = table.assign(horizon=horizon, **_means(groups, reference, horizon))
    table.attrs = {"reference": index.tolist()[reference], "unit": unit}
    return table


def _grouping(records: Records, by: Any) -> tuple[pd.Categorical, Any]:
    """Give each path's group, and the name of the grouping if it has one."""
    if by is None:
        return pd.Categorical.from_codes(np.zeros(len(records), int), ["all"]), None
    if pd.api.types.is_list_like(by) or hasattr(by, "labels_") or is_typology(by):
        grouping, name = groups_of(records, by).copy(), getattr(by, "name", None)
    else:
        records.refuse_changing([by])
        covariates = covariates_of(records)
        if by not in covariates:
            raise DataError(
                f"by is {show(by)}, and the covariates are {listing(covariates.columns, 12) or 'none'}.",
                f"Read the paths with covariates=[{by!r}], or give a label for each path.",
                f"Give --covariates {by}.",
            )
        grouping, name = pd.Categorical(covariates[by]).remove_unused_categories(), by
        check_one_each(grouping, len(records), f"values of {show(by)}")
    if len(grouping.categories) > MAX_LEVELS:
        raise DataError(
            f"There are {len(grouping.categories):,} groups, and at most {MAX_LEVELS} can be compared.",
            "Merge the rare ones, or cut a number into ranges with pd.qcut.",
        )
    return grouping, name


def _with_unit_for(records: Records, grouping: pd.Categorical, name: Any) -> tuple[Records, Any]:
    """Give the cohort the unit that a regression on the groups would have, and name that unit."""
    if len(grouping.categories) == 1:
        return with_unit(records, None)
    variable = "group" if name is None else str(name).replace("`", "'")
    covariates = covariates_of(records).copy(deep=False)
    if name not in covariates or variable != name:
        covariates[variable] = grouping
    return with_unit(replace(records, covariates=covariates), f"C(`{variable}`)")


def _groups(records: Records, durations: Durations, grouping: pd.Categorical) -> list[_Group]:
    """Estimate each group's curve, and count its independent units as Kish does."""
    keys = unit_keys(records)
    units = np.arange(len(records)) if keys is None else pd.factorize(keys)[0]
    factors = error_weights(records)
    groups = []
    for rows in rows_by_group(grouping.codes.astype(np.intp), len(grouping.categories)):
        members = durations.take(rows)
        unit_weights = np.bincount(units[rows], members.weights)
        total = unit_weights.sum()
        n_units = total if has_frequencies(records) else total**2 / (unit_weights @ unit_weights)
        groups.append(_Group(members, kaplan_meier(members), factors[rows], units[rows], n_units))
    return groups


def _variance(units: Int[np.ndarray, " case"], contributions: Float[np.ndarray, " case"]) -> float:
    return float(np.square(np.bincount(units, contributions)).sum())


def _critical_value(degrees_of_freedom: float) -> float:
    return float(stdtrit(degrees_of_freedom, (1 + CONFIDENCE) / 2))


def _quantile(group: _Group, level: float) -> Float[np.ndarray, " 3"]:
    """Give a quantile and its interval, which is where the curve is within its error of the level (Woodruff's).

    The error is that of a share among as many independent cases as the curve is worth on either side of the quantile.
    """
    curve = group.curve
    if group.n_units <= 1:
        return np.append(curve.quantiles([level]), [np.nan, np.nan])
    n_above_level = int(np.count_nonzero(curve.survival > 1 - level))
    effective_sizes = []
    for step in range(max(n_above_level - 1, 0), min(n_above_level + 1, len(curve.times))):
        survival = curve.survival[step]
        variance = _variance(group.units, group.contributions(survival * (curve.times <= curve.times[step])))
        if variance > 0 and 0 < survival < 1:
            effective_sizes.append(survival * (1 - survival) / variance)
    n_effective = min(effective_sizes, default=group.n_units)
    margin = _critical_value(group.n_units - 1) * np.sqrt(level * (1 - level) / n_effective)

    estimate, lower, upper = curve.quantiles([level, level - margin, level + margin])
    return np.array([estimate, lower if margin < level else 0, upper])


def _default_horizon(groups: list[_Group]) -> float:
    """Give the longest time that was seen, or less if the curve of a sizeable group is not known so far."""
    sizeable = [group for group in groups if len(group.units) >= MIN_CASES_FOR_HORIZON] or groups
    longest = max(group.curve.times[-1] for group in sizeable)
    return float(min(longest, *(group.curve.known_until for group in sizeable)))


def _means(groups: list[_Group], reference: int, horizon: float) -> dict[str, Float[np.ndarray, " group"]]:
    """Give the columns of the restricted means, and of their differences from that of the reference group."""
    means = np.array([group.curve.mean(horizon) for group in groups])
    contributions = [group.contributions(group.curve.areas_after(horizon)) for group in groups]
    variances = np.array([_variance(group.units, part) for group, part in zip(groups, contributions, strict=True)])

    margins = np.zeros(len(groups))
    for number, group in enumerate(groups):
        if number == reference:
            continue
        # A unit may have cases in both groups, so the two means are not independent.
        units = np.append(group.units, groups[reference].units)
        variance = _variance(units, np.append(contributions[number], -contributions[reference]))
        n_units = np.array([group.n_units, groups[reference].n_units])
        pair_variances = variances[[number, reference]]
        if pair_variances[0] == 0:
            # A few cases that happen to be alike, as when all are open, are taken to vary as the reference's do.
            pair_variances[0] = pair_variances[1] * n_units[1] / n_units[0]
            variance += pair_variances[0]
        degrees = _welch_degrees(pair_variances, n_units)
        margins[number] = _critical_value(degrees) * np.sqrt(variance)

    differences = means - means[reference]
    return {
        "mean": means,
        "standard_error": np.where(np.isnan(means), np.nan, np.sqrt(variances)),
        "difference": differences,
        "difference_lower": differences - margins,
        "difference_upper": differences + margins,
    }


def _welch_degrees(variances: Float[np.ndarray, " 2"], n_units: Float[np.ndarray, " 2"]) -> float:
    """Give Welch and Satterthwaite's degrees of freedom for a difference."""
    if not variances.sum() > 0:
        return float(n_units.min() - 1)
    return float(variances.sum() ** 2 / (variances**2 / (n_units - 1)).sum())
