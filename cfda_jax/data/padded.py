"""The tensor layout that the kernels take."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from jaxtyping import Float, Int

    from cfda_jax.pytrees import Leaf


class Padded(NamedTuple):
    """Paths as rectangles: `states[i, l]` holds on `[times[i, l], times[i, l + 1])`.

    State -1 is no state: padding, a gap, or the step between two overlapping spells. Padding repeats the last time, and
    a padding row has weight 0. The encoding and MFPCA kernels also take soft states, a probability vector per record,
    which is all zeros where there is no state.

    Parameters
    ----------
    times : array of shape (path, record)
        When each record starts.
    states : array of shape (path, record) or (path, record, state)
        The number of each state, or a probability for each.
    weights : array of shape (path,)
        The case weights.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> paths.pad().times.shape
    (200, 3)
    """

    times: Float[Leaf, "path record"]
    states: Int[Leaf, "path record"] | Float[Leaf, "path record state"]
    weights: Float[Leaf, " path"]
