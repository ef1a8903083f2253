"""The grid of times on which paths with unknown time are followed, and the limits on its size.

A record counts at the first time of the grid, or *tick*, that is not before it. The chain takes one step for each tick.
It does so at the step's *break*, which is the tick itself if the grid holds all of the data's times, and otherwise lies
between that tick and the one before.
"""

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
# Grids with up to so many steps after the first share their programs.
LEAST_ROOM = 32
# A bridge is held as at most so many runs of steps, in a table of at most so many numbers.
MOST_RUNS = 16
MAX_BRIDGE_NUMBERS = 1 << 23

TimesAndBreaks: TypeAlias = tuple[Float[Leaf, " step"], Float[Leaf, " step"]]


def numbers_per_step(process_sizes: Sequence[int], n_basis: int) -> int:
    """Count the numbers that the largest of a chain's tables holds for each step."""
    in_rewards = max(process_sizes) ** 2 * n_basis
    in_flows = sum((n_states + 1) ** 2 for n_states in process_sizes)
    return max(in_rewards, in_flows)


def most_steps(wanted: int, process_sizes: Sequence[int], n_basis: int, has_gaps: bool) -> int:
    """Limit a grid's size to what the tables of processes with so many states leave room for."""
    chain_limit = max(LEAST_STEPS, MAX_CHAIN_NUMBERS // numbers_per_step(process_sizes, n_basis))
    if not has_gaps:
        return min(wanted, chain_limit)
    # The runs of all lengths are at most twice as many as the steps.
    bridges_per_step = 2 * MOST_RUNS * len(process_sizes) * max(process_sizes) ** 2
    bridge_limit = max(LEAST_ROOM + 1, MAX_BRIDGE_NUMBERS // bridges_per_step)
    return min(wanted, chain_limit, STEPS, bridge_limit)


def rounded_size(max_steps: int) -> int:
    """Give the size of a grid that has no room for all distinct times: a power of two, and the window's start."""
    return next_power_of_two(max_steps) // 2 + 1


def rounding_breaks(times: Float[Leaf, " step"]) -> Float[Leaf, " step"]:
    """Give the breaks for records that lie between the ticks. They are halfway, so that no sojourn is biased."""
    midpoints = (times[1:] + times[:-1]) / 2
    return namespace(times).append(times[0], midpoints)


def times_and_breaks(
    distinct_times: Float[Leaf, " time"] | None, window: Leaf, max_steps: int, at_jumps: TimesAndBreaks | None
) -> TimesAndBreaks:
    """Take the distinct times if there is room, else the grid `at_jumps` if there is one, else an even one."""
    if distinct_times is not None and len(distinct_times) <= max_steps:
        return distinct_times, distinct_times
    if at_jumps is not None:
        return at_jumps
    times = namespace(window).linspace(window[0], window[1], rounded_size(max_steps))
    return times, rounding_breaks(times)


class Steps(NamedTuple):
    """A grid as the kernels take it: padded to 2^h + 1 steps, so that grids of similar size share a program.

    The spare steps last no time.
    """

    ticks: Ticks
    times: Float[Leaf, " step"]
    edges: Float[Leaf, " step+1"]
    """The breaks, and then the window's end. The state after step s holds from edge s to edge s + 1."""

    @classmethod
    def of(
        cls, times: Float[Leaf, " real"], breaks: Float[Leaf, " real"], is_even: bool, least_room: int = 0
    ) -> "Steps":
        """Pad a grid, so that it has room for at least `least_room` steps after the first."""
        xp = namespace(times)
        room = max(LEAST_ROOM, least_room, next_power_of_two(len(times) - 1)) + 1
        padding = (0, room - len(times))
        start, end = times[0], times[-1]
        uneven = None if is_even else xp.pad(times, padding, constant_values=xp.inf)
        ticks = Ticks(first=start, last=end, count=len(times), slack=tolerance((start, end)), uneven=uneven, room=room)
        edges = xp.append(breaks, end)
        return cls(ticks, xp.pad(times, padding, mode="edge"), xp.pad(edges, padding, mode="edge"))

    def taken_by(self, times: Float[Leaf, "*time"]) -> Int[Leaf, "*time"]:
        """Give the last step that has been taken by each time."""
        xp = namespace(times, self.edges)
        n_taken = xp.searchsorted(self.edges, times + self.ticks.slack, side="right")
        return xp.clip(n_taken, 1, self.ticks.count).astype("int32") - 1


class LogWeights(NamedTuple):
    """The logarithm of the weight that makes up for the losses, for someone who has stayed in a state all along.

    The hazards of loss are constant between the knots, so it is linear there.
    """

    knots: Float[Leaf, " knot"]
    values: Float[Leaf, "knot process state"]

    def at(self, times: Float[Leaf, " time"]) -> Float[Leaf, "time process state"]:
        """Interpolate between the knots."""
        xp = namespace(times, self.knots, self.values)
        n_knots = len(self.knots)
        positions = xp.interp(times, self.knots, xp.arange(n_knots, dtype=times.dtype))
        knot_before = xp.minimum(positions.astype(int), n_knots - 2)
        fractions = (positions - knot_before)[:, None, None]
        return self.values[knot_before] * (1 - fractions) + self.values[knot_before + 1] * fractions
