"""Gives a cohort a record for each time at which someone was seen."""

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
    if records.censoring is not None or not records.records_are_as_seen:
        raise DataError(
            "The records of these paths are not their visits: they have been censored, cut or merged, or are "
            "sequences.",
            'Give observation="visits" a long or a wide table as it was read. Paths may have any lengths.',
            "Give --visits a long or a wide table, without --censor and --cut. Paths may have any lengths.",
        )
    if records.column_times is not None:
        return _with_record_per_cell(records, records.column_times)
    if records.observed_until is not None:
        return replace(records, observed_until=None, states_after=None)
    return records


def _with_record_per_cell(records: Records, column_times: np.ndarray) -> Records:
    """Restore the records of a wide table's cells that repeat the cell before them."""
    ends = records.ends[:, None]
    # An open end only closes the last cell's period, and is no visit.
    is_before_end = column_times < ends if records.open_ends else column_times <= ends
    is_visit = (column_times >= records.starts[:, None]) & is_before_end
    return replace(
        records,
        times=np.broadcast_to(column_times, is_visit.shape)[is_visit],
        codes=codes_at(records, column_times)[is_visit],
        offsets=offsets_of(is_visit.sum(axis=1)),
        column_times=None,
        table_window=None,
        n_closing=None,
        open_ends=False,
    )
