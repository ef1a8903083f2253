"""How fast do they move? Markov chains and their mixtures."""
