"""Examples of a cohort's covariates, from which a formula learns its levels, knots and scales in bounded memory."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cfda_jax.covariates.cases import CompleteCases
from cfda_jax.covariates.columns import MAX_LEVELS, as_numbers, covariates_of, is_factor, needed_columns
from cfda_jax.covariates.groups import INTERNAL_SEED
from cfda_jax.data.aliases import States
from cfda_jax.data.labels import union_of_states
from cfda_jax.data.records import Records
from cfda_jax.engine.totals import merge_if_any
from cfda_jax.errors import DataError

# Transforms learn from so many individuals at most. Other formulas need only a few, to scale their columns.
LEARNING_ROWS = 1 << 20
SCALING_ROWS = 1 << 14
# So many rows mostly show that a column has more values than a factor may, which spares a search of all its rows.
FIRST_ROWS = 8 * MAX_LEVELS


class Examples(NamedTuple):
    """Rows of covariates that stand for a cohort. Those of a small one are all there."""

    rows: pd.DataFrame
    level_orders: dict[str, States]
    """The order of the levels of each covariate that is a pandas Categorical."""


def _covering_rows(covariates: pd.DataFrame) -> pd.DataFrame:
    """Select a few rows that hold each number's extremes, and all values of a column that has few."""
    covariates = covariates.reset_index(drop=True)
    rows: set[int] = set()
    for _, column in covariates.items():
        first_cells = column.iloc[:FIRST_ROWS]
        searched = first_cells if first_cells.nunique() > MAX_LEVELS else column
        rows.update(searched.drop_duplicates().index[: MAX_LEVELS + 1])
        if not is_factor(column):
            rows.update([column.idxmin(), column.idxmax()])
    return covariates.iloc[sorted(rows)]


class _Reservoir(NamedTuple):
    """The examples that are kept of the batches so far."""

    keys: np.ndarray
    """A random number for each row of the sample. The rows with the lowest are kept."""
    sample: pd.DataFrame
    covering: pd.DataFrame
    """Rows with the extremes and the rare levels, which a random sample could miss."""
    level_orders: dict[str, States]
    n_individuals: int

    def trimmed(self, size: int) -> "_Reservoir":
        """Keep a sample of at most `size` rows, in their order, and no more covering rows than are needed."""
        kept = np.sort(np.argpartition(self.keys, size)[:size]) if len(self.keys) > size else slice(None)
        covering = _covering_rows(self.covering)
        return self._replace(keys=self.keys[kept], sample=self.sample.iloc[kept], covering=covering)

    def merged(self, later: "_Reservoir") -> "_Reservoir":
        level_orders = {}
        for name, order in (later.level_orders | self.level_orders).items():
            level_orders[name] = union_of_states(order, later.level_orders.get(name, order))
        return _Reservoir(
            keys=np.append(self.keys, later.keys),
            sample=pd.concat([self.sample, later.sample]),
            covering=pd.concat([self.covering, later.covering]),
            level_orders=level_orders,
            n_individuals=self.n_individuals + later.n_individuals,
        )


def _batch_reservoir(records: Records, variables: list[str], rng: np.random.Generator) -> _Reservoir | None:
    """Take the variables of all who have a positive weight, or give None if nobody has."""
    stored = needed_columns(covariates_of(records), variables)[records.weights > 0]
    rows = pd.DataFrame({name: as_numbers(column) for name, column in stored.items()}, stored.index)
    if not len(rows):
        return None
    level_orders = {name: tuple(column.cat.categories) for name, column in rows.items() if column.dtype == "category"}
    keys = rng.random(len(rows))
    return _Reservoir(keys, sample=rows, covering=rows, level_orders=level_orders, n_individuals=len(rows))


def sample_examples(cases: CompleteCases) -> Examples:
    """Draw examples of the formula's covariates in one pass, and warn of the individuals who lack one."""
    size = LEARNING_ROWS if cases.parsed.learns else SCALING_ROWS
    rng = np.random.default_rng([*INTERNAL_SEED, 1])

    def sample_batch(records: Records) -> _Reservoir | None:
        reservoir = _batch_reservoir(records, cases.parsed.variables, rng)
        return None if reservoir is None else reservoir.trimmed(size)

    reservoir = merge_if_any(sample_batch, cases, lambda earlier, later: earlier.merged(later).trimmed(size))
    cases.warn_of_dropped()
    if reservoir is None:
        raise DataError(
            "Nobody has a positive weight and all the covariates.", "Check the covariates and the selection."
        )
    reservoir = reservoir.trimmed(size)
    if reservoir.n_individuals <= size:
        return Examples(reservoir.sample, reservoir.level_orders)
    return Examples(pd.concat([reservoir.sample, reservoir.covering], ignore_index=True), reservoir.level_orders)
