"""Chooses a mixture's law and its number of clusters by BIC, and says what casts doubt on the choice."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.covariates.terms import Terms
from cfda_jax.engine.processes import from_first_process
from cfda_jax.errors import warn
from cfda_jax.kernels.markov.laws import LAWS, PIECEWISE
from cfda_jax.kernels.markov.mixture import MixtureParameters
from cfda_jax.markov.mixture.search import SUBSAMPLE, MixtureData, MixtureSearch, Settings
from cfda_jax.markov.mixture.sojourn_laws import MISS_OF_CLUSTERS, PLAIN_MISS

OTHER_LAWS = "Leave out sojourn= (--sojourn) to have the law chosen."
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


class _Trial(NamedTuple):
    """A law, with the number of clusters that suits it best on the sample."""

    search: MixtureSearch
    bic: float
    size: int
    parameters: MixtureParameters


def search_with_best_law(
    cohort: MixtureData, sizes: list[int], tried: list[int], n_rates: int, settings: Settings
) -> MixtureSearch:
    """Keep the exponential law unless it misses the sample's sojourns. Otherwise let BIC on the sample choose.

    A cohort larger than the sample can afford the piecewise law, which takes any shape, so no other is tried there.
    """
    exponential = MixtureSearch(cohort, "exponential")
    if not cohort.knows_entries:
        return exponential

    def trial(search: MixtureSearch, sizes: list[int] = sizes, tried: list[int] = tried) -> _Trial:
        fits = search.on_sample(tried, settings)
        penalty = np.log(cohort.sample_weights.sum())
        per_cluster = n_rates + search.n_shapes + 1
        bics = from_first_process(
            {size: -2 * fits[size].log_likelihood + size * per_cluster * penalty for size in sizes}
        )
        size = min(sizes, key=bics.__getitem__)
        return _Trial(search, bics[size], size, fits[size].parameters)

    first = trial(exponential)
    if not from_first_process(
        exponential.misfit(first.parameters, PLAIN_MISS if first.size == 1 else MISS_OF_CLUSTERS)
    ):
        return exponential
    piecewise = MixtureSearch(cohort, PIECEWISE)
    trials = [first, trial(piecewise)]
    if cohort.counts.n_counted <= SUBSAMPLE:
        # Several clusters are slow to fit under a law with a shape, so it must first win with one.
        searches = [piecewise, *(MixtureSearch(cohort, law) for law in LAWS)]
        winner = min(searches, key=lambda search: trial(search, [1], [1]).bic)
        if winner is not piecewise:
            trials.append(trial(winner))
    return min(trials, key=lambda trial: trial.bic).search


def warn_of_law(selection: pd.DataFrame, misfit: str | None, is_flexible: bool, has_choice: bool) -> None:
    """A flexible law is the piecewise one, or one that was chosen. Without a choice there is only one law."""
    remedy = ONLY_EXPONENTIAL if not has_choice else "" if is_flexible else OTHER_LAWS
    if misfit:
        warn(f"{misfit} Clusters may then only make up for the shape of the law. {remedy}".strip())
    most = selection.index.max()
    if len(selection) > 1 and selection["bic"].idxmin() == most:
        doubt = f" Or the clusters may only make up for a law that does not fit the sojourns. {remedy}" * bool(remedy)
        warn(f"BIC takes {most} clusters, the most that it was offered, and might take more if it could.{doubt}")
