"""What all estimators share: the base classes, seeds, labelled results, bands and resampling groups."""
