"""Words the readings of a refused file, tries them, and prints them as calls or as flags."""

import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from cfda_jax.data.columns import names_of
from cfda_jax.errors import DataError, Reading, show
from cfda_jax.io.options import Options, normalised
from cfda_jax.io.schema import CLOCK_ROLES, FILE, Schema

# The flags that turn an option off.
_NEGATIONS = {
    "dayfirst": "--monthfirst",
    "inclusive": "--exclusive",
    "overnight": "--no-overnight",
    "missing_time": "--no-missing-time",
    "value_labels": "--value-codes",
    "totals": "--no-totals",
    "lifecycle": "--no-lifecycle",
    "until": "--until none",
}
_ROLES = (*CLOCK_ROLES, "state", "to", "status")
_ROLE_WORDS = {"to": "next state"}
# A reading may raise so many further questions, one after another.
MAX_QUESTIONS = 4
MAX_CALLS = 6


def as_options(schema: Schema) -> dict[str, Any]:
    """Give the options that name a reading's columns."""
    options: dict[str, Any] = {}
    if schema.ids:
        options["id"] = schema.ids[0] if len(schema.ids) == 1 else list(schema.ids)
    for role, name in schema.roles.items():
        if role != "lifecycle":
            options[role] = [schema.dates[name], name] if name in schema.dates else name
    if schema.layout in ("wide", "sequences", "binary"):
        options["layout"] = schema.layout
    return options


def clause(options: Mapping[str, Any]) -> str:
    """Say in words which columns these options name: "the id is 'ticket' and the time is 'when'"."""
    phrases = []
    for role, names in options.items():
        if role == "id" and names == FILE:
            phrases.append("each file is one path")
        elif role != "layout" and (normalised(names) != role or len(options) == 1):
            phrases.append(f"the {_ROLE_WORDS.get(role, role)} is {' with '.join(map(show, names_of(names)))}")
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))


def described(schemas: list[Schema]) -> list[Reading]:
    """Word each reading by the roles in which they differ, or a single one by all its roles."""
    calls = [as_options(schema) for schema in schemas]
    readings = []
    for schema, call in zip(schemas, calls, strict=True):
        differing = {role: call[role] for role in call if any(call[role] != other.get(role) for other in calls)}
        readings.append(Reading(clause(differing or call) or f"the layout is {schema.layout!r}", call))
    return readings


def tried(
    readings: Sequence[Reading], attempt: Callable[[Mapping[str, Any]], object]
) -> tuple[list[Reading], list[str]]:
    """Keep the readings that `attempt` can build, each once. A further question splits one into its answers.

    `attempt` takes a reading's options, and gives something that is equal for calls which read alike. The second
    result has a sentence for each reading that fails, which may be the right one for a table with a fault.
    """
    working: dict[object, Reading] = {}
    failures = []

    def follow(reading: Reading, n_questions: int) -> None:
        try:
            working.setdefault(attempt(reading.options), reading)
        except DataError as error:
            if not error.readings and not n_questions:
                failures.append(f"If {reading.meaning}, the table has a fault. {error.cause}")
            if n_questions < MAX_QUESTIONS:
                for answer in error.readings[:MAX_CALLS]:
                    follow(_answered(reading, answer), n_questions + 1)

    for reading in readings:
        follow(reading, 0)
    return list(working.values())[:MAX_CALLS], failures


def _answered(reading: Reading, answer: Reading) -> Reading:
    """Join a reading with the answer to a question that it raised."""
    # An answer that names the state or its successor names all columns anew.
    replaced = _ROLES if answer.options.keys() & {"state", "to"} else ()
    kept = {name: value for name, value in reading.options.items() if name not in replaced}
    return Reading(f"{reading.meaning}, and {answer.meaning}", {**kept, **answer.options})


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
            calls.append(f"If {meaning}: {call}" if len(error.readings) > 1 else f"If {meaning}, this reads it: {call}")
            added = {name: value for name, value in reading_options.items() if value != given.get(name)}
            flags.append(f"If {meaning}, add: {_as_flags(added)}")
        remedy = "\n".join([error.remedy, *calls])
        for_commands = "\n".join([error.flags or error.remedy, *flags])
        raise DataError(error.cause, remedy, for_commands) from None
