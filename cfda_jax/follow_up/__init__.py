"""Unknown time: the grid, strata, losses, and packing a censored cohort."""
