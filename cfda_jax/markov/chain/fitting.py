"""The two ways to fit a chain, which give one kind of result.

A plain chain has closed forms, which need one pass over the cohort. Any other has its likelihood maximised.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from cfda_jax.covariates.cases import CompleteCases
from cfda_jax.covariates.cohort_size import EffectiveSize
from cfda_jax.data.aliases import States
from cfda_jax.data.records import Records
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.totals import RunningTotal
from cfda_jax.markov.assumptions import DropOutCheck
from cfda_jax.markov.chain.intervals import IntervalRules
from cfda_jax.markov.chain.parameters import Structure
from cfda_jax.markov.chain.plain import (
    closed_form_chain,
    counts_log_likelihood,
    robust_covariance,
    robust_initial_errors,
)
from cfda_jax.markov.chain.problem import RateProblem
from cfda_jax.markov.chain.profile import CovariateTotals
from cfda_jax.markov.chain.rates import EmbeddedChain, LogLinearRates
from cfda_jax.markov.chain.undetermined import warn_of_undetermined
from cfda_jax.markov.counts import pooled_counts
from cfda_jax.markov.sandwich import kind_of_errors


class ChainFit(NamedTuple):
    """All that a fit learns of a chain. Sums of weights are scaled to the cohort's effective size."""

    states: States
    n_paths: int
    window: tuple[float, float]
    """The earliest start and the latest end."""
    baseline: EmbeddedChain
    """The chain at covariates 0, in the first period."""
    initial: Float[np.ndarray, " state"]
    log_likelihood: float
    converged: bool
    errors: str
    """The kind of errors that was taken."""
    exits: Float[np.ndarray, " state"]
    """The weight of the jumps out of each state, or with visits that of the changes between two."""
    ended: Float[np.ndarray, " state"]
    """The weight of the sojourns that count as ended."""
    initial_errors: Float[np.ndarray, " state"] | None
    """None for a plain chain with the model's errors, which all follow from the weights here."""
    entrant_weight: float = 1.0
    """The weight of the paths that have a first state. It is read only if `initial_errors` is None."""
    rates: LogLinearRates | None = None
    """None for a plain chain. It may have any number of jumps, and their covariance matrix is made only if needed."""
    covariance: Float[np.ndarray, "jump jump"] | None = None
    """The sandwich of a plain chain's log rates."""


def fit_plain(runner: Runner, data: Any, errors: str, completes_last_sojourns: bool) -> ChainFit:
    """Fit a chain with exact times and no covariates, by its closed forms.

    If it `completes_last_sojourns`, those that are cut off count as ended, and the errors are the model's.
    """
    effective_size = EffectiveSize()
    drop_outs = DropOutCheck()
    start = RunningTotal(np.inf, min)
    end = RunningTotal(-np.inf, max)

    def observe(records: Records) -> None:
        start.add(records.starts.min(initial=np.inf))
        end.add(records.ends.max(initial=-np.inf))
        effective_size.observe(records)
        drop_outs.observe(records)

    counts = pooled_counts(runner, data, observe, with_products=errors == "robust" and not completes_last_sojourns)
    size = effective_size.result()
    drop_outs.check()
    window = float(start.result()), float(end.result())

    exits = counts.jumps.sum(axis=1)
    ended = exits + counts.cut_off if completes_last_sojourns else exits
    chain = closed_form_chain(counts, ended)
    initial = counts.initial_distribution.to_numpy()
    errors = kind_of_errors(errors, size) if counts.products else "model"
    is_robust = errors == "robust"
    return ChainFit(
        states=counts.states,
        n_paths=counts.n_paths,
        window=window,
        baseline=chain,
        initial=initial,
        log_likelihood=counts_log_likelihood(runner, chain, counts) * size.scale,
        converged=True,
        errors=errors,
        exits=exits * size.scale,
        ended=ended * size.scale,
        initial_errors=robust_initial_errors(counts) if is_robust else None,
        entrant_weight=float(counts.initial.sum()) * size.scale,
        covariance=robust_covariance(counts, size.scale) if is_robust else None,
    )


def fit_log_linear(
    runner: Runner,
    cases: CompleteCases,
    rules: IntervalRules,
    structure: Structure,
    errors: str,
    is_unit_inferred: bool,
) -> ChainFit:
    """Fit any chain by maximum likelihood, and warn of what the data leave undetermined."""
    drop_outs = DropOutCheck()
    covariate_totals = CovariateTotals(rules.terms)

    def observe(records: Records) -> None:
        covariate_totals.observe(records)
        if not rules.at_visits:
            drop_outs.observe(records)

    problem = RateProblem(runner, cases, rules, structure, observe, is_unit_inferred)
    drop_outs.check()
    solution = problem.solve(errors)
    are_jumps_guessed = rules.at_visits and structure.allowed is None
    warn_of_undetermined(solution.rates, solution.converged, are_jumps_guessed)

    rates = solution.rates._replace(typical=covariate_totals.typical())
    exits = solution.pairs.sum(axis=1) - np.diag(solution.pairs)
    return ChainFit(
        states=rates.jumps.states,
        n_paths=problem.overview.n_paths,
        window=problem.overview.window,
        baseline=EmbeddedChain.from_jump_rates(rates.jump_rates(rates.baseline)[0]),
        initial=solution.initial,
        log_likelihood=solution.log_likelihood,
        converged=solution.converged,
        errors=solution.errors,
        exits=exits,
        ended=exits,
        initial_errors=solution.initial_errors,
        rates=rates,
    )
