"""A cohort with a record for each time that someone was seen."""

from dataclasses import replace

import numpy as np

from cfda_jax.data.export import codes_at
from cfda_jax.data.implied import as_recorded
from cfda_jax.data.ragged import offsets_of
from cfda_jax.data.records import Records
from cfda_jax.errors import DataError


def as_visits(records: Records) -> Records:
    """Give the visits as they were recorded, without the closing records or the censoring that the models add."""
    records = as_recorded(records)
    if records.censoring or not records.records_are_as_seen:
        raise DataError(
            "The records of these paths are not their visits: they have been censored, cut or merged, or are "
            "sequences.",
            'Give observation="visits" a long or a wide table as it was read. Paths may have any lengths.',
            "Give --visits a long or a wide table, without --censor and --cut. Paths may have any lengths.",
        )
    if (times := records.column_times) is None:
        return records if records.observed_until is None else replace(records, observed_until=None, states_after=None)
    codes, ends = codes_at(records, times), records.ends[:, None]
    kept = (times >= records.starts[:, None]) & (times < ends if records.open_ends else times <= ends)
    return replace(
        records,
        times=np.broadcast_to(times, kept.shape)[kept],
        codes=codes[kept],
        offsets=offsets_of(kept.sum(axis=1)),
        column_times=None,
        table_window=None,
        n_closing=None,
        open_ends=False,
    )
