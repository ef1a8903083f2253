"""Simulation studies of bias and coverage. The tests run short versions of them."""
