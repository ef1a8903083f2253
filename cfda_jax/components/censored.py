"""The sums of a censored cohort, which are estimates of those that its whole paths would have given."""

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import chain
from typing import NamedTuple

from cfda_jax.components.bootstrap import Bootstrap, Problem, solve_in_full
from cfda_jax.components.censored_cohort import TABLES_FOOTPRINT, CensoredCohort
from cfda_jax.components.censored_resamples import CensoredResamples
from cfda_jax.components.summary import Summary
from cfda_jax.components.total_variance import StateIntegrals
from cfda_jax.engine.runner import Runner
from cfda_jax.follow_up.processes import total_of
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.follow_up.tally import Tally
from cfda_jax.kernels.components.censored import censored_sums
from cfda_jax.kernels.components.eigen import Eigenpairs
from cfda_jax.kernels.components.spectrum import Rounding
from cfda_jax.kernels.components.sums import Sums
from cfda_jax.kernels.components.tables import TALLIED_TABLES

# G comes through long recursions, which lose more digits than a plain sum does.
ROUNDING = Rounding(entries=1e-12, eigenvalues=1e-9)


class CensoredSummary(NamedTuple):
    """The estimated summary of a censored cohort, and the Aalen-Johansen chains on which it rests."""

    summary: Summary
    chains: ProductLimit


def summarise_censored(cohort: CensoredCohort) -> CensoredSummary:
    """Estimate the sums and the chain within each stratum, in one pass over each, and join them."""
    runner = cohort.runner
    overview = cohort.overview
    timeline, clocks = cohort.grids()

    tallies = []
    sums_by_stratum = []
    for subcohort, stratum_clocks in zip(cohort.follow_up.subcohorts, clocks, strict=True):
        tables = total_of(runner, subcohort.data, overview.processes, TALLIED_TABLES, stratum_clocks, TABLES_FOOTPRINT)
        tally = Tally.of(runner, tables.seen, stratum_clocks.chain)
        tallies.append(tally)
        sums_by_stratum.append(runner.run(censored_sums, tables, stratum_clocks, cohort.features, tally.completed))

    chains = cohort.follow_up.chains_from(timeline, tallies, strict=True)
    summary = Summary(
        states=overview.states,
        basis=cohort.basis,
        n_paths=overview.n_paths,
        n_counted=overview.n_counted,
        has_frequencies=overview.has_frequencies,
        sums=cohort.merge(sums_by_stratum),
        occupancy=chains.occupancy(runner, overview.weight),
    )
    return CensoredSummary(summary, chains)


class CensoredPaths:
    """A `SummedCohort` with unknown time."""

    def __init__(self, cohort: CensoredCohort, bootstrap: Bootstrap) -> None:
        self._cohort = cohort
        self._n_resamples = bootstrap.n_resamples
        self._resamples = CensoredResamples(cohort, bootstrap)
        self._begun_resamples: Iterator[Sums] | None = None
        """The sums of the resamples, if the first were taken while the cohort was summarised."""
        self.observed = cohort.overview.observed / cohort.overview.weight
        self.resample_fraction = self._resamples.fraction

    @cached_property
    def _estimates(self) -> CensoredSummary:
        """Summarise the cohort. The first resamples are taken meanwhile, so that both compile side by side."""
        runner = self._cohort.runner
        if not self._n_resamples or not runner.can_overlap_totals:
            return summarise_censored(self._cohort)

        self._cohort.check_size()
        resamples = self._resamples.resample_sums()
        with runner.threads(1) as start:
            first_pass = start(partial(next, resamples))
            estimates = summarise_censored(self._cohort)
            self._begun_resamples = chain([first_pass.result()], resamples)
        return estimates

    @property
    def summary(self) -> Summary:
        return self._estimates.summary

    @property
    def chains(self) -> ProductLimit:
        return self._estimates.chains

    def rounding(self, runner: Runner) -> Rounding:
        return ROUNDING

    def state_integrals(self, runner: Runner) -> StateIntegrals:
        occupation = self.chains.occupation(runner)
        return StateIntegrals(occupation.occupied, occupation.variances)

    def fold_sums(self, runner: Runner) -> Sums:
        return self._resamples.fold_sums()

    def solve_resamples(self, runner: Runner, problem: Problem) -> Iterator[Eigenpairs]:
        resamples = self._begun_resamples or self._resamples.resample_sums()
        self._begun_resamples = None
        # The spare resamples that fill the last pass are dropped.
        n_wanted = self._n_resamples
        for eigenvalues, vectors in solve_in_full(runner, resamples, problem):
            yield Eigenpairs(eigenvalues[:n_wanted], vectors[:n_wanted])
            n_wanted -= len(eigenvalues)
