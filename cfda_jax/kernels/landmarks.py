"""What paths that were in one state at one time did at each other time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from cfda_jax.data.padded import Padded
from cfda_jax.kernels.folds import Fold


class Edges(NamedTuple):
    """For each kind of event, the state that it leaves and the one that it enters. Unknown is -1."""

    leaves: Int[np.ndarray, " edge"]
    enters: Int[np.ndarray, " edge"]
    log_factors: Float[np.ndarray, "cell edge"]
    """By how much each event changes the weight of the path's later ones."""
    states: Float[np.ndarray, " state"]
    """Only their number counts."""


def add_event_pairs(
    table: Float[Array, "cell edge cell state"], events: Padded, edges: Edges
) -> Float[Array, "cell edge cell state"]:
    """Each event of a path, by each change in the path's indicators. The times are cells, and the states are edges."""
    n_cells, n_edges, _, n_states = table.shape

    def of_path(times: Float[Array, " event"], kinds: Int[Array, " event"], weight: Array) -> tuple[Array, Array]:
        cells, real = times.astype(jnp.int32), kinds >= 0
        changed = jnp.stack([jnp.asarray(edges.enters)[kinds], jnp.asarray(edges.leaves)[kinds]])
        places = ((cells * n_edges + kinds)[:, None, None] * n_cells + cells) * n_states + changed
        places = jnp.where(real[:, None, None] & real & (changed >= 0), places, table.size)
        logs = jnp.asarray(edges.log_factors)[cells, kinds]
        carried = weight * jnp.exp(jnp.cumsum(logs) - logs)
        return places, jnp.broadcast_to(jnp.stack([carried, -carried], axis=1)[..., None], places.shape)

    places, amounts = jax.vmap(of_path)(*events)
    return table.ravel().at[places.ravel()].add(amounts.ravel(), mode="drop").reshape(table.shape)


def no_event_pairs(edges: Edges) -> Float[Array, "cell edge cell state"]:
    return jnp.zeros((*edges.log_factors.shape, len(edges.log_factors), len(edges.states)))


EVENT_PAIRS = Fold(no_event_pairs, add_event_pairs)
