"""The grid of times on which paths with unknown time are followed."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from jaxtyping import Float, Int

from cfda_jax.arrays import namespace
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.data.window import tolerance
from cfda_jax.kernels.occupancy import Ticks
from cfda_jax.pytrees import Leaf

# The moments are exact for so many distinct times, and are otherwise taken on at most so many.
STEPS = 2049
# A chain's tables hold at most so many numbers, unless that would leave fewer than the least steps.
MAX_CHAIN_NUMBERS = 1 << 22
LEAST_STEPS = 257
# Grids with up to so many steps share their programs.
LEAST_ROOM = 32
# A gap is held as at most so many runs of steps, in a table of at most so many numbers.
MOST_RUNS = 16
MAX_BRIDGE_NUMBERS = 1 << 23


def numbers_per_step(sizes: Sequence[int], n_basis: int) -> int:
    """In the tables of processes with so many states."""
    return max(max(sizes) ** 2 * n_basis, sum((size + 1) ** 2 for size in sizes))


def most_steps(wanted: int, sizes: Sequence[int], n_basis: int, has_gaps: bool) -> int:
    """Limit a grid's size to what the tables of processes with so many states leave room for."""
    most = min(wanted, max(LEAST_STEPS, MAX_CHAIN_NUMBERS // numbers_per_step(sizes, n_basis)))
    if not has_gaps:
        return most
    bridges_per_step = 2 * MOST_RUNS * len(sizes) * max(sizes) ** 2
    return min(most, STEPS, max(LEAST_ROOM + 1, MAX_BRIDGE_NUMBERS // bridges_per_step))


def rounded_size(most: int) -> int:
    """Give the size of a grid that has no room for all distinct times: a power of two, and the window's start."""
    return next_power_of_two(most) // 2 + 1


def rounding_breaks(times: Float[Leaf, " step"]) -> Float[Leaf, " step"]:
    """For records between the times: each step is taken halfway, so that no sojourn is biased."""
    return namespace(times).append(times[0], (times[1:] + times[:-1]) / 2)


TimesAndBreaks: TypeAlias = tuple[Float[Leaf, " step"], Float[Leaf, " step"]]


def times_and_breaks(
    distinct: Float[Leaf, " time"] | None, window: Leaf, most: int, at_jumps: TimesAndBreaks | None
) -> TimesAndBreaks:
    """Take the distinct times if there is room, else the grid `at_jumps` if there is one, else an even one."""
    if distinct is not None and len(distinct) <= most:
        return distinct, distinct
    if at_jumps is not None:
        return at_jumps
    times = namespace(window).linspace(window[0], window[1], rounded_size(most))
    return times, rounding_breaks(times)


class Steps(NamedTuple):
    """A record counts at the first of `times` that is not before it. The chain takes that step at its edge.

    Spare steps, which last no time, let grids of similar size share a program.
    """

    ticks: Ticks
    times: Float[Leaf, " step"]
    edges: Float[Leaf, " step+1"]

    @classmethod
    def of(
        cls, times: Float[Leaf, " real"], breaks: Float[Leaf, " real"], is_even: bool, least_room: int = 0
    ) -> "Steps":
        xp = namespace(times)
        room = max(LEAST_ROOM, least_room, next_power_of_two(len(times) - 1)) + 1
        spare = room - len(times)
        uneven = None if is_even else xp.pad(times, (0, spare), constant_values=xp.inf)
        ticks = Ticks(times[0], times[-1], len(times), tolerance((times[0], times[-1])), uneven, room)
        edges = xp.append(breaks, times[-1])
        return cls(ticks, xp.pad(times, (0, spare), mode="edge"), xp.pad(edges, (0, spare), mode="edge"))

    def taken_by(self, times: Float[Leaf, "*time"]) -> Int[Leaf, "*time"]:
        """The last step that has been taken by each time."""
        xp = namespace(times, self.edges)
        found = xp.searchsorted(self.edges, times + self.ticks.slack, side="right")
        return xp.clip(found, 1, self.ticks.count).astype("int32") - 1


class LogWeights(NamedTuple):
    """The logarithm of the weight that makes up for the losses, for one who has stayed in a state all along."""

    knots: Float[Leaf, " knot"]
    values: Float[Leaf, "knot process state"]

    def at(self, times: Float[Leaf, " time"]) -> Float[Leaf, "time process state"]:
        xp = namespace(times, *self)
        places = xp.interp(times, self.knots, xp.arange(len(self.knots), dtype=times.dtype))
        lower = xp.minimum(places.astype(int), len(self.knots) - 2)
        shares = (places - lower)[:, None, None]
        return self.values[lower] * (1 - shares) + self.values[lower + 1] * shares
