"""Simulated cohorts."""

from cfda_jax.simulate.letters import discharge_letters
from cfda_jax.simulate.processes import birth_death, markov, markov_mixture

__all__ = ["birth_death", "discharge_letters", "markov", "markov_mixture"]
