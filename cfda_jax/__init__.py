"""Categorical functional data analysis on JAX."""

from cfda_jax.imports import attach_public_names

__version__ = "0.2.0"

# Names load on first use, so that `cfda-jax --help` and `cf.read` wait for neither JAX nor matplotlib.
__getattr__, __dir__, __all__ = attach_public_names(__name__, __file__)
