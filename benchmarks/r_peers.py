"""A chain from visits beside R's msm, and Aalen-Johansen beside its survival. It needs `Rscript` with both packages."""

import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import cfda_jax as cf
from benchmarks.measure import compare, once, report, warm
from benchmarks.models import TIMES, lost_walks
from benchmarks.panels import CAV, PROGRESSIVE, read_cav


def fit_in_r(package: str, table: Path) -> tuple[float, np.ndarray]:
    """Give the seconds of R's fit alone, and its results."""
    output = subprocess.check_output(["Rscript", Path(__file__).with_suffix(".R"), package, table], text=True)
    seconds, *results = map(float, output.split())
    return seconds, np.array(results)


def compare_times(name: str, fit: Callable[[], object], their_seconds: float) -> None:
    compare(f"{name}, cold, over its {their_seconds:.1f} s", once(fit), their_seconds, unit="times")
    compare("the same, warm", warm(fit, 3), their_seconds, unit="times")


def beside_msm() -> None:
    their_seconds, (their_deviance,) = fit_in_r("msm", CAV)
    paths = read_cav()
    allowed = [*PROGRESSIVE, (2, 1), (3, 2)]
    model = cf.MarkovChain(formula="dage", observation="visits", allowed=allowed, exact_states=[4], errors="model")
    compare_times("msm: cav with the donor's age", lambda: model.fit(paths), their_seconds)
    np.testing.assert_allclose(-2 * model.log_likelihood_, their_deviance, atol=0.01)


def beside_survival() -> None:
    paths = lost_walks(10_000)
    stays = paths.to_spells().astype({"state": int})
    stays["entered"] = stays.groupby("id")["state"].shift(-1, fill_value=-1)
    with tempfile.TemporaryDirectory() as folder:
        stays.to_csv(table := Path(folder, "stays.csv"), index=False)
        their_seconds, results = fit_in_r("survival", table)
    their_shares, their_errors = results.reshape(2, -1, len(TIMES)).mT

    model = cf.AalenJohansen()
    compare_times("survival: 10,000 censored paths", lambda: model.fit(paths), their_seconds)
    np.testing.assert_allclose(model.probabilities(TIMES), their_shares, atol=1e-3)
    error_ratios = np.asarray(model.standard_errors(TIMES)) / their_errors
    report("largest difference in a standard error", 100 * np.abs(error_ratios - 1).max(), "%")


PEERS = {"msm": beside_msm, "survival": beside_survival}

if __name__ == "__main__":
    if sys.argv[1:]:
        PEERS[sys.argv[1]]()
    else:
        # Each has a process to itself, so that its first fit is a cold one.
        for peer in PEERS:
            subprocess.run([sys.executable, "-m", "benchmarks.r_peers", peer], check=True)
