"""Kernels for paths with unknown time, and for the Aalen-Johansen chain that stands in for it.

They follow docs/methods.md, "State probabilities under censoring", and are best read in this order:

- grid.py and events.py put paths on a grid of steps, and tallies.py sums their events into flows.
- product_integral.py estimates the chain from the flows, and bridges.py adds the jumps that are expected in gaps.
- gaps.py gives what the chain expects of one path's unknown time.
- jackknife.py, variances.py and bridged_jackknife.py give influences and standard errors.
- landmarks.py sums the flows from which memory.py measures how far the paths are from Markov.

small_matrices.py, recursions.py and segment_tree.py multiply the chain's matrices for all of these.
"""
