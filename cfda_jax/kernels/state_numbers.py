"""Checks that the states which a public kernel is given are among those that its other arguments have room for.

A larger number would silently count as another state, or as another path's. Numbers that are traced cannot be seen.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cfda_jax.data.packed import Packed, Padded, Tensors
from cfda_jax.errors import DataError
from cfda_jax.kernels.folds import buckets_of
from cfda_jax.kernels.shapes import AxisSize, AxisSizes


def _check_numbers(name: str, numbers: Any, n_states: AxisSize) -> None:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(numbers)):
        return
    largest = np.asarray(numbers).max(initial=0)
    if largest >= n_states.size:
        raise DataError(
            f"{name} holds state number {largest}, while {n_states.reason}.",
            "States are numbered from 0, in the order of paths.states. Give the kernel all of them.",
        )


def _check_cohort(name: str, data: Tensors, n_states: AxisSize) -> None:
    if isinstance(data, Packed) and data.unknown is not None:
        # The records of a censored cohort have codes of their own, but the number of its states is a shape.
        _check_numbers(name, len(data.unknown.coding.places) - 1, n_states)
        return
    for paths in buckets_of(data):
        has_soft_states = paths.states.ndim == 3
        if has_soft_states:
            continue
        if jnp.issubdtype(paths.states.dtype, jnp.floating):
            raise DataError(
                f"{name} has states of shape {paths.states.shape} in {paths.states.dtype}.",
                "Give the states' numbers as integers, or their probabilities with the shape (path, record, state).",
            )
        _check_numbers(name, paths.states, n_states)


def check_state_numbers(arguments: Mapping[str, Any], sizes: AxisSizes) -> None:
    """Raise if a cohort or `exact_states` holds a state beyond those that the axes count."""
    n_states = sizes.get("state")
    if n_states is None:
        return
    if "exact_states" in arguments:
        _check_numbers("exact_states", arguments["exact_states"], n_states)
    for name, argument in arguments.items():
        if isinstance(argument, Padded | Packed):
            # Under misclassification, the records hold the states that were seen.
            _check_cohort(name, argument, sizes.get("seen") or n_states)
