"""Strata of the covariates, within which being observed no longer depends on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cfda_jax.covariates.cases import CompleteCases
from cfda_jax.covariates.columns import is_factor
from cfda_jax.covariates.examples import sample_examples
from cfda_jax.covariates.groups import INTERNAL_SEED
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.aliases import Label
from cfda_jax.data.records import Records
from cfda_jax.engine.sampling import seed_for_paths
from cfda_jax.engine.sources import batches_of
from cfda_jax.engine.totals import merge_over_batches
from cfda_jax.errors import DataError, listing, show
from cfda_jax.follow_up.dependence import RANK_TOLERANCE, ObservationHistory, depends_on, observation_residuals
from cfda_jax.imports import IMPORTING

# The strata are learnt from a sample of at most so many individuals, which is drawn with this seed.
SAMPLE_SIZE = 1 << 18
SAMPLE_SEED = (*INTERNAL_SEED, 2)
MAX_STRATA = 16
# A stratum has at least so many individuals, and this share of the cohort.
MIN_MEMBERS = 30
MIN_SHARE = 0.005
# A split must lower the residuals' sum of squares by so much, which chance seldom does.
MIN_GAIN = 16.0
# A stratum's name gives its range of a covariate if that range holds under this share of the cohort.
NARROW_RANGE = 0.9


class Tree(NamedTuple):
    """A decision tree, in arrays that can be saved. A leaf is its own child on both sides."""

    features: Int[np.ndarray, " node"]
    thresholds: Float[np.ndarray, " node"]
    children: Int[np.ndarray, "node 2"]
    """The child for a feature up to the threshold, and the child for one above it."""

    @classmethod
    def of(cls, fitted: Any) -> "Tree":
        """Copy a tree that scikit-learn has fitted."""
        tree = fitted.tree_
        children = np.column_stack([tree.children_left, tree.children_right])
        nodes = np.arange(len(children))[:, None]
        return cls(tree.feature.clip(0), tree.threshold.copy(), np.where(children < 0, nodes, children))

    @property
    def leaves(self) -> Int[np.ndarray, " leaf"]:
        """The nodes that are leaves, in order."""
        return np.flatnonzero(self.children[:, 0] == self.children[:, 1])

    def __call__(self, features: Float[np.ndarray, "row feature"]) -> Int[np.ndarray, " row"]:
        """Give the number of each row's leaf among the leaves."""
        # scikit-learn has chosen the thresholds among values in float32.
        features = features.astype(np.float32)
        rows = np.arange(len(features))
        nodes = np.zeros(len(features), int)
        max_depth = len(self.leaves) - 1
        for _ in range(max_depth):
            is_above = features[rows, self.features[nodes]] > self.thresholds[nodes]
            nodes = self.children[nodes, is_above.astype(int)]
        return np.searchsorted(self.leaves, nodes)


def _tree_features(
    columns: Float[np.ndarray, "row column"], slopes: Float[np.ndarray, "column kind"]
) -> Float[np.ndarray, "row feature"]:
    """Give what the tree may split on: the covariates' columns, and the linear predictor of each kind of residual."""
    return np.hstack([columns, columns @ slopes])


@dataclass(frozen=True, eq=False)
class Strata:
    """The rule that puts each individual in a stratum, which is a leaf of a tree on their covariates."""

    terms: Terms
    slopes: Float[np.ndarray, "column kind"]
    """The coefficients of the regression of each kind of residual on the covariates' columns."""
    tree: Tree
    names: tuple[str, ...]

    def of_columns(self, columns: Float[np.ndarray, "row column"]) -> Int[np.ndarray, " row"]:
        """Give the stratum of each row of a design matrix."""
        return self.tree(_tree_features(columns, self.slopes))

    def of_paths(self, records: Records) -> Int[np.ndarray, " path"]:
        """Give the stratum of each path. Raise if the paths lack the covariates."""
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
            members = np.flatnonzero(self.strata.of_paths(records) == self.number)
            if len(members):
                yield records.take(members)


def learn_strata(data: object, variables: Sequence[Label]) -> Strata | None:
    """Divide a censored cohort into strata, or give None if being observed shows no dependence on these covariates."""
    examples, orders = sample_examples(CompleteCases(data, _formula(variables), "raise"))
    examples = examples.loc[:, examples.nunique() > 1]
    if examples.empty:
        return None
    terms = Terms.from_examples(_formula(examples.columns), examples, orders)

    columns, history = _sample(data, terms)
    residuals = observation_residuals(history)
    if not depends_on(np.hstack([columns, columns**2]), residuals, history):
        return None

    weighted_columns = columns.T * history.weights
    slopes = np.linalg.lstsq(weighted_columns @ columns, weighted_columns @ residuals, rcond=RANK_TOLERANCE)[0]
    tree = _grow_tree(_tree_features(columns, slopes), residuals, history)
    n_strata = len(tree.leaves)
    if n_strata == 1:
        return None

    unnamed = Strata(terms, slopes, tree, names=())
    example_strata = unnamed.of_columns(terms.of_table(examples))
    names = tuple(_name_stratum(examples[example_strata == stratum], examples) for stratum in range(n_strata))
    return replace(unnamed, names=names)


def _formula(variables: Sequence[Label]) -> str:
    return " + ".join(f"`{name}`" for name in variables)


def _keep_lowest_keys(*tables: Float[np.ndarray, "_ field"]) -> Float[np.ndarray, "path field"]:
    """Join tables whose first column is a random key, and keep the `SAMPLE_SIZE` rows with the lowest, in order."""
    table = np.concatenate(tables)
    if len(table) <= SAMPLE_SIZE:
        return table
    lowest = np.argpartition(table[:, 0], SAMPLE_SIZE)[:SAMPLE_SIZE]
    return table[np.sort(lowest)]


def _sample(data: object, terms: Terms) -> tuple[Float[np.ndarray, "path column"], ObservationHistory]:
    """Give the design matrix and the histories of a random sample of those with a positive weight."""
    rng = np.random.default_rng(seed_for_paths(*SAMPLE_SEED))

    def sample_batch(records: Records) -> Float[np.ndarray, "path field"]:
        keys = rng.random(len(records))
        table = np.column_stack([keys, *ObservationHistory.of(records), terms.of_paths(records)])
        return _keep_lowest_keys(table[records.weights > 0])

    table = merge_over_batches(sample_batch, batches_of(data), _keep_lowest_keys)
    _, history_fields, columns = np.split(table, [1, 1 + len(ObservationHistory._fields)], axis=1)
    history = ObservationHistory(*np.ascontiguousarray(history_fields.T))
    return columns, history._replace(is_lost=history.is_lost > 0)


def _grow_tree(
    features: Float[np.ndarray, "path feature"], residuals: Float[np.ndarray, "path kind"], history: ObservationHistory
) -> Tree:
    """Make each combination of values a leaf if they are few and well filled, and else join those observed alike."""
    with IMPORTING:
        from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

    total_weight = history.weights.sum()
    effective_size = total_weight**2 / np.square(history.error_weights).sum()
    # scikit-learn takes no share above a half.
    min_share = min(0.5, max(MIN_SHARE, MIN_MEMBERS / effective_size))

    combinations = pd.DataFrame(features).groupby(list(range(features.shape[1]))).ngroup().to_numpy()
    are_few = combinations.max() < MAX_STRATA
    if are_few and np.bincount(combinations, weights=history.weights).min() >= min_share * total_weight:
        return Tree.of(DecisionTreeClassifier(random_state=0).fit(features, combinations))

    regressor = DecisionTreeRegressor(
        max_leaf_nodes=MAX_STRATA,
        min_weight_fraction_leaf=min_share,
        min_impurity_decrease=MIN_GAIN / (effective_size * residuals.shape[1]),
        random_state=0,
    )
    return Tree.of(regressor.fit(features, residuals, sample_weight=history.weights))


def show_rounded(number: float) -> str:
    """Write a number for a message, with four significant digits."""
    return show(float(f"{number:.4g}"))


def _name_stratum(members: pd.DataFrame, everyone: pd.DataFrame) -> str:
    """Name a stratum by the covariates whose values in it are clearly narrower than in the cohort."""
    conditions = []
    for covariate, column in members.items():
        levels = column.drop_duplicates().tolist()
        if is_factor(column) or len(levels) == 1:
            if len(levels) < everyone[covariate].nunique():
                conditions.append(f"{covariate} {listing(levels)}")
        elif everyone[covariate].between(min(levels), max(levels)).mean() < NARROW_RANGE:
            conditions.append(f"{covariate} {show_rounded(min(levels))} to {show_rounded(max(levels))}")
    if not conditions:
        return f"some values of {listing(members.columns)}"
    return " and ".join(conditions)
