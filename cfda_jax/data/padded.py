"""The tensor layout that the kernels take."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from jaxtyping import Array, Float, Int


class Padded(NamedTuple):
    """Paths as rectangles: `states[i, l]` holds on `[times[i, l], times[i, l + 1])`.

    State -1 is no state: padding, a gap, or the step between two overlapping spells. Padding repeats the last time,
    and a padding row has weight 0. The encoding and MFPCA kernels also take soft states, a probability vector per
    record, which is all zeros where there is no state.
    """

    times: Float[Array, "path record"]
    states: Int[Array, "path record"] | Float[Array, "path record state"]
    weights: Float[Array, " path"]
