"""Numbers and lists as a sentence has them."""

import math
from collections.abc import Iterable


def joined(parts: Iterable[str]) -> str:
    *first, last = parts
    return f"{', '.join(first)} and {last}" if first else last


def percent(share: float) -> str:
    """Rounding never makes a few into none, nor most into all."""
    if 1e-12 < share < 0.005:
        return "<1%"
    return ">99%" if 0.995 <= share < 1 - 1e-12 else f"{share:.0%}"


def fine_percent(share: float) -> str:
    """With a decimal, and as many more as it takes to tell the share from none and from all."""
    gap = min(share, 1 - share)
    return f"{share:.{max(1, math.ceil(-math.log10(gap)) - 2) if gap > 1e-12 else 0}%}"


def count_text(count: float) -> str:
    """A count, or a sum of weights."""
    return f"{count:,.0f}" if count >= 100 else f"{count:.3g}"


def individuals(count: int) -> str:
    return f"{count:,} individual{'s' * bool(count != 1)}"
