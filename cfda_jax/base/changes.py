"""V and the terms of F in NumPy, for buckets that would take longer to compile for than to sum.

Each change of state adds Phi(t) to the state that it leaves, and takes it from the one that it enters.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy import sparse

from cfda_jax.arrays import ratio, row_sums
from cfda_jax.basis.base import Integrator
from cfda_jax.data.padded import Padded
from cfda_jax.data.records import NO_STATE, offsets_of

RECORDS_AT_ONCE = 1 << 15


def tile_runs(tiles: Padded, n_features: int) -> Iterator[Padded]:
    """Runs of whole tiles that stay in a core's cache, without the padding at the chunk's end."""
    (_, rows, width), live = tiles.times.shape, np.flatnonzero(tiles.weights.any(axis=1))
    step = max(1, min(RECORDS_AT_ONCE // width, 16 * RECORDS_AT_ONCE // n_features) // rows)
    for first in range(0, live[-1] + 1 if len(live) else 1, step):
        yield Padded(*(field[first : first + step] for field in tiles))


def moments(features: Float[np.ndarray, "feature path"], weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean of the features, and their squares about it. It uses the features up."""
    mean = features @ weights / (weights.sum() or 1)
    features -= mean[:, None]
    if (weights != 1).any():
        features *= np.sqrt(weights)
    return mean, features @ features.T


def _signed_sums(
    values: np.ndarray, added: np.ndarray, taken: np.ndarray, size: int, weights: np.ndarray | float = 1.0
) -> np.ndarray:
    """Each row of `values` is added to one of `size` rows and taken from another. Row `size` is dropped."""
    rows, signs = np.empty((len(values), 2), np.int32), np.empty((len(values), 2))
    rows[:, 0], rows[:, 1], signs[:, 0], signs[:, 1] = added, taken, weights, -weights
    columns = np.arange(0, rows.size + 1, 2, dtype=np.int32)
    return (sparse.csc_array((signs.ravel(), rows.ravel(), columns), (size + 1, len(values))) @ values)[:-1]


class Changes:
    """The changes of state in some tiles."""

    def __init__(self, tiles: Padded, integrator: Integrator, n_states: int) -> None:
        times, states, self._weights = map(np.asarray, tiles)
        width, times, self.n_states, self._held = times.shape[-1], times.ravel(), n_states, states[..., :-1]
        held = np.append(np.full(1, NO_STATE, states.dtype), states)
        held[::width] = NO_STATE
        np.putmask(held[1:-1], times[1:] == times[:-1], NO_STATE)
        # At the window's start all integrals are 0.
        places = np.flatnonzero((held[1:] != held[:-1]) & (times > 0))
        self._at = integrator.evaluate(times.take(places))
        places = places[self._at.order]
        self.owners, self.left, self.entered = places // width, held.take(places), held[1:].take(places)

    def _rows(self, firsts: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the states that are left and entered, or `size` for no state."""
        return np.where(self.left < 0, size, firsts + self.left), np.where(
            self.entered < 0, size, firsts + self.entered
        )

    def features(self) -> Float[np.ndarray, "tile path feature"]:
        size = self._weights.size * self.n_states
        return _signed_sums(self._at.integrals.T, *self._rows(self.owners * self.n_states, size), size).reshape(
            *self._weights.shape, -1
        )

    def term_sums(
        self, by_tile: bool = False
    ) -> tuple[Float[np.ndarray, "tile state cell term"], Float[np.ndarray, "tile state"]]:
        """As `kernels.integrals.product_sums` gives them, for each tile or for all as one."""
        (n_tiles, rows), (_, edges, terms, _), weights = (
            self._weights.shape,
            self._at,
            self._weights.ravel().take(self.owners),
        )
        count, n_cells, n_states = n_tiles if by_tile else 1, len(edges) - 1, self.n_states
        keys, size = np.arange(n_cells).repeat(np.diff(edges)), count * n_cells * n_states
        keys = self.owners // rows * n_cells + keys if by_tile else keys
        sums = _signed_sums(terms.T, *self._rows(keys * n_states, size), size, weights)
        each = np.broadcast_to(self._weights[..., None], self._held.shape)
        visits = row_sums(each.reshape(count, -1), self._held.reshape(count, -1), n_states)
        return sums.reshape(count, n_cells, n_states, -1).swapaxes(1, 2), visits

    def sparse_moments(self) -> tuple[np.ndarray, np.ndarray]:
        """`moments` from the states that each path visits. Only common states can cancel, and are centred."""
        weights = self._weights.ravel()
        visited, total = np.zeros((len(weights), self.n_states + 1), bool), weights.sum()
        visited[self.owners, self.left] = visited[self.owners, self.entered] = True
        visited = visited[:, :-1] & (weights > 0)[:, None]
        common = np.einsum("i,ix->x", weights, visited) > total / 2
        visited[:, common] = True
        owners, states = np.nonzero(visited)
        places = np.full(visited.size + 1, len(owners))
        places[owners * self.n_states + states] = np.arange(len(owners))
        added, taken = (places[own] for own in self._rows(self.owners * self.n_states, visited.size))
        blocks = _signed_sums(self._at.integrals.T, added, taken, len(owners))
        mean = (
            sparse.coo_array(
                (ratio(weights, total)[owners], (states, np.arange(len(owners)))), (self.n_states, len(owners))
            )
            @ blocks
        )
        blocks = (blocks - (mean * common[:, None])[states]) * np.sqrt(weights)[owners, None]
        V = sparse.bsr_array((blocks[:, None], states, offsets_of(visited.sum(axis=1))), (len(weights), mean.size))
        rest = (mean * ~common[:, None]).ravel()
        return mean.ravel(), (V.T @ V).toarray() - np.outer(rest, total * rest)
