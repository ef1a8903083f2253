import numpy as np
import pandas as pd
import pytest
from support import assert_close

import cfda_jax as cf

TABLE = pd.DataFrame(
    [
        (1, 0.0, "a", 0, "f"),
        (1, 1.1, "a", 1, "f"),
        (1, 3.2, "b", 1, "f"),
        (1, 4.3, "b", 0, "f"),
        (1, 6.0, "b", 0, "f"),
        (2, 0.0, "a", 0, "m"),
        (2, 2.4, "b", 1, "m"),
        (2, 5.5, "a", 0, "m"),
        (2, 6.0, "a", 0, "m"),
        (3, 0.0, "b", 0, "m"),
        (3, 0.7, "a", 1, "m"),
        (3, 6.0, "a", 1, "m"),
    ],
    columns=["id", "time", "state", "x", "sex"],
)
ROWS = TABLE.assign(end=TABLE.groupby("id")["time"].shift(-1), to=TABLE.groupby("id")["state"].shift(-1)).dropna()
# Each state is left once at x = 0 and once at x = 1: "a" after 1.1 + 2.4 + 0.5 and 2.1 + 5.3 units of time, and "b"
# after 1.7 + 0.7 and 1.1 + 3.1.
EFFECTS = np.log([4.0 / 7.4, 2.4 / 4.2])


def cohort(table=TABLE):
    return cf.Trajectories.from_events(table, covariates=["sex"], changing=["x"])


def effects(paths, formula="x", **options):
    return cf.MarkovChain(formula=formula, **options).fit(paths).effects_["estimate"].to_numpy()


def from_file(reader, folder):
    TABLE.to_csv(folder / "x.csv", index=False)
    return reader(folder / "x.csv")


SOURCES = {
    "events": lambda _: cohort(),
    "shuffled": lambda _: cohort(TABLE.sample(frac=1, random_state=0)),
    "spells": lambda _: cf.Trajectories.from_spells(ROWS, start="time", changing=["x"]),
    "transitions": lambda _: cf.Trajectories.from_transitions(
        ROWS.assign(status=(ROWS["to"] != ROWS["state"]).astype(int)),
        start="time",
        end="end",
        state="state",
        to="to",
        status="status",
        changing=["x"],
    ),
    "read": lambda folder: from_file(lambda path: cf.read(path, changing=["x"]), folder),
    "scan": lambda folder: from_file(lambda path: cf.scan(path, changing=["x"], batch_size=5), folder),
    "merged": lambda _: cohort().merge_repeats(),
    "cut": lambda _: cohort().cut(6),
    "censored": lambda _: cohort().censor(8),
    "reordered": lambda _: cohort()[[2, 0, 1]],
    "in parts": lambda _: [cohort().select([3]), cohort()[:2]],
    "on the device": lambda _: cohort().to_device(),
    "warped": lambda _: cohort().warp_time(lambda time: 3 * time + 1),
    "stretched": lambda _: cohort().normalize_time(),
    "more covariates": lambda _: cohort().with_covariates({"y": [1, 2, 3]}),
}


@pytest.mark.parametrize("name", SOURCES)
def test_exact_times_have_the_closed_form(name, tmp_path):
    assert_close(effects(SOURCES[name](tmp_path)), EFFECTS, 1e-6)


def test_a_cut_keeps_the_value_in_force():
    # From 2 on, "a" has 0.4 + 0.5 at x = 0, and 1.2 + 4 at x = 1.
    assert_close(effects(cohort().cut(6, 2), {("a", "b"): "x"}), [np.log(0.9 / 5.2)], 1e-6)


def test_the_values_are_listed_by_id_and_time():
    paths = cohort()
    assert paths.select([3]).changing["x"].to_dict() == {(3, 0.0): 0, (3, 0.7): 1, (3, 6.0): 1}
    assert list(paths.covariates) == ["sex"]
    assert paths.with_covariates({"x": [0, 1, 0]}).changing.empty


def test_dates_and_levels():
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(TABLE["time"] + 10 * TABLE["id"], "D")
    table = TABLE.assign(time=dates, x=TABLE["x"].map({0: "low", 1: "more"}))
    assert_close(effects(cohort(table)), EFFECTS, 1e-6)


def test_only_a_missing_value_that_holds_for_some_time_counts():
    assert_close(effects(cohort(TABLE.assign(x=TABLE["x"].mask(TABLE["time"] == 6)))), EFFECTS, 1e-6)
    more = pd.concat([TABLE, TABLE[:5].assign(id=4, x=[0, None, 1, 1, 1])]).astype({"x": float})
    with pytest.raises(cf.DataError, match=r"'x'.*id 4"):
        effects(cohort(more))
    more.loc[more["id"] == 4, "x"] = None
    with pytest.warns(cf.DataWarning, match="1 individuals lack.*3 remain"):
        assert_close(effects(cohort(more), missing="drop"), EFFECTS, 1e-6)


@pytest.mark.parametrize(
    "use",
    [
        lambda paths: cf.StateRegression("sex + x", cf.Step(2)).fit(paths),
        lambda paths: cf.MarkovMixture(1, membership="x").fit(paths),
        lambda paths: cf.MarkovMixture(1, membership="x", observation="visits").fit(paths),
        lambda paths: cf.EncodingRegressor(cf.Step(2), formula="x").fit(paths, [1, 2, 3]),
        lambda paths: cf.EncodingRegressor(cf.Step(2)).fit(paths, "x"),
        lambda paths: paths.censor(8, depends_on=["x"]),
        lambda paths: paths.with_design(unit="x"),
    ],
)
def test_other_models_refuse_it_by_name(use):
    with pytest.raises(cf.DataError, match="'x' changes with time"):
        use(cohort())


def test_bad_requests(tmp_path):
    with pytest.raises(cf.DataError, match=r"'x' changes within.*changing="):
        cf.Trajectories.from_events(TABLE, covariates=["x"])
    with pytest.raises(cf.DataError, match="'z'"):
        cf.Trajectories.from_events(TABLE, changing=["z"])
    cohort().to_wide(range(4)).assign(x=1).to_csv(tmp_path / "x.csv")
    with pytest.raises(cf.DataError, match="changing is for events"):
        cf.read(tmp_path / "x.csv", changing=["x"])
