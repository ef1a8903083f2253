"""Which results a report may state: those that are clear once their number is allowed for."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import ndtr

from cfda_jax.estimator.bands import pointwise_quantile

LEVEL = 0.05


def are_clear(p_values: Float[np.ndarray, " test"]) -> Bool[np.ndarray, " test"]:
    """By Holm's rule. What was not tested is NaN."""
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    clear = np.zeros(len(p_values), bool)
    clear[order] = np.logical_and.accumulate(p_values[order] * np.arange(len(order), 0, -1) <= LEVEL)
    return clear


def judged_ratios(logs: pd.DataFrame) -> pd.DataFrame:
    """From each `estimate` and `standard_error` of a logarithm: the `ratio`, its bounds, and whether it `is_clear`."""
    estimates, errors = logs["estimate"], logs["standard_error"]
    half = pointwise_quantile(1 - LEVEL) * errors
    with np.errstate(over="ignore"):
        table = np.exp(pd.DataFrame({"ratio": estimates, "lower": estimates - half, "upper": estimates + half}))
    return table.assign(is_clear=are_clear(2 * ndtr(-(estimates / errors).abs().to_numpy())))


def ratio_text(ratio: float, lower: float, upper: float) -> str:
    """With the digits that it takes to tell each from 1."""
    digits = int(np.clip(2 - np.floor(np.log10(max(abs(ratio - 1), 1e-9))), 4, 10))
    return f"{ratio:.{digits}g} (95% interval {lower:.{digits}g} to {upper:.{digits}g})"


def of_the_unclear(ratios: pd.DataFrame, what: str) -> str:
    """A sentence on those of the `judged_ratios` that a reader of the table might take for findings."""
    count = int((((ratios["lower"] > 1) | (ratios["upper"] < 1)) & ~ratios["is_clear"]).sum())
    if not count:
        return f"The 95% intervals of all {'other ' * bool(ratios['is_clear'].any())}{what} include 1."
    return (
        f"Of the {len(ratios)} {what}, {count}{' more' * bool(ratios['is_clear'].any())} "
        f"{'has a 95% interval that excludes' if count == 1 else 'have 95% intervals that exclude'} 1, but so narrowly "
        "that it may be chance among so many."
    )
