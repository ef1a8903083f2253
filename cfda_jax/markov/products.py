"""The sums of products of the paths' counts and times, from which a plain chain's sandwich follows in one pass.

With K states, a path's statistics z have a column x K + y for its jumps from x to y, and K K + x for its time in x.
"""

from collections.abc import Callable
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

# The columns are padded to a multiple of so many, so that cohorts which lack some rare jumps share their programs.
COLUMNS_AT_A_TIME = 16


class PathProducts(NamedTuple):
    """The sums over paths of z z', for some of the columns of z."""

    columns: Int[np.ndarray, " column"]
    products: Float[np.ndarray, "column column"]
    """They have squared weights, unless the weights are frequencies."""
    individuals: Float[np.ndarray, " column"]
    """How many individuals have anything in each column."""

    def in_states(self, old_states: States, new_states: States) -> "PathProducts":
        """Renumber the columns for other states, which include the old."""
        n_states = len(new_states)
        new_codes = np.array([new_states.index(label) for label in old_states])
        # The times are a last row below the matrix of jumps.
        new_rows = np.append(new_codes, n_states)
        new_columns = (new_rows[:, None] * n_states + new_codes).ravel()
        return self._replace(columns=new_columns[self.columns])

    def select(self, columns: Int[np.ndarray, " wanted"]) -> "PathProducts":
        """Give the sums of these columns, with zeros for those that no path has."""
        matches = columns[:, None] == self.columns
        # Position -1 is a row and a column of zeros, which are appended.
        positions = np.where(matches.any(axis=1), matches.argmax(axis=1), -1)
        products = np.pad(self.products, (0, 1))[np.ix_(positions, positions)]
        individuals = np.append(self.individuals, 0)[positions]
        return PathProducts(columns, products, individuals)

    def plus(self, later: "PathProducts") -> "PathProducts":
        """Add the sums of later paths in the same states, whose columns may differ."""
        columns = np.union1d(self.columns, later.columns)
        first = self.select(columns)
        second = later.select(columns)
        return PathProducts(columns, first.products + second.products, first.individuals + second.individuals)


def statistic_columns(is_made: Bool[np.ndarray, "from to"]) -> Int[np.ndarray, " column"]:
    """Give the columns of these jumps, and then those of the times in all states."""
    n_states = len(is_made)
    return np.append(np.flatnonzero(is_made), n_states**2 + np.arange(n_states))


def _column_products(
    runner: Runner, records: Records, feed: Callable[[Runner], list[Worker]], columns: np.ndarray, n_padding: int
) -> PathProducts:
    """Sum the products of these columns over the paths of a feed."""
    n_states = len(records.states)
    n_columns = len(columns)
    positions = np.full((n_states + 1, n_states), -1, np.int32)
    positions.flat[columns] = np.arange(n_columns)
    chosen = ChosenColumns(positions, np.zeros(n_columns + n_padding), np.bool_(has_frequencies(records)))
    products, individuals = jax.device_get(batch_total(runner, feed, COLUMN_PRODUCTS, chosen))
    return PathProducts(columns, products[:n_columns, :n_columns], individuals[:n_columns])


def path_products(runner: Runner, records: Records, is_made: Bool[np.ndarray, "from to"]) -> PathProducts:
    """Sum the products over the paths of one batch, which make these jumps."""
    n_states = len(records.states)
    all_columns = statistic_columns(is_made)
    n_columns = len(all_columns)
    footprint = Footprint(per_record=8, per_path=n_columns, total=n_columns**2)

    # A full device brings a runner with less room, and so smaller chunks.
    @cache
    def plans_for(runner: Runner) -> list[ChunkPlan]:
        return plan_chunks(runner, records, footprint)

    def feed(single_jump: tuple[int, int] | None, runner: Runner) -> list[Worker]:
        plans = [plan for plan in plans_for(runner) if plan.bucket.pair == single_jump]
        return share_out_plans(runner, plans, lambda plan: plan.load(records))

    totals = PathProducts(all_columns, np.zeros((n_columns, n_columns)), np.zeros(n_columns))
    for single_jump in dict.fromkeys(plan.bucket.pair for plan in plans_for(runner)):
        if single_jump is None:
            columns = all_columns
            n_padding = -n_columns % COLUMNS_AT_A_TIME
        else:
            # Paths that all make the same single jump fill only three columns.
            origin, target = single_jump
            columns = np.array([origin * n_states + target, n_states**2 + origin, n_states**2 + target])
            n_padding = 0
        totals = totals.plus(_column_products(runner, records, partial(feed, single_jump), columns, n_padding))
    return totals
