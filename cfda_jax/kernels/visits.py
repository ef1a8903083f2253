"""The likelihood of a chain whose state is seen only at visits (Kalbfleisch and Lawless; Jackson)."""

from collections.abc import Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.data.packed import Packed, Tensors, as_padded
from cfda_jax.data.padded import Padded
from cfda_jax.kernels.common import in_time_dtype, kernel, precise
from cfda_jax.kernels.exponential import exponential
from cfda_jax.kernels.folds import single_paths


def chances_and_gradients(
    intensities: Float[Array, "from to batch"],
    before: Int[Array, " batch"],
    after: Int[Array, " batch"],
    dated: Bool[Array, " batch"],
) -> tuple[Float[Array, " batch"], Float[Array, "from to batch"]]:
    """The probability of each pair of visits, and its gradient in the rates times time, whose diagonal is 0.

    A `dated` state is entered just at the second visit, and gives a density times the time between the visits.
    """
    size, dtype = len(intensities), intensities.dtype
    starts, ends = (jax.nn.one_hot(own, size, axis=0, dtype=dtype) for own in (before, after))
    finals = jnp.where(dated, (intensities * ends[None]).sum(axis=1), ends)
    # The gradient of a' exp(A) b is the transposed derivative of exp(A) in the direction b a'.
    matrices, change = exponential(intensities, finals[:, None] * starts[None])
    assert change is not None
    laws, identity = (starts[:, None] * matrices).sum(axis=0), jnp.eye(size, dtype=dtype)[..., None]
    gradients = (
        change.swapaxes(0, 1) - (change * identity).sum(axis=1, keepdims=True) + dated * laws[:, None] * ends[None]
    )
    return (laws * finals).sum(axis=0), gradients * (1 - identity)


@jax.custom_jvp
def _chances(intensities: Array, before: Array, after: Array, dated: Array) -> Array:
    return chances_and_gradients(intensities, before, after, dated)[0]


@_chances.defjvp
@precise
def _chances_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    chances, gradients = chances_and_gradients(*primals)
    return chances, (gradients * tangents[0]).sum(axis=(0, 1))


def _log_likelihood(
    generator: Float[Array, "*path from to"], padded: Padded, exact_states: Sequence[int]
) -> Float[Array, ""]:
    times, states, weights = padded
    size, before, after = generator.shape[-1], states[:, :-1], states[:, 1:]
    # A visit without a state is passed over.
    latest = jax.lax.cummax(jnp.arange(before.shape[1]) * (before >= 0), axis=1)
    before, gaps = jnp.take_along_axis(before, latest, 1), times[:, 1:] - jnp.take_along_axis(times, latest, 1)
    counted = (before >= 0) & (after >= 0)
    dated = counted & (before != after) & jnp.isin(after, jnp.asarray(exact_states, jnp.int32))
    rates = jnp.broadcast_to(generator * (1 - jnp.eye(size)), (len(times), size, size)).astype(times.dtype)
    intensities = jnp.moveaxis(rates, 0, -1)[..., None] * jnp.where(counted, gaps, 0)
    chances = _chances(intensities.reshape(size, size, -1), before.ravel(), after.ravel(), dated.ravel()).reshape(
        gaps.shape
    )
    return weights @ jnp.log(jnp.where(counted & (weights != 0)[:, None], chances / jnp.where(dated, gaps, 1), 1)).sum(
        axis=1
    )


@kernel()
def visit_log_likelihood(
    generator: Float[Array, "*path from to"], padded: Tensors, exact_states: Sequence[int] = ()
) -> Float[Array, ""]:
    """Compute the log-likelihood of paths whose records are visits, given their first states.

    It is accurate for stiff and defective generators, and differentiable in the generator, the times and the
    weights. A wide table has no records for its repeated cells, so pad a long one. For second derivatives use
    `jax.hessian`.

    Parameters
    ----------
    generator : array of shape (from, to) or (path, from, to)
        The rate of each jump. The diagonal is taken to be minus the rest of its row.
    padded : Padded or Packed
        The paths, as `paths.pad()` or `paths.pack()` gives them.
    exact_states : sequence of int
        The numbers of the states, such as death, whose records date the jump into them.

    Returns
    -------
    scalar array
        The weighted sum over the paths.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> import numpy as np
    >>> paths = cf.Trajectories.from_events({"id": [1, 1], "time": [0, 2], "state": [0, 0]})
    >>> round(float(cf.kernels.visit_log_likelihood(np.array([[-0.5, 0.5], [0, 0]]), paths.pad())), 4)
    -1.0
    """
    data = in_time_dtype(single_paths(padded))
    if not isinstance(data, Packed):
        return _log_likelihood(generator, data, exact_states)
    each = (
        _log_likelihood(generator[rows] if generator.ndim == 3 else generator, as_padded(paths), exact_states)
        for paths, rows in zip(data.buckets, data.rows, strict=True)
    )
    return reduce(jnp.add, each)
