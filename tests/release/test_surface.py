"""A call that worked in a release still works. Adding names, flags and optional last parameters is free."""

import json
import runpy
from pathlib import Path

import pytest

HERE = Path(__file__).parent
SURFACE = runpy.run_path(str(HERE / "surface.py"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def signature_breaks(old, new):
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR"):
            if kind not in [own[1] for own in new]:
                yield f"*{name} is gone"
        elif name not in now:
            yield f"{name} is gone"
        elif now[name][1] not in (kind, "POSITIONAL_OR_KEYWORD") or (kind in POSITIONAL and now[name][0] != place):
            yield f"{name} has moved"
        elif default is not None and now[name][2] != default:
            yield f"{name} has another default"
    for name, kind, default in new:
        if default is None and not kind.startswith("VAR") and name not in [own[0] for own in old]:
            yield f"{name} is newly required"


def breaks(released, today):
    for name, old in released.items():
        new = today.get(name)
        if name not in today:
            yield f"{name} is gone"
        elif isinstance(old, list):
            yield from (f"{name}: {fault}" for fault in signature_breaks(old, new or []))
        elif isinstance(old, dict):
            narrower = new["choices"] and not set(old["choices"] or [None]) <= set(new["choices"])
            if narrower or old | {"choices": None} != new | {"choices": None}:
                yield f"{name} has changed"
        elif new is not None:
            yield f"{name} has become a method"
    for name, new in today.items():
        if name not in released and isinstance(new, dict) and new["required"] and f"{name.split()[0]} -h" in released:
            yield f"{name} is newly required"


@pytest.mark.parametrize("record", sorted(HERE.glob("*.json")), ids=lambda path: path.stem)
def test_released_calls_still_work(record):
    today = json.loads(json.dumps(SURFACE["names"]() | SURFACE["flags"]()))
    assert list(breaks(json.loads(record.read_text()), today)) == []


@pytest.mark.parametrize(
    ("function", "faults"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3: 0, []),
        (lambda a=0, b=1, c=2: 0, []),
        (lambda a, d=0, b=1, *, c=2: 0, ["f: b has moved"]),
        (lambda a, *, b=1, c=2: 0, ["f: b has moved"]),
        (lambda a, b=2, *, c=2: 0, ["f: b has another default"]),
        (lambda a, b=1, *, d: 0, ["f: c is gone", "f: d is newly required"]),
    ],
)
def test_the_check_tells_breaks_from_additions(function, faults):
    old, new = map(SURFACE["signature"], (lambda a, b=1, *, c=2: 0, function))
    assert list(breaks({"f": old}, {"f": new, "g": None})) == faults


def test_the_check_sees_lost_names_and_changed_flags():
    flag = {"takes": None, "type": "int", "default": 0, "choices": None, "required": False}
    released = {"f": None, "run -h": flag, "run --n": flag}
    today = {"run -h": flag, "run --n": flag | {"default": 1}, "run --m": flag | {"required": True}}
    assert list(breaks(released, today)) == ["f is gone", "run --n has changed", "run --m is newly required"]
