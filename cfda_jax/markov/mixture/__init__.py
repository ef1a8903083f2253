"""Mixtures of chains, and their solvers."""
