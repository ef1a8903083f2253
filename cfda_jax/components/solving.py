"""Solves a cohort's eigenproblem on the device, puts null components last, and warns where float32 falls short."""

import numpy as np

from cfda_jax.components.summary import Summary
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import listing, warn
from cfda_jax.kernels.eigen import resolution
from cfda_jax.kernels.spectrum import Metric, Rounding, Spectrum, spectrum

_REMEDY = 'Use Compute(dtype="float64"), or --dtype float64.'


def with_precision(metric: Metric, rounding: Rounding) -> Metric:
    return metric._replace(floor=resolution(np.float32)) if rounding.entries >= np.finfo(np.float32).eps else metric


def solve(runner: Runner, summary: Summary, metric: Metric, rounding: Rounding, wanted: int | float | None) -> Spectrum:
    """All eigenvalues, largest first and 0 where they are within the rounding error of G."""
    features = summary.features(runner)
    found = runner.solve(spectrum, summary.sums, features, metric, rounding, side=features.size)
    order = np.argsort(~found.real, kind="stable")
    # No eigenvalue can exceed the window's length for each channel, but for rounding.
    most_present = summary.occupancy.flows.sum(axis=1).cumsum().max()
    n_channels = max(1, np.ceil(most_present / summary.sums.spread.weight - 1e-9))
    values = np.minimum(found.eigenvalues * found.real, summary.basis.length * n_channels)[order]
    if metric.floor:
        plain = metric._replace(floor=0.0)
        unfiltered = runner.solve(spectrum, summary.sums, features, plain, rounding, side=features.size).eigenvalues
        _warn_of_single_precision(values, unfiltered, summary)
    vectors = (found.vectors * found.real[:, None])[order]
    return Spectrum(np.array(found.G), np.array(found.F), values, vectors, found.real[order])


def _warn_of_single_precision(values: np.ndarray, unfiltered: np.ndarray, summary: Summary) -> None:
    terms, visits = summary.sums.products
    traces = np.trace(summary.basis.integrator().products(terms), axis1=1, axis2=2) / np.trace(summary.basis.gram())
    brief = (traces > 1e-14 * visits) & (traces < 1e-5 * visits)
    leading = values[values > 0][:10]
    if brief.any():
        labels = [state for state, is_brief in zip(summary.states, brief, strict=True) if is_brief]
        warn(f"float32 cannot resolve the sojourns in state {listing(labels)}: too brief for the window. {_REMEDY}")
    elif (np.abs(unfiltered[: len(leading)] - leading) > 1e-4 * leading).any():
        warn(f"float32 cannot resolve this basis where some states are rare, and eigenvalues may be off. {_REMEDY}")
