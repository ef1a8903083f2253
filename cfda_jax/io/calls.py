"""Prints the readings of a refused file as calls, and for the command line as flags."""

import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from cfda_jax.data.columns import names_of
from cfda_jax.errors import DataError, Reading
from cfda_jax.io.options import Options
from cfda_jax.io.schema import CLOCK_ROLES

# The flags that turn an option off.
_NEGATIONS = {
    "dayfirst": "--monthfirst",
    "inclusive": "--exclusive",
    "overnight": "--no-overnight",
    "value_labels": "--value-codes",
    "lifecycle": "--no-lifecycle",
    "until": "--until none",
}
_ROLES = (*CLOCK_ROLES, "state", "to", "status")
# A reading may raise so many further questions, one after another.
MAX_QUESTIONS = 4
MAX_CALLS = 6


def tried(readings: Sequence[Reading], attempt: Callable[[Mapping[str, Any]], object]) -> list[Reading]:
    """Keep the readings that `attempt` can build, each once. A further question splits one into its answers.

    `attempt` takes a reading's options, and gives something that is equal for calls which read alike.
    """
    working: list[tuple[object, Reading]] = []

    def follow(reading: Reading, n_questions: int) -> None:
        try:
            outcome = attempt(reading.options)
        except DataError as error:
            for answer in error.readings[: MAX_CALLS * (n_questions < MAX_QUESTIONS)]:
                meaning = f"{reading.meaning} and {answer.meaning}"
                # An answer that names the state or its successor names all columns anew.
                is_whole = answer.options.keys() & {"state", "to"}
                kept = {name: value for name, value in reading.options.items() if not (is_whole and name in _ROLES)}
                follow(Reading(meaning, {**kept, **answer.options}), n_questions + 1)
        else:
            if all(outcome != other for other, _ in working):
                working.append((outcome, reading))

    for reading in readings:
        follow(reading, 0)
    return [reading for _, reading in working[:MAX_CALLS]]


def _as_flags(options: Mapping[str, Any]) -> str:
    flags = []
    for name, value in options.items():
        flag = f"--{name.replace('_', '-')}"
        if isinstance(value, bool):
            flags.append(flag if value else _NEGATIONS[name])
        else:
            flags.append(shlex.join([flag, ",".join(map(str, names_of(value)))]))
    return " ".join(flags)


@contextmanager
def offering_calls(function: str, path: object, options: Options) -> Iterator[None]:
    """Have a refusal in this block print a whole call of `function` for each of its readings."""
    try:
        yield
    except DataError as error:
        if not error.readings:
            raise
        given = options.given()
        calls, flags = [], []
        for meaning, reading_options in error.readings:
            keywords = [f"{name}={value!r}" for name, value in {**given, **reading_options}.items()]
            call = f"{function}({', '.join([repr(path), *keywords])})"
            calls.append(f"If {meaning}{', this reads it' * (len(error.readings) == 1)}: {call}")
            added = {name: value for name, value in reading_options.items() if value != given.get(name)}
            flags.append(f"If {meaning}, add: {_as_flags(added)}")
        remedy, for_commands = "\n".join([error.remedy, *calls]), "\n".join([error.flags or error.remedy, *flags])
        raise DataError(error.cause, remedy, for_commands) from None
