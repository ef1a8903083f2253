"""Counts the kernels in the text of a program that XLA has compiled for a GPU.

A kernel is an instruction that computes or moves data: a fusion, a copy, a sort or a call of a library. A loop's body
counts once for each step. The steps are those that the compiler knows, or else the mean of those that were watched at
that place in the source, or else 1, as in a loop within JAX's own functions. A choice counts as its dearest branch.
The device asks the host at each choice, and before and after each step of a loop of unknown length.
"""

import re
from collections import Counter
from typing import NamedTuple

from benchmarks.launches import LOOP_SCOPE

# These instructions only name memory, or wait for another instruction.
NO_KERNEL = {"parameter", "constant", "bitcast", "tuple", "get-tuple-element", "after-all", "async-done", "copy-done"}
COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*\{\n((?:  .*\n)*)", re.MULTILINE)
OPERATION = re.compile(r"[\])}] ([a-z\-]+)\(")
PLACE = re.compile(rf'{LOOP_SCOPE}([\w.]+)\)*/while"')


class Work(NamedTuple):
    """What one launch of a program makes the device do."""

    in_text: int = 0
    """The kernels, with each loop's body counted once."""
    kernels: float = 0
    questions: float = 0
    """How often the device waits for the host to decide what comes next."""


def _added(parts: list[Work]) -> Work:
    return Work(*map(sum, zip(*parts, strict=True)))


def library_calls(text: str) -> Counter[str]:
    return Counter(re.findall(r'custom_call_target="([^"]+)"', text))


def work_of(text: str, mean_steps: dict[str, float]) -> Work:
    """Count the work of one launch, given the steps that the loop at each place takes on average."""
    computations = {"ENTRY" if is_entry else name: body for is_entry, name, body in COMPUTATION.findall(text)}

    def of_computation(name: str) -> Work:
        return _added([of_instruction(line) for line in computations[name].splitlines()])

    def of_attribute(line: str, attribute: str) -> Work:
        return of_computation(re.search(rf"\b{attribute}=%([\w.\-]+)", line)[1])

    def of_loop(line: str) -> Work:
        body = of_attribute(line, "body")
        if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
            n_steps = int(known[1])
            return Work(body.in_text, n_steps * body.kernels, n_steps * body.questions)
        place = PLACE.search(line)
        n_steps = mean_steps.get(place[1], 1) if place else 1
        condition = of_attribute(line, "condition")
        return Work(
            in_text=body.in_text + condition.in_text,
            kernels=n_steps * body.kernels + (n_steps + 1) * condition.kernels,
            questions=n_steps * body.questions + n_steps + 1,
        )

    def of_choice(line: str) -> Work:
        listed = " ".join(re.findall(r"branch_computations=\{[^}]*\}|(?:true|false)_computation=\S+", line))
        branches = [of_computation(name) for name in re.findall(r"%([\w.\-]+)", listed)]
        dearest = max(branches, key=lambda branch: branch.kernels)
        return Work(_added(branches).in_text, dearest.kernels, dearest.questions + 1)

    def of_instruction(line: str) -> Work:
        operation = OPERATION.search(line)[1]
        if operation == "while":
            return of_loop(line)
        if operation == "conditional":
            return of_choice(line)
        if operation == "call":
            return of_attribute(line, "to_apply")
        return Work() if operation in NO_KERNEL else Work(in_text=1, kernels=1)

    return of_computation("ENTRY")
