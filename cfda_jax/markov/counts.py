"""The pooled jump counts and times of a cohort or a stream, which are all that a plain Markov chain needs."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cfda_jax.cohort.trajectories import Cohorts
from cfda_jax.covariates.groups import error_weights
from cfda_jax.data.aliases import States
from cfda_jax.data.checks import require_exclusive
from cfda_jax.data.labels import label_index, union_of_states
from cfda_jax.data.records import NO_STATE, Records
from cfda_jax.engine.chunks import Footprint
from cfda_jax.engine.feeds import cohort_feed
from cfda_jax.engine.passes import batch_total
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sources import batches_of, widened
from cfda_jax.engine.totals import merge_over_batches
from cfda_jax.errors import DataError
from cfda_jax.kernels.markov.sojourns import POOLED, split_columns
from cfda_jax.markov.products import PathProducts, path_products

MAX_CHAIN_STATES = 256
MAX_PARAMETERS = 2000


class Counts(NamedTuple):
    """What some paths add up to. The arrays are sums of weights."""

    states: States
    n_paths: int
    n_counted: int
    """The number of paths that have a positive weight."""
    weight: float
    shortest: float
    """The shortest whole sojourn that has a length."""
    jumps: Float[np.ndarray, "from to"]
    times: Float[np.ndarray, " state"]
    initial: Float[np.ndarray, " state"]
    """The weight of the paths that start in each state."""
    cut_off: Float[np.ndarray, " state"]
    """The weight of the last sojourns that have a length, and that no jump ends."""
    instant: Float[np.ndarray, " state"]
    """The weight of the whole sojourns that have no length."""
    initial_squares: Float[np.ndarray, " state"]
    """The same as `initial`, with the squared weights of a sandwich."""
    products: PathProducts | None
    """None unless they were asked for, and there are not too many kinds of jump."""

    def in_states(self, states: States) -> "Counts":
        """Lay the counts out on these states, which include their own."""

        def relabelled(table: np.ndarray) -> np.ndarray:
            return widened(table, range(table.ndim), self.states, states)

        return self._replace(
            states=states,
            jumps=relabelled(self.jumps),
            times=relabelled(self.times),
            initial=relabelled(self.initial),
            cut_off=relabelled(self.cut_off),
            instant=relabelled(self.instant),
            initial_squares=relabelled(self.initial_squares),
            products=self.products.in_states(self.states, states) if self.products else None,
        )

    def merged(self, later: "Counts") -> "Counts":
        """Add the counts of later paths, whose states may differ."""
        states = union_of_states(self.states, later.states)
        first = self.in_states(states)
        second = later.in_states(states)
        return Counts(
            states=states,
            n_paths=first.n_paths + second.n_paths,
            n_counted=first.n_counted + second.n_counted,
            weight=first.weight + second.weight,
            shortest=min(first.shortest, second.shortest),
            jumps=first.jumps + second.jumps,
            times=first.times + second.times,
            initial=first.initial + second.initial,
            cut_off=first.cut_off + second.cut_off,
            instant=first.instant + second.instant,
            initial_squares=first.initial_squares + second.initial_squares,
            products=first.products.plus(second.products) if first.products and second.products else None,
        )

    @property
    def initial_distribution(self) -> pd.Series:
        """The share of the paths that start in each state."""
        require_entrants(self.initial)
        return pd.Series(self.initial / self.initial.sum(), label_index(self.states), name="initial")

    @property
    def instant_length(self) -> float:
        """What a sojourn of no length is taken to last, where 0 would make a rate or a density infinite."""
        return self.shortest / 2 if np.isfinite(self.shortest) else 1.0


def check_chain_states(n_states: int) -> None:
    """Raise if a Markov model cannot take so many states."""
    if n_states > MAX_CHAIN_STATES:
        raise DataError(f"Markov models take up to {MAX_CHAIN_STATES} states, not {n_states:,}.", "Merge some.")


def require_entrants(initial: Float[np.ndarray, " state"]) -> None:
    """Raise unless some weight starts in some state."""
    if not initial.any():
        raise DataError("Nobody is observed at the window's start.", "Give censor a later start.")


def no_change_of_state() -> DataError:
    """Word the refusal of a cohort in which nobody moves."""
    return DataError("No path with a positive weight changes state.", "Check the state column and the selection.")


def initial_weights_by_group(
    records: Records, weights: Float[np.ndarray, " path"], groups: Int[np.ndarray, " path"] | int, n_groups: int
) -> Float[np.ndarray, "group state"]:
    """Add weights up by group and first state. Late entrants say nothing about the first state, and are left out."""
    first_codes = records.codes[records.offsets[:-1]]
    if records.censoring:
        window_start = records.censoring.window[0]
        first_codes = np.where(records.starts <= window_start, first_codes, NO_STATE)
    # The first column collects the paths without a first state.
    n_columns = 1 + len(records.states)
    totals = np.bincount(groups * n_columns + first_codes + 1, weights, n_groups * n_columns)
    return totals.reshape(-1, n_columns)[:, 1:]


def initial_weights(records: Records, weights: Float[np.ndarray, " path"]) -> Float[np.ndarray, " state"]:
    """Add weights up by first state, without the late entrants."""
    return initial_weights_by_group(records, weights, groups=0, n_groups=1)[0]


def batch_counts(runner: Runner, records: Records, with_products: bool = False) -> Counts:
    """Count the jumps and times of one batch."""
    require_exclusive(records, "A Markov model")
    n_states = len(records.states)
    check_chain_states(n_states)

    feed = cohort_feed(records, Footprint(per_record=8, per_path=1))
    pooled = jax.device_get(batch_total(runner, feed, POOLED, np.zeros(n_states)))
    jumps, times = split_columns(pooled.columns, n_states)

    # The kernel does not know who entered late.
    initial = initial_weights(records, records.weights) if records.censoring else pooled.initial
    initial_squares = initial_weights(records, error_weights(records) ** 2) if records.is_weighted else initial
    products = None
    if with_products and np.count_nonzero(jumps) <= MAX_PARAMETERS:
        products = path_products(runner, records, jumps > 0)

    return Counts(
        states=records.states,
        n_paths=len(records),
        n_counted=records.n_counted,
        weight=float(records.weights.sum()),
        shortest=float(pooled.shortest),
        jumps=jumps,
        times=times,
        initial=initial,
        cut_off=pooled.cut_off,
        instant=pooled.instant,
        initial_squares=initial_squares,
        products=products,
    )


def pooled_counts(
    runner: Runner,
    data: Cohorts | Iterable[Records],
    observe: Callable[[Records], None] = lambda records: None,
    with_products: bool = False,
) -> Counts:
    """Count the jumps and times of the whole cohort. `observe` sees each batch."""
    with runner.progress("Counting", None) as bar:

        def count_batch(records: Records) -> Counts:
            counts = batch_counts(runner, records, with_products)
            observe(records)
            bar.update(len(records))
            return counts

        totals = merge_over_batches(count_batch, batches_of(data), Counts.merged)
    if not totals.jumps.any():
        raise no_change_of_state()
    return totals


def unknown_entries(records: Records) -> Int[np.ndarray, " path"]:
    """Find the individuals with a stay that began in unknown time: before a late entry, or during a gap."""
    if records.censoring is None:
        return np.empty(0, int)
    follows_unknown_time = (records.codes >= 0) & np.roll(records.codes < 0, 1)
    enters_late = records.starts > records.censoring.window[0]
    follows_unknown_time[records.offsets[:-1]] = enters_late
    return records.owners_of(follows_unknown_time)


def require_known_entries(records: Records, sojourn: str) -> None:
    """Raise if a stay began in unknown time, unless the law is the exponential, which forgets how long it lasted."""
    if sojourn == "exponential":
        return
    owners = unknown_entries(records)
    if len(owners):
        raise DataError(
            f"The {sojourn} law needs to know when each stay began, but some paths enter late or come back after a "
            f"gap ({records.name(owners)}).",
            'Use sojourn="exponential".',
            "Use --sojourn exponential.",
        )
