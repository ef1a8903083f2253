"""The jumps whose counts a predictor takes as features, and the passes that count them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cfda_jax.components.scoring import has_unknown_time
from cfda_jax.data.aliases import Label
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import next_power_of_two, previous_power_of_two
from cfda_jax.engine.passes import per_path
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import DataError
from cfda_jax.follow_up.expected import MAX_NUMBERS
from cfda_jax.follow_up.overview import Overview
from cfda_jax.follow_up.processes import EVENTS_FOOTPRINT, Batch, Processes, most_bridges, total_of
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.kernels.linear.jump_counts import (
    CHANGES,
    JumpCounter,
    JumpList,
    expected_counts,
    seen_counts,
    tabulate_expected_jumps,
)

# A jump is kept if the cohort makes it so often, and it is among so many of the commonest.
LEAST_OCCURRENCES = 5
MAX_JUMPS = 128
# Where states overlap or leave gaps, a spell may begin with a jump from this, and end with one to it.
NO_STATE_LABEL = "(no state)"


@dataclass(frozen=True, eq=False)
class CountedJumps:
    """Some jumps of a cohort's processes."""

    processes: Processes
    cells: Int[np.ndarray, "jump 3"]
    """Each jump's process, and its source and its target among the local states of that."""

    @classmethod
    def commonest(cls, runner: Runner, paths: object, overview: Overview) -> "CountedJumps | None":
        """Find the jumps that occur often enough to be learnt from. Give None if there are none."""
        processes = overview.processes
        coding = processes.coding(open_ends=False)
        footprint = EVENTS_FOOTPRINT._replace(total=coding.states.size * coding.n_local)
        weights = total_of(runner, paths, processes, CHANGES, coding, footprint)
        # Rounding keeps the order in which batches were added from deciding a tie.
        occurrences = (weights / overview.weight * overview.n_individuals).round(6)
        cells = np.argwhere(occurrences >= LEAST_OCCURRENCES)
        if not len(cells):
            return None
        by_frequency = np.argsort(-occurrences[tuple(cells.T)], kind="stable")
        return cls(processes, cells[np.sort(by_frequency[:MAX_JUMPS])])

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def n_slots(self) -> int:
        """The number of jumps with some spare ones, so that the fits to similar cohorts share their programs."""
        return next_power_of_two(len(self))

    def _label(self, process: int, local_state: int) -> Label:
        return (*self.processes.sets[process], NO_STATE_LABEL)[local_state]

    @property
    def labels(self) -> list[tuple[Label, Label]]:
        """The state that each jump leaves, and the state that it enters."""
        return [(self._label(process, source), self._label(process, target)) for process, source, target in self.cells]

    def count(self, runner: Runner, records: Records, chains: ProductLimit | None) -> Float[np.ndarray, "path slot"]:
        """Count each path's jumps. Unknown time counts as the chains expect it to, and the spare slots are 0."""
        slots = np.pad(self.cells, ((0, self.n_slots - len(self)), (0, 0))).astype(np.int32)
        if chains is None or not has_unknown_time(records):
            return self._count_seen(runner, records, JumpList(*slots.T))

        flows, _ = chains.tensors
        slots_at_once = previous_power_of_two(max(1, min(self.n_slots, MAX_NUMBERS // flows.size)))
        blocks = np.split(slots, self.n_slots // slots_at_once)
        return np.hstack([_count_expected(runner, records, chains, JumpList(*block.T)) for block in blocks])

    def _count_seen(self, runner: Runner, records: Records, jumps: JumpList) -> Float[np.ndarray, "path slot"]:
        if len(self.processes.sets) == 1 and records.has_overlaps:
            overlapping = records.owners_of(records.next_times < records.times)
            raise DataError(
                f"The model counts jumps from one state to the next, but states overlap ({records.name(overlapping)}).",
                "Correct the spells, or fit the model with jumps=False.",
                "Correct the spells, or fit the model with --no-jumps.",
            )
        # New paths may have gaps where those of the fit had none.
        processes = self.processes._replace(with_none=self.processes.with_none or not records.is_exclusive)
        batch = Batch.of(runner, records, processes)
        feed = batch.feed(EVENTS_FOOTPRINT._replace(per_path=self.n_slots, result=self.n_slots))
        counts = np.empty((len(records), self.n_slots))
        return per_path(runner, feed, seen_counts, JumpCounter(batch.coding, jumps), counts)


def jump_index(jumps: CountedJumps | None) -> pd.MultiIndex:
    """Label the rows of a table of these jumps, or of none."""
    return pd.MultiIndex.from_tuples([] if jumps is None else jumps.labels, names=["from", "to"])


def _count_expected(
    runner: Runner, records: Records, chains: ProductLimit, jumps: JumpList
) -> Float[np.ndarray, "path jump"]:
    """Compute the conditional mean of each path's counts, under the chain of its stratum."""
    n_jumps = len(jumps.sources)
    n_bridges = most_bridges(records, chains.processes, chains.grid.window)
    sizes = chains.processes.sizes
    numbers_for_gaps = n_jumps * (len(sizes) + max(sizes) ** 2 * n_bridges)
    footprint = EVENTS_FOOTPRINT._replace(per_path=numbers_for_gaps, result=n_jumps)

    def stratum_counts(stratum_chain: ProductLimit, members: Records) -> np.ndarray:
        batch = Batch.of(runner, members, stratum_chain.processes)
        flows, clock = batch.with_coding(stratum_chain.tensors)
        expected = runner.call(tabulate_expected_jumps, flows, clock, jumps, n_bridges=n_bridges)
        return per_path(runner, batch.feed(footprint), expected_counts, expected, np.empty((len(members), n_jumps)))

    return chains.by_stratum(records, stratum_counts)
