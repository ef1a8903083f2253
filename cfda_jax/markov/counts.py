"""The pooled counts of a cohort or a stream, which are all that one Markov chain needs."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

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
from cfda_jax.markov.products import PathProducts, products_of

MAX_CHAIN_STATES = 256
MAX_PARAMETERS = 2000


class Counts(NamedTuple):
    states: States
    n_paths: int
    n_counted: int
    weight: float
    shortest: float
    """The shortest whole sojourn that has a length."""
    jumps: np.ndarray
    times: np.ndarray
    initial: np.ndarray
    cut_off: np.ndarray
    """The weight of the last sojourns that have a length, and that no jump ends."""
    instant: np.ndarray
    """The weight of the whole sojourns that have none."""
    initial_squares: np.ndarray
    """As `initial`, with the weights that a sandwich has."""
    products: PathProducts | None
    """If they were asked for, and there are not too many kinds of jump."""

    def merged(self, other: "Counts") -> "Counts":
        states = union_of_states(self.states, other.states)
        tables = (
            widened(own, range(own.ndim), self.states, states) + widened(more, range(own.ndim), other.states, states)
            for own, more in zip(self[5:-1], other[5:-1], strict=True)
        )
        sizes = self.n_paths + other.n_paths, self.n_counted + other.n_counted, self.weight + other.weight
        products = None
        if self.products and other.products:
            products = self.products.in_states(self.states, states).plus(other.products.in_states(other.states, states))
        return Counts._make([states, *sizes, min(self.shortest, other.shortest), *tables, products])

    @property
    def initial_distribution(self) -> pd.Series:
        if not self.initial.any():
            raise DataError("Nobody is observed at the window's start.", "Give censor a later start.")
        return pd.Series(self.initial / self.initial.sum(), label_index(self.states), name="initial")

    @property
    def instant_length(self) -> float:
        """What a sojourn of no length is taken to last, where 0 would make a rate or a density infinite."""
        return self.shortest / 2 if np.isfinite(self.shortest) else 1.0


def check_chain_states(n_states: int) -> None:
    if n_states > MAX_CHAIN_STATES:
        raise DataError(f"Markov models take up to {MAX_CHAIN_STATES} states, not {n_states:,}.", "Merge some.")


def initial_weights(
    records: Records, weights: np.ndarray, groups: np.ndarray | int = 0, n_groups: int = 1
) -> np.ndarray:
    """By group and first state. Late entrants say nothing about the first state."""
    firsts = records.codes[records.offsets[:-1]]
    if records.censoring:
        firsts = np.where(records.starts <= records.censoring.window[0], firsts, NO_STATE)
    slots = len(records.states) + 1
    return np.bincount(groups * slots + firsts + 1, weights, n_groups * slots).reshape(-1, slots)[:, 1:]


def batch_counts(runner: Runner, records: Records, with_products: bool = False) -> Counts:
    require_exclusive(records, "A Markov model")
    check_chain_states(n_states := len(records.states))

    found = jax.device_get(batch_total(runner, cohort_feed(records, Footprint(8, 1)), POOLED, np.zeros(n_states)))
    jumps, times = split_columns(found.columns, n_states)
    initial = initial_weights(records, records.weights)[0] if records.censoring else found.initial
    initial_squares = initial_weights(records, error_weights(records) ** 2)[0] if records.is_weighted else initial
    has_room = with_products and np.count_nonzero(jumps) <= MAX_PARAMETERS
    products = products_of(runner, records, np.asarray(jumps) > 0) if has_room else None
    sizes = len(records), records.n_counted, float(records.weights.sum())
    tables = jumps, times, initial, found.cut_off, found.instant, initial_squares
    return Counts._make([records.states, *sizes, float(found.shortest), *tables, products])


def pooled_counts(
    runner: Runner,
    data: Cohorts | Iterable[Records],
    observe: Callable[[Records], None] = lambda records: None,
    with_products: bool = False,
) -> Counts:
    """Count the jumps and times of the whole cohort. `observe` sees each batch."""

    with runner.progress("Counting", None) as bar:

        def describe(records: Records) -> Counts:
            found = batch_counts(runner, records, with_products)
            observe(records)
            bar.update(len(records))
            return found

        counts = merge_over_batches(describe, batches_of(data), Counts.merged)
    if not counts.jumps.any():
        raise DataError("No path with a positive weight changes state.", "Check the state column and the selection.")
    return counts


def unknown_entries(records: Records) -> np.ndarray:
    """The individuals with a stay that began in unknown time."""
    if records.censoring is None:
        return np.empty(0, int)
    resumes = (records.codes >= 0) & np.roll(records.codes < 0, 1)
    resumes[records.offsets[:-1]] = records.starts > records.censoring.window[0]
    return records.owners_of(resumes)


def require_known_entries(records: Records, sojourn: str) -> None:
    """Only the exponential law forgets how long a state has lasted, which is unknown after unknown time."""
    if sojourn != "exponential" and len(lacking := unknown_entries(records)):
        raise DataError(
            f"The {sojourn} law needs to know when each stay began, but some paths enter late or come back after a "
            f"gap ({records.name(lacking)}).",
            'Use sojourn="exponential".',
            "Use --sojourn exponential.",
        )
