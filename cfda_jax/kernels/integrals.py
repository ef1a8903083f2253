"""Exact integrals of basis functions, and of their products, over the time spent in each state."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.basis.base import BoundBasis, Integrator
from cfda_jax.data.padded import Padded
from cfda_jax.kernels.common import kernel, prepared


def integrals(padded: Padded, integrator: Integrator, n_states: int) -> Float[Array, "path state basis"]:
    """V: each sojourn adds Phi(end) - Phi(start) to its state."""
    values, held = integrator.antiderivative(padded.times), padded.states[:, :-1]
    gains = values[:, 1:] - values[:, :-1]
    if held.ndim == 3:
        return held.mT @ gains
    # segment_sum drops -1, so padding and gaps add nothing.
    keys = jnp.where(held < 0, -1, held + n_states * jnp.arange(len(held), dtype=jnp.int32)[:, None])
    return jax.ops.segment_sum(gains.reshape(keys.size, -1), keys.ravel(), len(held) * n_states).reshape(
        len(held), n_states, -1
    )


@kernel("n_states")
def basis_integrals(padded: Padded, basis: BoundBasis, n_states: int) -> Float[Array, "path state basis"]:
    """Integrate each basis function over the time that each path spends in each state.

    Parameters
    ----------
    padded : Padded
        The paths, as `paths.pad()` gives them.
    basis : BoundBasis
        A basis on its window, such as `cf.BSpline(10).bind((0, 1))`.
    n_states : int
        The number of states.

    Returns
    -------
    array of shape (path, state, basis function)
        The integrals V.

    Examples
    --------
    >>> import cfda_jax as cf
    >>> paths = cf.simulate.birth_death(200, random_state=0)
    >>> padded, basis = paths.pad(), cf.BSpline(5).bind((0, 1))
    >>> cf.kernels.basis_integrals(padded, basis, 2).shape
    (200, 2, 5)
    """
    padded, basis = prepared(padded, basis)
    return integrals(padded, basis.integrator(), n_states)


def term_sums(
    padded: Padded, integrator: Integrator, keys: Int[Array, "path record"] | int, n_keys: int
) -> Float[Array, "key cell term"]:
    """The weighted sums of the product terms at the records of each key. Key -1 is dropped."""
    cells, terms = integrator.product_terms(padded.times)
    weighted = (terms * padded.weights[:, None, None]).reshape(-1, terms.shape[-1])
    sums = jax.ops.segment_sum(weighted, (keys * integrator.n_cells + cells).ravel(), n_keys * integrator.n_cells)
    return sums.reshape(n_keys, integrator.n_cells, -1)


def product_sums(
    padded: Padded, integrator: Integrator, n_states: int
) -> tuple[Float[Array, "state cell term"], Float[Array, " state"]]:
    """The terms at the ends of each state's sojourns minus those at their starts, and the weight of these sojourns."""
    held = padded.states[:, :-1]
    nothing = jnp.full_like(padded.states[:, :1], -1 if held.ndim == 2 else 0)
    left, entered = jnp.concatenate([nothing, held], axis=1), jnp.concatenate([held, nothing], axis=1)
    if held.ndim == 3:
        cells, terms = integrator.product_terms(padded.times)
        flows = (left - entered) * padded.weights[:, None, None]
        each = (flows[..., None] * terms[..., None, :]).reshape(cells.size, n_states, -1)
        sums = jax.ops.segment_sum(each, cells.ravel(), integrator.n_cells)
        return sums.swapaxes(0, 1), padded.weights @ held.sum(axis=1)
    left, entered, slots = left.astype(jnp.int32), entered.astype(jnp.int32), n_states + 1
    if slots**2 * integrator.n_cells <= left.size:
        # One scatter by pair of states serves both the end of a sojourn and the start of the next.
        pairs = term_sums(padded, integrator, (left + 1) * slots + entered + 1, slots**2)
        pairs = pairs.reshape(slots, slots, *pairs.shape[1:])
        ends, starts = pairs[1:].sum(axis=1), pairs[:, 1:].sum(axis=0)
    else:
        ends, starts = (term_sums(padded, integrator, keys, n_states) for keys in (left, entered))
    return ends - starts, starts[..., 0].sum(axis=1)
