"""A workflow can be read however many states it has, and axes of calendar time show dates."""

import re
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import paths_of

import cfda_jax as cf


def workflow(n_states):
    """Mostly forward, against the order of the names. The fourth step is slow."""
    rng = np.random.default_rng(0)
    matrix = np.eye(n_states, k=1) + 0.02 * rng.random((n_states, n_states)) * (1 - np.eye(n_states))
    matrix[-1] = 0
    matrix[:-1] /= matrix[:-1].sum(axis=1, keepdims=True)
    rates = np.r_[1, 1, 1, 0.002, np.ones(n_states - 5), 0]
    names = [f"{99 - step} $W$" + " with a very long name" * (step % 4) for step in range(n_states)]
    return cf.simulate.markov(500, matrix, rates, states=names, random_state=0)


@pytest.mark.parametrize("size", [None, (5, 4)])
@pytest.mark.parametrize("n_states", [16, 24])
def test_no_label_lies_on_another(n_states, size):
    paths = workflow(n_states)
    ax = cf.plot.flow(paths, ax=plt.subplots(figsize=size)[1] if size else None)
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    texts = [text.get_text() for text in ax.texts]
    assert [int(text[:2]) for text in texts if re.match(r"\d\d \$", text)] == list(range(99, 99 - n_states, -1))
    assert [own.get_text()[:4] for own in ax.texts if own.get_color() != ax.texts[0].get_color()][::5] == ["→ 95"]
    n_drawn = sum(text.startswith("→") for text in texts)
    assert texts[-1].startswith(f"Left out: {len(cf.describe.waits(paths)) - n_drawn} rare kinds")


def test_a_flow_without_jumps():
    assert cf.plot.flow(paths_of("0 a, 1 a")).texts[-1].get_text() == "No path changes state."


@pytest.mark.parametrize("unit", ["seconds", "days", "months"])
def test_calendar_axes_show_dates(unit, tmp_path):
    table = {"id": 1, "time": pd.to_datetime(["2018-01-01", "2020-06-01", "2022-01-01"]), "state": list("aba")}
    paths = cf.Trajectories.from_events(table, unit=unit, origin="calendar")
    cf.AalenJohansen().fit(paths).save(tmp_path / "model")
    for ax in (cf.plot.paths(paths), cf.plot.aalen_johansen(cf.load(tmp_path / "model"))):
        ax.figure.canvas.draw()
        ticks = {label.get_text(): label.get_position()[0] for label in ax.get_xticklabels()}
        assert ax.get_xlabel() == "Date"
        assert ticks["2020"] == pytest.approx((paths.starts.item() + paths.ends.item()) / 2, rel=1e-4)
