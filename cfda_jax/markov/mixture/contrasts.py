"""What tells a mixture's clusters apart: where their members go next, or how long they wait."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import rel_entr

from cfda_jax.arrays import ratio
from cfda_jax.markov.mixture.sojourn_laws import FittedLaw

# Sojourns are compared at these multiples of a state's mean one.
RELATIVE_LENGTHS = np.geomspace(1e-7, 1e2, 136)


class Difference(NamedTuple):
    """How two clusters differ in their routes, or in their waits."""

    information: float
    """What a path's exits say about its cluster, in nats."""
    code: int
    """The state in which they say most."""
    outcome: float
    """The next state, or the length of a stay, whose chances differ most there."""
    chances: Float[np.ndarray, " 2"]
    """Each cluster's chance of that next state, or of leaving within that length."""


class Contrast(NamedTuple):
    """How a pair of clusters differ."""

    pair: tuple[int, int]
    routes: Difference
    waits: Difference

    @property
    def information(self) -> float:
        """What the routes and the waits say together."""
        return self.routes.information + self.waits.information

    @property
    def share_of_routes(self) -> float:
        """The share of that which the routes say."""
        return float(ratio(self.routes.information, self.information))


def _mutual_information(
    exits: Float[np.ndarray, "2 state"], probabilities: Float[np.ndarray, "2 state outcome"]
) -> Float[np.ndarray, " state"]:
    """Compute the mutual information of an exit's outcome and its cluster, times a path's mean exits from each state.

    A state that only one of the two clusters visits has none.
    """
    counts = exits[..., None] * probabilities
    pooled_probabilities = ratio(counts.sum(axis=0), exits.sum(axis=0)[:, None])
    divergences = rel_entr(counts, exits[..., None] * pooled_probabilities)
    return np.nan_to_num(divergences, posinf=0).sum(axis=(0, 2)) / 2


def _clearest_difference(
    information: Float[np.ndarray, " state"],
    outcomes: Float[np.ndarray, "state outcome"],
    chances: Float[np.ndarray, "2 state outcome"],
) -> Difference:
    """Pick the most informative state, and in it the outcome whose chances lie furthest apart."""
    code = int(information.argmax())
    widest = np.abs(chances[0, code] - chances[1, code]).argmax()
    return Difference(float(information.sum()), code, float(outcomes[code, widest]), chances[:, code, widest])


def _compared_lengths(law: FittedLaw, exits: Float[np.ndarray, "cluster state"]) -> Float[np.ndarray, "state length"]:
    """Spread lengths around each state's mean sojourn. They have two digits, so that a report can quote them."""
    cluster_means = np.nan_to_num(law.means, posinf=0)
    state_means = ratio((exits * cluster_means).sum(axis=0), exits.sum(axis=0))
    lengths = np.outer(np.where(state_means == 0, 1, state_means), RELATIVE_LENGTHS)
    return np.array([float(f"{length:.2g}") for length in lengths.flat]).reshape(lengths.shape)


def _spanning_tree(contrasts: list[Contrast], n_clusters: int) -> Iterator[Contrast]:
    """Yield the contrasts from the weakest on, but for those whose clusters are joined already (Kruskal)."""
    components = np.arange(n_clusters)
    for contrast in sorted(contrasts, key=lambda contrast: contrast.information):
        first, second = components[list(contrast.pair)]
        if first != second:
            components[components == second] = first
            yield contrast


def nearest_contrasts(
    law: FittedLaw, exits: Float[np.ndarray, "cluster state"], clusters: list[int]
) -> Iterator[Contrast]:
    """Contrast the most alike of these clusters in pairs, until all are joined. `exits` are those of one member."""
    matrices = np.asarray(law.parameters.transition_matrices)
    targets = np.indices(matrices.shape[1:])[1]
    lengths = _compared_lengths(law, exits)
    hazards = [law.cumulative_hazards(code, state_lengths) for code, state_lengths in enumerate(lengths)]
    ends_within = -np.expm1(-np.stack(hazards, axis=1))
    ends_between = np.diff(ends_within, prepend=0, append=1).clip(0)

    contrasts = []
    for pair in combinations(clusters, 2):
        rows = list(pair)
        routes = _clearest_difference(_mutual_information(exits[rows], matrices[rows]), targets, matrices[rows])
        waits = _clearest_difference(_mutual_information(exits[rows], ends_between[rows]), lengths, ends_within[rows])
        contrasts.append(Contrast(pair, routes, waits))
    return _spanning_tree(contrasts, n_clusters=len(exits))
