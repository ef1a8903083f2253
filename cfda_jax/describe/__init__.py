"""Descriptive statistics of a cohort. Those that pool individuals use the case weights."""

from cfda_jax.describe.basics import jump_counts, summary, time_spent, transition_counts
from cfda_jax.describe.durations import time_to
from cfda_jax.describe.joint import joint_probabilities
from cfda_jax.describe.medoids import representatives
from cfda_jax.describe.odds_ratios import membership
from cfda_jax.describe.periods import by_period
from cfda_jax.describe.sensory import dominance_levels, frequent_states, states_chosen
from cfda_jax.describe.shares import state_at, state_probabilities
from cfda_jax.describe.type_table import types
from cfda_jax.describe.variety import diversity, entropy
from cfda_jax.describe.waiting import waits
from cfda_jax.describe.workflow import endings, routes, time_between

__all__ = [
    "by_period",
    "diversity",
    "dominance_levels",
    "endings",
    "entropy",
    "frequent_states",
    "joint_probabilities",
    "jump_counts",
    "membership",
    "representatives",
    "routes",
    "state_at",
    "state_probabilities",
    "states_chosen",
    "summary",
    "time_between",
    "time_spent",
    "time_to",
    "transition_counts",
    "types",
    "waits",
]
