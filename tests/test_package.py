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


def loaded_by(code, modules):
    """List those of some modules that a new process has loaded once it has run this code."""
    output = python(f"import sys, cfda_jax as cf\n{code}\nprint('\\nloaded', *set({modules}) & set(sys.modules))")
    return output.splitlines()[-1].split()[1:]


def test_a_table_loads_no_estimator_and_a_picture_no_other_model():
    assert not loaded_by("cf.describe.summary, cf.describe.time_spent, cf.read", ["sklearn", "scipy.stats"])
    assert not loaded_by("cf.plot.paths, cf.plot.aalen_johansen", ["sklearn.mixture", "cfda_jax.markov"])


@pytest.mark.parametrize(
    ("flags", "unneeded"),
    [(["--no-report"], "matplotlib"), ([], "matplotlib.pyplot")],
    ids=["without a report", "with one"],
)
def test_a_command_loads_only_what_it_needs(tmp_path, flags, unneeded):
    (tmp_path / "paths.csv").write_text("id,time,state\n1,0,a\n1,1,b\n1,3,b\n2,0,b\n2,2,a\n2,3,a\n")
    words = ["describe", str(tmp_path / "paths.csv"), "--out", str(tmp_path / "out"), *flags]
    code = f"import os; os.environ['XDG_CACHE_HOME'] = {str(tmp_path)!r}\n"
    code += f"from cfda_jax.cli.app import main; assert main({words}) == 0"
    assert not loaded_by(code, [unneeded, "sklearn.metrics", "sklearn.mixture", "formulaic", "optax"])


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
