"""Where paths were in their unknown time, as far as the chain can tell."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from cfda_jax.data.export import codes_at
from cfda_jax.data.packed import Paths
from cfda_jax.data.records import Records, ranges
from cfda_jax.data.window import tolerance
from cfda_jax.engine.passes import per_path
from cfda_jax.engine.runner import Runner
from cfda_jax.follow_up.product_limit import EVENTS, ProductLimit
from cfda_jax.follow_up.strands import Batch, most_bridges
from cfda_jax.kernels.censoring.events import Clock
from cfda_jax.kernels.censoring.gaps import Gaps, gaps_of, laws_in_gaps, lenient_chain, runs_of

NUMBERS_AT_ONCE = 1 << 16


def _listed_gaps(paths: Paths, inputs: tuple[Clock, Float[Array, " bridge"]]) -> Float[Array, "path gap field"]:
    clock, bridges = inputs
    found = jnp.concatenate([jnp.stack(own, axis=-1) for own in gaps_of(paths, clock, len(bridges))])
    spare = len(clock.coding.states) + len(bridges) - len(found)
    return jnp.pad(found, ((0, spare), (0, 0), (0, 0))).swapaxes(0, 1)


def _gaps(runner: Runner, estimate: ProductLimit, records: Records) -> tuple[np.ndarray, Gaps]:
    """All gaps of the cohort, after their owners."""
    batch = Batch.of(runner, records, estimate.strands)
    n_bridges = most_bridges(records, estimate.strands, estimate.grid.window)
    table = np.empty((len(records), len(estimate.chains) + n_bridges, len(Gaps._fields)))
    inputs = batch.with_coding(estimate.tensors[1]), np.zeros(n_bridges)
    per_path(runner, batch.feed(EVENTS._replace(result=table[0].size)), _listed_gaps, inputs, table)
    owners, places = np.nonzero(table[..., -1])
    found = Gaps(*table[owners, places].T)
    return owners, Gaps(*(own.astype(int) for own in found))._replace(starts=found.starts, ends=found.ends)


def _runs(flows: Array, clock: Clock) -> list[Array]:
    return runs_of(lenient_chain(flows, clock))


def _laws(runner: Runner, estimate: ProductLimit, *fields: np.ndarray) -> Float[np.ndarray, "row own"]:
    """`laws_in_gaps`, once for each distinct row."""
    shape = [int(field.max()) + 1 for field in fields]
    places, keys = pd.factorize(np.ravel_multi_index(fields, shape))
    runs = runner.call(_runs, *estimate.tensors)
    size = max(16, NUMBERS_AT_ONCE // max(estimate.strands.sizes) ** 2)
    blocks = np.resize(keys, (-(-len(keys) // size), size))
    tasks = (partial(runner.run, laws_in_gaps, runs, *np.unravel_index(block, shape)) for block in blocks)
    return np.concatenate(list(runner.map(tasks)))[places]


def conditional_laws(
    runner: Runner, estimate: ProductLimit, records: Records, times: np.ndarray
) -> Float[np.ndarray, "path time state"]:
    """They are 0 or 1 where a path was seen."""
    coding = estimate.tensors[1].coding
    just_after = times + tolerance(estimate.grid.window)
    seen = np.stack([codes_at(part, just_after, prolong=True) for part in estimate.strands.split(records)], axis=-1)
    laws = np.eye(coding.n_own)[seen]

    owners, gaps = _gaps(runner, estimate, records)
    order = np.argsort(times)
    low = np.searchsorted(just_after[order], np.asarray(gaps.starts))
    counts = np.where(gaps.after == coding.n_own, len(times), np.searchsorted(just_after[order], gaps.ends)) - low
    if counts.any():
        strands, _, _, before, after, firsts, stops, _ = (field.repeat(counts) for field in gaps)
        columns = order[ranges(low, counts)]
        middles = (estimate.grid.step_at(times)[columns] + 1).clip(firsts, stops)
        found = _laws(runner, estimate, strands, before, after, firsts, middles, stops)
        laws[owners.repeat(counts), columns, strands] = found
    return coding.in_cohort_states(laws)
