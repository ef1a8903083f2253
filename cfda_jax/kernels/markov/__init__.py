"""The likelihoods of Markov chains and of their mixtures."""
