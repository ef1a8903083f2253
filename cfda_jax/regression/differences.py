"""The periods in which an effect is clear.

A smooth curve ripples around a sharp onset, and its band covers the ripple. So the periods rest on the mean effects
within cells of time, in which an effect does not spill over to other times.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from cfda_jax.estimator.bands import chain_quantile, student_quantiles
from cfda_jax.regression.intervals import covers
from cfda_jax.regression.unseen import stretches_of_effect

# An effect that rests on fewer individuals or units is not judged.
LEAST_FREEDOM = 10
# A smaller change in a probability is rounding.
ROUNDING = 1e-8


def can_judge(degrees_of_freedom: Float[np.ndarray, " column"]) -> Bool[np.ndarray, " column"]:
    """Tell which columns rest on enough individuals or units. The intercept is no effect, and is never judged."""
    is_effect = np.arange(len(degrees_of_freedom)) > 0
    return is_effect & (np.round(degrees_of_freedom) >= LEAST_FREEDOM)


class Period(NamedTuple):
    """A stretch of time in which a column has a clear effect of one sign on a state."""

    column: int
    code: int
    """The state's position among the model's states."""
    start: float
    end: float
    effect: float
    """What one unit of the column adds to the state's probability, on average over the period."""


class _Pieces(NamedTuple):
    """The cells, cut where a level of one effect's contrast stops or starts being seen."""

    edges: Float[np.ndarray, " piece+1"]
    cells: Int[np.ndarray, " piece"]
    """The cell that each piece is part of."""
    is_judged: Bool[np.ndarray, " piece"]


class Cells(NamedTuple):
    """The mean effects within cells of time."""

    edges: Float[np.ndarray, " cell+1"]
    spans: Float[np.ndarray, "2 state"]
    """The times before which and after which nobody is in each state."""
    effects: Float[np.ndarray, "column state cell"]
    errors: Float[np.ndarray, "column state cell"]
    correlations: Float[np.ndarray, "column state cell"]
    """Each estimate's correlation with that of the cell before."""
    unseen: Float[np.ndarray, "stretch 4"] = np.empty((0, 4))
    """The column, the state, the start and the end of each stretch in which a level of the contrast was not seen."""
    n_units: int | None = None
    """How many units the paths come in, if they are not independent."""
    totals: Float[np.ndarray, "column state"] | None = None
    """The effects on the whole time in each state. This and the next two are None in the files of earlier releases."""
    total_errors: Float[np.ndarray, "column state"] | None = None
    column_means: Float[np.ndarray, " column"] | None = None
    """The cohort's means of the centred and scaled columns."""

    def periods(
        self, degrees_of_freedom: Float[np.ndarray, " column"], scales: Float[np.ndarray, " column"], level: float
    ) -> Iterator[Period]:
        """Find the runs of cells with a clear effect of one sign. `scales` are the columns' standard deviations."""
        signs = self._clear_signs(degrees_of_freedom, scales, level)
        for column, code in np.argwhere(signs.any(axis=-1)).tolist():
            yield from self._runs(column, code, signs[column, code])

    def _clear_signs(
        self, degrees_of_freedom: Float[np.ndarray, " column"], scales: Float[np.ndarray, " column"], level: float
    ) -> Float[np.ndarray, "column state cell"]:
        """Give the sign of each effect whose band excludes 0, and 0 for the others.

        One band holds all the cells of all states and of all columns that are judged.
        """
        is_judged = can_judge(degrees_of_freedom)[:, None, None]
        rounding = ROUNDING / scales[:, None, None]
        varies = self.errors > rounding
        previous_varies = np.roll(varies, 1, axis=-1)
        correlations = (self.correlations * previous_varies)[varies & is_judged]
        normal_quantile = chain_quantile(correlations, level)

        column_quantiles = np.array([student_quantiles(normal_quantile, degrees) for degrees in degrees_of_freedom])
        half_widths = self.errors * column_quantiles[:, None, None]
        if self.n_units is not None:
            # A few units may agree by chance, and so hide their variance. Without the effect, it would be this large.
            null_errors = np.sqrt(self.errors**2 + self.effects**2 / self.n_units)
            half_widths = np.maximum(half_widths, normal_quantile * null_errors)
        is_clear = np.abs(self.effects) > np.maximum(half_widths, rounding)
        return np.sign(self.effects) * is_clear * is_judged

    def _runs(self, column: int, code: int, cell_signs: Float[np.ndarray, " cell"]) -> Iterator[Period]:
        """Join the neighbouring pieces in which one effect has the same clear sign."""
        pieces = self._pieces(column, code)
        signs = cell_signs[pieces.cells] * pieces.is_judged
        integrals = self.effects[column, code, pieces.cells] * np.diff(pieces.edges)
        first_entry, last_exit = self.spans[:, code]
        sign_changes = np.flatnonzero(np.diff(signs, prepend=0, append=0))
        for first, stop in pairwise(sign_changes):
            start, end = pieces.edges[[first, stop]].clip(first_entry, last_exit).tolist()
            if signs[first] != 0 and start < end:
                mean_effect = float(integrals[first:stop].sum() / (end - start))
                yield Period(column, code, start, end, mean_effect)

    def _pieces(self, column: int, code: int) -> _Pieces:
        unseen = stretches_of_effect(self.unseen, column, code)
        edges = np.union1d(self.edges, unseen)
        starts = edges[:-1]
        cells = self.edges.searchsorted(starts, side="right") - 1
        is_seen = ~covers(unseen, starts)
        # The mean of a cell that is mostly unseen says little about the rest of it.
        seen_lengths = np.bincount(cells, np.diff(edges) * is_seen)
        is_mostly_seen = seen_lengths > np.diff(self.edges) / 2
        return _Pieces(edges, cells, is_judged=is_seen & is_mostly_seen[cells])
