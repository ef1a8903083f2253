"""Interrupts, threads, forks and devices that cannot do the work."""

import signal
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import CancelledError

import jax
import numpy as np
import pytest
from support import assert_close, cohort

import cfda_jax as cf
from cfda_jax.engine import compiling, rows
from cfda_jax.engine.runner import Runner

pytestmark = pytest.mark.filterwarnings("ignore:The eigenvalues of")


def output_of(script):
    done = subprocess.run([sys.executable, "-c", textwrap.dedent(script)], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("kind", [ValueError, jax.errors.JaxRuntimeError])
def test_a_pass_that_runs_out_of_memory_is_tried_again(kind, monkeypatch):
    paths, failures = cohort(), [kind("RESOURCE_EXHAUSTED: Out of memory allocating 8 bytes")]
    expected = cf.MarkovChain().fit(paths).rates_

    def fails_once(function, *arguments):
        if failures:
            raise failures.pop()
        return compiling.call_compiled(function, *arguments)

    monkeypatch.setattr("cfda_jax.engine.runner.call_compiled", fails_once)
    assert_close(cf.MarkovChain().fit(paths).rates_, expected)
    assert not failures


def test_another_value_error_is_not_taken_for_a_full_device():
    with pytest.raises(ValueError, match=r"^a mistake$"), Runner(None).scope():
        raise ValueError("a mistake")


@pytest.mark.parametrize("refuses", [False, True])
def test_a_device_without_float64_is_refused(refuses, monkeypatch):
    def put(value, device):
        if refuses:
            raise jax.errors.JaxRuntimeError("UNIMPLEMENTED: f64")
        return np.float32(value)

    monkeypatch.setattr("cfda_jax.engine.runner.is_accelerator", lambda device: True)
    monkeypatch.setattr(jax, "device_put", put)
    with pytest.raises(cf.DataError, match=r"cannot compute in float64.*devices=\"cpu\""):
        cf.MarkovChain().fit(cohort())


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
def test_an_interrupt_does_not_wait_for_the_threads_which_stop_at_their_next_launch(request):
    # A shell's background job ignores interrupts.
    earlier_handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier_handler))
    runner, released, stopped = Runner(None), threading.Event(), threading.Event()

    def task():
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        released.wait(30)
        try:
            runner.call(abs, 1.0)
        except CancelledError:
            stopped.set()

    with pytest.raises(KeyboardInterrupt):
        list(runner.map([task]))
    assert not stopped.is_set()
    released.set()
    assert stopped.wait(30)
    assert runner.run(abs, -1.0) == 1


def test_a_mixture_does_not_depend_on_how_often_its_loops_return(launches, monkeypatch):
    def fit():
        launches.clear()
        model = cf.MarkovMixture(2, n_init=2, random_state=0).fit(cohort(200))
        return model.log_likelihood_trace_, len(launches)

    expected, few = fit()
    monkeypatch.setattr(rows, "SECONDS_PER_LAUNCH", 0)
    found, many = fit()
    np.testing.assert_array_equal(found, expected)
    assert many > few + 20


def test_programs_are_dropped_before_the_mappings_run_out(monkeypatch):
    cleared = []
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    monkeypatch.setattr(compiling, "MOST_MAPPINGS", 1)
    Runner(None).run(lambda value: value + 1, 1.0)
    assert not cleared
    monkeypatch.setattr(compiling, "MOST_MAPPINGS", 0)
    for size in range(compiling.PROGRAMS_PER_COUNT):
        assert Runner(None).run(lambda values: values.sum(), np.ones(size)) == size
    assert len(cleared) == (sys.platform == "linux")


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_fit_in_a_process_that_was_forked_after_a_fit_is_refused():
    said = output_of("""
        import os, signal
        import cfda_jax as cf
        paths = cf.simulate.birth_death(50, random_state=0)
        cf.MarkovChain().fit(paths)
        if not os.fork():
            signal.alarm(60)
            try:
                cf.MarkovChain().fit(paths)
            except cf.DataError as error:
                print(error, flush=True)
            os._exit(0)
        os.wait()
    """)
    assert 'get_context("spawn")' in said


def test_threads_may_be_the_first_to_use_the_package():
    said = output_of("""
        import sys, threading
        from concurrent.futures import ThreadPoolExecutor
        import cfda_jax as cf
        sys.setswitchinterval(1e-5)
        names = ["OptimalEncoding", "MarkovMixture", "AalenJohansen", "Ward", "kernels", "plot", "read", "curves"]
        together = threading.Barrier(len(names))
        def load(name):
            together.wait()
            return getattr(cf, name)
        with ThreadPoolExecutor(len(names)) as pool:
            print(len(list(pool.map(load, names))))
    """)
    assert said == "8\n"
