"""The report says what the data show, and no more."""

import html
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from support import paths_of

import cfda_jax as cf
from benchmarks.studies import follow_up, reports
from benchmarks.studies.findings import MOVING, Design, between
from cfda_jax.covariates.cases import CompleteCases
from cfda_jax.covariates.terms import Terms
from cfda_jax.data.metadata import TimeScale
from cfda_jax.data.time_text import period_text
from cfda_jax.markov.observation import EXACT
from cfda_jax.report import cohort, components
from cfda_jax.report.columns import ColumnWording
from cfda_jax.report.content import Content
from cfda_jax.report.distinct import close_to_next
from cfda_jax.report.evidence import are_clear
from cfda_jax.report.page import render
from cfda_jax.report.types import Types


def said_of(model, paths):
    return " ".join(components.findings(model, 3, close_to_next(model, paths, model.transform(paths))))


@pytest.mark.parametrize("kind", [cf.OptimalEncoding, cf.CategoricalMFPCA])
def test_components_of_noise_are_not_interpreted(kind):
    for seed in range(5):
        paths = cf.Trajectories.from_wide(pd.DataFrame(np.random.default_rng(seed).integers(3, size=(600, 11))))
        text = said_of(kind(cf.Step(10)).fit(paths), paths)
        assert re.match(r"PC1, PC2 and PC3 \(.*\) cannot be told apart", text)
        assert "contrasts" not in text


def test_distinct_components_are_interpreted(care):
    text = said_of(cf.OptimalEncoding().fit(care), care)
    assert re.findall(r"(PC\d) explains \S+ of the variance. It contrasts", text) == ["PC1", "PC2", "PC3"]


@pytest.mark.slow
def test_the_clusters_of_a_censored_cohort_give_their_observed_shares():
    paths = follow_up.censored(follow_up.cohort("arm", 600, np.random.default_rng(0)), "treated")
    model = cf.OptimalEncoding(cf.Step(4), 2).fit(paths)
    ward = cf.Ward(3).fit(model.transform(paths))
    types = Types(ward, paths, ward.labels_, cf.describe.types(paths, ward.labels_))
    page = html.unescape(render("", "", [], Content(paths, decomposition=model, types=types)))
    seen = pd.Series(paths.observed).groupby(ward.labels_).mean()
    assert re.findall(r"On average (\d+%) of its window", page) == [f"{share:.0%}" for share in seen]
    assert f"from {seen.min():.0%} to {seen.max():.0%}. A short path is placed by what is expected of it" in page
    assert "within strata: treated 0; treated 1" in page


def test_times_are_given_in_units_that_suit_them():
    letters = cf.simulate.discharge_letters(300)
    assert re.match(
        r"Paths were cut at 1\.1 months \(14\.91 on", letters.warp_time(np.log1p).cut(np.log(3e6)).notes[-1]
    )
    summary, states, *_ = cohort.section(letters, EXACT, None)
    assert re.fullmatch(r"[\d.]+ (days|months|years)", dict(summary.rows)["end"])
    assert re.fullmatch(r"[\d.]+ (s|min)", states.rows[1][2])


def said(table, command):
    with warnings.catch_warnings(action="ignore", category=cf.DataWarning):
        return " ".join(reports.sentences(table, command))


def test_prolonged_paths_are_counted():
    paths = paths_of("0 a, 1 b; 0 a, 2 b; 0 a, 5 a").cut(5, prolong="all")
    assert cohort.finding(paths, 3).endswith("2 of 3 paths fell short of that, and were prolonged in their last state.")
    assert cohort.finding(paths[[2]], 1).endswith("from time 0 to 5. All paths span that time.")


@pytest.mark.parametrize(
    ("start", "end", "unit", "text"),
    [
        (30.021, 39.87, None, "from time 30.1 to 39.8"),
        (15, 20, "days", "from 15 to 20 days"),
        (0.00412, 912.3, None, "from time 0.0042 to 910"),
        (0, 3_466_400, "seconds", "from 0 to 39.4 days"),
    ],
)
def test_a_period_is_rounded_inwards_and_has_its_unit(start, end, unit, text):
    assert period_text(start, end, 0, TimeScale(unit)) == text


@pytest.mark.parametrize(
    ("formula", "subjects"),
    [
        ("g", ["Having g 'v:w' rather than 'u'"]),
        ("C(g, contr.treatment(base='v:w'))", ["Having g 'u' rather than 'v:w'"]),
        ("C(year) + x", ["Having year 2020 rather than 2019", "One unit of x"]),
        ("year", ["Having year 2020 rather than 2019"]),
        (
            "g * x",
            [
                "Where x is 0, having g 'v:w' rather than 'u'",
                "Where g is 'u', one unit of x",
                "The interaction of g 'v:w' rather than 'u' with one unit of x",
            ],
        ),
    ],
)
def test_a_column_names_its_reference(formula, subjects):
    covariates = {"g": ["u", "v:w", "u"], "year": [2019, 2019, 2020], "x": [0.5, 1, 3]}
    records = paths_of("0 a, 1 b; 0 a, 2 b; 0 a, 5 a").with_covariates(covariates)._records
    terms = Terms.of(CompleteCases(records, formula, "raise"))
    assert list(map(ColumnWording(terms, records).subject, terms.names[1:])) == subjects


def test_holms_rule():
    assert are_clear(np.array([0.04, 0.012, np.nan, 0.016, 0.03])).tolist() == [False, True, False, True, False]


@pytest.mark.slow
def test_a_comparison_gives_the_reference_the_size_and_the_small_level():
    laws = {"a": between(30, 36), "b": between(34, 40), "c": between(1, 2)}
    paths = Design(laws, (1000, 1000, 4), 60).cohort(np.random.default_rng(0))
    table = paths.to_events()[["id", "time", "state"]].join(paths.covariates, on="id")
    text = said(table, "compare --formula group")
    days_open = cf.describe.time_spent(paths)["open"].groupby(paths.covariates["group"]).mean()
    points = 100 * (days_open["b"] - days_open["a"]) / 10
    period = rf"from time 30(\.\d)? to (39\.\d|40) \(by {points:.0f} percentage points\)"
    assert re.search(f"group 'b' rather than 'a' goes with a higher chance of being in 'open' {period}, and with", text)
    assert text.endswith("The level 'c' of group is too small to judge, so its comparison with 'a' gets no finding.")


@pytest.mark.slow
def test_the_clusters_of_one_chain_are_not_called_stable():
    paths = cf.simulate.markov(600, [[0, 0.5, 0.5], [0, 0, 1], [0, 0, 0]], [0.2, 0.1, 0], 10, random_state=3)
    text = said(paths.cut(10, prolong="all").to_events(), "encode --clusters 3 --basis bspline:5")
    assert "may only divide a continuum" in text
    assert "stable" not in text


@pytest.mark.slow
def test_six_odd_cases_are_tiny():
    usual = cf.simulate.birth_death(400, random_state=0).to_events()
    odd = pd.DataFrame({"id": np.arange(1000, 1006).repeat(2), "time": [0, 1] * 6, "state": 2})
    text = said(pd.concat([usual, odd]), "encode --clusters 2 --ward --components 2 --basis bspline:5")
    assert "Type 1 (6 individuals, 1%) is tiny" in text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("what", "jumps", "rates"),
    [
        ("waits", MOVING, [[0.5] * 3, [4] * 3]),
        ("routes", [np.roll(np.eye(3), 1, 1), np.roll(np.eye(3), 2, 1)], [[1] * 3] * 2),
    ],
)
def test_what_tells_clusters_apart(what, jumps, rates):
    paths = cf.simulate.markov_mixture(400, [0.6, 0.4], jumps, rates, 8, random_state=0)
    text = said(paths.to_events(), "mixture --clusters 2 --sojourn exponential")
    assert f"Clusters 0 and 1 differ mainly in their {what}." in text
    assert ("may only make up for the shape" in text) == (what == "waits")


@pytest.mark.slow
def test_subjects_are_held_out_whole():
    table = reports.cohort(job := reports.JOBS["predict, 30 subjects"], False, np.random.default_rng(0))
    text = " ".join(reports.sentences(table, job.command))
    assert "paths whose whole subject was held out" in text
    assert "no clear gain" in text


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["mixture, 2 clusters, membership", "compare", "chain", "predict"])
def test_reports_claim_what_is_planted_and_rarely_more(name):
    assert reports.claiming(reports.JOBS[name], True, 1) == 1
    assert reports.claiming(reports.JOBS[name], False, 6) < 0.2
