"""The commands allow for unequal follow-up, and take a dated log as observed until its latest record."""

import html
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import assert_close, reference

from cfda_jax.cli.app import main

BILLING = "--missing-id drop --unit days --censor 730 --no-report"


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command, file="x.csv"):
        name, *flags = command.split()
        status = main([name, str(file), *flags, "--json"])
        out, err = capsys.readouterr()
        assert status == 0, err
        return json.loads(out)

    return run


def shares():
    return pd.read_csv("results/state_probabilities.csv", index_col="time")


def page():
    return html.unescape(Path("results/report.html").read_text())


def write_tickets(clock):
    """Ten tickets each are done after two days, are reopened after three, and stay new."""
    routes = [{0: "new", 2: "done"}, {0: "new", 2: "done", 3: "new", 9: "done"}, {0: "new"}] * 10
    rows = [(case, clock(day), state) for case, route in enumerate(routes) for day, state in route.items()]
    pd.DataFrame(rows, columns=["id", "time", "state"]).to_csv("x.csv", index=False)


def test_the_dead_stay_and_the_lost_are_estimated(run):
    rng = np.random.default_rng(0)
    deaths, losses = rng.exponential(10, 3500), rng.uniform(0, 40, 3500).clip(max=10)
    ends = pd.DataFrame({"time": np.minimum(deaths, losses), "state": np.where(deaths < losses, "dead", "alive")})
    pd.concat([ends.assign(time=0, state="alive"), ends]).rename_axis("id").to_csv("x.csv")
    ends = ends.sort_values("time")
    kaplan_meier = (1 - (ends["state"] == "dead") / np.arange(3500, 0, -1)).cumprod().set_axis(ends["time"])
    assert run("describe --no-report")["warnings"] == []
    assert_close(shares().loc[[0.5, 5, 10], "alive"], kaplan_meier.asof([0.5, 5, 10]), 1e-3)


def test_a_dated_log_needs_no_until_and_none_ends_each_path_at_its_last_row(run):
    write_tickets(lambda day: pd.Timestamp("2024-01-01 09:30") + pd.Timedelta(days=day))
    assert run("describe --unit days")["warnings"] == []
    assert shares().loc[[2, 3, 9], "done"].tolist() == pytest.approx([2 / 3, 1 / 3, 2 / 3])
    assert "A case stays as it was last recorded until the log's latest record." in page()
    run("describe --unit days --until none --no-report")
    assert shares().loc[[2, 3, 9], "done"].tolist() == pytest.approx([1, 0, 1])


def test_a_chain_says_that_it_follows_a_log_until_its_latest_record(run):
    write_tickets(lambda day: pd.Timestamp("2024-01-01 09:30") + pd.Timedelta(days=day))
    run("chain --unit days")
    # Each three tickets are new for 2, 8 and 9 days, and are done three times.
    assert pd.read_csv("results/rates.csv", index_col="from")["rate"]["new"] == pytest.approx(3 / 19)
    assert "Half have their last record within 2 days. Each counts as it was last recorded until" in page()


def test_an_undated_log_is_described_without_the_shares_that_it_leaves_open(run):
    write_tickets(lambda day: day)
    facts = run("describe")
    (warning,) = facts["warnings"]
    assert warning.startswith("The state probabilities are left out. 20 of 30 paths end in the very moment")
    assert "--until last" in warning
    assert "--until none" in warning
    assert "state_probabilities.csv" not in facts["files"]
    assert "<h3>State probabilities" not in page()
    assert main(["describe", "x.csv", "--censor", "9"]) == 2
    run("describe --until last --no-report")
    assert shares().loc[9, "done"] == pytest.approx(2 / 3)


def test_losses_that_depend_on_the_state_are_said(run):
    rng = np.random.default_rng(0)
    rows = []
    for person in range(400):
        time, state, is_lost = 0.0, "well", False
        while time < 6 and not is_lost:
            rows.append((person, time, state))
            time += rng.exponential(2)
            is_lost = rng.random() < (0.5 if state == "ill" else 0.05)
            state = "ill" if state == "well" else "well"
        rows.append((person, min(time, 6), rows[-1][2]))
    pd.DataFrame(rows, columns=["id", "time", "state"]).to_csv("x.csv", index=False)
    assert run("describe --censor 6")["losses"] == "state"
    assert "Those in some states are lost from view more readily" in page()


@pytest.mark.slow
def test_the_billing_log_as_it_comes(run):
    file = reference("data/hospital_billing.rda")
    run(f"describe {BILLING}", file)
    assert round(shares().loc[700, "BILLED"], 3) == 0.688
    assert run(f"encode {BILLING}", file)["n_paths"] == 9999


@pytest.mark.parametrize("name", ["cut", "censor"])
def test_a_model_of_format_4_prepares_a_log_as_it_did(name, tmp_path):
    """Release 0.1.0 wrote these models and scores, from a simulated log."""
    folder = Path(__file__).with_name("version-4")
    files = [str(folder / file) for file in (f"{name}.cfda", "log.csv")]
    assert main(["transform", *files, "--out", str(tmp_path)]) == 0
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "scores.csv"), pd.read_csv(folder / f"{name}.csv"))
