import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

import cfda_jax as cf
from benchmarks.studies import membership as study


def people(weights=None, **covariates):
    table = pd.DataFrame(covariates).assign(w=1.0 if weights is None else weights).rename_axis("id").reset_index()
    events = table.loc[table.index.repeat(2)].assign(time=np.tile([0.0, 1.0], len(table)), state="a")
    return cf.Trajectories.from_events(events, covariates=list(covariates), weight="w")


def plain_logit(paths, labels):
    """The slopes by type, their places among all coefficients, the inverse information and each path's score."""
    design = np.column_stack([np.ones(len(paths)), paths.covariates[["coin", "age"]]])
    coefficients = np.zeros(6)
    for _ in range(30):
        chances = softmax(np.pad(design @ coefficients.reshape(2, 3).T, ((0, 0), (1, 0))), axis=1)[:, 1:]
        scores = np.einsum("n,nk,nc->nkc", paths.weights, np.eye(3)[labels, 1:] - chances, design).reshape(-1, 6)
        variances = chances[:, :, None] * (np.eye(2) - chances[:, None])
        inverse = np.linalg.inv(np.einsum("n,nkl,nc,nd->kcld", paths.weights, variances, design, design).reshape(6, 6))
        coefficients += inverse @ scores.sum(axis=0)
    slopes = [1, 2, 4, 5]
    return coefficients[slopes], slopes, inverse, scores


def test_plain_odds_ratios_are_those_of_maximum_likelihood():
    paths, labels = study.typed_cohort("plain", 300, np.random.default_rng(0))
    estimates, slopes, inverse, _ = plain_logit(paths, labels)
    errors = np.sqrt(np.diag(inverse))[slopes]
    table = cf.describe.membership(paths, labels, "coin + age", level=0.9)
    assert table.index.tolist() == [(1, "coin"), (1, "age"), (2, "coin"), (2, "age")]
    assert table["odds_ratio"].to_numpy() == pytest.approx(np.exp(estimates))
    assert table["upper"].to_numpy() == pytest.approx(np.exp(estimates + stats.norm.ppf(0.95) * errors))
    assert table["p_value"].to_numpy() == pytest.approx(2 * stats.norm.sf(np.abs(estimates) / errors))


@pytest.mark.parametrize("design", ["sampling weights", "subjects"])
def test_the_errors_of_a_large_design_are_the_sandwich(design):
    paths, labels = study.typed_cohort(design, 3000, np.random.default_rng(0))
    estimates, slopes, inverse, scores = plain_logit(paths, labels)
    by_subject = scores.reshape(3000, -1, 6).sum(axis=1)
    errors = np.linalg.norm(by_subject @ inverse, axis=0)[slopes]
    table = cf.describe.membership(paths, labels, "coin + age")
    assert table["estimate"].to_numpy() == pytest.approx(estimates)
    # The correction for small samples adds a few parts in a thousand.
    assert table["standard_error"].to_numpy() == pytest.approx(errors, rel=0.005)


@pytest.mark.parametrize("design", ["sampling weights", "subjects"])
def test_the_intervals_of_a_small_design_cover(design):
    assert study.odds_ratios(design, 60, repeats=40).dropna(subset="odds_ratio")["covers"].mean() > 0.9


def test_frequencies_give_the_ratio_and_the_error_of_a_two_by_two_table():
    paths = people([30, 10, 15, 45], sex=list("ffmm")).with_design(weights="frequency")
    row = cf.describe.membership(paths, ["x", "y", "x", "y"], "sex").loc["y", "sex[T.m]"]
    assert (row["odds_ratio"], row["against"], row["baseline"]) == (pytest.approx(9), "x", "f")
    assert row["standard_error"] == pytest.approx(np.sqrt(1 / 30 + 1 / 10 + 1 / 15 + 1 / 45))
    reverse = cf.describe.membership(paths, ["x", "y", "x", "y"], "sex", against="y")
    assert reverse.loc[("x", "sex[T.m]"), "odds_ratio"] == pytest.approx(1 / 9)
    assert cf.describe.types(paths, ["x", "y", "x", "y"])["count"].tolist() == [45, 55]


@pytest.mark.parametrize("n_tiny", [1, 20])
def test_an_empty_cell_loses_only_its_own_ratio(n_tiny):
    counts = [3000, 1000, 1500, 4500, n_tiny]
    paths = people(sex=np.repeat(list("ffmmf"), counts))
    with pytest.warns(cf.DataWarning, match="do not bound"):
        table = cf.describe.membership(paths, np.repeat([0, 1, 0, 1, 2], counts), "sex")
    assert table["odds_ratio"].tolist() == pytest.approx([9, np.nan], nan_ok=True)
    assert table["standard_error"].iloc[0] == pytest.approx(np.sqrt(np.sum(1 / np.array(counts[:4]))))
    assert table[["lower", "upper"]].iloc[1].tolist() == [0, np.inf]


@pytest.mark.parametrize("weights", [None, np.linspace(1, 3, 200)])
def test_a_number_that_separates_the_types_has_no_ratio(weights):
    age = np.random.default_rng(0).normal(50, 10, 200)
    with pytest.warns(cf.DataWarning, match="separate"):
        table = cf.describe.membership(people(weights, age=age), age > 50, "age")
    assert table["odds_ratio"].isna().all()


def test_those_without_a_covariate_or_a_type_are_left_out():
    rng = np.random.default_rng(0)
    age = np.append([np.nan, np.nan], rng.normal(size=98))
    labels = np.append([-1, 0, -1], rng.integers(3, size=97))
    with pytest.raises(cf.DataError, match="1 of 98 individuals lack 'age'"):
        cf.describe.membership(people(age=age), labels, "age")
    with pytest.warns(cf.DataWarning, match="left out"):
        table = cf.describe.membership(people(age=age), labels, "age", missing="drop")
    pd.testing.assert_frame_equal(table, cf.describe.membership(people(age=age[3:]), labels[3:], "age"))


@pytest.mark.parametrize(
    ("labels", "formula", "against", "message"),
    [
        ([0, 0, 0, 0], "age", None, "Everyone is of type 0"),
        ([0, 1, 0, 1], "1", None, "has no covariate"),
        ([0, 1, 0, 1], "age", 5, "no type 5"),
        ([0, 1, 0, 1], "age + I(2 * age)", None, "collinear"),
    ],
)
def test_a_model_without_odds_is_refused(labels, formula, against, message):
    with pytest.raises(cf.DataError, match=message):
        cf.describe.membership(people(age=[1, 2, 3, 4]), labels, formula, against=against)
