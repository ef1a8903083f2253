"""The Aalen-Johansen chain: at each step, the jumps that were seen over the weight that was at risk."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

from cfda_jax.arrays import next_power_of_two, ratio
from cfda_jax.data.censoring import censor
from cfda_jax.data.records import Censoring, Records
from cfda_jax.engine.passes import added_in_all
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of
from cfda_jax.errors import DataError, show, warn
from cfda_jax.kernels import product_integral
from cfda_jax.occupation.events import events_on
from cfda_jax.occupation.processes import Processes
from cfda_jax.occupation.survey import Grid, Survey

Result = TypeVar("Result")
# Running sums of weights leave this share of their total where nobody is left.
ROUNDING = 1e-12
FEW_OBSERVED = 10
MAX_CHAIN_NUMBERS = 1 << 22
PATHS_AT_ONCE = 1 << 17


def over_steps(recursion: Callable[..., Array], *tables: np.ndarray) -> np.ndarray:
    """A recursion in float64, on steps that are padded with zeros so that grids share a compilation."""
    count = len(tables[0])
    spare = max(64, next_power_of_two(count - 1)) + 1 - count
    with jax.enable_x64(True):
        padded = (np.concatenate([own, np.zeros((spare, *own.shape[1:]))]) if spare else own for own in tables)
        return np.asarray(recursion(*padded))[:count]


def risk_sets(
    flows: Float[np.ndarray, "step source target"], log_weights: np.ndarray | None = None
) -> Float[np.ndarray, "step state"]:
    """Who is at risk in each step: all who were observed after the step before, but for those who exit."""
    scales = np.ones(flows.shape[:2]) if log_weights is None else np.exp(np.pad(log_weights, ((0, 0), (0, 1))))
    net = (np.einsum("tx,txy->ty", scales, flows) / scales - flows.sum(axis=2))[:, :-1]
    return np.cumsum(net, axis=0) - net - flows[:, :-1, -1]


@dataclass(frozen=True, eq=False)
class StepChain:
    """One process. The last source and target of `flows` is unknown."""

    flows: Float[np.ndarray, "step source target"]
    log_weights: Float[np.ndarray, "step state"] | None = None
    """Those that the flows were counted with. See `Events.carrying`."""

    @cached_property
    def at_risk(self) -> Float[np.ndarray, "step state"]:
        weights = risk_sets(self.flows, self.log_weights)
        return np.where(weights > ROUNDING * self.flows[:, -1].sum(), weights, 0)

    @cached_property
    def matrices(self) -> Float[np.ndarray, "step source target"]:
        """The first has the initial law in every row. A state in which nobody is observed keeps its probability."""
        jumps, states = ratio(self.flows[:, :-1, :-1], self.at_risk[..., None]), np.arange(self.flows.shape[1] - 1)
        staying = 1 - jumps.sum(axis=-1)
        jumps[:, states, states] = np.where(staying > 1e-9, staying, 0)
        jumps[0] = self.flows[0, -1, :-1]
        return ratio(jumps, jumps.sum(axis=-1, keepdims=True))

    @cached_property
    def laws(self) -> Float[np.ndarray, "step state"]:
        return over_steps(product_integral.laws_after, self.matrices)

    @cached_property
    def leverage(self) -> Float[np.ndarray, "step state"]:
        """The probability that a unit of weight at risk stands for."""
        return ratio(np.roll(self.laws, 1, axis=0), self.at_risk)

    def expected(
        self, rewards: np.ndarray, anchors: np.ndarray | None = None
    ) -> Float[np.ndarray, "step state reward"]:
        """The expected sum of rewards from each step on, up to the next anchor if there are any."""
        following = np.roll(self.matrices, -1, axis=0)
        following[-1 if anchors is None else anchors] = 0
        return over_steps(product_integral.expected_rewards, following, rewards)

    def to_anchors(self, anchors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The transition matrices from each step to its next anchor, and to each anchor from the one before."""
        arrivals = np.zeros_like(self.matrices)
        arrivals[anchors] = np.eye(arrivals.shape[1])
        onward, firsts = self.expected(arrivals, anchors), np.append(0, anchors[:-1] + 1)
        return onward, self.matrices[firsts] @ onward[firsts]

    def markov_covariances(self) -> Float[np.ndarray, "step state state"]:
        """Greenwood's covariance of the laws, which assumes the Markov property and takes weights as frequencies."""
        sizes = np.roll(self.laws, 1, axis=0) * self.leverage
        sizes[0, 0] = ratio(1, self.flows[0, -1].sum())
        scaled = self.matrices * sizes[..., None]
        shocks = scaled.sum(axis=1)[..., None] * np.eye(scaled.shape[1]) - scaled.swapaxes(1, 2) @ self.matrices
        return over_steps(product_integral.markov_covariances, self.matrices, shocks)


class ProductLimit(NamedTuple):
    """The chains of all processes of a cohort."""

    processes: Processes
    grid: Grid
    chains: list[StepChain]
    censoring: Censoring | None

    def by_state(self, tables: Iterable[Float[np.ndarray, "*batch own"]]) -> Float[np.ndarray, "*batch state"]:
        return reduce(np.add, map(np.matmul, tables, self.processes.selectors()))

    @property
    def laws(self) -> Float[np.ndarray, "step state"]:
        return self.by_state(chain.laws for chain in self.chains)

    def integrals(self) -> tuple[np.ndarray, np.ndarray]:
        """The integrals of p and of p (1 - p), by state."""
        widths, laws = np.diff(self.grid.edges), self.laws
        return widths @ laws, (widths @ (laws * (1 - laws))).clip(0)

    def censored(self, records: Records) -> Records:
        """New paths, censored as those of the fit were unless they have been censored already."""
        start, end = self.grid.window
        if records.censoring:
            return records
        absorbing = [label for label in records.states if self.censoring and label in self.censoring.absorbing]
        return censor(records, end, start, absorbing, self.censoring.gaps if self.censoring else "empty")


class Tally(NamedTuple):
    """For each process, the flows in weights and in individuals."""

    weights: list[np.ndarray]
    counts: list[np.ndarray]


def tally(parts: list[Records], grid: Grid, log_weights: np.ndarray | None) -> Tally:
    found = Tally([], [])
    for part in parts:
        events, shape = events_on(part, grid.times), (len(grid.times), len(part.states))
        found.counts.append(events.flows(*shape, part.weights > 0 if part.is_weighted else None))
        weighted = part.is_weighted or log_weights is not None
        found.weights.append(events.carrying(log_weights).flows(*shape, part.weights) if weighted else found.counts[-1])
    return found


def pieces_of(data: object) -> Iterator[Records]:
    return (records.take(rows) for records in batches_of(data) for rows in records.slices(PATHS_AT_ONCE))


def summed(runner: Runner, tasks: Iterable[Callable[[], Result]]) -> Result:
    """The sum of the results of all tasks in all processes."""
    return added_in_all(runner.map(tasks))


def chain_grid(survey: Survey, most: int, numbers_per_step: int = 0) -> Grid:
    """As fine as the tables of a chain leave room for."""
    size = max(numbers_per_step, sum((own + 1) ** 2 for own in survey.processes.sizes))
    if size > MAX_CHAIN_NUMBERS // 64:
        raise DataError(
            f"{len(survey.states):,} states are too many to follow through unknown time.",
            "Merge some with paths.recode, or use fewer basis functions.",
        )
    return survey.grid(min(most, max(257, MAX_CHAIN_NUMBERS // size)))


def product_limit(
    survey: Survey, grid: Grid, found: Tally, strict: bool, log_weights: np.ndarray | None = None
) -> ProductLimit:
    """`strict` refuses a window that nobody is observed in, where the probabilities would only be carried on."""
    estimate = ProductLimit(
        survey.processes, grid, [StepChain(own, log_weights) for own in found.weights], survey.censoring
    )
    for chain, counts in zip(estimate.chains, found.counts, strict=True):
        if not counts[0].any():
            first = grid.times[counts.any(axis=(1, 2)).argmax()]
            raise DataError(
                f"Nobody is observed at {show(grid.times[0])}, where the window starts.",
                f"Start it later, as with paths.censor(end, start={show(first)}).",
                f"Start it later, as with --censor-start {show(first)}.",
            )
        if survey.hidden and _check_numbers_at_risk(survey.n_counted, grid, chain, counts, strict):
            break
    return estimate


def _check_numbers_at_risk(n_paths: int, grid: Grid, chain: StepChain, counts: np.ndarray, strict: bool) -> bool:
    # Those in a state that is entered and never left say nothing about the others.
    jumps = counts[:, :-1, :-1].sum(axis=0)
    moving = jumps.any(axis=1) | ~jumps.any(axis=0)
    followed, share = risk_sets(counts)[1:] @ moving, chain.laws[:-1] @ moving
    few = (followed < FEW_OBSERVED) & (share * n_paths > followed + 0.5) & (share > 0.01)
    if not few.any():
        return False
    nobody = few & (followed == 0)
    time, who = show(grid.times[few.argmax()]), "individuals who may still move"
    remedy = "Choose a window with more of them by paths.censor(end, start) (--censor)."
    if strict and (nobody & (share > 0.05)).any():
        raise DataError(
            f"Nobody who may still move is observed after time {show(grid.times[nobody.argmax()])}.", remedy
        )
    none = f", and nobody after {show(grid.times[nobody.argmax()])}" if nobody.any() else ""
    warn(
        f"Under {FEW_OBSERVED} {who} are observed after time {time}{none}, so estimates are unreliable there. {remedy}"
    )
    return True


def estimate_chains(
    runner: Runner, data: object, survey: Survey, grid: Grid, strict: bool, log_weights: np.ndarray | None = None
) -> tuple[ProductLimit, Tally]:
    def work(records: Records) -> Tally:
        return tally(survey.processes.split(records), grid, log_weights)

    found = summed(runner, (partial(work, records) for records in pieces_of(data)))
    return product_limit(survey, grid, found, strict, log_weights), found
