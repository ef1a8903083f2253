"""The sums of products of the paths' counts and times, from which a plain chain's sandwich follows in one pass."""

from functools import cache, partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from cfda_jax.covariates.groups import has_frequencies
from cfda_jax.data.aliases import States
from cfda_jax.data.records import Records
from cfda_jax.engine.chunks import ChunkPlan, Footprint, plan_chunks
from cfda_jax.engine.feeds import Worker, share_out_plans
from cfda_jax.engine.passes import batch_total
from cfda_jax.engine.runner import Runner
from cfda_jax.kernels.markov.sojourns import COLUMN_PRODUCTS, ChosenColumns

# Spare columns fill up a multiple of so many, so that cohorts which lack some rare jumps share their programs.
COLUMNS_AT_A_TIME = 16


class PathProducts(NamedTuple):
    """Column x K + y is the count of the jump from x to y, and K K + x the time in x."""

    columns: Int[np.ndarray, " column"]
    products: Float[np.ndarray, "column column"]
    """With squared weights, unless these are frequencies."""
    individuals: Float[np.ndarray, " column"]
    """How many have anything in each column."""

    def in_states(self, old: States, new: States) -> "PathProducts":
        codes = np.array([new.index(label) for label in old])
        rows = np.append(codes, len(new))
        renumbered = (rows[:, None] * len(new) + codes).ravel()
        return self._replace(columns=renumbered[self.columns])

    def on(self, columns: Int[np.ndarray, " wanted"]) -> "PathProducts":
        """Give the sums of these columns, with zeros for those that no path has."""
        matches = columns[:, None] == self.columns
        places = np.where(matches.any(axis=1), matches.argmax(axis=1), -1)
        products = np.pad(self.products, (0, 1))[np.ix_(places, places)]
        return PathProducts(columns, products, np.append(self.individuals, 0)[places])

    def plus(self, other: "PathProducts") -> "PathProducts":
        columns = np.union1d(self.columns, other.columns)
        first, second = self.on(columns), other.on(columns)
        return PathProducts(columns, first.products + second.products, first.individuals + second.individuals)


def products_of(runner: Runner, records: Records, is_made: Bool[np.ndarray, "from to"]) -> PathProducts:
    """Sum over the paths of one batch, which make these jumps."""
    n_states = len(records.states)
    every_column = np.append(np.flatnonzero(is_made), n_states**2 + np.arange(n_states))
    footprint = Footprint(8, len(every_column), len(every_column) ** 2)

    @cache
    def chunks_for(runner: Runner) -> list[ChunkPlan]:
        return plan_chunks(runner, records, footprint)

    def workers(pair: tuple[int, int] | None, runner: Runner) -> list[Worker]:
        # A full device brings a runner with less room, and so smaller chunks.
        chunks = [chunk for chunk in chunks_for(runner) if chunk.bucket.pair == pair]
        return share_out_plans(runner, chunks, lambda chunk: chunk.load(records))

    sums = PathProducts(every_column, np.zeros((len(every_column),) * 2), np.zeros(len(every_column)))
    for pair in dict.fromkeys(chunk.bucket.pair for chunk in chunks_for(runner)):
        # Paths that all make the same single jump fill only three columns.
        columns = (
            np.array([pair[0] * n_states + pair[1], *(n_states**2 + code for code in pair)]) if pair else every_column
        )
        n_spare = 0 if pair else -len(columns) % COLUMNS_AT_A_TIME
        places = np.full((n_states + 1, n_states), -1, np.int32)
        places.flat[columns] = np.arange(len(columns))
        chosen = ChosenColumns(places, np.zeros(len(columns) + n_spare), np.bool_(has_frequencies(records)))
        products, individuals = jax.device_get(batch_total(runner, partial(workers, pair), COLUMN_PRODUCTS, chosen))
        used = slice(len(columns))
        sums = sums.plus(PathProducts(columns, products[used, used], individuals[used]))
    return sums
