"""How do the paths differ? The optimal encoding and the MFPCA. Their formulas are in kernels/components/.

The estimators are in encoding.py and mfpca.py. Both inherit `fit` from decomposition.py, `transform` from scoring.py,
and their functions of time from functions.py.

A fit asks a `SummedCohort` (summed.py) for the sums over individuals. whole.py takes them of whole paths, and
censored.py estimates them if some time is unknown. solving.py finds the components, and bootstrap.py their errors.
"""
