import subprocess
import sys

import pytest
from support import ROOT

import cfda_jax as cf


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def test_imports_start_no_backend_and_change_no_setting():
    code = """
import sys, cfda_jax as cf
assert "jax" not in sys.modules
cf.OptimalEncoding, cf.MarkovMixture, cf.kernels, cf.curves, cf.learn_knots
import jax
from jax._src import xla_bridge
print(xla_bridge.backends_are_initialized(), "matplotlib" in sys.modules, "optax" in sys.modules)
cf.OptimalEncoding().fit(cf.simulate.birth_death(50, 0))
print(jax.config.jax_enable_x64)
"""
    assert python(code).split() == ["False"] * 4


def test_help_imports_no_jax():
    code = """
import sys
from cfda_jax.cli.app import main
try:
    main(["encode", "--help"])
except SystemExit:
    print("jax" in sys.modules)
"""
    output = python(code)
    assert "--min-duration" in output
    assert output.split()[-1] == "False"


@pytest.mark.parametrize(
    "module", [cf, cf.curves, cf.describe, cf.kernels, cf.plot, cf.simulate], ids=lambda m: m.__name__
)
def test_every_public_name_has_a_docstring_and_is_in_the_reference(module):
    page = (ROOT / "docs" / "reference.md").read_text()
    for name in module.__all__:
        assert getattr(module, name).__doc__, name
        assert f"`{name}" in page or f".{name}" in page, name
