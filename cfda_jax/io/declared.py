"""Applies what a typed file says beside its cells: value labels, factors, time zones and the order of tied rows."""

import re
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.data.columns import names_of
from cfda_jax.errors import DataError, listing, show, warn
from cfda_jax.io.clocks import owners_of
from cfda_jax.io.formats.annotated import with_labels
from cfda_jax.io.formats.excel import serials_from_1900
from cfda_jax.io.formats.table import Table
from cfda_jax.io.options import Options
from cfda_jax.io.parsing.columns import Parsed
from cfda_jax.io.parsing.numbers import is_text
from cfda_jax.io.schema import Schema
from cfda_jax.io.state_cells import state_columns

# Surveys give such labels to the codes that stand for no answer.
_NO_ANSWER = r"refus|missing|unknown|(n.t|not) know|no (answer|response)|not (applicable|answered|asked|stated)|^n/?a$"


def as_declared(table: Table, schema: Schema, options: Options) -> Parsed:
    """Give the cells of a table with all that its file declares of them."""
    for name in schema.columns:
        if name in table.faults:
            remedy = "Save it as numbers, dates or text."
            raise DataError(f"Column {show(name)} cannot be read ({table.faults[name]}).", remedy)
    frame = table.cells.copy(deep=False)
    activity = table.roles.get("state")
    if activity is not None and options.state is None and frame[activity].dtype == "category":
        # Filtering a log leaves the levels of its factor as they were.
        frame[activity] = frame[activity].cat.remove_unused_categories()
    zone, *other_zones = {table.zones.get(name) for name in schema.instants} or {None}
    if zone and not other_zones:
        for name in schema.instants:
            try:
                frame[name] = frame[name].dt.tz_localize("UTC").dt.tz_convert(zone)
            except (KeyError, ValueError):
                warn(f"The zone {show(zone)} of column {show(name)} is unknown, so its calendar is that of UTC.")
    if table.is_1904 and options.time_format == "excel":
        for name in {schema.dates.get(clock, clock) for clock in schema.instants} - {schema.roles.get("duration")}:
            frame[name] = serials_from_1900(frame[name])
    labelled = _labelled_columns(table, schema, options)
    notes = labelled.notes
    for name, cells in labelled.values.items():
        frame[name] = cells
    for name in schema.covariates:
        if name in table.labels and not _is_factor(table.cells[name], table.labels[name]):
            answers = _answers(frame[name], table.labels[name])
            frame[name] = answers.values
            notes += answers.notes
    for name in set(schema.covariates) & set(table.factors) - set(schema._replace(covariates=()).columns):
        frame[name] = frame[name].astype("category")

    order = table.roles.get("order")
    if order is None or not schema.is_log or frame[order].is_monotonic_increasing:
        return Parsed(frame, notes=notes)
    cases = owners_of(frame, schema)
    return Parsed(frame.iloc[np.lexsort((frame[order], cases))].copy(deep=False), notes=notes)


def _labelled_columns(table: Table, schema: Schema, options: Options) -> Parsed:
    """Give the columns whose codes give way to their labels."""
    frame, labels = table.cells, table.labels
    if not labels:
        return Parsed({})
    factors = [name for name in schema.covariates if name in labels and _is_factor(frame[name], labels[name])]
    switches = schema.statuses if schema.layout == "switches" else []
    singles = *schema.ids, *factors, *names_of(schema.roles.get("group")), *switches
    labelled: dict[Label, pd.Categorical] = {}
    for names in (state_columns(schema), *([name] for name in singles)):
        coded = [name for name in names if name in frame and frame[name].dtype != "category"]
        labelled |= with_labels(frame, coded, dict(labels))
    if not table.are_labels_optional or options.value_labels:
        return Parsed(labelled)
    names = [name for name in labelled if name not in schema.ids]
    if options.value_labels is False or not names:
        return Parsed({})
    examples = listing(list(labelled[names[0]].categories), 3)
    note = (
        f"The codes in column {listing(names, 3)} have labels such as {examples}. "
        "To name them so, give value_labels=True (--value-labels)."
    )
    return Parsed({}, notes=(note,))


def _is_factor(cells: pd.Series, labels: dict[Any, str]) -> bool:
    """Tell whether labelled numbers stand for levels. A few labels, as on a refusal's code, leave them numbers."""
    codes = cells.dropna().unique().tolist()
    return is_text(cells) or 2 * sum(code in labels for code in codes) > len(codes)


def _answers(cells: pd.Series, labels: dict[Any, str]) -> Parsed:
    """Take the codes out of a numeric covariate whose labels say that there is no answer."""
    codes = cells.dropna().unique().tolist()
    worded = {code: f"{show(code)} ({labels[code]})" for code in labels if code in codes}
    no_answers = [code for code in worded if re.search(_NO_ANSWER, str(labels[code]).lower())]
    others = [text for code, text in worded.items() if code not in no_answers]
    if others:
        warn(
            f"Most values of covariate {show(cells.name)} have no label, so it is read as a number, and so is "
            f"{', '.join(others[:5])}. If that is a code for a missing value, declare it as one in the file."
        )
    if not no_answers:
        return Parsed(cells)
    note = f"In covariate {show(cells.name)}, {', '.join(worded[code] for code in no_answers)} is read as missing."
    return Parsed(cells.mask(cells.isin(no_answers)), notes=(note,))
