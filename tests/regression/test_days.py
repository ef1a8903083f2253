"""For a term of the calendar, the day is the unit of errors."""

import numpy as np
import pandas as pd
import pytest

import cfda_jax as cf


def letters(n_days=42, step="1D"):
    """Simulate letters whose pace differs by the day, but not by the weekday."""
    rng = np.random.default_rng(0)
    starts = pd.date_range("2024-01-01 09:00", periods=n_days, freq=step).repeat(20)
    waits = rng.exponential(rng.lognormal(0.5, 0.5, n_days).repeat(20))
    ids = np.arange(len(starts))
    times = starts.append(starts + pd.to_timedelta(np.ceil(waits * 1440), "min"))
    table = {"id": np.tile(ids, 2), "time": times, "state": np.repeat(["dictated", "sent"], len(ids))}
    paths = cf.Trajectories.from_events(table, unit="days").with_calendar()
    extra = {
        "date": starts.strftime("%F"),
        "weekend": starts.day_of_week >= 5,
        "urgent": rng.random(len(ids)) < 0.5,
    }
    return paths.with_covariates(extra).cut(5, prolong="all")


@pytest.mark.parametrize("formula", ["weekday", "weekend"])
def test_a_term_of_the_calendar_has_the_errors_of_a_design_by_date(formula):
    paths = letters()
    inferred = cf.MarkovChain(formula=formula).fit(paths)
    named = cf.MarkovChain(formula=formula).fit(paths.with_design(unit="date"))
    assert (inferred.unit_, named.unit_) == ("day", "date")
    pd.testing.assert_frame_equal(inferred.hazard_ratios(), named.hazard_ratios())


def test_other_terms_and_a_declared_design_keep_the_paths_independent():
    paths = letters()
    assert cf.MarkovChain(formula="urgent").fit(paths).unit_ is None
    assert cf.MarkovChain(formula="weekend").fit(paths.with_design(unit=False)).unit_ is None


def test_a_stream_has_the_days_of_the_whole():
    paths = letters()
    whole = cf.MarkovChain(formula="weekday").fit(paths)
    streamed = cf.MarkovChain(formula="weekday").fit([paths[:310], paths[310:]])
    pd.testing.assert_frame_equal(streamed.hazard_ratios(), whole.hazard_ratios())


def test_too_few_days_are_refused():
    with pytest.raises(cf.DataError, match=r"only 3\..*unit=False"):
        cf.StateRegression("weekday").fit(letters(n_days=3))


def test_january_2024_is_not_january_2025():
    paths = letters(step="10D").with_calendar(["year_month"])
    assert paths.covariates["year_month"].iloc[[0, -1]].tolist() == ["2024-01", "2025-02"]
    with pytest.raises(cf.DataError, match=r"January 2024 and January 2025.*year_month"):
        cf.StateRegression("month").fit(paths)
