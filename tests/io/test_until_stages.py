"""The date of the export in a table with a date for each stage, and the states that a log had at that date."""

import pandas as pd
import pytest

import cfda_jax as cf

BOARD = pd.DataFrame(
    {
        "id": [1, 2, 3, 4],
        "made": pd.to_datetime(["2024-01-01", "2024-01-02", "2024-01-03", "2024-01-20"]),
        "doing": pd.to_datetime(["2024-01-03", "2024-01-04", None, "2024-01-21"]),
        "done": pd.to_datetime(["2024-01-15", None, None, None]),
    }
)
STAGES = {"milestones": {"doing": "doing", "done": "done"}, "initial": "new", "start": "made"}
LOG = pd.DataFrame(
    {
        "id": [1, 1, 2, 2, 3],
        "time": pd.to_datetime(["2024-01-01", "2024-01-03", "2024-01-02", "2024-03-01", "2024-01-05"]),
        "state": ["new", "done", "new", "vendor", "new"],
    }
)


def all_readings(table, file, constructor, **options):
    table.to_csv(file, index=False)
    return [[constructor(table, **options)], [cf.read(file, **options)], list(cf.scan(file, batch_size=1, **options))]


@pytest.mark.filterwarnings("ignore::cfda_jax.DataWarning")
@pytest.mark.parametrize(
    ("until", "ends"),
    [(None, [20, 19, 18, 1]), ("last", [20, 19, 18, 1]), ("2024-01-10", [9, 8, 7]), (False, [14, 2, 0, 1])],
)
def test_open_cases_last_until_the_export(until, ends, tmp_path):
    for batches in all_readings(BOARD, tmp_path / "a.csv", cf.Trajectories.from_milestones, **STAGES, until=until):
        assert [30 * share for paths in batches for share in paths.censor(30, start=0).observed] == pytest.approx(ends)


def test_later_stages_are_left_out():
    paths = cf.Trajectories.from_milestones(BOARD, **STAGES, until="2024-01-10")
    assert cf.describe.time_spent(paths).loc[1].to_dict() == {"new": 2, "doing": 7, "done": 0}


def test_open_cases_without_an_end_of_follow_up_are_refused():
    board = BOARD.assign(left=pd.to_datetime([None, None, "2024-01-05", None]))
    with pytest.raises(cf.DataError, match=r"missing for ids 2, 4.*until='last'"):
        cf.Trajectories.from_milestones(board, **STAGES, end="left")
    paths = cf.Trajectories.from_milestones(board, **STAGES, end="left", until="2024-01-22")
    assert paths.ends.tolist() == [21, 20, 2, 2]


def test_a_state_that_is_first_used_later_is_none(tmp_path):
    for batches in all_readings(LOG, tmp_path / "a.csv", cf.Trajectories.from_events, until="2024-02-01"):
        assert {paths.states for paths in batches} == {("done", "new")}
    spells = LOG.assign(end=LOG["time"] + pd.Timedelta(days=1)).rename(columns={"time": "start"})
    for batches in all_readings(
        spells, tmp_path / "a.csv", cf.Trajectories.from_spells, until="2024-02-01", inclusive=False
    ):
        assert {paths.states for paths in batches} == {("done", "new")}


def test_declared_states_stay(tmp_path):
    states = ("new", "vendor", "done")
    for batches in all_readings(
        LOG, tmp_path / "a.csv", cf.Trajectories.from_events, until="2024-02-01", states=states
    ):
        assert {paths.states for paths in batches} == {states}
    factor = LOG.assign(state=pd.Categorical(LOG["state"], states))
    factor.to_parquet(tmp_path / "factor.parquet")
    assert cf.Trajectories.from_events(factor, until="2024-02-01").states == states
    assert cf.read(tmp_path / "factor.parquet", until="2024-02-01").states == states
    assert cf.scan(tmp_path / "factor.parquet", until="2024-02-01").states == states
    LOG.to_parquet(tmp_path / "text.parquet")
    assert cf.read(tmp_path / "text.parquet", until="2024-02-01").states == ("done", "new")


@pytest.mark.parametrize("until", ["9999-12-31", "1700-01-01", "0001-01-01"])
def test_a_far_date_is_refused(until, tmp_path):
    LOG.to_csv(tmp_path / "a.csv", index=False)
    for reader in (cf.read, lambda *file, **options: list(cf.scan(*file, **options))):
        with pytest.raises(cf.DataError, match="over 200 years"):
            reader(tmp_path / "a.csv", until=until)
