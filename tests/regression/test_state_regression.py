import zipfile

import numpy as np
import pandas as pd
import pytest
from support import answers, assert_close, cohort, events, plain_integrals, reference

import cfda_jax as cf
from benchmarks.studies import groups


@pytest.fixture(scope="module")
def paths():
    rng = np.random.default_rng(0)
    return cohort(90, weighted=True).with_covariates(
        {"x": rng.normal(size=90), "g": rng.choice(list("uvw"), 90), "home": np.arange(90) // 3}
    )


def summary(model):
    return np.concatenate(
        [np.ravel(own(term, [1, 3.3])) for term in model.terms_ for own in (model.effect, model.standard_errors)]
        + [model.anova_.to_numpy().ravel()]
    )


def fit(paths, formula="x + g", **options):
    return cf.StateRegression(formula, cf.BSpline(5), 99, 0, **options).fit(paths)


def test_biofam_agrees_with_traminer_and_lm():
    expected, lives = (
        answers("biofam_wide"),
        cf.read(reference("data/biofam_wide.csv"), inclusive=True, covariates=["sex", "birthyr"]),
    )
    model = cf.StateRegression("sex + birthyr", cf.Step(16)).fit(lives)
    for name in ("pseudo_r2", "pseudo_f"):
        np.testing.assert_allclose(model.anova_[name], list(expected[name].values()), rtol=1e-8)
    for method, name in ((model.effect, "effects"), (model.standard_errors, "hc0_errors")):
        np.testing.assert_allclose(
            [method(term, 25)[6].item() for term in model.terms_],
            list(expected["state_6_at_25"][name].values()),
            rtol=1e-8,
        )


@pytest.mark.parametrize("unit", [None, "home"])
def test_weighted_least_squares_and_the_sandwich(paths, unit):
    model, (V, U) = fit(paths.with_design("sampling", unit)), plain_integrals(paths, cf.BSpline(5))
    y = V @ np.linalg.solve(U[0].sum(axis=0), model.basis_(2.0))
    X = np.column_stack([np.ones(90), paths.covariates["x"], *(paths.covariates["g"] == own for own in "vw")])
    hat = np.linalg.solve((X.T * paths.weights) @ X, X.T * paths.weights)
    parts = (hat[..., None] * (y - X @ hat @ y)).reshape(4, 30 if unit else 90, -1, 4).sum(axis=2)
    assert model.terms_ == ["Intercept", "x", "g[T.v]", "g[T.w]"]
    assert_close([model.effect(term, 2).iloc[0] for term in model.terms_], hat @ y)
    assert_close([model.standard_errors(term, 2).iloc[0] for term in model.terms_], np.linalg.norm(parts, axis=1))
    assert_close(model.predict(paths.covariates, [2])[:, 0], X @ hat @ y)


def test_streams_files_and_the_scale_of_weights_change_nothing(paths, tmp_path):
    formula = "center(x) * g + bs(home, df=4)"
    table = paths.to_events().join(paths.covariates, on="id").eval("weight = 1000 * weight")
    table.to_csv(tmp_path / "x.csv", index=False)
    (
        model := fit(
            cf.scan(tmp_path / "x.csv", batch_size=50, weight="weight", covariates=["x", "g", "home"]), formula
        )
    ).save(tmp_path / "m")
    assert_close(summary(model), summary(fit(paths, formula)), 1e-9)
    assert_close(cf.load(tmp_path / "m").predict(paths[:1], [1]), model.predict(paths, [1])[:1])


def test_a_frequency_is_so_many_individuals(paths):
    counts = np.arange(90) % 3 + 1
    table = paths.to_events().assign(weight=lambda own: counts[own["id"]])
    whole = [
        cf.Trajectories.from_events(table, weight=name).with_covariates(paths.covariates) for name in ("weight", None)
    ]
    counted, repeated = fit(whole[0].with_design("frequency")), fit(whole[1][np.repeat(np.arange(90), counts)])
    assert_close(summary(counted)[:-9], summary(repeated)[:-9])
    assert_close(counted.anova_["pseudo_f"], repeated.anova_["pseudo_f"])


def test_pseudo_values_recover_an_effect_under_censoring():
    model = cf.StateRegression("treated", cf.Step(2)).fit(
        groups.cohort("censored", np.random.default_rng(0), 8000, 0.15)
    )
    assert model.observed_ < 0.85
    assert (
        np.abs(model.effect("treated", [2, 8]) - [0.15, -0.15, 0]) < 3 * model.standard_errors("treated", [2, 8])
    ).all(axis=None)


@pytest.mark.parametrize("design", ["1 to 9", "censored", "weights", "subjects"])
@pytest.mark.slow
def test_the_level_and_the_coverage(design):
    rejected, covered = groups.rejections_and_coverage(design, 80)
    # Within the noise of 80 cohorts. The study has 1,000.
    assert (rejected <= 0.125, 0.87 <= covered <= 0.99) == (True, True)


def test_a_real_effect_is_found():
    assert groups.rejections_and_coverage("plain", 10, 0.15)[0] == 1


@pytest.mark.parametrize(
    "formula",
    [
        "I(__import__('os'))",
        "{x.__class__}",
        "np.load('x')",
        "I(x[0])",
        "{(lambda: 1)()}",
        "I(9**9**9)",
        "bs(x, df=10000000)",
        """C(g, Treatment('u")+1#'))""",
        "scale(x, _state=x)",
        "I('a' * 9)",
        "Q('x')",
    ],
)
def test_a_formula_runs_no_code(paths, formula):
    with pytest.raises(cf.DataError, match="formula"):
        fit(paths, formula)


def test_nor_does_a_formula_from_a_file(paths, tmp_path):
    fit(paths, "x").save(tmp_path / "m")
    with zipfile.ZipFile(tmp_path / "m") as source, zipfile.ZipFile(tmp_path / "bad", "w") as target:
        for member in source.namelist():
            target.writestr(member, source.read(member).replace(b'"text": "x"', b'"text": "I(print(x))"'))
    with pytest.raises(cf.DataError, match="cannot hold 'print"):
        cf.load(tmp_path / "bad").predict({"x": 1}, [1])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + I(2 * x + 1)", r"collinear: 'I.*' follows from 'x'"),
        ("y", "needs 'y'.*'x', 'g'"),
        ("x ~ g", "several parts"),
        ("0 + g", "no intercept"),
        ("log(x)", "infinite value"),
        ("x +", "cannot be read"),
    ],
)
def test_bad_formulas(paths, formula, message):
    with pytest.raises(cf.DataError, match=message):
        fit(paths, formula)


@pytest.mark.parametrize(("formula", "new"), [("g", {"g": "z"}), ("C(home // 10)", {"home": 99})])
def test_unseen_levels(paths, formula, new):
    with pytest.raises(cf.DataError, match="never saw"):
        fit(paths, formula).predict(new, [1])


def test_missing_covariates_are_refused_or_counted(paths):
    holed = paths.with_covariates(paths.covariates["x"].mask(paths.ids < 7))
    with pytest.raises(cf.DataError, match=r"7 of 90 individuals lack 'x'.*drop"):
        fit(holed)
    with pytest.warns(cf.DataWarning, match="7 individuals lack"):
        model = fit(holed, missing="drop")
    assert (model.n_dropped_, model.n_paths_) == (7, 83)
    assert_close(summary(model), summary(fit(paths[7:])))


def test_covariates_follow_their_individuals(paths):
    kept = paths[::-2].cut(3).censor(2)
    pd.testing.assert_frame_equal(kept.covariates, paths.covariates.loc[kept.ids])
    pd.testing.assert_frame_equal(
        paths.with_covariates(paths.covariates.iloc[::-1].reset_index()).covariates, paths.covariates
    )
    with pytest.raises(cf.DataError, match="'time' changes within"):
        cf.Trajectories.from_events(events(), covariates=["time"])
    with pytest.raises(cf.DataError, match="unit 'ward' is neither"):
        paths.with_design(unit="ward")
