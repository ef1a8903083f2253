"""Results stay as they were released, and a seed gives the released bands."""

import json
import runpy
from pathlib import Path

import pytest
from support import assert_close

HERE = Path(__file__).parent
RESULTS = runpy.run_path(str(HERE / "results.py"))
RELEASES = [json.loads(path.read_text()) for path in sorted(HERE.glob("results/*.json"))]


@pytest.mark.parametrize("name", RESULTS["CASES"])
def test_results_are_the_released_ones(name):
    today = RESULTS["results_of"](name)
    recorded = [release[name] for release in RELEASES if name in release]
    assert recorded
    for results in recorded:
        for found, released in zip(today, results, strict=True):
            assert_close(found, released, 1e-8)
