"""The part of the id whose paths count as one in errors and folds."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.model_selection import GroupKFold, KFold, cross_val_score
from support import assert_close

import cfda_jax as cf
from benchmarks.studies.findings import repeated_paths
from cfda_jax.cohort.sources import as_records
from cfda_jax.covariates import id_parts, units
from cfda_jax.prediction.validation import held_out

BASIS = cf.BSpline(5)


@pytest.fixture(scope="module")
def paths():
    return repeated_paths(np.random.default_rng(0))


def crossed(weights=1, **counts):
    """A path for each combination of the parts, which are covariates too."""
    table = pd.MultiIndex.from_product(map(range, counts.values()), names=list(counts)).to_frame(index=False)
    table["w"] = weights
    events = pd.concat([table.assign(time=0, state="a"), table.assign(time=1, state="b")])
    cohort = cf.Trajectories.from_events(events, id=list(counts), weight="w")
    return cohort.with_covariates(cohort.ids.to_frame())


def unit_of(cohort, formula, **columns):
    cohort = cohort.with_covariates(cohort.covariates.assign(**columns))
    unit = units.with_unit(as_records(cohort), formula)[1]
    batches = [cohort[first::7] for first in range(7)]
    assert units.with_unit(as_records(batches), formula)[1] == unit
    return unit


def test_a_label_of_the_subjects_is_tested_between_subjects(paths, tmp_path):
    model = cf.StateRegression("arm", BASIS, random_state=0)
    named = model.fit(paths.with_design(unit="subject")).anova_, model.standard_errors("arm", [5])
    for data in (paths, [paths[::2], paths[1::2]]):
        model.fit(data).save(tmp_path / "model.cfda")
        assert model.unit_ == cf.load(tmp_path / "model.cfda").unit_ == "subject"
        assert_close(model.anova_, named[0])
        assert_close(model.standard_errors("arm", [5]), named[1])
    assert model.anova_.loc["arm", "p_value"] > 0.05
    assert model.differences().empty


def test_intervals_from_few_subjects_are_students(paths):
    model = cf.StateRegression("arm", cf.Step(1), random_state=0).fit(paths)
    shares = cf.describe.time_spent(paths)[0].groupby("subject").mean() / 10
    expected = stats.ttest_ind(shares[1::2], shares[::2]).confidence_interval()
    assert_close([bound.iloc[0, 0] for bound in model.confidence_band("arm", [5])], expected, 0.02)


def test_paths_may_be_declared_independent(paths):
    table = paths.to_events().merge(paths.covariates.reset_index())
    table["id"] = table.pop("subject") * 100 + table.pop("rep")
    model = cf.StateRegression("arm", BASIS, random_state=0)
    expected = model.fit(cf.Trajectories.from_events(table, covariates=["arm"])).standard_errors("arm", [5])
    model.fit(paths.with_design(unit=False).with_covariates({"other": np.arange(300)}))
    assert model.unit_ is None
    assert_close(model.standard_errors("arm", [5]), expected)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("arm", "subject"),
        ("age", "subject"),
        ("name * arm", "subject"),
        ("liking", ("subject", "product")),
        ("liking + arm", "subject"),
        ("brand", "product"),
        ("product", None),
        ("name", None),
        ("name + brand:noise", None),
        ("C(code)", None),
        ("salt * fat", None),
        ("dose", None),
        ("C(subject) + rep", None),
        ("noise", None),
    ],
)
def test_the_unit_is_the_part_within_which_a_term_is_constant(formula, expected):
    cohort = crossed(subject=12, product=6, rep=2)
    subject, product, rep = cohort.covariates[["subject", "product", "rep"]].to_numpy().T
    rng = np.random.default_rng(0)
    columns = {
        "arm": subject % 2,
        "age": rng.uniform(20, 80, 12)[subject],
        "liking": rng.integers(5, size=(12, 6))[subject, product],
        "brand": product // 2,
        "name": np.array(list("uvwxyz"))[product],
        "code": 100 - product,
        "salt": product % 2,
        "fat": product // 2,
        "dose": 0.5 + rep,
        "noise": rng.normal(size=len(rep)),
    }
    assert unit_of(cohort, formula, **columns) == expected


def test_of_nested_parts_the_coarser_is_taken():
    cohort = crossed(clinic=8, patient=3, stay=2)
    clinic, patient = cohort.covariates[["clinic", "patient"]].to_numpy().T
    columns = {"urban": clinic % 2, "sex": (clinic + patient) % 2}
    assert unit_of(cohort, "sex", **columns) == ("clinic", "patient")
    assert unit_of(cohort, "sex + urban", **columns) == "clinic"


def test_crossed_parts_and_very_few_units_are_refused_with_each_call():
    cohort = crossed(subject=12, product=6)
    arm, brand = cohort.covariates["subject"] % 2, cohort.covariates["product"] % 2
    with pytest.raises(cf.DataError, match=r"cross.*unit='product'.*unit='subject'.*unit=False"):
        unit_of(cohort, "arm + brand", arm=arm, brand=brand)
    assert unit_of(cohort.with_design(unit="subject"), "arm + brand", arm=arm, brand=brand) == "subject"
    few = (cohort.covariates["product"] < 4).to_numpy()
    with pytest.raises(cf.DataError, match=r"only 4.*unit='product'.*unit=False"):
        unit_of(cohort[few], "brand", brand=brand[few])


def test_weights_keep_their_meaning_and_paths_that_do_not_count_are_passed_over():
    cohort = crossed(subject=12, rep=3)
    arm = (cohort.covariates["subject"] % 2).astype(float)
    arm.iloc[:2] = 1, np.nan
    assert unit_of(cohort, "arm", arm=arm) is None
    weighted = crossed(np.arange(36), subject=12, rep=3).with_design("frequency").with_covariates(arm.rename("arm"))
    assert units.with_unit(as_records(weighted), "arm")[0].design[:2] == ("frequency", "subject")


def test_many_units_are_judged_on_some_of_them(monkeypatch):
    monkeypatch.setattr(id_parts, "MAX_GROUPS", 16)
    cohort = crossed(subject=100, rep=3)
    assert unit_of(cohort, "age", age=cohort.covariates["subject"] ** 0.5) == "subject"
    assert unit_of(cohort, "order", order=np.arange(300) % 4) is None


@pytest.mark.parametrize("kind", [cf.EncodingClassifier, cf.EncodingRegressor])
def test_folds_keep_together_the_paths_of_a_subject_with_one_outcome(paths, kind):
    cohort = paths.with_covariates({"y": (paths.covariates["arm"] == "a").astype(int)})
    named = kind(BASIS).fit(cohort.with_design(unit="subject"), "y")
    for data in (cohort, [cohort[::2], cohort[1::2]]):
        model = kind(BASIS).fit(data, "y")
        assert model.unit_ == "subject"
        assert_close(model.selection_, named.selection_, 1e-5)
    table, _ = next(held_out(kind(BASIS, penalty=1.0), cohort, "y", 0))
    assert table.groupby("subject")["fold"].nunique().max() == 1


def test_a_score_on_the_subjects_of_the_fit_is_doubted(paths):
    model, arms = cf.EncodingClassifier(BASIS, penalty=0.01), paths.covariates["arm"]
    with pytest.warns(cf.DataWarning, match="same 'subject' as paths of the fit"):
        split = cross_val_score(model, paths, arms, cv=KFold(3, shuffle=True, random_state=0))
    whole = cross_val_score(model, paths, arms, cv=GroupKFold(3), groups=paths.ids.get_level_values("subject"))
    assert whole.mean() < split.mean()
    assert model.fit(paths, arms).score(paths, arms) > whole.mean()


def test_few_subjects_rarely_give_a_false_period_and_many_give_a_true_one():
    rng, model = np.random.default_rng(34), cf.StateRegression("arm", BASIS, 0)
    with pytest.warns(cf.DataWarning, match="only 12 independent"):
        n_false = sum(len(model.fit(repeated_paths(rng, 12)).differences()) > 0 for _ in range(50))
    assert n_false <= 2
    assert model.fit(repeated_paths(rng, 100, has_effect=True)).differences()["start"].min() == 0
