"""Encodes values as a zip of one JSON document and NumPy arrays. Decoding runs no code from the zip."""

import dataclasses
import datetime
import decimal
import io
import json
import math
import zipfile
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from cfda_jax.data.aliases import Label
from cfda_jax.errors import DataError, show

DOCUMENT = "model.json"


class Registry(Protocol):
    """Says which of the library's classes may be encoded, and under what names."""

    def name_of(self, kind: type) -> str | None:
        """Give the name under which a class is encoded, or None if it is not registered."""

    def class_named(self, name: str) -> type:
        """Give the class that is encoded under this name."""

    def renamed_fields(self, name: str) -> Mapping[str, str]:
        """Map the encoded names of a class's fields to today's, where these differ."""


class _TextType(NamedTuple):
    """A type that JSON lacks, and that is written as text."""

    kind: type
    parse: Callable[[str], Any]


_TEXT_TYPES = {
    "timestamp": _TextType(datetime.datetime, pd.Timestamp),
    "date": _TextType(datetime.date, datetime.date.fromisoformat),
    "timedelta": _TextType(datetime.timedelta, pd.Timedelta),
    "decimal": _TextType(decimal.Decimal, decimal.Decimal),
    "float": _TextType(float, float),
    "dtype": _TextType(np.dtype, np.dtype),
}


def _fields_of(instance: Any) -> dict[str, Any]:
    """Give what rebuilds a model, a dataclass, a named tuple or a basis."""
    if hasattr(instance, "_saved_fields"):
        return instance._saved_fields()
    if dataclasses.is_dataclass(instance):
        return {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}
    if hasattr(instance, "_asdict"):
        return instance._asdict()
    return instance.get_params(deep=False)


def _is_plain_json(value: Any) -> bool:
    if isinstance(value, float):
        return math.isfinite(value)
    return value is None or isinstance(value, bool | int | str)


class _Encoder:
    """Turns values into nodes of JSON, and sets their `arrays` aside."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self.arrays: list[np.ndarray] = []

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if _is_plain_json(value):
            return value
        if class_name := self._registry.name_of(type(value)):
            return {"class": class_name, "fields": self._encode_fields(value, class_name)}
        for tag, text_type in _TEXT_TYPES.items():
            if isinstance(value, text_type.kind):
                return {tag: str(value)}
        if isinstance(value, list):
            return self._encode_all(value)
        if isinstance(value, tuple):
            return {"tuple": self._encode_all(value)}
        if isinstance(value, range):
            return {"range": [value.start, value.stop, value.step]}
        if isinstance(value, dict):
            return {"dict": [self._encode_all(pair) for pair in value.items()]}
        if isinstance(value, pd.Interval):
            return {"interval": self._encode_all([value.left, value.right, value.closed])}
        if isinstance(value, pd.Index):
            return {"index": self._encode_all([value.tolist(), list(value.names)])}
        if isinstance(value, pd.Series):
            return {"series": self._encode_all([value.to_numpy(), value.index, value.name])}
        if isinstance(value, pd.DataFrame):
            columns = [column.to_numpy() for _, column in value.items()]
            return {"frame": self._encode_all([columns, value.index, value.columns])}
        if hasattr(value, "__array__"):
            return self._encode_array(np.asarray(value))
        raise DataError(f"{show(value)}, of type {type(value).__name__}, cannot be saved.", "Use text or numbers.")

    def _encode_all(self, values: Iterable[Any]) -> list[Any]:
        return [self.encode(value) for value in values]

    def _encode_fields(self, instance: Any, class_name: str) -> dict[str, Any]:
        encoded_names = {todays: encoded for encoded, todays in self._registry.renamed_fields(class_name).items()}
        return {encoded_names.get(name, name): self.encode(value) for name, value in _fields_of(instance).items()}

    def _encode_array(self, array: np.ndarray) -> dict[str, Any]:
        if array.dtype == object:
            return {"objects": self._encode_all(array)}
        self.arrays.append(array)
        return {"array": f"arrays/{len(self.arrays) - 1}.npy"}


def _index(labels: list[Label], names: list[Label]) -> pd.Index:
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(labels, names=names)
    return pd.Index(labels, name=names[0], tupleize_cols=False)


def _frame(columns: list[np.ndarray], index: pd.Index, column_names: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(columns)), index).set_axis(column_names, axis=1)


_CONTAINERS: dict[str, Callable[..., Any]] = {
    "tuple": lambda *members: members,
    "range": range,
    "dict": lambda *pairs: dict(pairs),
    "interval": pd.Interval,
    "index": _index,
    "series": lambda values, index, name: pd.Series(values, index, name=name),
    "frame": _frame,
    "objects": lambda *labels: np.fromiter(labels, object, len(labels)),
}


class _Decoder:
    """Turns nodes of JSON back into values. It builds only containers and the registry's classes."""

    def __init__(self, registry: Registry, archive: zipfile.ZipFile) -> None:
        self._registry = registry
        self._archive = archive

    def decode(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self.decode(member) for member in node]
        if not isinstance(node, dict):
            return node
        if "class" in node:
            return self._decode_instance(node["class"], node["fields"])
        ((tag, content),) = node.items()
        if tag == "array":
            return np.load(io.BytesIO(self._archive.read(content)), allow_pickle=False)
        if tag in _TEXT_TYPES:
            return _TEXT_TYPES[tag].parse(content)
        return _CONTAINERS[tag](*self.decode(content))

    def _decode_instance(self, class_name: str, nodes: dict[str, Any]) -> Any:
        kind = self._registry.class_named(class_name)
        todays_names = self._registry.renamed_fields(class_name)
        fields = {todays_names.get(name, name): self.decode(node) for name, node in nodes.items()}
        if hasattr(kind, "_from_saved_fields"):
            return kind._from_saved_fields(fields)
        return kind(**fields)


def to_bytes(value: Any, registry: Registry, header: dict[str, Any] | None = None, compress: bool = True) -> bytes:
    """Encode a value as a zip. The entries of `header` stand beside it in the document."""
    encoder = _Encoder(registry)
    document = {**(header or {}), "content": encoder.encode(value)}
    members = {DOCUMENT: json.dumps(document, allow_nan=False).encode()}
    for number, array in enumerate(encoder.arrays):
        array_bytes = io.BytesIO()
        np.save(array_bytes, array, allow_pickle=False)
        members[f"arrays/{number}.npy"] = array_bytes.getvalue()

    zip_bytes = io.BytesIO()
    compression = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    with zipfile.ZipFile(zip_bytes, "w") as archive:
        for name, content in members.items():
            # A bare ZipInfo has a fixed date, so the same model gives the same bytes.
            archive.writestr(zipfile.ZipInfo(name), content, compression)
    return zip_bytes.getvalue()


def read_content(archive: zipfile.ZipFile, registry: Registry) -> Any:
    """Decode the value in an open zip."""
    document = json.loads(archive.read(DOCUMENT))
    return _Decoder(registry, archive).decode(document["content"])


def from_bytes(raw: bytes, registry: Registry) -> Any:
    """Decode what `to_bytes` gave."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        return read_content(archive, registry)
