"""What a fit needs of its cohort, whether the paths are whole or censored."""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from cfda_jax.components.bootstrap import Problem
from cfda_jax.components.summary import Summary
from cfda_jax.engine.runner import Runner
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.kernels.components.eigen import Eigenpairs
from cfda_jax.kernels.components.spectrum import Rounding
from cfda_jax.kernels.components.sums import Sums


class Sample(Protocol):
    @property
    def summary(self) -> Summary: ...

    @property
    def chains(self) -> ProductLimit | None:
        """How the paths move, with which those that have unknown time are scored."""

    @property
    def observed(self) -> float:
        """The share of the window that was observed."""

    @property
    def fraction(self) -> float:
        """The variance of the cohort's estimate, over that of a resample's."""

    def rounding(self, runner: Runner) -> Rounding: ...

    def integrals(self, runner: Runner) -> tuple[np.ndarray, np.ndarray]:
        """The integrals of p and of p (1 - p), by state."""

    def folds(self, runner: Runner) -> Sums:
        """Of random fifths of the cohort, along the leading axis."""

    def solved_resamples(self, runner: Runner, problem: Problem) -> Iterable[Eigenpairs]: ...
