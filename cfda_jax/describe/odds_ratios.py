"""Who belongs to which type: the odds ratios of a multinomial logit on the covariates."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from cfda_jax.cohort.trajectories import Cohort, records_as_read
from cfda_jax.covariates.cases import CompleteCases
from cfda_jax.covariates.terms import Terms, column_products
from cfda_jax.covariates.units import with_unit
from cfda_jax.data.aliases import Label
from cfda_jax.describe.grouping import groups_of
from cfda_jax.describe.logit import LogitFit, fit_logit
from cfda_jax.errors import DataError, check_share, listing, show, warn

# An effect is not determined if more than this share of its length lies in directions that the data do not bound.
MAX_FLAT_SHARE = 1e-5


def membership(
    paths: Cohort, labels: Any, formula: str, *, against: Label = None, level: float = 0.95, missing: str = "raise"
) -> pd.DataFrame:
    """Find who belongs to which type: the odds ratios of a multinomial logit, each adjusted for the other terms.

    A ratio compares the odds of being in its type rather than in the type `against`, for a factor's level against that
    factor's first level, or for one more unit of a number. The intervals follow the cohort's design: its sampling or
    frequency weights, and its units, which are inferred from the ids as in `StateRegression`. They take the types as
    given, and do not allow for another sample's giving other types.

    Parameters
    ----------
    paths : Trajectories
        The cohort, with its covariates.
    labels : Typology, array-like or Series
        A fitted typology, or the type of each individual. Those with the label -1 or with none are left out. A Series
        is matched by id.
    formula : str
        The covariates, such as "sex + age".
    against : label or None
        The type with which the others are compared. By default it is the first, which in a typology is the largest.
    level : float
        The level of confidence.
    missing : {"raise", "drop"}
        What to do with those who lack a covariate.

    Returns
    -------
    DataFrame
        A row for each (`type`, `term`), without the intercept and the type `against`, and with these columns.

        - `odds_ratio`, with the `lower` and `upper` ends of its interval, and the `p_value` of its being 1.
        - `against` is the type, and `baseline` the level, that the ratio is against. A number has no baseline.
        - `estimate` and `standard_error` are those of the ratio's logarithm, as in a mixture's `membership_effects_`.

        A ratio that the data do not bound, as when a type has nobody of some level, is NaN. Its interval then runs
        from 0 to infinity, and a warning names it.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(8, random_state=0).with_covariates({"sex": list("ffffmmmm")})
    >>> table = cf.describe.membership(paths, [0, 0, 0, 1, 0, 0, 1, 1], "sex")
    >>> table[["odds_ratio", "against", "baseline"]].round(3).to_dict("index")
    {(1, 'sex[T.m]'): {'odds_ratio': 3.0, 'against': 0, 'baseline': 'f'}}
    """
    check_share("level", level)
    records = records_as_read(paths)
    grouping = groups_of(records, labels)
    members = np.flatnonzero((grouping.codes >= 0) & (records.weights > 0))
    if not len(members):
        raise DataError("Nobody with a type has a positive weight.", "Check the labels and the weights.")
    cases = CompleteCases(records.take(members), formula, missing)
    terms = Terms.of(cases)
    cases.warn_of_dropped()
    if len(terms.names) == 1:
        raise DataError(f"The formula {show(formula)} has no covariate.", 'Give some, such as "sex + age".')
    (complete,) = cases
    terms.refuse_collinear(column_products(terms, [complete]))

    grouping = _with_reference_first(grouping[records.ids.get_indexer(complete.ids)], against)
    in_units, _ = with_unit(complete, formula)
    fit = fit_logit(in_units, terms.of_paths(complete), grouping.codes)
    table = _odds_ratios(fit, terms, grouping.categories, level)

    unbounded = table.index[table["odds_ratio"].isna()]
    if len(unbounded):
        warn(
            f"The data do not bound the odds ratios of (type, term) {listing(unbounded)}, which are NaN. A type has "
            "nobody of some level, or the covariates separate it from the others. Merge levels, or use fewer types or "
            "terms."
        )
    return table


def _with_reference_first(grouping: pd.Categorical, against: Label) -> pd.Categorical:
    """Keep the types that have members, and put the one that the others are compared with first."""
    grouping = grouping.remove_unused_categories()
    names = grouping.categories.tolist()
    if len(names) < 2:
        raise DataError(f"Everyone is of type {show(names[0])}, so there are no odds.", "Give at least two types.")
    if against is None:
        return grouping
    if against not in names:
        raise DataError(f"There is no type {show(against)} to compare with.", f"The types are {listing(names, 12)}.")
    names.insert(0, names.pop(names.index(against)))
    return grouping.reorder_categories(names)


def _baseline(terms: Terms, column: str) -> Label:
    """Find the level that a factor's column is against, which is the one without a column. Other columns have none."""
    for factor, levels in terms.categories.items():
        names = [f"{factor}[T.{level}]" for level in levels]
        if column in names:
            return next(level for level, name in zip(levels, names, strict=True) if name not in terms.names)
    return None


def _odds_ratios(fit: LogitFit, terms: Terms, types: pd.Index, level: float) -> pd.DataFrame:
    """Tabulate the effects in the user's units, type by type."""
    n_others = len(types) - 1
    contrasts = np.vstack([np.kron(terms.to_user_units[1:], pick_type) for pick_type in np.eye(n_others)])
    flat_lengths = np.linalg.norm(contrasts @ fit.flat_directions, axis=1)
    is_bounded = flat_lengths <= MAX_FLAT_SHARE * np.linalg.norm(contrasts, axis=1)
    estimates = np.where(is_bounded, contrasts @ fit.log_odds.ravel(), np.nan)
    variances = ((contrasts @ fit.covariance) * contrasts).sum(axis=1)
    errors = np.sqrt(np.where(is_bounded, variances, np.inf))

    student = stats.t(fit.degrees_of_freedom)
    margins = student.ppf((1 + level) / 2) * errors
    baselines = [_baseline(terms, column) for column in terms.names[1:]]
    index = pd.MultiIndex.from_product([types[1:], terms.names[1:]], names=["type", "term"])
    # A covariate in very small units may have a ratio that no float holds.
    with np.errstate(over="ignore"):
        columns = {
            "odds_ratio": np.exp(estimates),
            "lower": np.exp(np.nan_to_num(estimates) - margins),
            "upper": np.exp(np.nan_to_num(estimates) + margins),
            "p_value": 2 * student.sf(np.abs(estimates) / errors),
            "against": [types[0]] * len(index),
            "baseline": np.array(baselines * n_others, object),
            "estimate": estimates,
            "standard_error": errors,
        }
    return pd.DataFrame(columns, index)
