"""Solves a cohort's eigenproblem on the device, puts null components last, and warns where float32 falls short."""

from numbers import Integral

import numpy as np

from cfda_jax.components.summary import Summary
from cfda_jax.engine.runner import Runner
from cfda_jax.errors import listing, warn
from cfda_jax.kernels.components.eigen import resolution
from cfda_jax.kernels.components.spectrum import Metric, Rounding, Spectrum, solve_spectrum

# Below this side, all eigenpairs take less time than compiling the solver for a few.
LARGE_SIDE = 1000
# Above it, a few take under half as long as all, if the side is at least this many times their number.
SIDE_PER_EIGENPAIR = 8
# float32 cannot resolve stays that last less than this share of the window on average. Below the second share they
# have no length, but for rounding.
BRIEF_STAY = 1e-5
EMPTY_STAY = 1e-14
# In float32, this many first eigenvalues may move by this share of themselves when the floor under the noise is lifted.
N_COMPARED = 10
FLOAT32_TOLERANCE = 1e-4
_REMEDY = 'Use Compute(dtype="float64"), or --dtype float64.'


def with_precision(metric: Metric, rounding: Rounding) -> Metric:
    """Put a floor under the metric's noise, if G was summed in float32."""
    if rounding.entries >= np.finfo(np.float32).eps:
        return metric._replace(least_noise=resolution(np.float32))
    return metric


def _count_if_few(side: int, n_components: int | float | None) -> int | None:
    """Give the number of eigenpairs to compute, or None if it is as quick to compute all."""
    if not isinstance(n_components, Integral):
        return None
    count = int(n_components)
    if side < max(LARGE_SIDE, SIDE_PER_EIGENPAIR * count):
        return None
    return count + 1  # One more shows the gap after the last.


def _largest_possible_eigenvalue(summary: Summary) -> float:
    """Give the window's length for each channel, which is for each state that a path can be in at once."""
    most_weight_in_states = summary.occupancy.flows.sum(axis=1).cumsum().max()
    n_channels = max(1, np.ceil(most_weight_in_states / summary.weight - 1e-9))
    return summary.basis.length * n_channels


def solve(
    runner: Runner, summary: Summary, metric: Metric, rounding: Rounding, n_components: int | float | None
) -> Spectrum:
    """Find at least the eigenpairs that `n_components` asks for, largest first.

    Those that are within the rounding error of G come last, as zeros.
    """
    features = summary.features(runner)

    def solve_with(metric: Metric, count: int | None = None) -> Spectrum:
        return runner.solve(solve_spectrum, summary.sums, features, metric, rounding, side=features.size, count=count)

    count = _count_if_few(features.size, n_components)
    spectrum = solve_with(metric, count)
    if count and not spectrum.is_resolved.all():
        # A smaller eigenvalue may be resolved where a larger one is not.
        spectrum = solve_with(metric)

    is_resolved = spectrum.is_resolved
    order = np.argsort(~is_resolved, kind="stable")
    eigenvalues = np.minimum(spectrum.eigenvalues * is_resolved, _largest_possible_eigenvalue(summary))[order]
    vectors = (spectrum.vectors * is_resolved[:, None])[order]
    if metric.least_noise:
        without_floor = solve_with(metric._replace(least_noise=0.0))
        _warn_of_single_precision(eigenvalues, without_floor.eigenvalues, summary)
    return Spectrum(
        G=np.array(spectrum.G),
        F=np.array(spectrum.F),
        eigenvalues=eigenvalues,
        vectors=vectors,
        is_resolved=is_resolved[order],
        remainder=float(spectrum.remainder),
    )


def _warn_of_single_precision(eigenvalues: np.ndarray, without_floor: np.ndarray, summary: Summary) -> None:
    """Warn if a state's stays are too brief for float32, or else if the noise's floor moves the first eigenvalues."""
    terms, stays = summary.sums.products
    blocks = summary.basis.integrator().products(terms)
    # The ratio of the traces is about the total time in each state, in windows.
    time_spent = np.trace(blocks, axis1=1, axis2=2) / np.trace(summary.basis.gram())
    is_brief = (time_spent > EMPTY_STAY * stays) & (time_spent < BRIEF_STAY * stays)
    if is_brief.any():
        labels = [summary.states[code] for code in np.flatnonzero(is_brief)]
        warn(f"float32 cannot resolve the sojourns in state {listing(labels)}: too brief for the window. {_REMEDY}")
        return

    leading = eigenvalues[eigenvalues > 0][:N_COMPARED]
    changes = np.abs(without_floor[: len(leading)] - leading)
    if (changes > FLOAT32_TOLERANCE * leading).any():
        warn(f"float32 cannot resolve this basis where some states are rare, and eigenvalues may be off. {_REMEDY}")
