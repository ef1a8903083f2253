"""EM's compiled loops: the tiles that they run over, their starts, and their steps."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import assert_close

import cfda_jax as cf
from cfda_jax.engine import buckets, runner
from cfda_jax.kernels.markov.em.anderson import _solve_positive_definite
from cfda_jax.markov.mixture import likelihood

pytestmark = pytest.mark.filterwarnings("ignore:The .* law misses the sojourns", "ignore:The data do not determine")


@pytest.fixture(scope="module")
def uneven():
    """Single jumps of two kinds, short paths and long ones, with weights of which some are 0."""
    jumps = [[0, 0.3, 0.7], [0.9, 0, 0.1], [0, 0, 0]]
    short = cf.simulate.markov(1500, jumps, [1, 2, 0], 2, [0.8, 0.2, 0], random_state=0).to_events()
    swaps = [[0, 1, 0], [1, 0, 0], [0, 0, 0]]
    long = cf.simulate.markov(40, swaps, [8, 9, 0], 2, [1, 0, 0], random_state=1).to_events()
    events = pd.concat([short, long.assign(id=long["id"] + 1500)])
    return cf.Trajectories.from_events(events.assign(weight=events["id"] % 4), weight="weight")


@pytest.mark.parametrize(
    ("sojourn", "is_accelerator"),
    [("exponential", False), ("piecewise", False), ("piecewise", True), ("weibull", True)],
)
def test_repacked_statistics_keep_the_likelihood(uneven, sojourn, is_accelerator, monkeypatch):
    monkeypatch.setattr(runner, "is_accelerator", lambda device: is_accelerator)
    monkeypatch.setattr(runner, "ACCELERATOR_SIZES", runner.CPU_SIZES)
    monkeypatch.setattr(buckets, "AFFORDABLE_PADDING", 0)
    monkeypatch.setattr(buckets, "MIN_SHARED_JUMPS", 10)
    counts, repacked = [], likelihood.repacked

    def counted(runner, columns, stacks):
        fewer = repacked(runner, columns, stacks)
        counts.append((len(stacks), len(fewer)))
        return fewer

    monkeypatch.setattr(likelihood, "repacked", counted)
    model = cf.MarkovMixture(1, sojourn, observation="exact").fit(uneven)
    n_before, n_after = counts[-1]
    assert n_after < n_before
    assert (n_after == 1) == is_accelerator
    assert_close(model.selection_["bic"].item(), model.bic(uneven), 1e-11)


def test_a_shape_at_its_bound_does_not_stop_the_other_laws():
    lengths = np.random.default_rng(0).gamma(0.2, 20, 300)
    events = [(id, time, state) for id, length in enumerate(lengths) for time, state in ((0, "a"), (length, "end"))]
    events += [(300, 0, "b"), (300, 19, "end")]
    paths = cf.Trajectories.from_events(pd.DataFrame(events, columns=["id", "time", "state"]))
    model = cf.MarkovMixture(1, "gamma", observation="exact", tol=1e-13).fit(paths)
    shape, _, scale = stats.gamma.fit(lengths, floc=0)
    np.testing.assert_allclose(model.shapes_[0, :2], [shape, 100], rtol=1e-5)
    np.testing.assert_allclose(model.rates_[0, :2], [1 / scale, 100 / 19], rtol=1e-5)


def test_elimination_solves_an_ill_conditioned_system(x64):
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(5, 2)) * np.logspace(0, -8, 5)[:, None]
    matrix = vectors @ vectors.T
    matrix += 1e-6 * np.diag(np.diag(matrix))
    right_side = vectors @ rng.normal(size=2)
    solution = _solve_positive_definite(np.column_stack([matrix, right_side]))
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, right_side), rtol=1e-7)
