"""Values as a zip of one JSON document and NumPy arrays. Reading builds only the listed types, and runs no code."""

import dataclasses
import datetime
import decimal
import importlib
import io
import json
import math
import zipfile
from typing import Any

import numpy as np
import pandas as pd

from cfda_jax.aliases import Label
from cfda_jax.errors import DataError, show

DOCUMENT = "model.json"

# The names are part of the file format, so a class or a field that is renamed keeps its first name there. The modules
# are not, and may move.
SAVED_CLASS_NAMES = {"Strands": "Processes"}
SAVED_FIELD_NAMES = {"ProductLimit": {"strands": "processes"}}
CLASSES = {
    name: f"cfda_jax.{module}"
    for module, names in {
        "basis.bspline": "BSpline BoundBSpline",
        "basis.fourier": "Fourier BoundFourier",
        "basis.function": "FunctionBasis BoundFunction",
        "prediction.classifier": "EncodingClassifier",
        "prediction.regressor": "EncodingRegressor",
        "basis.polynomial": "Polynomial BoundPolynomial",
        "basis.step": "Step BoundStep",
        "curves.fcptpa": "FCPTPA",
        "curves.fcubt": "FCUBT Split",
        "curves.mfpca": "MFPCA",
        "curves.ufpca": "UFPCA",
        "follow_up.occupancy": "Occupancy",
        "occupation.aalen_johansen": "AalenJohansen",
        "kernels.censoring.jackknife": "GroupSums",
        "kernels.censoring.bridges": "Bridges",
        "kernels.censoring.tallies": "SeenFlows Tally",
        "kernels.components.censored": "Tables",
        "follow_up.strands": "Strands",
        "follow_up.product_limit": "ProductLimit StepChain Stratified",
        "follow_up.strata": "Strata Tree",
        "follow_up.jump_times": "JumpTimes",
        "follow_up.overview": "Grid Overview",
        "data.records": "Censoring Design TimeScale",
        "engine.compute": "Compute",
        "covariates.terms": "Terms",
        "kernels.linear.regression": "RegressionSums",
        "regression.differences": "Cells",
        "regression.state_regression": "StateRegression",
        "markov.counts": "Counts",
        "markov.products": "PathProducts",
        "markov.observation": "Observation",
        "markov.grid": "TimeGrid",
        "markov.chain.profile": "Typical",
        "components.summary": "Summary",
        "kernels.components.resamples": "Resampled",
        "kernels.markov.mixture": "Expectations MixtureParameters",
        "kernels.markov.pieces": "BinSums Pieces",
        "kernels.components.integrals": "Products",
        "kernels.components.sums": "Spread Sums",
        "markov.chain.model": "MarkovChain",
        "markov.chain.jumps": "Jumps",
        "markov.chain.misreading": "Misclassification",
        "markov.mixture.visits": "VisitMixture",
        "kernels.markov.visit_mixture": "MixtureSlope",
        "covariates.changing": "JointTerms",
        "markov.bfgs": "Uncertainty",
        "markov.chain.rates": "Rates",
        "markov.mixture.membership": "Membership",
        "kernels.markov.louis": "Information",
        "kernels.markov.rates": "FirstStates IntervalCounts Misreadings Slope",
        "kernels.linear.prediction": "LogLosses",
        "markov.mixture.solvers": "Derivatives",
        "components.encoding": "OptimalEncoding",
        "components.mfpca": "CategoricalMFPCA",
        "markov.mixture.model": "MarkovMixture",
        "clustering.ward": "Ward",
    }.items()
    for name in names.split()
}

_AS_TEXT: dict[str, tuple[type, Any]] = {
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "timedelta": (datetime.timedelta, pd.Timedelta),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "float": (float, float),
}


def _fields(value: Any) -> dict[str, Any]:
    if hasattr(value, "_saved_fields"):
        return value._saved_fields()
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value._asdict() if hasattr(value, "_asdict") else value.get_params(deep=False)


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    def each(items: Any) -> list[Any]:
        return [_encode(item, arrays) for item in items]

    value = value.item() if isinstance(value, np.generic) else value
    if value is None or isinstance(value, bool | int | str) or (isinstance(value, float) and math.isfinite(value)):
        return value
    # A user's subclass is saved as the class of ours that it extends.
    for kind in type(value).__mro__:
        if CLASSES.get(kind.__name__) == kind.__module__:
            fields = _fields(value)
            names = (SAVED_FIELD_NAMES.get(kind.__name__, {}).get(name, name) for name in fields)
            saved_name = SAVED_CLASS_NAMES.get(kind.__name__, kind.__name__)
            return {"class": saved_name, "fields": dict(zip(names, each(fields.values()), strict=True))}
    for tag, (kind, _) in _AS_TEXT.items():
        if isinstance(value, kind):
            return {tag: str(value)}
    if isinstance(value, list):
        return each(value)
    if isinstance(value, tuple):
        return {"tuple": each(value)}
    if isinstance(value, range):
        return {"range": [value.start, value.stop, value.step]}
    if isinstance(value, dict):
        return {"dict": [each(pair) for pair in value.items()]}
    if isinstance(value, pd.Interval):
        return {"interval": each([value.left, value.right, value.closed])}
    if isinstance(value, pd.Index):
        return {"index": each([value.tolist(), list(value.names)])}
    if isinstance(value, pd.Series):
        return {"series": each([value.to_numpy(), value.index, value.name])}
    if isinstance(value, pd.DataFrame):
        return {"frame": each([[column.to_numpy() for _, column in value.items()], value.index, value.columns])}
    if not hasattr(value, "__array__"):
        raise DataError(f"{show(value)}, of type {type(value).__name__}, cannot be saved.", "Use text or numbers.")
    array = np.asarray(value)
    if array.dtype == object:
        return {"objects": each(array)}
    arrays.append(array)
    return {"array": f"arrays/{len(arrays) - 1}.npy"}


def _index(labels: list[Label], names: list[Label]) -> pd.Index:
    if len(names) > 1:
        return pd.MultiIndex.from_tuples(labels, names=names)
    return pd.Index(labels, name=names[0], tupleize_cols=False)


def _todays(saved: str, saved_names: dict[str, str]) -> str:
    return next((name for name, own in saved_names.items() if own == saved), saved)


def _decode(node: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(node, list):
        return [_decode(item, archive) for item in node]
    if not isinstance(node, dict):
        return node
    if "class" in node:
        class_name = _todays(node["class"], SAVED_CLASS_NAMES)
        kind = getattr(importlib.import_module(CLASSES[class_name]), class_name)
        renamed = SAVED_FIELD_NAMES.get(class_name, {})
        fields = {_todays(name, renamed): _decode(field, archive) for name, field in node["fields"].items()}
        return kind._from_saved_fields(fields) if hasattr(kind, "_from_saved_fields") else kind(**fields)
    ((tag, content),) = node.items()
    if tag == "array":
        return np.load(io.BytesIO(archive.read(content)), allow_pickle=False)
    if tag in _AS_TEXT:
        return _AS_TEXT[tag][1](content)
    builders: dict[str, Any] = {
        "tuple": lambda *items: items,
        "range": range,
        "dict": lambda *pairs: dict(pairs),
        "interval": pd.Interval,
        "index": _index,
        "series": lambda values, index, name: pd.Series(values, index, name=name),
        "frame": lambda values, index, columns: pd.DataFrame(dict(enumerate(values)), index).set_axis(columns, axis=1),
        "objects": lambda *items: np.fromiter(items, object, len(items)),
    }
    return builders[tag](*_decode(content, archive))


def to_bytes(value: Any, header: dict[str, Any] | None = None, compress: bool = True) -> bytes:
    arrays: list[np.ndarray] = []
    members = {DOCUMENT: json.dumps({**(header or {}), "content": _encode(value, arrays)}, allow_nan=False).encode()}
    for number, array in enumerate(arrays):
        np.save(stream := io.BytesIO(), array, allow_pickle=False)
        members[f"arrays/{number}.npy"] = stream.getvalue()
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            # A bare ZipInfo has a fixed date, so the same model gives the same bytes.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED)
    return packed.getvalue()


def read_content(archive: zipfile.ZipFile) -> Any:
    return _decode(json.loads(archive.read(DOCUMENT))["content"], archive)


def from_bytes(raw: bytes) -> Any:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        return read_content(archive)
