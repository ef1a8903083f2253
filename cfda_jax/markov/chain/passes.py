"""Passes over a cohort's intervals."""

from collections.abc import Iterable, Iterator

from cfda_jax.aliases import States
from cfda_jax.arrays import next_power_of_two
from cfda_jax.data.records import Records
from cfda_jax.engine.feeds import Span
from cfda_jax.engine.resident import remembered
from cfda_jax.engine.rows import Table
from cfda_jax.engine.runner import Runner
from cfda_jax.kernels.markov.rates import Intervals
from cfda_jax.markov.chain.intervals import Reading, intervals_of, merged

LEAST_ROWS = 16
# An exponential takes some ten steps in a row, so on a GPU its tiles are larger than others by up to this factor.
MOST_SCALE = 8


class IntervalTable(Table):
    """Weights are divided by `unit`."""

    def __init__(
        self, runner: Runner, data: Iterable[Records], states: States, reading: Reading, unit: float = 1.0
    ) -> None:
        # On a CPU, the matrices of a tile's exponentials then stay in the nearest cache, which doubles their speed.
        entries = runner.tile_records * min(runner.tile_scale, MOST_SCALE) / 4
        rows = max(LEAST_ROWS, next_power_of_two(entries / len(states) ** 2))
        super().__init__(runner, self._merged, rows)
        self._data = data
        self._states = states
        self._reading = reading
        self._unit = unit
        self.has_runs = False
        """Whether a pass has met an interval that continues another."""

    def hold_beside(self, records: Records) -> None:
        """These are all the data. If they are on the device, the next fit that reads them alike finds the rows."""

        def make() -> tuple[list[Span] | None, bool]:
            self.hold()
            return self._held, self.has_runs

        terms, *rest = self._reading
        key = terms.text, *rest, self._runner.devices, self._runner.memory
        self._held, self.has_runs = remembered(records, "intervals", key, make)

    def _merged(self) -> Iterator[Intervals]:
        for _, intervals in self.pieces():
            self.has_runs |= bool(intervals.continues.any())
            yield merged(intervals)

    def pieces(self) -> Iterator[tuple[Records, Intervals]]:
        for batch in self._data:
            for records in map(batch.in_states(self._states).take, batch.slices()):
                found = intervals_of(records, self._reading)[0]
                yield records, found._replace(weights=found.weights / self._unit)
