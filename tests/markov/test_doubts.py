import numpy as np
import pandas as pd
import pytest
from support import paths_of

import cfda_jax as cf

RNG = np.random.default_rng(0)
PATHS = cf.simulate.markov(400, (1 - np.eye(3)) / 2, [1, 1, 1], 10, random_state=0)
PANEL = PATHS.to_wide(np.arange(0, 10.1, 0.5))
LONG = PANEL.stack().rename("state").rename_axis(["id", "time"]).reset_index()


def by_month():
    firsts = RNG.integers(200, size=400)[LONG["id"]] + (2 * LONG["time"]).astype(int)
    return cf.Trajectories.from_events(LONG.assign(time=np.array(firsts, "M8[M]").astype("M8[s]")), unit="days")


GRIDS = {
    "wide": lambda: cf.Trajectories.from_wide(PANEL),
    "uneven": lambda: cf.Trajectories.from_wide(PATHS.to_wide([0, 0.1, 1.3, 2.9, 5.3, 7.7, 10])),
    "long": lambda: cf.Trajectories.from_events(LONG).merge_repeats(),
    "own starts": lambda: cf.Trajectories.from_events(LONG.assign(time=LONG["time"] + RNG.random(400)[LONG["id"]])),
    "months in days": by_month,
}


@pytest.mark.parametrize("name", GRIDS)
def test_a_coarse_grid_is_noticed(name):
    with pytest.warns(cf.DataWarning, match='grid .* rates are too low.*observation="visits"'):
        cf.MarkovChain().fit(GRIDS[name]())


@pytest.mark.parametrize("model", [cf.MarkovChain(formula="x"), cf.MarkovMixture(1, "gamma", 1)])
@pytest.mark.filterwarnings("ignore:The gamma law misses")
def test_every_model_of_exact_times_notices_it(model):
    with pytest.warns(cf.DataWarning, match="grid with a step of about 0.5"):
        model.fit(GRIDS["wide"]().with_covariates({"x": np.arange(400) % 2}))


def test_the_remedy_gives_the_true_rates():
    np.testing.assert_allclose(cf.MarkovChain(observation="visits").fit(GRIDS["wide"]()).rates_, 1, atol=0.1)


@pytest.mark.filterwarnings("ignore:.*records have the same time")
def test_days_are_fine_beside_stays_of_months():
    table = PATHS.to_events()
    daily = table.assign(time=pd.Timestamp("2020-01-01") + pd.to_timedelta((60 * table["time"]).round(), "D"))
    np.testing.assert_allclose(cf.MarkovChain().fit(cf.Trajectories.from_events(daily)).rates_, 1 / 60, rtol=0.1)


@pytest.mark.parametrize("model", [cf.MarkovChain(), cf.MarkovMixture(1, n_init=1)])
def test_a_jump_that_the_fit_never_saw_is_named(model):
    model.fit(paths_of("0 a, 1 b, 3 a, 4 a; 0 b, 2 c, 3 b, 5 b"))
    with pytest.warns(cf.DataWarning, match=r"1 paths make a jump .* from 'a' to 'c' \(id 1\)"):
        assert np.isfinite(model.score(paths_of("0 a, 1 b, 2 b; 0 a, 1 c, 2 c")))


def test_an_infinite_passage_names_the_trap_and_the_chance_of_arriving():
    done = "; ".join(f"0 open, {2 + case / 51} done" for case in range(200))
    chain = cf.MarkovChain().fit(paths_of(f"{done}; 0 open, 1 parked, 2 parked"))
    with pytest.warns(cf.DataWarning, match=r"nobody gets there from 'parked'\. .* is 99.5% from 'open'"):
        assert chain.first_passage("done")["open"] == np.inf
    assert np.isfinite(chain.first_passage(["done", "parked"])).all()
