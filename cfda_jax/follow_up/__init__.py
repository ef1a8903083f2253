"""The host's side of unknown time: it surveys a cohort, chooses its grid and strata, and estimates its chains.

`subcohorts.FollowUp` is where an estimator starts, and `product_limit.ProductLimit` is what it gets. The formulas are
in kernels/censoring/.
"""
