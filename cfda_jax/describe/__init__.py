"""Descriptive statistics of a cohort. Those that pool individuals use the case weights."""

from cfda_jax.imports import attach_public_names

# Names load on first use, so that a plain table does not wait for the estimators that others need.
__getattr__, __dir__, __all__ = attach_public_names(__name__, __file__)
