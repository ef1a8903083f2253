"""A weighted sample of scores, of bounded size, on which k-means starts and silhouettes are taken."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cfda_jax.kernels.k_means import Points

# A cohort with up to so many distinct paths is its own sample.
SAMPLE_SIZE = 4096
# A sample is padded to one of these sizes, and its components to a multiple of this, so that few programs serve all.
PADDED_SIZES = 256, 1024, SAMPLE_SIZE
COMPONENT_MULTIPLE = 16
# So many individuals get their priorities at once.
BLOCK_ROWS = 1 << 16
# Scores are the same but for rounding if they agree in this part of their digits.
AGREEING_DIGITS = 2 / 3


class Draw(NamedTuple):
    """The individuals with the highest priorities w / u, where u is uniform, in the order of these."""

    priorities: Float[np.ndarray, " individual"]
    scores: Float[np.ndarray, "individual component"]
    weights: Float[np.ndarray, " individual"]
    copies: Float[np.ndarray, " individual"]
    """How many individuals each row stands for. That is 1 unless the weights are frequencies."""


class Tally(NamedTuple):
    """Rows of scores, each with the sums of w and of w^2 over the individuals that it stands for."""

    scores: Float[np.ndarray, "row component"]
    weights: Float[np.ndarray, " row"]
    squared_weights: Float[np.ndarray, " row"]


class Sample(NamedTuple):
    """Distinct scores in an order that does not depend on the cohort's, followed by points of weight 0."""

    points: Points
    unit_weights: Float[np.ndarray, " point"]
    """The weight of one of the individuals that a point stands for."""
    n_distinct: int
    is_whole: bool
    """Whether it holds everyone with a positive weight."""


def _highest(priorities: Float[np.ndarray, " individual"]) -> Int[np.ndarray, " drawn"]:
    """Find those who may be in the sample, and the next one, whose priority is the threshold for being in it."""
    n_drawn = min(SAMPLE_SIZE + 1, int(np.count_nonzero(priorities)))
    rows = np.argpartition(-priorities, max(n_drawn - 1, 0))[:n_drawn]
    return rows[np.argsort(-priorities[rows])]


def draw(
    weights: np.ndarray, are_frequencies: bool, score: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
) -> Draw | None:
    """Draw from one batch, unless all its weights are 0. `score(rows)` is asked only for those who are drawn."""
    rows = np.empty(0, int)
    priorities = np.empty(0)
    for first in range(0, len(weights), BLOCK_ROWS):
        block = np.arange(first, min(first + BLOCK_ROWS, len(weights)))
        priorities = np.append(priorities, weights[block] / (1 - rng.random(len(block))))
        kept = _highest(priorities)
        rows = np.append(rows, block)[kept]
        priorities = priorities[kept]
    if not len(rows):
        return None
    copies = weights[rows] if are_frequencies else np.ones(len(rows))
    return Draw(priorities, score(rows), weights[rows], copies)


def merge_draws(first: Draw, second: Draw) -> Draw:
    """Give the draw from two batches together."""
    joint = Draw(*map(np.concatenate, zip(first, second, strict=True)))
    rows = _highest(joint.priorities)
    return Draw(*(array[rows] for array in joint))


def join_equal(tallies: Iterable[Tally], dtype: np.dtype) -> Tally:
    """Give a row for each distinct score with a positive weight, where the scores were computed in this dtype."""
    scores, weights, squared_weights = map(np.concatenate, zip(*tallies, strict=True))
    # Along an arbitrary direction, only equal scores coincide.
    positions = scores @ np.arange(1, scores.shape[1] + 1) ** -0.5
    counted = np.flatnonzero(weights)
    order = counted[np.argsort(positions[counted])]
    if not len(order):
        return Tally(scores[order], weights[order], squared_weights[order])
    rounding = np.finfo(dtype).eps ** AGREEING_DIGITS * np.abs(scores).max(initial=0)
    is_new = np.abs(np.diff(scores[order], axis=0)).max(axis=1, initial=0) > rounding
    firsts = np.flatnonzero(np.append(True, is_new))
    joint_weights = np.add.reduceat(weights[order], firsts)
    return Tally(scores[order[firsts]], joint_weights, np.add.reduceat(squared_weights[order], firsts))


def padded_sample(distinct: Tally, is_whole: bool) -> Sample:
    """Scale the weights of some distinct scores to sum to 1, and pad the arrays."""
    n_distinct, n_components = distinct.scores.shape
    total_weight = distinct.weights.sum()
    spare_rows = 0, next(size for size in PADDED_SIZES if size >= n_distinct) - n_distinct
    spare_components = 0, -n_components % COMPONENT_MULTIPLE
    scores = np.pad(distinct.scores, (spare_rows, spare_components))
    weights = np.pad(distinct.weights / total_weight, spare_rows)
    unit_weights = np.pad(distinct.squared_weights / distinct.weights / total_weight, spare_rows)
    return Sample(Points(scores, weights), unit_weights, n_distinct, is_whole)


def as_sample(drawn: Draw, dtype: np.dtype) -> Sample:
    """Weight those drawn so that they stand for the cohort, and join those whose scores are the same.

    This is priority sampling: the weight max(w, threshold) makes every sum over the sample unbiased.
    """
    is_whole = len(drawn.weights) <= SAMPLE_SIZE
    threshold = 0 if is_whole else drawn.priorities[-1]
    weights = np.maximum(drawn.weights[:SAMPLE_SIZE], threshold)
    tally = Tally(drawn.scores[:SAMPLE_SIZE], weights, weights**2 / drawn.copies[:SAMPLE_SIZE])
    return padded_sample(join_equal([tally], dtype), is_whole)
