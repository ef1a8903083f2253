"""Chooses among the sheets of a workbook, or the data frames of an R file."""

from typing import Any

from cfda_jax.errors import DataError, listing, show
from cfda_jax.io.options import Options


def choose_table(tables: dict[str, Any], likely: list[str], what: str, options: Options) -> Any:
    """The sheet or R object that was named, or else the only one that looks like data."""
    names, choice = list(tables), options.sheet
    if choice is None:
        likely = likely or names
        choice = likely[0] if len(likely) == 1 else None
    elif choice not in tables and str(choice).isdigit() and 1 <= int(choice) <= len(names):
        choice = names[int(choice) - 1]
    if choice not in tables:
        raise DataError(
            f"It has {len(names)} {what}s ({listing(names, 10)})"
            + (f", and none is {show(choice)}." if choice else "."),
            "Name the one that holds the paths with sheet=.",
            "Name the one that holds the paths with --sheet.",
        )
    return tables[str(choice)]
