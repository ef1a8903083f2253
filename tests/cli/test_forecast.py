"""The command `forecast`: its counts against pandas, and its back-test against an earlier export."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cfda_jax as cf
from cfda_jax.cli.app import main

START = pd.Timestamp("2024-01-01")
FORECAST = "forecast log.csv --done sent --deadline 10"


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(command):
        status = main([*command.split(), "--json"])
        out, err = capsys.readouterr()
        return json.loads(out) if status == 0 else err

    return run


def write_letters(step="min"):
    """Write 600 letters of 60 days, and give the day on which each reached each stage."""
    rng = np.random.default_rng(0)
    days = np.cumsum([rng.uniform(0, 60, 600), rng.exponential(3, 600) + 1, rng.exponential(5, 600) + 1], axis=0)
    stages = pd.DataFrame(days.T, [f"letter-{k}" for k in range(600)], ["typing", "signing", "sent"])
    dates = stages.apply(lambda column: (START + pd.to_timedelta(column, "D")).dt.floor(step))
    dates.rename_axis(index="id", columns="state").stack().reset_index(name="time").to_csv("log.csv", index=False)
    return (dates - START) / pd.Timedelta(days=1)


@pytest.mark.parametrize("step", ["min", "D"])
def test_the_counts_are_those_of_pandas_and_the_back_test_is_an_earlier_forecast(run, step):
    days = write_letters(step)
    earlier = run(f"{FORECAST} --ahead 7 --until 2024-02-13 --no-report")
    earlier_cases = pd.read_csv("results/open_cases.csv", index_col="id")
    facts = run(f"{FORECAST} --ahead 7 --until 2024-02-20 --no-report")

    def is_open(day):
        return (days["typing"] <= day) & (days["sent"] > day)

    assert facts["unit"] == "days"
    assert facts["n_open"] == is_open(50).sum()
    assert facts["n_past_deadline"] == (is_open(50) & (days["typing"] <= 40)).sum()
    assert facts["arrival_rate"] == days["typing"].between(43, 50, inclusive="right").sum() / 7
    assert facts["findings"][0].startswith(f"On 2024-02-20, {is_open(50).sum()} cases are open")
    cases = pd.read_csv("results/open_cases.csv", index_col="id")
    assert cases["late"].is_monotonic_decreasing
    np.testing.assert_allclose(cases["age"], 50 - days["typing"][cases.index])

    test = facts["back_test"]
    assert test["expected"] == pytest.approx(earlier["backlog"])
    assert test["actual"] == {"still_open": (is_open(43) & is_open(50)).sum(), "with_arrivals": is_open(50).sum()}
    due = days[is_open(43) & days["typing"].between(33, 40, inclusive="right")]
    assert (test["n_due"], test["n_late"]) == (len(due), (due["sent"] - due["typing"] > 10).sum())
    assert test["n_late_expected"] == pytest.approx(earlier_cases["late"][due.index].sum())


@pytest.mark.slow
def test_a_stream_gives_the_same_and_the_report_names_no_case(run):
    write_letters()
    whole = run(f"{FORECAST} --ahead 7 --until 2024-02-20")
    cases = pd.read_csv("results/open_cases.csv")
    page = Path("results/report.html").read_text()
    assert "Back-test" in page
    assert "letter-" not in page
    assert cf.load("results/model.cfda").n_paths_ == whole["n_paths"]
    streamed = run(f"{FORECAST} --ahead 7 --until 2024-02-20 --stream --batch-size 200 --no-report")
    assert streamed["findings"] == whole["findings"]
    pd.testing.assert_frame_equal(pd.read_csv("results/open_cases.csv"), cases)


def test_no_open_cases_no_back_test_and_refusals(run):
    write_letters()
    assert "no case is open" in run(f"{FORECAST} --ahead 7 --until 2025-01-01")["findings"][0]
    facts = run(f"{FORECAST} --ahead 60 --until 2024-02-20")
    assert facts["back_test"] is None
    assert "no case had begun" in facts["findings"][2]
    assert "may be too high" in facts["findings"][3]
    assert not Path("results/back_test.csv").exists()
    assert "--ahead is 0" in run(f"{FORECAST} --ahead 0")
    assert "Leave out --censor" in run(f"{FORECAST} --ahead 7 --censor 5")


def test_the_deadline_is_in_working_days_on_a_working_clock(run):
    days = write_letters()
    facts = run(f"{FORECAST} --ahead 5 --until 2024-02-20 --working-hours 08:00-18:00 --no-report")
    is_open = (days["typing"] <= 50) & (days["sent"] > 50)
    # Ten working days before that Tuesday began, the clock stood at 08:00 on day 36.
    assert facts["n_past_deadline"] == (is_open & (days["typing"] <= 36 + 8 / 24)).sum()
    assert facts["findings"][0].startswith("On 2024-02-20")
    assert "deadline of 10 working days" in facts["findings"][0]
    assert facts["back_test"]["actual"]["with_arrivals"] == is_open.sum()
