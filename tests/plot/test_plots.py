import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex, to_rgb
from matplotlib.text import Text
from support import assert_close, cohort, paths_of, two_chains

import cfda_jax as cf
from benchmarks.studies import panels
from cfda_jax.plot import fonts
from cfda_jax.plot.style import PALETTE

AWKWARD = {"a": "<script>", "b": r"$\bad$", "c": "_a", "d": "=1+1"}


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fits():
    paths = two_chains(400, end=4.0).recode(AWKWARD)
    encoding = cf.OptimalEncoding(cf.BSpline(7), 4, 10, random_state=0).fit(paths)
    others = cf.CategoricalMFPCA(cf.BSpline(7), 4), cf.MarkovMixture(range(1, 4), n_init=3, random_state=0)
    return paths, encoding, *(model.fit(paths) for model in others), cf.Ward(3).fit(encoding.transform(paths))


def shown(axes):
    figure = np.ravel(axes)[0].figure
    figure.canvas.draw()
    return "\n".join(text.get_text().replace(r"\$", "$") for text in figure.findobj(Text) if text.get_visible())


def test_plots_of_states_draw_on_the_given_axes_with_labels_as_typed_and_the_same_colours(fits):
    paths, encoding, mfpca, mixture, _ = fits
    calls = [
        (cf.plot.paths, paths, np.arange(400) % 3, True),
        (cf.plot.time_spent, paths),
        (cf.plot.state_probabilities, paths),
        (cf.plot.state_probabilities, paths, None, False, True),
        (cf.plot.transition_graph, paths),
        (cf.plot.transition_graph, mixture, 1),
        (cf.plot.encoding, encoding, 1, True),
        (cf.plot.reconstruction, encoding, paths, 7),
        (cf.plot.importance, mfpca),
    ]
    for function, *arguments in calls:
        ax = plt.subplots()[1]
        assert function(*arguments, ax=ax) is ax
        assert all(label in shown(ax) for label in AWKWARD.values()), function
        for mark, color in zip(ax.get_legend().legend_handles if ax.get_legend() else (), PALETTE, strict=False):
            assert to_hex(mark.get_facecolor() if hasattr(mark, "get_facecolor") else mark.get_color()) == color.lower()


def test_plots_with_several_panels(fits):
    paths, _, mfpca, mixture, _ = fits
    for axes, count in (
        (cf.plot.variation(mfpca), 4),
        (cf.plot.cluster_graphs(mixture), 2),
        (cf.plot.sojourns(mixture, paths), 3),
    ):
        assert (len(axes), r"$\bad$" in shown(axes)) == (count, True)


def test_plots_show_the_models_numbers(fits):
    paths, encoding, _, mixture, ward = fits
    assert_close(
        [bar.get_height() for bar in cf.plot.eigenvalues(encoding, True, True).patches],
        encoding.explained_variance_ratio_.cumsum(),
    )
    assert_close(
        cf.plot.scores(encoding, paths, (2, 0), labels=True).collections[0].get_offsets(),
        encoding.transform(paths)[:, [2, 0]],
    )
    assert_close(cf.plot.bic(mixture).lines[0].get_ydata(), mixture.selection_["bic"])
    assert sum(int(label.get_text()) for label in cf.plot.dendrogram(ward).get_xticklabels()) == 400
    assert cf.plot.jump_counts(paths).patches[0].get_data().values.sum() == 400
    assert cf.plot.durations(cf.simulate.discharge_letters(2000)).get_xscale() == "log"


def test_the_index_plot_has_each_state_where_it_holds():
    image = cf.plot.paths(paths_of("0 a, 1 b, 4 b; 0 b, 2 b"), sort=[2, 1]).images[0].get_array()
    a, b, nothing = to_rgb(PALETTE[0]), to_rgb(PALETTE[1]), (1, 1, 1)
    assert_close(image[:, [90, 270, 630], :3], [[b, b, nothing], [a, b, b]], 1e-6)


def test_large_cohorts_are_rasters():
    paths, scores = cf.simulate.birth_death(20_000, 0), np.random.default_rng(0).normal(size=(20_000, 2))
    for ax in (cf.plot.paths(paths), cf.plot.scores(scores), cf.plot.scores(scores, groups=scores[:, 0] > 0)):
        assert (len(ax.images), len(ax.get_children()) < 20) == (1, True)


def test_twenty_long_labels_stay_inside_the_figure():
    labels = [f"A rather long name for the state number {number}" for number in range(20)]
    paths = cf.simulate.markov(100, (1 - np.eye(20)) / 19, 1, 5, np.ones(20) / 20, labels, random_state=0)
    ax = cf.plot.state_probabilities(paths)
    shown(ax)
    box = ax.get_legend().get_window_extent()
    assert all(ax.figure.bbox.contains(*corner) for corner in box.corners())
    assert ax.get_position().width > 0.5


def test_curves_and_their_tree():
    curves = cf.curves.karhunen_loeve(80, n_functions=2, centers=[[-8, 0], [8, 0]], random_state=0)
    images = cf.curves.DenseCurves(curves.values[:, :100].reshape(80, 10, 10))
    axes = cf.plot.curves(
        cf.curves.MultivariateCurves({"$lab$": cf.curves.sparsify(curves, 0.1), "scan": images, "care": cohort(80)})
    )
    assert (len(axes[0].collections[0].get_paths()), "$lab$" in shown(axes)) == (80, True)
    assert "80" in shown(cf.plot.tree(cf.curves.FCUBT(random_state=0).fit(curves)))


def test_a_log_time_axis_has_the_users_unit_and_no_curve_is_clipped():
    paths = cf.simulate.discharge_letters(3000).warp_time(np.log1p).cut(18.5)
    ax = cf.plot.encoding(model := cf.OptimalEncoding(n_components=3).fit(paths), 2)
    assert {"1 min", "1 h", "1 day"} <= set(shown(ax).split("\n")) & set(shown(cf.plot.paths(paths)).split("\n"))
    values = model.encoding(np.linspace(0, 18.5, 401), 2)
    assert ax.get_ylim()[0] <= values.min(axis=None) < values.max(axis=None) <= ax.get_ylim()[1]


def test_plots_of_covariates_steps_and_tastings_show_their_numbers(fits):
    paths = fits[0].with_covariates({"x": np.arange(400) % 2})
    regression, chain = cf.StateRegression("x").fit(paths), cf.MarkovChain(formula="x").fit(paths)
    times, values = cf.plot.effects(regression, "x").lines[1].get_data()
    assert_close(values, regression.effect("x", times).iloc[:, 0])
    assert_close(
        [bar.lines[0].get_xdata()[0] for bar in cf.plot.hazard_ratios(chain).containers],
        chain.hazard_ratios()["hazard_ratio"],
    )
    times, values = cf.plot.chain_fit(chain, paths).lines[1].get_data()
    assert_close(values, sum(chain.state_probabilities(times, {"x": x}).iloc[:, 0] for x in (0, 1)) / 2, 0.01)
    assert cf.plot.steps(paths_of("0 a, 1 c, 2 b")).lines[0].get_xydata().tolist() == [
        [0, 0],
        [1, 0],
        [1, 2],
        [2, 2],
        [2, 1],
    ]
    assert cf.plot.dominance(paths).lines[-1].get_ydata()[0] == 0.25


def test_true_states_shows_what_was_seen_and_what_is_inferred():
    paths = panels.patients("misread", 500, np.random.default_rng(0), 6)
    model = panels.chain("misread").fit(paths)
    table = model.true_states(paths)
    seen = paths.to_events().set_index(["id", "time"])["state"].astype(int)
    person = (seen != table["most_likely"]).idxmax()[0]
    ax = cf.plot.true_states(model, paths, person)
    assert [list(line.get_ydata()) for line in ax.lines] == [list(table.loc[person, "most_likely"]), list(seen[person])]
    areas = np.transpose([dots.get_sizes() for dots in ax.collections])
    assert_close(areas / areas[0].sum(), table.loc[person].iloc[:, 1:])
    with pytest.raises(cf.DataError, match="Choose one"):
        cf.plot.true_states(model, paths)


def test_the_fitted_sojourns_meet_the_bars_although_long_stays_are_cut_off():
    paths = cf.simulate.markov(4000, [[0, 1], [1, 0]], [0.5, 0.5], 2, random_state=0)
    ax = cf.plot.sojourns(cf.MarkovMixture(1, "exponential").fit(paths), paths)[0]
    seen = ax.patches[0].get_data().values.reshape(4, -1).sum(axis=1)
    fitted = ax.lines[-1].get_ydata().reshape(4, -1).sum(axis=1)
    assert (np.abs(seen - fitted) < 3 * np.sqrt(fitted)).all()


@pytest.mark.filterwarnings("error:Glyph")
def test_a_letter_that_the_font_lacks_is_drawn_wherever_a_label_stands(monkeypatch, caplog):
    letter = "\N{MATHEMATICAL BOLD CAPITAL A}"
    # matplotlib brings this font with it. It has the letter, and the default font does not.
    monkeypatch.setattr(fonts, "_installed_fonts", lambda: [f"{matplotlib.get_data_path()}/fonts/ttf/STIXGeneral.ttf"])
    settings = dict(matplotlib.rcParams)
    paths = two_chains(400, end=4.0).recode({"a": letter}).with_covariates({"x": ["a", letter] * 200})
    mfpca = cf.CategoricalMFPCA(cf.BSpline(7), 4).fit(paths)
    image = cf.curves.DenseCurves(np.ones((1, 2, 2)), ids=[letter])
    for axes in (
        cf.plot.paths(paths, [letter] * 400),
        cf.plot.time_spent(paths),
        cf.plot.aalen_johansen(paths),
        cf.plot.transition_graph(paths),
        cf.plot.flow(paths),
        cf.plot.variation(mfpca),
        cf.plot.hazard_ratios(cf.MarkovChain(formula="x").fit(paths)),
        cf.plot.scores(pd.DataFrame(np.eye(2), [letter, "b"]), labels=True),
        cf.plot.curves(cf.curves.MultivariateCurves({letter: image})),
    ):
        assert letter in shown(axes)
    assert "findfont" not in caplog.text
    assert dict(matplotlib.rcParams) == settings


def test_a_box_shows_the_weighted_quantiles_and_the_mean():
    times = np.arange(1.0, 11.0)
    weights = np.array([1, 1, 1, 1, 1, 1, 1, 1, 1, 12])
    events = paths_of("; ".join(f"0 a, {time} b, 20 b" for time in times)).to_events()
    paths = cf.Trajectories.from_events(events.assign(weight=weights[events["id"]]), weight="weight")
    ax = cf.plot.time_spent(paths)
    repeated = times.repeat(weights)
    box = ax.patches[0]
    assert_close([box.get_x(), box.get_x() + box.get_width()], repeated[[5, 15]])
    whiskers, _, medians, _ = ax.collections
    assert_close(whiskers.get_segments()[0][:, 0], repeated[[1, 19]])
    assert_close(medians.get_segments()[1][:, 0], [10, 10])
    assert_close(ax.lines[0].get_xdata(), [repeated.mean(), 20 - repeated.mean()])
