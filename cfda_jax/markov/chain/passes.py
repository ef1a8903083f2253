"""Passes over a cohort's intervals."""

from collections.abc import Iterable, Iterator

from cfda_jax.aliases import States
from cfda_jax.arrays import next_power_of_two
from cfda_jax.data.records import Records
from cfda_jax.engine.rows import RowPasses
from cfda_jax.engine.runner import Runner
from cfda_jax.kernels.rates import Intervals
from cfda_jax.markov.chain.intervals import Reading, intervals_of, merged

LEAST_ROWS = 16


class IntervalPasses(RowPasses):
    """Weights are divided by `unit`."""

    def __init__(
        self, runner: Runner, data: Iterable[Records], states: States, reading: Reading, unit: float = 1.0
    ) -> None:
        # The matrices of a tile's exponentials then stay in the nearest cache, which doubles their speed.
        rows = max(LEAST_ROWS, next_power_of_two(runner.tile_records / (4 * len(states) ** 2)))
        super().__init__(runner, self._merged, rows)
        self._data = data
        self._states = states
        self._reading = reading
        self._unit = unit
        self.has_runs = False
        """Whether a pass has met an interval that continues another."""

    def _merged(self) -> Iterator[Intervals]:
        for _, intervals in self.pieces():
            self.has_runs |= bool(intervals.continues.any())
            yield merged(intervals)

    def pieces(self) -> Iterator[tuple[Records, Intervals]]:
        for batch in self._data:
            for records in map(batch.in_states(self._states).take, batch.slices()):
                found = intervals_of(records, self._reading)[0]
                yield records, found._replace(weights=found.weights / self._unit)
