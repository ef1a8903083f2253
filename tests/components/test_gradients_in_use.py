import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from support import assert_close, cohort

import cfda_jax as cf


def crowded(n, seed):
    """Paths that switch between two states in two short periods only."""
    rng = np.random.default_rng(seed)
    times = np.sort(np.repeat([0.2, 0.7], 3) + rng.uniform(0, 0.04, (n, 6)), axis=1)
    times = np.column_stack([np.zeros(n), times, np.ones(n)])
    return cf.Trajectories.from_events(
        pd.DataFrame({"id": np.repeat(range(n), 8), "time": times.ravel(), "state": rng.integers(2, size=8 * n)})
    )


@pytest.mark.parametrize("basis", [cf.BSpline(10), cf.Step(4)], ids=repr)
def test_learned_knots_explain_more_of_held_out_paths(basis):
    train, test = crowded(500, 0), crowded(2000, 1)
    learned, uniform = (cf.OptimalEncoding(own, 3).fit(train) for own in (cf.learn_knots(train, basis, 3), basis))
    assert (np.diff(learned.basis_.breaks) > 0).all()
    ceiling = cf.OptimalEncoding(cf.Step(50), 3).fit(train).score(test)
    assert learned.score(test) - uniform.score(test) > (ceiling - uniform.score(test)) / 2 > 0.01


@pytest.mark.parametrize(
    "model",
    [
        cf.OptimalEncoding(cf.BSpline(7), 2),
        *(cf.CategoricalMFPCA(cf.BSpline(7), 2, own) for own in ("equal", "variance", "probability")),
    ],
    ids=repr,
)
def test_influence_is_the_derivative_in_a_weight_and_predicts_leaving_one_out(model):
    paths = cohort(400, weighted=True)
    influence, table = model.fit(paths).influence(paths), paths.to_events()

    def refit(person, factor):
        changed = table.assign(weight=table["weight"] * np.where(table["id"] == person, factor, 1))
        return clone(model).fit(cf.Trajectories.from_events(changed, weight="weight")).eigenvalues_

    assert_close([(refit(i, 1.001) - refit(i, 0.999)) / 0.002 for i in range(4)], influence[:4], 1e-6)
    left_out = np.array(
        [model.eigenvalues_ - clone(model).fit(paths[np.arange(400) != i]).eigenvalues_ for i in range(20)]
    )
    assert np.corrcoef(left_out.ravel(), influence[:20].ravel())[0, 1] > 0.98
