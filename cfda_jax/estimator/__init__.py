"""What all estimators share: the base classes, labelled results, bands, and the passes that take each path's V."""
