import inspect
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


def public_callables():
    for module in (cf, cf.curves, cf.describe, cf.kernels, cf.plot, cf.simulate):
        for name in module.__all__:
            if callable(value := getattr(module, name)) and name not in ("DataError", "DataWarning"):
                yield pytest.param(value, id=f"{module.__name__}.{name}")


@pytest.mark.parametrize("value", list(public_callables()))
def test_help_describes_every_parameter_and_has_an_example(value):
    assert ">>>" in value.__doc__
    described = [] if value is cf.Trajectories else [value]
    if inspect.isclass(value):
        methods = (getattr(value, name, None) for name in dir(value) if not name.startswith(("_", "set_", "get_")))
        described += [
            own for own in methods if inspect.isroutine(own) and "cfda_jax" in (getattr(own, "__module__", "") or "")
        ]
    for own in described:
        for name, parameter in inspect.signature(own).parameters.items():
            if name != "self" and parameter.kind != parameter.VAR_KEYWORD:
                assert f"\n{name} : " in inspect.getdoc(own), (own, name)
