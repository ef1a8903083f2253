"""Chooses among fitted mixtures by BIC, and says what casts doubt on the choice."""

from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.covariates.terms import Terms
from cfda_jax.errors import warn

OTHER_LAWS = (
    'Give sojourn="auto" (--sojourn auto) to choose the law by BIC, or sojourn="piecewise" for a law of any shape.'
)
ONLY_EXPONENTIAL = (
    'No other law than sojourn="exponential" can be fitted here, since the data do not show when each stay began.'
)


def criteria(solutions: dict[int, Any], per_cluster: int, terms: Terms | None, weight: float) -> pd.DataFrame:
    """By number of clusters, for a cohort that is worth this weight."""
    rows = []
    for size, found in solutions.items():
        free = size * per_cluster + (size - 1) * (len(terms.names) if terms else 1)
        bic = -2 * found.log_likelihood + free * np.log(weight)
        icl = bic - 2 * found.log_classification
        rows.append((found.log_likelihood, free, bic, icl, len(found.trace), found.converged))
    columns = ["log_likelihood", "n_parameters", "bic", "icl", "n_iter", "converged"]
    return pd.DataFrame(rows, pd.Index(list(solutions), name="n_clusters"), columns)


def warn_of_law(selection: pd.DataFrame, misfit: str | None, is_flexible: bool, has_choice: bool) -> None:
    """A flexible law is the piecewise one, or one that BIC preferred to it. Without a choice there is only one law."""
    remedy = ONLY_EXPONENTIAL if not has_choice else "" if is_flexible else OTHER_LAWS
    if misfit:
        warn(f"{misfit} Clusters may then only make up for the shape of the law. {remedy}".strip())
    most = selection.index.max()
    if len(selection) > 1 and selection["bic"].idxmin() == most:
        doubt = f"Or the clusters may only make up for a law that does not fit the sojourns. {remedy}"
        if is_flexible and has_choice:
            doubt = "No other sojourn= (--sojourn) is likely to need fewer."
        warn(f"BIC takes {most} clusters, the most that it was offered, and might take more if it could. {doubt}")
