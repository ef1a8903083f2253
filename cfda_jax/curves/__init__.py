"""Real-valued functional data, after Golovkine's "FDApy: a Python package for functional data"."""

from cfda_jax.curves.containers import DenseCurves, IrregularCurves
from cfda_jax.curves.fcptpa import FCPTPA
from cfda_jax.curves.fcubt import FCUBT
from cfda_jax.curves.mfpca import MFPCA
from cfda_jax.curves.moments import covariance, mean, noise_variance
from cfda_jax.curves.multivariate import MultivariateCurves
from cfda_jax.curves.simulate import add_noise, brownian, karhunen_loeve, sparsify
from cfda_jax.curves.smoothing import choose_bandwidth, smooth
from cfda_jax.curves.tables import read_csv
from cfda_jax.curves.ts_format import read_ts
from cfda_jax.curves.ufpca import UFPCA

__all__ = [
    "FCPTPA",
    "FCUBT",
    "MFPCA",
    "UFPCA",
    "DenseCurves",
    "IrregularCurves",
    "MultivariateCurves",
    "add_noise",
    "brownian",
    "choose_bandwidth",
    "covariance",
    "karhunen_loeve",
    "mean",
    "noise_variance",
    "read_csv",
    "read_ts",
    "smooth",
    "sparsify",
]
