"""Many paths that go through the same states in the same order, and differ only in when.

Their V needs no padding and no look-up of states: it is the gains of their sojourns, in places that all share. For a
single jump at t, Phi(t) alone will do. `make bench ONLY=encoding` times a fit with and without routes.
"""

from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from cfda_jax.arrays import outer
from cfda_jax.base.changes import moments
from cfda_jax.base.features import Features
from cfda_jax.basis.base import Evaluation
from cfda_jax.data.records import Records, run_starts
from cfda_jax.engine.runner import Runner
from cfda_jax.engine.tiles import Bucket, length_buckets
from cfda_jax.kernels.sums import Sums

MIN_FOLLOWERS = 2048
MAX_RECORDS = 12
MAX_FEATURES = 512
SAMPLE = 256
TIMES_AT_ONCE = 1 << 15


class RouteResamples(NamedTuple):
    squares: Float[np.ndarray, "resample own own"]
    """Of the route's own features, the first of which is 1."""
    loadings: Float[np.ndarray, "feature own"]
    terms: Float[np.ndarray, "resample state cell term"]
    visits: Float[np.ndarray, "resample state"]


class Route:
    def __init__(self, records: Records, features: Features, rows: np.ndarray, held: np.ndarray) -> None:
        self._records, self._features, self.rows = records, features, rows
        # A path that stays in one state is taken to jump to it at its end.
        self._held = np.eye(features.n_states + 1)[held.repeat(1 + (len(held) == 1)), :-1]
        self._visits, self._n_jumps = self._held[: len(held)].sum(axis=0), len(self._held) - 1
        self._whole = features.integrator.antiderivative(np.asarray(1.0))  # type: ignore[arg-type]
        # V is the places times the features, plus the offset.
        single = self._n_jumps == 1
        self._places = (self._held[:1] - self._held[1:] if single else self._held).T
        self._offset = np.kron(self._held[-1] * single, self._whole)

    def pieces(self) -> list[np.ndarray]:
        size = max(256, TIMES_AT_ONCE // self._n_jumps // 32 * 32)
        return [self.rows[first : first + size] for first in range(0, len(self.rows), size)]

    def _evaluate(self, rows: np.ndarray) -> Evaluation:
        places = self._records.offsets.take(rows) + np.arange(1, self._n_jumps + 1)[:, None]
        return self._features.integrator.evaluate(
            self._features.on_unit_window(self._records.times.take(places.ravel()))
        )

    def _gains(self, at: Evaluation) -> Float[np.ndarray, "feature path"]:
        """By basis function, then by sojourn."""
        places = np.empty_like(at.order)
        places[at.order] = np.arange(len(places))
        values = at.integrals.take(places.reshape(self._n_jumps, -1), axis=1, mode="clip")
        if self._n_jumps == 1:
            return values[:, 0]
        gains = np.empty((len(values), self._n_jumps + 1, values.shape[2]))
        gains[:, 0] = values[:, 0]
        np.subtract(values[:, 1:], values[:, :-1], out=gains[:, 1:-1])
        np.subtract(self._whole[:, None], values[:, -1], out=gains[:, -1])
        return gains.reshape(-1, values.shape[2])

    def sums(self, rows: np.ndarray) -> Sums:
        """Of the route's own features, with the terms by jump."""
        at, weights = self._evaluate(rows), self._records.weights.take(rows)
        each = np.tile(weights, self._n_jumps).take(at.order) if self._records.is_weighted else None
        # Within a cell the times are still in the order of their jumps.
        jumps = np.arange(self._n_jumps) * len(rows)
        firsts = np.concatenate(
            [first + at.order[first:stop].searchsorted(jumps) for first, stop in pairwise(at.edges)]
        )
        filled, terms = np.diff(firsts, append=len(at.order)) > 0, np.zeros((len(firsts), len(at.terms)))
        terms[filled] = np.add.reduceat(at.terms if each is None else at.terms * each, firsts[filled], axis=1).T
        found = (
            moments(at.integrals, weights if each is None else each)
            if self._n_jumps == 1
            else moments(self._gains(at), weights)
        )
        return Sums(
            weights.sum(),
            *found,  # type: ignore[arg-type]
            terms.reshape(-1, self._n_jumps, len(at.terms)),  # type: ignore[arg-type]
            weights.sum() * self._visits,
        )

    def _terms_by_state(self, terms: Float[np.ndarray, "*batch cell jump term"], weight: np.ndarray) -> np.ndarray:
        unit, held = self._features.unit, self._held
        ends = held[-1, :, None, None] * unit.terms_at(1.0) - held[0, :, None, None] * unit.terms_at(0.0)
        return np.einsum("jx,...cjt->...xct", held[:-1] - held[1:], terms) + weight[..., None, None, None] * ends

    def resampled(self, groups: np.ndarray, counts: Float[np.ndarray, "resample group"]) -> RouteResamples:
        """For a route with a single jump, whose few features are resampled before they become V."""
        n_groups, n_cells, size = counts.shape[1], self._features.integrator.n_cells, len(self._whole) + 1
        ordered, sample = self.rows[np.argsort(groups[self.rows], kind="stable")], self._evaluate(self.rows[:SAMPLE])
        centre, squares = sample.integrals.mean(axis=1), np.zeros((n_groups, size, size))
        terms = np.zeros((n_groups * n_cells, len(sample.terms)))
        for rows in np.array_split(ordered, len(self.pieces())):
            at, weights, own = self._evaluate(rows), self._records.weights.take(rows), groups.take(rows)
            keys, each = (
                own.take(at.order) * np.intp(n_cells) + np.arange(n_cells).repeat(np.diff(at.edges)),
                weights.take(at.order),
            )
            terms += np.stack([np.bincount(keys, term * each, len(terms)) for term in at.terms], axis=-1)
            spread = np.vstack([np.ones(len(rows)), self._gains(at) - centre[:, None]]) * np.sqrt(weights)
            for first, stop in pairwise([*np.flatnonzero(run_starts(own)).tolist(), len(own)]):
                squares[own[first]] += spread[:, first:stop] @ spread[:, first:stop].T
        squares = np.tensordot(counts, squares, 1)
        loadings, weight = np.kron(self._places, np.eye(len(centre))), squares[:, 0, 0]
        terms = self._terms_by_state(np.tensordot(counts, terms.reshape(n_groups, n_cells, 1, -1), 1), weight)
        loadings = np.column_stack([loadings @ centre + self._offset, loadings]) * self._features.scale
        return RouteResamples(squares, loadings, terms, outer(weight, self._visits))

    def in_states(self, sums: Sums) -> Sums:
        """As those of V, with a leading axis of length 1."""
        size = len(self._whole)
        squares = np.asarray(sums.squares).reshape(size, -1, size, len(self._places.T)) @ self._places.T
        squares = np.tensordot(self._places, squares, (1, 1)).swapaxes(2, 3)
        mean = (self._places @ sums.mean.reshape(size, -1).T).ravel() + self._offset
        terms = self._terms_by_state(np.asarray(sums.terms), np.asarray(sums.weight))
        return jax.tree.map(
            lambda field: field[None],
            Sums(sums.weight, mean, squares.reshape(len(mean), -1), terms, sums.visits),  # type: ignore[arg-type]
        )

    def scores(
        self, rows: np.ndarray, loadings: Float[np.ndarray, "feature component"], offset: np.ndarray
    ) -> np.ndarray:
        own = self._places.T @ loadings.reshape(len(self._places), -1, len(offset)).swapaxes(0, 1)
        scores = self._gains(self._evaluate(rows)).T @ own.reshape(-1, len(offset))
        scores += self._offset @ loadings + offset
        return scores


def routes_and_buckets(
    runner: Runner, records: Records, features: Features, longest: int = MAX_RECORDS
) -> tuple[list[Route], list[Bucket]]:
    """The common routes, and the other paths by length. An accelerator gets all paths."""
    lengths, rest, routes = records.lengths, np.ones(len(records), bool), []
    pays = runner.on_cpu and features.n_states * features.basis.size <= MAX_FEATURES
    for length in np.flatnonzero(np.bincount(lengths)[: longest + 1] >= MIN_FOLLOWERS) if pays else ():
        rows = np.flatnonzero(lengths == length)
        firsts = records.offsets.take(rows)
        # A sample names the candidates, which spares sorting all.
        sample = records.codes[firsts[:: max(1, len(rows) // SAMPLE), None] + np.arange(length - 1)]
        candidates, counts = np.unique(sample, axis=0, return_counts=True)
        common = candidates[(counts >= 4) & (2 * counts * len(rows) >= MIN_FOLLOWERS * len(sample))]
        held = np.array([records.codes[place:].take(firsts) for place in range(length - 1) if len(common)])
        for states in common:
            followers = rows[(held == states[:, None]).all(axis=0)]
            if len(followers) >= MIN_FOLLOWERS:
                routes.append(Route(records, features, followers, states))
                rest[followers] = False
    return routes, length_buckets(records, np.flatnonzero(rest))
