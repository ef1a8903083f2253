"""The whole library on the simulated discharge letters."""

import time
from argparse import Namespace
from typing import Any

import numpy as np

import cfda_jax as cf
from cfda_jax.cli.describing import write_log
from cfda_jax.cli.fitting import write_components, write_individuals, write_mixture
from cfda_jax.cli.inputs import compute_of
from cfda_jax.cli.results import Results
from cfda_jax.errors import check_count
from cfda_jax.report.log import Log

STATES = "dictated", "to type", "typed", "to validate", "validated", "to prepare", "prepared", "sent"


def run_demo(flags: Namespace, results: Results) -> dict[str, Any]:
    """What the report shows."""
    check_count("--letters", flags.letters, 100)
    letters, compute = (
        cf.simulate.discharge_letters(flags.letters, flags.seed).recode(dict(enumerate(STATES, 1))),
        compute_of(flags),
    )
    results.say(
        f"{len(letters):,} simulated discharge letters, encoded on the time scale log(1 + seconds)", simulated=True
    )
    logged = letters.warp_time(np.log1p)
    logged = logged.cut(float(logged.ends.max()))
    encoding = cf.OptimalEncoding(cf.BSpline(10), 10, compute=compute)
    mixture = cf.MarkovMixture(4, random_state=flags.seed, compute=compute)
    jobs = ((encoding, logged, write_components, "model.cfda"), (mixture, letters, write_mixture, "mixture.cfda"))
    for model, paths, write, name in jobs:
        started = time.perf_counter()
        model.fit(paths)
        results.say(f"{type(model).__name__} took {time.perf_counter() - started:.1f} s, compilation included")
        write(model, results)
        write_individuals(model, paths, results)
        model.save(results.draft(name))
    write_log(log := Log(letters), results)
    return {"paths": letters, "encoded": logged, "model": encoding, "mixture": mixture, "log": log}
