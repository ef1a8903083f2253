"""Linear models with paths on one side: as the response in `regression`, and as the predictor in the other files."""
