"""Categorical functional data analysis on JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from cfda_jax.imports import IMPORTING

if TYPE_CHECKING:
    from cfda_jax import curves, describe, kernels, plot, simulate
    from cfda_jax.basis.bspline import BSpline
    from cfda_jax.basis.fourier import Fourier
    from cfda_jax.basis.function import FunctionBasis
    from cfda_jax.basis.polynomial import Polynomial
    from cfda_jax.basis.step import Step
    from cfda_jax.clustering.one_population import cluster_test
    from cfda_jax.clustering.stability import cluster_stability
    from cfda_jax.clustering.ward import Ward
    from cfda_jax.cohort.trajectories import Trajectories
    from cfda_jax.components.encoding import OptimalEncoding
    from cfda_jax.components.learning import learn_basis, learn_knots
    from cfda_jax.components.mfpca import CategoricalMFPCA
    from cfda_jax.data.packed import Packed, Padded
    from cfda_jax.engine.compute import Compute
    from cfda_jax.errors import DataError, DataWarning
    from cfda_jax.io.read import read
    from cfda_jax.io.saved import load
    from cfda_jax.io.scan import scan
    from cfda_jax.markov.chain.model import MarkovChain
    from cfda_jax.markov.mixture.model import MarkovMixture
    from cfda_jax.occupation.aalen_johansen import AalenJohansen
    from cfda_jax.prediction.classifier import EncodingClassifier
    from cfda_jax.prediction.regressor import EncodingRegressor
    from cfda_jax.regression.state_regression import StateRegression

__version__ = "0.2.0"

__all__ = [
    "AalenJohansen",
    "BSpline",
    "CategoricalMFPCA",
    "Compute",
    "DataError",
    "DataWarning",
    "EncodingClassifier",
    "EncodingRegressor",
    "Fourier",
    "FunctionBasis",
    "MarkovChain",
    "MarkovMixture",
    "OptimalEncoding",
    "Packed",
    "Padded",
    "Polynomial",
    "StateRegression",
    "Step",
    "Trajectories",
    "Ward",
    "cluster_stability",
    "cluster_test",
    "curves",
    "describe",
    "kernels",
    "learn_basis",
    "learn_knots",
    "load",
    "plot",
    "read",
    "scan",
    "simulate",
]

# Names load on first use, so that `cfda-jax --help` and `cf.read` wait for neither JAX nor matplotlib.
_HOMES = {
    "AalenJohansen": "occupation.aalen_johansen",
    "BSpline": "basis.bspline",
    "CategoricalMFPCA": "components.mfpca",
    "Compute": "engine.compute",
    "DataError": "errors",
    "DataWarning": "errors",
    "EncodingClassifier": "prediction.classifier",
    "EncodingRegressor": "prediction.regressor",
    "Fourier": "basis.fourier",
    "FunctionBasis": "basis.function",
    "MarkovChain": "markov.chain.model",
    "MarkovMixture": "markov.mixture.model",
    "OptimalEncoding": "components.encoding",
    "Packed": "data.packed",
    "Padded": "data.packed",
    "Polynomial": "basis.polynomial",
    "StateRegression": "regression.state_regression",
    "Step": "basis.step",
    "Trajectories": "cohort.trajectories",
    "Ward": "clustering.ward",
    "cluster_stability": "clustering.stability",
    "cluster_test": "clustering.one_population",
    "learn_basis": "components.learning",
    "learn_knots": "components.learning",
    "load": "io.saved",
    "read": "io.read",
    "scan": "io.scan",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        with IMPORTING:
            module = importlib.import_module(f"{__name__}.{_HOMES.get(name, name)}")
        globals()[name] = getattr(module, name) if name in _HOMES else module
        return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
