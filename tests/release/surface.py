"""The public names, signatures and flags of the package on the path. As a script, it prints them for a new release."""

import argparse
import dataclasses
import inspect
import json

import cfda_jax as cf
from cfda_jax.cli.arguments import build_parser
from cfda_jax.io.options import Options
from cfda_jax.io.scan import Scan

PROTOCOLS = ("__call__", "__getitem__", "__iter__", "__len__")


def signature(function):
    """A (name, kind, default) for each parameter. The default is None where there is none, and else its repr."""
    return [
        [own.name, own.kind.name, None if own.default is own.empty else repr(own.default)]
        for own in inspect.signature(function).parameters.values()
    ]


def members(name, cls):
    # What scikit-learn adds to an estimator changes with its releases, and is its own promise.
    ours = [kind for kind in cls.__mro__ if kind.__module__.startswith("cfda_jax")]
    names = {own for kind in ours for own in vars(kind) if not own.startswith("_") or own in PROTOCOLS}
    found = {f"{name}.{own}": None for own in getattr(cls, "_saved", ()) if not own.startswith("_")}
    for own in sorted(own for own in names if not own.endswith("_request")):
        found[f"{name}.{own}"] = signature(getattr(cls, own)) if inspect.isroutine(getattr(cls, own)) else None
    return found


def names():
    found = members("Scan", Scan)
    for module in (cf, cf.curves, cf.describe, cf.kernels, cf.plot, cf.simulate):
        for own in module.__all__:
            name, value = f"{module.__name__}.{own}", getattr(module, own)
            found[name] = signature(value) if callable(value) and value is not cf.DataWarning else None
            found |= members(name, value) if inspect.isclass(value) else {}
    options = [own for own in dataclasses.fields(Options) if own.init]
    return found | {"reading options": [[own.name, "KEYWORD_ONLY", repr(own.default)] for own in options]}


def flags():
    (commands,) = (own for own in build_parser()._actions if isinstance(own, argparse._SubParsersAction))
    return {
        f"{command} {flag}": {
            "takes": own.nargs,
            "type": getattr(own.type, "__name__", None),
            "default": own.default,
            "choices": own.choices and list(own.choices),
            "required": own.required,
        }
        for command, parser in commands.choices.items()
        for own in parser._actions
        for flag in own.option_strings or [f"argument {parser._get_positional_actions().index(own)}"]
    }


if __name__ == "__main__":
    rows = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in (names() | flags()).items()]
    print("{\n" + ",\n".join(rows) + "\n}")
