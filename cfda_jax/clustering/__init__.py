"""Which types are there? k-means on a cohort's MFPCA, Ward's clustering of scores, and the evidence for either."""
