import gc
import os
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import jax
import matplotlib
import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from support import reference

import cfda_jax as cf
from cfda_jax.engine import runner
from cfda_jax.engine.compiling import Effort, call_compiled, compiler_options

matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def compile_quickly():
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "true"
    jax.config.update("jax_disable_most_optimizations", True)
    # XLA stops at a flag that it does not know, and later releases lack the second.
    if jax.__version__.startswith("0.10.") and "split_count" not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = (
            f"{flags} --xla_cpu_parallel_codegen_split_count=1 --xla_cpu_use_fusion_emitters=false"
        )
    runner.compiler_options = lambda effort, device: compiler_options(Effort.LEAST, device)


def pytest_configure(config):
    # Workers and subprocesses inherit the folder, so each kernel is compiled once in a run.
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="cfda-jax-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    # Most of the tests' time goes into compiling for small data. These two sets compile as users' code does.
    if config.getoption("markexpr") not in ("manual", "pinned"):
        compile_quickly()
    # A warning that a test does not expect is a failure.
    for category in ("cfda_jax.errors.DataWarning", "RuntimeWarning", "sklearn.exceptions.ConvergenceWarning"):
        config.addinivalue_line("filterwarnings", f"error::{category}")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Each test that reads the peers' answers is pinned."""
    for item in items:
        code = getattr(getattr(item, "function", None), "__code__", None)
        if code and "answers" in code.co_names:
            item.add_marker(pytest.mark.pinned)


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each compiled loop maps some memory, and Linux ends a process at 65,530 mappings."""
    started = time.perf_counter()
    yield
    maps = Path("/proc/self/maps")
    if time.perf_counter() - started > 0.5 and maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def launches(monkeypatch):
    """Each program that is launched, with the shapes of its arguments and the numbers that it takes from the host."""
    found = []

    def recorded(function, *arguments):
        sent = sum(np.size(leaf) for leaf in jax.tree.leaves(arguments) if not isinstance(leaf, jax.Array))
        shapes = jax.eval_shape(lambda: arguments)
        result = call_compiled(function, *arguments)
        given = sum(leaf.size for leaf in jax.tree.leaves(result))
        found.append(SimpleNamespace(function=function, shapes=shapes, sent=sent, given=given))
        return result

    monkeypatch.setattr(runner, "call_compiled", recorded)
    return found


@pytest.fixture(scope="session")
def care_uncut():
    return cf.read(reference("data/care.csv"))


@pytest.fixture(scope="session")
def care(care_uncut):
    return care_uncut[care_uncut.durations >= 18].cut(18)


@pytest.fixture(scope="session")
def biofam():
    return cf.read(reference("data/biofam.csv"))


@pytest.fixture(scope="session")
def tcata():
    return cf.read(reference("data/orange_juice_tcata.csv"), id=["cons", "samp"], state="attribute")
