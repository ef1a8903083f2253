"""Weighted k-means on scores z: Lloyd's rounds as a fold, k-means++ starts, and silhouettes.

Several runs go side by side, so that they share each pass. They may be the starts for one number of clusters, or the
best start for each of several numbers. A run fills the first of a fixed number of slots with its centres.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from cfda_jax.data.packed import Paths
from cfda_jax.kernels.components.scores import Projection, scores
from cfda_jax.kernels.folds import Fold, add_trees
from cfda_jax.pytrees import Leaf

# The silhouettes of so many points are taken at once.
SILHOUETTE_BLOCK = 256


class Points(NamedTuple):
    """Scores with their weights. A point of weight 0 adds nothing to any sum."""

    scores: Float[Leaf, "point component"]
    weights: Float[Leaf, " point"]


class Centres(NamedTuple):
    """The centres of several runs."""

    positions: Float[Leaf, "run slot component"]
    is_used: Bool[Leaf, "run slot"]


class ClusterSums(NamedTuple):
    """The sums of w and of w z over the points that are nearest to each centre, and that of w |z|^2 over all."""

    weights: Float[Leaf, "run slot"]
    scores: Float[Leaf, "run slot component"]
    squares: Float[Leaf, ""]


class Round(NamedTuple):
    """The outcome of one of Lloyd's rounds. Its shares are those of the points' whole sum of squares."""

    weights: Float[Leaf, "run slot"]
    means: Float[Leaf, "run slot component"]
    """The means of the clusters. An empty cluster keeps its centre."""
    explained: Float[Leaf, " run"]
    """The share that lies between the clusters."""
    gain: Float[Leaf, " run"]
    """The share that is saved by moving the centres to the means."""


def nearest(scores: Float[Array, "point component"], centres: Centres) -> Int[Array, "point run"]:
    """Find the slot k with the least |z - c_k|^2, which is that with the least |c_k|^2 / 2 - z'c_k."""
    offsets = jnp.where(centres.is_used, (centres.positions**2).sum(axis=-1) / 2, jnp.inf)
    return (offsets - jnp.einsum("pc,rsc->prs", scores, centres.positions)).argmin(axis=-1)


def _weights_by_slot(points: Points, centres: Centres) -> Float[Array, "point run slot"]:
    """Put each point's weight in the slot of its nearest centre, and 0 in the others."""
    slots = jnp.arange(centres.is_used.shape[1])
    return jnp.where(nearest(points.scores, centres)[..., None] == slots, points.weights[:, None, None], 0)


def _cluster_sums(points: Points, centres: Centres) -> ClusterSums:
    weights = _weights_by_slot(points, centres)
    squares = points.weights @ (points.scores**2).sum(axis=1)
    return ClusterSums(weights.sum(axis=0), jnp.einsum("prs,pc->rsc", weights, points.scores), squares)


def finish_round(sums: ClusterSums, centres: Centres) -> Round:
    """Compute the means m_k, and sum_k W_k |m_k - m|^2 and sum_k W_k |m_k - c_k|^2 over sum w |z - m|^2."""
    is_filled = (sums.weights > 0)[..., None]
    means = jnp.where(is_filled, sums.scores / jnp.where(is_filled, sums.weights[..., None], 1), centres.positions)
    total_weight = sums.weights[0].sum()
    grand_mean = sums.scores[0].sum(axis=0) / total_weight
    sum_of_squares = sums.squares - total_weight * (grand_mean**2).sum()
    between = (sums.weights * ((means - grand_mean) ** 2).sum(axis=-1)).sum(axis=-1)
    saved = (sums.weights * ((means - centres.positions) ** 2).sum(axis=-1)).sum(axis=-1)
    return Round(sums.weights, means, between / sum_of_squares, saved / sum_of_squares)


def _no_sums(centres: Centres) -> ClusterSums:
    return ClusterSums(jnp.zeros(centres.is_used.shape), jnp.zeros(centres.positions.shape), jnp.zeros(()))


def _add_points(sums: ClusterSums, points: Points, centres: Centres) -> ClusterSums:
    return add_trees(sums, _cluster_sums(points, centres))


def _no_sums_of_paths(inputs: tuple[Projection, Centres]) -> ClusterSums:
    return _no_sums(inputs[1])


def _add_paths(sums: ClusterSums, paths: Paths, inputs: tuple[Projection, Centres]) -> ClusterSums:
    projection, centres = inputs
    return _add_points(sums, Points(scores(paths, projection), paths.weights), centres)


POINT_SUMS = Fold(_no_sums, _add_points)
"""The `ClusterSums` of tiles of `Points`."""
PATH_SUMS = Fold(_no_sums_of_paths, _add_paths)
"""The `ClusterSums` of whole paths, whose scores are formed tile by tile."""


def nearest_to_paths(paths: Paths, inputs: tuple[Projection, Centres]) -> Int[Array, "path run"]:
    """Find the centre that is nearest to the scores of each whole path."""
    projection, centres = inputs
    return nearest(scores(paths, projection), centres)


def _squared_distances(
    first: Float[Array, "first component"], second: Float[Array, "second component"]
) -> Float[Array, "first second"]:
    squared_norms = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1)
    return jnp.maximum(squared_norms - 2 * first @ second.T, 0)


def draw_starts(points: Points, uniforms: Float[Array, "slot run"]) -> Float[Array, "run slot component"]:
    """Draw centres by k-means++: each is a point, with a chance of w times its squared distance from those before."""

    def draw_centre(
        chances: Float[Array, "run point"], slot: tuple[Float[Array, " run"], Bool[Array, ""]]
    ) -> tuple[Float[Array, "run point"], Float[Array, "run component"]]:
        draws, is_first = slot
        cumulative = chances.cumsum(axis=1)
        centres = points.scores[(cumulative > draws[:, None] * cumulative[:, -1:]).argmax(axis=1)]
        from_centre = points.weights * _squared_distances(centres, points.scores)
        return jnp.where(is_first, from_centre, jnp.minimum(chances, from_centre)), centres

    n_slots, n_runs = uniforms.shape
    first_chances = jnp.tile(points.weights, (n_runs, 1))
    _, centres = jax.lax.scan(draw_centre, first_chances, (uniforms, jnp.arange(n_slots) == 0))
    return centres.swapaxes(0, 1)


def lloyd(points: Points, centres: Centres, tolerance: float, max_rounds: int) -> Round:
    """Move the centres to their clusters' means, until no run gains more than `tolerance` by that."""

    def goes_on(state: tuple[Round, Int[Array, ""]]) -> Bool[Array, ""]:
        last_round, n_rounds = state
        return (last_round.gain.max() > tolerance) & (n_rounds < max_rounds)

    def take_round(state: tuple[Round, Int[Array, ""]]) -> tuple[Round, Int[Array, ""]]:
        last_round, n_rounds = state
        moved = centres._replace(positions=last_round.means)
        return finish_round(_cluster_sums(points, moved), moved), n_rounds + 1

    n_runs = len(centres.is_used)
    start = Round(jnp.zeros(centres.is_used.shape), centres.positions, jnp.zeros(n_runs), jnp.full(n_runs, jnp.inf))
    last_round, _ = jax.lax.while_loop(goes_on, take_round, (start, jnp.zeros((), int)))
    return last_round


def mean_silhouettes(points: Points, unit_weights: Float[Array, " point"], centres: Centres) -> Float[Array, " run"]:
    """Average (b - a) / max(a, b) over the points, by their weights.

    Here a is the mean distance to the others of a point's cluster, and b the least mean distance to another cluster.
    A point may stand for several individuals, and `unit_weights` is the weight of one. Someone who is alone in a
    cluster counts as 0.
    """
    weights = _weights_by_slot(points, centres)

    def distance_sums(block: Float[Array, "block component"]) -> Float[Array, "block run slot"]:
        return jnp.einsum("bp,prs->brs", jnp.sqrt(_squared_distances(block, points.scores)), weights)

    blocks = points.scores.reshape(-1, SILHOUETTE_BLOCK, points.scores.shape[1])
    sums = jax.lax.map(distance_sums, blocks).reshape(weights.shape)
    is_member = weights > 0
    others_weights = weights.sum(axis=0) - jnp.where(is_member, unit_weights[:, None, None], 0)
    has_others = others_weights > 1e-9 * unit_weights[:, None, None]
    mean_distances = jnp.where(has_others, sums / others_weights, jnp.inf)
    within = jnp.where(is_member, mean_distances, jnp.inf).min(axis=-1)
    nearest_other = jnp.where(is_member, jnp.inf, mean_distances).min(axis=-1)
    widths = jnp.where(jnp.isfinite(within), (nearest_other - within) / jnp.maximum(within, nearest_other), 0)
    return points.weights @ widths / points.weights.sum()
