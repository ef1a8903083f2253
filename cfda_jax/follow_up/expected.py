"""The passes that give what is expected of paths with unknown time, given what was seen of them."""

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
from cfda_jax.kernels.components.distances import MeanCurves, expected_distances
from cfda_jax.kernels.components.scores import Projection, expected_scores

# Components are taken a few at a time, so that the tables of their gaps hold at most this many numbers.
MAX_NUMBERS = 1 << 22


def _conditional_moments(
    runner: Runner,
    records: Records,
    chains: ProductLimit,
    function: Callable[[Paths, ExpectedReward], Array],
    reward: Reward,
    order: int,
    n_rewards: int,
    footprint: Footprint,
) -> Float[np.ndarray, "path moment reward"]:
    """Run a kernel that gives the first `order` moments of each path's rewards, under the chain of its stratum.

    `footprint` is what the kernel needs for the known time.
    """
    n_bridges = most_bridges(records, chains.processes, chains.grid.window)
    n_results = order * n_rewards
    numbers_for_gaps = n_results
    if n_bridges:
        numbers_for_gaps *= max(chains.processes.sizes) ** 2 * n_bridges
    footprint = footprint._replace(per_path=footprint.per_path + numbers_for_gaps, result=n_results)

    def stratum_moments(stratum_chain: ProductLimit, members: Records) -> np.ndarray:
        batch = Batch.of(runner, members, stratum_chain.processes)
        flows, clock = batch.with_coding(stratum_chain.tensors)
        expected_reward = runner.call(tabulate_expected_reward, flows, clock, reward, order=order, n_bridges=n_bridges)
        moments = np.empty((len(members), order, n_rewards))
        return per_path(runner, batch.feed(footprint), function, expected_reward, moments)

    return chains.by_stratum(records, stratum_moments)


def predicted_scores(
    runner: Runner, records: Records, chains: ProductLimit, projection: Projection, order: int
) -> Float[np.ndarray, "path moment component"]:
    """Compute the conditional means of the scores and, at order 2, their conditional variances."""
    flows, _ = chains.tensors
    components_at_once = max(1, MAX_NUMBERS // flows.size)
    features = projection.features
    footprint = Footprint(per_record=16 + 2 * features.n_basis, per_path=features.size)

    blocks = []
    for first in range(0, len(projection.vectors), components_at_once):
        vectors = projection.vectors[first : first + components_at_once]
        reward = projection._replace(vectors=vectors)
        blocks.append(
            _conditional_moments(runner, records, chains, expected_scores, reward, order, len(vectors), footprint)
        )
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=-1)


def predicted_distances(
    runner: Runner, records: Records, chains: ProductLimit, curves: MeanCurves
) -> Float[np.ndarray, " path"]:
    """Compute the conditional mean of each path's squared distance from the mean curves."""
    footprint = Footprint(per_record=32, per_path=len(curves.occupied))
    moments = _conditional_moments(
        runner, records, chains, expected_distances, curves, order=1, n_rewards=1, footprint=footprint
    )
    return moments[:, 0, 0]
