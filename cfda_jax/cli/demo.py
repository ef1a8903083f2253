"""The command `demo`, which shows the library on simulated discharge letters."""

import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from sklearn.metrics import adjusted_rand_score

import cfda_jax as cf
from cfda_jax.cli.components import write_components, write_scores
from cfda_jax.cli.describe import write_log
from cfda_jax.cli.mixture import fit_mixture, write_clusters, write_mixture
from cfda_jax.cli.result_names import MODEL
from cfda_jax.cli.results import Results
from cfda_jax.cli.settings import compute_from
from cfda_jax.cli.types import fit_typology, fit_ward, write_types
from cfda_jax.errors import check_count
from cfda_jax.report.content import Content
from cfda_jax.report.log import Log

# The simulation numbers these states from 1.
STATE_NAMES = ("dictated", "to type", "typed", "to validate", "validated", "to prepare", "prepared", "sent")
MIN_LETTERS = 100


@contextmanager
def _timed_fit(model: object, results: Results) -> Iterator[None]:
    """Announce a fit, and say afterwards how long it took."""
    name = type(model).__name__
    results.stages.begin(f"Fitting {name}")
    started = time.perf_counter()
    yield
    results.say(f"{name} took {time.perf_counter() - started:.1f} s, compilation included")


def run(flags: Namespace, results: Results) -> Content:
    """Simulate the letters, encode and type them on a log scale, fit a mixture, and describe them as a log."""
    check_count("--letters", flags.letters, MIN_LETTERS)
    letters, planted_clusters = cf.simulate.discharge_letters(flags.letters, flags.seed, return_labels=True)
    letters = letters.recode(dict(enumerate(STATE_NAMES, start=1)))
    compute = compute_from(flags)
    results.say(
        f"{len(letters):,} simulated discharge letters, encoded on the time scale log(1 + seconds)", simulated=True
    )

    on_log_scale = letters.warp_time(np.log1p)
    on_log_scale = on_log_scale.cut(float(on_log_scale.ends.max()))
    encoding = cf.OptimalEncoding(cf.BSpline(10), n_components=10, compute=compute)
    with _timed_fit(encoding, results):
        encoding.fit(on_log_scale)
    write_components(encoding, results)
    write_scores(encoding, on_log_scale, results)
    encoding.save(results.draft(MODEL))

    results.stages.begin("Finding the types")
    clusterer: cf.Ward | cf.Typology
    if flags.ward:
        clusterer = fit_ward(flags, encoding, on_log_scale, results)
    else:
        clusterer = fit_typology(flags, encoding.basis, on_log_scale, results)
    types = write_types(flags, clusterer, encoding, on_log_scale, on_log_scale, results)

    mixture = cf.MarkovMixture(n_clusters=4, sojourn="piecewise", random_state=flags.seed, compute=compute)
    with _timed_fit(mixture, results):
        fit_mixture(mixture, letters, has_report=not flags.no_report)
    write_mixture(mixture, results)
    clusters = write_clusters(mixture, letters, results, "mixture_labels.csv")
    mixture.save(results.draft("mixture.cfda"))

    agreement = adjusted_rand_score(planted_clusters, clusters)
    remark = (
        f"The mixture's clusters agree with the four that were planted by an adjusted Rand index of {agreement:.2f}, "
        "where 1 is full agreement and 0 is chance. Most letters have a single sojourn, which leaves the estimated "
        "shares poorly determined."
    )
    results.say(remark, adjusted_rand_index=agreement)

    log = Log(letters)
    write_log(log, results)
    return Content(
        letters, encoded=on_log_scale, decomposition=encoding, types=types, mixture=mixture, log=log, remarks=(remark,)
    )
