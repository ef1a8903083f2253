"""Results stay as they were released, and a seed gives the released bands."""

import json
import runpy
from pathlib import Path

import pytest
from support import assert_close

HERE = Path(__file__).parent
RESULTS = runpy.run_path(str(HERE / "results.py"))
RELEASED = json.loads((HERE / "results" / "8054dcb.json").read_text())


@pytest.mark.parametrize("name", RESULTS["CASES"])
def test_results_are_the_released_ones(name):
    for found, released in zip(RESULTS["results_of"](name), RELEASED[name], strict=True):
        assert_close(found, released, 1e-8)
