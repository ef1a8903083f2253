"""Tables with a row each time that a state starts or stops, as spells."""

import numpy as np
import pandas as pd

from cfda_jax.aliases import Label
from cfda_jax.data.columns import Roster, code_states, refuse_cells, rows_of
from cfda_jax.data.records import run_starts
from cfda_jax.data.time_units import read_clock
from cfda_jax.errors import warn
from cfda_jax.text import TEXT

STARTS = ("start", "started", "begin", "on", "onset", "resume")
STOPS = ("stop", "stopped", "end", "ended", "off", "offset", "complete", "completed", "suspend", "ate_abort")


def switches_as_spells(
    table: pd.DataFrame, people: Roster, time: Label, state: Label, status: Label
) -> tuple[np.ndarray, pd.Series]:
    """The rows that start a spell, and the end of each, which is missing where the state never stops."""
    words = people.require(table, status, "status").astype(TEXT).str.strip().str.lower()
    steps = words.isin([*STARTS, "1", "true"]).to_numpy(int) - words.isin([*STOPS, "0", "false"]).to_numpy(int)
    refuse_cells(
        table[status],
        (steps == 0) & (words != "point"),
        "has a status that is not start, stop or point",
        "Correct or remove these rows.",
    )
    ticks = read_clock([people.require(table, time, "time")], None, None).ticks[0]
    codes = code_states(people.require(table, state, "state"), None, quiet=True)[0]
    order = np.lexsort((ticks, codes, people.owners))
    steps, runs = steps[order], np.cumsum(run_starts(people.owners[order], codes[order]))
    depth = pd.Series(steps).groupby(runs).cumsum()
    unopened = (depth < depth.groupby(runs).cummin().clip(upper=0).groupby(runs).shift(fill_value=0)).to_numpy()
    if unopened.any():
        warn(f"A state stops without having started in {rows_of(table, order[unopened])}. It lasts no time there.")
    steps = np.where(unopened, 0, steps)
    # The nth start of a state goes with its nth stop.
    opens, closes = (
        pd.MultiIndex.from_arrays([runs[own], pd.Series(own).groupby(runs).cumsum()[own]])
        for own in (steps > 0, steps < 0)
    )
    partners = np.append(order[steps < 0], -1)[closes.get_indexer(opens)]
    rows, ends = np.append(order[steps > 0], order[steps == 0]), np.append(partners, order[steps == 0])
    rows, ends = np.sort(rows), ends[np.argsort(rows)]
    return rows, table[time].iloc[ends].where(ends >= 0)
