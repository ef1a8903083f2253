"""The commonest route of each type. A path that was lost counts by its chance of completing a route."""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cfda_jax.data.aliases import States
from cfda_jax.data.records import Records
from cfda_jax.data.sizes import next_power_of_two
from cfda_jax.describe.workflow import routes_of_paths
from cfda_jax.engine.runner import Runner
from cfda_jax.follow_up.product_limit import ProductLimit
from cfda_jax.follow_up.unknown_time import list_gaps
from cfda_jax.kernels.censoring.routes import completion_chances

# Under censoring the commonest route is sought among so many of those that were seen most often.
N_CANDIDATES = 20
# Routes are padded to at least this length, so that most share one program.
LEAST_PLACES = 16

TypedBatches = Callable[[], Iterable[tuple[Records, Int[np.ndarray, " path"]]]]
"""Reads the batches anew, with the code of each path's type."""


class CommonestRoute(NamedTuple):
    """A route, and the weight of those who take it."""

    route: States
    weight: float


def commonest_routes(
    runner: Runner, batches: TypedBatches, n_types: int, chains: ProductLimit | None
) -> list[CommonestRoute]:
    """Find each type's commonest route. Where states overlap or leave gaps, routes count as far as they were seen."""
    weights = _seen_weights(batches, n_types)
    if chains is not None and len(chains.processes.sets) == 1 and not chains.processes.with_none:
        candidates = [[route for route, _ in seen.most_common(N_CANDIDATES) if route] for seen in weights]
        weights = _expected_weights(runner, batches, candidates, chains)
    return [CommonestRoute(*by_route.most_common(1)[0]) if by_route else CommonestRoute((), 0) for by_route in weights]


def _seen_weights(batches: TypedBatches, n_types: int) -> list[Counter]:
    """Add up, for each type, the weight of each route as it was seen."""
    weights: list[Counter] = [Counter() for _ in range(n_types)]
    for records, codes in batches():
        numbers, routes = routes_of_paths(records)
        for code in np.unique(codes):
            totals = np.bincount(numbers[codes == code], records.weights[codes == code])
            weights[code].update({routes[number]: totals[number] for number in np.flatnonzero(totals)})
    return weights


def _expected_weights(
    runner: Runner, batches: TypedBatches, candidates: list[list[States]], chains: ProductLimit
) -> list[Counter]:
    """Add up, for each type, the expected weight of each of its candidates as a whole route."""
    weights: list[Counter] = [Counter() for _ in candidates]
    for records, codes in batches():
        for code in np.unique(codes):
            members = records.take(np.flatnonzero(codes == code))
            chances = chains.by_stratum(members, partial(_route_chances, runner, candidates[code]))
            weights[code].update(dict(zip(candidates[code], members.weights @ chances, strict=True)))
    return weights


def _route_chances(
    runner: Runner, candidates: list[States], chain: ProductLimit, records: Records
) -> Float[np.ndarray, "path candidate"]:
    """Compute each path's chance that its whole route is each candidate, which must begin with what was seen."""
    owners, gaps = list_gaps(runner, chain, records)
    # Each path's final gap is the first that is listed for it.
    _, final_gaps = np.unique(owners, return_index=True)
    first_unseen_steps = np.asarray(gaps.first_steps)[final_gaps]
    numbers, seen_routes = routes_of_paths(records)
    last_places = np.array([len(seen) - 1 for seen in seen_routes])[numbers]

    chances = np.zeros((len(records), len(candidates)))
    for column, route in enumerate(candidates):
        padded = np.zeros(next_power_of_two(max(len(route), LEAST_PLACES)), int)
        padded[: len(route)] = [records.states.index(state) for state in route]
        by_step_and_place = runner.run(completion_chances, *chain.tensors, padded, len(route))
        begins_route = np.array([len(seen) > 0 and seen == route[: len(seen)] for seen in seen_routes])[numbers]
        chances[begins_route, column] = by_step_and_place[first_unseen_steps[begins_route], last_places[begins_route]]
    return chances
