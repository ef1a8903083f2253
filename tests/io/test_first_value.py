"""A covariate or a group that changes within a few cases."""

import pandas as pd
import pytest

import cfda_jax as cf
from cfda_jax.cli.app import main

ROWS = pd.DataFrame(
    [
        (1, 0, 1, "new", "low"),
        (1, 0, 2, "open", "high"),
        (1, 2, 3, "done", "high"),
        (2, 0, 1, "new", None),
        (2, 1, 4, "open", "high"),
        (2, 4, 5, "done", "low"),
        (3, 0, 3, "new", "low"),
        (3, 3, 4, "done", "low"),
    ],
    columns=["id", "time", "end", "state", "priority"],
)
FIRST = {1: "low", 2: "high", 3: "low"}
ORDERS = {"oldest first": ROWS, "newest first": ROWS[::-1], "mixed": ROWS.iloc[[2, 0, 1, 5, 3, 4, 6, 7]]}
pytestmark = pytest.mark.filterwarnings("ignore::cfda_jax.DataWarning")


@pytest.mark.parametrize("order", ORDERS)
def test_the_first_value_is_the_earliest_in_any_order(order, tmp_path):
    table, file = ORDERS[order], tmp_path / "log.csv"
    table.drop(columns="end").to_csv(file, index=False)
    options = {"covariates": ["priority"], "group": "priority", "first_value": True}
    whole = [
        cf.read(file, **options),
        cf.Trajectories.from_events(table, **options),
        cf.Trajectories.from_spells(table, start="time", **options),
    ]
    for paths in whole:
        assert paths.covariates["priority"].to_dict() == FIRST == dict(zip(paths.ids, paths.groups, strict=True))
        assert "Column 'priority' changes within 2 individuals, whose first value is taken." in paths.notes
    batches = cf.scan(file, batch_size=2, **options)
    assert pd.concat(paths.covariates["priority"] for paths in batches).to_dict() == FIRST


@pytest.mark.parametrize("named", [{"covariates": ["priority"]}, {"group": "priority"}])
def test_the_refusal_offers_the_first_value(named, tmp_path):
    ROWS.drop(columns="end").to_csv(tmp_path / "log.csv", index=False)
    with pytest.raises(cf.DataError, match=r"cf.read\(.*first_value=True\)") as refusal:
        cf.read(tmp_path / "log.csv", **named)
    assert "add: --first-value" in refusal.value.flags
    with pytest.raises(cf.DataError, match="give first_value=True"):
        cf.Trajectories.from_events(ROWS, **named)


def test_a_command_takes_the_first_value(tmp_path):
    ROWS.drop(columns="end").to_csv(tmp_path / "log.csv", index=False)
    call = ["describe", str(tmp_path / "log.csv"), "--group", "priority", "--no-report", "--out", str(tmp_path / "out")]
    assert main([*call, "--first-value"]) == 0
