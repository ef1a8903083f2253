"""The report says what the data show, and no more."""

import html
import re

import numpy as np
import pandas as pd
import pytest

import cfda_jax as cf
from benchmarks.studies import follow_up
from cfda_jax.report import findings, sections
from cfda_jax.report.distinct import close_to_next
from cfda_jax.report.page import render


def said_of(model, paths):
    return " ".join(findings.components(model, 3, close_to_next(model, paths, model.transform(paths))))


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
    page = html.unescape(render("", "", [], paths, model=model, ward=ward))
    seen = pd.Series(paths.observed).groupby(ward.labels_).mean()
    assert re.findall(r"On average (\d+%) of their window", page) == [f"{own:.0%}" for own in seen]
    assert f"from {seen.min():.0%} to {seen.max():.0%}. Short paths get scores near the centre" in page
    assert "within strata: treated 0; treated 1" in page


def test_times_are_given_in_units_that_suit_them():
    letters = cf.simulate.discharge_letters(300)
    assert re.match(
        r"Paths were cut at 1\.1 months \(14\.91 on", letters.warp_time(np.log1p).cut(np.log(3e6)).notes[-1]
    )
    summary, states, *_ = sections.cohort(letters)
    assert re.fullmatch(r"[\d.]+ (days|months|years)", dict(summary.rows)["end"])
    assert re.fullmatch(r"[\d.]+ (s|min)", states.rows[1][2])
