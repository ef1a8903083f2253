"""The moments of a cohort with unknown time.

The mean of V and F follow from the Aalen-Johansen chain. G is the chain's covariance of V, plus what the landmarks show
of the paths' memory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from cfda_jax.arrays import outer, ratio
from cfda_jax.data.packed import Paths, WithValues
from cfda_jax.kernels.censoring.events import Clock, find_events
from cfda_jax.kernels.censoring.grid import Steps
from cfda_jax.kernels.censoring.jackknife import feature_rewards
from cfda_jax.kernels.censoring.landmarks import add_pairs, interpolation_over_gaps, memory_covariances, no_pairs
from cfda_jax.kernels.censoring.product_integral import (
    Chain,
    Occupation,
    estimate_chain,
    integrate_occupation,
    present_after_steps,
)
from cfda_jax.kernels.censoring.tallies import TALLY, SeenFlows, Tally, add_flows, no_flows
from cfda_jax.kernels.components.integrals import Features, Products
from cfda_jax.kernels.components.spectrum import Metric, explained_variance
from cfda_jax.kernels.components.sums import Spread, Sums, merge
from cfda_jax.kernels.folds import Fold
from cfda_jax.pytrees import Leaf


def mixed(values: Float[Array, "stratum ..."], weights: Float[Array, " stratum"]) -> Float[Array, "..."]:
    return jnp.tensordot(weights / weights.sum(), values, 1)


def mixed_occupation(
    laws: Float[Array, "stratum step process state"], weights: Float[Array, " stratum"], clock: Clock
) -> Occupation:
    return integrate_occupation(mixed(laws, weights), clock.steps, clock.coding)


def mixed_covariances(
    within: Float[Array, "stratum time time state"],
    laws: Float[Array, "stratum time state"],
    weights: Float[Array, " stratum"],
) -> Float[Array, "time time state"]:
    """The strata's shares vary too, as a multinomial's."""
    apart = laws - mixed(laws, weights)
    own = within * weights[:, None, None, None] + apart[:, :, None] * apart[:, None]
    return mixed(own, weights) / weights.sum()


def mixed_transitions(
    matrices: Float[Array, "stratum process from to"],
    laws: Float[Array, "stratum process from"],
    weights: Float[Array, " stratum"],
) -> Float[Array, "process from to"]:
    """Each stratum counts by its part of those who are in the first state, or by its weight if nobody is."""
    present = mixed(laws, weights)[..., None]
    return jnp.where(present > 0, ratio(mixed(matrices * laws[..., None], weights), present), mixed(matrices, weights))


def merged_sums(each: Sums) -> Sums:
    """The spread between the strata's means joins that within them."""
    first = jax.tree.map(lambda field: field[0], each)
    others = jax.tree.map(lambda field: field[1:], each)
    return jax.lax.scan(lambda total, own: (merge(total, own), None), first, others)[0]


class Clocks(NamedTuple):
    chain: Clock
    landmarks: Clock


class Tables(NamedTuple):
    """The sums over paths from which the moments follow. The last axis has a set for each vector of weights."""

    weight: Float[Leaf, " kind"]
    seen: SeenFlows
    pairs: Float[Leaf, "pair kind"]


def no_tables(clocks: Clocks, count: int = 1) -> Tables:
    seen = no_flows(clocks.chain, count)
    return Tables(jnp.zeros(count, seen.flows.dtype), seen, no_pairs(clocks.landmarks, count))


def _add_weighted(tables: Tables, paths: Paths, weights: Float[Array, "path kind"], clocks: Clocks) -> Tables:
    events = find_events(paths, clocks.chain)
    seen = add_flows(tables.seen, events, events.leaving[..., None] * weights, clocks.chain)
    return Tables(tables.weight + weights.sum(axis=0), seen, add_pairs(tables.pairs, paths, weights, clocks.landmarks))


def add_tables(tables: Tables, paths: Paths, clocks: Clocks) -> Tables:
    return _add_weighted(tables, paths, paths.weights[:, None], clocks)


TABLES = Fold(no_tables, add_tables)


def _no_tallied_tables(clocks: Clocks) -> Tables:
    return no_tables(clocks)._replace(seen=TALLY.start(clocks.chain))


def _add_tallied_tables(tables: Tables, paths: Paths, clocks: Clocks) -> Tables:
    pairs = add_pairs(tables.pairs, paths, paths.weights[:, None], clocks.landmarks)
    return Tables(tables.weight + paths.weights.sum(), TALLY.step(tables.seen, paths, clocks.chain), pairs)


def _tally_and_tables(tables: Tables, clocks: Clocks) -> tuple[Tally, Tables]:
    tally = TALLY.finish(tables.seen, clocks.chain)
    return tally, tables._replace(seen=jax.tree.map(lambda table: table[..., None], tally.seen))


TALLIED_TABLES = Fold(_no_tallied_tables, _add_tallied_tables, finish=_tally_and_tables)
"""The flows are counted in individuals too, for an estimator's checks."""


def _no_resampled_tables(inputs: tuple[Clocks, Float[Array, " resample"]]) -> Tables:
    return no_tables(inputs[0], len(inputs[1]))


def _add_resampled_tables(tables: Tables, tile: WithValues, inputs: tuple[Clocks, Array]) -> Tables:
    return _add_weighted(tables, tile.paths, tile.values, inputs[0])


RESAMPLED_TABLES = Fold(_no_resampled_tables, _add_resampled_tables)
"""Each path comes with its weight in each resample. The second input has an entry for each."""


def step_gains(steps: Steps, features: Features) -> Float[Array, "step basis"]:
    return jnp.diff(features.antiderivative(steps.edges), axis=0) * features.scale


def _chain_covariance(chain: Chain, gains: Float[Array, "step basis"]) -> Float[Array, "state basis state basis"]:
    """Processes are independent under their chains."""
    n_steps, n_processes, size = chain.probabilities.shape
    means = outer(chain.probabilities, gains[:, None])
    centred = feature_rewards(gains, chain) - means.reshape(n_steps, n_processes, 1, -1)
    half = jnp.einsum("spxa,spxd->pxad", means, chain.expected(centred) - centred / 2)
    half = half[:, :, :, None] * jnp.eye(n_processes, dtype=half.dtype)[:, None, None, :, None]
    half = half.reshape(2 * (n_processes * size, gains.shape[1]))
    return half + half.transpose(2, 3, 0, 1)


def _landmark_integrals(
    landmarks: Clock, laws: Float[Array, "step state"], gains: Float[Array, "step basis"], over_gaps: Array | None
) -> Float[Array, "time state basis"]:
    """The basis integrated around each landmark, over the times when each state is occupied.

    A rare state's covariance then rests on the same times as its block of F, and cannot outgrow it.
    """
    assert landmarks.chosen is not None and landmarks.cells is not None
    edges = landmarks.steps.edges
    centres = (edges[1:] + edges[:-1]) / 2
    places = jnp.interp(centres, centres[landmarks.chosen], landmarks.cells[landmarks.chosen].astype(edges.dtype))
    hats = jnp.maximum(1 - jnp.abs(places - jnp.arange(len(landmarks.chosen))[:, None]), 0)
    if over_gaps is not None:
        hats = over_gaps @ hats
    lengths = hats * jnp.diff(edges)
    occupied = jnp.tensordot(hats, outer(laws, gains), 1)
    return occupied * ratio(lengths.sum(axis=1, keepdims=True), lengths @ laws)[..., None]


def _sums(tables: Tables, clocks: Clocks, features: Features) -> tuple[Sums, Float[Array, "step process state"]]:
    """Give the sums of a whole cohort, and the state probabilities."""
    weight, seen, pairs = jax.tree.map(lambda table: table[..., 0], tables)
    steps, coding = clocks.chain[:2]
    flows = seen.completed(clocks.chain)
    chain = estimate_chain(flows, clocks.chain)
    over_gaps = None
    if seen.bridges is not None:
        present = present_after_steps(seen.flows, clocks.chain), present_after_steps(flows, clocks.chain)
        over_gaps = interpolation_over_gaps(*present, clocks.landmarks)

    gains = step_gains(steps, features)
    around = _landmark_integrals(clocks.landmarks, chain.probabilities.reshape(len(gains), -1), gains, over_gaps)
    memory = memory_covariances(pairs, chain, clocks.landmarks)
    G = jnp.einsum("xaky,kyb->xayb", jnp.einsum("jxa,jxky->xaky", around, memory), around)
    G = (G + _chain_covariance(chain, gains))[coding.places][:, :, coding.places].reshape(features.size, -1)

    laws = coding.in_cohort_states(chain.probabilities)
    mean = (laws.T @ gains).ravel()
    changes = jnp.diff(laws, axis=0, prepend=0, append=0) * weight
    cells, terms = features.integrator.product_terms(features.places(steps.edges))
    terms = jax.ops.segment_sum(outer(-changes, terms), cells, features.integrator.n_cells).swapaxes(0, 1)
    spread = Spread(weight, mean, jnp.zeros_like(mean), G * weight)
    return Sums(spread, Products(terms, changes.clip(0).sum(axis=0))), chain.probabilities


def censored_sums(tables: Tables, clocks: Clocks, features: Features) -> Sums:
    """The sums that a whole cohort of this weight would have."""
    return _sums(tables, clocks, features)[0]


def resampled_censored_sums(tables: Tables, clocks: Clocks, features: Features) -> Sums:
    """With a leading axis of resamples."""
    each = jax.tree.map(lambda table: jnp.moveaxis(table, -1, 0)[..., None], tables)
    return jax.lax.map(lambda own: censored_sums(own, clocks, features), each)


class Component(NamedTuple):
    vector: Float[Leaf, " feature"]
    metric: Metric
    by_variance: Bool[Leaf, ""] | None = None
    """Whether the state weights are 1 over the integral of p (1 - p), or over that of p. None if they are fixed."""


@jax.value_and_grad
def eigenvalue_slopes(tables: Tables, component: Component, clocks: Clocks, features: Features) -> Float[Array, ""]:
    """The vector's Rayleigh quotient, whose gradient in the tables is that of its eigenvalue.

    The tables and the clocks have a leading axis of strata.
    """
    sums, laws = jax.lax.map(lambda stratum: _sums(stratum[0], stratum[1], features), (tables, clocks))
    metric = component.metric
    if component.by_variance is not None and metric.state_weights is not None:
        found = mixed_occupation(laws, sums.spread.weight, jax.tree.map(lambda field: field[0], clocks.chain))
        sizes = jnp.where(component.by_variance, found.variances, found.occupied)
        state_weights = ratio(1, sizes * (metric.state_weights > 0))
        metric = metric._replace(state_weights=state_weights / state_weights.sum())
    return explained_variance(component.vector[None], merged_sums(sums), features, metric)


def censored_influence(paths: Paths, inputs: tuple[Tables, Clocks]) -> Float[Array, " path"]:
    """A path's weight times the derivative in it of what has these slopes. The tables are linear in the weights."""
    slopes, clocks = inputs

    def tables(weights: Float[Array, " path"]) -> Tables:
        return add_tables(no_tables(clocks), paths._replace(weights=weights), clocks)

    pull_back = jax.vjp(tables, paths.weights)[1]
    return paths.weights * pull_back(slopes)[0]
