"""Jobs that an earlier commit can run too. A process measures one for each line of its input."""

import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import cfda_jax as cf
from benchmarks.measure import busy, host_share, on_log_time, once
from benchmarks.studies import censoring
from benchmarks.studies.markov import patients, visit_model

RELEASE = "f807729"
REFERENCE = Path(os.environ.get("CFDA_JAX_REFERENCE") or Path(__file__).resolve().parents[2] / "shared/reference")
HELPDESK = REFERENCE / "data/helpdesk.xes.gz", "--unit=days"
Work = Callable[[], object]


@cache
def letters() -> cf.Trajectories:
    return cf.simulate.discharge_letters()


@cache
def logged() -> cf.Trajectories:
    return on_log_time(letters())


def on_device(paths: cf.Trajectories) -> cf.Trajectories:
    return paths.to_device() if hasattr(paths, "to_device") else paths


@cache
def resident() -> cf.Trajectories:
    return on_device(logged())


def encoding(paths: cf.Trajectories, n_bootstrap: int = 0) -> Work:
    return partial(cf.OptimalEncoding(cf.BSpline(10), 10, n_bootstrap, random_state=0).fit, paths)


def reading() -> Work:
    letters().to_events().to_parquet("letters.parquet")
    return partial(cf.read, "letters.parquet")


@cache
def held_letters() -> cf.Trajectories:
    return on_device(letters())


def mixture(sojourn: str = "exponential", n_clusters: int | range = 4, paths: cf.Trajectories | None = None) -> Work:
    return partial(cf.MarkovMixture(n_clusters, sojourn, random_state=0).fit, letters() if paths is None else paths)


def care_like() -> cf.Trajectories:
    """As many paths, states and jumps as in the care data of R's cfda."""
    return cf.simulate.markov(1317, (1 - np.eye(4)) / 3, 0.2, 18, random_state=0)


@cache
def cut_short() -> cf.Trajectories:
    """90,000 paths among 4 states, of which one is absorbing. Half of them are followed to a random time."""
    rng = np.random.default_rng(0)
    ends = np.where(rng.random(90_000) < 0.5, rng.uniform(0, censoring.END, 90_000), censoring.END)
    return on_device(censoring.censored(censoring.seen_during(censoring.whole_cohort(90_000, True, rng), (0, ends))))


def regression() -> Work:
    rng = np.random.default_rng(0)
    paths = censoring.whole_cohort(100_000, True, rng).cut(censoring.END).with_covariates({"x": rng.random(100_000)})
    return partial(cf.StateRegression("x", random_state=0).fit, on_device(paths))


def visits() -> Work:
    return partial(visit_model().fit, on_device(patients(30_000, np.random.default_rng(0))))


def plain_visits() -> Work:
    model = visit_model().set_params(formula=None)
    return partial(model.fit, on_device(patients(30_000, np.random.default_rng(0))))


def hidden_gradient() -> Work:
    """The value and gradient of `hidden_states` on 100,000 paths of 10 irregular visits among 5 states."""
    rng = np.random.default_rng(0)

    @jax.jit
    @partial(jax.value_and_grad, argnums=(0, 1))
    def both(generator: jax.Array, log_emissions: jax.Array, times: jax.Array) -> jax.Array:
        return cf.kernels.hidden_states(generator, times, log_emissions, np.ones(5) / 5).log_likelihoods.sum()

    times = rng.exponential(size=(100_000, 10)).cumsum(axis=1)
    with jax.enable_x64(True):
        arguments = jax.device_put((rng.random((5, 5)), rng.normal(size=(*times.shape, 5)), times))
    return jax.enable_x64(True)(partial(both, *arguments))


def command(*words: object, is_first: bool = False) -> Work:
    """A whole process. A first run finds no compiled programs on the disk."""

    def run() -> bytes:
        with tempfile.TemporaryDirectory() as empty:
            folder = empty if is_first else str(Path.cwd())
            settings = {"XDG_CACHE_HOME": folder, "JAX_ENABLE_COMPILATION_CACHE": "true"}
            line = [sys.executable, "-m", "cfda_jax", *map(str, words)]
            return subprocess.check_output(line, env=os.environ | settings, stderr=subprocess.DEVNULL)

    return run


def letters_command() -> Work:
    logged().to_events().to_parquet("logged.parquet")
    return command("encode", "logged.parquet", "--components=10", "--no-report")


def encode_command(is_first: bool) -> Work:
    flags = "--censor=36", "--bootstrap=100", "--clusters=4"
    return command("encode", REFERENCE / "data/care.csv", *flags, is_first=is_first)


def describe_command(is_first: bool) -> Work:
    return command("describe", *HELPDESK, "--censor=60", is_first=is_first)


def mixture_command(is_first: bool) -> Work:
    return command("mixture", *HELPDESK, "--clusters=1-6", "--sojourn=exponential", is_first=is_first)


def censored_care() -> Work:
    return encoding(cf.read(REFERENCE / "data/care.csv").censor(36), 100)


def kept_care(is_first: bool) -> Work:
    """Keep the programs on disk. A commit without `keep_programs` uses JAX's cache alone."""
    if not is_first:
        earlier_process = [sys.executable, "-m", "benchmarks.jobs", *sys.argv[1:]]
        subprocess.run(earlier_process, input=b"seconds first-kept-care", stdout=subprocess.DEVNULL, check=True)
    jax.config.update("jax_enable_compilation_cache", True)
    if hasattr(cf, "keep_programs"):
        cf.keep_programs("programs")
    else:
        jax.config.update("jax_compilation_cache_dir", "programs")
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    paths = cf.read(REFERENCE / "data/care.csv").censor(36)
    model = cf.OptimalEncoding(cf.BSpline(10), 4, 100, random_state=0)
    return lambda: model.fit(paths).transform(paths)


class Job(NamedTuple):
    prepare: Callable[[], Work]
    cold: bool = False
    """Whether each round has a new process."""
    rounds: int = 7
    most: float | None = None
    """The target, as a share of the time that `RELEASE` takes."""
    host: bool = False
    """Whether to measure the host share too."""


JOBS = {
    "first-kept-care": Job(lambda: kept_care(True), cold=True, rounds=3, most=1.2),
    "kept-care": Job(lambda: kept_care(False), cold=True, rounds=3, most=0.5),
    "first-encode-command": Job(lambda: encode_command(True), cold=True, rounds=3, most=1.2),
    "cached-encode-command": Job(lambda: encode_command(False), rounds=3, most=0.7),
    "first-mixture-command": Job(lambda: mixture_command(True), cold=True, rounds=3, most=1.2),
    "cached-mixture-command": Job(lambda: mixture_command(False), rounds=3, most=0.8),
    "first-describe": Job(lambda: describe_command(True), cold=True, rounds=3, most=1.2),
    "cached-describe": Job(lambda: describe_command(False), rounds=3, most=0.9),
    "cached-letters-command": Job(letters_command, rounds=3),
    "first-censored-care": Job(censored_care, cold=True, rounds=3),
    "censored-care": Job(censored_care),
    "first-fit": Job(lambda: encoding(logged()), cold=True, rounds=3),
    "first-small-fit": Job(lambda: encoding(care_like()), cold=True, rounds=3),
    "fit": Job(lambda: encoding(resident()), rounds=15, most=1.15, host=True),
    "transform": Job(lambda: partial(encoding(resident())().transform, resident()), rounds=15, host=True),
    "mfpca": Job(lambda: partial(cf.CategoricalMFPCA(None, 10).fit, resident()), rounds=15, most=1.15, host=True),
    "1000-resamples": Job(lambda: encoding(resident(), 1000), rounds=5, most=1.15, host=True),
    "plain-fit": Job(lambda: encoding(logged()), rounds=15, most=1.15, host=True),
    "busy": Job(lambda: encoding(on_device(busy(100_000, 6))), host=True),
    "200-states": Job(lambda: encoding(busy(50_000, 200)), rounds=3, host=True),
    "small-resamples": Job(lambda: encoding(care_like(), 200)),
    "aalen-johansen": Job(lambda: partial(cf.AalenJohansen().fit, cut_short()), most=1.3, host=True),
    "censored-fit": Job(lambda: encoding(cut_short()), most=1.15, host=True),
    "censored-transform": Job(lambda: partial(encoding(cut_short())().transform, cut_short()), host=True),
    "regression": Job(regression, most=0.7, host=True),
    "visits": Job(visits, rounds=3, host=True),
    "plain-visits": Job(plain_visits, rounds=3, host=True),
    "hidden-gradient": Job(hidden_gradient, rounds=3, most=0.4),
    "chain": Job(lambda: partial(cf.MarkovChain().fit, held_letters()), host=True),
    "mixture": Job(lambda: mixture(paths=held_letters()), most=1.15, host=True),
    "lognormal": Job(lambda: mixture("lognormal"), rounds=1),
    "gamma": Job(lambda: mixture("gamma"), rounds=1),
    "weibull": Job(lambda: mixture("weibull", paths=letters()[:100_000]), rounds=5),
    "search": Job(lambda: mixture(n_clusters=range(1, 9)), cold=True, rounds=1),
    "read": Job(reading),
}
MEASURES = {"seconds": once, "host": host_share}

if __name__ == "__main__":
    assert Path(cf.__file__).is_relative_to(sys.argv[1]), f"{cf.__file__} is not the tree to be timed"
    warnings.simplefilter("ignore", cf.DataWarning)
    prepared = cache(lambda name: JOBS[name].prepare())
    for line in sys.stdin:
        measure, name = line.split()
        print(MEASURES[measure](prepared(name)), flush=True)
