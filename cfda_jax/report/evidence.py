"""Which results a report may state: those that are clear once their number is allowed for."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import ndtr

from cfda_jax.estimator.bands import pointwise_quantile

# The chance of any false finding among one family of tests.
ALPHA = 0.05


def are_clear(p_values: Float[np.ndarray, " test"]) -> Bool[np.ndarray, " test"]:
    """Tell which of some tests reject by Holm's step-down rule. A p-value of NaN stands for no test."""
    n_tests = np.count_nonzero(~np.isnan(p_values))
    smallest_first = np.argsort(p_values)[:n_tests]
    n_remaining = np.arange(n_tests, 0, -1)
    passes_step = p_values[smallest_first] * n_remaining <= ALPHA
    is_clear = np.zeros(len(p_values), bool)
    is_clear[smallest_first] = np.logical_and.accumulate(passes_step)
    return is_clear


def judged_ratios(log_ratios: pd.DataFrame) -> pd.DataFrame:
    """Turn each `estimate` and `standard_error` of a logarithm into a `ratio` with its `lower` and `upper` bound.

    A further column tells whether it `is_clear` by Wald's test, once all the rows are allowed for.
    """
    estimates = log_ratios["estimate"]
    errors = log_ratios["standard_error"]
    half_widths = pointwise_quantile(1 - ALPHA) * errors
    logarithms = pd.DataFrame({"ratio": estimates, "lower": estimates - half_widths, "upper": estimates + half_widths})
    with np.errstate(over="ignore"):
        ratios = np.exp(logarithms)
    z_scores = (estimates / errors).abs().to_numpy()
    return ratios.assign(is_clear=are_clear(2 * ndtr(-z_scores)))


def ratio_text(ratio: float, lower: float, upper: float) -> str:
    """Word a ratio and its interval with 4 to 10 digits, as many as it takes to tell the ratio from 1."""
    magnitude_of_change = np.floor(np.log10(max(abs(ratio - 1), 1e-9)))
    digits = int(np.clip(2 - magnitude_of_change, 4, 10))
    return f"{ratio:.{digits}g} (95% interval {lower:.{digits}g} to {upper:.{digits}g})"


def unclear_ratios_sentence(ratios: pd.DataFrame, ratios_name: str) -> str:
    """Account for the `judged_ratios` that are not clear, some of which a reader of the table may take for findings."""
    excludes_one = (ratios["lower"] > 1) | (ratios["upper"] < 1)
    n_narrow = int((excludes_one & ~ratios["is_clear"]).sum())
    has_findings = ratios["is_clear"].any()
    if not n_narrow:
        subject = f"all other {ratios_name}" if has_findings else f"all {ratios_name}"
        return f"The 95% intervals of {subject} include 1."
    subject = f"{n_narrow} more" if has_findings else f"{n_narrow}"
    predicate = "has a 95% interval that excludes 1" if n_narrow == 1 else "have 95% intervals that exclude 1"
    return (
        f"Of the {len(ratios)} {ratios_name}, {subject} {predicate}, but so narrowly that it may be chance among so "
        "many."
    )
