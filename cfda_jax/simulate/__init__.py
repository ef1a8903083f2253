"""Simulated cohorts."""

from cfda_jax.simulate.chains import birth_death, markov, markov_mixture
from cfda_jax.simulate.letters import discharge_letters

__all__ = ["birth_death", "discharge_letters", "markov", "markov_mixture"]
