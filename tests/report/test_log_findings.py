"""What `describe` says of a log is what was planted in it."""

import html
import json
import re

import numpy as np
import pandas as pd
import pytest

from cfda_jax.cli.app import main
from cfda_jax.report.blocks import table

# So many cases pass these states on these days. The last ten begin on the day before the export.
PLANTED = [
    (70, {"new": 0, "check": 1, "done": 3}),
    (15, {"new": 0, "check": 1, "expert": 3, "done": 22}),
    (5, {"new": 0, "check": 1}),
    (10, {"new": 100}),
]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    routes = [route for count, route in PLANTED for _ in range(count)]
    rows = [
        (case, state, pd.Timestamp("2021-03-01 09:00") + pd.Timedelta(days=day + case % 2 * (day < 100)))
        for case, route in enumerate(routes)
        for state, day in route.items()
    ]
    pd.DataFrame(rows, columns=["Case ID", "Activity", "Complete Timestamp"]).to_csv("log.csv", index=False)

    def command(words):
        assert main([*words.split(), "log.csv", "--until", "2021-06-10", "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return command


@pytest.mark.parametrize(
    "flags", ["", "--cut 86400 --prolong all --log-time", "--stream --batch-size 50 --normalize-time"]
)
def test_the_findings_are_those_of_the_whole_log(run, flags):
    facts = run(f"describe --no-report {flags}")
    assert facts["findings"] == [
        # The ten youngest are censored after a day, so 70 of the other 90 are done at 3 days and 15 more at 22.
        "Half of the 100 cases take at most 3 days to finish, and nine in ten at most 22 days. This allows for the 15 "
        "open cases. But 5 of them have long been silent. If these were in fact over at their last record, half take "
        "at most 3 days, and the time of the others is 52% in 'expert' and 31% in 'check'. The cases come to rest "
        "in 'done'; if other states finish a case, name all with --done. The cases began from 2021-03-01 to "
        "2021-06-09.",
        "Of all their time so far, open cases included, the cases have spent 64% in 'check' and 27% in 'expert'. 74% "
        "of the time in 'check' is that of 5 cases still there. The wait from 'expert' to 'done' has a median of 19 "
        "days and a mean of 19 days (seen 15 times).",
        "15 cases (15%) were still open at the end of the log (2021-06-10): 10 in 'new' and 5 in 'check'. Of these, 5 "
        "had been silent for longer than 99% of the completed waits in their state, and so may be stuck or have ended "
        "there.",
        "The finished cases take 2 different routes, if a state that is repeated at once counts once. Of all cases, an "
        "estimated 78% take new → check → done; 17% take new → check → expert → done.",
    ]
    assert (facts["n_open"], facts["n_idle"], facts["final_states"]) == (10, 5, ["done"])
    assert pd.read_csv("results/waits.csv").iloc[1].tolist()[:4] == ["expert", "done", 15, pytest.approx(19 * 86400)]
    assert pd.read_csv("results/routes.csv")["count"].tolist() == [70, 15]
    assert set(pd.read_csv("results/endings.csv")["unit"]) == {"seconds"}


def test_the_report_opens_with_them_and_gives_both_means(run, tmp_path):
    facts = run("describe")
    page = html.unescape((tmp_path / "results/report.html").read_text("utf-8"))
    assert re.findall(r'<p class="finding">(.*)</p>', page) == facts["findings"]
    assert '<th scope="col">mean per visitor</th><th scope="col">mean per individual</th>' in page
    assert '<th scope="row">expert</th><td>15</td><td>19 days</td><td>2.85 days</td>' in page
    assert 'alt="Flow"' in page


def test_a_formula_may_name_the_weekday_unasked(run):
    flags = "--unit days --censor 10 --basis step:2 --bootstrap 19 --no-report --design-unit none"
    facts = run(f"compare --formula weekday {flags}")
    assert facts["anova"][0]["term"] == "weekday"
    assert set(pd.read_csv("results/effects.csv")["term"]) == {
        "Intercept",
        "weekday[T.Tuesday]",
        "weekday[T.Wednesday]",
    }


def test_a_wide_table_goes_on_below_itself_and_says_what_it_lacks():
    block = table("", "", pd.DataFrame(np.full((3, 50), 123_456)))
    assert len(block.column_groups) > 3
    assert [place for run in block.column_groups for place in run] == list(range(1, 41))
    assert "40 of 50 columns" in block.caption
