"""What goes with which path? Regression of the states on covariates."""
