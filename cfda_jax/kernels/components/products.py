"""The sums over paths from which F follows. Its block x is the integral of phi phi' p_x.

That is the mean over the paths of the integral of phi phi' over their stays in x. No path's matrix is ever formed.
Within a cell between two knots, the antiderivative of phi phi' is linear in a few "product terms" of the time, such as
its powers. So the terms at the ends of the stays, minus those at their starts, are summed by state and cell, and only
these sums become matrices.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import ratio, scaled_rows
from cfda_jax.basis.base import terms_by_cell
from cfda_jax.data.packed import Padded, Paths, SingleJumps
from cfda_jax.kernels.components.eigen import resolution
from cfda_jax.kernels.components.integrals import Features
from cfda_jax.pytrees import Leaf


class ProductSums(NamedTuple):
    """The weighted sums over the stays in each state. Those of two cohorts add up."""

    terms: Float[Leaf, "*batch state cell term"]
    """The product terms at the ends of the stays, minus those at their starts."""
    stays: Float[Leaf, "*batch state"]
    """The total weight of the stays."""


def no_products(features: Features) -> ProductSums:
    """Give the sums of no paths."""
    n_cells, n_terms = jax.eval_shape(terms_by_cell, features.integrator, features.start).shape
    dtype = features.gram.dtype
    return ProductSums(jnp.zeros((features.n_states, n_cells, n_terms), dtype), jnp.zeros(features.n_states, dtype))


def _sum_terms_by_key(
    times: Float[Array, "path record"],
    weights: Float[Array, " path"],
    keys: Int[Array, "path record"] | int,
    n_keys: int,
    features: Features,
) -> Float[Array, "key cell term"]:
    """Sum the weighted product terms at the records of each key. Key -1 is dropped."""
    n_cells = features.integrator.n_cells
    cells, terms = features.integrator.product_terms(features.on_unit_window(times))
    weighted_terms = scaled_rows(terms.reshape(len(terms), -1), weights).reshape(-1, terms.shape[-1])
    segments = keys * n_cells + cells
    sums = jax.ops.segment_sum(weighted_terms, segments.ravel(), n_keys * n_cells)
    return sums.reshape(n_keys, n_cells, -1)


def _single_jump_products(paths: SingleJumps, features: Features) -> ProductSums:
    """Sum over paths with two stays: in the source up to the jump, and in the target from then on."""
    in_source, in_target = jax.nn.one_hot(paths.states, features.n_states, dtype=paths.times.dtype)
    weight = paths.weights.sum()
    at_jumps = _sum_terms_by_key(paths.times[:, None], paths.weights, keys=0, n_keys=1, features=features)[0]
    at_start, at_end = weight * terms_by_cell(features.integrator, features.on_unit_window(paths.window))
    terms = in_source[:, None, None] * (at_jumps - at_start) + in_target[:, None, None] * (at_end - at_jumps)
    return ProductSums(terms, weight * (in_source + in_target))


def _soft_state_products(paths: Padded, features: Features) -> ProductSums:
    """Sum over paths with soft states. A record ends as much of a stay as the state's probability falls at it."""
    probabilities = paths.states[:, :-1]
    cells, terms = features.integrator.product_terms(features.on_unit_window(paths.times))
    outflows = -jnp.diff(probabilities, axis=1, prepend=0, append=0) * paths.weights[:, None, None]
    by_record = (outflows[..., None] * terms[..., None, :]).reshape(cells.size, features.n_states, -1)
    by_cell = jax.ops.segment_sum(by_record, cells.ravel(), features.integrator.n_cells)
    return ProductSums(by_cell.swapaxes(0, 1), paths.weights @ probabilities.sum(axis=1))


def _hard_state_products(paths: Padded, features: Features) -> ProductSums:
    """Sum over paths with state numbers. A change of state ends a stay in its source, and starts one in its target."""
    states = paths.states[:, :-1].astype(jnp.int32)
    sources = jnp.pad(states, ((0, 0), (1, 0)), constant_values=-1)
    targets = jnp.pad(states, ((0, 0), (0, 1)), constant_values=-1)

    def sum_at_changes(keys: Int[Array, "path record"], n_keys: int) -> Float[Array, "key cell term"]:
        keys = jnp.where(sources == targets, -1, keys)
        return _sum_terms_by_key(paths.times, paths.weights, keys, n_keys, features)

    n_codes = features.n_states + 1  # The first stands for no state.
    has_few_pairs = n_codes**2 * features.integrator.n_cells <= sources.size
    if has_few_pairs:
        # One scatter by pair of states serves both the end of a stay and the start of the next.
        by_pair = sum_at_changes((sources + 1) * n_codes + targets + 1, n_codes**2)
        by_pair = by_pair.reshape(n_codes, n_codes, *by_pair.shape[1:])
        at_ends = by_pair[1:].sum(axis=1)
        at_starts = by_pair[:, 1:].sum(axis=0)
    else:
        at_ends = sum_at_changes(sources, features.n_states)
        at_starts = sum_at_changes(targets, features.n_states)
    # The first product term is 1, so its sums count the stays.
    return ProductSums(at_ends - at_starts, at_starts[..., 0].sum(axis=1))


def product_sums(paths: Paths, features: Features) -> ProductSums:
    """Sum the product terms over the stays of a tile of paths."""
    if isinstance(paths, SingleJumps):
        return _single_jump_products(paths, features)
    if paths.states.ndim == 3:
        return _soft_state_products(paths, features)
    return _hard_state_products(paths, features)


class Blocks(NamedTuple):
    """The diagonal blocks of a right-hand matrix."""

    F: Float[Array, "*batch state basis basis"]
    noise: Float[Array, "*batch state basis"]
    """For each diagonal entry, the size below which it is not told apart from rounding."""


def mean_products(sums: ProductSums, weight: Float[Array, "*batch"], features: Features) -> Blocks:
    """Compute F from the sums of a cohort that has this total weight."""
    inverse_weight = ratio(1, weight)[..., None]
    F = features.products(sums.terms * inverse_weight[..., None, None])
    # Rounding grows with the number of stays, however short they are.
    stays_per_path = sums.stays * inverse_weight
    noise = resolution(F.dtype) * stays_per_path[..., None] * jnp.diagonal(features.gram)
    return Blocks(F, noise)
