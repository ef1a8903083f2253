import itertools

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from support import assert_close

import cfda_jax as cf
from benchmarks.studies import censoring as study

KINDS = cf.OptimalEncoding, cf.CategoricalMFPCA


@pytest.fixture(scope="module")
def paths():
    rng = np.random.default_rng(0)
    return study.censored(study.hidden(study.whole_cohort(800, True, rng), "follow-up", rng))


@pytest.mark.parametrize("design", study.DESIGNS)
@pytest.mark.slow
def test_eigenvalues_are_unbiased_and_predictions_beat_prolonging(design):
    assert np.abs(study.bias(design, True, 1, 40_000)).max() < 0.03
    gain, calibration = study.prediction(design, True)
    assert gain < 0.8
    assert calibration.min() > 0.8
    # The errors allow for whole stays inside a gap, and that design has none.
    assert calibration.max() < 1.2 or design == "gaps at the jumps"


def test_score_errors_are_the_real_ones_in_a_markov_chain():
    assert np.abs(study.prediction("by state", True, 40_000, study.ALIKE)[1] - 1).max() < 0.04


@pytest.mark.slow
def test_everyone_is_better_than_the_whole_paths_alone():
    assert study.against_whole_paths_only(4).max() < 0.8


@pytest.mark.filterwarnings("ignore:The eigenvalues of")
@pytest.mark.slow
def test_bootstrap_errors_are_the_spread_over_cohorts():
    rng = np.random.default_rng(5)
    cohorts = [study.censored(study.hidden(study.whole_cohort(700, False, rng), "follow-up", rng)) for _ in range(50)]
    spread = np.std([study.encoding(own).eigenvalues_ for own in cohorts], axis=0)
    np.testing.assert_allclose(
        np.mean([study.encoding(own, 15).eigenvalue_errors_ for own in cohorts[:8]], axis=0), spread, rtol=0.3
    )


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_hidden_changes_nothing_and_one_path_little(kind):
    whole = study.whole_cohort(10_000, True, np.random.default_rng(0))
    plain = kind(cf.BSpline(8), 3).fit(whole)
    assert_close(kind(cf.BSpline(8), 3).fit_transform(whole.censor(12)), plain.transform(whole))
    one = study.seen_during(whole, (0, np.where(np.arange(10_000) == 0, 5, 12))).censor(12)
    np.testing.assert_allclose(kind(cf.BSpline(8), 3).fit(one).eigenvalues_, plain.eigenvalues_, rtol=1e-3)


def test_on_a_lattice_the_moments_are_exact():
    """A copy of everyone that is lost at once adds nothing."""
    table = study.whole_cohort(300, True, np.random.default_rng(0)).to_wide(range(13))
    copies = table.mask(np.tile(np.arange(13) > 0, (300, 1))).set_axis(table.index + 300)
    both, whole = cf.Trajectories.from_wide(pd.concat([table, copies])).censor(12), cf.Trajectories.from_wide(table)
    for kind in KINDS:
        ours, plain = (kind(cf.BSpline(6), 5).fit(own) for own in (both, whole))
        assert_close(ours.G_, plain.G_)
        assert_close(ours.explained_variance_ratio_, plain.explained_variance_ratio_, 1e-8)
        assert_close(ours.transform(whole), plain.transform(whole), 1e-7)


@pytest.mark.slow
def test_channels_and_overlaps_are_processes_of_their_own():
    rng = np.random.default_rng(0)
    job = study.whole_cohort(6000, False, rng)
    channels = {"job": job, "copy": job.recode({"c": "b"}), "home": study.whole_cohort(6000, False, rng)}
    whole = cf.Trajectories.combine(channels)
    apart = cf.Trajectories.combine(
        {name: study.hidden(own, "follow-up", rng).censor(12) for name, own in channels.items()}
    )
    together = study.hidden(whole, "follow-up", rng).censor(12, gaps="empty")
    plain = cf.CategoricalMFPCA(cf.BSpline(5), 3).fit(whole)
    for own in (apart, together):
        model = cf.CategoricalMFPCA(cf.BSpline(5), 3).fit(own)
        np.testing.assert_allclose(model.eigenvalues_, plain.eigenvalues_, rtol=0.04)
        assert abs(np.corrcoef(model.transform(own)[:, 0], plain.transform(whole)[:, 0])[0, 1]) > 0.85


def test_weights_streams_and_files(paths, tmp_path):
    model, table = study.encoding(paths, 5), paths.to_events()
    streamed = study.encoding([paths[:100], paths[100:]], 5)
    assert_close(streamed.eigenvalues_, model.eigenvalues_)
    assert_close(streamed.eigenvalue_errors_, model.eigenvalue_errors_, 1e-8)
    scaled = cf.Trajectories.from_events(table.assign(w=7.0), weight="w").censor(12)
    assert_close(study.encoding(scaled).eigenvalues_, model.eigenvalues_)
    model.save(tmp_path / "m")
    np.testing.assert_array_equal(cf.load(tmp_path / "m").score_errors(paths), model.score_errors(paths))
    assert ((model.score_errors(paths) == 0).all(axis=1) >= (paths.observed == 1)).all()


@pytest.mark.slow
def test_predictions_are_the_moments_of_all_completions():
    table = study.whole_cohort(500, False, np.random.default_rng(0)).to_wide([0, 3, 6, 9, 12])
    whole = cf.Trajectories.from_wide(table)
    model, chain = cf.OptimalEncoding(cf.BSpline(4), 2).fit(whole), cf.AalenJohansen().fit(whole)
    rows = pd.DataFrame(itertools.product("abc", repeat=5), columns=table.columns)
    chances = chain.probabilities(0).iloc[0][rows[0]].to_numpy(copy=True)
    for start in (0, 3, 6, 9):
        chances *= (
            chain.transition_probabilities(start, start + 3)
            .stack()[zip(rows[start], rows[start + 3], strict=True)]
            .to_numpy()
        )
    mfpca = cf.CategoricalMFPCA(cf.BSpline(4), 2).fit(whole)
    scores = model.transform(cf.Trajectories.from_wide(rows))
    distances = mfpca.outlyingness(cf.Trajectories.from_wide(rows))
    for seen in (["a", "b", None, None, None], [None, "c", "a", "a", "b"], ["a", None, None, "b", None]):
        fits = chances * ((rows == seen) | pd.isna(seen)).all(axis=1).to_numpy()
        mean = np.average(scores, axis=0, weights=fits)
        new = cf.Trajectories.from_wide(pd.DataFrame([seen], columns=table.columns)).censor(12, 0)
        assert_close(model.transform(new)[0], mean, 1e-8)
        assert_close(model.score_errors(new)[0] ** 2, np.average((scores - mean) ** 2, axis=0, weights=fits), 1e-8)
        assert_close(mfpca.outlyingness(new), [np.average(distances, weights=fits)], 1e-8)


def test_what_cannot_serve_unknown_time_refuses_it(paths):
    for call in (cf.Trajectories.pad, cf.CategoricalMFPCA(cf.Step(3), 2).partial_fit):
        with pytest.raises(cf.DataError, match="needs whole paths"):
            call(paths)


def reweighted(paths, weights):
    table = paths.to_events()
    return study.censored(cf.Trajectories.from_events(table.assign(w=weights[table["id"]]), weight="w"))


@pytest.mark.parametrize(
    "model", [cf.OptimalEncoding(cf.BSpline(8), 3), cf.CategoricalMFPCA(cf.Step(3), 2, "variance")]
)
@pytest.mark.slow
def test_influence_is_the_slope_of_a_refit(paths, model):
    direction = np.random.default_rng(0).normal(size=len(paths))
    lower, upper = (clone(model).fit(reweighted(paths, 1 + step * direction)).eigenvalues_ for step in (-1e-4, 1e-4))
    model = clone(model).fit(paths)
    assert_close(direction @ np.asarray(model.influence(paths)), (upper - lower) / 2e-4, 1e-5)
    with pytest.raises(cf.DataError, match="not the paths of the fit"):
        model.influence(paths[:400])


@pytest.mark.slow
def test_learned_knots_explain_more(paths):
    learned = cf.learn_knots(paths, cf.Step(3), 2, n_steps=10)
    before, after = (cf.OptimalEncoding(basis, 2).fit(paths).eigenvalues_.sum() for basis in (cf.Step(3), learned))
    assert after > 1.002 * before


def test_frequencies_are_repeats():
    table = study.hidden(study.whole_cohort(300, True, np.random.default_rng(0)), "by state", np.random.default_rng(1))
    table = table.to_spells().assign(w=lambda spells: spells["id"] % 3 + 1)
    copies = pd.concat([table[table["w"] > copy].assign(id=table["id"] * 10 + copy, w=1) for copy in range(3)])
    cohorts = (cf.Trajectories.from_spells(spells, weight="w").with_design("frequency") for spells in (table, copies))
    weighted, repeated = (study.encoding(study.censored(paths)).eigenvalues_ for paths in cohorts)
    assert_close(weighted, repeated, 1e-9)
