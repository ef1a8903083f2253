"""Files to cohorts, and saved models."""
