"""Chooses a mixture's law and its number of clusters by BIC, and says what casts doubt on the choice."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from cfda_jax.covariates.terms import Terms
from cfda_jax.data.aliases import Label
from cfda_jax.engine.processes import from_first_process
from cfda_jax.errors import DataError, show, warn
from cfda_jax.kernels.markov.laws import LAWS, PIECEWISE
from cfda_jax.kernels.markov.mixture import MixtureParameters
from cfda_jax.markov.chain.jumps import coded_pairs
from cfda_jax.markov.mixture.cohort import SAMPLE_SIZE, MixtureCohort
from cfda_jax.markov.mixture.misfit import MISFIT_AFTER_CLUSTERING, PLAIN_MISFIT
from cfda_jax.markov.mixture.search import MixtureSearch, Settings

OTHER_LAWS = "Leave out sojourn= (--sojourn) to have the law chosen."
ONLY_EXPONENTIAL = (
    'No other law than sojourn="exponential" can be fitted here, since the data do not show when each stay began.'
)


class Candidates(NamedTuple):
    """The numbers of clusters of a fit, in rising order."""

    offered: list[int]
    """The numbers among which BIC chooses."""
    fitted: list[int]
    """The same, and 1 if a single cluster is fitted for comparison."""


class Solution(Protocol):
    """What the criteria need of a fit, whether to exact times or to visits."""

    @property
    def log_likelihood(self) -> float: ...
    @property
    def log_classification(self) -> float: ...
    @property
    def trace(self) -> np.ndarray: ...
    @property
    def converged(self) -> bool: ...


def count_jump_rates(cohort: MixtureCohort, allowed: Iterable[tuple[Label, Label]] | None) -> int:
    """Count the jumps for which a cluster has a rate, and raise if the paths make one that is not allowed."""
    counts = cohort.counts
    is_transient = cohort.pooled_rates > 0
    if allowed is None:
        n_visited = np.count_nonzero(counts.initial + counts.jumps.sum(axis=0) + counts.times)
        return int(np.count_nonzero(is_transient) * (n_visited - 1))
    is_allowed = coded_pairs(counts.states, allowed, "allowed")
    forbidden_jumps = np.argwhere((counts.jumps > 0) & ~is_allowed)
    if len(forbidden_jumps):
        origin, target = forbidden_jumps[0]
        raise DataError(
            f"State {show(counts.states[origin])} is followed by {show(counts.states[target])}, which the allowed "
            "jumps cannot join.",
            "Add this jump to allowed=, or correct these paths.",
            "Add this jump to --allowed, or correct these paths.",
        )
    return int(is_allowed[is_transient].sum())


def criteria(
    solutions: Mapping[int, Solution], n_per_cluster: int, terms: Terms | None, n_individuals: float
) -> pd.DataFrame:
    """Tabulate BIC and ICL by number of clusters, for chains that each have `n_per_cluster` parameters."""
    n_terms = len(terms.names) if terms else 1
    rows = []
    for n_clusters, solution in solutions.items():
        n_parameters = n_clusters * n_per_cluster + (n_clusters - 1) * n_terms
        bic = -2 * solution.log_likelihood + n_parameters * np.log(n_individuals)
        rows.append(
            {
                "log_likelihood": solution.log_likelihood,
                "n_parameters": n_parameters,
                "bic": bic,
                "icl": bic - 2 * solution.log_classification,
                "n_iter": len(solution.trace),
                "converged": solution.converged,
            }
        )
    return pd.DataFrame(rows, index=pd.Index(list(solutions), name="n_clusters"))


class _Trial(NamedTuple):
    """A law, with the number of clusters that suits it best on the sample."""

    search: MixtureSearch
    bic: float
    n_clusters: int
    parameters: MixtureParameters


def _try_on_sample(search: MixtureSearch, candidates: Candidates, n_rates: int) -> _Trial:
    """Fit a law to the sample. Its BIC counts one share too many, which changes no comparison."""
    fits = search.fit_sample(candidates.fitted)
    penalty = np.log(search.cohort.sample_weights.sum())
    n_per_cluster = n_rates + search.n_shapes + 1
    bics = {}
    for n_clusters in candidates.offered:
        bics[n_clusters] = -2 * fits[n_clusters].log_likelihood + n_clusters * n_per_cluster * penalty
    # Processes may round differently, and must all make the same choice.
    bics = from_first_process(bics)
    best = min(candidates.offered, key=lambda n_clusters: bics[n_clusters])
    return _Trial(search, bics[best], best, fits[best].parameters)


def search_with_best_law(
    cohort: MixtureCohort, candidates: Candidates, n_rates: int, settings: Settings
) -> MixtureSearch:
    """Keep the exponential law unless it misses the sample's sojourns. Otherwise let BIC on the sample choose.

    A cohort larger than the sample can afford the piecewise law, which takes any shape, so no other is tried there.
    """
    exponential = MixtureSearch(cohort, "exponential", settings)
    if not cohort.knows_entries:
        return exponential

    exponential_trial = _try_on_sample(exponential, candidates, n_rates)
    threshold = PLAIN_MISFIT if exponential_trial.n_clusters == 1 else MISFIT_AFTER_CLUSTERING
    misfit = from_first_process(exponential.misfit(exponential_trial.parameters, threshold))
    if misfit is None:
        return exponential

    piecewise = MixtureSearch(cohort, PIECEWISE, settings)
    trials = [exponential_trial, _try_on_sample(piecewise, candidates, n_rates)]
    if cohort.counts.n_counted <= SAMPLE_SIZE:
        # Several clusters are slow to fit under a law with a shape, so it must first win with one.
        rivals = [piecewise, *(MixtureSearch(cohort, law, settings) for law in LAWS)]
        one_cluster = Candidates(offered=[1], fitted=[1])
        # Their programs compile side by side.
        list(cohort.runner.map(partial(search.fit_sample, one_cluster.fitted) for search in rivals))
        winner = min(rivals, key=lambda search: _try_on_sample(search, one_cluster, n_rates).bic)
        if winner is not piecewise:
            trials.append(_try_on_sample(winner, candidates, n_rates))
    return min(trials, key=lambda trial: trial.bic).search


def warn_of_selection(selection: pd.DataFrame, misfit: str | None, *, is_flexible: bool, has_choice: bool) -> None:
    """Warn if the law misses the sojourns, and if BIC has taken the most clusters that it could.

    A flexible law is the piecewise one, or one that was chosen. Without a choice the data allow only one law.
    """
    if not has_choice:
        remedy = ONLY_EXPONENTIAL
    elif is_flexible:
        remedy = ""
    else:
        remedy = OTHER_LAWS
    if misfit:
        warn(f"{misfit} Clusters may then only make up for the shape of the law. {remedy}".strip())

    most = selection.index.max()
    if len(selection) > 1 and selection["bic"].idxmin() == most:
        message = f"BIC takes {most} clusters, the most that it was offered, and might take more if it could."
        if remedy:
            message += f" Or the clusters may only make up for a law that does not fit the sojourns. {remedy}"
        warn(message)
