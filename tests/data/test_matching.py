"""Values are matched to individuals by id, and what could be matched in two ways is refused."""

import numpy as np
import pandas as pd
import pytest
from support import cohort, events

import cfda_jax as cf


def test_a_series_whose_index_holds_neither_ids_nor_row_numbers_is_refused():
    paths = cohort(20)
    ages = pd.Series(np.arange(20), np.random.default_rng(0).permutation(20) + 10, name="age")
    with pytest.raises(cf.DataError, match=r"lacks ids.*to_numpy"):
        paths.with_covariates(ages)
    assert paths.with_covariates({"age": ages.to_numpy()}).covariates["age"].tolist() == list(range(20))


def test_a_series_that_was_split_with_the_cohort_goes_by_position():
    table = events(20)
    ids = np.random.default_rng(0).permutation(20) + 100
    paths = cf.Trajectories.from_events(table.assign(id=ids[table["id"]]))
    numbers, outer, inner = pd.Series(ids, name="number"), [3, 17, 5, 11, 0, 8], [4, 1, 2]
    part = paths[outer][inner].with_covariates(numbers.iloc[outer].iloc[inner])
    assert part.covariates["number"].tolist() == part.ids.tolist()


def test_a_table_whose_rows_were_split_is_refused():
    rows = events(40, most=12).sample(frac=0.7, random_state=0).sort_index()
    with pytest.raises(cf.DataError, match=r"missing inside.*reset_index"):
        cf.describe.summary(rows)
    assert cf.describe.summary(rows.reset_index(drop=True))["records"] == len(rows)


def test_channels_must_agree_in_weights_and_covariates():
    paths = cohort(10)
    with pytest.raises(cf.DataError, match="'job' has other weights"):
        cf.Trajectories.combine({"home": paths, "job": cohort(10, weighted=True)})
    home = paths.with_covariates({"age": np.arange(10)})
    with pytest.raises(cf.DataError, match="differ in covariate 'age'"):
        cf.Trajectories.combine({"home": home, "job": paths.with_covariates({"age": np.ones(10)})})
    both = cf.Trajectories.combine({"home": home, "job": paths.with_covariates({"age": np.arange(10.0)})})
    assert both.covariates["age"].tolist() == list(range(10))
