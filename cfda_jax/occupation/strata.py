"""Strata of covariates within which being observed no longer depends on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cfda_jax.aliases import Label
from cfda_jax.covariates.cases import Complete, examples_of, is_factor
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.records import Records
from cfda_jax.engine.processes import gather, process_number
from cfda_jax.engine.sources import batches_of
from cfda_jax.errors import DataError, listing, show
from cfda_jax.estimator.groups import DEAL_SEED
from cfda_jax.occupation.dependence import Watch, depends_on, residuals_of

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


def _sample(data: object, terms: Terms, alone: bool) -> tuple[Float[np.ndarray, "path column"], Watch]:
    rng = np.random.default_rng([*DEAL_SEED, 2, process_number() or 0])

    def trimmed(*parts: np.ndarray) -> np.ndarray:
        table = np.concatenate(parts)
        return table if len(table) <= SAMPLE else table[np.sort(np.argpartition(table[:, 0], SAMPLE)[:SAMPLE])]

    def own() -> np.ndarray:
        table = np.empty((0, 1 + len(Watch._fields) + len(terms.names)))
        for records in batches_of(data):
            rows = np.column_stack([rng.random(len(records)), *Watch.of(records), terms.of_paths(records)])
            table = trimmed(table, rows[records.weights > 0])
        return table

    _, fields, columns = np.split(own() if alone else trimmed(*gather(own)), [1, 1 + len(Watch._fields)], axis=1)
    watch = Watch(*np.ascontiguousarray(fields.T))
    return columns, watch._replace(is_lost=watch.is_lost > 0)


def _grown(features: Float[np.ndarray, "path feature"], residuals: np.ndarray, watch: Watch) -> Tree:
    """Each combination of values is a stratum if they are few and well filled. Otherwise like is joined with like."""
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


def learn_strata(data: object, variables: Sequence[Label], alone: bool = False) -> Strata | None:
    """None if being observed shows no dependence on these covariates. `alone` leaves other processes out."""
    examples, orders = examples_of(Complete(data, _formula(variables), "raise"), alone)
    examples = examples.loc[:, examples.nunique() > 1]
    if examples.empty:
        return None
    terms = Terms.from_examples(_formula(examples.columns), examples, orders)
    columns, watch = _sample(data, terms, alone)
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
