"""Where paths were in their unknown time, as far as the chain can tell."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from cfda_jax.data.export import codes_at
from cfda_jax.data.packed import Padded, Paths
from cfda_jax.data.ragged import ranges
from cfda_jax.data.records import Records
from cfda_jax.data.window import tolerance
from cfda_jax.engine.passes import map_rows, per_path
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.totals import as_separate_cohort
from cfda_jax.follow_up.processes import Batch, most_bridges
from cfda_jax.follow_up.product_limit import EVENTS, ProductLimit
from cfda_jax.follow_up.subcohorts import FollowUp
from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.gaps import Gaps, gaps_of, laws_in_gaps, lenient_chain, runs_of
from cfda_jax.kernels.censoring.grid import STEPS

NUMBERS_AT_ONCE = 1 << 16


def _listed_gaps(paths: Paths, inputs: tuple[Clock, Float[Array, " bridge"]]) -> Float[Array, "path gap field"]:
    clock, bridges = inputs
    found = jnp.concatenate([jnp.stack(own, axis=-1) for own in gaps_of(paths, clock, len(bridges))])
    spare = len(clock.coding.states) + len(bridges) - len(found)
    return jnp.pad(found, ((0, spare), (0, 0), (0, 0))).swapaxes(0, 1)


def _gaps(runner: Runner, estimate: ProductLimit, records: Records) -> tuple[np.ndarray, Gaps]:
    """All gaps of the cohort, after their owners."""
    batch = Batch.of(runner, records, estimate.processes)
    n_bridges = most_bridges(records, estimate.processes, estimate.grid.window)
    table = np.empty((len(records), len(estimate.chains) + n_bridges, len(Gaps._fields)))
    inputs = batch.with_coding(estimate.tensors[1]), np.zeros(n_bridges)
    per_path(runner, batch.feed(EVENTS._replace(result=table[0].size)), _listed_gaps, inputs, table)
    owners, places = np.nonzero(table[..., -1])
    found = Gaps(*table[owners, places].T)
    return owners, Gaps(*(own.astype(int) for own in found))._replace(starts=found.starts, ends=found.ends)


def _runs(flows: Array, clock: Clock) -> list[Array]:
    return runs_of(lenient_chain(flows, clock))


def _laws_of_tile(fields: tuple[Array, ...], runs: list[Array]) -> Array:
    return laws_in_gaps(runs, *fields)


def _laws(runner: Runner, estimate: ProductLimit, *fields: np.ndarray) -> Float[np.ndarray, "row local"]:
    """`laws_in_gaps`, once for each distinct row."""
    shape = [int(field.max()) + 1 for field in fields]
    places, keys = pd.factorize(np.ravel_multi_index(fields, shape))
    runs = runner.call(_runs, *estimate.tensors)
    size = max(16, NUMBERS_AT_ONCE // max(estimate.processes.sizes) ** 2)
    return map_rows(runner, _laws_of_tile, np.unravel_index(keys, shape), runs, size)[places]


def _laws_within(
    runner: Runner, estimate: ProductLimit, gaps: Gaps, counts: np.ndarray, times: np.ndarray
) -> Float[np.ndarray, "time local"]:
    """Each gap has so many of these times."""
    processes, _, _, before, after, firsts, stops, _ = (field.repeat(counts) for field in gaps)
    middles = (estimate.grid.step_at(times) + 1).clip(firsts, stops)
    return _laws(runner, estimate, processes, before, after, firsts, middles, stops)


def conditional_laws(
    runner: Runner, estimate: ProductLimit, records: Records, times: np.ndarray
) -> Float[np.ndarray, "path time state"]:
    """They are 0 or 1 where a path was seen."""
    coding = estimate.tensors[1].coding
    just_after = times + tolerance(estimate.grid.window)
    seen = np.stack([codes_at(part, just_after, prolong=True) for part in estimate.processes.split(records)], axis=-1)
    laws = np.eye(coding.n_local)[seen]

    owners, gaps = _gaps(runner, estimate, records)
    order = np.argsort(times)
    low = np.searchsorted(just_after[order], np.asarray(gaps.starts))
    counts = np.where(gaps.after == coding.n_local, len(times), np.searchsorted(just_after[order], gaps.ends)) - low
    if counts.any():
        columns = order[ranges(low, counts)]
        found = _laws_within(runner, estimate, gaps, counts, times[columns])
        laws[owners.repeat(counts), columns, np.repeat(gaps.processes, counts)] = found
    return coding.in_cohort_states(laws)


def _soft_records(
    runner: Runner, width: int, estimate: ProductLimit, records: Records
) -> Float[np.ndarray, "path record 1+state"]:
    """The time and the law of each record. Those of a path are its own, and the chain's steps within its gaps."""
    coding = estimate.tensors[1].coding
    breaks, window = estimate.grid.breaks, estimate.grid.window
    owners, gaps = _gaps(runner, estimate, records)
    low = breaks.searchsorted(np.asarray(gaps.starts), "right")
    counts = (breaks.searchsorted(np.asarray(gaps.ends)) - low).clip(0)
    # NumPy orders complex numbers by their real part first, which here is the owner.
    edges = np.add.outer(np.arange(len(records)), 1j * np.array(window)).ravel()
    steps = owners.repeat(counts) + 1j * breaks[ranges(low, counts)]
    keys = np.unique(np.concatenate([records.owners + 1j * records.times, edges, steps]))

    parts = estimate.processes.split(records)
    seen = [part.codes[(part.owners + 1j * part.times).searchsorted(keys, "right") - 1] for part in parts]
    laws = np.eye(coding.n_local)[np.stack(seen, axis=-1)]
    low = keys.searchsorted(owners + 1j * gaps.starts)
    counts = keys.searchsorted(owners + 1j * gaps.ends) + (gaps.after == coding.n_local) - low
    if counts.any():
        rows = ranges(low, counts)
        laws[rows, np.repeat(gaps.processes, counts)] = _laws_within(runner, estimate, gaps, counts, keys.imag[rows])

    table = np.zeros((len(records), width, 1 + len(records.states)))
    table[..., 0] = window[1]
    places = ranges(width * np.arange(len(records)), np.bincount(keys.real.astype(int)))
    table.reshape(-1, table.shape[-1])[places] = np.column_stack([keys.imag, coding.in_cohort_states(laws)])
    return table


def soft_state_padder(runner: Runner, cohort: Records) -> Callable[[Records, int], Padded]:
    """What pads some of a censored cohort's paths, with soft states, given how wide their own records are."""
    with as_separate_cohort():
        follow_up = FollowUp(runner, cohort, "if evident")
        estimate = follow_up.chains(follow_up.overview.grid(STEPS), strict=True)[0]

    def padded(records: Records, width: int) -> Padded:
        width += len(estimate.grid.breaks) + 1
        table = estimate.by_stratum(records, partial(_soft_records, runner, width))
        fields: Any = table[..., 0], table[..., 1:], records.weights
        return Padded(*fields)

    return padded
