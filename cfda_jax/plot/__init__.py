"""Pictures of cohorts and models, in matplotlib.

Each function returns its axes and shows nothing by itself. Those with one panel take `ax=`. A state has the same colour
in every picture, and `colors=` maps states to other colours.
"""

from cfda_jax.plot.backlog_ahead import forecast
from cfda_jax.plot.chain import chain_fit, hazard_ratios, true_states
from cfda_jax.plot.clusters import bic, cluster_graphs, dendrogram, sojourns
from cfda_jax.plot.cohort import durations, jump_counts, state_probabilities, time_spent
from cfda_jax.plot.components import eigenvalues, importance, scores
from cfda_jax.plot.eigenfunctions import correlation_ratio, encoding, reconstruction, variation
from cfda_jax.plot.graph import transition_graph
from cfda_jax.plot.index import paths, steps
from cfda_jax.plot.occupation import aalen_johansen
from cfda_jax.plot.periods import backlog
from cfda_jax.plot.real_curves import curves, tree
from cfda_jax.plot.regression import effects
from cfda_jax.plot.sensory import dominance, states_chosen
from cfda_jax.plot.workflow import flow

__all__ = [
    "aalen_johansen",
    "backlog",
    "bic",
    "chain_fit",
    "cluster_graphs",
    "correlation_ratio",
    "curves",
    "dendrogram",
    "dominance",
    "durations",
    "effects",
    "eigenvalues",
    "encoding",
    "flow",
    "forecast",
    "hazard_ratios",
    "importance",
    "jump_counts",
    "paths",
    "reconstruction",
    "scores",
    "sojourns",
    "state_probabilities",
    "states_chosen",
    "steps",
    "time_spent",
    "transition_graph",
    "tree",
    "true_states",
    "variation",
]
