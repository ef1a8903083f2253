"""Checks the arguments of the public kernels in this folder, and brings them to the precision of the times."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from cfda_jax.basis.base import BoundBasis
from cfda_jax.data.packed import Packed, Tensors, UnknownTime
from cfda_jax.kernels.common import cast, in_time_dtype
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.kernels.derivatives import without_derivative
from cfda_jax.kernels.folds import buckets_of


def unknown_time(data: Tensors) -> UnknownTime | None:
    """Give what a censored cohort holds besides its records, or None for whole paths."""
    return data.unknown if isinstance(data, Packed) else None


def _refuse_censored_soft_states(data: Tensors) -> None:
    has_soft_states = any(paths.states.ndim == 3 for paths in buckets_of(data))
    if has_soft_states and unknown_time(data) is not None:
        raise ValueError(
            "A censored cohort cannot have soft states, since its chain is counted from jumps. For soft states "
            'that fill the unknown time, use paths.batches(size, unknown="expected").'
        )


def _without_time_derivatives(data: Packed, unknown: UnknownTime) -> Packed:
    """Make a censored cohort raise if it is differentiated in its times."""
    refusal = (
        "A censored cohort has no derivative in its times, which count only through their cells of a grid. Take it on "
        'whole paths, or on paths.batches(size, unknown="expected"), in which the unknown time is filled.'
    )
    all_times = [paths.times for paths in data.buckets], unknown.distinct_times, unknown.loss_knots
    bucket_times, distinct_times, loss_knots = without_derivative(all_times, refusal)
    buckets = tuple(paths._replace(times=times) for paths, times in zip(data.buckets, bucket_times, strict=True))
    unknown = replace(unknown, distinct_times=distinct_times, loss_knots=loss_knots)
    return replace(data, buckets=buckets, unknown=unknown)


def check_paths(data: Tensors, n_states: int) -> Tensors:
    """Check the paths that a public kernel is given, and give them in the dtype of their times."""
    data = in_time_dtype(data)
    _refuse_censored_soft_states(data)
    if not isinstance(data, Packed) or data.unknown is None:
        return data

    n_cohort_states = len(data.unknown.coding.places)
    if n_cohort_states != n_states:
        raise ValueError(f"n_states is {n_states}, and this censored cohort has {n_cohort_states} states.")
    return _without_time_derivatives(data, data.unknown)


def check_paths_and_basis(data: Tensors, basis: BoundBasis, n_states: int) -> tuple[Tensors, Features]:
    """Check the paths, and give them with the basis as `Features`, both in the dtype of the times."""
    data = check_paths(data, n_states)
    dtype = data.weights.dtype
    features = Features.from_basis(cast(basis, dtype), n_states, dtype)
    features = jax.tree.map(jnp.asarray, features)
    return data, cast(features, dtype)
