import html
from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression, Ridge
from support import assert_close, cohort, paths_of, plain_integrals

import cfda_jax as cf
from benchmarks.measure import busy
from benchmarks.studies import censoring
from cfda_jax.cli.app import main
from cfda_jax.prediction.jumps import MAX_JUMPS

FLAT = cf.Step(1)
NOISE = np.random.default_rng(0).normal(size=300)
PATHS = cohort(300, most=14, weighted=True)


def plain_counts(paths, jumps):
    by_path = [Counter(pairwise(path["state"])) for _, path in paths.to_events().groupby("id", sort=False)]
    return np.array([[counts[jump] for jump in jumps] for counts in by_path], float)


def model_counts(model, paths):
    counts = model._jump_counts(model._conform(cf.cohort.sources.as_records(paths)))
    return pd.DataFrame(counts, columns=model.jump_effects_.index)


NUMBERS = 2 * np.log1p(plain_counts(PATHS, [("a", "b")])[:, 0]) + 0.5 * NOISE


def scaled_features(model):
    """Give features for which both penalties are the sum of the coefficients' squares."""
    time = plain_integrals(PATHS, FLAT)[0].reshape(len(PATHS), -1) / 6
    jumps = np.log1p(plain_counts(PATHS, model.jump_effects_.index))
    return np.hstack([time / np.sqrt(model.penalty_), jumps / np.sqrt(model.jump_penalty_)])


def test_the_regressor_is_a_ridge_with_two_penalties():
    model = cf.EncodingRegressor(FLAT).fit(PATHS, NUMBERS)
    features = scaled_features(model)
    theirs = Ridge(PATHS.weights.sum()).fit(features, NUMBERS, PATHS.weights)
    assert_close(model.predict(PATHS), theirs.predict(features), 1e-8)
    assert len(model.jump_effects_) == 12
    assert model.jump_effects_.loc[("a", "b"), "effect"] == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize(("penalty", "edges"), [("auto", [0.7]), (0.01, [0.2, 1.4])])
def test_the_classifier_is_a_logistic_regression_with_two_penalties(penalty, edges):
    classes = np.digitize(NUMBERS, edges)
    model = cf.EncodingClassifier(FLAT, penalty).fit(PATHS, classes)
    features = scaled_features(model)
    theirs = LogisticRegression(C=1 / PATHS.weights.sum(), tol=1e-10, max_iter=5000)
    theirs.fit(features, classes, PATHS.weights)
    assert_close(model.predict_proba(PATHS), theirs.predict_proba(features), 1e-3)
    assert model.jump_effects_.iloc[:, -1].idxmax() == ("a", "b")


@pytest.mark.parametrize("kind", [cf.EncodingRegressor, cf.EncodingClassifier])
def test_jumps_that_tell_nothing_are_switched_off(kind):
    outcomes = cf.describe.time_spent(PATHS)["a"] + NOISE
    if kind is cf.EncodingClassifier:
        outcomes = outcomes > 1.5
    model, plain = (kind(FLAT, jumps=jumps).fit(PATHS, outcomes) for jumps in (True, False))
    assert model.jump_penalty_ == np.inf
    assert not model.jump_effects_.to_numpy().any()
    assert plain.jump_effects_.empty
    assert_close(model.coefficients_, plain.coefficients_, 1e-5)


@pytest.mark.parametrize("outcomes", [NUMBERS > 0.7, cf.describe.time_spent(PATHS)["a"] + NOISE > 1.5])
def test_penalties_that_were_chosen_on_a_sample_are_fitted_to_everyone(outcomes, monkeypatch):
    monkeypatch.setattr("cfda_jax.prediction.classifier._thinning", lambda training: 2)
    model = cf.EncodingClassifier(FLAT).fit(PATHS, outcomes)
    features = scaled_features(model)
    theirs = LogisticRegression(C=1 / PATHS.weights.sum(), tol=1e-10, max_iter=5000)
    assert_close(
        model.predict_proba(PATHS), theirs.fit(features, outcomes, PATHS.weights).predict_proba(features), 1e-3
    )


def test_streams_blocks_and_devices_give_the_same_fit(monkeypatch):
    model = cf.EncodingRegressor(FLAT)
    expected = clone(model).fit(PATHS, NUMBERS).jump_effects_
    monkeypatch.setattr("cfda_jax.prediction.training.NUMBERS_AT_ONCE", 2048)
    for paths in [PATHS[:70], PATHS[70:]], PATHS.to_device():
        assert_close(clone(model).fit(paths, NUMBERS).jump_effects_, expected, 1e-8)


def test_repeats_and_unseen_jumps_count_for_nothing():
    paths = paths_of("; ".join(["0 a, 2 b, 4 c, 6 c", "0 a, 2 b, 3 a, 4 c, 6 c", "0 a, 3 a, 6 a"] * 10))
    model = cf.EncodingRegressor(FLAT).fit(paths, np.tile([1.0, 2, 0], 10))
    counts = model_counts(model, paths_of("0 a, 1 a, 2 b, 3 b, 4 a, 6 b; 0 c, 1 b, 6 b"))
    assert counts.columns.tolist() == [("a", "b"), ("a", "c"), ("b", "a"), ("b", "c")]
    assert counts.to_numpy().tolist() == [[2, 0, 1, 0], [0, 0, 0, 0]]

    spells = {"id": [1, 1, 1], "start": [0, 1, 4], "end": [1, 3, 6], "state": ["a", "b", "a"]}
    with_gap = cf.Trajectories.from_spells(spells).censor(6, gaps="empty")
    assert model_counts(model, with_gap).to_numpy().tolist() == [[1, 0, 0, 0]]
    with pytest.raises(cf.DataError, match=r"states overlap \(id 1\)"):
        model_counts(model, cf.Trajectories.from_spells(spells | {"end": [2, 4, 6]}))


def test_each_channel_has_its_own_jumps():
    one, other = (cohort(300, seed, most=14) for seed in range(2))
    both = cf.Trajectories.combine({"one": one, "two": other})
    counts = model_counts(cf.EncodingRegressor(FLAT).fit(both, NUMBERS), both)
    assert counts.shape == (300, 24)
    assert_close(counts["one:a", "one:b"], plain_counts(one, [("a", "b")])[:, 0])
    assert_close(counts["two:d", "two:c"], plain_counts(other, [("d", "c")])[:, 0])


def test_overlapping_states_jump_on_and_off():
    spells = pd.DataFrame({"start": [0, 1, 2, 3, 5], "end": [2, 4, 3, 3.5, 6], "state": list("pqppp")})
    table = pd.concat(spells.iloc[: 2 + person % 4].assign(id=person) for person in range(20))
    paths = cf.Trajectories.from_spells(table, window=(0, 6))
    counts = model_counts(cf.EncodingRegressor(FLAT).fit(paths, NOISE[:20]), paths)
    none = "(no state)"
    assert counts.iloc[3].to_dict() == {("p", none): 1, (none, "p"): 1, ("q", none): 1, (none, "q"): 1}


@pytest.mark.slow
@pytest.mark.parametrize("design", ["follow-up", "late entry", "long gap", "skipped waves"])
def test_unknown_time_has_the_expected_counts(design):
    rng = np.random.default_rng(0)
    whole = censoring.whole_cohort(2000, False, rng, cells=design == "skipped waves", speeds=censoring.ALIKE).cut(12)
    paths = censoring.censored(censoring.hidden(whole, design, rng))
    model = cf.EncodingRegressor(FLAT, 1.0).fit(paths, rng.normal(size=2000))
    expected = model_counts(model, paths).to_numpy()
    true = plain_counts(whole, model.jump_effects_.index)
    is_whole = np.asarray(paths.observed) == 1
    assert_close(expected[is_whole].sum(axis=0), true[is_whole].sum(axis=0))
    assert expected.mean() == pytest.approx(true.mean(), rel=0.04)
    # A conditional mean has the slope 1.
    assert np.polyfit(expected.ravel(), true.ravel(), 1)[0] == pytest.approx(1, abs=0.05)


def test_only_the_commonest_of_many_jumps_are_kept():
    paths = busy(400, 20)
    kept = cf.EncodingRegressor(FLAT, 1.0).fit(paths, np.arange(400.0)).jump_effects_.index
    others = [(x, y) for x in paths.states for y in paths.states if x != y and (x, y) not in kept]
    assert len(kept) == MAX_JUMPS
    assert plain_counts(paths, kept).sum(axis=0).min() >= plain_counts(paths, others).sum(axis=0).max()


def test_paths_that_differ_only_in_their_jumps_are_told_apart():
    paths = paths_of("; ".join(["0 a, 2 b, 4 b", "0 a, 1 b, 2 a, 3 b, 4 b"] * 15))
    is_broken = np.tile([False, True], 15)
    assert cf.EncodingClassifier(FLAT).fit(paths, is_broken).score(paths, is_broken) == 1
    assert cf.EncodingRegressor(FLAT).fit(paths, is_broken).score(paths, is_broken) > 0.99
    with pytest.raises(cf.DataError, match="jumps is 'no'"):
        cf.EncodingRegressor(jumps="no").fit(paths, is_broken)


def report_of(outcomes, folder, *flags):
    table = PATHS.to_events().drop(columns="weight")
    table.assign(y=np.asarray(outcomes)[table["id"]]).to_csv(folder / "paths.csv", index=False)
    assert not main(
        ["predict", str(folder / "paths.csv"), "--outcome=y", "--basis=step:1", f"--out={folder}/r", *flags]
    )
    return html.unescape((folder / "r/report.html").read_text())


@pytest.mark.parametrize(
    ("outcomes", "said"),
    [
        (-NUMBERS, "the predicted y is lower by 1."),
        (np.where(NUMBERS > 0.7, "ill", "well"), "the odds that y is 'ill' rather than 'well' are"),
        (np.array(list("uvw"))[np.digitize(NUMBERS, [0.2, 1.4])], "the odds that y is 'w' rather than 'u' are"),
    ],
)
@pytest.mark.slow
def test_the_report_names_the_one_jump_that_matters(outcomes, said, tmp_path):
    report = report_of(outcomes, tmp_path)
    assert f"With 1 jump from 'a' to 'b' instead of none, {said}" in report
    assert report.count("instead of none") == 1
    written = pd.read_csv(tmp_path / "r/jump_effects.csv", index_col=["from", "to"])
    assert_close(written, cf.load(tmp_path / "r/model.cfda").jump_effects_, 1e-9)


def test_the_report_names_no_jump_that_is_noise_or_was_not_counted(tmp_path):
    assert "so no jump is named" in report_of(cf.describe.time_spent(PATHS)["a"] + NOISE, tmp_path)
    assert "How often the paths jump" not in report_of(NUMBERS, tmp_path, "--no-jumps")
    assert not (tmp_path / "r/jump_effects.csv").exists()
