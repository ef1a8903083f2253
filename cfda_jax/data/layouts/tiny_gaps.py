"""Makes one stay end where the next starts, if the two times differ by rounding or by a tiny gap."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cfda_jax.data.ragged import run_ends
from cfda_jax.data.records import Spells
from cfda_jax.data.time_units import DATES, DURATIONS, as_written

# A gap is tiny if it is at most this share of the shorter stay beside it.
TINY = 1e-3
# Whole numbers may count periods, of which one can be missing between long stays. Or they count seconds.
TINY_IN_WHOLE_NUMBERS = 1e-4
# A sum of many durations is off by this share of the time that they span.
ROUNDING = 1e-12


def close_tiny_gaps(
    spells: Spells, columns: Sequence[pd.Series], path_ends: np.ndarray | None = None
) -> tuple[np.ndarray, list[str]]:
    """Give the spells' ends, each moved to the next start if it all but meets that, and a note on the tiny gaps.

    The `columns` are those that the times were read from. After a path's last spell, its end among the `path_ends`
    stands for the next start.
    """
    if not len(spells.owners):
        return spells.ends, []
    order = _sorting_order(spells)
    owners, starts, ends, _ = spells.take(order)
    is_last = run_ends(owners)
    next_starts = np.where(is_last, ends if path_ends is None else path_ends[owners], np.roll(starts, -1))
    gaps = next_starts - ends

    is_rounding = np.abs(gaps) <= _rounding(columns, spells)
    is_tiny = (gaps > 0) & ~is_rounding
    if is_tiny.any():
        # Time that an earlier, longer spell covers is no gap.
        is_tiny &= ends == pd.Series(ends).groupby(owners).cummax().to_numpy()
        stays = ends - starts
        next_stays = np.where(is_last, np.inf, np.roll(stays, -1))
        shorter_stays = np.minimum(stays, next_stays)
        is_tiny[is_tiny] = _are_tiny(gaps[is_tiny], shorter_stays[is_tiny] * _tiny_share(columns))

    new_ends = np.empty_like(ends)
    new_ends[order] = np.where(is_rounding | is_tiny, next_starts, ends)
    if not is_tiny.any():
        return new_ends, []
    note = f"{is_tiny.sum():,} gaps are tiny beside the stays on both sides, so the earlier stay goes on through them."
    return new_ends, [note]


def _sorting_order(spells: Spells) -> np.ndarray:
    """Give the order by path, start and end. Most tables have it already, and sorting is slow."""
    owner_steps = np.diff(spells.owners)
    start_steps = np.diff(spells.starts)
    is_later = (start_steps > 0) | ((start_steps == 0) & (np.diff(spells.ends) >= 0))
    if ((owner_steps > 0) | ((owner_steps == 0) & is_later)).all():
        return np.arange(len(spells.owners))
    return np.lexsort((spells.ends, spells.starts, spells.owners))


def _rounding(columns: Sequence[pd.Series], spells: Spells) -> float:
    """Give how far two times may differ by rounding alone. Dates and whole numbers are exact."""
    float_columns = [cells for cells in columns if cells.dtype.kind == "f"]
    if not float_columns:
        return 0.0
    # The spacing is that of each column's own type, which may be float32.
    largest_values = [np.abs(cells.dropna().to_numpy()).max() for cells in float_columns]
    spacing = max(float(np.spacing(largest)) for largest in largest_values)
    return ROUNDING * (spells.ends.max() - spells.starts.min()) + 2 * spacing


def _tiny_share(columns: Sequence[pd.Series]) -> float:
    """Give the largest share of a stay that is a tiny gap. Between dates without a time of day, no gap is tiny."""
    written = [as_written(cells) for cells in columns]
    if written[0].dtype.kind in (DATES, DURATIONS):
        are_whole_days = all((cells == cells.dt.floor("D")).all() for cells in written)
        return 0.0 if are_whole_days else TINY
    are_whole_numbers = all((cells % 1 == 0).all() for cells in written)
    return TINY_IN_WHOLE_NUMBERS if are_whole_numbers else TINY


def _are_tiny(gaps: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Mask the gaps up to their `limits`, and all of a length that is mostly tiny, as the second after 23:59:59 is."""
    is_tiny = gaps <= limits
    if not is_tiny.any():
        return is_tiny
    # Gaps count as equally long if they agree to about three digits.
    _, length_classes = np.unique(np.log(gaps).round(3), return_inverse=True)
    is_mostly_tiny = np.bincount(length_classes, weights=is_tiny) > np.bincount(length_classes) / 2
    return is_tiny | is_mostly_tiny[length_classes]
