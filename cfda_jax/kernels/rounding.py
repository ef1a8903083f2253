"""Keeps a kernel from answering for times that float32 cannot tell apart, such as Unix seconds.

`paths.pad()` and `paths.pack()` guard their own times. This is for arrays that were made in another way.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from cfda_jax.basis.base import BoundBasis
from cfda_jax.data.packed import Padded
from cfda_jax.data.precision import are_too_large, rounded_times

# Once times have been rounded, they are of no use if float32's steps exceed this share of the longest path.
SPAN_SHARE = 1e-3
# On the host, the stays of so many paths are looked at.
N_PATHS = 256
_USE_FLOAT64 = "Make the arrays and call the kernel inside jax.enable_x64(True)"


def _times_of(data: Any) -> Any:
    return data.times if isinstance(data, Padded) else data


def _is_float32(times: Any) -> bool:
    return getattr(times, "dtype", None) == np.float32 and times.size > 0


def refuse_rounding(data: Any) -> None:
    """Check times that are still on the host, before JAX rounds them."""
    times = _times_of(data)
    if isinstance(times, np.ndarray) and times.ndim and jax.dtypes.canonicalize_dtype(float) == np.float32:
        some = np.atleast_2d(times)[:N_PATHS].astype(float)
        if are_too_large(some, np.diff(some)):
            raise rounded_times(_USE_FLOAT64)


def refuse_rounded_window(basis: BoundBasis, data: Any) -> None:
    """Check a basis's window, which is known even where the times are traced."""
    start, end = basis.window
    if _is_float32(_times_of(data)) and np.spacing(np.float32(max(abs(start), abs(end)))) > SPAN_SHARE * (end - start):
        raise rounded_times(_USE_FLOAT64)


def void_if_rounded(result: PyTree, data: Any) -> PyTree:
    """Make a result NaN if its traced times have so few digits left that it cannot be right."""
    if not _is_float32(_times_of(data)):
        return result
    times = jnp.atleast_1d(jax.lax.stop_gradient(_times_of(data)))
    longest = jnp.ptp(times, axis=-1).max()
    # Paths that last no time are suspect only where not even whole numbers are kept.
    is_rounded = jnp.spacing(jnp.abs(times).max()) > jnp.where(longest > 0, SPAN_SHARE * longest, 1)

    def voided(leaf: Array) -> Array:
        is_float = jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf * jnp.where(is_rounded, jnp.nan, 1).astype(leaf.dtype) if is_float else leaf

    return jax.tree.map(voided, result)
