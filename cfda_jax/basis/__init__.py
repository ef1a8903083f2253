"""The bases in which functions of time are expanded, with a file for each family."""
