"""Words numbers and lists for the sentences of messages and reports."""

import math
from collections.abc import Iterable

# A share as close as this to 0 or 1 differs from it only by rounding.
ROUNDING_ERROR = 1e-12


def joined(parts: Iterable[str]) -> str:
    """Join words as in "a, b and c"."""
    *first, last = parts
    return f"{', '.join(first)} and {last}" if first else last


def percent(share: float) -> str:
    """Word a share in whole percent. Rounding never makes a few into none, nor most into all."""
    if ROUNDING_ERROR < share < 0.005:
        return "<1%"
    if 0.995 <= share < 1 - ROUNDING_ERROR:
        return ">99%"
    return f"{share:.0%}"


def fine_percent(share: float) -> str:
    """Word a share in percent with a decimal, and as many more as it takes to tell it from none and from all."""
    distance_from_edge = min(share, 1 - share)
    decimals = 0
    if distance_from_edge > ROUNDING_ERROR:
        decimals = max(1, math.ceil(-math.log10(distance_from_edge)) - 2)
    return f"{share:.{decimals}%}"


def count_text(count: float) -> str:
    """Word a count, or a sum of weights."""
    return f"{count:,.0f}" if count >= 100 else f"{count:.3g}"


def individuals(count: int) -> str:
    """Word a number of individuals, in the singular or the plural."""
    noun = "individual" if count == 1 else "individuals"
    return f"{count:,} {noun}"
