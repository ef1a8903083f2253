"""What fitted components say of each path: its scores, its distance from the mean, and its influence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.data.packed import Paths, SingleJumps, as_padded
from cfda_jax.kernels.censoring.events import known_time
from cfda_jax.kernels.censoring.gaps import ExpectedReward
from cfda_jax.kernels.components.integrals import Features, integrals, product_sums, single_jump_factors
from cfda_jax.pytrees import Leaf


class Projection(NamedTuple):
    features: Features
    mean: Float[Leaf, " feature"]
    vectors: Float[Leaf, "component feature"]

    def until(self, times: Float[Array, "*time"], states: Int[Array, "*time"]) -> Float[Array, "*time component"]:
        """What being in a state up to a time adds to the scores."""
        by_state = self.vectors.T.reshape(self.features.n_states, self.features.n_basis, -1) * self.features.scale
        loadings = jnp.pad(by_state, ((0, 1), (0, 0), (0, 0)))[states]
        return (self.features.antiderivative(times)[..., None] * loadings).sum(axis=-2)


def scores(paths: Paths, onto: Projection) -> Float[Array, "path component"]:
    """(V - mean) a, for each vector a."""
    features = onto.features
    loadings = onto.vectors.T * features.scale
    offset = -onto.vectors @ onto.mean
    if isinstance(paths, SingleJumps):
        factors = single_jump_factors(paths, features)
        return factors.own @ (factors.loadings @ loadings).astype(features.dtype) + (factors.offset @ loadings + offset)
    return integrals(paths, features) @ loadings.astype(features.dtype) + offset


def expected_scores(paths: Paths, expected_reward: ExpectedReward) -> Float[Array, "path power component"]:
    """Of paths with unknown time. The reward is a `Projection`."""
    assert isinstance(expected_reward.reward, Projection)
    return (
        expected_reward(paths)
        .at[:, 0]
        .add(scores(known_time(paths, expected_reward.clock.coding), expected_reward.reward))
    )


class Fit(NamedTuple):
    onto: Projection
    eigenvalues: Float[Leaf, " component"]
    weight: float
    """Of the cohort that was fitted."""
    ridge: float = 0.0


def encoding_influence(paths: Paths, fit: Fit) -> Float[Array, "path component"]:
    """A path's weight times an eigenvalue's derivative in it: its squared score, less its own part of lambda a' F a."""
    features = fit.onto.features
    coefficients = fit.onto.vectors.reshape(len(fit.eigenvalues), features.n_states, -1)

    def norms_in(blocks: Float[Array, "state basis basis"]) -> Float[Array, " component"]:
        return jnp.einsum("cxi,xij,cxj->c", coefficients, blocks, coefficients)

    def norms(weights: Float[Array, " path"]) -> Float[Array, " component"]:
        return norms_in(features.products(product_sums(paths._replace(weights=weights), features).terms))

    # a' F a is linear in the weights, so its gradient holds each path's own part, and no path's F is ever formed.
    pull_back = jax.vjp(norms, paths.weights)[1]
    own = jax.lax.map(lambda row: pull_back(row)[0], jnp.eye(len(coefficients))).T
    own += fit.ridge * norms_in(features.gram[None])
    return (scores(paths, fit.onto) ** 2 - fit.eigenvalues * own) * paths.weights[:, None] / fit.weight


class MeanCurves(NamedTuple):
    """The probability p of each state, as a step function."""

    times: Float[Leaf, " step"]
    levels: Float[Leaf, "step state"]
    areas: Float[Leaf, "step state"]
    """The integral of p up to each time."""
    occupied: Float[Leaf, " state"]
    """The exact integral of p."""
    variances: Float[Leaf, " state"]
    """That of p (1 - p)."""
    state_weights: Float[Leaf, " state"]

    def areas_until(self, times: Float[Array, "*time"], states: Int[Array, "*time"]) -> Float[Array, "*time"]:
        steps = jnp.searchsorted(self.times, times, side="right").clip(1) - 1
        return self.areas[steps, states] + self.levels[steps, states] * (times - self.times[steps])

    def until(self, times: Float[Array, "*time"], states: Int[Array, "*time"]) -> Float[Array, "*time 1"]:
        """What being in a state up to a time adds to the squared distance from these curves."""
        weights = jnp.append(self.state_weights, 0)[states]
        return (weights * (times - self.times[0] - 2 * self.areas_until(times, states)))[..., None]


def _times_and_distances(
    paths: Paths, curves: MeanCurves
) -> tuple[Float[Array, "path state"], Float[Array, "path state"]]:
    """The time in each state, and the integral of (indicator - p) squared."""
    times, states, _ = as_padded(paths)
    held = states[:, :-1]

    def by_state(values: Float[Array, "path sojourn"]) -> Float[Array, "path state"]:
        return jax.vmap(lambda own, keys: jax.ops.segment_sum(own, keys, len(curves.occupied)))(values, held)

    spent = by_state(jnp.diff(times))
    shared = by_state(curves.areas_until(times[:, 1:], held) - curves.areas_until(times[:, :-1], held))
    return spent, (spent - 2 * shared + curves.occupied - curves.variances).clip(0)


def outlyingness(paths: Paths, inputs: tuple[MeanCurves, Projection | None]) -> Float[Array, " path"]:
    """The squared distance from the mean curves, less what a projection explains of it."""
    curves, onto = inputs
    distances = _times_and_distances(paths, curves)[1] @ curves.state_weights
    return distances if onto is None else (distances - (scores(paths, onto) ** 2).sum(axis=1)).clip(0)


def expected_distances(paths: Paths, expected_reward: ExpectedReward) -> Float[Array, "path 1 1"]:
    """Of paths with unknown time from the mean curves, which are the reward."""
    assert isinstance(expected_reward.reward, MeanCurves)
    known = outlyingness(known_time(paths, expected_reward.clock.coding), (expected_reward.reward, None))
    return expected_reward(paths) + known[:, None, None]


class Reweighting(NamedTuple):
    """How the eigenvalues move with state weights that are 1 over an integral of p or of p (1 - p)."""

    curves: MeanCurves
    by_variance: bool
    importance: Float[Leaf, "component state"]


def mfpca_influence(paths: Paths, inputs: tuple[Fit, Reweighting | None]) -> Float[Array, "path component"]:
    fit, reweighting = inputs
    effects = scores(paths, fit.onto) ** 2 - fit.eigenvalues
    if reweighting is not None:
        curves = reweighting.curves
        spent, distances = _times_and_distances(paths, curves)
        relative = jnp.where(reweighting.by_variance, ratio(distances, curves.variances), ratio(spent, curves.occupied))
        effects -= fit.eigenvalues * ((relative - 1) @ (reweighting.importance - curves.state_weights).T)
    return effects * paths.weights[:, None] / fit.weight
