"""Refuses files whose ids collide, as those of two sites do that each number their patients from 1."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cfda_jax.data.columns import names_of
from cfda_jax.errors import Reading, ambiguous, identifying, show
from cfda_jax.io.clocks import owners_of
from cfda_jax.io.files import Source
from cfda_jax.io.head import N_ROWS, Head
from cfda_jax.io.options import Options, normalised
from cfda_jax.io.pieces import Piece, joined
from cfda_jax.io.schema import FILE, Schema


def refuse_colliding_ids(pieces: Sequence[Piece], options: Options) -> None:
    """Raise if an id is in two files, unless its path goes on from the one to the other."""
    schema = pieces[0].schema
    if len({piece.source.path for piece in pieces}) < 2 or not schema.ids or FILE in schema.ids:
        return
    # Most files share no id, which is quick to see.
    labels = [label for piece in pieces for label in piece.frame[schema.ids[-1]].unique().tolist()]
    if len(set(labels)) == len(labels):
        return
    columns = list(dict.fromkeys([*schema.ids, *schema.instants[:1], *schema.dates.values()]))
    table = joined([piece.frame[columns] for piece in pieces]).reset_index(drop=True)
    places = pd.Series(np.arange(len(pieces)).repeat([len(piece.frame) for piece in pieces]))
    owners = pd.Series(owners_of(table, schema))
    is_shared = places.groupby(owners).transform("nunique") > 1
    rows = owners[is_shared].sort_values(kind="stable").index[:N_ROWS]
    if not len(rows):
        return

    # Each stretch is the rows of one id in one file.
    has_times = bool(schema.clocks) and schema.layout not in ("durations", "milestones")
    times = Head(table.loc[rows], options).row_times(schema).to_numpy() if has_times else np.nan
    shared = pd.DataFrame({"owner": owners[rows], "place": places[rows], "row": rows, "time": times})
    stretches = shared.groupby(["owner", "place"], as_index=False).agg(
        start=("time", "min"), end=("time", "max"), first_row=("row", "min"), last_row=("row", "max")
    )
    earlier = stretches.groupby("owner").shift().dropna(subset="place")
    later = stretches.loc[earlier.index]
    starts_anew = later["start"] == earlier["start"]
    goes_on = (later["start"] >= earlier["end"]) & ~starts_anew
    is_newest_first = ((later["end"] <= earlier["start"]) & ~starts_anew).all()
    runs_on = (later["first_row"] == earlier["last_row"] + 1) & ~starts_anew
    ignored = set(map(normalised, names_of(options.ignore)))
    for pair in earlier.index[~goes_on & (not is_newest_first)]:
        one, other = (pieces[int(stretch.loc[pair, "place"])].source for stretch in (earlier, later))
        apart = _columns_apart(one, other, schema)
        if not (apart == [FILE] and runs_on[pair]) and not ignored >= set(map(normalised, apart)):
            key = tuple(table.loc[later.loc[pair, "first_row"], list(schema.ids)])
            raise ambiguous(
                f"Id {identifying(show(key if len(key) > 1 else key[0]))} is in {identifying(one.name)} and in "
                f"{identifying(other.name)}.",
                Reading("these are two individuals", {"id": [*apart, *schema.ids]}),
                Reading("they are one", {"ignore": [*names_of(options.ignore), *apart]}),
            )


def _columns_apart(one: Source, other: Source, schema: Schema) -> list[str]:
    """List the columns that tell two files apart: their partitions, or else their names."""
    differing = [key for key, value in other.partitions.items() if one.partitions.get(key) != value]
    return [key for key in differing if key not in schema.ids] or [FILE]
