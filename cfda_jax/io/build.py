"""Gives each column of a file's table the type that its role needs, and builds the cohort."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.aliases import Label
from cfda_jax.data.columns import names_of, roster, rows_of
from cfda_jax.data.layouts.curves import from_curves
from cfda_jax.data.layouts.wide import stacked
from cfda_jax.data.time_units import natural_unit
from cfda_jax.data.trajectories import Trajectories
from cfda_jax.data.window import check_window
from cfda_jax.errors import DataError, listing, show, warn
from cfda_jax.io.options import Options, normalised
from cfda_jax.io.parsing.labels import parse_ids, parse_states
from cfda_jax.io.parsing.numbers import is_text, looks_numeric, parse_numbers, starts_below, stripped
from cfda_jax.io.parsing.times import parse_times
from cfda_jax.io.roles import ROW_NAMES, Layout

MAYBE_MISSING = ("NA", "N/A", "NaN", "nan", "NULL", "#N/A")
SUMMARY_ROWS = ("total", "totals", "grand total", "sum", "mean", "average")
MANY_NUMBERS = 64


def _blank(cells: pd.Series) -> np.ndarray:
    blank = cells.isna().to_numpy(copy=True)
    if is_text(cells) and len(spaced := np.flatnonzero(starts_below(cells, "!") & ~blank)):
        blank[spaced] = cells.iloc[spaced].str.strip() == ""
    return blank


def without_empty_rows(frame: pd.DataFrame) -> pd.DataFrame:
    rows = np.flatnonzero(_blank(frame.iloc[:, 0]))
    for place in range(1, frame.shape[1]):
        if not len(rows):
            break
        rows = rows[_blank(frame.iloc[rows, place])]
    return frame.take(np.delete(np.arange(len(frame)), rows)) if len(rows) else frame


def _together(frame: pd.DataFrame, names: list[Label], parse: Any) -> dict[Label, Any]:
    """Several columns parsed as one, so that one decision holds for all."""
    if len(names) == 1:
        return {names[0]: parse(frame[names[0]]).array}
    cells = parse(stacked(frame, names).rename(f"{names[0]} {'or' if len(names) == 2 else 'to'} {names[-1]}")).array
    return {name: cells[place * len(frame) : (place + 1) * len(frame)] for place, name in enumerate(names)}


def _states(cells: pd.Series, layout: Layout, options: Options, untyped: bool) -> pd.Series:
    missing = list(map(str, names_of(options.missing)))
    states = parse_states(cells, untyped, missing, options.states, options.note)
    if not isinstance(states.dtype, pd.CategoricalDtype):
        return states
    listed, seen = set(map(str, names_of(options.states))), states.cat.categories
    doubtful = [label for label in seen if label in MAYBE_MISSING and label not in listed]
    if doubtful and untyped and options.missing is None:
        where = f"{listing(doubtful)} in column {show(cells.name)} ({rows_of(cells, states.isin(doubtful))})"
        if layout.name != "wide":
            warn(f"{where} is read as a state. To confirm that, list it in states= (--states); else correct the rows.")
            return states
        warn(f'{where} is read as missing. Confirm that with missing="NA" (--missing NA), or list it in states=.')
        states = parse_states(cells, untyped, doubtful, options.states, options.note)
    labels = pd.Series(states.cat.categories, dtype="str")
    if (
        layout.name == "wide"
        and options.layout == "auto"
        and len(labels) > MANY_NUMBERS
        and looks_numeric(labels).all()
    ):
        raise DataError(
            f"The cells hold {len(labels):,} different numbers, which look like measurements.",
            'Bin them with bins=, or give layout="wide" if they are states.',
            "Bin them with --bins, or give --layout wide if they are states.",
        )
    return states


def state_columns(layout: Layout) -> list[Label]:
    return (
        layout.grid
        if layout.name == "wide"
        else [*dict.fromkeys(layout.roles[role] for role in ("state", "to") if role in layout.roles)]
    )


def typed_states(frame: pd.DataFrame, layout: Layout, options: Options) -> dict[Label, Any]:
    names, untyped = state_columns(layout), bool(frame.attrs.get("text"))
    return _together(frame, names, lambda cells: _states(cells, layout, options, untyped)) if names else {}


def _plain(cells: pd.Series, options: Options, sep: str | None) -> pd.Series:
    """A column of text as numbers, if all its cells are."""
    text = stripped(cells).mask(cells == "None", "None")
    return parse_numbers(text, options, sep) if looks_numeric(text.dropna()).all() else text


def transition_arguments(table: pd.DataFrame, layout: Layout, options: Options) -> dict[str, Any]:
    """A state that was typed as text is matched to the file's own labels."""
    labels = {str(own): own for name in state_columns(layout) for own in table[name].dropna().unique().tolist()}
    initial, to = (own if own is None else labels.get(str(own), own) for own in (options.initial, options.to))
    return {
        "state": layout.roles.get("state"),
        "to": layout.roles.get("to", to),
        "status": layout.roles.get("status"),
        "initial": initial,
    }


def typed(frame: pd.DataFrame, layout: Layout, options: Options) -> pd.DataFrame:
    untyped, sep, roles = bool(frame.attrs.get("text")), frame.attrs.get("sep"), layout.roles
    clocks = layout.clocks
    # Arrow's conversions use one core each, so ids, times and states are parsed side by side.
    with ThreadPoolExecutor(2) as beside:
        times = (
            beside.submit(_together, frame, clocks, partial(parse_times, options=options, sep=sep)) if clocks else None
        )
        parsed_ids = {name: beside.submit(parse_ids, frame[name], untyped) for name in layout.ids}
        states = typed_states(frame, layout, options)
    columns: dict[Label, Any] = {name: own.result().array for name, own in parsed_ids.items()} | states
    for name in layout.ids if untyped else ():
        if is_text(ids := pd.Series(columns[name], frame.index, copy=False)) and (ids == "NA").any():
            warn(f"'NA' in column {show(name)} ({rows_of(ids, ids == 'NA')}) is read as one individual's id.")
        if normalised(last := ids.iloc[-1]) in SUMMARY_ROWS:
            warn(
                f"{show(last)} in row {frame.index[-1]} is read as an individual. If it sums up the others, remove it."
            )
    if times:
        columns |= times.result()
        if options.unit is None and columns[clocks[0]].dtype.kind in "mM":
            options.unit = natural_unit([pd.Series(columns[name]) for name in clocks])
    if layout.name in ("indicators", "curves"):

        def measured(cells: pd.Series) -> pd.Series:
            if is_text(cells):
                cells = stripped(cells.mask(cells.isin(list(map(str, names_of(options.missing))))))
                cells = cells.str.lower().replace({"true": "1", "false": "0"})
            return parse_numbers(cells, options, sep)

        columns |= _together(frame, layout.grid, measured)
    if "weight" in roles:
        columns[roles["weight"]] = parse_numbers(frame[roles["weight"]], options, sep).array
    if "group" in roles and roles["group"] not in columns:
        columns[roles["group"]] = parse_states(frame[roles["group"]], untyped, (), None, options.note).array
    for name in (*layout.statuses, *layout.covariates):
        columns.setdefault(name, _plain(frame[name], options, sep).array if untyped else frame[name].array)
    return pd.DataFrame(columns, frame.index, copy=False)


def id_name(column: Label) -> Label:
    """What results call an id column, however its header was typed."""
    return "id" if normalised(column) in ("id", *ROW_NAMES) else column.strip() if isinstance(column, str) else column


def no_rows() -> DataError:
    return DataError("It has column names but no rows.", "Check the export that made it.")


def build(frame: pd.DataFrame, layout: Layout, options: Options) -> Trajectories:
    table = typed(frame, layout, options)
    ids = list(map(id_name, layout.ids))
    table = table.rename(columns=dict(zip(layout.ids, ids, strict=True)))
    arguments: dict[str, Any] = {
        "id": ids or None,
        **layout.roles,
        "states": options.states,
        "covariates": layout.covariates,
    }
    if layout.name == "milestones":
        arguments |= {"milestones": layout.milestones, "initial": options.initial}
    elif layout.name == "transitions":
        arguments |= transition_arguments(table, layout, options)
    if layout.name == "curves":
        if options.bins is None:
            raise DataError("Curves become paths by binning.", "Give bins=.", "Give --bins.")
        people = roster(table, ids or None, layout.roles.get("weight"), layout.roles.get("group"), layout.covariates)
        paths = Trajectories(from_curves(table, people, layout.grid, layout.times, options.bins, options.labels))
    else:
        if layout.grid:
            arguments |= {"columns": layout.grid, "times": layout.times}
        else:
            arguments |= {"unit": options.unit} | ({} if layout.name == "durations" else {"origin": options.origin})
        if layout.name == "spells":
            arguments["window"] = options.window
        paths = getattr(Trajectories, f"from_{layout.name}")(table, **arguments)
    own = [note for note in paths.notes if not note.startswith("Columns ")]
    paths = Trajectories(replace(paths._records, notes=(*options.notes, *own)))
    if options.window is None or layout.name == "spells":
        return paths
    start, end = check_window(options.window)
    return paths.cut(end, start)
