"""Whether the records are taken as exact times or as visits."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close, paths_of, reference

import cfda_jax as cf
from cfda_jax.markov import grid

RNG = np.random.default_rng(0)
PATHS = cf.simulate.markov(400, (1 - np.eye(3)) / 2, [1, 1, 1], 10, random_state=0)
PANEL = PATHS.to_wide(np.arange(0, 10.1, 0.5))
WAVES = [0, 0.1, 0.7, 1.6, 1.9, 2.7, 3.1]


def long_of(wide):
    return wide.stack().dropna().rename("state").rename_axis(["id", "time"]).reset_index()


def as_visits(wide):
    """The rates when every cell is a record, and is named a visit."""
    return cf.MarkovChain(observation="visits").fit(cf.Trajectories.from_events(long_of(wide))).generator_


LONG = long_of(PANEL)
CHANGES = cf.Trajectories.from_events(LONG).merge_repeats().to_events()
TABLES = {
    "wide": lambda: cf.Trajectories.from_wide(PANEL),
    "long": lambda: cf.Trajectories.from_events(LONG),
    "merged": lambda: cf.Trajectories.from_events(LONG).merge_repeats(),
    "changes only": lambda: cf.Trajectories.from_events(CHANGES),
    "own starts": lambda: cf.Trajectories.from_events(CHANGES.assign(time=CHANGES["time"] + CHANGES["id"] / 401)),
    "periods": lambda: cf.Trajectories.from_wide(PANEL, inclusive=True).merge_repeats().cut(10.5),
    "stream": lambda: [cf.Trajectories.from_events(CHANGES)[rows] for rows in np.array_split(np.arange(400), 40)],
}


@pytest.mark.parametrize("name", TABLES)
def test_a_coarse_grid_gives_the_rates_of_its_visits(name):
    model = cf.MarkovChain().fit(TABLES[name]())
    assert model.observation_ == "visits"
    assert_close(model.generator_, as_visits(PANEL), 1e-6)
    np.testing.assert_allclose(model.rates_, 1, atol=0.1)


@pytest.mark.parametrize("wide", [PANEL, PATHS.to_wide(WAVES)], ids=["even", "uneven"])
def test_an_edit_keeps_the_visits_that_it_leaves(wide):
    expected = as_visits(wide.loc[:, :2.8])
    for paths in cf.Trajectories.from_wide(wide), cf.Trajectories.from_events(long_of(wide)).merge_repeats():
        for edited in paths.cut(2.8), paths.censor(2.8):
            assert_close(cf.MarkovChain().fit(edited).generator_, expected, 1e-6)


def test_blank_cells_are_missed_visits():
    wide = PANEL.astype(float).mask(RNG.random(PANEL.shape) < 0.2)
    paths = cf.Trajectories.from_wide(wide)
    for cohort in paths, paths.censor(10):
        assert_close(cf.MarkovChain().fit(cohort).generator_, as_visits(wide), 1e-6)


def test_naming_visits_fills_in_a_table_of_changes_too(monkeypatch, tmp_path):
    monkeypatch.setattr(grid, "VISITS_AT_ONCE", 3000)
    paths = TABLES["changes only"]()
    model = cf.MarkovChain(observation="visits").fit(paths)
    assert_close(model.generator_, as_visits(PANEL), 1e-6)
    model.save(tmp_path / "chain")
    for cohort in paths, TABLES["wide"]():
        assert_close(cf.load(tmp_path / "chain").score(cohort) * 400, model.log_likelihood_)


@pytest.mark.parametrize("merges", [False, True])
def test_monthly_dates_are_visits(merges):
    table = CHANGES if merges else LONG
    months = RNG.integers(200, size=400)[table["id"]] + (2 * table["time"]).astype(int)
    paths = cf.Trajectories.from_events(table.assign(time=np.array(months, "M8[M]").astype("M8[s]")), unit="days")
    assert_close(cf.MarkovChain().fit(paths).generator_ * 2 * 365.25 / 12, as_visits(PANEL), 0.01)


def test_a_mixture_takes_the_grid_as_the_chain_does():
    paths = TABLES["changes only"]()
    model = cf.MarkovMixture(1).fit(paths)
    assert (model.observation_, model.sojourn_) == ("visits", "exponential")
    assert_close(model.rates_[0], -np.diag(as_visits(PANEL)), 1e-4)
    assert_close(model.score_samples(paths).sum(), model.log_likelihood_)
    with pytest.raises(cf.DataError, match=r'coarse grid.* gamma law.* observation="exact"'):
        cf.MarkovMixture(1, "gamma").fit(paths)


def test_deaths_between_the_waves_are_dated():
    lives = cf.simulate.markov(1000, [[0, 0.9, 0.1], [0.8, 0, 0.2], [0, 0, 0]], [0.6, 0.6, 0], 8, random_state=0)
    events, visits = lives.to_events(), long_of(lives.cut(8, prolong="all").to_wide(range(9)))
    table = pd.concat([visits[visits["state"] != 2], events[events["state"] == 2].drop_duplicates("id")])
    paths = cf.Trajectories.from_events(table.astype({"time": float, "state": int}))
    named = cf.MarkovChain(observation="visits", exact_states=[2]).fit(paths)
    assert_close(cf.MarkovChain().fit(paths).generator_, named.generator_, 1e-6)


@pytest.mark.filterwarnings("ignore:.*records have the same time")
def test_a_grid_that_is_fine_beside_the_stays_gives_exact_times():
    table = PATHS.to_events()
    in_days = cf.Trajectories.from_events(table.assign(time=(60 * table["time"]).round()))
    every_day = cf.Trajectories.from_events(long_of(PATHS[:100].to_wide(np.arange(601) / 60)))
    for paths, rate in (in_days, 1 / 60), (every_day, 1):
        model = cf.MarkovChain().fit(paths)
        assert model.observation_ == "exact"
        np.testing.assert_allclose(model.rates_, rate, rtol=0.15)


def test_times_that_number_the_events_are_no_visits():
    model = cf.MarkovChain().fit(paths_of(";".join(["0 a, 1 b, 2 c, 3 a, 4 c, 5 b"] * 20)))
    assert model.observation_ == "exact"


IRREGULAR = LONG.assign(time=LONG["time"] + RNG.uniform(0, 0.4, len(LONG)), marker=RNG.random(len(LONG)))


@pytest.mark.parametrize("model", [cf.MarkovChain(), cf.MarkovMixture()])
def test_rows_that_mostly_repeat_are_refused(model):
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta((IRREGULAR["time"] * 1000).round(), "D")
    for table in IRREGULAR, IRREGULAR.assign(time=days):
        with pytest.raises(cf.DataError, match=r'repeat the state.*observation="visits".*observation="exact"'):
            model.fit(cf.Trajectories.from_events(table[["id", "time", "state"]]))


def test_logs_and_changing_covariates_may_repeat_their_state():
    stamps = pd.Timestamp("2020-01-01") + pd.to_timedelta(IRREGULAR["time"], "D")
    for paths in (
        cf.Trajectories.from_events(IRREGULAR.assign(time=stamps)),
        cf.Trajectories.from_events(IRREGULAR, until="last"),
        cf.Trajectories.from_events(IRREGULAR, changing=["marker"]),
    ):
        assert cf.MarkovChain().fit(paths).observation_ == "exact"


def test_real_cohorts(biofam):
    with pytest.raises(cf.DataError, match="68% of the records only repeat"):
        cf.MarkovChain().fit(cf.read(reference("data/cav.csv"), id="PTNUM", time="years"))
    wide = cf.read(reference("data/biofam_wide.csv"))
    assert_close(cf.MarkovChain().fit(biofam).log_likelihood_, cf.MarkovChain().fit(wide).log_likelihood_, 1e-8)
