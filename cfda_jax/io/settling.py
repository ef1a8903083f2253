"""A first pass over a stream, so that each batch is read as the whole file would be."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import pandas as pd

from cfda_jax.data.columns import code_states, names_of
from cfda_jax.data.layouts.outcomes import outcome_states
from cfda_jax.data.layouts.transitions import transition_states
from cfda_jax.data.time_units import MONTHS_IN
from cfda_jax.errors import DataError
from cfda_jax.io.build import sojourn_cells
from cfda_jax.io.files import joined, naming
from cfda_jax.io.options import Options
from cfda_jax.io.parsing.labels import parse_ids
from cfda_jax.io.parsing.numbers import is_text
from cfda_jax.io.roles import Layout
from cfda_jax.io.typed import (
    MAYBE_MISSING,
    outcome_arguments,
    settled_unit,
    state_columns,
    transition_arguments,
    typed_states,
    typed_times,
    typed_values,
)


def _settle_types(frame: pd.DataFrame, layout: Layout, options: Options, units: set[str | None]) -> None:
    untyped, sep = bool(frame.attrs.get("text")), frame.attrs.get("sep")
    for name in layout.ids:
        if name not in options.text_columns and parse_ids(frame[name], untyped).dtype.kind not in "iu":
            options.text_columns.add(name)
    # What this part cannot settle, a later one may. If none does, building the batch will say so.
    for name in (*layout.covariates, *names_of(layout.roles.get("weight"))) if untyped else ():
        with suppress(DataError):
            if is_text(typed_values(frame[name], options, sep)):
                options.text_columns.add(name)
    with suppress(DataError):
        times = typed_times(frame, layout, options)
        instants = [name for name in layout.clocks if name != layout.roles.get("duration")] or layout.clocks
        units.add(settled_unit([pd.Series(times[name], copy=False) for name in instants], options))


def _settle_states(cells: pd.DataFrame, layout: Layout, options: Options) -> None:
    columns = typed_states(cells, layout, options)
    if layout.name in ("transitions", "outcomes"):
        for name, own in columns.items():
            cells[name] = own
    if layout.name == "outcomes":
        options.states = list(outcome_states(cells, **outcome_arguments(cells, layout, options), states=None)[1])
        return
    if layout.name == "transitions":
        options.states = list(transition_states(cells, **transition_arguments(cells, layout, options), states=None)[1])
        return
    name, found = next(iter(columns.items()))
    options.states = list(code_states(pd.Series(found, name=name), None, quiet=True)[1])
    if layout.name in ("wide", "sequences") and options.missing is None:
        options.missing = [text for text in MAYBE_MISSING if text not in options.states]


def settle(pieces: Iterator[tuple[Path, pd.DataFrame, Layout]], options: Options, name: object) -> None:
    distinct, units = [], set[str | None]()
    for file, frame, layout in pieces:
        with naming(file):
            _settle_types(frame, layout, options, units)
            if options.states is None and (
                names := state_columns(layout) or layout.statuses * (layout.name == "outcomes")
            ):
                frame = sojourn_cells(frame, layout)[0] if layout.name == "sequences" else frame
                names = list(dict.fromkeys([*names, *layout.statuses]))
                distinct.append(
                    frame.loc[~frame[names[0]].duplicated() if len(names) == 1 else ~frame.duplicated(names), names]
                )
                code_states(distinct[-1][names[0]], None, quiet=True)
    if distinct:
        with naming(name):
            _settle_states(joined(distinct), layout, options)
    # The finest reading that any part needs holds for all.
    order = ["seconds", "days", *(f"mean {unit}" for unit in MONTHS_IN), *units]
    options.unit, options.settled = min(filter(None, units), key=order.index, default=options.unit), True
