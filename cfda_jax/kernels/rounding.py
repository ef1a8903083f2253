"""Keeps a kernel from answering for times that float32 cannot tell apart, such as Unix seconds.

`paths.pad()` and `paths.pack()` guard their own times. This is for arrays that were made in another way. Each check
takes a kernel's argument, which may be a `Padded` or an array of times, and lets anything else pass.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from cfda_jax.basis.base import BoundBasis
from cfda_jax.data.packed import Padded
from cfda_jax.data.precision import are_too_large, rounded_times

# Once times have been rounded, they are of no use if float32's spacing exceeds this share of the longest path.
MAX_RELATIVE_SPACING = 1e-3
# On the host, the stays of so many paths are checked.
N_CHECKED_PATHS = 256
_USE_FLOAT64 = "Make the arrays and call the kernel inside jax.enable_x64(True)"


def _times_in(data: Any) -> Any:
    return data.times if isinstance(data, Padded) else data


def _is_float32(times: Any) -> bool:
    """Tell whether this is an array of float32 that is not empty."""
    return getattr(times, "dtype", None) == np.float32 and times.size > 0


def refuse_rounding(data: Any) -> None:
    """Raise if the times are still on the host, and JAX is about to round them by a noticeable part of a stay."""
    times = _times_in(data)
    is_on_host = isinstance(times, np.ndarray) and times.ndim > 0
    if is_on_host and jax.dtypes.canonicalize_dtype(float) == np.float32:
        checked_times = np.atleast_2d(times)[:N_CHECKED_PATHS].astype(float)
        if are_too_large(checked_times, np.diff(checked_times)):
            raise rounded_times(_USE_FLOAT64)


def refuse_rounded_window(basis: BoundBasis, data: Any) -> None:
    """Raise if the times are float32, and that is too coarse for the basis's window.

    The window is known even where the times are traced.
    """
    if not _is_float32(_times_in(data)):
        return
    start, end = basis.window
    spacing = np.spacing(np.float32(max(abs(start), abs(end))))
    if spacing > MAX_RELATIVE_SPACING * (end - start):
        raise rounded_times(_USE_FLOAT64)


def void_if_rounded(outputs: PyTree, data: Any) -> PyTree:
    """Make a kernel's outputs NaN if its traced times have so few digits left that they cannot be right."""
    times = _times_in(data)
    if not _is_float32(times):
        return outputs
    times = jnp.atleast_1d(jax.lax.stop_gradient(times))
    longest_path = jnp.ptp(times, axis=-1).max()
    # Paths that last no time are suspect only where not even whole numbers are kept.
    max_spacing = jnp.where(longest_path > 0, MAX_RELATIVE_SPACING * longest_path, 1)
    is_rounded = jnp.spacing(jnp.abs(times).max()) > max_spacing

    def voided(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        return leaf * jnp.where(is_rounded, jnp.nan, 1).astype(leaf.dtype)

    return jax.tree.map(voided, outputs)
