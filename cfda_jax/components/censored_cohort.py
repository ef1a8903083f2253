"""What all passes over a censored cohort share: its follow-up, its basis, and the grids on which it is summed."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from cfda_jax.basis.base import BasisChoice, BoundBasis, bind_basis, check_size
from cfda_jax.basis.bspline import BSpline
from cfda_jax.data.records import Records
from cfda_jax.engine.chunks import Footprint
from cfda_jax.engine.runner import Runner
from cfda_jax.estimator.projection import cached_features
from cfda_jax.follow_up.subcohorts import FollowUp, Timeline
from cfda_jax.kernels.censoring.grid import STEPS
from cfda_jax.kernels.censoring.landmarks import LANDMARKS, choose_landmarks, landmark_count
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.components.sums import Sums, merge_sums
from cfda_jax.kernels.components.tables import Clocks

# What a kernel holds while it adds paths to the `Tables`.
TABLES_FOOTPRINT = Footprint(per_record=32, per_path=1)


class Grids(NamedTuple):
    """The steps of the Aalen-Johansen chains, and each stratum's clocks for its chain and its landmarks."""

    timeline: Timeline
    clocks: list[Clocks]


def _accept(records: Records) -> None:
    """Take any batch."""


class CensoredCohort:
    """A censored cohort whose follow-up has been examined. Its subcohorts are its strata, or else the whole."""

    def __init__(
        self, runner: Runner, data: object, basis: BasisChoice, check: Callable[[Records], None] = _accept
    ) -> None:
        self.runner = runner
        self.follow_up = FollowUp(runner, data, "if evident", check)
        self.overview = self.follow_up.overview
        self._longest_closed = self.follow_up.longest_closed
        self._cohort = data if isinstance(data, Records) else None
        self._basis = BSpline() if basis is None else basis

    @cached_property
    def basis(self) -> BoundBasis:
        """The basis on the cohort's window."""
        if isinstance(self._basis, BoundBasis):
            return self._basis
        return bind_basis(self._basis, self.overview.window, self._cohort)

    @property
    def features(self) -> Features:
        """The basis in each state. G comes through long recursions, so it is always taken in float64."""
        return cached_features(self.basis, len(self.overview.states), np.dtype(np.float64))

    def check_size(self) -> None:
        """Raise if the states and the basis make too large an eigenproblem."""
        check_size(len(self.overview.states), self.basis.size)

    def grids(self, max_steps: int = STEPS, max_landmarks: int = LANDMARKS) -> Grids:
        """Choose the chain's steps, and the landmarks of each stratum."""
        self.check_size()
        timeline = self.follow_up.timeline(self.overview.grid(max_steps, self.basis.size))
        n_landmarks = landmark_count(self.overview.processes.sizes, max_landmarks)
        breaks = np.asarray(self.features.breaks)

        clocks = []
        for stratum, subcohort in enumerate(self.follow_up.subcohorts):
            clock = timeline.clocks[stratum]
            log_weights = subcohort.losses.log_weights
            longest_closed = None if self._longest_closed is None else self._longest_closed[stratum]
            landmarks = choose_landmarks(clock, breaks, log_weights, longest_closed, n_landmarks)
            clocks.append(Clocks(clock, landmarks))
        return Grids(timeline, clocks)

    def merge(self, by_stratum: Iterable[Sums]) -> Sums:
        """Merge the sums of the strata into those of the cohort."""
        return reduce(partial(self.runner.run, merge_sums), by_stratum)
