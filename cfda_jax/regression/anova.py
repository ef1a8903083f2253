"""How much of the paths' variance each term of a regression explains, and whether that is more than chance."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from cfda_jax.covariates.groups import INTERNAL_SEED
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.aliases import RandomState
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.sampling import seed_of_fit
from cfda_jax.errors import DataError, warn
from cfda_jax.follow_up.overview import Overview
from cfda_jax.kernels.linear.regression import LeastSquares, RegressionSums, TermTest, merge_groups, multiplier_test
from cfda_jax.regression.sums import TESTED_GROUPS, GroupedSums

# With fewer independent individuals or units, a fit warns.
FEW_UNITS = 20
# Squares about the mean that are at most this share of those about 0 are rounding.
LEAST_VARIANCE = 1e-12
# The residuals' squares count as at least this share of all, so that the F of a perfect fit is finite.
LEAST_RESIDUAL = 1e-16


def check_estimate(sums: RegressionSums, estimate: LeastSquares, overview: Overview) -> None:
    """Raise if the individuals are too few or all alike, and warn if they are few."""
    n_independent = overview.weight if overview.has_frequencies else int(estimate.n_groups)
    if n_independent <= sums.n_columns:
        raise DataError(
            f"{sums.n_columns} columns cannot be estimated from {n_independent:,g} independent individuals or units.",
            "Use fewer terms.",
        )
    if n_independent < FEW_UNITS:
        warn(f"There are only {n_independent:,g} independent individuals or units, so errors and tests are unreliable.")
    if estimate.total_squares <= LEAST_VARIANCE * sums.response_squares:
        raise DataError("All individuals are alike, so there is no variance to explain.", "Check the selection.")


def _in_few_groups(runner: Runner, grouped: GroupedSums) -> GroupedSums:
    """Merge the groups at random, if there are more than the tests take."""
    if grouped.n_groups <= TESTED_GROUPS:
        return grouped
    targets = np.random.default_rng(INTERNAL_SEED).permutation(grouped.n_groups) % TESTED_GROUPS
    padded_targets = np.pad(targets, (0, grouped.n_spare))
    return GroupedSums(runner.call(merge_groups, grouped.sums, padded_targets, n_groups=TESTED_GROUPS), TESTED_GROUPS)


def _draw_multipliers(
    runner: Runner, grouped: GroupedSums, n_resamples: int, are_normal: bool, seed: int
) -> Float[Array, "resample group"]:
    """Draw a random sign or a normal number for each group in each resample, and put them on the device."""
    rng = np.random.default_rng(seed)
    shape = n_resamples, grouped.n_groups
    draws: np.ndarray
    if are_normal:
        draws = rng.standard_normal(shape)
    else:
        bits = rng.integers(2, size=shape, dtype=np.int32).astype(np.int8)
        draws = bits * 2 - 1
    with runner.scope():
        return jax.device_put(np.pad(draws, ((0, 0), (0, grouped.n_spare))))


def _test_columns(
    runner: Runner, sums: RegressionSums, columns: tuple[int, ...], multipliers: Float[Array, "resample group"]
) -> TermTest:
    """Test what these columns add to the others. Without columns or without resamples, the p-value is NaN."""
    if not columns:
        return TermTest(added_squares=0.0, p_value=np.nan)
    kept = np.setdiff1d(np.arange(sums.n_columns), columns)
    test = runner.solve(multiplier_test, sums, np.array(columns), kept, multipliers, side=0)
    return TermTest(float(test.added_squares), float(test.p_value) if len(multipliers) else np.nan)


def anova_table(
    runner: Runner,
    grouped: GroupedSums,
    estimate: LeastSquares,
    terms: Terms,
    overview: Overview,
    n_resamples: int,
    random_state: RandomState,
) -> pd.DataFrame:
    """Tabulate the pseudo R squared, the pseudo F and the p-value of each term, and of all terms together."""
    n_columns = len(terms.names)
    residual_squares = max(estimate.residual_squares, LEAST_RESIDUAL * estimate.total_squares)
    residual_mean_square = residual_squares / (overview.n_individuals - n_columns)

    seed = seed_of_fit(random_state)
    grouped = _in_few_groups(runner, grouped)
    # A frequency's score is a sum over many individuals, and so is normal.
    are_normal = overview.has_frequencies and overview.weighted
    multipliers = _draw_multipliers(runner, grouped, n_resamples, are_normal, seed)

    columns_by_row = {term: tuple(columns) for term, columns in terms.columns.items()}
    columns_by_row["Total"] = tuple(range(1, n_columns))
    # The total of a single term has that term's columns, which are tested once.
    distinct_columns = dict.fromkeys(columns_by_row.values())
    tests = {columns: _test_columns(runner, grouped.sums, columns, multipliers) for columns in distinct_columns}

    rows = {}
    for name, columns in columns_by_row.items():
        test = tests[columns]
        pseudo_r2 = test.added_squares / estimate.total_squares
        pseudo_f = test.added_squares / len(columns) / residual_mean_square if columns else np.nan
        rows[name] = pseudo_r2, pseudo_f, test.p_value
    return pd.DataFrame.from_dict(rows, "index", columns=["pseudo_r2", "pseudo_f", "p_value"]).rename_axis("term")
