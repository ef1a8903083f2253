"""What a fit needs of its cohort, whether the paths are whole or censored."""

from collections.abc import Iterable
from typing import Protocol

from cfda_jax.components.bootstrap import Problem
from cfda_jax.components.summary import Summary
from cfda_jax.components.total_variance import StateIntegrals
from cfda_jax.engine.runner import Runner
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.kernels.components.eigen import Eigenpairs
from cfda_jax.kernels.components.spectrum import Rounding
from cfda_jax.kernels.components.sums import Sums


class SummedCohort(Protocol):
    """A cohort, seen through its sums over individuals. `WholePaths` and `CensoredPaths` are the two kinds."""

    @property
    def summary(self) -> Summary:
        """The sums and the counts of the whole cohort."""

    @property
    def chains(self) -> ProductLimit | None:
        """The Aalen-Johansen chains, with which paths that have unknown time are scored."""

    @property
    def observed(self) -> float:
        """The share of the window that was observed."""

    @property
    def resample_fraction(self) -> float:
        """The size of a resample over that of the cohort, and so the cohort's variance over a resample's."""

    def rounding(self, runner: Runner) -> Rounding:
        """Tell how exactly the sums give G."""

    def state_integrals(self, runner: Runner) -> StateIntegrals:
        """Integrate p and p (1 - p) over the window, for each state."""

    def fold_sums(self, runner: Runner) -> Sums:
        """Sum the random folds of a cross-validation, which run along the leading axis."""

    def solve_resamples(self, runner: Runner, problem: Problem) -> Iterable[Eigenpairs]:
        """Give the eigenpairs of the bootstrap's resamples, several resamples at a time."""
