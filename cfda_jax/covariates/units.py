"""Infers the unit of a design: the part of the id, such as the subject, or else the day.

If a model's term or outcome is the same for all of a subject's paths, these paths are one observation of it, and errors
and folds must keep them together. docs/methods.md has the rules, under "Weights and units".
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.covariates.columns import covariates_of
from cfda_jax.covariates.days import calendar_terms, day_unit, in_days, start_days
from cfda_jax.covariates.formula import parse_formula
from cfda_jax.covariates.groups import unit_keys
from cfda_jax.covariates.id_parts import LEAST_UNITS, IdSurvey, combine_hashes, hash_column, part_names
from cfda_jax.data.aliases import Label
from cfda_jax.data.metadata import Design
from cfda_jax.data.records import Records
from cfda_jax.engine.sources import Rereading, batches_of, is_stream, peek_batches, require_rereadable
from cfda_jax.engine.totals import list_over_batches, merge_if_any
from cfda_jax.errors import DataError, listing, show


class AmbiguousUnit(DataError):
    """The ids allow several units, which give different errors."""


class GivenUnit(NamedTuple):
    """What a cohort's design says of its unit."""

    unit: Label
    """It is None if `with_design` named none."""
    may_be_inferred: bool
    """Whether the design leaves it open, and the ids have several parts that could be it."""
    is_open: bool = False
    """Whether the design neither names a unit nor declares the paths independent."""


def given_unit(leading: list[Records]) -> GivenUnit:
    """Read the design of a cohort's first batch, given the batches that `peek_batches` has read."""

    def read_design(records: Records) -> GivenUnit:
        design = records.design or Design("sampling", None)
        is_open = design.unit is None and not design.is_independent
        return GivenUnit(design.unit, may_be_inferred=is_open and records.ids.nlevels > 1, is_open=is_open)

    by_batch = list_over_batches(read_design, leading)
    return by_batch[0] if by_batch else GivenUnit(None, may_be_inferred=False)


def with_unit(data: Any, formula: str | None) -> tuple[Any, Label]:
    """Give a cohort or a stream the unit that its ids or its dates imply for a formula, and name that unit.

    Where a covariate of the formula is constant within a part of the id, that part is the unit, as if it had been
    given to `with_design`. Failing that, a term of the calendar makes the day the unit. A unit that was given stays.
    The name is None if the paths are independent, and a tuple if several parts make up the unit. A stream takes a
    pass for this only if its ids have several parts, or for a term of the calendar.
    """
    if formula is not None:
        require_rereadable(data)
    leading, data = peek_batches(data)
    given = given_unit(leading)
    if formula is None:
        return data, given.unit

    parsed = parse_formula(formula)
    calendar = _survey_calendar(leading, data, parsed.variables)
    if given.may_be_inferred:
        batches = ((records, fixed_covariates(records, parsed.variables)) for records in batches_of(data))
        unit = infer_unit(batches, parsed.factors)
        if unit is not None:
            return _edited(data, partial(in_units, unit=unit)), unit
    if calendar is None or not given.is_open:
        return data, given.unit
    _refuse_few_days(calendar)
    return _edited(data, partial(in_days, unit=calendar.unit)), calendar.unit


def _edited(data: Any, edit: Callable[[Records], Records]) -> Any:
    """Edit a cohort, or each batch of a stream as it is read."""
    return Rereading(lambda: map(edit, data)) if is_stream(data) else edit(data)


class _CalendarSurvey(NamedTuple):
    """A formula's terms of the calendar, the name of their unit, and the distinct days on which paths began."""

    terms: list[str]
    unit: str
    days: np.ndarray


def _survey_calendar(leading: list[Records], data: Any, variables: list[str]) -> _CalendarSurvey | None:
    """Find the terms of the calendar in the first batch, and then the days of all. Give None without such terms."""

    def read_terms(records: Records) -> tuple[list[str], str]:
        return calendar_terms(records, fixed_covariates(records, variables)), day_unit(records)

    def distinct_days(records: Records) -> np.ndarray:
        return np.unique(start_days(records)[records.weights > 0])

    terms, unit = next(iter(list_over_batches(read_terms, leading)), ([], ""))
    if not terms:
        return None
    days = merge_if_any(distinct_days, batches_of(data), np.union1d)
    assert days is not None
    if "month" in terms and "year" not in variables:
        _refuse_pooled_months(days)
    return _CalendarSurvey(terms, unit, days)


def _refuse_pooled_months(days: np.ndarray) -> None:
    """Raise if one month of the year occurs in two years, since it may then stand for a period or for a season."""
    months = pd.DatetimeIndex(np.unique(days.astype("M8[M]")).astype("M8[s]"))
    is_repeat = months.month.duplicated()
    if is_repeat.any():
        first, second = months[months.month == months[is_repeat][0].month][:2]
        raise DataError(
            f"The covariate 'month' would take {first:%B %Y} and {second:%B %Y} for the same month.",
            "For each month by itself, use year_month, from paths.with_calendar(['year_month']). For the seasons, add "
            "year to the formula, or give the covariate another name with paths.with_covariates.",
            "For each month by itself, use year_month. For the seasons, give --formula 'month + year'.",
        )


def _refuse_few_days(calendar: _CalendarSurvey) -> None:
    if len(calendar.days) < LEAST_UNITS:
        raise _ambiguity(
            f"Paths that begin on one day share its pace, so the effect of {listing(calendar.terms)} is judged by "
            f"days, of which there are only {len(calendar.days)}. These are too few to say what holds on other days.",
            units=[],
        )


def fixed_covariates(records: Records, variables: list[str]) -> pd.DataFrame:
    """Select those of the variables that have one value for each path. The model handles the others."""
    covariates = covariates_of(records).rename(columns=str)
    return covariates[[name for name in variables if name in covariates]].reset_index(drop=True)


def in_units(records: Records, unit: Label) -> Records:
    """Make one part of the id, or a tuple of parts, the unit of the design. It becomes a covariate too."""
    names = part_names(records.ids)
    if unit in names:
        column = unit
        labels = records.ids.get_level_values(names.index(unit))
    else:
        assert isinstance(unit, tuple)
        column = " and ".join(map(str, unit))
        labels = combine_hashes([hash_column(records.ids.get_level_values(names.index(name))) for name in unit])

    covariates = covariates_of(records).copy(deep=False)
    if column not in covariates:
        covariates[column] = labels
    kind_of_weights = "sampling" if records.design is None else records.design.weights
    return replace(records, covariates=covariates, design=Design(kind_of_weights, column))


def keys_in_unit(records: Records, unit: Label) -> np.ndarray | None:
    """Hash each path's unit as a fit with that unit did, or give None if these paths do not name it."""
    if records.design is not None and records.design.unit == unit:
        return unit_keys(records)
    names = part_names(records.ids)
    is_in_id = unit in names or (isinstance(unit, tuple) and set(unit) <= set(names))
    return unit_keys(in_units(records, unit)) if is_in_id else None


def infer_unit(batches: Iterable[tuple[Records, pd.DataFrame]], factors: Collection[str] = ()) -> Label:
    """Name the part of the id within which some variable is constant, or None if there is none.

    Each batch comes with a row of variables for each path. `factors` are those whose numbers only name classes. A part
    that is a variable itself, under any labels, does not count. Of nested parts the coarsest is taken. Crossed parts
    are refused, and so is a part with very few values, which may be fixed conditions as well as a sample.
    """

    def survey_batch(batch: tuple[Records, pd.DataFrame]) -> IdSurvey | None:
        records, variables = batch
        is_used = (records.weights > 0) & variables.notna().all(axis=1).to_numpy()
        return IdSurvey.of_batch(records.ids[is_used], variables[is_used], factors) if is_used.any() else None

    survey = merge_if_any(survey_batch, batches, IdSurvey.merged)
    return None if survey is None else _choose_unit(survey)


def _choose_unit(survey: IdSurvey) -> Label:
    """Name the coarsest candidate, if there is any. Raise unless it holds all the others and has enough values."""
    candidates = survey.candidate_units()
    if not candidates:
        return None
    coarsest = next(iter(candidates))
    units = [survey.name_of(parts) for parts in candidates]
    reasons = [
        f"{listing(variables)} is the same for all paths of one {show(unit)}"
        for unit, variables in zip(units, candidates.values(), strict=True)
    ]
    if not all(survey.is_nested(parts, coarsest) for parts in candidates):
        raise _ambiguity(f"These parts of the id cross, and only one can be the unit: {'; '.join(reasons)}.", units)

    sizes = survey.groups[coarsest].sizes
    n_effective = sizes.sum() ** 2 / np.square(sizes).sum()
    if len(sizes) < LEAST_UNITS or n_effective < LEAST_UNITS / 2:
        scarcity = f"there are only {len(sizes)}" if len(sizes) < LEAST_UNITS else "a few hold most paths"
        raise _ambiguity(
            f"{reasons[0]}, of which {scarcity}. They may be a sample, which is then too small to judge from, or all "
            "that are of interest.",
            units,
        )
    return units[0]


def _ambiguity(cause: str, units: list[Label]) -> AmbiguousUnit:
    """Word the refusal, with the call and the flag that choose each unit."""
    calls = []
    flags = []
    for unit in units:
        # A unit of several parts has no name that the user could give.
        if not isinstance(unit, tuple):
            aim = f"For an answer that holds beyond these values of {unit}"
            calls.append(f"{aim}, use paths.with_design(unit={unit!r}).")
            flags.append(f"{aim}, give --design-unit {unit}.")
    calls.append("If the paths are independent, use paths.with_design(unit=False).")
    flags.append("If the paths are independent, give --design-unit none.")
    return AmbiguousUnit(cause, " ".join(calls), " ".join(flags))
