"""Reading new files with the flags that a saved model remembers from its fit."""

import shlex
from argparse import Namespace
from contextlib import suppress
from itertools import chain, combinations
from typing import Any

from cfda_jax.cli.input_flags import flag_name
from cfda_jax.cli.inputs import REMEMBERED, Input
from cfda_jax.data.layouts.until import is_last
from cfda_jax.errors import DataError

# New files may be written in another way, lack the weights or the covariates, or have another layout. So each of these
# sets of flags may be dropped.
_FORMAT_FLAGS = ("sep", "decimal", "header", "sheet", "dayfirst")
_DESIGN_FLAGS = ("weight", "group", "states", "design", "design_unit")
_COVARIATE_FLAGS = ("covariates", "censor_depends_on", "changing")
_LAYOUT_FLAGS = ("layout", "columns", "times", "time_format")
_DISPENSABLE = (_FORMAT_FLAGS, _DESIGN_FLAGS, _COVARIATE_FLAGS, _LAYOUT_FLAGS)
# Without one of these the same cells may mean something else, so the user is told.
_MEANINGFUL_FLAGS = (*_LAYOUT_FLAGS, "dayfirst", "decimal")
# These say which times a wide table's columns stand for.
_COLUMN_TIME_FLAGS = {"columns", "times", "time_format"}


def read_as_in_fit(flags: Namespace, preparation: dict[str, Any]) -> Input:
    """Read new files with the remembered flags, or with as many of them as the files can be read with."""
    # UTF-8 comes before the fit's encoding, in which it would be read without an error, but wrongly.
    if "encoding" in preparation:
        with suppress(DataError):
            return read_as_in_fit(flags, _without(preparation, ("encoding",)))

    first_failure = None
    for dropped in _flags_to_drop(preparation):
        try:
            source = Input(_with_remembered(flags, _without(preparation, dropped)))
            notes = source.sample().notes
        except DataError as error:
            first_failure = first_failure or error
            continue

        has_chosen_columns = any(note.startswith("Columns ") for note in notes)
        if has_chosen_columns and _COLUMN_TIME_FLAGS.intersection(dropped):
            # Other columns would stand for other times.
            continue
        meaningful = [flag_name(name) for name in dropped if name in _MEANINGFUL_FLAGS]
        if meaningful:
            remark = f"These files cannot be read with the fit's {', '.join(meaningful)}, and are read without."
            source.remarks.append(remark)
        if flags.until is None:
            _refuse_later_records(source, preparation.get("until"))
        return source
    assert first_failure is not None
    raise first_failure


def _without(preparation: dict[str, Any], dropped: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name, value in preparation.items() if name not in dropped}


def _flags_to_drop(preparation: dict[str, Any]) -> list[tuple[str, ...]]:
    """List the attempts at reading by the remembered flags that each drops: none, then one set, then two, and so on."""
    attempts = []
    for n_sets in range(len(_DISPENSABLE) + 1):
        for flag_sets in combinations(_DISPENSABLE, n_sets):
            dropped = tuple(name for name in chain.from_iterable(flag_sets) if name in preparation)
            if dropped not in attempts:
                attempts.append(dropped)
    return attempts


def _with_remembered(flags: Namespace, preparation: dict[str, Any]) -> Namespace:
    """Give a copy of the flags in which those that were not given are the remembered ones."""
    remembered = {
        name: preparation[name] for name in REMEMBERED if name in preparation and getattr(flags, name) is None
    }
    if "bins" in remembered:
        remembered["bins"] = [float(edge) for edge in remembered["bins"]]
    values = vars(flags) | remembered
    return Namespace(**values, absorbing_remembered="absorbing" in remembered)


def _refuse_later_records(source: Input, until: str | bool | None) -> None:
    """Refuse files that go on after the `until` of a fit, since they may have been exported later."""
    if until and not is_last(until) and source.has_later_records():
        raise DataError(
            f"The model was fitted with --until {until}, and these files have later records.",
            "To use them, give --until last, or the date of their export. To leave them out, give "
            f"--until {shlex.quote(str(until))}.",
        )
