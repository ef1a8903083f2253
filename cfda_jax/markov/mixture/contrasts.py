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
LENGTHS = np.geomspace(1e-7, 1e2, 136)


class Gap(NamedTuple):
    """Between two clusters, in their routes or in their waits."""

    information: float
    """What a path's exits say about its cluster, in nats."""
    code: int
    """The state in which they say most."""
    where: float
    """The next state, or the length of a stay, whose chances differ most there."""
    chances: Float[np.ndarray, " 2"]


class Contrast(NamedTuple):
    pair: tuple[int, int]
    routes: Gap
    waits: Gap

    @property
    def share_of_routes(self) -> float:
        return float(ratio(self.routes.information, self.routes.information + self.waits.information))


def _information(exits: Float[np.ndarray, "2 state"], chances: Float[np.ndarray, "2 state outcome"]) -> np.ndarray:
    """By state, between an exit's outcome and its cluster. A state that only one cluster visits has none."""
    counts = exits[..., None] * chances
    pooled = ratio(counts.sum(axis=0), exits.sum(axis=0)[:, None])
    return np.nan_to_num(rel_entr(counts, exits[..., None] * pooled), posinf=0).sum(axis=(0, 2)) / 2


def _gap(information: np.ndarray, places: Float[np.ndarray, "state place"], chances: np.ndarray) -> Gap:
    code = int(information.argmax())
    widest = np.abs(chances[0, code] - chances[1, code]).argmax()
    return Gap(float(information.sum()), code, float(places[code, widest]), chances[:, code, widest])


def nearest_contrasts(
    law: FittedLaw, exits: Float[np.ndarray, "cluster state"], clusters: list[int]
) -> Iterator[Contrast]:
    """Between the most alike of these clusters, until all are joined. `exits` are those of one member."""
    matrices = np.asarray(law.parameters.transition_matrices)
    means = np.nan_to_num(law.means, posinf=0)
    typical = ratio((exits * means).sum(axis=0), exits.sum(axis=0))
    # Lengths with two digits can be quoted as they are.
    lengths = np.array([[float(f"{own:.2g}") for own in (mean or 1) * LENGTHS] for mean in typical])
    ended = -np.expm1(-np.stack([law.cumulative_hazards(code, own) for code, own in enumerate(lengths)], axis=1))
    ranges = np.diff(ended, prepend=0, append=1).clip(0)
    targets = np.indices(matrices.shape[1:])[1]

    def contrast(pair: tuple[int, int]) -> Contrast:
        rows = list(pair)
        routes = _gap(_information(exits[rows], matrices[rows]), targets, matrices[rows])
        return Contrast(pair, routes, _gap(_information(exits[rows], ranges[rows]), lengths, ended[rows]))

    group_of = np.arange(len(exits))
    contrasts = map(contrast, combinations(clusters, 2))
    for own in sorted(contrasts, key=lambda own: own.routes.information + own.waits.information):
        first, second = group_of[list(own.pair)]
        if first != second:
            group_of[group_of == second] = first
            yield own
