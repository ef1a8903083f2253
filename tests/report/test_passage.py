"""A chain's report quotes no chance of first passage that the observed shares contradict."""

import numpy as np
import pandas as pd
import pytest

from cfda_jax.cli.app import main

N = 2000


def run_chain(waits, outcomes, folder, *flags):
    """Fit a chain to letters whose follow-up ends at random."""
    follow_up = np.random.default_rng(1).uniform(0, 40, N)
    letters = pd.DataFrame({"id": range(N), "team": np.tile(["a", "b"], N // 2)})
    ends = letters.assign(time=np.minimum(waits, follow_up), state=np.where(waits < follow_up, outcomes, "dictated"))
    pd.concat([letters.assign(time=0.0, state="dictated"), ends]).to_csv(folder / "log.csv", index=False)
    call = ["chain", str(folder / "log.csv"), "--first-passage", "sent", "--within", "1"]
    assert main([*call, "--out", str(folder / "out"), *flags]) == 0
    return pd.read_csv(folder / "out" / "first_passage.csv", index_col=0)


def test_a_contradicted_chance_gives_way_to_the_observed_share(tmp_path):
    waits = np.random.default_rng(0).lognormal(0, 2.5, N)
    table = run_chain(waits, "sent", tmp_path)
    assert np.isnan(table.loc["dictated", "within_1"])
    assert table.loc["dictated", "observed_within_1"] == pytest.approx((waits <= 1).mean(), abs=0.01)
    assert "The chain misjudges how soon" in (tmp_path / "out" / "report.html").read_text()


def test_a_true_chain_keeps_its_chance_with_covariates_and_a_competing_risk(tmp_path):
    rng = np.random.default_rng(0)
    waits = rng.exponential(np.tile([0.3, 5], N // 2))
    table = run_chain(
        waits, rng.choice(["sent", "void"], N), tmp_path, "--formula", "team", "--at", "team=b", "--no-report"
    )
    assert list(table.columns) == ["mean_time", "within_1"]
    assert table.loc["dictated", "within_1"] == pytest.approx(0.5 * (1 - np.exp(-0.2)), abs=0.015)
