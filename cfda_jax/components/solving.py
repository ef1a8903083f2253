"""Solves a cohort's eigenproblem on the device, puts null components last, and warns where float32 falls short."""

from functools import partial
from numbers import Integral

import numpy as np

from cfda_jax.components.summary import Summary
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import listing, warn
from cfda_jax.kernels.components.eigen import resolution
from cfda_jax.kernels.components.spectrum import Metric, Rounding, Spectrum, spectrum

# Below this side, all eigenpairs take less time than compiling the solver for a few.
LARGE = 1000
_REMEDY = 'Use Compute(dtype="float64"), or --dtype float64.'


def with_precision(metric: Metric, rounding: Rounding) -> Metric:
    return metric._replace(floor=resolution(np.float32)) if rounding.entries >= np.finfo(np.float32).eps else metric


def _count(size: int, wanted: int | float | None) -> int | None:
    """Of a large problem, a few eigenpairs take under half as long as all. One more than wanted shows the last gap."""
    is_few = isinstance(wanted, Integral) and size >= max(LARGE, 8 * int(wanted))
    return int(wanted or 0) + 1 if is_few else None


def solve(runner: Runner, summary: Summary, metric: Metric, rounding: Rounding, wanted: int | float | None) -> Spectrum:
    """At least the `wanted` eigenvalues, largest first and 0 where they are within the rounding error of G."""
    features = summary.features(runner)
    solved = partial(runner.solve, spectrum, summary.sums, features, side=features.size)
    count = _count(features.size, wanted)
    found = solved(metric, rounding, count=count)
    if count and not found.real.all():
        found = solved(metric, rounding)
    order = np.argsort(~found.real, kind="stable")
    # No eigenvalue can exceed the window's length for each channel, but for rounding.
    most_present = summary.occupancy.flows.sum(axis=1).cumsum().max()
    n_channels = max(1, np.ceil(most_present / summary.sums.spread.weight - 1e-9))
    values = np.minimum(found.eigenvalues * found.real, summary.basis.length * n_channels)[order]
    if metric.floor:
        unfiltered = solved(metric._replace(floor=0.0), rounding).eigenvalues
        _warn_of_single_precision(values, unfiltered, summary)
    vectors = (found.vectors * found.real[:, None])[order]
    return Spectrum(np.array(found.G), np.array(found.F), values, vectors, found.real[order], float(found.rest))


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
