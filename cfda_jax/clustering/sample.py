"""A weighted sample of scores, of bounded size, on which k-means starts and silhouettes are taken."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cfda_jax.kernels.k_means import Points

# A cohort of up to so many individuals is its own sample.
SAMPLE_SIZE = 4096
# A sample is padded to one of these sizes, and its components to a multiple of this, so that few programs serve all.
PADDED_SIZES = 256, 1024, SAMPLE_SIZE
COMPONENT_MULTIPLE = 16
# Scores are the same but for rounding if they differ by less than this many epsilons of the largest.
ROUNDING_EPSILONS = 100


class Draw(NamedTuple):
    """The individuals with the highest priorities w / u, where u is uniform, in the order of these."""

    priorities: Float[np.ndarray, " individual"]
    scores: Float[np.ndarray, "individual component"]
    weights: Float[np.ndarray, " individual"]
    copies: Float[np.ndarray, " individual"]
    """How many individuals each row stands for. That is 1 unless the weights are frequencies."""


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
    n_drawn = min(SAMPLE_SIZE + 1, np.count_nonzero(priorities))
    rows = np.argpartition(-priorities, max(n_drawn - 1, 0))[:n_drawn]
    return rows[np.argsort(-priorities[rows])]


def draw(
    weights: np.ndarray, are_frequencies: bool, score: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
) -> Draw | None:
    """Draw from one batch, unless all its weights are 0. `score(rows)` is asked only for those who are drawn."""
    priorities = weights / (1 - rng.random(len(weights)))
    rows = _highest(priorities)
    if not len(rows):
        return None
    copies = weights[rows] if are_frequencies else np.ones(len(rows))
    return Draw(priorities[rows], score(rows), weights[rows], copies)


def merge_draws(first: Draw, second: Draw) -> Draw:
    """Give the draw from two batches together."""
    joint = [np.concatenate(pair) for pair in zip(first, second, strict=True)]
    rows = _highest(joint[0])
    return Draw(*(array[rows] for array in joint))


def as_sample(drawn: Draw, dtype: np.dtype) -> Sample:
    """Weight those drawn so that they stand for the cohort, and join those whose scores are the same in this dtype.

    This is priority sampling: the weight max(w, threshold) makes every sum over the sample unbiased.
    """
    is_whole = len(drawn.weights) <= SAMPLE_SIZE
    threshold = 0 if is_whole else drawn.priorities[-1]
    n_components = drawn.scores.shape[1]
    # Along an arbitrary direction, only equal scores coincide.
    order = np.argsort(drawn.scores[:SAMPLE_SIZE] @ np.sqrt(1 / np.arange(1, n_components + 1)))
    scores = drawn.scores[order]
    weights = np.maximum(drawn.weights[order], threshold)
    weights = weights / weights.sum()

    rounding = ROUNDING_EPSILONS * np.finfo(dtype).eps * np.abs(scores).max(initial=0)
    is_new = np.append(True, np.abs(np.diff(scores, axis=0)).max(axis=1, initial=0) > rounding)
    firsts = np.flatnonzero(is_new)
    joint_weights = np.add.reduceat(weights, firsts)
    unit_weights = np.add.reduceat(weights**2 / drawn.copies[order], firsts) / joint_weights

    spare_rows = 0, next(size for size in PADDED_SIZES if size >= len(firsts)) - len(firsts)
    spare_components = 0, -n_components % COMPONENT_MULTIPLE
    points = Points(np.pad(scores[firsts], (spare_rows, spare_components)), np.pad(joint_weights, spare_rows))
    return Sample(points, np.pad(unit_weights, spare_rows), len(firsts), is_whole)
