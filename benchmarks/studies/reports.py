"""How often does a command's report claim something where there is nothing to find, and where there is?

All cohorts are simulated. The sentences are read as a user would read them, and no picture is drawn.
"""

import re
import sys
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import cfda_jax as cf
from cfda_jax.cli.arguments import parse
from cfda_jax.cli.commands import analyse
from cfda_jax.cli.results import collecting_results
from cfda_jax.report.page import Report

CLAIMS = re.compile(
    r"^The paths differ by|are sharper than|fit better than one|\b(is|are) (fairly )?stable"
    r"|^Clusters \d+ and \d+ differ|multiplies the|better than a constant guess"
)
JUMPS = [[0, 0.6, 0.35, 0.05], [0.5, 0, 0.45, 0.05], [0.6, 0.35, 0, 0.05], [0, 0, 0, 0]]
ONE_CHAIN = [[0.6, 0.5, 0.7, 0]]
TWO_CHAINS = [[0.15, 2, 2, 0], [2, 0.15, 2, 0]]
END = 10


class Job(NamedTuple):
    command: str
    has_drop_outs: bool = False
    has_subjects: bool = False


JOBS = {
    "encode, 3 clusters": Job("encode --basis bspline:5 --components 4 --clusters 3"),
    "mfpca, 3 clusters, censored": Job("mfpca --basis bspline:5 --components 4 --clusters 3 --censor 10", True),
    "mixture, 1 to 3 clusters": Job("mixture --clusters 1-3 --starts 3"),
    "mixture, 2 clusters, membership": Job("mixture --clusters 2 --starts 3 --membership arm+site+age"),
    "compare": Job("compare --basis bspline:5 --formula arm+site+age"),
    "compare, censored": Job("compare --basis bspline:5 --formula arm --censor 10", True),
    "chain": Job("chain --formula arm+site+age --change-times 5"),
    "predict": Job("predict --basis bspline:5 --outcome arm"),
    "predict, 30 subjects": Job("predict --basis bspline:5 --outcome arm --id subject,id", has_subjects=True),
}


def cohort(job: Job, is_planted: bool, rng: np.random.Generator, size: int = 300) -> pd.DataFrame:
    """The covariates are drawn apart from the paths. What is planted is two chains, one for each arm."""
    rates = TWO_CHAINS if is_planted or job.has_subjects else ONE_CHAIN
    ends = rng.uniform(2, 1.5 * END, size).clip(max=END) if job.has_drop_outs else END
    shares = np.full(len(rates), 1 / len(rates))
    paths, chains = cf.simulate.markov_mixture(size, shares, JUMPS, rates, ends, random_state=rng, return_labels=True)
    # The paths of a subject share their chain, and so resemble one another.
    subjects = 15 * chains + rng.integers(15, size=size) if job.has_subjects else np.arange(size)
    arms = chains if is_planted else rng.integers(2, size=size)[subjects]
    covariates = {"arm": np.array(["a", "b"])[arms], "site": rng.choice(list("xyz"), size), "subject": subjects}
    covariates = pd.DataFrame(covariates | {"age": rng.normal(60, 10, size)}, paths.ids)
    return paths.to_events().join(covariates if job.has_subjects else covariates.drop(columns="subject"), on="id")


def sentences(table: pd.DataFrame, command: str) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(file := Path(folder, "paths.csv"), index=False)
        name, *rest = command.split()
        flags = parse([name, str(file), *rest, "--out", folder])
        with collecting_results(flags) as results:
            return list(Report(analyse(flags, results).content).findings())


def claiming(job: Job, is_planted: bool, repeats: int) -> float:
    rng = np.random.default_rng(29)
    reports = (sentences(cohort(job, is_planted, rng), job.command) for _ in range(repeats))
    return float(np.mean([any(map(CLAIMS.search, report)) for report in reports]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    repeats = int(sys.argv[1]) if sys.argv[1:] else 100
    print(f"Reports that claim something: of {repeats} with nothing to find, and of {repeats // 10} with two chains")
    for name in sys.argv[2:] or JOBS:
        shares = claiming(JOBS[name], False, repeats), claiming(JOBS[name], True, repeats // 10)
        print("{:<36}{:>7.0%}{:>7.0%}".format(name, *shares), flush=True)
