"""The check of a device can fail, and the kernels of a compiled program are counted as benchmarks/hlo.py says."""

import numpy as np
import pytest

import cfda_jax as cf
from benchmarks import device, hlo, models

SMALL_AND_LARGE = np.array([1e-6, 2e-6]), np.array([1e6, 2e6])
PROGRAM = """HloModule example

%fused (x: f64[4]) -> f64[4] {
  %x = f64[4]{0} parameter(0)
  ROOT %negated = f64[4]{0} negate(%x)
}

%one (x: f64[4]) -> f64[4] {
  %x = f64[4]{0} parameter(0)
  ROOT %fusion = f64[4]{0} fusion(%x), kind=kLoop, calls=%fused
}

%three_steps (x: f64[4]) -> f64[4] {
  %x = f64[4]{0} parameter(0)
  ROOT %loop = f64[4]{0} while(%x), condition=%one, body=%one, backend_config={"known_trip_count":{"n":"3"}}
}

ENTRY %main (x: f64[4]) -> f64[4] {
  %x = f64[4]{0} parameter(0)
  %lu = (f64[4]{0}, s32[]) custom-call(%x), custom_call_target="getrf"
  %choice = f64[4]{0} conditional(%x, %x, %x), branch_computations={%one, %three_steps}
  ROOT %loop = f64[4]{0} while(%x), condition=%one, body=%three_steps, metadata={op_name="vmap(loop_at_em.7)/while"}
}
"""


def refuse():
    raise cf.DataError("The device is full.", "Free it.")


@pytest.mark.parametrize(
    ("on_device", "status"),
    [
        (lambda: SMALL_AND_LARGE, 0),
        (lambda: (SMALL_AND_LARGE[0] * 1.00001, SMALL_AND_LARGE[1]), 1),
        (lambda: (SMALL_AND_LARGE[0], SMALL_AND_LARGE[1] * [1, np.nan]), 1),
        (lambda: (SMALL_AND_LARGE[0][:1], SMALL_AND_LARGE[1]), 1),
        (refuse, 1),
    ],
    ids=["the same", "a small part differs", "not a number", "another shape", "an error"],
)
def test_the_check_of_a_device_fails_if_a_result_differs(on_device, status, monkeypatch, capsys):
    def result(cohort, compute):
        return on_device() if compute.devices is None else SMALL_AND_LARGE

    jobs = {"suspect": models.Job(range, 1, result), "sound": models.Job(range, 1, lambda cohort, compute: 1)}
    monkeypatch.setattr(device, "JOBS", jobs)
    assert device.main(["suspect", "sound"]) == status
    last_line = capsys.readouterr().out.splitlines()[-1]
    assert last_line == ("These failed: suspect." if status else "All agree with the CPU.")


def test_what_is_not_determined_must_be_so_on_both_devices():
    assert device.difference([2, np.inf, np.nan], [4, np.inf, np.nan]) == 0.5
    assert device.difference([2, 1e9], [2, np.inf]) == device.difference([np.nan], [np.nan]) == np.inf


def test_kernels_count_once_for_each_step_of_their_loops():
    work = hlo.work_of(PROGRAM, mean_steps={"em.7": 10})
    assert work == hlo.Work(in_text=1 + 2 + 2, kernels=1 + 3 + 10 * 3 + 11, questions=1 + 11)
    assert hlo.library_calls(PROGRAM) == {"getrf": 1}
