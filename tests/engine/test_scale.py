"""Streams, devices and processes give the model of one cohort on one device."""

import os
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score
from support import assert_close, two_chains

import cfda_jax as cf

JOB = Path(__file__).with_name("job.py")
fit_all, fit_with_covariates = map(runpy.run_path(str(JOB)).get, ("fit_all", "fit_with_covariates"))
FITTED = (
    "eigenvalues_",
    "coefficients_",
    "total_variance_",
    "transition_matrix_",
    "rates_",
    "weights_",
    "log_likelihood_",
)


@pytest.fixture(scope="module")
def table():
    """2,503 paths, of which only the later ones ever reach state d."""
    paths = two_chains(2503, end=2.0)
    ids = paths.ids[np.argsort(cf.describe.state_at(paths, 2).to_numpy() == "d", kind="stable")]
    return paths.select(ids).to_events().astype({"state": str})


@pytest.fixture(scope="module")
def expected(table):
    return fit_all(table)


def assert_same_models(found, expected, names=FITTED, tolerance=1e-10):
    for model, wanted in zip(found, expected, strict=False):
        assert (model.states_, model.n_paths_) == (wanted.states_, wanted.n_paths_)
        for name in (name for name in names if getattr(wanted, name, None) is not None):
            assert_close(getattr(model, name), getattr(wanted, name), tolerance)


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
@pytest.mark.slow
def test_a_streamed_fit_is_the_fit_in_memory(table, expected, suffix, tmp_path):
    for number, rows in enumerate(np.array_split(np.arange(len(table)), 11)):
        getattr(table.iloc[rows], f"to_{suffix}")(tmp_path / f"part-{number}.{suffix}", index=False)
    stream = cf.scan(tmp_path / f"part-*.{suffix}", batch_size=700)
    assert (stream.states, stream.window) == (("a", "b", "c", "d"), (0, 2))
    found = fit_all(stream)
    assert_same_models(found, expected, (*FITTED, "eigenvalue_errors_"))
    assert_close(found[0].transform(stream), expected[0].transform(table))
    assert_close(found[1].mean([0.3, 2]), expected[1].mean([0.3, 2]))


def test_a_stream_beyond_the_memory_budget(table, expected):
    paths = cf.Trajectories.from_events(table)
    batches, small = [paths[first : first + 900] for first in range(0, 2503, 900)], cf.Compute(memory="400kB")
    mfpca = cf.CategoricalMFPCA(cf.BSpline(7), 4, "variance", compute=cf.Compute(memory="100kB")).fit(iter(batches))
    assert isinstance(mfpca._running._jumps.runs["a"][-1], np.memmap)
    assert_same_models(
        [mfpca, cf.MarkovMixture(2, n_init=3, random_state=0, compute=small).fit(batches)], expected[1::2]
    )
    with pytest.raises(cf.DataError, match="iterator cannot be read again"):
        cf.MarkovMixture(compute=small).fit(iter(batches))


def test_partial_fit_takes_in_new_states(table, expected):
    early = table["id"].isin(table["id"].unique()[:300])
    models = [cf.OptimalEncoding(cf.BSpline(7), 4), cf.CategoricalMFPCA(cf.BSpline(7), 4, "variance")]
    assert all(model.partial_fit(table[early]).states_ == ("a", "b", "c") for model in models)
    assert_same_models([model.partial_fit(table[~early]) for model in models], expected)


@pytest.mark.parametrize("ids", [[1, 1, 2, 2, 3, 3, 1, 1], list("xxyyzzxx")])
@pytest.mark.parametrize("batch_size", [3, 100])
def test_a_stream_out_of_order_is_refused(ids, batch_size, tmp_path):
    pd.DataFrame({"id": ids, "time": range(8), "state": "a"}).to_parquet(tmp_path / "x.parquet")
    with pytest.raises(cf.DataError, match=r"x.parquet: Id .* comes back in row 7.*Sort"):
        list(cf.scan(tmp_path / "x.parquet", batch_size=batch_size))


def assert_same_with_covariates(folder, table):
    found, expected = (
        [cf.load(folder / f"0-more-{number}.cfda") for number in range(7)],
        fit_with_covariates(cf.Trajectories.from_events(table)),
    )
    assert_same_models(found, expected, ("coefficients_", "_covariances", "generator_", "generator_errors_"), 1e-6)
    assert len(found[5].loss_strata_) == 5
    # Processes draw other starts, and end within the tolerance of the fit.
    assert_close(found[4].membership_effects_, expected[4].membership_effects_, 1e-3)


def assert_same_types(folder, n_processes):
    """Processes draw other samples, and end within the tolerance of the fit. Equal types may swap their numbers."""
    for number, expected in enumerate(runpy.run_path(str(JOB))["fit_types"]()):
        parts = [cf.load(folder / f"{process}-types-{number}.cfda") for process in range(n_processes)]
        assert_close(parts[0].cluster_centers_, parts[-1].cluster_centers_, 0)
        assert_close(parts[0].selection_["explained"], expected.selection_["explained"], 1e-3)
        assert adjusted_rand_score(np.concatenate([part.labels_ for part in parts]), expected.labels_) > 0.95


@pytest.mark.slow
def test_four_devices(table, expected, tmp_path):
    table.to_csv(tmp_path / "all.csv", index=False)
    subprocess.run(
        [sys.executable, JOB, tmp_path], env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}, check=True, timeout=300
    )
    assert_same_with_covariates(tmp_path, table)
    assert_same_types(tmp_path, 1)
    assert_same_models(
        [cf.load(tmp_path / f"0-{number}.cfda") for number in range(4)], expected, (*FITTED, "eigenvalue_errors_")
    )
    assert_close(
        np.load(tmp_path / "applied.npy"), np.hstack([expected[0].transform(table), expected[3].predict_proba(table)])
    )


def run_two(table, folder, mode):
    early = table["id"].isin(table["id"].unique()[:300])
    table[early].to_csv(folder / "part-0.csv", index=False)
    table[~early].to_csv(folder / "part-1.csv", index=False)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()} | {
        "JAX_PLATFORMS": "cpu"
    }
    commands = ([sys.executable, JOB, folder, str(port), str(number), mode] for number in range(2))
    jobs = [subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) for command in commands]
    try:
        return [(job.communicate(timeout=200)[1], job.returncode) for job in jobs]
    finally:
        for job in jobs:
            job.kill()


@pytest.mark.slow
def test_two_processes_with_unequal_shares_and_devices(table, expected, tmp_path):
    outcomes = run_two(table, tmp_path, "sound")
    assert [status for _, status in outcomes] == [0, 0], outcomes
    first, second = ([cf.load(tmp_path / f"{process}-{number}.cfda") for number in range(4)] for process in range(2))
    assert_same_models(first, second, (*FITTED, "eigenvalue_errors_"), 0)
    assert_same_models(first, expected)
    assert_same_types(tmp_path, 2)
    assert_same_with_covariates(tmp_path, table)


@pytest.mark.slow
def test_bad_data_in_one_process_ends_both(table, tmp_path):
    (first, status), (second, other) = run_two(
        table.assign(time=table["time"].mask(table.index == table.index[-1])), tmp_path, "sound"
    )
    assert (status, other) == (1, 1)
    assert "Process 1 failed" in first
    assert all("part-1.csv: The time is missing in row" in text for text in (first, second))


@pytest.mark.slow
def test_a_death_ends_the_other_process(table, tmp_path):
    (message, status), (_, other) = run_two(table, tmp_path, "dies")
    assert (status != 0, other) == (True, 9)
    assert "has died" in message or "heartbeat" in message
