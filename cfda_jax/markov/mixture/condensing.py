"""Many paths that differ in one duration alone, as a few weighted ones with the same likelihood to rounding.

Within a narrow bin of log duration, any smooth function sums as it does at two nodes that have the bin's first four
moments. That is Gauss's rule, whose error is the fourth derivative times BIN^4 / 4,320 for an even spread.
"""

import numpy as np
import pandas as pd

from cfda_jax.arrays import ratio
from cfda_jax.data.records import CODE, Records, concatenate
from cfda_jax.engine.buckets import pair_buckets

# At least so many single jumps become two weighted paths for each such share of their duration.
BIN = 2.0**-10
MIN_CONDENSED = 1 << 15


def _nodes(logs: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    bins = pd.factorize(np.floor(logs / BIN).astype(np.int64))[0]
    totals = np.bincount(bins, weights)
    means = np.bincount(bins, weights * logs) / totals
    gaps = logs - means[bins]
    variances, thirds = (np.bincount(bins, weights * gaps * gaps * own) / totals for own in (1, gaps))
    lean = ratio(thirds, 2 * variances)
    half = np.sqrt(variances + lean**2)
    tilt = ratio(lean, half)
    return np.append(means + lean - half, means + lean + half), np.append(totals * (1 + tilt), totals * (1 - tilt)) / 2


def condensed(records: Records, moving: np.ndarray) -> Records:
    """`moving` says which states are ever left. Time in the others does not count."""
    if len(records) < MIN_CONDENSED:
        return records
    parts, rest = [], np.ones(len(records), bool)
    for rows, _, pair in pair_buckets(records):
        if pair is None or len(rows) < MIN_CONDENSED or moving[pair[1]]:
            continue
        firsts = records.offsets[rows]
        durations, weights = records.times[firsts + 1] - records.times[firsts], records.weights[rows]
        usable = (durations > 0) & (weights > 0)
        logs, weights = _nodes(np.log(durations[usable]), weights[usable])
        times, codes = np.column_stack([0 * logs, np.exp(logs)]).ravel(), np.tile(np.array(pair, CODE), len(logs))
        parts.append(
            Records(times, codes, np.arange(0, len(times) + 1, 2), pd.RangeIndex(len(logs)), records.states, weights)
        )
        rest[rows[usable]] = False
    return concatenate([*parts, records.take(np.flatnonzero(rest))]) if parts else records
