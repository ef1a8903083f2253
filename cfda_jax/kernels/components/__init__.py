"""The kernels of the optimal encoding and of the MFPCA. The symbols are those of docs/methods.md.

Both methods solve G a = lambda F a, where G is the covariance of the paths' integrals V. In the order of a fit:

    integrals.py     V of each path
    products.py      the sums from which F follows
    sums.py          the sums from which G follows, and the moments
    eigen.py         the eigenproblem, and its derivatives
    spectrum.py      each method's right-hand matrix, and which eigenvalues are only rounding
    scores.py        the scores of each path; distances.py and influence.py say more of it

The bootstrap is in group_sums.py, resamples.py and subspace.py. With unknown time, tables.py, censored.py and strata.py
estimate the sums that whole paths would have given. encodings.py, moments.py and probabilities.py join these steps into
public kernels, whose input arguments.py checks.

The axis "feature" runs over the states, and within each state over the basis functions.
"""
