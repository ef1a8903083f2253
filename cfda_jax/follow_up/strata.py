"""Whether being observed depends on covariates, and strata within which it no longer does."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.special import chdtrc

from cfda_jax.arrays import ratio
from cfda_jax.covariates.cases import CompleteCases
from cfda_jax.covariates.columns import is_factor
from cfda_jax.covariates.examples import sample_examples
from cfda_jax.covariates.groups import INTERNAL_SEED, error_weights
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.aliases import Label
from cfda_jax.data.censoring import observed
from cfda_jax.data.records import Records
from cfda_jax.data.window import tolerance
from cfda_jax.engine.sampling import seed_for_paths
from cfda_jax.engine.sources import batches_of
from cfda_jax.engine.totals import merge_over_batches
from cfda_jax.errors import DataError, listing, show
from cfda_jax.imports import IMPORTING

# A score test with a p-value below this shows that being observed depends on the covariates.
DEPENDENT = 1e-3
# Hazards of loss may cross, so early, middling and late losses also count apart.
PERIODS = 3


class Watch(NamedTuple):
    """How each individual was observed."""

    entries: Float[np.ndarray, " path"]
    exits: Float[np.ndarray, " path"]
    """When they could no longer be lost: at the end of their path, or on entering an absorbing state."""
    is_lost: Bool[np.ndarray, " path"]
    gaps: Float[np.ndarray, " path"]
    """The unknown time inside the path."""
    weights: Float[np.ndarray, " path"]
    error_weights: Float[np.ndarray, " path"]

    @classmethod
    def of(cls, records: Records) -> "Watch":
        assert records.censoring is not None
        start, end = records.censoring.window
        slack = tolerance((start, end))
        is_final = np.array([*(label in records.censoring.absorbing for label in records.states), False])
        absorbed = np.minimum.reduceat(np.where(is_final[records.codes], records.times, end), records.offsets[:-1])
        # A path that ends in the instant of a jump has been ended by it.
        lasts = records.lasts
        closes_with_jump = (records.codes[lasts] != records.codes[lasts - 1]) & (records.codes[lasts] >= 0)
        is_lost = (records.ends < end - slack) & ~(closes_with_jump & (records.lengths > 1))
        gaps = records.ends - records.starts - observed(records) * (end - start)
        exits = np.where(is_lost, records.ends, np.minimum(absorbed, records.ends))
        return cls(records.starts, exits, is_lost, gaps * (gaps > 16 * slack), records.weights, error_weights(records))


def _loss_residuals(watch: Watch) -> list[Float[np.ndarray, " path"]]:
    """The martingale residuals of Nelson and Aalen's hazard of loss, in each period and in all."""
    times, places = np.unique(watch.exits[watch.is_lost], return_inverse=True)
    if not len(times):
        return []
    first = np.searchsorted(times, watch.entries)
    stop = np.searchsorted(times, watch.exits, side="right")
    changes = np.bincount(first, watch.weights, len(times) + 1) - np.bincount(stop, watch.weights, len(times) + 1)
    lost = np.bincount(places, watch.weights[watch.is_lost])
    hazards = ratio(lost, np.cumsum(changes)[:-1])
    periods = (PERIODS * (np.cumsum(lost) - lost / 2) / lost.sum()).astype(int)
    residuals = []
    for period in range(PERIODS):
        cumulative = np.append(0, np.cumsum(hazards * (periods == period)))
        residuals.append(watch.is_lost * (periods[stop - 1] == period) - (cumulative[stop] - cumulative[first]))
    return [*residuals, np.sum(residuals, axis=0)]


def residuals_of(watch: Watch) -> Float[np.ndarray, "path kind"]:
    """Of losses, of late entry and of gaps, as far as there are any. They have mean 0 and variance 1."""
    exposures = watch.exits - watch.entries
    gaps = watch.gaps - exposures * ratio(watch.weights @ watch.gaps, watch.weights @ exposures)
    entries = watch.entries - watch.entries.min()
    found = np.column_stack([*_loss_residuals(watch), entries, gaps])
    found -= np.average(found, axis=0, weights=watch.weights)
    spreads = np.sqrt(np.average(found**2, axis=0, weights=watch.weights))
    return found[:, spreads > 1e-12] / spreads[spreads > 1e-12]


def depends_on(columns: Float[np.ndarray, "path column"], residuals: np.ndarray, watch: Watch) -> bool:
    """The test takes the sandwich's variance, and Bonferroni's bound over the kinds of residual."""
    centred = columns - np.average(columns, axis=0, weights=watch.weights)
    for own in residuals.T:
        score = (watch.weights * own) @ centred
        parts = centred * (watch.error_weights * own)[:, None]
        solution, _, rank, _ = np.linalg.lstsq(parts.T @ parts, score, rcond=1e-10)
        if rank and chdtrc(rank, score @ solution) < DEPENDENT / residuals.shape[1]:
            return True
    return False


# The strata are learnt from at most so many individuals.
SAMPLE = 1 << 18
MAX_STRATA = 16
# A stratum has at least so many individuals, and this share of the cohort.
LEAST_MEMBERS = 30
LEAST_SHARE = 0.005
# A split must lower the residuals' sum of squares by so much, which chance seldom does.
LEAST_GAIN = 16.0


class Tree(NamedTuple):
    """By node. A leaf is its own child on both sides."""

    features: Int[np.ndarray, " node"]
    thresholds: Float[np.ndarray, " node"]
    children: Int[np.ndarray, "node 2"]

    @classmethod
    def of(cls, fitted: Any) -> "Tree":
        tree = fitted.tree_
        children = np.column_stack([tree.children_left, tree.children_right])
        itself = np.arange(len(children))[:, None]
        return cls(tree.feature.clip(0), tree.threshold.copy(), np.where(children < 0, itself, children))

    @property
    def leaves(self) -> np.ndarray:
        return np.flatnonzero(self.children[:, 0] == self.children[:, 1])

    def __call__(self, values: Float[np.ndarray, "row feature"]) -> Int[np.ndarray, " row"]:
        """The number of each row's leaf. scikit-learn has chosen the thresholds among values in float32."""
        values = values.astype(np.float32)
        rows = np.arange(len(values))
        nodes = np.zeros(len(values), int)
        for _ in self.leaves[1:]:
            nodes = self.children[nodes, (values[rows, self.features[nodes]] > self.thresholds[nodes]).astype(int)]
        return np.searchsorted(self.leaves, nodes)


@dataclass(frozen=True, eq=False)
class Strata:
    """The tree splits on the covariates' columns, and on the sums of them that best predict the residuals."""

    terms: Terms
    slopes: Float[np.ndarray, "column kind"]
    tree: Tree
    names: tuple[str, ...]

    def of_columns(self, columns: Float[np.ndarray, "row column"]) -> Int[np.ndarray, " row"]:
        return self.tree(np.hstack([columns, columns @ self.slopes]))

    def of_paths(self, records: Records) -> Int[np.ndarray, " path"]:
        try:
            return self.of_columns(self.terms.of_paths(records))
        except DataError as error:
            cause = f"Being observed depends on covariates, so paths with unknown time need them. {error.cause}"
            raise DataError(cause, error.remedy, error.flags) from None


@dataclass(frozen=True)
class Stratum:
    """A stream of one stratum's individuals."""

    data: object
    strata: Strata
    number: int

    def __iter__(self) -> Iterator[Records]:
        for records in batches_of(self.data):
            if len(rows := np.flatnonzero(self.strata.of_paths(records) == self.number)):
                yield records.take(rows)


def _formula(variables: Sequence[Label]) -> str:
    return " + ".join(f"`{name}`" for name in variables)


def _sample(data: object, terms: Terms) -> tuple[Float[np.ndarray, "path column"], Watch]:
    rng = np.random.default_rng(seed_for_paths(*INTERNAL_SEED, 2))

    def trimmed(*parts: np.ndarray) -> np.ndarray:
        table = np.concatenate(parts)
        return table if len(table) <= SAMPLE else table[np.sort(np.argpartition(table[:, 0], SAMPLE)[:SAMPLE])]

    def rows_of(records: Records) -> np.ndarray:
        rows = np.column_stack([rng.random(len(records)), *Watch.of(records), terms.of_paths(records)])
        return trimmed(rows[records.weights > 0])

    _, fields, columns = np.split(
        merge_over_batches(rows_of, batches_of(data), trimmed), [1, 1 + len(Watch._fields)], axis=1
    )
    watch = Watch(*np.ascontiguousarray(fields.T))
    return columns, watch._replace(is_lost=watch.is_lost > 0)


def _grown(features: Float[np.ndarray, "path feature"], residuals: np.ndarray, watch: Watch) -> Tree:
    """Each combination of values is a stratum if they are few and well filled. Otherwise like is joined with like."""
    with IMPORTING:
        from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

    size = watch.weights.sum() ** 2 / np.square(watch.error_weights).sum()
    least = min(0.5, max(LEAST_SHARE, LEAST_MEMBERS / size))
    cells = pd.DataFrame(features).groupby(list(range(features.shape[1]))).ngroup().to_numpy()
    if cells.max() < MAX_STRATA and np.bincount(cells, watch.weights).min() >= least * watch.weights.sum():
        return Tree.of(DecisionTreeClassifier(random_state=0).fit(features, cells))
    tree = DecisionTreeRegressor(
        max_leaf_nodes=MAX_STRATA,
        min_weight_fraction_leaf=least,
        min_impurity_decrease=LEAST_GAIN / (size * residuals.shape[1]),
        random_state=0,
    )
    return Tree.of(tree.fit(features, residuals, watch.weights))


def _name(members: pd.DataFrame, everyone: pd.DataFrame) -> str:
    """The covariates' values in a stratum, where they are clearly narrower than in the cohort."""
    parts = []
    for name, values in members.items():
        found = values.drop_duplicates().tolist()
        if is_factor(values) or len(found) == 1:
            parts += [f"{name} {listing(found)}"] * (len(found) < everyone[name].nunique())
        elif everyone[name].between(min(found), max(found)).mean() < 0.9:
            low, high = (show(float(f"{own:.4g}")) for own in (min(found), max(found)))
            parts.append(f"{name} {low} to {high}")
    return " and ".join(parts) or f"some values of {listing(members.columns)}"


def learn_strata(data: object, variables: Sequence[Label]) -> Strata | None:
    """None if being observed shows no dependence on these covariates."""
    examples, orders = sample_examples(CompleteCases(data, _formula(variables), "raise"))
    examples = examples.loc[:, examples.nunique() > 1]
    if examples.empty:
        return None
    terms = Terms.from_examples(_formula(examples.columns), examples, orders)
    columns, watch = _sample(data, terms)
    residuals = residuals_of(watch)
    if not depends_on(np.hstack([columns, columns**2]), residuals, watch):
        return None

    weighted = columns.T * watch.weights
    slopes = np.linalg.lstsq(weighted @ columns, weighted @ residuals, rcond=1e-10)[0]
    strata = Strata(terms, slopes, _grown(np.hstack([columns, columns @ slopes]), residuals, watch), ())
    count = len(strata.tree.leaves)
    numbers = strata.of_columns(terms.of_table(examples))
    names = tuple(_name(examples[numbers == number], examples) for number in range(count))
    return replace(strata, names=names) if count > 1 else None
