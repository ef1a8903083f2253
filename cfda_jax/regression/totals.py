"""Tabulates the effects on the whole time in each state."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import stdtr

from cfda_jax.covariates.terms import Terms
from cfda_jax.data.aliases import States
from cfda_jax.data.labels import label_index
from cfda_jax.estimator.bands import pointwise_quantile, student_quantiles
from cfda_jax.regression.differences import ROUNDING, Cells

COLUMNS = ("effect", "standard_error", "lower", "upper", "p_value", "reference")
# A total is unknown if a level of its contrast was not seen for more than this share of the window.
MAX_UNSEEN_SHARE = 0.02


def totals_table(
    cells: Cells, terms: Terms, states: States, degrees_of_freedom: Float[np.ndarray, " column"], level: float
) -> pd.DataFrame:
    """Give the table of `StateRegression.totals`."""
    assert cells.totals is not None and cells.total_errors is not None
    is_unknown = _is_unseen(cells)
    effects = np.where(is_unknown, np.nan, cells.totals)
    errors = np.where(is_unknown, np.nan, cells.total_errors)
    normal_quantile = pointwise_quantile(level)
    quantiles = np.array([student_quantiles(normal_quantile, degrees) for degrees in degrees_of_freedom])
    half_widths = quantiles[:, None] * errors

    # A state in which everyone spends the same time has errors of rounding, and no difference.
    rounding = ROUNDING * np.ptp(cells.edges) / terms.scales[:, None]
    t_scores = np.where(np.abs(effects) > rounding, np.abs(effects), 0) / np.maximum(errors, rounding)
    residual_freedom = np.maximum(degrees_of_freedom - 1, 1)[:, None]
    p_values = 2 * stdtr(residual_freedom, -t_scores / np.sqrt(1 + 1 / residual_freedom))
    p_values[0] = np.nan

    references = np.where(is_unknown, np.nan, _reference_times(cells, terms))
    values = effects, errors, effects - half_widths, effects + half_widths, p_values, references
    index = pd.MultiIndex.from_product([terms.names, label_index(states)], names=["term", "state"])
    return pd.DataFrame(np.stack(values, axis=-1).reshape(len(index), -1), index, list(COLUMNS))


def _is_unseen(cells: Cells) -> Bool[np.ndarray, "column state"]:
    """Tell which totals would reach over a time at which a level of their contrast was not seen."""
    columns, codes, starts, ends = cells.unseen.T
    unseen_time = np.zeros(cells.effects.shape[:2])
    np.add.at(unseen_time, (columns.astype(int), codes.astype(int)), ends - starts)
    is_unseen = unseen_time > MAX_UNSEEN_SHARE * np.ptp(cells.edges)
    # The intercept is the level that all contrasts share.
    is_unseen[0] = is_unseen[1:].all(axis=0)
    return is_unseen


def _reference_times(cells: Cells, terms: Terms) -> Float[np.ndarray, "column state"]:
    """Predict the cohort's mean time in each state if a column's term were 0 for all. Interactions get NaN."""
    assert cells.totals is not None and cells.column_means is not None
    contributions = (cells.column_means * terms.scales + terms.centres)[:, None] * cells.totals
    families = terms.families()
    references = np.full(cells.totals.shape, np.nan)
    for columns, family in zip(terms.columns.values(), families, strict=True):
        n_containing = sum(columns[0] in other_family for other_family in families)
        if n_containing == 1 and len(family) == 1 + len(columns):
            references[columns] = contributions.sum(axis=0) - contributions[columns].sum(axis=0)
    return references
