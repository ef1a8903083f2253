"""How the states at two times go together, beyond what a Markov chain implies.

Those who were in a state at a landmark time are followed on by their own Aalen-Johansen chain (Putter and Spitoni).
In it they carry a weight that makes up for the losses from the states that they have been in. Its growth within a stay
is the same for all in that state, and cancels. What is left changes only at jumps.
"""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from cfda_jax.arrays import ratio
from cfda_jax.basis.base import BoundBasis
from cfda_jax.data.records import NO_STATE, Records, offsets_of
from cfda_jax.engine.buckets import length_buckets
from cfda_jax.engine.feeds import Footprint, Lane, chunks_of, in_lanes
from cfda_jax.engine.passes import total
from cfda_jax.engine.runner import Runner
from cfda_jax.kernels.landmarks import EVENT_PAIRS, Edges
from cfda_jax.occupation.events import events_on
from cfda_jax.occupation.losses import LogWeights
from cfda_jax.occupation.processes import Processes
from cfda_jax.occupation.product_limit import ROUNDING, StepChain
from cfda_jax.occupation.survey import Grid

MAX_TABLE = 1 << 22
LANDMARKS = 12, 128


class Landmarks(NamedTuple):
    steps: Int[np.ndarray, " cell"]
    times: Float[np.ndarray, " cell"]
    log_weights: Float[np.ndarray, "cell state"]


def choose_landmarks(
    grid: Grid, basis: BoundBasis, processes: Processes, log_weights: LogWeights, most: int = LANDMARKS[1]
) -> Landmarks:
    """All steps, or as many as there is room for, closer where the knots are."""
    room = (MAX_TABLE / (sum(processes.sizes) * sum((size + 1) ** 2 for size in processes.sizes))) ** 0.5
    count, steps = int(np.clip(room, LANDMARKS[0], most)), np.arange(len(grid.times))
    if len(steps) > count + 1:
        breaks = np.asarray(getattr(basis, "breaks", basis.window))
        steps = np.unique(grid.step_at(np.interp(np.linspace(0, 1, count), np.linspace(0, 1, len(breaks)), breaks)))
    return Landmarks(steps, grid.times[steps], log_weights(grid.times[steps]))


class LandmarkPaths:
    """Paths as their events at the landmarks. Those that are alike there are summed as one."""

    def __init__(self, runner: Runner, parts: list[Records], landmarks: Landmarks) -> None:
        found, edges, n_edges, n_states, times = [], [], 0, 0, landmarks.times
        for part in parts:
            events, size = events_on(part, times), len(part.states)
            found.append((events.owners, events.steps, n_edges + events.edges(size)))
            states = np.append(n_states + np.arange(size), NO_STATE).astype(np.int32)
            edges.append((states.repeat(size + 1), np.tile(states, size + 1)))
            n_edges, n_states = n_edges + (size + 1) ** 2, n_states + size
        owners, steps, kinds = map(np.concatenate, zip(*found, strict=True))
        order, lengths = np.argsort(owners, kind="stable"), np.bincount(owners, minlength=len(parts[0]))
        steps, kinds, offsets = steps[order], kinds[order], offsets_of(lengths)
        marks = np.random.default_rng(0).integers(2**64, size=(len(times), n_edges), dtype=np.uint64)
        self._seen = np.flatnonzero(lengths)
        self._alike, keys = pd.factorize(np.add.reduceat(marks[steps, kinds], offsets[self._seen]))
        rows = np.empty(len(keys), np.intp)
        rows[self._alike] = self._seen
        everyone = pd.RangeIndex(len(lengths))
        paths = Records(steps.astype(float), kinds.astype(np.int32), offsets, everyone, (), parts[0].weights).take(rows)
        # Packing repeats the last record, which must be no event.
        self._paths = paths.extended(np.ones(len(paths), bool), 0.0, NO_STATE)
        leaves, enters = map(np.concatenate, zip(*edges, strict=True))
        logs = np.pad(landmarks.log_weights, ((0, 0), (0, 1)))
        self._runner = runner
        self._edges = Edges(leaves, enters, logs[:, leaves] - logs[:, enters], np.zeros(n_states))

    def pairs(self, weights: np.ndarray) -> Float[np.ndarray, "cell edge cell state"]:
        paths = replace(self._paths, weights=np.bincount(self._alike, weights[self._seen]))

        def feed(runner: Runner) -> list[Lane]:
            chunks = (chunks_of(runner, [own], Footprint(4 * own.width, 1)) for own in length_buckets(paths))
            return in_lanes(runner, [partial(chunk.load, paths) for own in chunks for chunk in own])

        return np.asarray(total(self._runner, feed, EVENT_PAIRS, self._edges))


def _departures(flows: np.ndarray, chain: StepChain, landmarks: Landmarks, own: slice) -> np.ndarray:
    """The law at each landmark of those in each state at an earlier one, less the law that the chain gives them.

    `flows` is (later, source, target, earlier, state), and the result (later, own state, earlier, state).
    """
    count, size, _, _, n_rows = flows.shape
    size, least, between = size - 1, ROUNDING * chain.flows[:, -1].sum(), chain.to_anchors(landmarks.steps)[1]
    present, law, markov = np.zeros((3, size, count, n_rows))
    result = np.zeros((count, size, count, n_rows))
    for later, (step, matrix) in enumerate(zip(flows, between, strict=True)):
        at_risk, jumps, old = present[:, :later] - step[:-1, -1, :later], step[:-1, :-1, :later], law[:, :later]
        followed = at_risk > least
        share = old * followed / np.where(followed, at_risk, 1)
        moved = np.einsum("xjr,xyjr->yjr", share, jumps) - share * jumps.sum(axis=1)
        # Where none of them is observed in a state, the whole cohort's chain stands in.
        law[:, :later] = old * followed + moved + np.tensordot(matrix.T, old * ~followed, 1)
        markov[:, :later] = np.tensordot(matrix.T, markov[:, :later], 1)
        scales = np.exp(np.append(landmarks.log_weights[later, own], 0))
        present += np.tensordot(scales, step[:, :-1], 1) / scales[:-1, None, None] - step[:-1].sum(axis=1)
        markov[:, later] = chain.laws[landmarks.steps[later], :, None]
        markov[:, later, own] = np.eye(size)
        everyone = present[:, later].sum(axis=0)
        law[:, later] = np.where(everyone > least, ratio(present[:, later], everyone), markov[:, later])
        result[later] = law - markov
        # The transpose will add the other half.
        result[later, :, later] /= 2
    return result


def memory_covariances(
    pairs: np.ndarray, chains: list[StepChain], landmarks: Landmarks
) -> Float[np.ndarray, "cell state cell state"]:
    """The covariance of the indicators at two landmarks, less the chain's. The states are those of all processes."""
    pairs, count, sizes = (
        np.cumsum(pairs, axis=2),
        len(landmarks.steps),
        np.array([chain.laws.shape[1] for chain in chains]),
    )
    owns = [slice(*ends) for ends in pairwise(offsets_of(sizes))]
    tables = np.split(pairs, np.cumsum((sizes + 1) ** 2)[:-1], axis=1)
    departures = np.concatenate(
        [
            _departures(table.reshape(count, size + 1, size + 1, count, -1), chain, landmarks, own)
            for table, size, chain, own in zip(tables, sizes, chains, owns, strict=True)
        ],
        axis=1,
    )
    for chain, own in zip(chains, owns, strict=True):
        laws, part = chain.laws[landmarks.steps], departures[..., own]
        part[...] = laws * (part - np.einsum("kyjx,jx->kyj", part, laws)[..., None])
    return departures + departures.transpose(2, 3, 0, 1)
