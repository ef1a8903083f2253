"""The likelihood of many pairs of visits that share a few generators, from the tables of `shared_exponential`.

A pair that goes from x to y needs one entry of exp(QΔt) and no whole matrix. With Δt = (j + r) h it is

    exp(QΔt)[x, y] = Σₖ Poisson(k; λhr) T[j, x, y, k]      where T[j, x, y, k] = (exp(Qh)ʲ Rᵏ)[x, y]

So a pair reads one short row of T, and adds its gradient in that row to a table of the same shape. T is made once for
a pass, and that table is taken back to the rates once at its end. Paths that reach beyond T take their exponentials
one by one. A chain without covariates has one generator, and a mixture one for each cluster.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.kernels.folds import Fold, add_trees
from cfda_jax.kernels.markov.rates import RateModel, bounded_rates
from cfda_jax.kernels.markov.shared_exponential import LEAST_POWERS, N_SPARE_TERMS, make_tables, poisson_weights
from cfda_jax.pytrees import Leaf

# Each generator's table has so many powers j, unless they would hold more than so many numbers.
MOST_POWERS = 256
MOST_NUMBERS = 1 << 18

Tile = TypeVar("Tile")
Table: TypeAlias = Float[Array, "generator power from to term"]


class Pairs(NamedTuple):
    """Pairs of consecutive visits: the two states that were seen, and the time between them. Padding is all 0."""

    before: Int[Leaf, "*pair"]
    after: Int[Leaf, "*pair"]
    lengths: Float[Leaf, "*pair"]


class PairTables(NamedTuple):
    """The length h and the table T of each generator."""

    ticks: Float[Array, " generator"]
    coefficients: Table


def _pair_table(log_rates: Float[Array, " jump"], chain: RateModel) -> PairTables:
    """Make h and T for one generator."""
    n_states = chain.n_states
    rates = jnp.zeros((n_states, n_states)).at[chain.origins, chain.targets].set(bounded_rates(log_rates))
    n_powers = min(MOST_POWERS, MOST_NUMBERS // (n_states**2 * (n_states + N_SPARE_TERMS)))
    tables = make_tables(rates, max(n_powers, LEAST_POWERS), longest_tick=jnp.inf)

    seen_at_visit = jnp.einsum("jxz,kzy->jxyk", tables.tick_powers, tables.jump_powers)
    # A pair that ends with the jump into an exact state d has the density (exp(QΔt) Q)[x, d].
    entered_exactly = jnp.einsum("jxz,kzy->jxyk", tables.tick_powers, tables.jump_powers @ rates)
    is_exact = chain.is_exact & ~jnp.eye(n_states, dtype=bool)
    return PairTables(tables.tick, jnp.where(is_exact[..., None], entered_exactly, seen_at_visit))


def _pair_tables(log_rates: Float[Array, "generator jump"], chain: RateModel) -> PairTables:
    return jax.vmap(_pair_table, (0, None))(log_rates, chain)


class LookedUp(NamedTuple):
    """Where some pairs lie in each generator's table, and how likely they are."""

    positions: Int[Array, "generator path pair"]
    """The number of the row, with all axes of the tables but the last joined into one."""
    poisson_weights: Float[Array, "generator path pair term"]
    probs: Float[Array, "generator path pair"]


def look_up(tables: PairTables, pairs: Pairs) -> LookedUp:
    """Compute the probability of each of a tile's pairs, all of which must lie within the tables."""
    *row_shape, n_terms = tables.coefficients.shape
    n_ticks = pairs.lengths / tables.ticks[:, None, None]
    whole_ticks = jnp.floor(n_ticks)
    generators = jnp.arange(len(tables.ticks))[:, None, None]
    indices = [index.astype(jnp.int32) for index in (generators, whole_ticks, pairs.before, pairs.after)]
    positions = jnp.ravel_multi_index(indices, row_shape, mode="clip")
    weights = poisson_weights(n_ticks - whole_ticks, n_terms)
    rows = tables.coefficients.reshape(-1, n_terms)[positions]
    return LookedUp(positions, weights, (rows * weights).sum(axis=-1))


class TabulatedFold(NamedTuple):
    """A fold of pairs, and what it takes to run it on tables. Its total has a `gradient` that starts with log rates."""

    direct: Fold
    """The fold that takes each pair's exponential by itself."""
    generators: Callable[[Any], tuple[Float[Array, "generator jump"], RateModel]]
    """`generators(inputs)` gives the log rates, and a model that says which jumps they belong to."""
    pairs: Callable[[Any], Pairs]
    """`pairs(tile)` gives the pairs of a tile, with a row for each of its rows."""
    step: Callable[[Any, Any, Any, Array], tuple[Any, Array]]
    """`step(total, tile, inputs, log_probs)` adds all but the gradient in the log rates to a total.

    It also gives the derivative of the log-likelihood in each of the pairs' log probabilities.
    """


class _Total(NamedTuple):
    """The running sum of a pass on tables."""

    tables: PairTables
    table_gradient: Table
    sums: Any
    """The direct fold's total, whose gradient lacks what is still in `table_gradient`."""


def _start(fold: TabulatedFold, inputs: Any) -> _Total:
    tables = _pair_tables(*fold.generators(inputs))
    return _Total(tables, jnp.zeros_like(tables.coefficients), fold.direct.start(inputs))


def _only_rows(tile: Tile, is_kept: Bool[Array, " path"]) -> Tile:
    """Turn all other rows of a tile into padding."""

    def masked(field: Array) -> Array:
        return jnp.where(jnp.expand_dims(is_kept, range(1, field.ndim)), field, jnp.zeros_like(field))

    return jax.tree.map(masked, tile)


def _step(fold: TabulatedFold, total: _Total, tile: Any, inputs: Any) -> _Total:
    """Add the rows that lie within the tables by looking them up, and the others directly."""
    tables = total.tables
    n_powers, n_terms = tables.coefficients.shape[1], tables.coefficients.shape[-1]
    is_within = (fold.pairs(tile).lengths < (n_powers - 1) * tables.ticks.min()).all(axis=1)

    within = _only_rows(tile, is_within)
    looked_up = look_up(tables, fold.pairs(within))
    sums, by_log_prob = fold.step(total.sums, within, inputs, jnp.log(looked_up.probs))
    by_row = ratio(by_log_prob, looked_up.probs)[..., None] * looked_up.poisson_weights
    table_gradient = total.table_gradient.reshape(-1, n_terms).at[looked_up.positions].add(by_row)

    def add_others(sums: Any) -> Any:
        return fold.direct.step(sums, _only_rows(tile, ~is_within), inputs)

    sums = jax.lax.cond(is_within.all(), lambda sums: sums, add_others, sums)
    return _Total(tables, table_gradient.reshape(tables.coefficients.shape), sums)


def _merge(first: _Total, second: _Total) -> _Total:
    return _Total(first.tables, first.table_gradient + second.table_gradient, add_trees(first.sums, second.sums))


def _finish(fold: TabulatedFold, total: _Total, inputs: Any) -> Any:
    """Take the gradient in the tables back to the log rates."""
    log_rates, chain = fold.generators(inputs)
    _, pull_back = jax.vjp(lambda log_rates: _pair_tables(log_rates, chain).coefficients, log_rates)
    (by_log_rate,) = pull_back(total.table_gradient)
    return total.sums._replace(gradient=total.sums.gradient.at[: by_log_rate.size].add(by_log_rate.ravel()))


def on_tables(fold: TabulatedFold) -> Fold:
    """Make a fold that has the result of `fold.direct`."""
    return Fold(partial(_start, fold), partial(_step, fold), _merge, partial(_finish, fold))
