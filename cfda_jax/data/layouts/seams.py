"""Where one stay ends and the next starts: times that differ by rounding meet, and a tiny gap is no gap."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cfda_jax.data.ragged import run_starts
from cfda_jax.data.records import Spells
from cfda_jax.data.time_units import as_written

# A gap is tiny if it is at most this share of the shorter stay beside it.
TINY = 1e-3
# Whole numbers may count periods, of which one can be missing between long stays. Or they count seconds.
TINY_IN_WHOLE_NUMBERS = 1e-4
# A sum of many durations is off by this share of the time that they span.
ROUNDING = 1e-12


def _rounding(columns: Sequence[pd.Series], spells: Spells) -> float:
    """Give how far two times may differ by rounding alone. Dates and whole numbers are exact."""
    floats = [cells for cells in columns if cells.dtype.kind == "f"]
    if not floats:
        return 0.0
    spacing = max(float(np.spacing(np.abs(cells.dropna().to_numpy()).max())) for cells in floats)
    return ROUNDING * (spells.ends.max() - spells.starts.min()) + 2 * spacing


def _tiny_share(columns: Sequence[pd.Series]) -> float:
    """Give the largest share of a stay that is a tiny gap. Between dates without a time of day, no gap is tiny."""
    written = [as_written(cells) for cells in columns]
    if written[0].dtype.kind in "mM":
        return 0.0 if all((cells == cells.dt.floor("D")).all() for cells in written) else TINY
    return TINY_IN_WHOLE_NUMBERS if all((cells % 1 == 0).all() for cells in written) else TINY


def _in_order(spells: Spells) -> np.ndarray:
    """Give the order by path, start and end. Most tables have it already, and sorting is slow."""
    by_owner, by_start, by_end = map(np.diff, (spells.owners, spells.starts, spells.ends))
    is_later = (by_start > 0) | ((by_start == 0) & (by_end >= 0))
    if ((by_owner > 0) | ((by_owner == 0) & is_later)).all():
        return np.arange(len(spells.owners))
    return np.lexsort((spells.ends, spells.starts, spells.owners))


def closed_seams(
    spells: Spells, columns: Sequence[pd.Series], limits: np.ndarray | None = None
) -> tuple[np.ndarray, list[str]]:
    """Give the spells' ends, each moved to the next start if it all but meets that, and a note on the tiny gaps.

    The `columns` are those that the times were read from. After a path's last spell, its end among the `limits`
    stands for the next start.
    """
    if not len(spells.owners):
        return spells.ends, []
    order = _in_order(spells)
    owners, starts, ends, _ = spells.take(order)
    is_last = np.roll(run_starts(owners), -1)
    next_starts = np.where(is_last, ends if limits is None else limits[owners], np.roll(starts, -1))
    gaps = next_starts - ends
    is_rounding = np.abs(gaps) <= _rounding(columns, spells)
    is_tiny = (gaps > 0) & ~is_rounding
    if is_tiny.any():
        # Time that an earlier, longer spell covers is no gap.
        is_tiny &= ends == pd.Series(ends).groupby(owners).cummax().to_numpy()
        lengths = ends - starts
        shorter_stays = np.minimum(lengths, np.where(is_last, np.inf, np.roll(lengths, -1)))
        is_tiny[is_tiny] = _are_tiny(gaps[is_tiny], shorter_stays[is_tiny] * _tiny_share(columns))
    moved = np.empty_like(ends)
    moved[order] = np.where(is_rounding | is_tiny, next_starts, ends)
    note = f"{is_tiny.sum():,} gaps are tiny beside the stays on both sides, so the earlier stay goes on through them."
    return moved, [note] if is_tiny.any() else []


def _are_tiny(gaps: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """Mask the gaps up to the `largest`, and all of a length that is mostly tiny, as the second after 23:59:59 is."""
    is_tiny = gaps <= largest
    if not is_tiny.any():
        return is_tiny
    _, lengths = np.unique(np.log(gaps).round(3), return_inverse=True)
    is_convention = np.bincount(lengths, is_tiny) > np.bincount(lengths) / 2
    return is_tiny | is_convention[lengths]
