"""What `describe` and `compare` say of a log whose cases are not all done."""

import html
import json
import re

import numpy as np
import pandas as pd
import pytest

from cfda_jax.cli.app import main

NEW_YEAR = pd.Timestamp("2024-01-01")
STAYS = [(0, 0.5, "ED"), (0.5, 5.5, "ICU")]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(words, table):
        table.to_csv("log.csv", index=False)
        assert main([*words.split(), "log.csv", "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return command


def letters(steps_of, n_letters=300):
    """Make a log of ten letters a day, each of which passes the (day, state) that `steps_of` gives for its number."""
    rows = [
        (letter, NEW_YEAR + pd.Timedelta(days=(letter + 0.5) / 10 + day), state)
        for letter in range(n_letters)
        for day, state in steps_of(letter)
    ]
    return pd.DataFrame(rows, columns=["id", "time", "state"])


def twenty_days(letter):
    return [(0, "dictated"), (2, "awaiting signature"), (20, "sent")]


def two_in_five_stuck(letter):
    last_steps = [(1.1, "with consultant"), (90, "sent")] if letter % 5 < 2 else [(1.1, "sent")]
    return [(0, "dictated"), (1, "typed"), *last_steps]


def wards(means, seed=0):
    """Make a log whose wards, of 200 letters each, take exponential times with these means."""
    names = np.tile(list(means), 200)
    days = np.random.default_rng(seed).exponential([means[name] for name in names])
    table = letters(lambda letter: [(0, "dictated"), (days[letter], "sent")], len(names))
    return table.assign(ward=names[table["id"]])


@pytest.mark.parametrize("flags", ["", "--done sent", "--absorbing sent", "--unit days --censor 30 --absorbing sent"])
def test_open_cases_neither_shorten_the_headline_nor_make_their_queue_final(run, flags):
    facts = run(f"describe --until 2024-01-31 --no-report {flags}", letters(twenty_days))
    assert facts["findings"][0].startswith("Half of the 300 cases take at most 20 days")
    assert facts["final_states"] == ["sent"]
    assert facts["n_open"] + facts["n_idle"] == 200
    assert ("--done" in facts["findings"][0]) == (not flags)


def test_a_median_that_is_not_reached_is_unknown(run):
    table = letters(lambda letter: [(0, "dictated"), (1 if letter % 5 < 2 else 90, "sent")])
    headline = run("describe --until 2024-02-15 --done sent", table)["findings"][0]
    assert headline.startswith("The median time that the 300 cases take to reach 'sent' is not known yet: 40% are done")


def test_the_bottleneck_may_be_a_state_that_nobody_has_left(run):
    findings = run("describe --until 2024-02-15 --done sent --no-report", letters(two_in_five_stuck))["findings"]
    stuck = sum(45 - (letter + 0.5) / 10 - 1.1 for letter in range(300) if letter % 5 < 2)
    assert f"{stuck / (stuck + 300 * 1.1):.0%} in 'with consultant'" in findings[1]
    assert "Nobody has left 'with consultant' yet" in findings[1]


def test_the_endings_allow_for_open_cases(run):
    table = letters(lambda letter: [(0, "dictated"), (20, "sent") if letter % 4 else (1, "withdrawn")])
    findings = run("describe --until 2024-01-31 --done sent,withdrawn --no-report", table)["findings"]
    assert re.fullmatch("The final state is 'sent' for 7[45]% and 'withdrawn' for 2[56]% of the cases.", findings[-1])


def test_a_last_stay_counts(run):
    days = [(case, case + start, case + end, ward) for case in range(100) for start, end, ward in STAYS]
    table = pd.DataFrame(days, columns=["id", "start", "end", "state"])
    for column in ("start", "end"):
        table[column] = NEW_YEAR + pd.to_timedelta(table[column], "D")
    findings = run("describe --no-report", table)["findings"]
    assert findings[0].startswith("Half of the 100 cases take at most 5.5 days")
    assert "91% in 'ICU'" in findings[1]


def test_groups_open_the_report_in_one_unit_and_small_ones_are_hidden(run, tmp_path):
    table = wards({"east": 2, "north": 2, "south": 0.3, "west": 6})
    table.loc[table["id"].isin([3, 7, 9, 10]), "ward"] = "Dr Who"
    facts = run("describe --group ward --done sent --until 2024-12-31", table)
    times = table.groupby(["ward", "id"])["time"].agg(np.ptp) / pd.Timedelta(days=1)
    medians = times.groupby("ward").median()

    opening, differences = facts["findings"][:2]
    assert opening.startswith(f"Cases with ward 'west' take a median of {medians['west']:.2g} days to reach 'sent'")
    assert f"with 'south' {medians['south']:.2g} days" in opening
    assert re.search(r"'west' takes [\d.]+ days longer .* 'south' takes [\d.]+ days less", differences)
    assert "no clear evidence that cases with ward 'north' are" in differences

    written = pd.read_csv("results/time_to.csv", index_col="group")
    np.testing.assert_allclose(written["median"] / 86400, medians, rtol=1e-4)
    page = html.unescape((tmp_path / "results/report.html").read_text("utf-8"))
    assert re.findall(r'<p class="finding">(.*)</p>', page)[0] == opening
    assert "Dr Who" not in page


def test_a_number_with_few_values_makes_groups_too(run):
    table = wards({1: 2, 2: 6})
    table["age"] = table["id"] % 50
    words = "compare --formula ward+age --done sent --unit days --censor 5 --basis step:2 --bootstrap 19 --no-report"
    assert run(words, table)["findings"][0].startswith("Cases with ward 2 take a median of")
    assert set(pd.read_csv("results/time_to.csv")["covariate"]) == {"ward"}


@pytest.mark.parametrize("flags", ["", "--stream"])
def test_compare_takes_a_window_and_says_so(run, flags):
    words = f"compare --formula ward --done sent --unit days --basis step:2 --bootstrap 19 --no-report {flags}"
    facts = run(f"{words} --until 2024-02-10", wards({"east": 2, "west": 6}))
    assert facts["findings"][0].startswith("Cases with ward 'west' take a median of")
    # Nine in ten of this mixture are done after 9.8 days.
    assert 8 < facts["window"][1] < 12
    assert pd.read_csv("results/effects.csv")["time"].max() == facts["window"][1]


def test_a_timer_is_called_one_and_a_batch_has_its_date(run):
    solving_days = np.random.default_rng(0).uniform(0.01, 1, 800)

    def steps_of(letter):
        began = (letter + 0.5) / 10
        solved = solving_days[letter]
        is_held = 25 < began + solved < 49
        return [(0, "new"), (solved, "solved"), (50.75 - began if is_held else solved + 1, "closed")]

    findings = run("describe --until 2024-04-01 --no-report", letters(steps_of, 800))["findings"]
    assert "from 'solved' to 'closed', which looks like a timer," in findings[1]
    assert any(text.startswith("A batch was closed on 2024-02-20") for text in findings)
    periods = pd.read_csv("results/by_period.csv")
    assert periods["arrived"].sum() == periods["done"].sum() == 800
