"""Categorical functional data analysis on JAX."""

from cfda_jax.imports import attach_public_names

__version__ = "0.2.0"

# Names load on first use, so that `cfda-jax --help` does not wait for JAX, nor a fit for matplotlib.
__getattr__, __dir__, __all__ = attach_public_names(__name__, __file__)
