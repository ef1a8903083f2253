"""A blank cell is unknown time, without a call of `censor`."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close

import cfda_jax as cf
from cfda_jax.cli.app import main

TIMES = range(7)


@pytest.fixture(scope="module")
def wide():
    """A panel in which a fifth of the cells is blank, at the ends of the rows too."""
    paths = cf.simulate.markov(300, [[0, 1], [1, 0]], [0.2, 0.3], end=6, states=["a", "b"], random_state=0)
    table = paths.to_wide(TIMES).astype(object)
    return table.mask(np.random.default_rng(0).random(table.shape) < 0.2)


def test_models_take_blanks_as_censor_does(wide):
    paths = cf.Trajectories.from_wide(wide)
    model = cf.CategoricalMFPCA(cf.Step(6), 2)
    expected = model.fit_transform(paths.censor(6))
    for cohort in (paths, paths.to_device()):
        assert_close(model.fit(cohort).transform(cohort), expected)
    assert_close(paths.observed, paths.censor(6).observed)


def test_shares_with_blanks_sum_to_one(wide):
    paths = cf.Trajectories.from_wide(wide)
    assert_close(cf.describe.state_probabilities(paths, TIMES).sum(axis=1), np.ones(7))
    assert_close(cf.describe.state_probabilities(paths, [0])["a"], [(wide[0].dropna() == "a").mean()])
    among_seen = cf.describe.state_probabilities(paths, TIMES, prolong=False)
    assert_close(among_seen["a"], (wide == "a").sum() / wide.count())


def test_batches_without_blanks_join_those_with_them(wide, tmp_path):
    table = wide.loc[wide.isna().sum(axis=1).sort_values().index]
    table.to_csv(file := tmp_path / "panel.csv")
    parts = [cf.Trajectories.from_wide(part, states=["a", "b"]) for part in (table[:20], table[20:])]
    expected = cf.AalenJohansen().fit(cf.Trajectories.from_wide(table).censor(6)).probabilities(TIMES)
    for stream in (parts, cf.scan(file, batch_size=40)):
        assert_close(cf.AalenJohansen().fit(stream).probabilities(TIMES), expected)


def test_blanks_may_be_declared_empty(wide):
    paths = cf.Trajectories.from_wide(wide.fillna({0: "a", 6: "a"}))
    shares = cf.describe.state_probabilities(paths.censor(6, gaps="empty"), [3])
    assert shares.sum(axis=1).item() == pytest.approx(wide[3].notna().mean())
    filled = cf.describe.state_probabilities(paths.fill_gaps("none"), [3])
    assert filled["none"].item() == pytest.approx(wide[3].isna().mean())


def test_padding_takes_short_rows_but_no_blank_inside_a_row():
    table = pd.DataFrame([["a", "b", None], ["a", "a", "b"]])
    assert cf.Trajectories.from_wide(table).pad().times.max(axis=1).tolist() == [1, 2]
    with pytest.raises(cf.DataError, match=r"paths.pack\(\)"):
        cf.Trajectories.from_wide(pd.DataFrame([["a", None, "b"], ["a", "a", "b"]])).pad()


def test_blanks_beside_gaps_between_spells_are_refused():
    spells = {"id": 1, "start": [0, 1, 2, 4], "end": [1, 2, 3, 5], "state": ["a", None, "b", "a"]}
    paths = cf.Trajectories.from_spells(pd.DataFrame(spells), inclusive=False)
    with pytest.raises(cf.DataError, match=r'missing states.*censor\(end\).*gaps="empty"'):
        cf.CategoricalMFPCA(cf.Step(2), 1).fit(paths)


def test_describe_reports_a_table_with_blanks(wide, tmp_path):
    wide.to_csv(file := tmp_path / "panel.csv")
    assert main(["describe", str(file), "--out", str(tmp_path / "results")]) == 0
    shares = pd.read_csv(tmp_path / "results" / "state_probabilities.csv", index_col="time")
    assert_close(shares.sum(axis=1), np.ones(7))
    observed = cf.Trajectories.from_wide(wide).censor(6).observed.mean()
    assert f"{observed:.1%} of the window was observed" in (tmp_path / "results" / "report.html").read_text()


def test_blank_indicators_are_unknown_unless_others_show_time_in_no_state():
    rows = [(1, "a", 1, None, 0, 0), (1, "b", 0, None, 1, 1), (2, "a", 1, 1, 1, 1), (2, "b", 0, 0, 0, 0)]
    table = pd.DataFrame(rows, columns=["id", "state", 0, 1, 2, 3])
    assert_close(cf.Trajectories.from_indicators(table).observed, [2 / 3, 1])
    table.loc[2, 2] = 0
    with pytest.raises(cf.DataError, match="Some gaps in these paths are missing states"):
        cf.AalenJohansen().fit(cf.Trajectories.from_indicators(table))


def test_frames_that_were_not_scored_are_unknown(tmp_path):
    (file := tmp_path / "frames.csv").write_text("frame,rest,walk\n0,1,0\n1,,\n2,0,1\n3,0,1\n")
    paths = cf.read(file)
    assert paths.observed.tolist() == [0.75]
    assert cf.describe.time_spent(paths).iloc[0].to_dict() == {"rest": 1, "walk": 2}
