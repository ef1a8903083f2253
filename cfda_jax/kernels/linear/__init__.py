"""Linear models with paths on one side."""
