"""All that the encoding and the MFPCA need to know of a cohort. Summaries of batches and processes add up."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from cfda_jax.aliases import States
from cfda_jax.basis.base import BoundBasis
from cfda_jax.basis.limits import check_size
from cfda_jax.components.moments import cohort_sums
from cfda_jax.components.total_variance import Runs, sorted_runs
from cfda_jax.data.columns import union_of_states
from cfda_jax.data.records import Records
from cfda_jax.data.window import tolerance
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import widened
from cfda_jax.errors import DataError, show
from cfda_jax.kernels.sums import Sums, merge
from cfda_jax.occupation.occupancy import MAX_JUMP_STATES, Occupancy


class Summary(NamedTuple):
    states: States
    basis: BoundBasis
    n_paths: int
    n_counted: int
    """Individuals with a positive weight."""
    sums: Sums
    """Along the leading axis, the cohort and then its resamples."""
    occupancy: Occupancy

    def _on(self, states: States) -> tuple[Sums, Occupancy]:
        sums, size, wide = self.sums, self.basis.size, len(states) * self.basis.size
        block = len(self.states), size

        def widen(array: ArrayLike, *axes: int) -> Any:
            return widened(np.asarray(array), axes, self.states, states)

        jumps = self.occupancy.jumps
        if jumps is not None:
            few = len(states) <= MAX_JUMP_STATES
            jumps = widened(jumps, (1, 2), (None, *self.states), (None, *states)) if few else None
        flows, counts = widen(self.occupancy.flows, 1), widen(self.occupancy.counts, 1)
        return (
            Sums(
                sums.weight,
                widen(sums.mean.reshape(-1, *block), 1).reshape(-1, wide),
                widen(sums.squares.reshape(-1, *block, *block), 1, 3).reshape(-1, wide, wide),
                widen(sums.terms, 1),
                widen(sums.visits, 1),
            ),
            self.occupancy._replace(flows=flows, counts=counts, jumps=jumps),
        )

    def merged(self, other: "Summary") -> "Summary":
        window = self.basis.window
        if np.abs(np.subtract(window, other.basis.window)).max() > tolerance(window):
            raise DataError(
                f"Parts of the data run over different windows: {show(window)} and {show(other.basis.window)}.",
                "Cut them all to one window with paths.cut(end, start).",
            )
        states = union_of_states(self.states, other.states)
        check_size(len(states), self.basis.size)
        (sums, occupancy), (other_sums, other_occupancy) = self._on(states), other._on(states)
        counts = self.n_paths + other.n_paths, self.n_counted + other.n_counted
        return Summary(states, self.basis, *counts, merge(sums, other_sums), occupancy.merged(other_occupancy))


def summarise(
    runner: Runner,
    records: Records,
    basis: BoundBasis,
    bar: tqdm,
    with_jumps: bool = False,
) -> tuple[Summary, Runs]:
    check_size(len(records.states), basis.size)
    with ThreadPoolExecutor(1) as host:
        occupancy = host.submit(Occupancy.of, records, basis.window)
        runs = host.submit(sorted_runs, records, basis.window) if with_jumps else None
        sums = cohort_sums(runner, records, basis, bar)
    counted = int(np.count_nonzero(records.weights))
    return Summary(
        records.states, basis, len(records), counted, sums, occupancy.result()
    ), runs.result() if runs else {}
