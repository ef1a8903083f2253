"""Pictures of cohorts and models, in matplotlib.

Each function returns its axes and shows nothing by itself. Those with one panel take `ax=`. A state has the same colour
in every picture, and `colors=` maps states to other colours.
"""

from cfda_jax.plot.clusters import bic, cluster_graphs, dendrogram, sojourns
from cfda_jax.plot.cohort import durations, jump_counts, state_probabilities, time_spent
from cfda_jax.plot.components import eigenvalues, encoding, importance, reconstruction, scores, variation
from cfda_jax.plot.graph import transition_graph
from cfda_jax.plot.index import paths
from cfda_jax.plot.occupation import aalen_johansen
from cfda_jax.plot.real import curves, tree

__all__ = [
    "aalen_johansen",
    "bic",
    "cluster_graphs",
    "curves",
    "dendrogram",
    "durations",
    "eigenvalues",
    "encoding",
    "importance",
    "jump_counts",
    "paths",
    "reconstruction",
    "scores",
    "sojourns",
    "state_probabilities",
    "time_spent",
    "transition_graph",
    "tree",
    "variation",
]
