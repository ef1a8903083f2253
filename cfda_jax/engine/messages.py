"""Encodes what processes send each other. All of them run the same code, so no name here is part of a format."""

import dataclasses
import importlib
from collections.abc import Mapping
from typing import Any

from cfda_jax.saving.values import from_bytes, to_bytes

_PACKAGE = "cfda_jax."


def _is_record(kind: type) -> bool:
    return dataclasses.is_dataclass(kind) or (issubclass(kind, tuple) and hasattr(kind, "_fields"))


class _MessageClasses:
    """The registry of messages. It knows the package's dataclasses and named tuples, by their modules and names."""

    def name_of(self, kind: type) -> str | None:
        if kind.__module__.startswith(_PACKAGE) and _is_record(kind):
            return f"{kind.__module__.removeprefix(_PACKAGE)}.{kind.__name__}"
        return None

    def class_named(self, name: str) -> type:
        module, _, class_name = name.rpartition(".")
        kind = getattr(importlib.import_module(_PACKAGE + module), class_name)
        if self.name_of(kind) != name:
            raise TypeError(f"A message cannot hold a {name}.")
        return kind

    def renamed_fields(self, name: str) -> Mapping[str, str]:
        return {}


def encode_message(value: Any) -> bytes:
    return to_bytes(value, _MessageClasses(), compress=False)


def decode_message(raw: bytes) -> Any:
    return from_bytes(raw, _MessageClasses())
