"""Where a cohort has too many distinct times, the grid follows its jumps."""

import numpy as np
import pandas as pd
import pytest
from support import assert_close

import cfda_jax as cf
from cfda_jax.follow_up import jump_times

END = 8000
ASKED = [0.01, 0.25, 0.5, 2, 24, 71.9, 72, 2000]


def requests(n, weights=1):
    """Waits over six orders of magnitude, with a timer at 72 hours and ends of follow-up."""
    rng = np.random.default_rng(0)
    waits = np.where(rng.random(n) < 0.2, 72, rng.lognormal(np.log(2), 2.5, n))
    ends = rng.uniform(0, 2 * END, n)
    table = pd.DataFrame({"id": range(n), "time": np.minimum(waits, ends), "w": weights})
    return table.assign(state=np.where(waits <= ends, "done", "none"))


def cohort_of(table):
    paths = cf.Trajectories.from_outcomes(table, censored="none", initial="open", weight="w")
    return paths.censor(END, absorbing=["done"])


def kaplan_meier(table, times):
    table = table.sort_values("time")
    hazards = (table["state"] == "done") * table["w"] / table["w"][::-1].cumsum()[::-1]
    return 1 - np.cumprod(1 - hazards.to_numpy())[np.searchsorted(table["time"], times, side="right") - 1]


pytestmark = pytest.mark.filterwarnings("ignore:Under 10")


def test_early_jumps_and_a_timer_are_told_apart(x64):
    table = requests(12_000)
    model = cf.AalenJohansen().fit(paths := cohort_of(table))
    np.testing.assert_allclose(model.probabilities(ASKED)["done"], kaplan_meier(table, ASKED), atol=3e-4)
    assert_close(cf.kernels.state_probabilities(paths.pack(), 2, np.array(ASKED)), model.probabilities(ASKED))


def test_batches_and_frequencies_leave_the_grid_as_it_is(monkeypatch):
    monkeypatch.setattr(jump_times, "MAX_BINS", 3000)
    table = requests(12_000, np.arange(12_000) % 3 + 1)
    repeated = cohort_of(table.loc[table.index.repeat(table["w"])].assign(w=1, id=range(table["w"].sum())))
    expected = cf.AalenJohansen().fit(cohort_of(table).with_design("frequency")).probabilities(ASKED)
    assert_close(cf.AalenJohansen().fit([repeated[:700], repeated[700:]]).probabilities(ASKED), expected)
    np.testing.assert_allclose(expected["done"], kaplan_meier(table, ASKED), atol=1e-3)


def test_most_letters_are_sent_within_ten_minutes():
    letters = cf.simulate.discharge_letters(20_000, random_state=0)
    events = letters.to_events()
    sent = events.loc[events["state"] == 8].groupby("id")["time"].min()
    estimate = cf.AalenJohansen().fit(letters).probabilities([60, 600])[8]
    np.testing.assert_allclose(estimate, [(sent <= time).sum() / len(letters) for time in (60, 600)], atol=1e-3)
