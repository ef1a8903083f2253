"""The whole library on the simulated discharge letters."""

import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.metrics import adjusted_rand_score

import cfda_jax as cf
from cfda_jax.cli.describing import write_log
from cfda_jax.cli.fitting import write_components, write_individuals, write_mixture
from cfda_jax.cli.inputs import compute_of
from cfda_jax.cli.results import Results
from cfda_jax.errors import check_count
from cfda_jax.report.log import Log

STATES = "dictated", "to type", "typed", "to validate", "validated", "to prepare", "prepared", "sent"


@contextmanager
def _timed(model: object, results: Results) -> Iterator[None]:
    results.stages.begin(f"Fitting {type(model).__name__}")
    started = time.perf_counter()
    yield
    results.say(f"{type(model).__name__} took {time.perf_counter() - started:.1f} s, compilation included")


def run_demo(flags: Namespace, results: Results) -> dict[str, Any]:
    """What the report shows."""
    check_count("--letters", flags.letters, 100)
    letters, planted = cf.simulate.discharge_letters(flags.letters, flags.seed, return_labels=True)
    letters = letters.recode(dict(enumerate(STATES, 1)))
    compute = compute_of(flags)
    results.say(
        f"{len(letters):,} simulated discharge letters, encoded on the time scale log(1 + seconds)", simulated=True
    )
    logged = letters.warp_time(np.log1p)
    logged = logged.cut(float(logged.ends.max()))
    encoding = cf.OptimalEncoding(cf.BSpline(10), 10, compute=compute)
    mixture = cf.MarkovMixture(4, "piecewise", random_state=flags.seed, compute=compute)
    with _timed(encoding, results):
        encoding.fit(logged)
    write_components(encoding, results)
    write_individuals(encoding, logged, results)
    encoding.save(results.draft("model.cfda"))
    with _timed(mixture, results):
        fit = mixture.fit if flags.no_report else mixture.fit_with_baseline
        fit(letters)
    write_mixture(mixture, results)
    found = write_individuals(mixture, letters, results).argmax(axis=1)
    mixture.save(results.draft("mixture.cfda"))
    index = adjusted_rand_score(planted, found)
    remark = (
        f"The mixture's clusters agree with the four that were planted by an adjusted Rand index of {index:.2f}, where "
        "1 is full agreement and 0 is chance. Most letters have a single sojourn, which leaves the estimated shares "
        "poorly determined."
    )
    results.say(remark, adjusted_rand_index=index)
    write_log(log := Log(letters), results)
    return {
        "paths": letters,
        "encoded": logged,
        "model": encoding,
        "mixture": mixture,
        "log": log,
        "remarks": (remark,),
    }
