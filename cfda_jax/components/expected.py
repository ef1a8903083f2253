"""What is expected of paths with unknown time, given what was seen of them."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float

from cfda_jax.data.packed import Paths
from cfda_jax.data.records import Records
from cfda_jax.engine.chunks import Footprint
from cfda_jax.engine.passes import per_path
from cfda_jax.engine.runner import Runner
from cfda_jax.follow_up.processes import Batch, most_bridges
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.kernels.censoring.gaps import ExpectedReward, Reward, tabulate_expected_reward
from cfda_jax.kernels.components.scores import MeanCurves, Projection, expected_distances, expected_scores

# Components are taken a few at a time, so that the tables of their gaps hold at most so many numbers.
MAX_NUMBERS = 1 << 22


def _expected(
    runner: Runner,
    records: Records,
    estimate: ProductLimit,
    function: Callable[[Paths, ExpectedReward], Array],
    reward: Reward,
    shape: tuple[int, int],
    footprint: Footprint,
) -> Float[np.ndarray, "path power reward"]:
    n_bridges = most_bridges(records, estimate.processes, estimate.grid.window)
    result = shape[0] * shape[1]
    per_gap = result * (max(estimate.processes.sizes) ** 2 if n_bridges else 1)
    footprint = footprint._replace(per_path=footprint.per_path + per_gap * max(1, n_bridges), result=result)

    def of_part(chains: ProductLimit, records: Records) -> np.ndarray:
        batch = Batch.of(runner, records, chains.processes)
        flows, clock = batch.with_coding(chains.tensors)
        expected_reward = runner.call(
            tabulate_expected_reward, flows, clock, reward, order=shape[0], n_bridges=n_bridges
        )
        return per_path(runner, batch.feed(footprint), function, expected_reward, np.empty((len(records), *shape)))

    return estimate.by_stratum(records, of_part)


def predicted_scores(
    runner: Runner, records: Records, estimate: ProductLimit, onto: Projection, order: int
) -> Float[np.ndarray, "path power component"]:
    """The conditional means and, at order 2, the variances."""
    size = max(1, MAX_NUMBERS // estimate.tensors[0].size)
    footprint = Footprint(16 + 2 * onto.features.n_basis, onto.features.size)
    parts = []
    for first in range(0, len(onto.vectors), size):
        few = onto._replace(vectors=onto.vectors[first : first + size])
        parts.append(_expected(runner, records, estimate, expected_scores, few, (order, len(few.vectors)), footprint))
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def predicted_distances(
    runner: Runner, records: Records, estimate: ProductLimit, curves: MeanCurves
) -> Float[np.ndarray, " path"]:
    footprint = Footprint(32, len(curves.occupied))
    return _expected(runner, records, estimate, expected_distances, curves, (1, 1), footprint)[:, 0, 0]
