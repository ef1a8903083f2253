"""Calls as users of pandas, matplotlib and scikit-learn make them."""

import pickle

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks
from support import assert_close, events, paths_of
from threadpoolctl import threadpool_info

import cfda_jax as cf
from cfda_jax.engine.runner import serial_blas
from cfda_jax.plot import fonts

PATHS = cf.Trajectories.from_wide(pd.DataFrame([list("abb"), list("aab"), list("aaa")], ["p", "q", "r"]))
AGE = pd.Series({"r": 70, "p": 50, "q": 40})


def rows_of(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def pixels(ax):
    ax.figure.canvas.draw()
    return np.array(ax.figure.canvas.buffer_rgba())


def test_a_series_goes_by_id_unless_its_index_is_the_default():
    assert (list(PATHS[AGE > 65].ids), list(PATHS[(AGE > 65).reset_index(drop=True)].ids)) == (["r"], ["p"])
    assert rows_of(cf.plot.paths(PATHS, sort=AGE)) == ["q", "p", "r"]
    level = pd.Categorical(["low", "mid", "high"], ["low", "mid", "high"])
    assert rows_of(cf.plot.paths(PATHS, sort=level)) == ["p", "q", "r"]
    assert cf.curves.DenseCurves(np.eye(3), ids=PATHS.ids, groups=AGE).groups.tolist() == [50, 40, 70]
    assert cf.Ward(1).fit(pd.DataFrame([0, 0, 16], PATHS.ids), sample_weight=AGE).cluster_centers_[
        0, 0
    ] == pytest.approx(7)
    for call in (lambda own: PATHS[own > 1], lambda own: cf.plot.paths(PATHS, own)):
        with pytest.raises(cf.DataError, match="lacks ids 'q'"):
            call(AGE.rename({"q": "x"}))


@pytest.mark.parametrize(
    "colors", [["red", "k"], ("r", (0, 0, 0)), np.array([[1, 0, 0], [0, 0, 0]]), pd.Series({"b": "k", "a": "r"})]
)
def test_colours_in_any_form(colors):
    assert (
        pixels(cf.plot.paths(PATHS, colors=colors)) == pixels(cf.plot.paths(PATHS, colors={"a": "r", "b": "k"}))
    ).all()


def test_bad_colours_are_not_ignored():
    with pytest.raises(cf.DataError, match="1 colors for 2"):
        cf.plot.paths(PATHS, colors=["red"])
    with pytest.warns(cf.DataWarning, match="'A', which is no state"):
        cf.plot.paths(PATHS, colors={"A": "red"})


@pytest.mark.parametrize("end", [2, 4])
def test_the_state_that_a_path_ends_in_shows(end):
    first, second = (cf.plot.paths(paths_of(f"0 a, {end} {last}; 0 a, 4 a", states="abc")) for last in "bc")
    assert (pixels(first) != pixels(second)).any()


def test_a_cluster_that_stays_has_no_arrows():
    paths = paths_of(";".join([",".join(f"{t} {'abc'[t % 3]}" for t in range(9))] * 20 + ["0 a, 30 a"] * 10))
    model = cf.MarkovMixture(2, "exponential", random_state=0).fit(paths)
    assert [len(cf.plot.transition_graph(model, cluster).patches) for cluster in (0, 1)] == [3, 0]


@pytest.mark.parametrize("plot", ["paths", "state_probabilities", "time_spent", "durations", "aalen_johansen"])
def test_subfigures(plot):
    ax = plt.figure().subfigures(1, 2)[0].subplots()
    assert getattr(cf.plot, plot)(PATHS, ax=ax) is ax


@pytest.mark.filterwarnings("error:Glyph")
@pytest.mark.parametrize("plot", ["paths", "time_spent", "transition_graph"])
def test_labels_in_other_scripts(plot):
    if not any(fonts._has_letter(path, "한") for path in fonts._installed_fonts()):
        pytest.skip("no font has Chinese, Japanese and Korean")
    first, second = (getattr(cf.plot, plot)(PATHS.recode({"a": name, "b": "한국"})) for name in ("入院", "退院"))
    assert (pixels(first) != pixels(second)).any()


def test_probabilities_of_a_stiff_chain():
    chain = cf.MarkovChain().fit(paths_of("0 a, 1e-6 b, 1e7 a, 10000000.000001 c, 2e7 b, 3e7 b"))
    assert_close(chain.state_probabilities([1e10]), [[0, 0.8, 0.2]], 1e-9)


def test_a_shuffled_split_of_rows_is_refused():
    table = events(50)
    with pytest.raises(cf.DataError, match="To split the individuals"):
        cf.describe.summary(table.iloc[next(KFold(5, shuffle=True, random_state=0).split(table))[0]])
    assert cf.describe.summary(table[(table["time"] < 4) & (table["id"] % 3 > 0)])["individuals"] == 33


@parametrize_with_checks([cf.Ward()])
def test_ward_is_a_scikit_learn_estimator(estimator, check):
    check(estimator)


def test_ward_minds_column_names(tmp_path):
    check_dataframe_column_names_consistency("Ward", cf.Ward())
    cf.Ward().fit(scores := pd.DataFrame({"x": [0, 1, 5], "y": [1, 0, 0]})).save(tmp_path / "m")
    with pytest.raises(cf.DataError, match="same order"):
        cf.load(tmp_path / "m").predict(scores[["y", "x"]])


def test_devices_can_be_pickled():
    assert pickle.loads(pickle.dumps(cf.Compute(devices=jax.devices()))).devices == jax.devices()


def test_overlapping_fits_give_blas_its_threads_back():
    threads, first, second = threadpool_info(), serial_blas(), serial_blas()
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None), second.__exit__(None, None, None)
    assert threadpool_info() == threads
