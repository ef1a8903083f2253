from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import cfda_jax as cf
from cfda_jax.plot.style import detached_figures

STATES = [
    "Waiting for the second approval by the regional finance department",
    "Escalated to the third line of support at the manufacturer's office abroad",
    "Closed",
]


def overlaps(ax):
    FigureCanvasAgg(ax.figure).draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert len(boxes) >= 3
    return sum(first.overlaps(second) for first, second in combinations(boxes, 2))


@pytest.fixture(scope="module")
def paths():
    return cf.simulate.markov(200, (1 - np.eye(3)) / 2, [1, 1, 1], 5, states=STATES, random_state=0)


def test_long_names_of_jumps_do_not_overprint(paths):
    model = cf.MarkovChain(formula="team").fit(paths.with_covariates({"team": ["north", "south"] * 100}))
    assert overlaps(cf.plot.hazard_ratios(model)) == 0
    plt.close("all")
    with detached_figures():
        assert overlaps(cf.plot.hazard_ratios(model)) == 0


@pytest.mark.parametrize("n_groups", [4, 15])
def test_long_names_of_thin_groups_do_not_overprint(paths, n_groups):
    groups = [f"{STATES[0]} {min(row // 2, n_groups - 1)}" for row in range(200)]
    with detached_figures():
        assert overlaps(cf.plot.paths(paths, groups)) == 0


def test_long_names_of_states_do_not_overprint(paths):
    with detached_figures():
        assert overlaps(cf.plot.time_spent(paths)) == overlaps(cf.plot.steps(paths[:2])) == 0


@pytest.mark.parametrize("n_states", [11, 20, 30])
def test_a_crowded_graph_in_a_report_keeps_a_large_circle_and_whole_names(n_states):
    states = [f"{STATES[code % 3]} {code}" for code in range(n_states)]
    jumps = np.roll(np.eye(n_states), 1, axis=1)
    paths = cf.simulate.markov(100, jumps, np.ones(n_states), 40, states=states, random_state=0)
    with detached_figures():
        ax = cf.plot.transition_graph(paths)
    FigureCanvasAgg(ax.figure).draw()
    (left, _), (right, _) = ax.transData.transform([(-1, 0), (1, 0)])
    assert right - left > 0.4 * ax.figure.bbox.width
    for text in ax.texts:
        assert all(ax.figure.bbox.contains(*corner) for corner in text.get_window_extent().corners())
